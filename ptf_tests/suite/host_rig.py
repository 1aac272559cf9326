"""Queries, reports and announcements, built by scapy or from the RFCs' layouts."""

import socket
import struct

from scapy.layers.inet import IP, IPOption_Router_Alert
from scapy.layers.inet6 import (
    ICMPv6MLDMultAddrRec,
    ICMPv6MLDone,
    ICMPv6MLQuery,
    ICMPv6MLQuery2,
    ICMPv6MLReport,
    ICMPv6MLReport2,
    ICMPv6ND_NA,
    ICMPv6NDOptDstLLAddr,
    IPv6,
    IPv6ExtHdrHopByHop,
    RouterAlert,
)
from scapy.layers.l2 import ARP, Ether
from scapy.packet import Raw
from scapy.utils import checksum

from rig import own_mac, peer_mac

IS_INCLUDE, IS_EXCLUDE, TO_INCLUDE, TO_EXCLUDE, ALLOW, BLOCK = range(1, 7)


def link_local(port):
    return f"fe80::ff:fe00:{port:x}01"


def group_mac(group):
    if ":" in group:
        return (b"\x33\x33" + socket.inet_pton(socket.AF_INET6, group)[12:]).hex(":")
    return (
        (0x01005E << 24 | int.from_bytes(socket.inet_aton(group)) & 0x7FFFFF).to_bytes(6).hex(":")
    )


def to_group(mac, packet):
    return Ether(dst=group_mac(packet.dst), src=mac) / packet


def _mld(mac, src, dst, message):
    alert = IPv6ExtHdrHopByHop(options=[RouterAlert()])
    return to_group(mac, IPv6(src=src, dst=dst, hlim=1) / alert / message)


def _igmp(mac, src, dst, kind, code, rest):
    summed = checksum(bytes([kind, code, 0, 0]) + rest)
    alert = [IPOption_Router_Alert()]
    header = IP(src=src, dst=dst, ttl=1, tos=0xC0, id=0, flags="DF", proto=2, options=alert)
    return to_group(mac, header / Raw(struct.pack("!BBH", kind, code, summed) + rest))


def mld_query(port, group="::", sources=(), old=False):
    fields = {"mladdr": group, "mrd": 100}
    message = ICMPv6MLQuery(**fields) if old else ICMPv6MLQuery2(**fields, sources=list(sources))
    return _mld(peer_mac(port), "fe80::9", "ff02::1" if group == "::" else group, message)


def mld_report(port, *records):
    """Each record is a type, a group, and any sources."""
    made = [ICMPv6MLDMultAddrRec(rtype=kind, dst=g, sources=list(s)) for kind, g, *s in records]
    return _mld(own_mac(port), link_local(port), "ff02::16", ICMPv6MLReport2(records=made))


def old_mld_report(port, group):
    return _mld(own_mac(port), link_local(port), group, ICMPv6MLReport(mladdr=group))


def mld_done(port, group):
    return _mld(own_mac(port), link_local(port), "ff02::2", ICMPv6MLDone(mladdr=group))


def igmp_query(port, group="0.0.0.0", sources=(), version=3):
    rest = socket.inet_aton(group)
    if version == 3:
        rest += struct.pack("!BBH", 2, 125, len(sources)) + b"".join(map(socket.inet_aton, sources))
    to = "224.0.0.1" if group == "0.0.0.0" else group
    return _igmp(peer_mac(port), "0.0.0.0", to, 0x11, int(version > 1), rest)


def igmp_report(port, source, *records):
    rest = struct.pack("!2xH", len(records))
    for kind, *named in records:
        rest += struct.pack("!BxH", kind, len(named) - 1) + b"".join(map(socket.inet_aton, named))
    return _igmp(own_mac(port), source, "224.0.0.22", 0x22, 0, rest)


def old_igmp_report(port, source, group, version=2):
    kind = {1: 0x12, 2: 0x16}[version]
    return _igmp(own_mac(port), source, group, kind, 0, socket.inet_aton(group))


def igmp_leave(port, source, group):
    return _igmp(own_mac(port), source, "224.0.0.2", 0x17, 0, socket.inet_aton(group))


def announcement(mac, address):
    if ":" not in address:
        arp = ARP(op=1, hwsrc=mac, psrc=address, hwdst="00:00:00:00:00:00", pdst=address)
        return Ether(dst="ff:ff:ff:ff:ff:ff", src=mac) / arp
    packet = IPv6(src=address, dst="ff02::1", hlim=255) / ICMPv6ND_NA(R=1, S=0, O=1, tgt=address)
    return to_group(mac, packet / ICMPv6NDOptDstLLAddr(lladdr=mac))
