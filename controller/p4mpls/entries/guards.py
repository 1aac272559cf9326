"""Entries for the boundary's filter and for the loop guard of ipip and gre."""

from collections.abc import Iterable

from p4mpls.entries.names import Names
from p4mpls.entries.tunnels import port_entries
from p4mpls.model.values import Address, Subnet
from p4mpls.tables import Entries, call, key

# An address or prefix at which a tunnel ends, or a UDP port other than 6635 that one uses.
Endpoint = Subnet | int

_REFUSE = call("refuse")


def boundary_entries(names: Names, endpoints: Iterable[Endpoint]) -> Entries:
    """A prefix that takes in a boundary's own subnet is left out, or nothing could come in."""
    links = [link for link in names.routing.links.values() if link.config.boundary]
    subnets = [own.network for link in links for own in link.addresses]
    entries: Entries = {}
    for prefix in endpoints if links else ():
        if isinstance(prefix, int):
            entries |= port_entries(prefix)
            continue
        near = (subnet for subnet in subnets if subnet.version == prefix.version)
        if prefix.num_addresses == 1 or not any(prefix.overlaps(subnet) for subnet in near):
            match = (int(prefix.network_address), 128 - prefix.max_prefixlen + prefix.prefixlen)
            for table in ("from_endpoint", "to_endpoint"):
                entries[key(table, ipv4=prefix.version == 4, address=match)] = _REFUSE
    return entries


def loop_entries(names: Names) -> Entries:
    routing, entries = names.routing, Entries()

    def refuse(table: str, address: Address, **scope: int) -> None:
        entries[key(table, **scope, ipv4=address.version == 4, address=int(address))] = _REFUSE

    for name, tunnel in routing.switch.tunnels.items():
        if tunnel.carries_ip and tunnel.destination:
            for end in (tunnel.local, tunnel.destination):
                refuse("from_tunnel_end", end, tunnel=names.tunnels.of(name))
    for vrf, addresses in routing.own.items() if entries else ():
        for address in addresses:
            refuse("from_own_address", address, vrf=names.vrfs.of(vrf))
    return entries
