"""Reads and builds MPLS echo requests and replies (RFC 8029 3)."""

import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import NamedTuple

from p4mpls.model.values import Address, Subnet
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram

PORT = 3503
REQUEST, REPLY = 1, 2
NO_REPLY, BY_UDP, BY_UDP_WITH_ALERT = 1, 2, 3
ONLY_IF_EXPIRED = 2  # A global flag.
WANTS_ARRIVAL = 2  # A mapping's flag, which asks for the interface and the labels that came.
DROP_PAD, COPY_PAD = 1, 2
FIRST_OPTIONAL = 0x8000
NO_RD = bytes(8)
# As a mapping's address: check nothing; and check only the labels.
ALL_ROUTERS: dict[int, Address] = {4: IPv4Address("224.0.0.2"), 6: IPv6Address("ff02::2")}
UNKNOWN_NEIGHBOR: dict[int, Address] = {4: IPv4Address("127.0.0.1"), 6: IPv6Address("::1")}

_HEADER = struct.Struct("!HHBBBBIIQQ")
_NTP_EPOCH = 2_208_988_800
_LABEL_STACK = 2  # A sub-TLV of a detailed mapping.
_NIL = 16
# The sub-TLV type of each kind of prefix, for IPv4. That for IPv6 is the next.
_PREFIXES = {"ldp": 1, "vpn": 6, "bgp": 12, "generic": 14, "igp": 34}
_KINDS = {n + six: (kind, 4 + 12 * six) for kind, n in _PREFIXES.items() for six in (0, 1)}
# By address type: the sizes of the address and of the interface, and whether that is an address.
_PLACES = {1: (4, 4, True), 2: (4, 4, False), 3: (16, 16, True), 4: (16, 4, False)}
_ALERT_V4, _ALERT_V6 = b"\x94\x04\0\0", b"\x11\0\x05\x02\0\x45\x01\0"  # RFC 2113 and RFC 7506.


class Malformed(Exception):
    """A message breaks off, or a field has an impossible value."""


class Type(IntEnum):
    """The TLVs that are understood."""

    FEC_STACK = 1
    MAPPING = 2  # Of RFC 4379. Many routers still send it.
    PAD = 3
    VENDOR = 5
    ARRIVAL = 7
    ERRORED = 9
    REPLY_TOS = 10
    DETAILED_MAPPING = 20


class Code(IntEnum):
    """The return codes that the switch sends."""

    MALFORMED = 1
    UNKNOWN_TLV = 2
    EGRESS = 3
    NO_MAPPING = 4
    MISMATCH = 5
    UNKNOWN_UPSTREAM = 6
    SWITCHED = 8
    NO_FORWARDING = 9
    WRONG_LABEL = 10
    NO_LABEL = 11


class Tlv(NamedTuple):
    """A TLV or a sub-TLV."""

    type: int
    value: bytes

    def pack(self) -> bytes:
        size = len(self.value)
        return struct.pack("!HH", self.type, size) + self.value + bytes(-size % 4)


def read_tlvs(data: bytes) -> Iterator[Tlv]:
    """The last may lack its padding, which is how a request gets a size of any number of bytes."""
    at = 0
    while at < len(data):
        kind, size = int.from_bytes(data[at : at + 2]), int.from_bytes(data[at + 2 : at + 4])
        if at + 4 + size > len(data):
            raise Malformed
        yield Tlv(kind, data[at + 4 : at + 4 + size])
        at += 4 + size + -size % 4


def pack_tlvs(tlvs: Iterable[Tlv]) -> bytes:
    return b"".join(each.pack() for each in tlvs)


@dataclass(frozen=True, slots=True)
class Echo:
    """A request or a reply. `body` has its TLVs, and the times are in NTP's form."""

    type: int
    handle: int
    sequence: int
    sent: int
    body: bytes = b""
    mode: int = BY_UDP
    code: int = 0
    subcode: int = 0
    received: int = 0
    flags: int = 0
    version: int = 1

    @classmethod
    def read(cls, data: bytes) -> "Echo":
        if len(data) < _HEADER.size:
            raise Malformed
        version, flags, kind, mode, code, subcode, *ids, received = _HEADER.unpack_from(data)
        handle, sequence, sent = ids
        body = data[_HEADER.size :]
        return cls(
            kind, handle, sequence, sent, body, mode, code, subcode, received, flags, version
        )

    def pack(self) -> bytes:
        start = self.version, self.flags, self.type, self.mode, self.code, self.subcode
        return (
            _HEADER.pack(*start, self.handle, self.sequence, self.sent, self.received) + self.body
        )


def ntp_time(seconds: float) -> int:
    return round((seconds + _NTP_EPOCH) * 2**32) % 2**64


class Fec(NamedTuple):
    """What a label is meant to stand for. `kind` is `nil`, `other`, or a kind of prefix."""

    kind: str
    prefix: Subnet | None = None
    rd: bytes = NO_RD
    label: int = 0  # Of a nil FEC.

    @classmethod
    def read(cls, tlv: Tlv) -> "Fec":
        if tlv.type == _NIL:
            if not tlv.value or len(tlv.value) % 4:
                raise Malformed
            return cls("nil", label=frames.label_values(tlv.value)[-1])
        if tlv.type not in _KINDS:
            return cls("other")
        kind, size = _KINDS[tlv.type]
        rd, rest = (tlv.value[:8], tlv.value[8:]) if kind == "vpn" else (NO_RD, tlv.value)
        # Some routers count the padding in.
        if not size < len(rest) <= size + 4 or rest[size] > 8 * size:
            raise Malformed
        return cls(kind, ip_network((rest[:size], rest[size]), strict=False), rd)

    def tlv(self) -> Tlv:
        if (prefix := self.prefix) is None:
            return Tlv(_NIL, (self.label << 12).to_bytes(4))
        value = self.rd * (self.kind == "vpn") + prefix.network_address.packed
        return Tlv(_PREFIXES[self.kind] + (prefix.version == 6), value + bytes([prefix.prefixlen]))


