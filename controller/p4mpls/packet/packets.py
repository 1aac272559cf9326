"""Takes IP packets apart, and builds them."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from p4mpls.model.values import Address

IPV4, ARP, IPV6, MPLS, UPSTREAM = 0x0800, 0x0806, 0x86DD, 0x8847, 0x8848
ICMP, UDP, GRE, ESP, ICMPV6, MPLS_IN_IP = 1, 17, 47, 50, 58, 137
MPLS_PORT, DTLS_PORT = 6635, 6636
FRAGMENT, DESTINATION_OPTIONS = 44, 60

_AUTHENTICATION = 51
_EXTENSIONS = (0, 43, DESTINATION_OPTIONS)  # The others are hop-by-hop options, and routing.
_IPV4_START = struct.Struct("!BxH2xHxB").unpack_from
_IPV4_WORDS = struct.Struct("!5I")
_LENGTH_AND_PROTOCOL = struct.Struct("!HB").pack
_UDP_HEADER = struct.Struct("!4H").pack


def checksum(data: bytes) -> int:
    """RFC 1071. 65536 is 1 modulo 65535, so one division adds up all the words."""
    number = int.from_bytes(data) << 8 * (len(data) % 2)
    return 0xFFFF - ((number - 1) % 0xFFFF + 1) if number else 0xFFFF


def pseudo_header(src: Address, dst: Address, protocol: int, length: int) -> bytes:
    return src.packed + dst.packed + struct.pack("!HH", protocol, length)


@dataclass(frozen=True, slots=True)
class Datagram:
    """An IPv4 or IPv6 packet, with its header read."""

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
    # In IPv6: where the fragment header starts, and the byte that names it.
    fragment_header: tuple[int, int] | None = None

    @property
    def version(self) -> int:
        return self.src.version

    @property
    def header(self) -> bytes:
        return self.data[: len(self.data) - len(self.payload)]

    @property
    def is_icmp(self) -> bool:
        return self.protocol == (ICMP if self.version == 4 else ICMPV6)

    @property
    def payload_sum_ok(self) -> bool:
        if self.version == 4 and self.protocol == ICMP:
            return checksum(self.payload) == 0
        pseudo = pseudo_header(self.src, self.dst, self.protocol, len(self.payload))
        return checksum(pseudo + self.payload) == 0


def read_ip(data: bytes, quoted: bool = False) -> Datagram | None:
    """The datagram at the start of `data`, if its version, lengths and checksum agree.

    One that an ICMP error has `quoted` may be cut short. Routers also quote a header that they
    have begun to change, so its checksum is not held against it.
    """
    if len(data) >= 20 and data[0] >> 4 == 4:
        return _read_ipv4(data, quoted)
    if len(data) >= 40 and data[0] >> 4 == 6:
        return _read_ipv6(data, quoted)
    return None


def _read_ipv4(data: bytes, quoted: bool) -> Datagram | None:
    start = (data[0] & 15) * 4
    tos, length, flags, ttl, protocol = struct.unpack_from("!xBH2xHBB", data)
    if not 20 <= start <= min(length, len(data)):
        return None
    if not quoted and (length > len(data) or checksum(data[:start])):
        return None
    src, dst = IPv4Address(data[12:16]), IPv4Address(data[16:20])
    marks = bool(flags & 0x4000), bool(flags & 0x3FFF), bool(flags & 0x1FFF)
    return Datagram(data[:length], src, dst, ttl, tos, protocol, data[start:length], *marks)


def _read_ipv6(data: bytes, quoted: bool) -> Datagram | None:
    word, length, protocol, ttl = struct.unpack_from("!IHBB", data)
    if 40 + length > len(data) and not quoted:
        return None
    data, start, named_at, found, later = data[: 40 + length], 40, 6, None, False
    while not later and start + 8 <= len(data):
        if protocol == FRAGMENT:
            found = found or (start, named_at)
            later, size = int.from_bytes(data[start + 2 : start + 4]) >= 8, 8
        elif protocol == _AUTHENTICATION:
            size = (data[start + 1] + 2) * 4
        elif protocol in _EXTENSIONS:
            size = (data[start + 1] + 1) * 8
        else:
            break
        protocol, named_at, start = data[start], start, start + size
    src, dst, tos = IPv6Address(data[8:24]), IPv6Address(data[24:40]), word >> 20 & 255
    return Datagram(
        data, src, dst, ttl, tos, protocol, data[start:], True, bool(found), later, found
    )


def _summed(packet: bytearray) -> bytes:
    if packet[0] >> 4 == 4:
        packet[10:12] = b"\0\0"
        packet[10:12] = checksum(bytes(packet[: (packet[0] & 15) * 4])).to_bytes(2)
    return bytes(packet)


def with_payload(header: bytes, payload: bytes) -> bytes:
    """A packet with these IP headers, whose length and checksum are made to agree."""
    if header[0] == 0x45 and len(header) == 20:
        return header_for(header, header[9], len(payload)) + payload
    packet = bytearray(header + payload)
    if packet[0] >> 4 == 4:
        packet[2:4] = len(packet).to_bytes(2)
    else:
        packet[4:6] = (len(packet) - 40).to_bytes(2)
    return _summed(packet)


def split_ip(data: bytes) -> tuple[bytes, int, bytes] | None:
    """The addresses, protocol and payload of a packet that is no fragment.

    This is `read_ip` for work on every packet. It leaves the header's checksum to the pipeline.
    """
    if len(data) >= 40:
        first, length, flags, protocol = _IPV4_START(data)
        if first == 0x45 and not flags & 0x3FFF and 20 <= length <= len(data):
            return data[12:20], protocol, data[20:length]
        if first >> 4 == 6 and data[6] in (UDP, GRE, ESP, MPLS_IN_IP):
            end = 40 + (data[4] << 8 | data[5])
            return (data[8:40], data[6], data[40:end]) if end <= len(data) else None
    if (packet := read_ip(data)) is None or packet.fragment:
        return None
    return packet.src.packed + packet.dst.packed, packet.protocol, packet.payload


def header_for(data: bytes, protocol: int, size: int) -> bytes:
    """The IP header at the start of `data`, for another payload, and with no options."""
    if data[0] >> 4 == 6:
        return data[:4] + _LENGTH_AND_PROTOCOL(size, protocol) + data[7:40]
    first, second, third, src, dst = _IPV4_WORDS.unpack_from(data)
    first, third = 0x45000014 + (first & 0xFF0000) + size, third & 0xFF000000 | protocol << 16
    third |= -(first + second + third + src + dst) % 0xFFFF
    return _IPV4_WORDS.pack(first, second, third, src, dst)


def udp_for(addresses: bytes, ports: tuple[int, int], payload: bytes, summed: bool) -> bytes:
    """A UDP header and its payload. `addresses` are the source and the destination."""
    (source, port), size, total = ports, 8 + len(payload), 0
    if summed:
        total = _word_sum(payload) + int.from_bytes(addresses) + UDP + 2 * size + source + port
        total = -total % 0xFFFF or 0xFFFF
    return _UDP_HEADER(source, port, size, total) + payload


def is_udp_sum_right(addresses: bytes, udp: bytes) -> bool:
    return not (_word_sum(udp) + int.from_bytes(addresses) + UDP + len(udp)) % 0xFFFF


def _word_sum(data: bytes) -> int:
    return (int.from_bytes(data) % 0xFFFF) << 8 * (len(data) & 1)


def with_protocol(packet: Datagram, protocol: int, payload: bytes) -> bytes:
    """A packet with this one's IP header, less any options or extension headers."""
    return header_for(packet.data, protocol, len(payload)) + payload


