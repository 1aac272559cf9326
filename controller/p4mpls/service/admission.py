"""Takes learned routes into a running RIB and its plan, a few at a time, and as far as they fit."""

from collections.abc import Callable
from typing import NamedTuple

from p4mpls.entries import room
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.protocols.bgp.importing import Importer
from p4mpls.rib import bgp_source
from p4mpls.rib.delta import Delta
from p4mpls.rib.slots import Slot

# So many routes take a few milliseconds.
MOST_IN_A_STEP = 128

# Takes a RIB's delta into its plan, and into any other that it bears on.
Follow = Callable[[Delta], dict[str, PlanDelta]]


class Step(NamedTuple):
    """The slots that were looked at, and what came of it. It is empty if they did not fit."""

    slots: list[Slot]
    deltas: dict[str, PlanDelta]


class Admission:
    """Tries a lot of routes, and takes it back if it does not fit. The next lot is then smaller.

    A single route that does not fit waits for room. Call `begin` before the first step, and after
    each time that the plan's ids have settled.
    """

    def __init__(self, importer: Importer) -> None:
        self._importer, self._size = importer, MOST_IN_A_STEP
        self._room: dict[str, int] = {}
        self._most: dict[str, int] = {}

    def begin(self, plan: Plan) -> None:
        """The switch deletes last, so the room that a step frees is not there before the next."""
        self._room, self._most = room.room_for_routes(plan), room.usage(plan)

    def end(self, plan: Plan) -> None:
        """Routes that wait get another try, if anything has been freed since `begin`."""
        if self._importer.waiting:
            used = room.usage(plan)
            # What some routes have freed, others may have taken out of the room from before.
            has_grown = any(n > self._room[w] for w, n in room.room_for_routes(plan).items())
            if has_grown or any(used.get(what, 0) < n for what, n in self._most.items()):
                self._importer.hopeful.update(self._importer.waiting)

    def step(self, plan: Plan, follow: Follow) -> Step:
        importer, rib = self._importer, plan.routing
        slots, before = importer.next_slots(self._size), room.usage(plan)
        if importer.waiting:
            self._most |= {w: n for w, n in before.items() if n > self._most.get(w, 0)}
        while True:
            left = dict(self._room)
            rib.begin(None)
            chosen, lacking = importer.put(rib, slots, left)
            deltas = follow(delta := rib.take_delta())
            lack = room.shortage(plan, before)
            is_gone = len(slots) == 1 and not chosen[slots[0]]
            more = self._more_to_go(plan, slots) if lack and (is_gone or self._size < 1) else None
            if not lack or more == []:
                break
            rib.undo()
            follow(rib.take_delta())
            if more:
                importer.barred |= dict.fromkeys(more, lack)
                slots, self._size = slots + more, 0
                continue
            if len(slots) == 1:
                importer.barred[slots[0]] = lack
            self._size = max(1, len(slots) // 2)
            importer.due |= dict.fromkeys(slots)
            return Step([], {})
        rib.commit()
        self._room, self._size = left, min(MOST_IN_A_STEP, 2 * self._size or 1)
        importer.confirm(rib, chosen, lacking)
        importer.follow(rib, delta, is_own=True)
        return Step(slots, deltas)

    def make_way(self, plan: Plan) -> None:
        """The configuration may have taken some of the room that is kept for neighbours."""
        lacking = {w: -n for w, n in room.room_for_routes(plan).items() if n < 0}
        for what, count in lacking.items():
            going = room.victims(plan.routing, {what: count})
            self._importer.barred |= dict.fromkeys(going, what)
            self._importer.due |= dict.fromkeys(going)

    def _more_to_go(self, plan: Plan, slots: list[Slot]) -> list[Slot]:
        """Even a withdrawal may need room, where other routes rested on it. Others then go too."""
        going = set(slots)
        return [s for s in bgp_source.learned_slots(plan.routing) if s not in going][: len(slots)]
