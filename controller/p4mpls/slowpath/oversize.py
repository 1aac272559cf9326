"""What becomes of a packet that is too big: fragments, or an error (RFC 3032 3, RFC 4023 5.1)."""

from collections.abc import Mapping
from dataclasses import replace
from ipaddress import IPv6Address

from p4mpls.check.black_holes import LEAST_IPV6_MTU
from p4mpls.entries.plan import Plan
from p4mpls.model.network import MAX_MTU, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import fragments, frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.rib.hops import Hop, RecursiveHop
from p4mpls.slowpath import checksums
from p4mpls.slowpath.ends import Ends
from p4mpls.slowpath.punt import Drop

_LARGEST_PACKET = 65535
_ALERT_BYTES = 4


class Oversize:
    """Fragments or answers the packets that are too big for their link or tunnel.

    `path_mtus` has what tunnels have learned.
    """

    def __init__(self, plan: Plan, path_mtus: Mapping[str, int]) -> None:
        self.plan, self.ends = plan, Ends(plan.routing)
        self._path_mtus = path_mtus
        self._identification: int | None = None

    def cure(self, punt: Punt, arrival: Arrival, now: float = 0.0) -> list[PacketOut] | int:
        """The packets to send in its place; or else the MTU to tell its sender."""
        cure, packet = self._cure(punt, arrival), arrival.datagram
        if isinstance(cure, list) or packet is None or not self._is_own(punt, packet):
            return cure
        # The switch is the sender here, so it fragments as a host would (RFC 1122 3.3.3).
        room = max(punt.room - (len(arrival.labels) - 4 * punt.pops), 0)
        return self._inner(punt, arrival, min(cure, room), self._next_identification(now))

    def room_toward(self, vrf: str, address: Address) -> int:
        """The largest packet that every path to this address takes.

        A packet that is cut to this size beforehand need not come back through a punt meter.
        """
        return min(map(self._room, self.plan.routing.hops_to(vrf, address)), default=0) or MAX_MTU

    def _room(self, hop: Hop) -> int:
        tunnel = self.plan.routing.switch.tunnels[hop.way] if isinstance(hop.way, str) else None
        if tunnel and tunnel.fragments == "outer" and hop.labels:
            return min(hop.mtu, MAX_MTU) - 4 * len(hop.labels)
        return self.plan.routing.room(hop, self._path_mtus)

    def cut_own(self, data: bytes, most: int, now: float) -> list[bytes]:
        """A packet of the switch's own making, in fragments if it has more than `most` bytes."""
        if len(data) <= most or (packet := packets.read_ip(data)) is None:
            return [data]
        if not (pieces := fragments.split_at_source(packet, most, self._next_identification(now))):
            raise Drop(Reason.TOO_BIG)
        return pieces

    def _is_own(self, punt: Punt, packet: Datagram) -> bool:
        """A tunnel's packet on its second pass has the same origin, but keeps its DF."""
        src, ends = packet.src, self.ends.within(self.plan.vrfs.key(punt.vrf) or DEFAULT_VRF)
        if punt.origin != Origin.OWN or ends.has_packet(src, packet.dst, packet):
            return False
        src = (src.ipv4_mapped or src) if isinstance(src, IPv6Address) else src
        return any(src in own for own in self.plan.routing.own.values())

    def _next_identification(self, now: float) -> int:
        # Starting from the time keeps a restart from using the last numbers again.
        last = int(now * 10_000) if self._identification is None else self._identification
        self._identification = (last + 1) % (1 << 32)
        return self._identification

    def _cure(self, punt: Punt, arrival: Arrival) -> list[PacketOut] | int:
        packet, tunnel = arrival.datagram, self._tunnel(punt)
        hop = self.plan.next_hops.key(punt.next_hop)
        if hop is None:
            raise Drop(Reason.NOT_PROGRAMMED)
        if isinstance(own := self.plan.next_hop(punt.recursive), RecursiveHop):
            hop = Hop(hop.way, hop.labels + own.labels, min(hop.mtu, own.mtu))
        kept = len(arrival.labels) - 4 * punt.pops
        room, labels = max(punt.room - kept, 0), kept + 4 * len(hop.labels)
        if tunnel and not tunnel.carries_ip and not labels:
            labels = 4  # An explicit null has taken the last one's place.
        is_bared = not punt.switched or not labels  # Or what follows the packet travels with it.
        size = len(packet.data if packet and is_bared else arrival.beneath)
        may_cut = packet is not None and not packet.dont_fragment

        most = self.plan.routing.switch.max_initially_labeled
        if may_cut and hop.labels and not punt.switched and 0 < most < size:
            return self._inner(punt, arrival, room)
        if tunnel is None:
            return self._inner(punt, arrival, room) if may_cut or _small_piece(packet) else room
        if tunnel.fragments == "outer":
            # Outer fragments get round the tunnel's MTU, but not round the LSP's beyond it.
            beyond = min(hop.mtu, tunnel.framing.room_in(_LARGEST_PACKET) - _ALERT_BYTES) - labels
            if size > beyond:
                return self._inner(punt, arrival, room) if may_cut else max(beyond, 0)
            if labels or may_cut or _small_ipv6(packet):
                return [replace((punt.stripped or punt).resume(), whole=True)]
            return max(room, LEAST_IPV6_MTU) if packet and packet.version == 6 else room
        cuts = tunnel.fragment == "inner" if labels else tunnel.fragments == "inner"
        return self._inner(punt, arrival, room) if may_cut and cuts else room

    def outer(self, punt: Punt, now: float) -> list[PacketOut]:
        """The pipeline has encapsulated a packet whole. Send it in fragments."""
        tunnel, packet = self._tunnel(punt), packets.read_ip(frames.payload(punt.frame))
        if packet and tunnel and tunnel.sums_udp and not any(packet.payload[6:8]):
            packet = packets.read_ip(checksums.with_udp_checksum(packet))
        return self.in_fragments(punt, packet, now)

    def in_fragments(self, punt: Punt, packet: Datagram | None, now: float) -> list[PacketOut]:
        name, tunnel = self.plan.tunnels.key(punt.tunnel_out), self._tunnel(punt)
        if name is None or tunnel is None or packet is None:
            raise Drop(Reason.NOT_PROGRAMMED)
        most = tunnel.framing.size_for(self.plan.routing.tunnel_mtu(name, self._path_mtus))
        if not (pieces := fragments.split(packet, most, self._next_identification(now))):
            raise Drop(Reason.TOO_BIG)
        return [checksums.send_finished(punt, self.plan, piece) for piece in pieces]

    def _tunnel(self, punt: Punt) -> Tunnel | None:
        return self.plan.routing.switch.tunnels.get(self.plan.tunnels.key(punt.tunnel_out) or "")

    def _inner(
        self, punt: Punt, arrival: Arrival, room: int, identification: int | None = None
    ) -> list[PacketOut] | int:
        """Each fragment starts as the packet did, so the pipeline treats them all alike.

        Only a packet of the switch's own is given an `identification`.
        """
        if punt.stripped:
            punt = punt.stripped
            arrival = frames.read_frame(punt.frame, False)
        if arrival.datagram is None:
            return room
        if identification is None:
            pieces = fragments.split(arrival.datagram, room)
        else:
            pieces = fragments.split_at_source(arrival.datagram, room, identification)
        wrapped = (frames.rewrap(punt.frame, arrival.outer, arrival.labels + p) for p in pieces)
        # One that would come back unchanged would never stop coming.
        return [punt.resume(frame) for frame in wrapped if frame != punt.frame] or room


def _small_ipv6(packet: Datagram | None) -> bool:
    return packet is not None and packet.version == 6 and len(packet.data) <= LEAST_IPV6_MTU


def _small_piece(packet: Datagram | None) -> bool:
    return packet is not None and _small_ipv6(packet) and packet.fragment
