"""Cuts the packets that the pipeline found too big (RFC 3032 3, RFC 4023 5.1)."""

from dataclasses import replace

from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import fragments, frames
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath import checksums
from p4mpls.slowpath.facts import Facts
from p4mpls.slowpath.jobs import Job, way_on
from p4mpls.slowpath.punt import Drop

_LARGEST_PACKET = 65535
_LEAST_IPV6_MTU = 1280
_ALERT_BYTES = 4


class Fragmenter:
    """Makes inner and outer fragments. IPv6 ones are numbered on from `identification`."""

    def __init__(self, facts: Facts, identification: int | None = None) -> None:
        self.facts, self._identification = facts, identification

    def fragment(self, punt: Punt, arrival: Arrival) -> list[PacketOut] | int:
        """The packets to send in its place; or else the MTU to tell its sender."""
        if (push := self.facts.push(punt.next_hop, punt.recursive)) is None:
            raise Drop(Reason.NOT_PROGRAMMED)
        head = self.facts.head(punt.tunnel_out) if punt.tunnel_out else None
        packet, tunnel = arrival.datagram, head.tunnel if head else None
        kept = len(arrival.labels) - 4 * punt.pops
        room, labels = max(punt.room - kept, 0), kept + push.label_bytes
        if tunnel and not tunnel.carries_ip and not labels:
            labels = 4  # An explicit null has taken the last one's place.
        is_bared = not punt.switched or not labels  # Or what follows the packet travels with it.
        size = len(packet.data if packet and is_bared else arrival.beneath)
        may_cut = packet is not None and not packet.dont_fragment

        is_first_labelled = push.label_bytes and not punt.switched
        if may_cut and is_first_labelled and 0 < push.max_initially_labeled < size:
            return self._inner(punt, arrival, room)
        if tunnel is None:
            return self._inner(punt, arrival, room) if may_cut or _small_piece(packet) else room
        if tunnel.fragments == "outer":
            # Outer fragments get round the tunnel's MTU, but not round the LSP's beyond it.
            beyond = min(push.mtu, tunnel.framing.room_in(_LARGEST_PACKET) - _ALERT_BYTES) - labels
            if size > beyond:
                return self._inner(punt, arrival, room) if may_cut else max(beyond, 0)
            if labels or may_cut or _small_ipv6(packet):
                return [replace((punt.stripped or punt).resume(), whole=True)]
            return max(room, _LEAST_IPV6_MTU) if packet and packet.version == 6 else room
        cuts = tunnel.fragment == "inner" if labels else tunnel.fragments == "inner"
        return self._inner(punt, arrival, room) if may_cut and cuts else room

    def outer_job(self, punt: Punt) -> Job:
        """The pipeline has encapsulated a packet whole. Send it in fragments."""
        if (head := self.facts.head(punt.tunnel_out)) is None:
            raise Drop(Reason.NOT_PROGRAMMED)
        most, sums_udp = head.most, head.tunnel.sums_udp
        sum_at = 6 + (20 if head.tunnel.local.version == 4 else 40)

        def work(packet: bytes, now: float) -> list[bytes]:
            if len(packet) <= sum_at - 6:
                raise Drop(Reason.BAD_IP_HEADER)
            if sums_udp and packet[sum_at : sum_at + 2] == b"\0\0":
                packet = checksums.summed(packet)
            return self.cut_outer(packet, most, now)

        return Job(work, way_on(punt, self.facts))

    def cut_outer(self, packet: bytes, most: int, now: float) -> list[bytes]:
        """A tunnel's packet, in fragments if it has more than `most` bytes."""
        if len(packet) <= most:
            return [packet]
        whole = fragments.piece_of(packet, self._next_identification(now))
        if (size := len(whole.header) + len(whole.body)) <= most:  # The rest was padding.
            return [packet[:size]]
        if not (pieces := fragments.cut(whole, most)):
            raise Drop(Reason.TOO_BIG)
        return pieces

    def _next_identification(self, now: float) -> int:
        # Starting from the time keeps a restart from using the last numbers again.
        last = int(now * 10_000) if self._identification is None else self._identification
        self._identification = (last + 1) % (1 << 32)
        return self._identification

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
    return packet is not None and packet.version == 6 and len(packet.data) <= _LEAST_IPV6_MTU


def _small_piece(packet: Datagram | None) -> bool:
    return packet is not None and _small_ipv6(packet) and packet.fragment
