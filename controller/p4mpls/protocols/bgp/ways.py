"""How packets reach a learned route's next hop: as a neighbour, by an LSP, or in a tunnel."""

from collections.abc import Mapping
from ipaddress import ip_address, ip_network
from typing import Any, NamedTuple

from p4mpls.model.bgp import Family
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.network import BgpTunnel, Recursive, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address, broadcast_of, is_host
from p4mpls.protocols.bgp.attributes import LSP, TUNNEL_TYPES, Encapsulation
from p4mpls.rib import bgp_source
from p4mpls.rib.learned import DIRECT, INDIRECT, VPN, depth_of, is_labelled_unicast
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot, host_slot

# The route's VRF, which is None for a VPN route; its family, next hop and encapsulations.
Way = tuple[str | None, Family, str, tuple[Encapsulation, ...]]


class Lead(NamedTuple):
    """Where a way leads, unless it has a `problem`."""

    problem: str | None = None
    # The keys of a route that takes it.
    keys: Mapping[str, Any] = {}
    depth: int = DIRECT
    # The tunnel that must be made for it, by the name in `keys`.
    tunnel: Tunnel | None = None
    # How many labels an LSP puts on top of the route's own.
    labels: int = 0
    # The address that was looked up, and the length of the prefix that was found for it.
    address: Slot | None = None
    length: int = 0


class _Beneath(NamedTuple):
    """The best route to a next hop."""

    length: int
    link: Link | None = None
    labels: int = 0
    is_labelled: bool = False


def lead_of(rib: Rib, way: Way) -> Lead:
    vrf, family, text, offered = way
    bgp = rib.switch.bgp
    if bgp is None or (address := _address(text)) is None:
        return Lead(f"the next hop {text} is not a routable unicast address")
    depth = VPN if vrf is None else INDIRECT
    core = bgp.tunnel.underlay if bgp.tunnel else DEFAULT_VRF
    if rib.attached.is_configured(vrf := vrf or core, address):
        return Lead(f"the next hop {address} is the switch's own address")
    if family.is_vpn and bgp.remotes and not bgp_source.is_remote(bgp, address):
        return Lead(f"the next hop {address} is not in bgp.remotes")
    beneath, where = _beneath(rib, vrf, address, depth), host_slot(vrf, address)
    if beneath and beneath.link and not family.is_vpn and not (family.has_labels and offered):
        return _to_neighbor(beneath.link, address)._replace(address=where)
    no_route = Lead(f"the VRF {vrf!r} has no route to the next hop {address}", address=where)
    along = beneath and Lead(
        keys={"recursive": Recursive.model_construct(address=address, vrf=vrf)},
        depth=depth,
        labels=beneath.labels,
        address=where,
        length=beneath.length,
    )
    if not family.has_labels:
        return along or no_route
    if not offered and along and beneath and beneath.is_labelled:
        return along
    # A customer's route may use its own VRF, and never the core's tunnels.
    pattern, refused = bgp.tunnel if vrf == core else None, list[Lead]()
    for each in offered or (None,):
        if (kind := TUNNEL_TYPES.get(each.code) if each else pattern and pattern.type) == LSP:
            is_link = beneath and beneath.link and beneath.link.config.mpls
            if along and beneath and (beneath.is_labelled or is_link):
                return along
            lead = Lead(f"it asks for an LSP, and no labelled route leads to {address}")
        elif each and not kind:
            lead = Lead(f"its encapsulation, {each.text}, is unknown")
        elif not (pattern and kind):
            lead = Lead(f"no labelled route leads to {address}, and bgp.tunnel does not apply")
        else:
            lead = _tunnel(rib, pattern, kind, each or Encapsulation(0), address, depth)
        if not lead.problem:
            return lead
        refused.append(lead)
    problem = "; ".join(dict.fromkeys(str(each.problem) for each in refused))
    return Lead(problem, address=next((each.address for each in refused if each.address), where))


def _address(text: str) -> Address | None:
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return address if is_host(address) and not address.is_link_local else None


def _to_neighbor(link: Link, address: Address) -> Lead:
    if any(address == broadcast_of(subnet) for _, subnet in link.routable):
        return Lead(f"the next hop {address} is a broadcast address")
    return Lead(keys={"via": address, "interface": link.name, "onlink": not link.facing(address)})


def _tunnel(
    rib: Rib, pattern: BgpTunnel, kind: str, asked: Encapsulation, hop: Address, depth: int
) -> Lead:
    bgp, vrf = rib.switch.bgp, pattern.underlay
    assert bgp is not None
    remote = _address(asked.endpoint) if asked.endpoint else hop
    if remote is None or rib.attached.is_configured(vrf, remote):
        return Lead(f"its tunnel would end at {asked.endpoint}, which is no other router")
    if not bgp_source.is_remote(bgp, remote):
        return Lead(f"the next hop {remote} is not in bgp.remotes")
    made, where = None, host_slot(vrf, remote)
    if known := bgp_source.configured_between(rib, pattern, remote):
        name = min(known, key=lambda n: (not known[n].security, known[n].carrier[0] != kind, n))
        tunnel = known[name]
    elif problem := bgp_source.refusal(bgp, pattern, kind, remote):
        return Lead(problem)
    else:
        tunnel = made = bgp_source.tunnel_like(pattern, kind, ip_network(remote))
        name = bgp_source.tunnel_name(kind, made.remote)
        if kind == "mpls-gre" and asked.key not in (None, made.key):
            return Lead(f"it asks for the GRE key {asked.key}, which bgp.tunnel does not have")
        if kind == "mpls-udp" and asked.port not in (None, made.udp_port):
            return Lead(f"it asks for UDP port {asked.port}, and the tunnel has {made.udp_port}")
    if not tunnel.enabled:
        return Lead(f"tunnel {name!r} is disabled")
    if (beneath := _beneath(rib, vrf, remote, depth)) is None:
        return Lead(f"the VRF {vrf!r} has no route to the next hop {remote}", address=where)
    return Lead(None, {"tunnel": name}, depth, made, 0, where, beneath.length)


def _beneath(rib: Rib, vrf: str, address: Address, depth: int) -> _Beneath | None:
    """Learned routes count only if they are nearer to the wire than `depth`."""
    for slot in rib.lengths.covering(host_slot(vrf, address)):
        if link := rib.attached.subnets.get(slot):
            return _Beneath(slot[3], link)
        for _, entry, paths in rib.route_table.slots.get(slot, ()):
            resolution = rib.resolutions[paths]
            if resolution.problem or entry.replicate or depth_of(entry) >= depth:
                continue
            if resolution.drop:
                return None
            if resolution.interface:
                return _Beneath(slot[3], rib.links[resolution.interface])
            hops = [member.hop for member in resolution.members(entry)]
            # A neighbour that has announced implicit null is the end of an LSP.
            is_popped = is_labelled_unicast(entry)
            is_labelled = all(
                hop.labels or (is_popped and isinstance(hop.way, Neighbor)) for hop in hops
            )
            most = max((len(hop.labels) for hop in hops), default=0)
            return _Beneath(slot[3], None, most, bool(hops) and is_labelled)
    return None
