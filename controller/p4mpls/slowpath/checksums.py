"""Makes and verifies tunnels' UDP checksums, for a target that cannot sum a payload."""

from p4mpls.codes import Origin, Reason
from p4mpls.entries import Plan
from p4mpls.slowpath import packets
from p4mpls.slowpath.packets import Datagram
from p4mpls.slowpath.punt import Drop, PacketOut, Punt

_UDP_BYTES = 8


def _tunnel_packet(punt: Punt) -> Datagram:
    packet = packets.read_ip(punt.frame[packets.ETHERNET_BYTES :])
    if packet is None:
        raise Drop(Reason.BAD_IP_HEADER)
    if packet.protocol != packets.UDP or len(packet.payload) < _UDP_BYTES:
        raise Drop(Reason.MALFORMED)
    return packet


def verify(punt: Punt) -> PacketOut:
    """The frame starts again as it came, marked as verified."""
    if not _tunnel_packet(punt).payload_sum_ok:
        raise Drop(Reason.BAD_UDP_CHECKSUM)
    return PacketOut(punt.frame, Origin.VERIFIED, punt.port)


def make(punt: Punt, plan: Plan) -> PacketOut:
    """The frame is ready to leave, but for a checksum of 0."""
    packet = _tunnel_packet(punt)
    udp = packet.payload
    pseudo = packets.pseudo_header(packet.src, packet.dst, packets.UDP, len(udp))
    summed = (packets.checksum(pseudo + udp) or 0xFFFF).to_bytes(2)
    before = punt.frame[: packets.ETHERNET_BYTES + len(packet.data) - len(udp)]
    frame = before + udp[:6] + summed + udp[_UDP_BYTES:]
    if not punt.neighbor:  # It is on its way to a second pass.
        return PacketOut(frame, Origin.OWN, punt.port)
    if (neighbor := plan.neighbors.key(punt.neighbor)) is None:
        raise Drop(Reason.NOT_PROGRAMMED)
    return PacketOut(frame, Origin.DIRECT, plan.routing.links[neighbor.interface].config.port)
