"""BGP as a source of the RIB: the labels and tunnels that follow from a switch's `bgp`.

The routes themselves come from protocols/bgp/. The names of these tunnels have spaces, so no
configured route can name one, and no configured tunnel can hide one.
"""

import zlib
from collections.abc import Iterable, Iterator
from ipaddress import ip_network
from typing import Any
from weakref import WeakValueDictionary

from p4mpls.model.bgp import FAMILIES
from p4mpls.model.network import Bgp, BgpTunnel, LabelEntry, Switch, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address, Subnet
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot
from p4mpls.rib.table import Source

LABELS = range(800_000, 900_000)

_ONLY_FOR = {"mpls-udp": ("udp_checksum", "udp_port"), "mpls-gre": ("key", "checksum", "sequence")}
# Each is kept only while it is in use, so that next hops that come and go leave nothing behind.
_MADE: WeakValueDictionary[tuple[BgpTunnel, str, Subnet], Tunnel] = WeakValueDictionary()


def own_addresses(switch: Switch) -> list[Address]:
    """Those that the switch may announce as its next hop, the best first."""
    tunnel, default = switch.bgp and switch.bgp.tunnel, switch.vrfs.get(DEFAULT_VRF)
    loopbacks = [*switch.loopbacks, *(default.loopbacks if default else ())]
    return [tunnel.local, *loopbacks] if tunnel else loopbacks


def router_id(switch: Switch) -> Address | None:
    if switch.bgp and switch.bgp.router_id:
        return switch.bgp.router_id
    others = [each for settings in switch.vrfs.values() for each in settings.loopbacks]
    others += (own.ip for link in switch.interfaces.values() for own in link.addresses)
    return next((each for each in (*own_addresses(switch), *others) if each.version == 4), None)


def vrf_labels(rib: Rib) -> dict[str, int]:
    """The label of each VRF that announces with one. Unless fixed, it follows from the name."""
    if (bgp := rib.switch.bgp) is None:
        return {}
    vrfs = rib.switch.vrfs
    names = {name for name, settings in vrfs.items() if settings.rd}
    for peer in bgp.peers.values():
        if any(FAMILIES[each].has_labels and not FAMILIES[each].is_vpn for each in peer.spoken):
            names.add(peer.table)
    labels = {n: label for n in sorted(names & vrfs.keys()) if (label := vrfs[n].label)}
    taken = set(labels.values())
    for name in sorted(names - labels.keys()):
        start = zlib.crc32(name.encode())
        choices = (LABELS[(start + step) % len(LABELS)] for step in range(len(LABELS)))
        free = (n for n in choices if n not in taken and not is_label_of_another(rib, n))
        labels[name] = next(free, LABELS[0])
        taken.add(labels[name])
    return labels


def is_label_of_another(rib: Rib, label: int) -> bool:
    return any(
        each.source is not Source.BGP for each in rib.label_table.slots.get((None, label), ())
    )


def tunnel_name(kind: str, remote: Subnet) -> str:
    if remote.num_addresses == 1:
        return f"{kind} to {remote.network_address}"
    return f"{kind} from {remote}"


def tunnel_like(pattern: BgpTunnel, kind: str, remote: Subnet) -> Tunnel:
    """It has all of the pattern's keys but those that only another type takes."""
    if (known := _MADE.get((pattern, kind, remote))) is not None:
        return known
    dropped = {key for other, keys in _ONLY_FOR.items() if other != kind for key in keys}
    given = pattern.model_fields_set - dropped - {"description"}
    fields: dict[str, Any] = {key: getattr(pattern, key) for key in given}
    fields |= {"type": kind, "remote": remote}
    made = _MADE[pattern, kind, remote] = Tunnel.model_construct(**fields)
    return made


def is_remote(bgp: Bgp, address: Address) -> bool:
    return any(address in prefix for prefix in bgp.remotes)


def configured_between(rib: Rib, pattern: BgpTunnel, remote: Address | Subnet) -> dict[str, Tunnel]:
    """The tunnels of other sources that take labels between the same ends."""
    own, found = rib.tunnel_sources[Source.BGP], rib.tunnels_between(pattern.local, remote)
    return {
        name: tunnel
        for name, tunnel in found.items()
        if name not in own and tunnel.type != "ipip" and tunnel.underlay == pattern.underlay
    }


