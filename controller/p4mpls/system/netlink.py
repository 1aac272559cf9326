"""The few rtnetlink requests that set up one device in a namespace."""

import os
import socket
import struct
from ipaddress import IPv4Address, IPv6Address

Address = IPv4Address | IPv6Address

_NEW_LINK, _GET_LINK, _NEW_ADDRESS, _DELETE_ADDRESS = 16, 18, 20, 21
_NEW_ROUTE, _DELETE_ROUTE = 24, 25
_REQUEST, _ACKNOWLEDGE, _REPLACE, _CREATE = 0x1, 0x4, 0x100, 0x400
_ERROR = 2
_UP, _NO_ARP = 0x1, 0x80
_MAC, _NAME, _MTU, _LINK_INFO = 1, 3, 4, 18
_KIND, _KIND_DATA, _VETH_PEER = 1, 2, 1
_LOCAL, _NO_DAD = 2, 0x2
_DESTINATION, _DEVICE, _SOURCE = 1, 4, 7
_MAIN_TABLE, _STATIC, _LINK_SCOPE, _UNICAST = 254, 4, 253, 1
_HEADER = struct.Struct("IHHII")
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


class Netlink:
    """Configures the namespace in which its socket was made. Each request may raise OSError."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection

    def add_veth(self, name: str, peer: str) -> None:
        far = _attribute(_KIND_DATA, _attribute(_VETH_PEER, _link(peer)))
        kind = _attribute(_LINK_INFO, _attribute(_KIND, b"veth\0") + far)
        self._ask(_NEW_LINK, _link(name) + kind, _ACKNOWLEDGE | _CREATE)

    def bring_up(self, name: str, mac: bytes, mtu: int) -> int:
        """Bring a device up without ARP or neighbour discovery, and return its index."""
        facts = _attribute(_MAC, mac) + _attribute(_MTU, struct.pack("I", mtu))
        self._ask(_NEW_LINK, _link(name, _UP | _NO_ARP) + facts)
        return int(struct.unpack_from("4xi", self._ask(_GET_LINK, _link(name), 0))[0])

    def set_address(self, device: int, address: Address, is_present: bool) -> None:
        head = _FAMILIES[address.version], address.max_prefixlen, _NO_DAD, 0, device
        body = struct.pack("BBBBI", *head) + _attribute(_LOCAL, address.packed)
        if is_present:
            self._ask(_NEW_ADDRESS, body, _ACKNOWLEDGE | _CREATE | _REPLACE)
        else:
            self._ask(_DELETE_ADDRESS, body)

    def set_route(self, device: int, host: Address, source: Address | None) -> None:
        """Route one host through the device, from this source address. None removes the route."""
        head = _FAMILIES[host.version], host.max_prefixlen, _MAIN_TABLE, _STATIC, _LINK_SCOPE
        body = struct.pack("BB2xBBBB4x", *head, _UNICAST) + _attribute(_DESTINATION, host.packed)
        body += _attribute(_DEVICE, struct.pack("I", device))
        if source:
            body += _attribute(_SOURCE, source.packed)
            self._ask(_NEW_ROUTE, body, _ACKNOWLEDGE | _CREATE | _REPLACE)
        else:
            self._ask(_DELETE_ROUTE, body)

    def _ask(self, kind: int, body: bytes, flags: int = _ACKNOWLEDGE) -> bytes:
        head = _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, 0, 0)
        self._connection.send(head + body)
        reply = self._connection.recv(65536)
        if _HEADER.unpack_from(reply)[1] == _ERROR:
            number = -struct.unpack_from("i", reply, _HEADER.size)[0]
            if number:
                raise OSError(number, os.strerror(number))
        return reply[_HEADER.size :]


def _attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def _link(name: str, flags: int = 0) -> bytes:
    return struct.pack("8xII", flags, flags) + _attribute(_NAME, name.encode() + b"\0")
