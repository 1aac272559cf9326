"""Takes punted frames apart, and builds IP packets."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from p4mpls.model.values import Address

IPV4, ARP, IPV6, MPLS = 0x0800, 0x0806, 0x86DD, 0x8847
ICMP, UDP, GRE, ICMPV6, MPLS_IN_IP = 1, 17, 47, 58, 137
ETHERNET_BYTES = 14

_FRAGMENT, _AUTHENTICATION = 44, 51
_EXTENSIONS = (0, 43, 60)  # Hop-by-hop options, routing, destination options.
_SHIM_BYTES = {UDP: 8, GRE: 4, MPLS_IN_IP: 0}


def checksum(data: bytes) -> int:
    """RFC 1071. 65536 is 1 modulo 65535, so one division adds up all the words."""
    number = int.from_bytes(data) << 8 * (len(data) % 2)
    return 0xFFFF - ((number - 1) % 0xFFFF + 1) if number else 0xFFFF


def pseudo_header(src: Address, dst: Address, protocol: int, length: int) -> bytes:
    return src.packed + dst.packed + struct.pack("!HH", protocol, length)


@dataclass(frozen=True, slots=True)
class Datagram:
    data: bytes
    src: Address
    dst: Address
    ttl: int
    traffic_class: int
    # These two are of what follows the IPv6 extension headers.
    protocol: int
    payload: bytes
    dont_fragment: bool
    fragment: bool
    later_fragment: bool

    @property
    def version(self) -> int:
        return self.src.version

    @property
    def is_icmp(self) -> bool:
        return self.protocol == (ICMP if self.version == 4 else ICMPV6)

    @property
    def payload_sum_ok(self) -> bool:
        if self.version == 4 and self.protocol == ICMP:
            return checksum(self.payload) == 0
        pseudo = pseudo_header(self.src, self.dst, self.protocol, len(self.payload))
        return checksum(pseudo + self.payload) == 0


def read_ip(data: bytes) -> Datagram | None:
    """The datagram at the start of `data`, if its version, lengths and checksum agree."""
    if len(data) >= 20 and data[0] >> 4 == 4:
        return _read_ipv4(data)
    if len(data) >= 40 and data[0] >> 4 == 6:
        return _read_ipv6(data)
    return None


def _read_ipv4(data: bytes) -> Datagram | None:
    start = (data[0] & 15) * 4
    tos, length, flags, ttl, protocol = struct.unpack_from("!xBH2xHBB", data)
    if not 20 <= start <= length <= len(data) or checksum(data[:start]):
        return None
    src, dst = IPv4Address(data[12:16]), IPv4Address(data[16:20])
    marks = bool(flags & 0x4000), bool(flags & 0x3FFF), bool(flags & 0x1FFF)
    return Datagram(data[:length], src, dst, ttl, tos, protocol, data[start:length], *marks)


def _read_ipv6(data: bytes) -> Datagram | None:
    word, length, protocol, ttl = struct.unpack_from("!IHBB", data)
    if 40 + length > len(data):
        return None
    data, start, fragment, later = data[: 40 + length], 40, False, False
    while not later and start + 8 <= len(data):
        if protocol == _FRAGMENT:
            fragment, later, size = True, int.from_bytes(data[start + 2 : start + 4]) >= 8, 8
        elif protocol == _AUTHENTICATION:
            size = (data[start + 1] + 2) * 4
        elif protocol in _EXTENSIONS:
            size = (data[start + 1] + 1) * 8
        else:
            break
        protocol, start = data[start], start + size
    src, dst, tos = IPv6Address(data[8:24]), IPv6Address(data[24:40]), word >> 20 & 255
    return Datagram(data, src, dst, ttl, tos, protocol, data[start:], True, fragment, later)


@dataclass(frozen=True, slots=True)
class Arrival:
    """A frame's label stack, which may be empty, and the IP datagram beneath, if there is one."""

    labels: bytes
    datagram: Datagram | None


def ethertype(frame: bytes) -> int:
    return int.from_bytes(frame[12:14])


def read_frame(frame: bytes, tunnelled: bool) -> Arrival:
    data, labelled = frame[ETHERNET_BYTES:], ethertype(frame) == MPLS
    if tunnelled:
        if (outer := read_ip(data)) is None:
            return Arrival(b"", None)
        labelled = outer.protocol in _SHIM_BYTES
        data = outer.payload[_SHIM_BYTES.get(outer.protocol, 0) :]
    if not labelled:
        return Arrival(b"", read_ip(data))
    for end in range(4, len(data) + 1, 4):
        if data[end - 2] & 1:
            return Arrival(data[:end], read_ip(data[end:]))
    return Arrival(b"", None)


def ethernet(dst: bytes, src: bytes, kind: int, payload: bytes) -> bytes:
    return dst + src + kind.to_bytes(2) + payload


def ethertype_for(packet: bytes) -> int:
    return IPV4 if packet[0] >> 4 == 4 else IPV6


def icmp_packet(src: Address, dst: Address, message: bytes, ttl: int, tos: int = 0) -> bytes:
    """An IP packet around an ICMP message, whose checksum field is filled in here."""
    size, ends = len(message), src.packed + dst.packed
    pseudo = pseudo_header(src, dst, ICMPV6, size) if src.version == 6 else b""
    message = message[:2] + checksum(pseudo + message).to_bytes(2) + message[4:]
    if src.version == 6:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, size, ICMPV6, ttl) + ends + message
    # With DF set, the identification need not be unique (RFC 6864).
    head = struct.pack("!BBHHHBB", 0x45, tos, 20 + size, 0, 0x4000, ttl, ICMP)
    return head + checksum(head + ends).to_bytes(2) + ends + message
