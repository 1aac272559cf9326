"""What becomes of a packet that is too big: fragments, or an error (RFC 3032 3, RFC 4023 5.1)."""

from collections.abc import Mapping
from dataclasses import replace
from ipaddress import IPv6Address

from p4mpls.entries.plan import Plan
from p4mpls.model.network import MAX_MTU
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import fragments, frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.rib.hops import Hop
from p4mpls.slowpath.ends import Ends
from p4mpls.slowpath.facts import PlanFacts
from p4mpls.slowpath.fragmenter import Fragmenter
from p4mpls.slowpath.punt import Drop


class Oversize(Fragmenter):
    """Fragments or answers the packets that are too big for their link or tunnel.

    It adds to a Fragmenter what only the controller does: it cuts the switch's own packets.
    `path_mtus` has what tunnels have learned.
    """

    def __init__(self, plan: Plan, path_mtus: Mapping[str, int]) -> None:
        super().__init__(PlanFacts(lambda: self.plan, path_mtus))
        self.plan, self.ends = plan, Ends(plan.routing)
        self._path_mtus = path_mtus

    def cure(self, punt: Punt, arrival: Arrival, now: float = 0.0) -> list[PacketOut] | int:
        """The packets to send in its place; or else the MTU to tell its sender."""
        cure, packet = self.fragment(punt, arrival), arrival.datagram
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

    def outer(self, punt: Punt, now: float) -> list[PacketOut]:
        """The pipeline has encapsulated a packet whole. Send it in fragments."""
        return self.outer_job(punt).serve(punt, now)

    def in_fragments(self, punt: Punt, packet: Datagram | None, now: float) -> list[PacketOut]:
        if packet is None:
            raise Drop(Reason.NOT_PROGRAMMED)
        return self.outer(replace(punt, frame=frames.with_payload(punt.frame, packet.data)), now)