def with_udp(packet: Datagram, ports: tuple[int, int], payload: bytes, summed: bool) -> bytes:
    udp = udp_for(packet.src.packed + packet.dst.packed, ports, payload, summed)
    return with_protocol(packet, UDP, udp)


def with_ecn(packet: bytes, ecn: int) -> bytes:
    data = bytearray(packet)
    data[1] = data[1] & 0xFC | ecn if data[0] >> 4 == 4 else data[1] & 0xCF | ecn << 4
    return _summed(data)


def udp_checksum(packet: Datagram, udp: bytes) -> bytes:
    """For this header and payload between the packet's addresses. RFC 768: it is never 0."""
    pseudo = pseudo_header(packet.src, packet.dst, UDP, len(udp))
    return (checksum(pseudo + udp[:6] + udp[8:]) or 0xFFFF).to_bytes(2)


def ethertype_for(packet: bytes) -> int:
    return IPV4 if packet[0] >> 4 == 4 else IPV6


def icmp_packet(src: Address, dst: Address, message: bytes, ttl: int, tos: int = 0) -> bytes:
    """An IP packet around an ICMP message, whose checksum field is filled in here."""
    pseudo = pseudo_header(src, dst, ICMPV6, len(message)) if src.version == 6 else b""
    message = message[:2] + checksum(pseudo + message).to_bytes(2) + message[4:]
    return ip_packet(src, dst, ICMPV6 if src.version == 6 else ICMP, message, ttl, tos)


def ip_packet(src: Address, dst: Address, protocol: int, body: bytes, ttl: int, tos: int) -> bytes:
    size, ends = len(body), src.packed + dst.packed
    if src.version == 6:
        return struct.pack("!IHBB", 6 << 28 | tos << 20, size, protocol, ttl) + ends + body
    # With DF set, the identification need not be unique (RFC 6864).
    head = struct.pack("!BBHHHBB", 0x45, tos, 20 + size, 0, 0x4000, ttl, protocol)
    return head + checksum(head + ends).to_bytes(2) + ends + body
