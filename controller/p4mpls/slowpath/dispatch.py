"""Decides what becomes of each punt."""

from collections import Counter
from typing import Any

from p4mpls.codes import Origin, Reason
from p4mpls.entries.plan import Plan
from p4mpls.model.routing import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.ppp.links import PppLinks
from p4mpls.secure.keyring import Keyring
from p4mpls.secure.tunnels import SecuredTunnels
from p4mpls.slowpath import checksums, discovery, frames, group_messages, mss, packets
from p4mpls.slowpath.alerts import Alerts
from p4mpls.slowpath.announcements import Announcements
from p4mpls.slowpath.ends import Ends
from p4mpls.slowpath.frames import Arrival
from p4mpls.slowpath.icmp import Error, Errors
from p4mpls.slowpath.local import REPLY_TTL as REPLY_TTL
from p4mpls.slowpath.local import LocalDelivery, link_of, reply_on_link
from p4mpls.slowpath.membership import Membership
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects, PacketOut, Punt
from p4mpls.slowpath.soft_state import SoftState


class SlowPath:
    """Handles one switch's punted packets: ICMP errors, ARP and ND, fragments, IGMP and MLD.

    Without `probing`, it sends nothing that no packet has prompted.
    """

    def __init__(self, plan: Plan, probing: bool = False, keyring: Keyring | None = None) -> None:
        self._plan = plan
        self.drops: Counter[str] = Counter()
        self.errors = Errors(plan)
        self.paths = Paths(plan)
        self.neighbors = Neighbors(plan, self.paths, probing)
        self.tunnels = SoftState(plan)
        self._alerts = Alerts(plan)
        self._oversize = Oversize(plan, self.tunnels.path_mtus)
        self._local = LocalDelivery(plan, self.tunnels, self.errors, self._oversize, self.drops)
        self._reassembly = self._local.reassembly
        self._membership = Membership(plan, self.paths, probing)
        self._announcements = Announcements(plan, self.paths, probing)
        self.paths.on_ports_up += self._membership.ports_came_up, self._announcements.ports_came_up
        self.ppp = PppLinks(self.paths, self.tunnels, self.drops, probing)
        self.secured = SecuredTunnels(
            keyring or Keyring(), self.tunnels, self._oversize, self.drops, probing
        )
        self.ppp.adopt(plan, Effects())
        self.secured.adopt(plan)

    def adopt(self, plan: Plan) -> Effects:
        """Go on under another plan. Return how what has been learned changes its entries."""
        effects, ends = Effects(), Ends(plan.routing.switch)
        self._plan = self._oversize.plan = plan
        self._oversize.ends = ends
        self._local.adopt(plan, ends)
        self._membership.adopt(plan)
        self._announcements.adopt(plan)
        self.errors.adopt(plan)
        if lost := self.neighbors.adopt(plan, effects):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += lost
        self.paths.adopt(plan, effects)
        self.tunnels.adopt(plan, effects)
        self.ppp.adopt(plan, effects)
        self.secured.adopt(plan)
        return effects

    def handle(self, punt: Punt, now: float) -> Effects:
        try:
            return self._handle(punt, now)
        except Drop as drop:
            self.drops[drop.reason] += 1
            return Effects()

    def next_timer(self) -> float | None:
        parts = self.neighbors, self.tunnels, self._reassembly, self.ppp, self.secured
        dues = (part.next_timer() for part in (*parts, self._membership, self._announcements))
        return min((due for due in dues if due is not None), default=None)

    def tick(self, now: float) -> Effects:
        effects = Effects()
        self._local.tick(now, effects)
        self._membership.tick(now, effects)
        self._announcements.tick(now, effects)
        self.tunnels.tick(now, effects)
        self.ppp.tick(now, effects)
        self.secured.tick(now, effects)
        for punt in self.neighbors.tick(now, effects):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += 1
            if not punt.switched:  # Its error would have to take the same dead way.
                effects.packets += self.errors.answer(
                    Error.HOST_UNREACHABLE, punt, _read(punt), now
                )
        return effects

    def status(self) -> dict[str, Any]:
        tunnels = self._plan.routing.switch.tunnels
        heads = {name: self.of_tunnel(name) for name, t in tunnels.items() if t.destination}
        return self.summary() | {"tunnel_status": heads}

    def of_tunnel(self, name: str) -> dict[str, Any]:
        return self.tunnels.status(name) | self.secured.status(name)

    def summary(self) -> dict[str, Any]:
        return {
            "held": self.neighbors.held + self._reassembly.held,
            "icmp_errors": dict(sorted(self.errors.counts.items())),
            "neighbors_evicted": self.neighbors.evicted,
            "router_alerts": {"count": self._alerts.count, "latest": list(self._alerts.latest)},
            "ppp": self.ppp.statuses(),
        }

    def _handle(self, punt: Punt, now: float) -> Effects:
        match punt.reason:
            case Reason.NEIGHBOR_DISCOVERY:
                return self._discover(punt, now)
            case Reason.NEIGHBOR_UNRESOLVED:
                return self.neighbors.resolve(self._neighbor(punt), punt, now)
            case Reason.PPP_CONTROL:
                return self.ppp.hear(self._link(punt), punt.frame, now)
            case Reason.ENCRYPTION | Reason.DECRYPTION:
                return self.secured.handle(punt, now)
            case Reason.MAKE_CHECKSUM:
                return Effects([checksums.make(punt, self._plan)])
            case Reason.VERIFY_CHECKSUM:
                return Effects([checksums.verify(punt)])
            case Reason.FOR_SWITCH | Reason.REASSEMBLY | Reason.ERROR_FOR_SWITCH:
                return self._receive(punt, now)
            case Reason.MSS_CLAMP:
                return Effects([mss.clamp(punt, _read(punt))])
            case Reason.ROUTER_ALERT:
                return Effects([self._alerts.record(punt, _read(punt), now)])
            case Reason.OUTER_FRAGMENTATION:
                return Effects(self._oversize.outer(punt, now))
            case Reason.TUNNEL_WARNING:
                return Effects(self._warn(punt, now))
            case Reason.TOO_BIG | Reason.FRAGMENTATION:
                cure = self._oversize.cure(punt, arrival := _read(punt), now)
                if isinstance(cure, list):
                    return Effects(cure)
                self.drops[Reason.TOO_BIG.text] += 1
                return Effects(self.errors.answer(Error.TOO_BIG, punt, arrival, now, cure))
            case Reason.NO_ROUTE | Reason.TTL_EXPIRED:
                error = Error.NO_ROUTE if punt.reason == Reason.NO_ROUTE else Error.TIME_EXCEEDED
                self.drops[punt.reason.text] += 1
                return Effects(self.errors.answer(error, punt, _read(punt), now))
        raise Drop(punt.reason)

    def _link(self, punt: Punt) -> Link:
        return link_of(self._plan, punt)

    def _discover(self, punt: Punt, now: float) -> Effects:
        """ARP and neighbour discovery, and what else the pipeline meters with them."""
        packet = None if frames.ethertype(punt.frame) == packets.ARP else _read(punt).datagram
        if packet and packet.dst.is_multicast and not discovery.is_neighbor_message(packet):
            return self._receive(punt, now)
        return self._hear(punt, now)

    def _hear(self, punt: Punt, now: float) -> Effects:
        link = self._link(punt)
        effects = self.neighbors.hear(link, discovery.read(punt.frame), now)
        if link.config.ppp:
            answers = (frames.payload(packet.frame) for packet in effects.packets)
            return Effects([reply_on_link(link, punt, answer) for answer in answers])
        return effects

    def _neighbor(self, punt: Punt) -> Neighbor:
        """The next hop that the pipeline named, or else the host that the packet is for."""
        if neighbor := self._plan.neighbors.key(punt.neighbor):
            return neighbor
        if not punt.neighbor and (packet := _read(punt).datagram):
            vrf = self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF
            if isinstance(link := self._plan.routing.lookup(vrf, packet.dst), Link):
                return Neighbor(link.name, packet.dst)
        raise Drop(Reason.NOT_PROGRAMMED)

    def _warn(self, punt: Punt, now: float) -> list[PacketOut]:
        """The packet itself was sent. An error that followed its LSP would be lost with it."""
        error = self.tunnels.warnings.get(self._plan.tunnels.key(punt.tunnel_out) or "")
        if error is None or (punt.switched and self._plan.routing.switch.icmp.transit == "lsp"):
            return []
        return self.errors.answer(error, punt, _read(punt), now)

    def _receive(self, punt: Punt, now: float) -> Effects:
        """A packet for one of the switch's addresses or groups."""
        arrival = _read(punt)
        packet, wrapped = arrival.datagram, punt.tunnel_in or arrival.labels
        if packet and not wrapped and punt.origin == Origin.WIRE:
            if group_messages.is_group_message(packet):
                return self._membership.hear(self._link(punt), packet, now)
            if discovery.is_neighbor_message(packet):
                return self._hear(punt, now)
        return self._local.receive(punt, arrival, now)


def _read(punt: Punt) -> Arrival:
    return frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque)
