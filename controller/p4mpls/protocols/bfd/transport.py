"""How a session's packets travel: on a link (RFC 5881), routed (RFC 5883), or inside a tunnel."""

import zlib
from typing import NamedTuple

from p4mpls.entries.bfd_peers import labels_in, vrf_into
from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.protocols.bfd.control import MALFORMED
from p4mpls.rib.bfd_peers import BfdPeer, Multihop, bgp_users
from p4mpls.slowpath.icmp import own_packet
from p4mpls.slowpath.local import link_of
from p4mpls.slowpath.peerings import local_address
from p4mpls.slowpath.punt import Drop

PORT, MULTIHOP_PORT = 3784, 4784
UNKNOWN_PEER, BAD_TTL = "bfd_unknown_peer", "bfd_bad_ttl"

_PORTS = PORT.to_bytes(2), MULTIHOP_PORT.to_bytes(2)
_TTL, _NETWORK_CONTROL = 255, 0xC0
_FIRST_SOURCE_PORT = 49152


class Transport(NamedTuple):
    """One session's addresses, and the link or the VRF by which its packets leave."""

    local: Address
    remote: Address
    ports: tuple[int, int]
    # The id of the VRF that has `local`, and of that in which its packets are routed.
    home: int
    vrf: int
    link: Link | None = None

    def packet(self, payload: bytes, mac: bytes) -> PacketOut:
        """Only a link needs the `mac`."""
        packet = _udp(self.local, self.remote, self.ports, payload)
        if self.link is None:
            return own_packet(packet, self.vrf)
        frame = frames.on_link(self.link, mac, packets.ethertype_for(packet), packet)
        return PacketOut(frame, Origin.DIRECT, self.link.config.port)

    def marker(self, number: int) -> PacketOut:
        """A packet to the switch itself. It comes back behind all that had been punted by then."""
        return own_packet(_udp(self.local, self.local, (PORT, PORT), number.to_bytes(8)), self.home)


def transport_to(plan: Plan, peer: BfdPeer) -> Transport | None:
    """None while the switch has no address to send from."""
    rib = plan.routing
    source = _FIRST_SOURCE_PORT | zlib.crc32(f"{rib.name} {peer}".encode()) & 0x3FFF
    if isinstance(peer, Neighbor):
        link = rib.links[peer.interface]
        local, vrf = rib.attached.source_on(link, peer.address), plan.vrfs.of(link.config.vrf)
        return Transport(local, peer.address, (source, PORT), vrf, vrf, link) if local else None
    if isinstance(peer, Multihop):
        users = (each for each in bgp_users(rib).values() if (each.address, each.table) == peer)
        local, vrf = local_address(rib, next(users)), plan.vrfs.of(peer.vrf)
        return Transport(local, peer.address, (source, MULTIHOP_PORT), vrf, vrf) if local else None
    tunnel = rib.switch.tunnels[peer]
    home, inside = plan.vrfs.of(tunnel.underlay), plan.vrfs.of(vrf_into(peer))
    return Transport(tunnel.local, tunnel.remote.network_address, (source, PORT), home, inside)


def may_be_bfd(frame: bytes) -> bool:
    """A quick look, which spares reading most other frames."""
    return _PORTS[0] in frame or _PORTS[1] in frame


def is_bfd(packet: Datagram | None) -> bool:
    if packet is None or packet.protocol != packets.UDP or packet.fragment:
        return False
    return packet.payload[2:4] in _PORTS


def payload_of(packet: Datagram) -> bytes:
    """Raises Drop unless the UDP header is right."""
    udp = packet.payload
    is_unsummed = packet.version == 4 and udp[6:8] == b"\0\0"
    if not 8 <= len(udp) == int.from_bytes(udp[4:6]) or not (is_unsummed or packet.payload_sum_ok):
        raise Drop(MALFORMED)
    return udp[8:]


def sender_of(plan: Plan, punt: Punt, arrival: Arrival) -> BfdPeer:
    """Raises Drop for a packet that has come further than its port allows."""
    packet = arrival.datagram
    assert packet is not None
    if packet.payload[2:4] == _PORTS[1]:
        return Multihop(packet.src, plan.vrfs.key(punt.vrf) or DEFAULT_VRF)
    if packet.ttl != _TTL:
        raise Drop(BAD_TTL)
    if not (punt.tunnel_in or arrival.labels):
        return Neighbor(link_of(plan, punt).name, packet.src)
    name = plan.tunnels.key(punt.tunnel_in) or ""
    tunnel = plan.routing.switch.tunnels.get(name)
    if tunnel is None or frames.label_values(arrival.labels) != labels_in(tunnel):
        raise Drop(UNKNOWN_PEER)
    if (packet.src, packet.dst) != (tunnel.destination, tunnel.local):
        raise Drop(UNKNOWN_PEER)
    return name


def _udp(src: Address, dst: Address, ports: tuple[int, int], payload: bytes) -> bytes:
    udp = packets.udp_for(src.packed + dst.packed, ports, payload, True)
    return packets.ip_packet(src, dst, packets.UDP, udp, _TTL, _NETWORK_CONTROL)
