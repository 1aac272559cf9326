"""Entries for interfaces and neighbours."""

from collections.abc import Set
from ipaddress import IPv6Address

from p4mpls.entries import mss
from p4mpls.entries.names import Names
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import Address
from p4mpls.p4runtime.tables import Entries, call, key
from p4mpls.rib.hops import NO_MTU, Hop
from p4mpls.rib.rib import Rib

# RFC 6164 5: both addresses of a /127 are for the link's two ends.
_POINT_TO_POINT = 127
_LINK_GROUPS = (IPv6Address("ff02::1"), IPv6Address("ff02::2"))


def group_mac(group: Address) -> bytes:
    """RFC 1112 6.4 and RFC 2464 7."""
    if group.version == 6:
        return b"\x33\x33" + group.packed[12:]
    return (0x01005E << 24 | int(group) & 0x7FFFFF).to_bytes(6)


def link_entries(names: Names, link: Link) -> Entries:
    config, number = link.config, names.interfaces.of(link.name)
    where = {"port": config.port, "vlan": config.vlan_key}
    entries = {
        key("interface", **where): call(
            "set_interface",
            interface=number,
            vrf=names.vrfs.of(config.vrf),
            mpls=config.mpls,
            space=names.spaces.of(config.space),
            boundary=config.boundary,
            ppp=bool(config.ppp),
        ),
        key("station", **where, mac=int.from_bytes(link.mac)): call("accept_mac"),
        **link_mtu_entries(names, link.name),
        **mss.interface_entries(names, link),
    }
    if len(config.tags) == 2:
        entries[key("outer_tag", interface=number)] = call("add_outer_tag", vlan=config.tags[0])
    return entries


def link_mtu_entries(names: Names, name: str) -> Entries:
    mtu = names.routing.link_mtu(name)
    return {key("link_mtu", interface=names.interfaces.of(name)): call("set_mtu", mtu=mtu)}


def ppp_entries(names: Names, name: str, session: int, peer: bytes, **is_open: bool) -> Entries:
    """`is_open` has `ipv4`, `ipv6` and `mpls`."""
    number, facts = names.interfaces.of(name), {"session": session, "peer": int.from_bytes(peer)}
    return {
        key("ppp_in", interface=number): call("accept_ppp", **facts, **is_open),
        key("ppp_out", interface=number): call("frame_ppp", **facts, **is_open),
    }


def anycast_on(routing: Rib, link: Link, gateways: Set[Neighbor]) -> list[Address]:
    """The subnet-router anycast addresses of the link (RFC 4291 2.6.1).

    One that the file gives to the switch or to a neighbour is an ordinary address.
    """
    subnets = (own.network for own in link.addresses if own.version == 6)
    firsts = dict.fromkeys(n.network_address for n in subnets if n.prefixlen < _POINT_TO_POINT)
    return [
        address
        for address in firsts
        if not (link.owns(address) or routing.owns(link.config.vrf, address))
        and Neighbor(link.name, address) not in gateways
    ]


def listened_for(routing: Rib, link: Link, gateways: Set[Neighbor]) -> list[Address]:
    """What the switch answers for on a link, beside its own addresses."""
    # On Ethernet, the pipeline knows these groups by their frames.
    has_groups = link.config.ppp and any(own.version == 6 for own in link.addresses)
    return [*anycast_on(routing, link, gateways), *(_LINK_GROUPS if has_groups else ())]


def adjacency_entries(names: Names, neighbor: Neighbor, mac: bytes) -> Entries:
    """How to reach a neighbour. Only one entry holds its MAC address."""
    routing, number = names.routing, names.neighbors.of(neighbor)
    link = routing.links[neighbor.interface]
    config, macs = link.config, {"src": int.from_bytes(link.mac), "dst": int.from_bytes(mac)}
    return {
        key("neighbor_mac", neighbor=number): (
            call("set_macs_and_tag", **macs, vlan=config.tags[-1])
            if config.tags
            else call("set_macs", **macs)
        ),
        key("neighbor_port", neighbor=number): call(
            "set_port",
            port=config.port,
            interface=names.interfaces.of(link.name),
            boundary=config.boundary,
            ppp=bool(config.ppp),
        ),
    }


def neighbor_entries(names: Names, neighbor: Neighbor, mac: bytes) -> Entries:
    """What knowing a neighbour's MAC address adds: its adjacency, and a host route to it."""
    entries, number = adjacency_entries(names, neighbor, mac), names.neighbors.of(neighbor)
    vrf, address = names.routing.links[neighbor.interface].config.vrf, neighbor.address
    if names.routing.is_on_link(neighbor):
        hop = names.next_hops.of(Hop(neighbor))
        entries[key("next_hop", next_hop=hop)] = call(
            "via_neighbor", neighbor=number, label_bytes=0, mtu=NO_MTU
        )
        entries[names.route(vrf, address)] = call("forward", next_hop=hop)
    return entries
