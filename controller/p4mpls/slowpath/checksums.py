"""Makes and verifies tunnels' UDP checksums, for a target that cannot sum a payload."""

from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.punt import Drop

_UDP_BYTES = 8


def _tunnel_packet(punt: Punt) -> Datagram:
    packet = packets.read_ip(frames.payload(punt.frame))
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
    return send_finished(punt, plan, with_udp_checksum(_tunnel_packet(punt)))


def with_udp_checksum(packet: Datagram) -> bytes:
    udp = packet.payload
    return packet.header + udp[:6] + packets.udp_checksum(packet, udp) + udp[_UDP_BYTES:]


def send_finished(punt: Punt, plan: Plan, packet: bytes) -> PacketOut:
    """Send a tunnel's packet the way that the pipeline had chosen for the punted one."""
    frame = frames.with_payload(punt.frame, packet)
    if not punt.neighbor:  # It is on its way to a second pass.
        tunnel = plan.routing.switch.tunnels.get(plan.tunnels.key(punt.tunnel_out) or "")
        if tunnel is None and punt.tunnel_out:
            raise Drop(Reason.NOT_PROGRAMMED)
        underlay = plan.vrfs.of(tunnel.underlay) if tunnel else 0
        return PacketOut(frame, Origin.OWN, punt.port, underlay)
    neighbor = plan.neighbors.key(punt.neighbor)
    if neighbor is None or neighbor.interface not in plan.routing.links:
        raise Drop(Reason.NOT_PROGRAMMED)
    return PacketOut(frame, Origin.DIRECT, plan.routing.links[neighbor.interface].config.port)
