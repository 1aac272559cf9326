"""Makes and verifies tunnels' UDP checksums, for a target that cannot sum a payload."""

from dataclasses import replace
from typing import TYPE_CHECKING

from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.facts import Facts, PlanFacts
from p4mpls.slowpath.jobs import Job, way_on
from p4mpls.slowpath.punt import Drop

if TYPE_CHECKING:  # A worker starts sooner without it.
    from p4mpls.entries.plan import Plan

_UDP_BYTES = 8


def verify_job(punt: Punt) -> Job:
    """The frame starts again as it came, marked as verified."""
    return Job(_verified, PacketOut(b"", Origin.VERIFIED, punt.port))


def make_job(punt: Punt, facts: Facts) -> Job:
    """The frame is ready to leave, but for a checksum of 0."""
    return Job(lambda packet, now: [summed(packet)], way_on(punt, facts))


def summed(packet: bytes) -> bytes:
    """A packet that the pipeline has built, and so one with no options, with its UDP checksum."""
    addresses, udp = _addresses_and_udp(packet)
    ports, start = (udp[0] << 8 | udp[1], udp[2] << 8 | udp[3]), 20 if len(addresses) == 8 else 40
    return packet[:start] + packets.udp_for(addresses, ports, udp[_UDP_BYTES:], True)


def _verified(packet: bytes, now: float) -> list[bytes]:
    if not packets.is_udp_sum_right(*_addresses_and_udp(packet)):
        raise Drop(Reason.BAD_UDP_CHECKSUM)
    return [packet]


def _addresses_and_udp(packet: bytes) -> tuple[bytes, bytes]:
    if (parts := packets.split_ip(packet)) is None:
        raise Drop(Reason.BAD_IP_HEADER)
    if parts[1] != packets.UDP or len(parts[2]) < _UDP_BYTES:
        raise Drop(Reason.MALFORMED)
    return parts[0], parts[2]


def verify(punt: Punt) -> PacketOut:
    return verify_job(punt).serve(punt, 0)[0]


def make(punt: Punt, plan: "Plan") -> PacketOut:
    return make_job(punt, PlanFacts(lambda: plan, {})).serve(punt, 0)[0]


def with_udp_checksum(packet: Datagram) -> bytes:
    udp = packet.payload
    return packet.header + udp[:6] + packets.udp_checksum(packet, udp) + udp[_UDP_BYTES:]


def send_finished(punt: Punt, plan: "Plan", packet: bytes) -> PacketOut:
    """Send a tunnel's packet the way that the pipeline had chosen for the punted one."""
    way = way_on(punt, PlanFacts(lambda: plan, {}))
    return replace(way, frame=frames.with_payload(punt.frame, packet))
