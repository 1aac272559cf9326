"""Sends a packet of the switch's own to a next hop that the controller has chosen.

The pipeline takes such a packet only by its routes and labels. A probe must take one way whatever
those say, and may exceed a tunnel's learned MTU. So its labels and tunnel header are put on here.
"""

import struct
from collections.abc import Callable, Mapping, Sequence

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Neighbor
from p4mpls.model.network import Tunnel
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.p4runtime.tables import key
from p4mpls.packet import frames, packets
from p4mpls.protocols.ppp.links import Agreed
from p4mpls.protocols.ppp.session import CARRIED
from p4mpls.rib.hops import Hop
from p4mpls.slowpath.icmp import own_packet
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.punt import Drop, Effects

# Encrypts a tunnel's packet and sends it, given the tunnel's id and the time.
Seal = Callable[[int, bytes, float, Effects], None]

_FIRST_PORT, _PORTS = 0xC000, 0x4000
_FLOW_LABELS = 0xFFFFF


def label_stack(labels: Sequence[int], ttl: int, traffic_class: int = 0) -> bytes:
    last = len(labels) - 1
    entries = (n << 12 | traffic_class << 9 | (at == last) << 8 for at, n in enumerate(labels))
    return b"".join((entry | ttl).to_bytes(4) for entry in entries)


class Injector:
    """Sends packets to a neighbour, or into a tunnel. `sessions` has the open PPP links."""

    def __init__(
        self,
        plan: Callable[[], Plan],
        neighbors: Neighbors,
        sessions: Callable[[], Mapping[str, Agreed]],
        seal: Seal,
    ) -> None:
        self._plan, self._neighbors, self._sessions, self._seal = plan, neighbors, sessions, seal

    def reach(self, way: Neighbor | str, now: float, effects: Effects) -> bool:
        """Whether a packet can be sent this way now. An unknown neighbour is asked for."""
        if not self._plan().routing.is_enabled(way):
            return False
        if isinstance(way, str) or self._mac(way):
            return True
        effects.packets += self._neighbors.seek(way, now).packets
        return False

    def send(
        self, hop: Hop, packet: bytes, now: float, effects: Effects, ttl: int = 255, flow: int = 0
    ) -> None:
        """Send an IP packet under the hop's labels, which get `ttl`; or raise Drop.

        Packets with the same `flow` take the same path through a tunnel's underlay.
        """
        if not self.reach(way := hop.way, now, effects):
            is_tunnel = isinstance(way, str)
            raise Drop(Reason.TUNNEL_UNREACHABLE if is_tunnel else Reason.NEIGHBOR_UNRESOLVED)
        dscp = (packet[1] if packet[0] >> 4 == 4 else int.from_bytes(packet[:2]) >> 4 & 255) >> 2
        kind = packets.MPLS if hop.labels else packets.ethertype_for(packet)
        data = label_stack(hop.labels, ttl, dscp >> 3) + packet
        if isinstance(way, Neighbor):
            effects.packets.append(self._on_link(way, kind, data))
            return
        plan = self._plan()
        tunnel, number = plan.routing.switch.tunnels[way], plan.tunnels.of(way)
        outer = self._encapsulated(
            number, tunnel, kind, data, dscp & 56 if hop.labels else dscp, flow
        )
        if tunnel.security:
            self._seal(number, outer, now, effects)
        else:
            effects.packets.append(own_packet(outer, plan.vrfs.of(tunnel.underlay)))

    def _mac(self, neighbor: Neighbor) -> bytes | None:
        config = self._plan().routing.links[neighbor.interface].config
        if config.ppp:
            return agreed.peer if (agreed := self._sessions().get(neighbor.interface)) else None
        return config.neighbors.get(neighbor.address) or self._neighbors.learned.get(neighbor)

    def _on_link(self, neighbor: Neighbor, kind: int, data: bytes) -> PacketOut:
        link = self._plan().routing.links[neighbor.interface]
        if link.config.ppp:
            agreed = self._sessions()[link.name]
            if not agreed.carries[CARRIED[frames.PPP_PROTOCOLS[kind] | 0x8000]]:
                raise Drop(Reason.PPP_CLOSED)
            data = frames.pppoe(0, agreed.session, frames.PPP_PROTOCOLS[kind].to_bytes(2) + data)
            kind = frames.PPPOE_SESSION
        frame = frames.on_link(link, self._mac(neighbor) or b"", kind, data)
        return PacketOut(frame, Origin.DIRECT, link.config.port)

    def _encapsulated(
        self, number: int, tunnel: Tunnel, kind: int, data: bytes, dscp: int, flow: int
    ) -> bytes:
        """IPv4 always has DF. The pipeline counts GRE's sequence numbers, so that field is 0."""
        local, remote, is_labelled = tunnel.local, tunnel.destination, kind == packets.MPLS
        if remote is None or remote.is_multicast:
            raise Drop(Reason.TUNNEL_UNREACHABLE)
        if tunnel.type == "ipip" if is_labelled else not tunnel.carries_ip:
            raise Drop(Reason.WRONG_PAYLOAD)
        if tunnel.type == "mpls-udp":
            ports = self._source_port(number, tunnel, flow), tunnel.udp_port
            protocol = packets.UDP
            data = packets.udp_for(local.packed + remote.packed, ports, data, tunnel.sums_udp)
        elif tunnel.is_gre:
            protocol, data = packets.GRE, _in_gre(tunnel, kind, data)
        else:
            protocol = {packets.MPLS: packets.MPLS_IN_IP, packets.IPV4: 4, packets.IPV6: 41}[kind]
        ttl = 255 if tunnel.ttl == "inherit" else tunnel.ttl
        tos = (dscp if tunnel.dscp == "inherit" else tunnel.dscp) << 2
        outer = packets.ip_packet(local, remote, protocol, data, ttl, tos)
        if local.version == 6 and tunnel.entropy:
            outer = (int.from_bytes(outer[:4]) | flow % _FLOW_LABELS + 1).to_bytes(4) + outer[4:]
        return outer

    def _source_port(self, number: int, tunnel: Tunnel, flow: int) -> int:
        if tunnel.entropy:
            return _FIRST_PORT + flow % _PORTS
        return dict(self._plan().entries[key("head_options", tunnel=number)].arguments)["port"]


def _in_gre(tunnel: Tunnel, kind: int, data: bytes) -> bytes:
    flags = frames.GRE_CHECKSUM * tunnel.checksum | frames.GRE_SEQUENCE * tunnel.sequence
    start = struct.pack("!BxH", flags | frames.GRE_KEY * (tunnel.key is not None), kind)
    rest = (
        (b"" if tunnel.key is None else tunnel.key.to_bytes(4)) + bytes(4 * tunnel.sequence) + data
    )
    if tunnel.checksum:
        return start + struct.pack("!Hxx", packets.checksum(start + rest)) + rest
    return start + rest