def follow(rib: Rib) -> None:
    """Bring this source's labels and tunnels up to date with a change of the configuration."""
    delta, own = rib.delta, rib.tunnel_sources[Source.BGP]
    has_routes = delta.settings and any(paths.is_learned for paths in rib.users)
    if not (rib.switch.bgp or own or rib.bgp_labels or has_routes):
        return
    if has_routes and not rib.switch.bgp:
        withdraw(rib, learned_slots(rib))
    if delta.settings or any(space is None and n in LABELS for space, n in delta.labels):
        _put_labels(rib)
    if delta.settings or delta.tunnels:
        wanted = dict(_kept_tunnels(rib)) | dict(_tails(rib))
        for name in [name for name in own | wanted if own.get(name) != wanted.get(name)]:
            rib.put_tunnel(name, wanted.get(name), Source.BGP)


def learned_slots(rib: Rib) -> list[Slot]:
    """The newest first."""
    slots = rib.route_table.slots
    return [slot for slot in reversed(slots) if slots[slot][-1].source is Source.BGP]


def withdraw(rib: Rib, slots: Iterable[Slot]) -> None:
    """Take learned routes out, with the tunnels that only they used."""
    for slot in slots:
        rib.put_route(slot, None, Source.BGP)
    drop_unused(rib, list(rib.tunnel_sources[Source.BGP]))


def drop_unused(rib: Rib, names: Iterable[str]) -> None:
    """Remove those of these tunnels that were made for routes, and have none left."""
    rib.resolve()
    own, bgp = rib.tunnel_sources[Source.BGP], rib.switch.bgp
    for name in names:
        if name in own and not rib.dependents.of(("tunnel", name)):
            pattern, tunnel = bgp and bgp.tunnel, own[name]
            if not (bgp and pattern and _is_tail(bgp, pattern, tunnel)):
                rib.put_tunnel(name, None, Source.BGP)


def _put_labels(rib: Rib) -> None:
    bgp, old, new = rib.switch.bgp, rib.bgp_labels, vrf_labels(rib)
    is_secured = bool(bgp and bgp.tunnel and bgp.tunnel.security)
    wanted = {n: LabelEntry(pop=True, vrf=vrf, secured=is_secured) for vrf, n in new.items()}
    for label in {*old.values(), *wanted}:
        known = rib.label_table.get((None, label), Source.BGP)
        if (known and known.entry) != wanted.get(label):
            rib.put_label((None, label), wanted.get(label), Source.BGP)
    if old != new:
        rib.put_bgp_labels(new)


def _is_tail(bgp: Bgp, pattern: BgpTunnel, tunnel: Tunnel) -> bool:
    """Security, and UDP over IPv6 with no checksum, need one address at each end."""
    is_unsummed = tunnel.type == "mpls-udp" and tunnel.local.version == 6 and not tunnel.sums_udp
    can_receive = tunnel.destination or not (tunnel.security or is_unsummed)
    return bool(can_receive) and tunnel.type == pattern.type and tunnel.remote in bgp.remotes


def _tails(rib: Rib) -> Iterator[tuple[str, Tunnel]]:
    """A PE may send to this one without announcing any route that this one takes."""
    if (bgp := rib.switch.bgp) and (pattern := bgp.tunnel):
        for remote in bgp.remotes:
            tunnel = tunnel_like(pattern, pattern.type, remote)
            is_usable = remote.version == pattern.local.version and _is_tail(bgp, pattern, tunnel)
            is_own = tunnel.destination == pattern.local
            if is_usable and not is_own and not configured_between(rib, pattern, remote):
                yield tunnel_name(pattern.type, remote), tunnel


def _kept_tunnels(rib: Rib) -> Iterator[tuple[str, Tunnel]]:
    """Those that routes use, and that the configuration still allows, with its present keys."""
    if (bgp := rib.switch.bgp) and (pattern := bgp.tunnel):
        for name, tunnel in rib.tunnel_sources[Source.BGP].items():
            if (
                (remote := tunnel.destination)
                and rib.dependents.of(("tunnel", name))
                and refusal(bgp, pattern, tunnel.type, remote) is None
                and not configured_between(rib, pattern, remote)
            ):
                yield name, tunnel_like(pattern, tunnel.type, ip_network(remote))


def refusal(bgp: Bgp, pattern: BgpTunnel, kind: str, remote: Address) -> str | None:
    """Why no such tunnel may be made."""
    if not is_remote(bgp, remote):
        return f"the next hop {remote} is not in bgp.remotes"
    if remote.version != pattern.local.version:
        return f"the next hop {remote} is not IPv{pattern.local.version}, as bgp.tunnel is"
    if pattern.security and kind != pattern.type:
        return f"it asks for {kind}, and only {pattern.type} is secured"
    return None
