"""Entries for the boundary's filter and for the loop guard of ipip and gre."""

from collections.abc import Iterable

from p4mpls.entries.names import Names
from p4mpls.entries.tunnels import port_entries
from p4mpls.model.network import Tunnel
from p4mpls.model.values import Address, Subnet
from p4mpls.p4runtime.tables import Entries, Key, call, key
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import BITS, Slot, prefix_of

# An address or prefix at which a tunnel ends, or a UDP port other than 6635 that one uses.
Endpoint = Subnet | int

_REFUSE = call("refuse")


def boundary_subnets(rib: Rib) -> list[Subnet] | None:
    """The subnets of a switch's boundary interfaces; or None, if it has no such interface."""
    links = [link for link in rib.links.values() if link.config.boundary]
    return [own.network for link in links for own in link.addresses] if links else None


def endpoint_entries(
    endpoint: Slot | int, subnets: Iterable[Subnet], by_family: bool = False
) -> Entries:
    """A prefix that takes in a boundary's own subnet is left out, or nothing could come in.

    `by_family` is for the tables of p4src/tna/boundary.p4.
    """
    if isinstance(endpoint, int):
        return port_entries(endpoint)
    _, version, start, length = endpoint
    near = (subnet for subnet in subnets if subnet.version == version)
    if length < BITS[version] and any(prefix_of(endpoint).overlaps(subnet) for subnet in near):
        return {}
    if by_family:
        ways = ("from", "labelled_from", "to")
        return {key(f"{w}_endpoint_v{version}", prefix=(start, length)): _REFUSE for w in ways}
    address, tables = (start, 128 - BITS[version] + length), ("from_endpoint", "to_endpoint")
    return {key(table, ipv4=version == 4, address=address): _REFUSE for table in tables}


def tunnel_end_entries(names: Names, name: str, tunnel: Tunnel) -> Entries:
    ends, number = (tunnel.local, tunnel.remote.network_address), names.tunnels.of(name)
    return {_source("from_tunnel_end", end, tunnel=number): _REFUSE for end in ends}


def own_address_entries(names: Names) -> Entries:
    return {
        _source("from_own_address", address, vrf=names.vrfs.of(vrf)): _REFUSE
        for vrf, addresses in names.routing.own.items()
        for address in addresses
    }


def _source(table: str, address: Address, **scope: int) -> Key:
    return key(table, **scope, ipv4=address.version == 4, address=int(address))
