"""PPP in PPPoE, as the neighbour on the east link speaks it."""

import struct

from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from rig import EAST, framed, own_mac, peer_mac, switch

LCP, IPCP, IPV6CP, MPLSCP = 0xC021, 0x8021, 0x8057, 0x8281
REQUEST, ACK, NAK, REJECT, TERMINATE, TERMINATED, CODE_REJECT = range(1, 8)
PROTOCOL_REJECT, ECHO, ECHO_REPLY = 8, 9, 10
PADI, PADO, PADR, PADS, PADT = 0x09, 0x07, 0x19, 0x65, 0xA7
SERVICE, AC_NAME, HOST_UNIQUE, COOKIE = 0x101, 0x102, 0x103, 0x104
ALL = "ff:ff:ff:ff:ff:ff"


def with_ppp(role="server", config=None, **east):
    config = config or switch()
    del config["interfaces"]["east"]["neighbors"]
    config["interfaces"]["east"] |= {"ppp": {"role": role, "keepalive": 0}, **east}
    return config


def control(code, identifier, data=b""):
    return struct.pack("!BBH", code, identifier, 4 + len(data)) + data


def option(kind, value):
    return bytes([kind, 2 + len(value)]) + value


def _frame(ethertype, code, session, data, is_sent, to=None, vlan=None):
    payload = struct.pack("!BBHH", 0x11, code, session, len(data)) + data
    receiver, sender = (peer_mac, own_mac) if is_sent else (own_mac, peer_mac)
    return framed(to or receiver(EAST), EAST, ethertype, payload, vlan, sender)


def discovery(code, session, *tags, is_sent=False, **options):
    """`is_sent` means by the switch."""
    data = b"".join(struct.pack("!HH", kind, len(value)) + value for kind, value in tags)
    return _frame(0x8863, code, session, data, is_sent, **options)


def in_ppp(protocol, data, session=1, is_sent=False, **options):
    return _frame(0x8864, 0, session, protocol.to_bytes(2) + data, is_sent, **options)


def carrying(packet, **options):
    protocol = {IP: 0x0021, IPv6: 0x0057}.get(type(packet), 0x0281)
    return in_ppp(protocol, bytes(packet), **options)
