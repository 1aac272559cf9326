"""MPLS echo requests and replies, built from the layouts of RFC 8029."""

import struct
from ipaddress import ip_address, ip_network

from scapy.layers.inet import UDP, IPOption_Router_Alert
from scapy.layers.inet6 import IPv6ExtHdrHopByHop, RouterAlert
from scapy.packet import Raw

from rig import REMOTE, ip

ECHO_PORT, ASKING_PORT = 3503, 50000
HANDLE, SEQUENCE, SENT = 0xCAFE, 7, 0xE000000012345678
TARGET = {4: "127.0.0.1", 6: "::ffff:127.0.0.1"}
LDP, VPN, BGP, GENERIC = 1, 6, 12, 14
DSMAP, DDMAP = 2, 20


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value + bytes(-len(value) % 4)


def nil(label=0):
    return tlv(16, (label << 12).to_bytes(4))


def prefix(kind, text, rd=bytes(8)):
    net = ip_network(text)
    value = rd * (kind == VPN) + net.network_address.packed + bytes([net.prefixlen])
    return tlv(kind + (net.version == 6), value)


def fecs(*elements):
    return tlv(1, b"".join(elements))


def mapping(address, labels=(), mtu=1500, flags=0, protocol=0, form=DDMAP):
    packed = ip_address(address).packed
    is_numbered = packed[0] not in (0, 127, 224, 255)
    kind = (1 if len(packed) == 4 else 3) + (not is_numbered)
    head = struct.pack("!HBB", mtu, kind, flags) + packed + (packed if is_numbered else bytes(4))
    entries = b"".join(
        (label << 12 | (n == len(labels)) << 8 | (protocol if n == 1 else 0)).to_bytes(4)
        for n, label in enumerate(labels, 1)
    )
    if form == DSMAP:
        return tlv(form, head + bytes(4) + entries)
    inner = tlv(2, entries) if labels else b""
    return tlv(form, head + struct.pack("!xxH", len(inner)) + inner)


def arrival(address, stack):
    packed = ip_address(address).packed
    return tlv(7, bytes([1 if len(packed) == 4 else 3, 0, 0, 0]) + 2 * packed + stack)


def message(body, kind=1, mode=2, code=(0, 0), flags=0, version=1, ids=None, received=0):
    numbers = ids or (HANDLE, SEQUENCE, SENT)
    return struct.pack("!HHBBBBIIQQ", version, flags, kind, mode, *code, *numbers, received) + body


def alerting(src, dst, **header):
    if ":" in src:
        return ip(src, dst, **header) / IPv6ExtHdrHopByHop(options=[RouterAlert(value=69)])
    return ip(src, dst, options=[IPOption_Router_Alert()], **header)


def request(body, family=4, src=None, sport=ASKING_PORT, **fields):
    head = alerting(src or REMOTE[family], TARGET[family], ttl=1)
    return head / UDP(sport=sport, dport=ECHO_PORT) / Raw(message(body, **fields))


def reply(src, dst, code, body=b"", dport=ASKING_PORT, tos=0xC0, **fields):
    head = (alerting if fields.get("mode") == 3 else ip)(src, dst, ttl=255, tos=tos)
    return head / UDP(sport=ECHO_PORT, dport=dport) / Raw(message(body, 2, code=code, **fields))


def find_message(frame):
    """Where the echo message starts in a frame. It is the last thing that is to or from 3503."""
    port = ECHO_PORT.to_bytes(2)
    for at in range(34, len(frame) - 39):
        if (
            port in (frame[at : at + 2], frame[at + 2 : at + 4])
            and frame[at + 8 : at + 10] == b"\0\1"
        ):
            return at + 8
    raise AssertionError(f"there is no echo message in {frame.hex()}")


def identity(frame):
    """The source port of the request in a frame; and its handle, sequence number and time."""
    at = find_message(frame)
    return int.from_bytes(frame[at - 8 : at - 6]), struct.unpack_from("!IIQ", frame, at + 8)