def rd_bytes(text: str) -> bytes:
    """A route distinguisher in its plain form, as RFC 4364 4.2 encodes it."""
    owner, number = text.split(":")
    if "." in owner:
        return struct.pack("!H4sH", 1, IPv4Address(owner).packed, int(number))
    if int(owner) > 0xFFFF:
        return struct.pack("!HIH", 2, int(owner), int(number))
    return struct.pack("!HHI", 0, int(owner), int(number))


class Place(NamedTuple):
    """A router, and the address of its interface unless that is unnumbered."""

    address: Address
    interface: Address | None = None

    @classmethod
    def read(cls, kind: int, data: bytes) -> tuple["Place", bytes]:
        """Return what follows it, too."""
        size, more, is_numbered = _PLACES.get(kind, (0, 0, False))
        if not size or len(data) < size + more:
            raise Malformed
        interface = ip_address(data[size : size + more]) if is_numbered else None
        return cls(ip_address(data[:size]), interface), data[size + more :]

    @property
    def kind(self) -> int:
        return (1 if self.address.version == 4 else 3) + (self.interface is None)

    def pack(self) -> bytes:
        return self.address.packed + (self.interface.packed if self.interface else bytes(4))


class Mapping(NamedTuple):
    """A downstream mapping: where a router sends the packet next, and with which labels.

    Label 3 stands for one that is popped. `protocol` says where the top label came from.
    """

    place: Place
    labels: tuple[int, ...] = ()
    mtu: int = 0
    flags: int = 0
    protocol: int = 0

    @classmethod
    def read(cls, tlv: Tlv) -> "Mapping":
        if len(tlv.value) < 4:
            raise Malformed
        mtu, kind, flags = struct.unpack_from("!HBB", tlv.value)
        place, rest = Place.read(kind, tlv.value[4:])
        if len(rest) < (end := 4 + int.from_bytes(rest[2:4])):
            raise Malformed
        stack = rest[end:]  # What lies before it is about multipath.
        if tlv.type == Type.DETAILED_MAPPING:
            parts = list(read_tlvs(rest[4:end]))
            stack = next((each.value for each in parts if each.type == _LABEL_STACK), b"")
        if len(stack) % 4:
            raise Malformed
        return cls(place, frames.label_values(stack), mtu, flags, stack[3] if stack else 0)

    def tlv(self, kind: int = Type.DETAILED_MAPPING) -> Tlv:
        last = len(self.labels) - 1
        stack = b"".join(
            (label << 12 | (at == last) << 8 | self.protocol * (at == 0)).to_bytes(4)
            for at, label in enumerate(self.labels)
        )
        start = struct.pack("!HBB", self.mtu, self.place.kind, self.flags) + self.place.pack()
        if kind == Type.MAPPING:
            return Tlv(kind, start + bytes(4) + stack)
        parts = Tlv(_LABEL_STACK, stack).pack() if stack else b""
        return Tlv(kind, start + len(parts).to_bytes(4) + parts)


def arrival_tlv(place: Place, stack: bytes) -> Tlv:
    """Says where a request arrived, and with which labels."""
    return Tlv(Type.ARRIVAL, bytes([place.kind, 0, 0, 0]) + place.pack() + stack)


def arrived_labels(tlv: Tlv) -> tuple[int, ...]:
    _, stack = Place.read(tlv.value[0] if tlv.value else 0, tlv.value[4:])
    if len(stack) % 4:
        raise Malformed
    return frames.label_values(stack)


def in_udp(
    src: Address, dst: Address, ports: tuple[int, int], echo: Echo, ttl: int, tos: int, alert: bool
) -> bytes:
    """The IP packet of a message, with the router alert option if `alert`."""
    udp = packets.udp_for(src.packed + dst.packed, ports, echo.pack(), True)
    packet = packets.ip_packet(src, dst, packets.UDP, udp, ttl, tos)
    if not alert:
        return packet
    if src.version == 4:
        return packets.with_payload(b"\x46" + packet[1:20] + _ALERT_V4, udp)
    return packets.with_payload(packet[:6] + b"\0" + packet[7:40] + _ALERT_V6, udp)


def udp_ports(packet: Datagram) -> tuple[int, int] | None:
    """The source and destination port of a UDP packet that is no fragment."""
    if packet.protocol != packets.UDP or packet.fragment or len(packet.payload) < 8:
        return None
    return int.from_bytes(packet.payload[:2]), int.from_bytes(packet.payload[2:4])


def from_udp(packet: Datagram, is_whole: bool = True) -> Echo:
    """The message in a UDP packet. Its checksum counts only if all of it has come."""
    udp = packet.payload
    is_summed = is_whole and (packet.version == 6 or any(udp[6:8]))
    if int.from_bytes(udp[4:6]) != len(udp) or (is_summed and not packet.payload_sum_ok):
        raise Malformed
    return Echo.read(udp[8:])


def loopback(version: int, number: int = 1) -> Address:
    """One of the addresses that requests go to, which no router forwards."""
    four = IPv4Address(127 << 24 | number)
    return four if version == 4 else IPv6Address(0xFFFF << 32 | int(four))
