"""`vpns` as a source of the RIBs: it gives each site the prefixes that the others have."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from p4mpls.model.network import MAX_PATHS, Route
from p4mpls.rib.delta import Delta
from p4mpls.rib.meshes import LABELS, Mesh, Meshes, Peer, Share
from p4mpls.rib.path_lists import PathList
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot, host_slot, prefix_of
from p4mpls.rib.table import Candidate, Source

# A switch's RIB, ready to be changed.
Opener = Callable[[str], Rib]


def bears_on_meshes(meshes: Meshes, rib: Rib, delta: Delta) -> bool:
    """Whether a change to one switch may change which tunnels and labels the VPNs need."""
    if delta.settings or delta.interfaces:
        return True
    tunnels = (*delta.tunnels.values(), *map(rib.switch.tunnels.get, delta.tunnels))
    return (
        any(tunnel and tunnel.destination in meshes.ends for tunnel in tunnels)
        or any("-to-" in name for name in delta.tunnels)
        or any(space is None and label in LABELS for space, label in delta.labels)
        or any(("labels", str(n)) in _share(meshes, rib.name).blame for _, n in delta.labels)
    )


def put_shares(old: Meshes, new: Meshes, switches: Iterable[str], opened: Opener) -> None:
    """Give each switch its tunnels and labels, and withdraw those that it no longer needs."""
    for name in switches:
        was, now = _share(old, name), _share(new, name)
        for title in was.tunnels | now.tunnels:
            if was.tunnels.get(title) != now.tunnels.get(title):
                opened(name).put_tunnel(title, now.tunnels.get(title), Source.VPN)
        for label in was.labels | now.labels:
            if was.labels.get(label) != now.labels.get(label):
                opened(name).put_label((None, label), now.labels.get(label), Source.VPN)


def offered(rib: Rib, vpn: str) -> Iterator[Slot]:
    """All the prefixes that a site may offer. It takes no look at any other route."""
    yield from (slot for slot in rib.attached.subnets if slot[0] == vpn)
    yield from (host_slot(vpn, address) for address in rib.attached.loopbacks.get(vpn, ()))
    for paths in rib.dependents.of(("gateways", vpn)):
        if isinstance(paths, PathList) and _leads_into_site(paths):
            yield from rib.users[paths]


def changed_offers(rib: Rib, delta: Delta, vpns: Mapping[str, Mesh]) -> Iterator[Slot]:
    """The prefixes that a change may have made a site offer, or offer no more."""
    yield from (slot for slot in delta.routes if rib.name in vpns.get(slot[0], ()))
    for paths, old in delta.path_lists.items():
        is_offered = old and rib.name in vpns.get(paths.vrf, ()) and _leads_into_site(paths)
        if old and is_offered and bool(old.problem) != bool(rib.resolutions[paths].problem):
            yield from rib.users[paths]


def put_routes(
    slot: Slot, mesh: Mesh, sites: Iterable[str], ribs: Mapping[str, Rib], opened: Opener
) -> None:
    """Give each of `sites` its route for one prefix, or withdraw it."""
    offering = [site for site in sorted(mesh) if _offers(ribs[site], slot)]
    for site in sites:
        peers = [mesh[site][peer] for peer in offering if peer != site] if site in mesh else []
        old = ribs[site].route_table.get(slot, Source.VPN)
        peers = peers[:MAX_PATHS]
        known = [(hop.tunnel, hop.labels) for hop in old.entry.hops] if old else []
        if known != [(peer.tunnel, () if peer.label is None else (peer.label,)) for peer in peers]:
            opened(site).put_route(slot, _route(slot, peers) if peers else None, Source.VPN)


def routes_in_use(rib: Rib) -> dict[Slot, Route]:
    """Those of this source, unless a connected or configured route stands in their place."""
    found = {}
    for slot, candidates in rib.route_table.slots.items():
        for candidate in candidates:
            if candidate.source is Source.VPN and isinstance(route := candidate.entry, Route):
                best = rib.best(slot)
                is_learned = isinstance(best, Candidate) and best.source is Source.BGP
                if (best if best and not is_learned else candidates[0]) is candidate:
                    found[slot] = route
    return found


def _offers(rib: Rib, slot: Slot) -> bool:
    if slot in rib.attached.subnets:
        return True
    if any(host_slot(slot[0], each) == slot for each in rib.attached.loopbacks.get(slot[0], ())):
        return True
    own = rib.route_table.get(slot, Source.CONFIGURED)
    return bool(own and _leads_into_site(own.paths) and not rib.resolutions[own.paths].problem)


def _leads_into_site(paths: PathList) -> bool:
    route = paths.sample
    if not isinstance(route, Route) or route.replicate or not route.hops:
        return False
    return all(hop.via or hop.interface for hop in route.hops)


def _route(slot: Slot, peers: list[Peer]) -> Route:
    hops: list[dict[str, Any]] = [{"tunnel": peer.tunnel, "push": peer.label} for peer in peers]
    way = hops[0] if len(hops) == 1 else {"paths": hops}
    return Route.model_validate({"prefix": str(prefix_of(slot)), "vrf": slot[0], **way})


def _share(meshes: Meshes, switch: str) -> Share:
    return meshes.shares.get(switch) or Share()
