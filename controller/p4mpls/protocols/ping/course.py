"""Works out which way a ping or a traceroute goes, and from which address; or why it cannot."""

from typing import NamedTuple

from p4mpls.model.faults import Fault
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.network import NextHop
from p4mpls.model.pings import Destination
from p4mpls.model.quoting import quoted
from p4mpls.model.values import DEFAULT_VRF, IMPLICIT_NULL, Address, Subnet, is_host
from p4mpls.protocols.ping import bindings
from p4mpls.protocols.ping.messages import NO_RD, Fec, rd_bytes
from p4mpls.protocols.ping.mtu_probing import bare_hop
from p4mpls.rib.hops import Hop
from p4mpls.rib.resolver import Resolver
from p4mpls.rib.rib import Rib
from p4mpls.slowpath.paths import Paths

MOST_LABELS = 16
_NULL_VERSIONS = {0: 4, 2: 6}


class NoWay(Exception):
    """The probes cannot be sent, because of what one key says."""

    def __init__(self, key: str, cause: str) -> None:
        self.fault = Fault((key,), cause)


class Course(NamedTuple):
    """The way of some probes, and the VRF and the address to which answers come.

    ICMP goes to `address`. MPLS echo requests ask about `fec`, and go by `hop`.
    """

    vrf: str
    source: Address
    hop: Hop
    address: Address | None = None
    fec: Fec = Fec("nil")


def courses(rib: Rib, paths: Paths, asked: Destination) -> list[Course]:
    """One for ICMP, and otherwise one for each path that is in use."""
    if asked.vrf not in rib.vrfs:
        raise NoWay("vrf", f"{rib.name} has no VRF named {quoted(asked.vrf)}")
    if not asked.is_mpls:
        return [_routed(rib, paths, asked)]
    made = []
    for hop in _hops(rib, paths, asked):
        _check(rib, hop)
        vrf = rib.switch.tunnels[hop.way].underlay if isinstance(hop.way, str) else DEFAULT_VRF
        source = _echo_source(rib, hop, vrf, asked.source)
        made.append(Course(vrf, source, hop, fec=_fec(asked, hop)))
    return made


def _routed(rib: Rib, paths: Paths, asked: Destination) -> Course:
    for key in ("via", "interface", "fec", "rd"):
        if getattr(asked, key):
            raise NoWay(key, "it is for MPLS echo requests; add lsp or labels")
    if asked.to is None:
        raise NoWay("to", "give an address, a tunnel or labels")
    if asked.to.num_addresses > 1:
        raise NoWay("to", f"'{asked.to}' is a prefix; give an address, or add lsp")
    address, vrf = asked.to[0], asked.vrf
    if not is_host(address) or address.is_link_local or rib.is_broadcast(vrf, address):
        raise NoWay("to", f"'{address}' is no routable unicast address")
    hop = _route(rib, paths, vrf, asked.to)[0]
    nearest = []
    if isinstance(hop.way, Neighbor) and not hop.labels:
        link = rib.links[hop.way.interface]
        nearest = _addresses(link, hop.way.address) if link.config.vrf == vrf else []
    return Course(vrf, _source(rib, vrf, address.version, asked.source, nearest), hop, address)


def _route(rib: Rib, paths: Paths, vrf: str, to: Subnet) -> list[Hop]:
    if to.num_addresses == 1 and rib.owns(vrf, to[0]):
        raise NoWay("to", f"'{to[0]}' is {rib.name}'s own address")
    # A prefix's first address may be a host of its own, or the switch's.
    address = to[-1] if rib.owns(vrf, to[0]) else to[0]
    if hops := bindings.in_use(rib, paths, Resolver(rib).members_to(vrf, address)):
        return hops
    drop = getattr(rib.lookup(vrf, address), "drop", None)
    what = f"a route that says drop: {drop} for" if drop else "no route to"
    raise NoWay("to", f"the VRF {vrf!r} of {rib.name} has {what} {address}")


def _hops(rib: Rib, paths: Paths, asked: Destination) -> list[Hop]:
    way, labels = _way(rib, asked), asked.labels
    if labels and asked.lsp:
        raise NoWay("lsp", "it takes the labels from a route; leave it out, or the labels")
    if IMPLICIT_NULL in labels:
        raise NoWay("labels", "label 3 is never sent")
    if asked.lsp:
        if asked.to is None:
            raise NoWay("to", "lsp needs the address or prefix whose route has the labels")
        hops = _route(rib, paths, asked.vrf, asked.to)
        if not (hops := [hop for hop in hops if way in (None, hop.way)]):
            raise NoWay("tunnel" if asked.tunnel else "via", f"no path to {asked.to} goes that way")
        return hops
    if way is not None:
        is_bare = isinstance(way, str) and not labels
        return [bare_hop(str(way), rib.switch.tunnels[str(way)]) if is_bare else Hop(way, labels)]
    found = bindings.binding(rib, None, labels[0])
    if found is None or not (hops := bindings.in_use(rib, paths, found.members)):
        cause = f"{rib.name} does not send label {labels[0]} on; name a next hop by via or tunnel"
        raise NoWay("labels", cause)
    version = asked.source.version if asked.source else 4
    return [
        hop._replace(labels=bindings.labels_out(rib, hop, labels[1:], _version(rib, hop, version)))
        for hop in hops
    ]


