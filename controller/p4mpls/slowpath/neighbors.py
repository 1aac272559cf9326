"""Learns neighbours' MAC addresses, and holds packets for those that have not answered yet."""

from dataclasses import dataclass, field

from p4mpls.codes import Origin, Reason
from p4mpls.entries import Plan
from p4mpls.model.routing import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.slowpath import discovery
from p4mpls.slowpath.punt import Drop, Effects, PacketOut, Punt

MAX_HELD = 16  # Packets for one neighbour.
MAX_PENDING = 256  # Hosts being asked for. Gateways come on top, so that a scan cannot block them.
MAX_HOSTS = 8192  # Learned neighbours that are no gateways. The oldest makes room.
QUESTIONS = 3
RETRY_SECONDS = 1.0


@dataclass(slots=True)
class _Pending:
    due: float
    asked: int = 0
    held: list[Punt] = field(default_factory=list)


class Neighbors:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._hosts: dict[Neighbor, None] = {}
        self._pending: dict[Neighbor, _Pending] = {}
        self._resumed: set[bytes] = set()
        self.learned: dict[Neighbor, bytes] = {}

    @property
    def held(self) -> int:
        return sum(len(pending.held) for pending in self._pending.values())

    def next_timer(self) -> float | None:
        return min((pending.due for pending in self._pending.values()), default=None)

    def resolve(self, neighbor: Neighbor, punt: Punt, now: float) -> Effects:
        """Hold a packet, and ask for the neighbour that it needs."""
        link = self._plan.routing.links[neighbor.interface]
        if neighbor in self.learned or neighbor.address in link.config.neighbors:
            return self._overtaken(punt)
        effects = Effects()
        if neighbor not in self._pending:
            if len(self._pending) >= MAX_PENDING and neighbor not in self._plan.gateways:
                raise Drop("neighbor_queue_full")
            self._pending[neighbor] = _Pending(now)
            self._ask(neighbor, effects, now)
        if len(held := self._pending[neighbor].held) >= MAX_HELD:
            raise Drop("neighbor_queue_full")
        held.append(punt)
        return effects

    def _overtaken(self, punt: Punt) -> Effects:
        """The answer overtook this punt. Or the switch lacks the entry, and it must not loop."""
        if punt.frame in self._resumed or len(self._resumed) >= MAX_PENDING:
            raise Drop(Reason.NEIGHBOR_UNRESOLVED)
        self._resumed.add(punt.frame)
        return Effects([_resume(punt)])

    def hear(self, link: Link, message: discovery.Message) -> Effects:
        """Learn from an ARP or neighbour discovery message, and answer it if it asks for us."""
        effects, wanted, routing = Effects(), message.wanted, self._plan.routing
        for_us = wanted is not None and (
            link.owns(wanted)
            or (link.config.vrf == DEFAULT_VRF and wanted in routing.switch.loopbacks)
        )
        if for_us:
            effects.packets.append(_direct(link, discovery.answer(link, message)))

        neighbor = Neighbor(link.name, message.sender)
        if message.stated and link.facing(message.sender):
            if neighbor in self.learned:
                believe = message.overrides
            else:
                # Nothing is routed to a link-local address, unless the file names it as `via`.
                useful = neighbor in self._plan.gateways or not message.sender.is_link_local
                believe = neighbor in self._pending or (for_us and useful)
            if believe and message.sender not in link.config.neighbors:
                self._learn(neighbor, message.mac, effects)
        return effects

    def tick(self, now: float, effects: Effects) -> list[Punt]:
        """Ask again where that is due. Return the packets whose neighbour never answered."""
        self._resumed.clear()
        failed = []
        for neighbor, pending in list(self._pending.items()):
            if pending.due <= now and pending.asked < QUESTIONS:
                self._ask(neighbor, effects, now)
            elif pending.due <= now:
                failed += self._pending.pop(neighbor).held
        return failed

    def _ask(self, neighbor: Neighbor, effects: Effects, now: float) -> None:
        link, pending = self._plan.routing.links[neighbor.interface], self._pending[neighbor]
        pending.asked, pending.due = pending.asked + 1, now + RETRY_SECONDS
        if source := link.facing(neighbor.address):
            effects.packets.append(
                _direct(link, discovery.question(link, source, neighbor.address))
            )

    def _learn(self, neighbor: Neighbor, mac: bytes, effects: Effects) -> None:
        if neighbor not in self._plan.gateways:
            if neighbor not in self._hosts and not self._make_room(effects):
                return
            self._hosts.pop(neighbor, None)
            self._hosts[neighbor] = None
        if self.learned.get(neighbor) != mac:
            self.learned[neighbor] = mac
            effects.put |= self._plan.neighbor_entries(neighbor, mac)
        if pending := self._pending.pop(neighbor, None):
            effects.packets += map(_resume, pending.held)

    def _make_room(self, effects: Effects) -> bool:
        most = min(MAX_HOSTS, self._plan.room_for_hosts)
        if self._hosts and (len(self._hosts) >= most or self._plan.neighbors.full):
            oldest = next(iter(self._hosts))
            del self._hosts[oldest], self.learned[oldest]
            effects.remove += self._plan.forget_neighbor(oldest)
        return most > 0 and not self._plan.neighbors.full


def _direct(link: Link, frame: bytes) -> PacketOut:
    return PacketOut(frame, Origin.DIRECT, port=link.config.port)


def _resume(punt: Punt) -> PacketOut:
    """The frame starts again as it first came, so its TTL drops only once."""
    return PacketOut(punt.frame, punt.origin, punt.port, punt.vrf)
