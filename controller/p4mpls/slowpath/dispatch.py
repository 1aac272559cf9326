"""Decides what becomes of each punt."""

from collections import Counter

from p4mpls.codes import Origin, Reason
from p4mpls.entries import NO_MTU, Plan
from p4mpls.model.routing import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF, is_host
from p4mpls.slowpath import checksums, discovery, packets
from p4mpls.slowpath.icmp import Error, Errors, own_packet
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.packets import Arrival, Datagram
from p4mpls.slowpath.punt import Drop, Effects, PacketOut, Punt

REPLY_TTL = 64
_ECHO = {4: (8, 0), 6: (128, 129)}
# MPLS in UDP and in DTLS. A stranger who tries them learns nothing.
_TUNNEL_PORTS = (6635, 6636)


class SlowPath:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self.drops: Counter[str] = Counter()
        self.errors = Errors(plan)
        self.neighbors = Neighbors(plan)

    def handle(self, punt: Punt, now: float) -> Effects:
        try:
            if punt.reason == Reason.NEIGHBOR_DISCOVERY:
                return self.neighbors.hear(self._link(punt), discovery.read(punt.frame))
            if punt.reason == Reason.MAKE_CHECKSUM:
                return Effects([checksums.make(punt, self._plan)])
            if punt.reason == Reason.VERIFY_CHECKSUM:
                return Effects([checksums.verify(punt)])
            arrival = packets.read_frame(punt.frame, bool(punt.tunnel_in))
            if punt.reason == Reason.NEIGHBOR_UNRESOLVED:
                return self.neighbors.resolve(self._neighbor(punt, arrival), punt, now)
            if punt.reason == Reason.FOR_SWITCH:
                return Effects(self._receive(punt, arrival, now))
            if punt.reason == Reason.TOO_BIG:
                return Effects(self._too_big(punt, arrival, now))
            error = Error.NO_ROUTE if punt.reason == Reason.NO_ROUTE else Error.TIME_EXCEEDED
            self.drops[punt.reason.text] += 1
            return Effects(self.errors.answer(error, punt, arrival, now))
        except Drop as drop:
            self.drops[drop.reason] += 1
            return Effects()

    def tick(self, now: float) -> Effects:
        effects = Effects()
        for punt in self.neighbors.tick(now, effects):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += 1
            if not punt.switched:  # Its error would have to take the same dead way.
                arrival = packets.read_frame(punt.frame, bool(punt.tunnel_in))
                effects.packets += self.errors.answer(Error.HOST_UNREACHABLE, punt, arrival, now)
        return effects

    def _link(self, punt: Punt) -> Link:
        if punt.origin != Origin.WIRE or punt.port not in self._plan.routing.by_port:
            raise Drop(Reason.UNKNOWN_INTERFACE)
        return self._plan.routing.by_port[punt.port]

    def _neighbor(self, punt: Punt, arrival: Arrival) -> Neighbor:
        """The next hop that the pipeline named, or else the host that the packet is for."""
        if neighbor := self._plan.neighbors.key(punt.neighbor):
            return neighbor
        if arrival.datagram and not punt.neighbor:
            vrf, host = self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF, arrival.datagram.dst
            if isinstance(link := self._plan.routing.lookup(vrf, host), Link):
                return Neighbor(link.name, host)
        raise Drop(Reason.NOT_PROGRAMMED)

    def _too_big(self, punt: Punt, arrival: Arrival, now: float) -> list[PacketOut]:
        if arrival.datagram and self._needs_fragments(punt, arrival, arrival.datagram):
            raise Drop("needs_fragmentation")
        self.drops[Reason.TOO_BIG.text] += 1
        kept = len(arrival.labels) - 4 * punt.pops
        return self.errors.answer(Error.TOO_BIG, punt, arrival, now, max(punt.room - kept, 0))

    def _needs_fragments(self, punt: Punt, arrival: Arrival, packet: Datagram) -> bool:
        """Whether fragments, and not an error, are the cure (RFC 3032 3.4, RFC 4023 5.1)."""
        small_v6 = packet.version == 6 and len(packet.data) <= 1280
        name = self._plan.tunnels.key(punt.tunnel_out)
        if name is None:
            return not packet.dont_fragment or (small_v6 and packet.fragment)
        tunnel = self._plan.routing.switch.tunnels[name]
        if tunnel.fragments == "inner":
            return not packet.dont_fragment
        # Outer fragments get round the path's MTU, but not round one that the file sets.
        pushed = self._plan.tunnel_mtu(name) - punt.room
        size = len(packet.data) + len(arrival.labels) - 4 * punt.pops + pushed
        if tunnel.fragments == "never" or size > (tunnel.mtu or NO_MTU):
            return False
        return tunnel.type != "ipip" or not packet.dont_fragment or small_v6

    def _receive(self, punt: Punt, arrival: Arrival, now: float) -> list[PacketOut]:
        """A packet for one of the switch's own addresses."""
        packet = arrival.datagram
        if packet is None or punt.origin != Origin.WIRE or not is_host(packet.src):
            raise Drop(Reason.MARTIAN_ADDRESS)
        on_link = packet.src.is_link_local or packet.dst.is_link_local
        if on_link and (punt.tunnel_in or arrival.labels):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if packet.dst.is_link_local and not self._link(punt).owns(packet.dst):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if packet.fragment:
            raise Drop("needs_reassembly")

        body, (request, reply) = packet.payload, _ECHO[packet.version]
        if packet.is_icmp and len(body) >= 8 and body[0] == request:
            if not packet.payload_sum_ok:
                raise Drop(Reason.MALFORMED)
            message, dscp = bytes([reply, 0, 0, 0]) + body[4:], packet.traffic_class & 0xFC
            echo = packets.icmp_packet(packet.dst, packet.src, message, REPLY_TTL, dscp)
            if not on_link:
                return [own_packet(echo, punt.vrf)]
            kind = packets.ethertype_for(echo)
            frame = packets.ethernet(punt.frame[6:12], self._link(punt).mac, kind, echo)
            return [PacketOut(frame, Origin.DIRECT, punt.port)]

        self.drops["not_served"] += 1
        if packet.protocol == packets.UDP and len(body) >= 8 and not on_link:
            unsummed = packet.version == 4 and body[6:8] == b"\0\0"
            if int.from_bytes(body[2:4]) not in _TUNNEL_PORTS and (
                unsummed or packet.payload_sum_ok
            ):
                return self.errors.answer(Error.PORT_UNREACHABLE, punt, arrival, now)
        return []