def _way(rib: Rib, asked: Destination) -> Neighbor | str | None:
    """The next hop that is named, if one is."""
    if name := asked.tunnel:
        if asked.via or asked.interface:
            raise NoWay("tunnel", "give a tunnel or via, and not both")
        if name not in rib.switch.tunnels:
            raise NoWay("tunnel", f"{rib.name} has no tunnel named {quoted(name)}")
        return name
    if asked.interface and asked.interface not in rib.links:
        cause = f"{rib.name} has no enabled interface named {quoted(asked.interface)}"
        raise NoWay("interface", cause)
    if asked.via is None:
        if asked.interface:
            raise NoWay("via", "interface needs the neighbour's address too")
        return None
    hop = NextHop.model_construct(via=asked.via, interface=asked.interface, onlink=True)
    try:
        return rib.attached.neighbor(hop, DEFAULT_VRF)
    except ValueError as error:
        raise NoWay("via", str(error)) from None


def _check(rib: Rib, hop: Hop) -> None:
    way, labels, _ = hop
    if len(labels) > MOST_LABELS:
        raise NoWay("labels", f"there are {len(labels)}, and the most is {MOST_LABELS}")
    if isinstance(way, Neighbor):
        if way.address.is_multicast:
            raise NoWay("labels", "they lead to a group, and a probe goes to one router")
        if not rib.is_enabled(way):
            raise NoWay("via", f"interface {way.interface!r} is disabled")
        if not labels:
            raise NoWay("to", f"packets leave for {way} with no label, so there is no LSP to test")
        return
    tunnel = rib.switch.tunnels[way]
    if not tunnel.enabled:
        raise NoWay("tunnel", f"{way!r} is disabled")
    if tunnel.destination is None or tunnel.has_group:
        raise NoWay("tunnel", f"{way!r} does not send to one address")
    if not rib.hops_under(way):
        raise NoWay("tunnel", f"{way!r} has no route to its remote, {tunnel.destination}")
    if labels and tunnel.type == "ipip":
        raise NoWay("labels", f"{way!r} is an ipip tunnel, which takes no labels")


def _fec(asked: Destination, hop: Hop) -> Fec:
    kind = asked.fec or (
        "nil" if not asked.to else "generic" if asked.vrf == DEFAULT_VRF else "vpn"
    )
    if asked.rd and kind != "vpn":
        raise NoWay("rd", f"it is for a VPN's FEC, and this one is {kind}")
    if kind == "nil":
        return Fec(kind, label=hop.labels[-1] if hop.labels else 0)
    if asked.to is None:
        raise NoWay("fec", f"{kind!r} needs an address or a prefix")
    return Fec(kind, asked.to, rd_bytes(asked.rd) if asked.rd else NO_RD)


def _version(rib: Rib, hop: Hop, otherwise: int) -> int:
    return rib.switch.tunnels[hop.way].local.version if isinstance(hop.way, str) else otherwise


def _echo_source(rib: Rib, hop: Hop, vrf: str, given: Address | None) -> Address:
    """Routers further on are likelier to know a tunnel's end or a loopback than a link."""
    way, needed = hop.way, _NULL_VERSIONS.get(hop.labels[-1]) if hop.labels else None
    if isinstance(way, str):
        nearest = [rib.switch.tunnels[way].local]
    else:
        on_link = _addresses(rib.links[way.interface], way.address)
        nearest = [*rib.attached.loopbacks[vrf], *(a for a in on_link if rib.owns(vrf, a))]
        nearest.sort(key=lambda each: each.version != way.address.version)
    first = given or next(iter((*nearest, *rib.own.get(vrf, ()))), None)
    return _source(rib, vrf, needed or (first.version if first else 4), given, nearest)


def _addresses(link: Link, neighbor: Address) -> list[Address]:
    return [own for own, subnet in sorted(link.routable, key=lambda each: neighbor not in each[1])]


def _source(
    rib: Rib, vrf: str, version: int, given: Address | None, nearest: list[Address]
) -> Address:
    if given and not rib.owns(vrf, given):
        raise NoWay("source", f"'{given}' is no address of {rib.name} in the VRF {vrf!r}")
    if given and given.version != version:
        raise NoWay("source", f"'{given}' is IPv{given.version}, and the probes are IPv{version}")
    for each in (given,) if given else (*nearest, *rib.own.get(vrf, ())):
        if each.version == version:
            return each
    raise NoWay("source", f"{rib.name} has no IPv{version} address in the VRF {vrf!r}")
