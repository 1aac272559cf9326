"""The messages of ARP (RFC 826) and IPv6 neighbour discovery (RFC 4861)."""

import struct
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address

from p4mpls.entries.links import group_mac
from p4mpls.model.links import Link
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath import addresses
from p4mpls.slowpath.addresses import ALL_NODES, solicited_node
from p4mpls.slowpath.punt import Drop

BROADCAST = b"\xff" * 6

_ARP = struct.Struct("!6sH6s4s6s4s")
_ARP_ETHERNET_IPV4 = struct.pack("!HHBB", 1, packets.IPV4, 6, 4)
_REQUEST, _REPLY = 1, 2
_NEIGHBOR_MESSAGES = _SOLICITATION, _ADVERTISEMENT = 135, 136
_SOURCE_MAC, _TARGET_MAC = 1, 2
_ROUTER, _SOLICITED, _OVERRIDE = 0x80, 0x40, 0x20


@dataclass(frozen=True, slots=True)
class Message:
    """An ARP or neighbour discovery message.

    `sender` is at `mac` and, unless this is an answer, would like to know where `wanted` is.
    """

    sender: Address
    mac: bytes
    wanted: Address | None
    # Whether `mac` is stated in the message, and may replace one that is known.
    stated: bool = True
    overrides: bool = True


def is_neighbor_message(packet: Datagram) -> bool:
    is_icmpv6 = packet.version == 6 and packet.is_icmp and not packet.fragment
    return is_icmpv6 and bool(packet.payload) and packet.payload[0] in _NEIGHBOR_MESSAGES


def read(frame: bytes) -> Message:
    message = _read_arp(frame) if frames.ethertype(frame) == packets.ARP else _read_nd(frame)
    if message is None or message.mac[0] & 1 or not any(message.mac):
        raise Drop(Reason.MALFORMED)
    return message


def _read_arp(frame: bytes) -> Message | None:
    if len(body := frames.payload(frame)) < _ARP.size:
        return None
    kind, operation, mac, sender, _, target = _ARP.unpack_from(body)
    if kind != _ARP_ETHERNET_IPV4 or operation not in (_REQUEST, _REPLY):
        return None
    return Message(IPv4Address(sender), mac, IPv4Address(target) if operation == _REQUEST else None)


def _read_nd(frame: bytes) -> Message | None:
    """RFC 4861 7.1. Only a packet from this link can have a hop limit of 255."""
    packet = packets.read_ip(frames.payload(frame))
    if packet is None or not is_neighbor_message(packet) or packet.ttl != 255:
        return None
    body = packet.payload
    if len(body) < 24 or body[1] != 0 or not packet.payload_sum_ok:
        return None
    target, options = IPv6Address(body[8:24]), _read_options(body[24:])
    if options is None or target.is_multicast or packet.src.is_multicast:
        return None
    if body[0] == _SOLICITATION:
        mac = options.get(_SOURCE_MAC)
        if packet.src.is_unspecified and (mac or packet.dst != solicited_node(packet.dst)):
            return None
        return Message(packet.src, mac or frame[6:12], target, stated=mac is not None)
    if packet.dst.is_multicast and body[4] & _SOLICITED:
        return None
    mac = options.get(_TARGET_MAC)
    return Message(target, mac or frame[6:12], None, mac is not None, bool(body[4] & _OVERRIDE))


def _read_options(data: bytes) -> dict[int, bytes] | None:
    options = {}
    while data:
        size = 8 * data[1] if len(data) > 1 else 0
        if not 0 < size <= len(data):
            return None
        options[data[0]], data = data[2:8], data[size:]
    return options


def question(link: Link, source: Address, wanted: Address, known: bytes | None = None) -> bytes:
    """Where a MAC address is `known` already, only its owner is asked."""
    if wanted.version == 4:
        return _arp(link, known or BROADCAST, _REQUEST, source, bytes(6), wanted)
    group = solicited_node(wanted)
    body = struct.pack("!B7x16sBB6s", _SOLICITATION, wanted.packed, _SOURCE_MAC, 1, link.mac)
    return _nd(link, known or group_mac(group), source, group, body)


def answer(link: Link, asked: Message, anycast: bool = False) -> bytes:
    assert asked.wanted is not None
    if asked.wanted.version == 4:
        return _arp(link, asked.mac, _REPLY, asked.wanted, asked.mac, asked.sender)
    to, mac, flags = asked.sender, asked.mac, _ROUTER | _SOLICITED | _OVERRIDE
    if to.is_unspecified:  # The asker would like to take this address itself (RFC 4861 7.2.4).
        to, mac, flags = ALL_NODES, group_mac(ALL_NODES), _ROUTER | _OVERRIDE
    source: Address = asked.wanted
    if anycast:  # RFC 4861 7.2.7: the first router to answer keeps the asker.
        source, flags = addresses.source_toward(link, to) or source, flags & ~_OVERRIDE
    return _nd(link, mac, source, to, _advertisement(link, asked.wanted, flags))


def announcement(link: Link, own: Address) -> bytes:
    """A gratuitous ARP request (RFC 5227 2.3), or an unsolicited advertisement (RFC 4861 7.2.6)."""
    if own.version == 4:
        return _arp(link, BROADCAST, _REQUEST, own, bytes(6), own)
    body = _advertisement(link, own, _ROUTER | _OVERRIDE)
    return _nd(link, group_mac(ALL_NODES), own, ALL_NODES, body)


def _advertisement(link: Link, own: Address, flags: int) -> bytes:
    fields = _ADVERTISEMENT, flags, own.packed, _TARGET_MAC, 1, link.mac
    return struct.pack("!B3xB3x16sBB6s", *fields)


def _arp(link: Link, to: bytes, op: int, own: Address, mac: bytes, target: Address) -> bytes:
    body = _ARP.pack(_ARP_ETHERNET_IPV4, op, link.mac, own.packed, mac, target.packed)
    return frames.on_link(link, to, packets.ARP, body)


def _nd(link: Link, to: bytes, src: Address, dst: Address, body: bytes) -> bytes:
    return frames.on_link(link, to, packets.IPV6, packets.icmp_packet(src, dst, body, 255))
