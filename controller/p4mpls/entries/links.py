"""Entries for interfaces and neighbours."""

from collections.abc import Set
from ipaddress import IPv6Address

from p4mpls.codes import Reason
from p4mpls.entries import mss
from p4mpls.entries.names import Names
from p4mpls.model.routing import NO_MTU, Hop, Link, Neighbor, Routing
from p4mpls.model.values import Address, broadcast_of
from p4mpls.tables import Call, Entries, call, key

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


def subnet_entries(names: Names, link: Link, to_hosts: Call) -> Entries:
    """These give way to a route of the same prefix."""
    entries: Entries = {}
    for own in link.addresses:
        if not own.is_link_local:
            entries[names.route(link.config.vrf, own.network)] = to_hosts
            if broadcast := broadcast_of(own.network):
                discard = call("discard", reason=Reason.NOT_UNICAST)
                entries[names.route(link.config.vrf, broadcast)] = discard
    return entries


def anycast_on(routing: Routing, link: Link, gateways: Set[Neighbor]) -> list[Address]:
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


def listening_entries(names: Names, link: Link, gateways: Set[Neighbor]) -> Entries:
    """Routes to what the switch answers for, beside its own addresses. They give way to others."""
    wanted = anycast_on(names.routing, link, gateways)
    # On Ethernet, the pipeline knows these groups by their frames.
    if link.config.ppp and any(own.version == 6 for own in link.addresses):
        wanted += _LINK_GROUPS
    return {names.route(link.config.vrf, address): call("deliver") for address in wanted}


def neighbor_entries(names: Names, neighbor: Neighbor, mac: bytes) -> Entries:
    """What knowing a neighbour's MAC address adds. Only one entry holds the address."""
    routing, number = names.routing, names.neighbors.of(neighbor)
    link = routing.links[neighbor.interface]
    config, macs = link.config, {"src": int.from_bytes(link.mac), "dst": int.from_bytes(mac)}
    entries = {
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
    vrf, address = config.vrf, neighbor.address
    is_host = not (address.is_multicast or config.ppp or routing.owns(vrf, address))
    if is_host and routing.lookup(vrf, address) is link:
        hop = names.next_hops.of(Hop(neighbor))
        entries[key("next_hop", next_hop=hop)] = call(
            "via_neighbor", neighbor=number, label_bytes=0, mtu=NO_MTU
        )
        entries[names.route(vrf, address)] = call("forward", next_hop=hop)
    return entries
