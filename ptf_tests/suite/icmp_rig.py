"""The ICMP errors that the switch should send, built from the RFCs' layouts."""

import struct

from scapy.layers.inet import ICMP
from scapy.layers.inet6 import ICMPv6EchoReply, ICMPv6EchoRequest, ICMPv6Unknown
from scapy.packet import Raw
from scapy.utils import checksum

from rig import ip

TIME_EXCEEDED = {4: (11, 0), 6: (3, 0)}
TOO_BIG = {4: (3, 4), 6: (2, 0)}
NO_ROUTE = {4: (3, 0), 6: (1, 0)}
HOST_UNREACHABLE = {4: (3, 1), 6: (1, 3)}
PORT_UNREACHABLE = {4: (3, 3), 6: (1, 4)}


def icmp(src, dst, kind, code, body, **header):
    """`body` is all that follows the checksum."""
    if ":" in src:
        return ip(src, dst, proto=58, **header) / ICMPv6Unknown(type=kind, code=code, msgbody=body)
    summed = checksum(bytes([kind, code, 0, 0]) + body)
    return ip(src, dst, proto=1, **header) / Raw(struct.pack("!BBH", kind, code, summed) + body)


def error(kinds, source, about, mtu=0, labels=b"", largest=None):
    family, quote = about.version, bytes(about)
    if labels:
        objects = struct.pack("!HBB", 4 + len(labels), 1, 1) + labels
        extension = struct.pack("!HH", 0x2000, checksum(b"\x20\0\0\0" + objects)) + objects
        length = bytes([0, 32, 0, 0] if family == 4 else [16, 0, 0, 0])
        body = length + quote[:128].ljust(128, b"\0") + extension
    else:
        room = (largest or {4: 576, 6: 1280}[family]) - {4: 28, 6: 48}[family]
        body = struct.pack("!I", mtu) + quote[:room]
    return icmp(source[family], about.src, *kinds[family], body, ttl=255, tos=0xC0)


def echo(src, dst, reply=False, data=b"are you there?" * 3, **header):
    if ":" in src:
        message = (ICMPv6EchoReply if reply else ICMPv6EchoRequest)(id=7, seq=9, data=data)
        return ip(src, dst, **header) / message
    return ip(src, dst, **header) / ICMP(type=0 if reply else 8, id=7, seq=9) / Raw(data)
