"""The messages of IGMP (RFC 3376, 2236, 1112) and MLD (RFC 3810, 2710) that a member needs."""

import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from p4mpls.entries.links import group_mac
from p4mpls.model.links import Link
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath import addresses
from p4mpls.slowpath.punt import Drop

IGMP = 2

_HOP_BY_HOP, _PAD1, _ROUTER_ALERT = 0, 0, 5
_MLD_TYPES = (130, 131, 132, 143)
_NETWORK_CONTROL = 0xC0
# By IP version: the types of message, and where they go.
_QUERY = {4: 0x11, 6: 130}
_REPORT = {4: 0x22, 6: 143}
_OLD_REPORT = {4: 0x16, 6: 131}
_OLD_LEAVE = {4: 0x17, 6: 132}
_IGMPV1_REPORT = 0x12
_REPORTS_TO = {4: ip_address("224.0.0.22"), 6: ip_address("ff02::16")}
_LEAVES_TO = {4: ip_address("224.0.0.2"), 6: ip_address("ff02::2")}
# The IP header with a router alert, and a report's own header.
_REPORT_BYTES = {4: 24 + 8, 6: 48 + 8}


class Version(IntEnum):
    """IGMP's versions. MLDv1 works as IGMPv2 does, and MLDv2 as IGMPv3."""

    V1 = 1
    V2 = 2
    V3 = 3


class Kind(IntEnum):
    """The types of group record (RFC 3376 4.2.12)."""

    IS_INCLUDE = 1
    IS_EXCLUDE = 2
    TO_INCLUDE = 3
    TO_EXCLUDE = 4
    ALLOW = 5
    BLOCK = 6


class Record(NamedTuple):
    """What a report says of one group."""

    kind: Kind
    group: Address
    sources: frozenset[Address] = frozenset()


class Query(NamedTuple):
    """A querier's question: about one group, or with None about all."""

    version: Version
    group: Address | None  # A general query has none.
    sources: frozenset[Address]
    seconds: float  # How long the answer may take.


def is_group_message(packet: Datagram) -> bool:
    if packet.fragment:
        return False
    if packet.version == 4:
        return packet.protocol == IGMP
    return packet.is_icmp and bool(packet.payload) and packet.payload[0] in _MLD_TYPES


def read_query(packet: Datagram) -> Query | None:
    """The query in an IGMP or MLD message; or nothing, if that is another member's report."""
    body, six = packet.payload, packet.version == 6
    if len(body) < 8 or not (packet.payload_sum_ok if six else packets.checksum(body) == 0):
        raise Drop(Reason.MALFORMED)
    if body[0] != _QUERY[packet.version]:
        return None
    # RFC 3810 6.2. An IGMPv1 querier sends no router alert, and a bridge may have no address.
    if packet.ttl != 1 or (six and not (packet.src.is_link_local and _has_router_alert(packet))):
        raise Drop(Reason.MALFORMED)

    # RFC 3376 7.1 and RFC 3810 8.1: the length tells the version.
    size, end = (16, 24) if six else (4, 8)
    code, unit = (int.from_bytes(body[4:6]), 0.001) if six else (body[1], 0.1)
    listed = body[end + 4 :][: (wanted := size * int.from_bytes(body[end + 2 : end + 4]))]
    if len(body) != end and (len(body) < end + 4 or len(listed) < wanted):
        raise Drop(Reason.MALFORMED)
    if len(body) == end and not (six or code):
        return Query(Version.V1, None, frozenset(), 10.0)
    group = ip_address(body[end - size : end])
    if not (group.is_multicast or (group.is_unspecified and not listed)):
        raise Drop(Reason.MALFORMED)
    version = Version.V2 if len(body) == end else Version.V3
    seconds = unit * (code if version is Version.V2 else _expanded(code, 12 if six else 4))
    sources = frozenset(ip_address(listed[at : at + size]) for at in range(0, wanted, size))
    return Query(version, None if group.is_unspecified else group, sources, seconds)


def _expanded(code: int, bits: int) -> int:
    """A long time has a flag, three bits of exponent and `bits` of mantissa (RFC 3376 4.1.1)."""
    if code < 1 << bits + 3:
        return code
    return (code & (1 << bits) - 1 | 1 << bits) << (code >> bits & 7) + 3


def _has_router_alert(packet: Datagram) -> bool:
    data = packet.data
    options = data[42 : 48 + 8 * data[41]] if data[6] == _HOP_BY_HOP else b""
    while len(options) > 1 and options[0] != _ROUTER_ALERT:
        options = options[1 if options[0] == _PAD1 else 2 + options[1] :]
    return len(options) >= 4


def reports(link: Link, family: int, records: Iterable[Record]) -> Iterator[bytes]:
    """IGMPv3 or MLDv2 reports with these records, in as few frames as the link's MTU allows."""
    room, size = link.config.packet_mtu - _REPORT_BYTES[family], 4 if family == 4 else 16
    most, batches, used = max(1, (room - 4) // size - 1), list[list[bytes]](), room
    for kind, group, sources in records:
        listed = sorted(source.packed for source in sources)
        for at in range(0, len(listed) or 1, most):
            part = listed[at : at + most]
            record = struct.pack("!BxH", kind, len(part)) + group.packed + b"".join(part)
            if used + len(record) > room:
                batches.append([])
                used = 0
            batches[-1].append(record)
            used += len(record)
    for batch in batches:
        message = struct.pack("!B5xH", _REPORT[family], len(batch)) + b"".join(batch)
        yield _frame(link, _REPORTS_TO[family], message)


def old_report(link: Link, version: Version, group: Address) -> bytes:
    kind = _IGMPV1_REPORT if version is Version.V1 else _OLD_REPORT[group.version]
    return _frame(link, group, _old_message(kind, group))


def old_leave(link: Link, group: Address) -> bytes:
    return _frame(link, _LEAVES_TO[group.version], _old_message(_OLD_LEAVE[group.version], group))


def _old_message(kind: int, group: Address) -> bytes:
    return bytes([kind]) + bytes(3 if group.version == 4 else 7) + group.packed


def _frame(link: Link, to: Address, message: bytes) -> bytes:
    """With a TTL of 1 and a router alert. A link with no address sends from the unspecified one."""
    if to.version == 6:
        source = addresses.link_local(link) or IPv6Address(0)
        message = packets.icmp_packet(source, to, message, 1)[40:]
        alert = bytes([packets.ICMPV6, 0, _ROUTER_ALERT, 2, 0, 0, 1, 0])
        packet = packets.ip_packet(source, to, _HOP_BY_HOP, alert + message, 1, 0)
    else:
        source = next((own.ip for own in link.addresses if own.version == 4), IPv4Address(0))
        message = message[:2] + packets.checksum(message).to_bytes(2) + message[4:]
        header = packets.ip_packet(source, to, IGMP, b"", 1, _NETWORK_CONTROL)
        packet = packets.with_payload(b"\x46" + header[1:] + b"\x94\x04\0\0", message)
    return frames.on_link(link, group_mac(to), packets.ethertype_for(packet), packet)
