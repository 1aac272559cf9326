"""Works out what some changes mean for each switch, before anything is stored or written.

Every change takes one way: into the RIBs, past the rules, and by the RIBs' deltas into the plans.
A small one is tried in place and taken back at once, and made again when the store has it. A large
one is made on copies, in a thread. Either way, punts are served meanwhile from what is stored.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from p4mpls.check.network_rules import change_faults
from p4mpls.entries import room
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.errors import DoesNotFit, P4mplsError
from p4mpls.model.faults import Fault
from p4mpls.model.network import Network, P4Runtime
from p4mpls.p4runtime.pipeline import Pipeline, pipeline_for
from p4mpls.p4runtime.tables import Key
from p4mpls.protocols.bgp.process import require_gobgpd
from p4mpls.rib import bgp_source
from p4mpls.rib.changing import endpoints_of
from p4mpls.rib.delta import Delta, TooLarge
from p4mpls.rib.meshes import Labels
from p4mpls.rib.network import Change, Ribs
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot
from p4mpls.service import preview
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Conflict, Invalid, in_use
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Changes, Ref, item
from p4mpls.service.store import IdChanges
from p4mpls.system.tuning import after_a_pause, making_copies

# A change that touches more objects than this is made in a thread, so that it holds up no punts.
MOST_IN_PLACE = 150
_NO_LIMIT = 1 << 62
# Each time that a change still does not fit, this many times as many learned routes give way.
_MORE_EVICTED = 16

# The keys that each agent is to push.
Work = dict[Agent, Collection[Key]]
Displaced = Callable[[str], Mapping[str, Mapping[str, int]]]


class _NoRoom(Conflict):
    """A change does not fit one switch. `lacking` says by how much of what."""

    def __init__(self, message: str, switch: str, lacking: Mapping[str, int]) -> None:
        super().__init__(message)
        self.switch, self.lacking = switch, lacking


@dataclass
class Proposal:
    """A change that has been found valid, and to fit. Nothing has seen it until `apply`."""

    changes: Changes
    ribs: Ribs
    # The plans that agents are to go on with, each with the delta that leads to it.
    steps: dict[Agent, tuple[Plan, PlanDelta | None]] = field(default_factory=dict)
    # Switches that get a new agent, and those that lose theirs.
    starts: dict[str, tuple[Plan, Pipeline, P4Runtime]] = field(default_factory=dict)
    stops: list[str] = field(default_factory=list)
    ids: IdChanges = field(default_factory=dict)
    warnings: list[Fault] = field(default_factory=list)
    # For a dry run: the table changes, by switch.
    tables: dict[str, Any] = field(default_factory=dict)
    # What it does to each RIB that it touches. None stands for one that is planned afresh.
    deltas: dict[str, Delta | None] = field(default_factory=dict)
    _earlier: dict[Agent, Plan] = field(default_factory=dict)

    def apply(self) -> Work:
        self._earlier = {agent: agent.plan for agent in self.steps}
        return {agent: agent.adopt(*step) for agent, step in self.steps.items()}

    def revert(self) -> Work:
        return {a: a.adopt(plan, self.steps[a][1]) for a, plan in self._earlier.items()}

    async def let_go(self) -> None:
        """Free the plans that were replaced, a part at a time, since each holds the event loop."""
        size = sum(len(plan.entries) for plan in self._earlier.values())
        parts = [
            part
            for plan in self._earlier.values()
            for part in (plan.routing, plan.ledger, list(plan.kinds.values()))
        ]
        self._earlier = {}
        while parts:
            await after_a_pause(size)
            parts.pop()

    def discard(self) -> None:
        """End it, whether it was applied, reverted or neither. Unused ids are then free."""
        for rib in self.ribs.switches.values():
            rib.commit()
        for plan in (*(a.plan for a in self.steps), *(each[0] for each in self.starts.values())):
            plan.settle()


@dataclass
class _InPlace(Proposal):
    """A small change, which is made in the running RIBs and plans.

    Its ids stay allocated from the trial to `apply`, so both come to the same entries.
    """

    before: Ribs = field(default_factory=Ribs)
    models: Mapping[Ref, Any] = field(default_factory=dict)
    agents: Mapping[str, Agent] = field(default_factory=dict)

    def apply(self) -> Work:
        self._change = Change(self.before, _NO_LIMIT)
        self._change.apply(self.models)
        self.ribs, self.deltas = self._change.after, dict(self._change.deltas)
        return self._adopt(self.ribs, self._change.deltas)

    def revert(self) -> Work:
        return self._adopt(self.before, self._change.undo())

    def _adopt(self, ribs: Ribs, deltas: Mapping[str, Delta]) -> Work:
        made = update_plans({name: a.plan for name, a in self.agents.items()}, ribs, deltas)
        agents = self.agents
        return {agents[n]: agents[n].adopt(agents[n].plan, delta) for n, delta in made.items()}


async def propose(
    changes: Changes,
    ribs: Ribs,
    fleet: Fleet,
    stored: Displaced,
    only_deletes: bool,
    dry_run: bool,
    served: frozenset[str] | None = None,
) -> Proposal:
    """Raises Invalid or Conflict, with nothing changed, unless the changes can be made.

    A node of a cluster says which switches are to be `served` by it afterwards.
    """
    if len(changes) <= MOST_IN_PLACE and served == ribs.served and not _moves_agents(changes, ribs):
        with suppress(TooLarge):
            return _try_in_place(changes, ribs, fleet, only_deletes, dry_run)
    with making_copies(sum(len(agent.plan.entries) for agent in fleet.agents.values())):
        evicted: dict[str, list[Slot]] = {}
        while True:
            try:
                return await _try_on_copies(
                    changes, ribs, fleet, stored, only_deletes, dry_run, evicted, served
                )
            except _NoRoom as error:
                name, rib = error.switch, ribs.switches[error.switch]
                had = evicted.get(name, [])
                evicted[name] = await asyncio.to_thread(_to_evict, rib, error.lacking, had)
                if len(evicted[name]) == len(had):
                    raise Conflict(str(error)) from None


def _to_evict(rib: Rib, lacking: Mapping[str, int], tried: list[Slot]) -> list[Slot]:
    """The learned routes that give way to a change: as few as may do, and then ever more."""
    if not tried and (likely := room.victims(rib, lacking)):
        return likely
    more = bgp_source.learned_slots(rib)[: _MORE_EVICTED * (len(tried) + _MORE_EVICTED)]
    return list(dict.fromkeys((*tried, *more)))


async def _try_on_copies(
    changes: Changes,
    ribs: Ribs,
    fleet: Fleet,
    stored: Displaced,
    only_deletes: bool,
    dry_run: bool,
    evicted: Mapping[str, list[Slot]],
    served: frozenset[str] | None,
) -> Proposal:
    change = Change(ribs)

    def check() -> list[Fault]:
        if served is not None:
            change.serve(served)
        for name, slots in evicted.items():
            change.evict(name, slots)
        change.apply(_models(changes))
        return _require_valid(change, only_deletes)

    warnings = await asyncio.to_thread(check)
    made = _proposal(Proposal, changes, change, fleet, warnings)
    moved, plans = await asyncio.to_thread(_moved, change), dict[str, Plan]()
    for name, rib in change.after.switches.items():
        agent = fleet.agents.get(name)
        is_touched = name in change.deltas or bool(moved and agent and agent.plan.has_boundary)
        if (
            agent
            and is_touched
            and fleet.keeps(name, _connection(fleet, name, rib.switch.p4runtime))
        ):
            plans[name] = agent.plan.fork(rib)
            await after_a_pause(len(agent.plan.entries))

    def plan() -> None:
        for each in plans.values():
            each.unshare()
        deltas = update_plans(plans, change.after, change.deltas, moved)
        _note_steps(made, plans, deltas, fleet, dry_run)
        for name in (*(change.deltas.keys() - plans.keys()), *made.stops):
            if made.ribs.serves(name):
                _plan_afresh(made, name, fleet, stored, dry_run)

    await asyncio.to_thread(plan)
    return made


def loaded(
    network: Network, allocated: Labels, fleet: Fleet, stored: Displaced, ribs: Ribs | None = None
) -> Proposal:
    """A whole network, from nothing. `ribs` are its own, if it has been found valid already."""
    if ribs is None:
        (change := Change(Ribs())).load(network, allocated)
        _require_valid(change, only_deletes=False)
        ribs = change.after
    made = Proposal(_allocations(allocated, ribs.meshes.labels), ribs)
    made.stops = [name for name in fleet.agents if name not in ribs.switches]
    for name in (*ribs.switches, *made.stops):
        _plan_afresh(made, name, fleet, stored, dry_run=False)
    return made


def _try_in_place(
    changes: Changes, ribs: Ribs, fleet: Fleet, only_deletes: bool, dry_run: bool
) -> Proposal:
    change, models = Change(ribs, MOST_IN_PLACE), _models(changes)
    plans = {name: agent.plan for name, agent in fleet.agents.items()}
    try:
        change.apply(models)
        if sum(plans[n].cost(d) for n, d in change.deltas.items() if n in plans) > MOST_IN_PLACE:
            raise TooLarge
        warnings = _require_valid(change, only_deletes)
    except (TooLarge, P4mplsError):
        change.undo()
        raise
    made = _proposal(_InPlace, changes, change, fleet, warnings)
    assert isinstance(made, _InPlace)
    made.before, made.models, made.agents = ribs, models, dict(fleet.agents)
    deltas, fits = update_plans(plans, change.after, change.deltas), True
    try:
        _note_steps(made, plans, deltas, fleet, dry_run)
    except Conflict:  # On a copy, it may yet fit in the room of what is idle or was learned.
        fits = False
    update_plans(plans, ribs, change.undo())
    if not fits:
        for name in deltas:
            plans[name].settle()
        raise TooLarge
    return made


def _proposal(
    kind: type[Proposal], changes: Changes, change: Change, fleet: Fleet, warnings: list[Fault]
) -> Proposal:
    own = {ref: new for ref, new in changes.items() if ref.kind != "allocation"}
    own |= _allocations(change.before.meshes.labels, change.after.meshes.labels)
    stops = [name for name in fleet.agents if name not in change.after.switches]
    return kind(own, change.after, stops=stops, warnings=warnings, deltas=dict(change.deltas))


def _models(changes: Changes) -> dict[Ref, Any]:
    return {ref: new.model if new else None for ref, new in changes.items()}


def _moves_agents(changes: Changes, ribs: Ribs) -> bool:
    """Whether a switch comes, goes, or is to be reached in another way."""
    for ref, new in changes.items():
        if ref.kind == "switch":
            rib = ribs.switches.get(ref.switch)
            if not (rib and new and new.model.p4runtime == rib.switch.p4runtime):
                return True
    return False


def _require_valid(change: Change, only_deletes: bool) -> list[Fault]:
    """Return the warnings."""
    faults = list(change_faults(change))
    for name, delta in change.deltas.items():
        if delta.settings and change.after.serves(name):
            faults += _missing_speaker(change.after.switches[name])
    if errors := [fault for fault in faults if not fault.warning]:
        raise in_use(errors) if only_deletes else Invalid(errors)
    return faults


def _missing_speaker(rib: Rib) -> list[Fault]:
    try:
        if rib.switch.bgp:
            require_gobgpd()
    except P4mplsError as error:
        return [Fault(("switches", rib.name, "bgp"), str(error))]
    return []


def _moved(change: Change) -> set[Slot | int]:
    """The tunnel endpoints that may have come or gone."""
    gone = (rib for n, rib in change.before.switches.items() if n not in change.after.switches)
    return _endpoints_in(change.after, change.deltas).union(*(rib.endpoints for rib in gone))


def _endpoints_in(ribs: Ribs, deltas: Mapping[str, Delta]) -> set[Slot | int]:
    return {
        endpoint
        for name, delta in deltas.items()
        for title, old in delta.tunnels.items()
        for tunnel in filter(None, (old, ribs.switches[name].switch.tunnels.get(title)))
        for endpoint in endpoints_of(tunnel)
    }


def update_plans(
    plans: Mapping[str, Plan],
    ribs: Ribs,
    deltas: Mapping[str, Delta],
    moved: Iterable[Slot | int] | None = None,
) -> dict[str, PlanDelta]:
    """Each plan follows its RIB's delta; one with a boundary follows every switch's tunnels too."""
    moved = _endpoints_in(ribs, deltas) if moved is None else moved
    return {
        name: plan.update(deltas.get(name, Delta()), ribs.endpoints, moved)
        for name, plan in plans.items()
        if name in deltas or (moved and plan.has_boundary)
    }


def _note_steps(
    made: Proposal,
    plans: Mapping[str, Plan],
    deltas: Mapping[str, PlanDelta],
    fleet: Fleet,
    dry_run: bool,
) -> None:
    for name, delta in deltas.items():
        plan = plans[name]
        try:
            plan.require_room()
        except DoesNotFit as error:
            raise _NoRoom(str(error), name, room.excess(plan)) from None
        made.steps[fleet.agents[name]] = plan, delta
        for kind, ids in plan.kinds.items():
            made.ids |= {(name, kind, text): number for text, number in ids.unsaved().items()}
        if dry_run and delta.entries:
            made.tables[name] = preview.rows(delta.updates(plan), fleet.agents[name].plan, plan)


def _plan_afresh(made: Proposal, name: str, fleet: Fleet, stored: Displaced, dry_run: bool) -> None:
    """For a switch that has no agent, or whose agent's plan is of no more use."""
    earlier, agent = stored(name), fleet.agents.get(name)
    made.ids |= {(name, kind, text): None for kind, ids in earlier.items() for text in ids}
    if (rib := made.ribs.switches.get(name)) is None:
        return
    connection = _connection(fleet, name, rib.switch.p4runtime)
    if faults := _missing_speaker(rib):
        raise Invalid(faults)
    if rib.switch.bgp:  # The configuration comes first, and learned routes get what room is left.
        bgp_source.withdraw(rib, bgp_source.learned_slots(rib))
        rib.take_delta()
    made.deltas[name] = None
    try:
        pipeline = pipeline_for(connection, fleet.file)
        plan = Plan(rib, pipeline.sizes, made.ribs.endpoints, earlier)
    except DoesNotFit as error:
        raise Conflict(str(error)) from None
    except P4mplsError as error:
        raise Invalid([Fault(("switches", name, "p4runtime"), str(error))]) from None
    fleet.fill(plan)
    for kind, ids in plan.kinds.items():
        made.ids |= {(name, kind, text): number for text, number in ids.all_displaced().items()}
    if agent and fleet.keeps(name, connection):
        made.steps[agent] = plan, None
    else:
        made.starts[name] = plan, pipeline, connection
    if dry_run:
        old = agent.plan if agent else None
        if (rows := preview.rows(preview.differences(old, plan), old or plan, plan))["entries"]:
            made.tables[name] = rows


def _connection(fleet: Fleet, name: str, written: P4Runtime) -> P4Runtime:
    try:
        return fleet.connection(name, written)
    except P4mplsError as error:
        raise Invalid([Fault(("switches", name, "p4runtime"), str(error))]) from None


def _allocations(old: Labels, new: Labels) -> Changes:
    if old is new:
        return {}
    changed = (place for place in old.keys() | new.keys() if old.get(place) != new.get(place))
    return {Ref("allocation", name=p): item(new[p]) if p in new else None for p in changed}
