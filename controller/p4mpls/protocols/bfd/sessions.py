"""All of one switch's BFD sessions: their punts and timers, and the paths that follow them."""

import logging
import math
import random
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from p4mpls.entries.bfd_peers import meter_cell
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.bfd import Bfd
from p4mpls.model.links import Neighbor
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.externs import Rate
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.tables import Entries
from p4mpls.packet import frames
from p4mpls.protocols.bfd import control, transport
from p4mpls.protocols.bfd.control import Control, Diagnostic, State
from p4mpls.protocols.bfd.detection import LATE_SECONDS, Detection
from p4mpls.protocols.bfd.session import Session
from p4mpls.protocols.bfd.transport import Transport
from p4mpls.rib.bfd_peers import BfdPeer, Multihop, bgp_users, can_reach, of_bgp_peer
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.punt_rates import PUNT_RATE
from p4mpls.slowpath.timers import Timers

# How long a controller that takes a switch over listens for sessions that are still Up.
LISTEN_SECONDS = 2.0
# How long a new session has to come Up, before the paths by it leave.
GRACE_SECONDS = 5.0
# How long a BGP session stays down after BFD has. The peer may run BFD only while BGP is up.
BGP_HOLD_SECONDS = 5.0
# A controller that has taken sessions over has settled once it has run so long without a stall.
CALM_SECONDS, STALL_SECONDS, MOST_SETTLING_SECONDS = 3.0, 0.05, 60.0
_MARKER_RATE, _SPARE_RATE = 200, 20


@dataclass(slots=True, eq=False)
class Peering:
    """A session, with how its packets travel and what has happened to it."""

    session: Session
    transport: Transport | None
    # When it last changed state; and when it last fell from Up, unless it is back.
    since: float | None = None
    lost_at: float | None = None
    flaps: int = 0
    sent: int = 0
    received: int = 0
    last_sent: float = -math.inf
    # The source of the last good frame, in case the neighbour has not answered ARP yet.
    heard_mac: bytes | None = None
    made: tuple[Control, bytes, PacketOut] | None = None


