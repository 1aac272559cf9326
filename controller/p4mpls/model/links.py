"""Interfaces as the controller uses them, and the neighbours on them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Interface
from typing import NamedTuple

from p4mpls.model.network import Interface
from p4mpls.model.values import Address, OwnAddress, Subnet, broadcast_of

# The "neighbour" of a branch that leaves in a multicast frame, whose address depends on the packet.
ANY_GROUP = IPv4Address("224.0.0.0")
# The one neighbour of a PPP link, whatever its addresses.
PEER = IPv4Address("0.0.0.0")


class Neighbor(NamedTuple):
    """An adjacency: an address on an interface."""

    interface: str
    address: Address  # A multicast address stands for that group's members on the link.

    def __str__(self) -> str:
        return f"{'the peer' if self.address == PEER else self.address} on {self.interface}"


@dataclass(frozen=True)
class Link:
    """An interface, with what the file may leave out filled in."""

    name: str
    config: Interface
    mac: bytes
    addresses: tuple[OwnAddress, ...]

    @property
    def place(self) -> tuple[int, int]:
        """Its port and `vlan_key`."""
        return self.config.port, self.config.vlan_key

    @cached_property
    def routable(self) -> tuple[tuple[Address, Subnet], ...]:
        """Its addresses that are not link-local, each with its subnet."""
        return tuple((own.ip, own.network) for own in self.addresses if not own.is_link_local)

    def owns(self, address: Address) -> bool:
        return any(own.ip == address for own in self.addresses)

    def neighbor(self, address: Address) -> Neighbor:
        return Neighbor(self.name, PEER if self.config.ppp else address)

    def facing(self, address: Address) -> Address | None:
        """This interface's address on the subnet where `address` is a neighbour, if any."""
        if self.owns(address):
            return None
        for own in self.addresses:
            if address in own.network and address != broadcast_of(own.network):
                return own.ip
        return None


def make_link(switch: str, name: str, config: Interface) -> Link:
    names = f"{switch.replace('/', '%2F')}/{name}"
    mac = config.mac or b"\x02" + hashlib.sha256(names.encode()).digest()[:5]
    addresses = config.addresses
    six = [own for own in addresses if own.version == 6]
    if (six or config.unnumbered) and not any(own.is_link_local for own in six):
        # RFC 4291 2.1 and appendix A: every IPv6 interface has a link-local address.
        suffix = bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
        addresses += (IPv6Interface((b"\xfe\x80" + bytes(6) + suffix, 64)),)
    return Link(name, config, mac, addresses)
