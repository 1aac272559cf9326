"""Decides what becomes of each punt."""

from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.slowpath import checksums, cut, discovery, group_messages, mss
from p4mpls.slowpath.alerts import Alerts
from p4mpls.slowpath.announcements import Announcements
from p4mpls.slowpath.ends import Ends
from p4mpls.slowpath.icmp import Error, Errors
from p4mpls.slowpath.local import REPLY_TTL as REPLY_TTL
from p4mpls.slowpath.local import LocalDelivery, link_of, reply_on_link
from p4mpls.slowpath.membership import Membership
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import SoftState

# The error that answers each kind of packet that is dropped for its route or its TTL.
_ERRORS = {
    Reason.NO_ROUTE: Error.NO_ROUTE,
    Reason.TTL_EXPIRED: Error.TIME_EXCEEDED,
    Reason.UNREACHABLE: Error.UNREACHABLE,
    Reason.PROHIBITED: Error.PROHIBITED,
}


class Handler(Protocol):
    """A protocol that has punts and timers of its own."""

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None: ...

    def handle(self, punt: Punt, now: float) -> Effects: ...

    def tick(self, now: float, effects: Effects) -> None: ...

    @property
    def next_timer(self) -> Callable[[], float | None]: ...


class Dispatcher:
    """Handles one switch's punted packets: ICMP errors, ARP and ND, fragments, IGMP and MLD.

    A protocol may `register` for more. Without `probing`, it only ever answers packets.
    """

    def __init__(self, plan: Plan, probing: bool = False) -> None:
        self._plan = plan
        self.drops: Counter[str] = Counter()
        self.errors = Errors(plan)
        self.paths = Paths(plan)
        self.neighbors = Neighbors(plan, self.paths, probing, self.drops)
        self.tunnels = SoftState(plan)
        self._alerts = Alerts(plan)
        self.oversize = Oversize(plan, self.tunnels.path_mtus)
        self._local = LocalDelivery(plan, self.tunnels, self.errors, self.oversize, self.drops)
        self._reassembly, self.peerings = self._local.reassembly, self._local.peerings
        self._membership = Membership(plan, self.paths, probing)
        self._announcements = Announcements(plan, self.paths, probing)
        self.paths.on_ports_up += self._membership.ports_came_up, self._announcements.ports_came_up
        self._handlers: list[Handler] = []
        self._by_reason: dict[Reason, Handler] = {}
        # Each is offered the packets for the switch's addresses, and says whether it takes one.
        self.listeners = self._local.listeners

    @property
    def plan(self) -> Plan:
        return self._plan

    def register(self, handler: Handler, *reasons: Reason) -> None:
        self._handlers.append(handler)
        self._by_reason |= dict.fromkeys(reasons, handler)
        handler.adopt(self._plan, Effects())

    def adopt(self, plan: Plan, delta: PlanDelta | None = None) -> Effects:
        """Go on under a changed plan. Return how what has been learned changes its entries.

        With the `delta` that leads to the plan, only what that touches is looked at.
        """
        effects, ends = Effects(), Ends(plan.routing)
        self._plan = self.oversize.plan = plan
        self.oversize.ends = ends
        self._local.adopt(plan, ends)
        self.peerings.adopt(plan, delta)
        if delta is None or _bears_on_addresses(plan, delta):
            self._membership.adopt(plan)
            self._announcements.adopt(plan)
        self.errors.adopt(plan)
        self.paths.adopt(plan, effects, delta)
        if lost := self.neighbors.adopt(plan, effects, delta):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += lost
        self.tunnels.adopt(plan, effects, delta)
        for handler in self._handlers:
            handler.adopt(plan, effects, delta)
        return effects

    def handle(self, punt: Punt, now: float) -> Effects:
        try:
            return self._handle(punt, now)
        except Drop as drop:
            self.drops[drop.reason] += 1
            return Effects()

    def next_timer(self) -> float | None:
        own = self.neighbors, self.tunnels, self._reassembly, self._membership, self._announcements
        dues = [part.next_timer() for part in own] + [each.next_timer() for each in self._handlers]
        return min((due for due in dues if due is not None), default=None)

    def tick(self, now: float) -> Effects:
        effects = Effects()
        self._local.tick(now, effects)
        self._membership.tick(now, effects)
        self._announcements.tick(now, effects)
        self.tunnels.tick(now, effects)
        for handler in self._handlers:
            handler.tick(now, effects)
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
        return self.tunnels.status(name)

    def summary(self) -> dict[str, Any]:
        return {
            "held": self.neighbors.held + self._reassembly.held,
            "icmp_errors": dict(sorted(self.errors.counts.items())),
            "neighbors_evicted": self.neighbors.evicted,
            "router_alerts": {"count": self._alerts.count, "latest": list(self._alerts.latest)},
        }

    def _handle(self, punt: Punt, now: float) -> Effects:
        cut.admit(punt)
        match punt.reason:
            case Reason.NEIGHBOR_DISCOVERY:
                return self._discover(punt, now)
            case Reason.NEIGHBOR_UNRESOLVED:
                return self.neighbors.resolve(self._neighbor(punt), punt, now)
            case Reason.MAKE_CHECKSUM:
                return Effects([checksums.make(punt, self._plan)])
            case Reason.VERIFY_CHECKSUM:
                return Effects([checksums.verify(punt)])
            case Reason.FOR_SWITCH | Reason.REASSEMBLY | Reason.ERROR_FOR_SWITCH | Reason.BGP:
                return self._receive(punt, now)
            case Reason.MSS_CLAMP:
                return Effects([mss.clamp(punt, _read(punt))])
            case Reason.ROUTER_ALERT:
                return Effects([self._alerts.record(punt, _read(punt), now)])
            case Reason.OUTER_FRAGMENTATION:
                return Effects(self.oversize.outer(punt, now))
            case Reason.TUNNEL_WARNING:
                return Effects(self._warn(punt, now))
            case Reason.TOO_BIG | Reason.FRAGMENTATION:
                cure = cut.cure(self.oversize, punt, arrival := _read(punt), now)
                if isinstance(cure, list):
                    return Effects(cure)
                self.drops[Reason.TOO_BIG.text] += 1
                return Effects(self.errors.answer(Error.TOO_BIG, punt, arrival, now, cure))
            case reason if error := _ERRORS.get(reason):
                self.drops[punt.reason.text] += 1
                return Effects(self.errors.answer(error, punt, _read(punt), now))
        if handler := self._by_reason.get(punt.reason):
            return handler.handle(punt, now)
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


def _bears_on_addresses(plan: Plan, delta: PlanDelta) -> bool:
    """Whether the addresses and groups that the switch answers for may have changed."""
    changed = delta.rib
    tunnels = (*changed.tunnels.values(), *map(plan.routing.switch.tunnels.get, changed.tunnels))
    return (
        bool(changed.settings or changed.interfaces)
        or any(tunnel and tunnel.local.is_multicast for tunnel in tunnels)
        or any(neighbor.address.version == 6 for neighbor in delta.neighbors)
    )


def _read(punt: Punt) -> Arrival:
    return frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque)