class BfdSessions:
    """Runs the sessions that the plan has. Without `probing`, there are none.

    `step` is due at `next_timer`, to the millisecond. `tick` says that the switch has its entries.
    """

    def __init__(self, paths: Paths, neighbors: Neighbors, probing: bool) -> None:
        self._paths, self._neighbors, self._probing = paths, neighbors, probing
        self.peerings: dict[BfdPeer, Peering] = {}
        # Called when `next_timer` has become sooner; and when a session has fallen from Up.
        self.on_sooner: Callable[[], None] = lambda: None
        self.on_peer_lost: Callable[[], None] = lambda: None
        self.rates: dict[tuple[str, int], Rate | None] = {}
        self._wanted: dict[BfdPeer, Bfd] = {}
        self._sending, self._graces = Timers[BfdPeer](), Timers[BfdPeer]()
        self._detection = Detection[BfdPeer]()
        # Sessions that have been removed, and how many more times each says so.
        self._leaving: dict[BfdPeer, tuple[Peering, int]] = {}
        # New sessions keep quiet until `tick` starts them, and that until `_listens_until`.
        self._unstarted: dict[BfdPeer, None] = {}
        self._listens_until = -math.inf
        self._due: float | None = None
        self._is_parting = False
        # While sessions settle: since when the switch has had its entries, and the last stall.
        self._settling: set[BfdPeer] = set()
        self._ready_at: float | None = None
        self._stalled_at = -math.inf
        self._jitter = random.Random()

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        self._plan, wanted = plan, plan.bfd if self._probing else {}
        if wanted is self._wanted or not (wanted or self._wanted):
            return
        self._wanted = wanted
        ways = {peer: transport.transport_to(plan, peer) for peer in wanted}
        for peer, peering in list(self.peerings.items()):
            if peer not in wanted or _ends(peering.transport) != _ends(ways[peer]):
                self._remove(peer)
        for peer, timers in wanted.items():
            if (found := self.peerings.get(peer)) is None:
                self.peerings[peer] = Peering(Session(timers), ways[peer])
                self._leaving.pop(peer, None)
                self._sending.cancel(peer)
                self._unstarted[peer] = None
                continue
            found.transport, found.made = ways[peer], None
            if found.session.configure(timers) and peer not in self._unstarted:
                self._sending.set(peer, -math.inf)
        self._paths.set_failed(dict.fromkeys(self._paths.failed - wanted.keys(), False), effects)
        self.rates = _rates(wanted, is_apart="bfd_peer" in plan.sizes)
        self._plan_ahead(None)

    def recover(self, found: Entries, now: float, effects: Effects) -> None:
        """Take over a switch with these entries: paths that were out of use stay so."""
        self._listens_until = now + LISTEN_SECONDS
        unsure = {peer for peer in self._unstarted if not isinstance(peer, Multihop)}
        self._paths.set_failed(dict.fromkeys(self._paths.left_out(found, unsure), True), effects)

    def start_afresh(self) -> None:
        """Another controller has had the switch, so nothing is known of the sessions any more."""
        for peer, peering in self.peerings.items():
            peering.session, peering.since = Session(self._wanted[peer]), None
            self._stop_timers(peer)
            self._unstarted[peer] = None
        self._due = None

    def claims(self, punt: Punt) -> bool:
        """The pipeline tells only a session's own packets apart, and on Tofino not even those."""
        if punt.reason != Reason.FOR_SWITCH or not self.peerings:
            return punt.reason == Reason.BFD
        if not transport.may_be_bfd(punt.frame):
            return False
        return transport.is_bfd(frames.read_frame(punt.frame, bool(punt.tunnel_in)).datagram)

    def handle(self, punt: Punt, now: float) -> Effects:
        effects, arrival = Effects(), frames.read_frame(punt.frame, bool(punt.tunnel_in))
        if arrival.datagram is None or not transport.is_bfd(arrival.datagram):
            raise Drop(control.MALFORMED)
        payload = transport.payload_of(arrival.datagram)
        self._notice_stall(now)
        if punt.origin == Origin.OWN:
            self._expire(self._detection.silent(now, int.from_bytes(payload[:8])), now, effects)
        else:
            peer = transport.sender_of(self._plan, punt, arrival)
            if peer in self.peerings:
                self._receive(peer, control.decode(payload), punt.frame[6:12], now, effects)
            elif peer not in self._leaving:
                raise Drop(transport.UNKNOWN_PEER)
        self._plan_ahead(now)
        return effects

    def next_timer(self) -> float | None:
        dues = self._sending.next_due(), self._detection.next_due(), self._graces.next_due()
        return min((due for due in dues if due is not None), default=None)

    def tick(self, now: float, effects: Effects) -> None:
        if self._unstarted and now >= self._listens_until:
            for peer in list(self._unstarted):
                self._start(peer, now)
                self._sending.set(peer, now)
        self.step(now, effects)
        if self._settling:
            self._settle(now)

    def step(self, now: float, effects: Effects) -> None:
        if not (self.peerings or self._leaving):
            return
        self._notice_stall(now)
        for peer in list(self._sending.expired(now)):
            if peer in self.peerings:
                self._send(peer, now, effects)
            else:
                self._say_goodbye(peer, now, effects)
        if (number := self._detection.marker_to_send(now)) is not None:
            way = next(filter(None, (self.peerings[p].transport for p in self._detection.suspects)))
            effects.packets.append(way.marker(number))
            self._expire(self._detection.silent(now), now, effects)
        if late := list(self._graces.expired(now)):
            self._fail(dict.fromkeys(late, True), effects)
            names = ", ".join(map(_name, late[:3])) + f" and {len(late) - 3} more" * (len(late) > 3)
            effects.news.append((logging.WARNING, f"BFD has not come up with {names}"))
        self._due = None
        self._plan_ahead(now)

    def set_parting(self, is_parting: bool) -> bool:
        """Ask peers to wait for the next controller, or no longer. Return whether any is told."""
        was_parting, self._is_parting = self._is_parting, is_parting
        told = [peer for peer, each in self.peerings.items() if each.session.state == State.UP]
        for peer in told if is_parting or was_parting else ():
            self.peerings[peer].session.poll()
            self._sending.set(peer, -math.inf)
        self.on_sooner()
        return bool(told)

    def is_unsent(self, punt: Punt) -> bool:
        """Whether it is one of ours that lacks a neighbour. It would be stale if it waited."""
        if punt.reason != Reason.NEIGHBOR_UNRESOLVED or punt.origin != Origin.OWN:
            return False
        return transport.is_bfd(frames.read_frame(punt.frame, False).datagram)

    def lost_peers(self, now: float) -> set[str]:
        """The BGP peers whose session has lately fallen from Up, and is not back."""
        rib, lost = self._plan.routing, set()
        for name, peer in bgp_users(rib).items() if self.peerings else ():
            peering = self.peerings.get(of_bgp_peer(rib, peer))
            if peering and peering.lost_at is not None and now < peering.lost_at + BGP_HOLD_SECONDS:
                lost.add(name)
        return lost

    def of_tunnel(self, name: str) -> dict[str, Any]:
        peering = self.peerings.get(name)
        return {"bfd": peering.session.state.name.lower()} if peering else {}

    def _receive(
        self, peer: BfdPeer, packet: Control, mac: bytes, now: float, effects: Effects
    ) -> None:
        session = (peering := self.peerings[peer]).session
        if peering.transport is None:
            raise Drop(transport.UNKNOWN_PEER)
        before, pace = session.state, (session.tx_seconds, session.is_periodic)
        session.receive(packet, self._detection.silence(peer, now) > 1.25 * session.rx_seconds)
        peering.received, peering.heard_mac = peering.received + 1, mac
        self._detection.hear(peer, now, session.detection_seconds)
        if session.is_settling:
            self._settling.add(peer)
        if peer in self._unstarted:
            self._start(peer, now)
        if packet.poll:
            effects.packets += self._packet(peer, peering, session.packet(True, self._is_parting))
            peering.sent += 1
        if session.state != before:
            self._changed(peer, before, now, effects)
        elif pace != (session.tx_seconds, session.is_periodic) or peer not in self._sending:
            self._sending.set(peer, max(now, self._after(peering.last_sent, session)))
        if packet.state == State.ADMIN_DOWN:  # RFC 5882 3.2: that says nothing of the path.
            self._graces.cancel(peer)
            self._fail({peer: False}, effects)
        is_up = session.state == State.UP
        if is_up and isinstance(peer, Neighbor) and self._neighbors.learned.get(peer) == mac:
            self._neighbors.learn(peer, mac, now, effects)  # So ARP need not ask as well.

    def _expire(self, peers: Iterable[BfdPeer], now: float, effects: Effects) -> None:
        """Sessions that fail together move their paths in one go."""
        failed: dict[BfdPeer, bool] = {}
        for peer in peers:
            before = (session := self.peerings[peer].session).state
            session.expire()
            if session.state != before:
                self._changed(peer, before, now, effects, failed)
            elif peer not in self._sending:
                self._sending.set(peer, now)
        self._fail(failed, effects)

    def _changed(
        self,
        peer: BfdPeer,
        before: State,
        now: float,
        effects: Effects,
        failed: dict[BfdPeer, bool] | None = None,
    ) -> None:
        """The peer is told at once. Paths follow at once too, unless `failed` gathers them."""
        session = (peering := self.peerings[peer]).session
        peering.since = now
        self._send(peer, now, effects)
        if session.state == State.UP:
            peering.lost_at = None
            self._graces.cancel(peer)
            effects.news.append((logging.INFO, f"BFD with {_name(peer)} is up"))
            self._fail({peer: False}, effects)
        elif before == State.UP and session.remote and session.remote.state == State.ADMIN_DOWN:
            effects.news.append((logging.INFO, f"BFD with {_name(peer)} was shut by the peer"))
        elif before == State.UP:
            peering.lost_at, peering.flaps = now, peering.flaps + 1
            is_silent = session.diagnostic == Diagnostic.DETECTION_TIME_EXPIRED
            cause = "the peer fell silent" if is_silent else "the peer says so"
            effects.news.append((logging.WARNING, f"BFD with {_name(peer)} is down: {cause}"))
            if failed is None:
                self._fail({peer: True}, effects)
            else:
                failed[peer] = True
            self.on_peer_lost()

    def _fail(self, peers: dict[BfdPeer, bool], effects: Effects) -> None:
        ways = {way: is_down for way, is_down in peers.items() if not isinstance(way, Multihop)}
        self._paths.set_failed(ways, effects)

    def _settle(self, now: float) -> None:
        ready = self._ready_at = now if self._ready_at is None else self._ready_at
        if now >= min(max(ready, self._stalled_at) + CALM_SECONDS, ready + MOST_SETTLING_SECONDS):
            for peer in self._settling & self.peerings.keys():
                self.peerings[peer].session.settle()
            self._settling, self._ready_at = set(), None

    def _start(self, peer: BfdPeer, now: float) -> None:
        del self._unstarted[peer]
        self._graces.set(peer, now + GRACE_SECONDS)

    def _send(self, peer: BfdPeer, now: float, effects: Effects) -> None:
        peering = self.peerings[peer]
        if not peering.session.is_periodic:
            self._sending.cancel(peer)
            return
        made = self._packet(peer, peering, peering.session.packet(False, self._is_parting))
        effects.packets += made
        peering.sent, peering.last_sent = peering.sent + len(made), now
        self._sending.set(peer, self._after(now, peering.session))

    def _after(self, sent: float, session: Session) -> float:
        """The jitter of RFC 5880 6.8.7. It is rounded so that many sessions send together."""
        interval, most = session.tx_seconds, 0.88 if session.timers.multiplier == 1 else 0.95
        due, grid = sent + interval * self._jitter.uniform(0.8, most), interval / 20
        return due - due % grid if math.isfinite(due) else due

    def _packet(self, peer: BfdPeer, peering: Peering, fields: Control) -> list[PacketOut]:
        mac: bytes | None = b""
        if (way := peering.transport) and way.link and isinstance(peer, Neighbor):
            mac = way.link.config.neighbors.get(peer.address) or self._neighbors.learned.get(peer)
            mac = mac or peering.heard_mac
        if way is None or mac is None:
            return []
        if peering.made is None or peering.made[:2] != (fields, mac):
            peering.made = fields, mac, way.packet(fields.encode(), mac)
        return [peering.made[2]]

    def _remove(self, peer: BfdPeer) -> None:
        """If only `bfd` has gone, the peer is told so. If the way has gone, it must fail over."""
        peering = self.peerings.pop(peer)
        self._stop_timers(peer)
        self._unstarted.pop(peer, None)
        if peering.session.remote and can_reach(self._plan.routing, peer):
            peering.session.shut()
            # The way into a tunnel goes with the session, just after the first of these.
            self._leaving[peer] = peering, 1 if isinstance(peer, str) else 3
            self._sending.set(peer, -math.inf)

    def _say_goodbye(self, peer: BfdPeer, now: float, effects: Effects) -> None:
        peering, count = self._leaving.pop(peer)
        effects.packets += self._packet(peer, peering, peering.session.packet())
        if count > 1:
            self._leaving[peer] = peering, count - 1
            self._sending.set(peer, self._after(now, peering.session))

    def _stop_timers(self, peer: BfdPeer) -> None:
        self._sending.cancel(peer)
        self._graces.cancel(peer)
        self._detection.forget(peer)

    def _notice_stall(self, now: float) -> None:
        if self._due is not None and (late := now - self._due) > LATE_SECONDS:
            self._due = now
            self._detection.excuse(late)
            self._stalled_at = now if late > STALL_SECONDS else self._stalled_at

    def _plan_ahead(self, now: float | None) -> None:
        """Note when `step` is due, so that its being late shows."""
        due = self.next_timer()
        if due is not None and (self._due is None or due < self._due):
            self._due = self._due if now is None else max(due, now)
            self.on_sooner()


def _rates(wanted: dict[BfdPeer, Bfd], is_apart: bool) -> dict[tuple[str, int], Rate | None]:
    """Twice what a peer may send, since it also answers polls.

    A pipeline that cannot tell BFD apart gets that much more for all that is sent to the switch.
    """
    cells: Counter[int] = Counter({0: _MARKER_RATE})
    for peer, timers in wanted.items():
        cells[meter_cell(peer)] += math.ceil(2 * 1000 / (0.75 * timers.interval)) + _SPARE_RATE
    rates: dict[tuple[str, int], Rate | None] = {("bfd_punts", c): (r, r) for c, r in cells.items()}
    reason, total = Reason.BFD if is_apart else Reason.FOR_SWITCH, cells.total()
    total += 0 if is_apart else PUNT_RATE
    return rates | {("ingress_punts", reason): (total, total)} if wanted else {}


def _ends(way: Transport | None) -> object:
    return way and (way.local, way.remote)


def _name(peer: BfdPeer) -> str:
    return f"the far end of {peer!r}" if isinstance(peer, str) else str(peer)
