"""Entries for interfaces and neighbours."""

from p4mpls.codes import Reason
from p4mpls.entries.names import Names
from p4mpls.model.routing import NO_MTU, Hop, Link, Neighbor
from p4mpls.model.values import Address, broadcast_of
from p4mpls.tables import Call, Entries, call, key


def group_mac(group: Address) -> bytes:
    """RFC 1112 6.4 and RFC 2464 7."""
    if group.version == 6:
        return b"\x33\x33" + group.packed[12:]
    return (0x01005E << 24 | int(group) & 0x7FFFFF).to_bytes(6)


def link_entries(names: Names, link: Link) -> Entries:
    config, number = link.config, names.interfaces.of(link.name)
    where = {"port": config.port, "vlan": config.vlan or 0}
    return {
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
    }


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


def neighbor_entries(names: Names, neighbor: Neighbor, mac: bytes) -> Entries:
    """What knowing a neighbour's MAC address adds. Only one entry holds the address."""
    routing, number = names.routing, names.neighbors.of(neighbor)
    link = routing.links[neighbor.interface]
    config, macs = link.config, {"src": int.from_bytes(link.mac), "dst": int.from_bytes(mac)}
    entries = {
        key("neighbor_mac", neighbor=number): (
            call("set_macs_and_tag", **macs, vlan=config.vlan)
            if config.vlan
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
