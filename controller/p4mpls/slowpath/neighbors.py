"""Learns neighbours' MAC addresses, keeps them fresh, and holds packets until they are known."""

from collections import Counter
from ipaddress import IPv6Address

from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import is_host
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.stratum import CUT_SHORT, CutPunt
from p4mpls.rib.hops import Hop
from p4mpls.slowpath import addresses, discovery
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.timers import Timers

MAX_HELD = 16  # Packets for one neighbour.
MAX_HELD_BYTES = 4 << 20  # For all hosts together.
MAX_PENDING = 256  # Hosts being asked for. Gateways come on top, so that a scan cannot block them.
MAX_HOSTS = 8192  # Learned neighbours that are no gateways. The oldest makes room.
QUESTIONS = 3
RETRY_SECONDS = 1.0
# How long after it was last heard a neighbour is asked again: most, and one that a path leads to.
FRESH_SECONDS = 60.0
WATCHED_SECONDS = 1.0
# How long after it failed to answer a tunnel's gateway is asked again.
ABSENT_SECONDS = 5.0
# Without probing: how long a neighbour is believed, and how long a silent one's paths stay unused.
UNPROBED_SECONDS = 300.0
SHUNNED_SECONDS = 30.0


class Neighbors:
    """The ARP and ND cache of one switch.

    Without `probing`, only a packet that needs a neighbour makes the switch ask for it.
    """

    def __init__(
        self, plan: Plan, paths: Paths, probing: bool, drops: Counter[str] | None = None
    ) -> None:
        self._drops = Counter() if drops is None else drops
        self._plan, self._paths, self._probing = plan, paths, probing
        self._hosts: dict[Neighbor, None] = {}
        self._held: dict[Neighbor, list[Punt]] = {}
        self._held_bytes = 0
        self._unanswered: dict[Neighbor, int] = {}
        self._timers = Timers[Neighbor]()
        self._resumed: set[bytes] = set()
        self._watched: set[Neighbor] = set()
        self.learned: dict[Neighbor, bytes] = {}
        self.evicted = 0
        self._overlay = Overlay(plan.entries)
        self.next_timer = self._timers.next_due
        self.adopt(plan, Effects())

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> int:
        """Return how many held packets were for neighbours that can no longer be.

        Only the neighbours that the `delta` names are looked at; without one, all.
        """
        is_same, self._plan, lost = plan is self._plan, plan, 0
        self._overlay.adopt(plan.entries, delta.entries if delta and is_same else None, effects)
        suspects = {*self._unanswered, *self._paths.silent}
        if delta is None:
            suspects.update(self.learned)
            plan.keep_hosts(self.learned.keys())
        else:
            suspects |= delta.neighbors
            suspects |= set() if is_same else set(plan.neighbors.held) ^ set(self.learned)
        for neighbor in suspects:
            if neighbor not in self.learned:
                plan.drop_host(neighbor)
            if not self.is_learnable(neighbor):
                self._forget(neighbor, effects)
                lost += len(self._release(neighbor))
            elif neighbor in self.learned:
                self._reconsider(neighbor, effects)
        while len(self._hosts) > min(MAX_HOSTS, plan.room_for_hosts):
            self._evict(next(iter(self._hosts)), effects)
        for neighbor in suspects & self.learned.keys():
            entries = plan.neighbor_entries(neighbor, self.learned[neighbor])
            self._overlay.set(neighbor, entries, effects)
        if self._probing and (
            delta is None or delta.groups or delta.neighbors or delta.rib.underlays
        ):
            self._probe_gateways(suspects if delta else None)
        return lost

    def _reconsider(self, neighbor: Neighbor, effects: Effects) -> None:
        """A learned neighbour may have become a gateway, or lost its ids to what is configured."""
        plan = self._plan
        if neighbor in plan.gateways:
            self._hosts.pop(neighbor, None)
        elif (
            Hop(neighbor) in plan.next_hops.reclaimed
            or neighbor in plan.neighbors.reclaimed
            or (neighbor not in plan.neighbors and plan.neighbors.full)
        ):
            self._evict(neighbor, effects)
        else:
            self._hosts.setdefault(neighbor, None)

    def _probe_gateways(self, changed: set[Neighbor] | None) -> None:
        """A path's neighbour is watched, and a tunnel's status says whether its gateway answers."""
        plan, timers = self._plan, self._timers
        watched = {way for way in plan.watched if isinstance(way, Neighbor)}
        unknown = plan.tunnel_gateways.keys() - self.learned.keys()
        fresh, self._watched = watched - self._watched, watched
        for way in (watched | unknown) - self._unanswered.keys():
            is_new = changed is None or way in changed or way in fresh or way not in timers
            if is_new and self.is_learnable(way):
                timers.set(way, 0)

    def is_learnable(self, neighbor: Neighbor) -> bool:
        """Whether it is on a subnet of its interface, or a route says that it is there."""
        routing = self._plan.routing
        if (link := routing.links.get(neighbor.interface)) is None or self._is_static(neighbor):
            return False
        if link.facing(neighbor.address):
            return True
        is_named = neighbor in self._plan.gateways or routing.is_on_link(neighbor)
        return (
            is_named
            and is_host(neighbor.address)
            and not routing.is_broadcast(link.config.vrf, neighbor.address)
        )

    @property
    def held(self) -> int:
        return sum(map(len, self._held.values()))

    def awaited(self) -> list[Neighbor]:
        return list(self._held)

    def resolve(self, neighbor: Neighbor, punt: Punt, now: float) -> Effects:
        """Hold a packet, and ask for the neighbour that it needs."""
        if neighbor.interface not in self._plan.routing.links:
            raise Drop(Reason.NOT_PROGRAMMED)
        if neighbor in self.learned or self._is_static(neighbor):
            return self._overtaken(punt)
        effects, held = Effects(), self._held.get(neighbor, [])
        is_full = self._held_bytes >= MAX_HELD_BYTES or (
            not held and len(self._held) >= MAX_PENDING
        )
        if len(held) >= MAX_HELD or (is_full and neighbor not in self._plan.gateways):
            raise Drop("neighbor_queue_full")
        if not held:
            self._held[neighbor] = held
            if neighbor not in self._unanswered:
                self._ask(neighbor, effects, now)
        held.append(punt)
        self._held_bytes += len(punt.frame)
        return effects

    def seek(self, neighbor: Neighbor, now: float) -> Effects:
        """Ask for a neighbour, with no packet to hold."""
        effects, is_known = Effects(), neighbor in self.learned or neighbor in self._unanswered
        if not is_known and self.is_learnable(neighbor):
            self._ask(neighbor, effects, now)
        return effects

    def _overtaken(self, punt: Punt) -> Effects:
        """The answer overtook this punt. Or the switch lacks the entry, and it must not loop."""
        if isinstance(punt, CutPunt):
            raise Drop(CUT_SHORT)
        if punt.frame in self._resumed or len(self._resumed) >= MAX_PENDING:
            raise Drop(Reason.NEIGHBOR_UNRESOLVED)
        self._resumed.add(punt.frame)
        return Effects([punt.resume()])

    def hear(self, link: Link, message: discovery.Message, now: float) -> Effects:
        """Learn from an ARP or neighbour discovery message, and answer it if it asks for us."""
        effects, wanted, routing = Effects(), message.wanted, self._plan.routing
        for_us = wanted is not None and (
            link.owns(wanted) or wanted in routing.attached.loopbacks.get(link.config.vrf, ())
        )
        anycast = not for_us and isinstance(wanted, IPv6Address)
        anycast = anycast and wanted in addresses.anycast_on(self._plan, link)
        if for_us := for_us or anycast:
            effects.packets.append(_direct(link, discovery.answer(link, message, anycast)))

        neighbor = Neighbor(link.name, message.sender)
        if self.is_learnable(neighbor):
            if neighbor in self.learned:
                same = message.mac == self.learned[neighbor]
                believe = same or (message.stated and message.overrides)
            else:
                # Nothing is routed to a link-local address, unless the file names it as `via`.
                useful = neighbor in self._plan.gateways or not message.sender.is_link_local
                sought = neighbor in self._unanswered or neighbor in self._paths.silent
                believe = message.stated and (sought or (for_us and useful))
            if believe:
                self.learn(neighbor, message.mac, now, effects)
        return effects

    def tick(self, now: float, effects: Effects) -> list[Punt]:
        """Ask again where that is due. Return the packets whose neighbour never answered."""
        self._resumed.clear()
        failed = []
        for neighbor in self._timers.expired(now):
            unanswered = self._unanswered.get(neighbor, 0)
            if neighbor.interface not in self._plan.routing.links:
                self._forget(neighbor, effects)
            elif unanswered >= QUESTIONS:
                failed += self._give_up(neighbor, now, effects)
            elif unanswered or self._probing:
                self._ask(neighbor, effects, now)
            else:
                self._forget(neighbor, effects)
                self._paths.set_silent(neighbor, False, effects)
        return failed

    def _is_static(self, neighbor: Neighbor) -> bool:
        config, address = self._plan.routing.links[neighbor.interface].config, neighbor.address
        return address in config.neighbors or address.is_multicast or bool(config.ppp)

    def _ask(self, neighbor: Neighbor, effects: Effects, now: float) -> None:
        link, asked = (
            self._plan.routing.links[neighbor.interface],
            self._unanswered.get(neighbor, 0),
        )
        self._unanswered[neighbor] = asked + 1
        self._timers.set(neighbor, now + RETRY_SECONDS)
        if source := self._plan.routing.attached.source_on(link, neighbor.address):
            # Later questions go to all, in case the address has moved to another machine.
            known = None if asked else self.learned.get(neighbor)
            frame = discovery.question(link, source, neighbor.address, known)
            effects.packets.append(_direct(link, frame))

    def _give_up(self, neighbor: Neighbor, now: float, effects: Effects) -> list[Punt]:
        self._forget(neighbor, effects)
        if neighbor in self._plan.watched:
            self._paths.set_silent(neighbor, True, effects)
            if self._probing:
                self._ask(neighbor, effects, now)
            else:
                self._timers.set(neighbor, now + SHUNNED_SECONDS)
        elif self._probing and neighbor in self._plan.tunnel_gateways:
            self._timers.set(neighbor, now + ABSENT_SECONDS)
        return self._release(neighbor)

    def _release(self, neighbor: Neighbor) -> list[Punt]:
        held = self._held.pop(neighbor, [])
        self._held_bytes -= sum(len(punt.frame) for punt in held)
        return held

    def learn(self, neighbor: Neighbor, mac: bytes, now: float, effects: Effects) -> None:
        if neighbor not in self._plan.gateways:
            if neighbor not in self._hosts and not self._make_room(effects):
                return
            self._hosts.pop(neighbor, None)
            self._hosts[neighbor] = None
        if self.learned.get(neighbor) != mac:
            self.learned[neighbor] = mac
            self._overlay.set(neighbor, self._plan.neighbor_entries(neighbor, mac), effects)
        fresh = WATCHED_SECONDS if neighbor in self._plan.watched else FRESH_SECONDS
        self._timers.set(neighbor, now + (fresh if self._probing else UNPROBED_SECONDS))
        self._unanswered.pop(neighbor, None)
        self._paths.set_silent(neighbor, False, effects)
        for punt in self._release(neighbor):
            if isinstance(punt, CutPunt):  # It was kept only for an error, had no answer come.
                self._drops[CUT_SHORT] += 1
            else:
                effects.packets.append(punt.resume())

    def _forget(self, neighbor: Neighbor, effects: Effects) -> None:
        self._timers.cancel(neighbor)
        self._unanswered.pop(neighbor, None)
        self._hosts.pop(neighbor, None)
        if self.learned.pop(neighbor, None):
            self._overlay.set(neighbor, {}, effects)
            self._plan.drop_host(neighbor)

    def _evict(self, neighbor: Neighbor, effects: Effects) -> None:
        effects.evicted += self._overlay.owned.get(neighbor, ())
        self._forget(neighbor, effects)
        self.evicted += 1

    def _make_room(self, effects: Effects) -> bool:
        most = min(MAX_HOSTS, self._plan.room_for_hosts)
        if self._hosts and (len(self._hosts) >= most or self._plan.neighbors.full):
            self._evict(next(iter(self._hosts)), effects)
        return most > 0 and not self._plan.neighbors.full


def _direct(link: Link, frame: bytes) -> PacketOut:
    return PacketOut(frame, Origin.DIRECT, port=link.config.port)
