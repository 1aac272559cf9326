"""Turns an oversize frame that Tofino mirrored from egress into the punt that the slow path takes.

By then ingress has taken off the tunnel header and the labels that end here, and has rewritten the
IP header's TTL and ECN. The punt's header has what they were. Nothing has been added yet.
"""

from collections.abc import Mapping
from dataclasses import replace

from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import frames, packets


def without_padding(fields: Mapping[str, int]) -> dict[str, int]:
    """The values in a Tofino punt's header, whose bytes may hold anything around a small field."""
    plain = dict(fields)
    if "popped_bottom" not in fields:  # A pipeline that has it declares its padding too.
        label, rest = fields["popped_label"] >> 4, fields["popped_tc"]
        plain |= {"popped_label": label, "popped_tc": rest >> 1 & 7, "popped_bottom": rest & 1}
    for name, mask in (("port", 0x1FF), ("switched", 1), ("ip_ecn", 3)):
        plain[name] &= mask
    return plain


def as_it_arrived(punt: Punt, fields: Mapping[str, int]) -> Punt:
    """Only the label that chose the next hop comes back. The error needs no other to follow it.

    Fragments go on from where the frame is now, as packets of the switch's own.
    """
    macs, kind = punt.frame[:12], frames.ethertype(punt.frame)
    data = onward = frames.payload(punt.frame)
    if kind != packets.MPLS and packets.read_ip(data):
        data = _with_ttl_and_ecn(data, fields["ip_ttl"], fields["ip_ecn"])
    if punt.switched:
        entry = fields["popped_label"] << 12 | fields["popped_tc"] << 9
        label = (entry | fields["popped_bottom"] << 8 | fields["ttl"]).to_bytes(4)
        kind, data, onward = packets.MPLS, label + data, label + onward
    head, punt = macs + kind.to_bytes(2), replace(punt, tunnel_in=0, pops=int(punt.switched))
    stripped = replace(punt, frame=head + onward, origin=Origin.OWN)
    return replace(punt, frame=head + data, stripped=stripped)


def _with_ttl_and_ecn(packet: bytes, ttl: int, ecn: int) -> bytes:
    at = 7 if packet[0] >> 4 == 6 else 8
    return packets.with_ecn(packet[:at] + bytes([ttl]) + packet[at + 1 :], ecn)
