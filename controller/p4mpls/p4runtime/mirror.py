"""Turns an oversize frame that Tofino mirrored from egress into the punt that the slow path takes.

By then ingress has taken off the tunnel header and the labels that end here, and has rewritten the
IP header's TTL and ECN. The punt's header has what they were. Nothing has been added yet.
"""

from collections.abc import Mapping
from dataclasses import replace

from p4mpls.slowpath import packets
from p4mpls.slowpath.punt import Punt


def as_it_arrived(punt: Punt, fields: Mapping[str, int]) -> Punt:
    """Only the label that chose the next hop comes back. The error needs no other to follow it."""
    macs, kind = punt.frame[:12], packets.ethertype(punt.frame)
    data = punt.frame[packets.ETHERNET_BYTES :]
    if kind != packets.MPLS and packets.read_ip(data):
        data = _with_ttl_and_ecn(data, fields["ip_ttl"], fields["ip_ecn"])
    if punt.switched:
        entry = fields["popped_label"] << 12 | fields["popped_tc"] << 9
        kind, data = packets.MPLS, (entry | fields["popped_bottom"] << 8).to_bytes(4) + data
    return replace(punt, frame=macs + kind.to_bytes(2) + data, tunnel_in=0, pops=int(punt.switched))


def _with_ttl_and_ecn(packet: bytes, ttl: int, ecn: int) -> bytes:
    data = bytearray(packet)
    if data[0] >> 4 == 6:
        data[1], data[7] = data[1] & 0xCF | ecn << 4, ttl
    else:
        data[1], data[8], data[10:12] = data[1] & 0xFC | ecn, ttl, b"\0\0"
        data[10:12] = packets.checksum(bytes(data[: (data[0] & 15) * 4])).to_bytes(2)
    return bytes(data)
