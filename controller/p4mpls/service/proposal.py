"""Works out what some changes mean for each switch, before anything is stored or written."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol

from p4mpls.agent import Agent
from p4mpls.entries.edits import Edits
from p4mpls.entries.plan import Plan
from p4mpls.errors import DoesNotFit, P4mplsError
from p4mpls.model.faults import Fault
from p4mpls.model.network import Network, P4Runtime, Switch
from p4mpls.model.network_rules import network_faults
from p4mpls.model.routing import Routing
from p4mpls.model.vpns import Expansion, Labels, expand
from p4mpls.pipeline import Pipeline, pipeline_for
from p4mpls.planning import endpoints
from p4mpls.reconciler import Update
from p4mpls.service.failures import Conflict, Invalid
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Changes, Objects, Ref, encoded, item
from p4mpls.service.store import IdChanges, Store
from p4mpls.tables import Key


class Step(Protocol):
    """One switch's part of a change. `apply` and `revert` return the keys to push."""

    agent: Agent
    new: Plan

    def updates(self) -> Iterable[Update]: ...

    def apply(self) -> set[Key]: ...

    def revert(self) -> set[Key]: ...

    def discard(self) -> None:
        """For a step that was never applied."""


@dataclass
class Edited:
    agent: Agent
    new: Plan
    edits: Edits

    def updates(self) -> Iterable[Update]:
        return [Update(*each) for each in self.edits.touched() if each[1] != each[2]]

    def apply(self) -> set[Key]:
        touched = list(self.edits.touched())
        put = {key: new for key, _, new in touched if new}
        return self.agent.reconciler.want(put, (key for key, _, _ in touched))

    def revert(self) -> set[Key]:
        self.edits.undo()
        return self.apply()

    def discard(self) -> None:
        self.edits.undo()
        self.agent.plan.settle()


@dataclass
class Replanned:
    agent: Agent
    old: Plan
    new: Plan

    def updates(self) -> Iterable[Update]:
        return differences(self.old, self.new)

    def apply(self) -> set[Key]:
        return self.agent.adopt(self.new)

    def revert(self) -> set[Key]:
        return self.agent.adopt(self.old)

    def discard(self) -> None:
        """The agent has not seen the new plan."""


@dataclass
class Proposal:
    changes: Changes
    expansion: Expansion
    steps: list[Step] = field(default_factory=list)
    # Switches that get a new agent, and those that lose theirs.
    starts: dict[str, tuple[Plan, Pipeline, P4Runtime]] = field(default_factory=dict)
    stops: list[str] = field(default_factory=list)
    ids: IdChanges = field(default_factory=dict)
    warnings: list[Fault] = field(default_factory=list)

    def discard(self) -> None:
        for step in self.steps:
            step.discard()


def differences(old: Plan | None, new: Plan) -> Iterator[Update]:
    before, after = old.entries if old else {}, new.entries
    yield from (
        Update(k, before.get(k), call) for k, call in after.items() if before.get(k) != call
    )
    yield from (Update(key, call, None) for key, call in before.items() if key not in after)


def by_edits(
    changes: Changes, objects: Objects, current: Expansion, fleet: Fleet
) -> Proposal | None:
    """For changes that touch only routes and labels, and nothing that depends on those."""
    made, edited = Proposal(changes, current), dict[str, Edited]()
    for ref, new in changes.items():
        agent = fleet.agents.get(ref.switch)
        is_offered = ref.kind == "route" and objects.get(Ref("vpn", name=ref.name.vrf))
        if ref.kind in ("route", "label") and agent and not is_offered:
            if ref.switch not in edited:
                made.steps.append(
                    edited.setdefault(ref.switch, Edited(agent, agent.plan, Edits(agent.plan)))
                )
            old = objects.get(ref)
            if edited[ref.switch].edits.make(ref.name, old and old.model, new and new.model):
                continue
        made.discard()
        return None
    for name, step in edited.items():
        displaced = step.agent.plan.next_hops.displaced
        for text, number in step.edits.numbers.items():
            made.ids[name, "next_hop", text] = (
                number if number and displaced(text, number) else None
            )
    return made


def by_planning(
    changes: Changes,
    objects: Objects,
    current: Expansion,
    fleet: Fleet,
    store: Store,
    only_deletes: bool = False,
    is_checked: bool = False,
) -> Proposal:
    """Plans each switch that the changes reach. It changes nothing, so it may run in a thread.

    `is_checked` says that the network to be is that of a valid file.
    """
    after = objects.with_changes(changes)
    network, allocated = after.network(), after.allocations()
    expansion = expand(network, allocated)
    dirty = _dirty(changes, current, expansion)
    faults = list(network_faults(network, expansion, () if is_checked and not allocated else dirty))
    if errors := [fault for fault in faults if not fault.warning]:
        if only_deletes:
            raise _in_use(errors, expansion.switches)
        raise Invalid(_by_prefix(fault, expansion.switches) for fault in errors)

    made = Proposal(
        dict(changes), expansion, stops=[n for n in fleet.agents if n not in expansion.switches]
    )
    made.warnings = [_by_prefix(fault, expansion.switches) for fault in faults]
    made.changes |= _allocations(allocated, expansion.labels)
    for name in (*dirty, *made.stops):
        earlier = store.displaced_ids(name)
        made.ids |= {(name, kind, text): None for kind, ids in earlier.items() for text in ids}
        if name in dirty:
            _plan(made, name, fleet, earlier)
    return made


def first_proposal(network: Network, fleet: Fleet) -> Proposal:
    """For a valid network and an empty store. Its changes are only the labels of VPNs."""
    expansion = expand(network, {})
    made = Proposal(_allocations({}, expansion.labels), expansion)
    for name in expansion.switches:
        _plan(made, name, fleet, {})
    return made


def _allocations(old: Labels, new: Labels) -> Changes:
    changed = (place for place in old.keys() | new.keys() if old.get(place) != new.get(place))
    return {Ref("allocation", name=p): item(new[p]) if p in new else None for p in changed}


def _dirty(changes: Changes, current: Expansion, expansion: Expansion) -> list[str]:
    touched, switches = {ref.switch for ref in changes}, expansion.switches
    guards = {n for n, s in switches.items() if any(i.boundary for i in s.interfaces.values())}
    if guards and set(endpoints(switches)) != set(endpoints(current.switches)):
        touched |= guards
    return [
        name
        for name in switches
        if name in touched
        or name not in current.switches
        or expansion.added.get(name) != current.added.get(name)
    ]


def _plan(made: Proposal, name: str, fleet: Fleet, stored: Mapping[str, Mapping[str, int]]) -> None:
    switches, agent = made.expansion.switches, fleet.agents.get(name)
    try:
        reach = fleet.reach(name, switches[name].p4runtime)
        pipeline = pipeline_for(reach, fleet.file)
        earlier = agent.plan.numbering() if agent else stored
        plan = Plan(Routing(name, switches[name]), pipeline.sizes, endpoints(switches), earlier)
    except DoesNotFit as error:
        raise Conflict(str(error)) from None
    except P4mplsError as error:
        raise Invalid([Fault(("switches", name, "p4runtime"), str(error))]) from None
    for kind, ids in plan.kinds.items():
        made.ids |= {(name, kind, text): number for text, number in ids.all_displaced().items()}
    if agent and fleet.keeps(name, reach):
        made.steps.append(Replanned(agent, agent.plan, plan))
    else:
        made.starts[name] = plan, pipeline, reach


def _by_prefix(fault: Fault, switches: Mapping[str, Switch]) -> Fault:
    """A route's place in a list means nothing to someone who made it by its prefix."""
    match fault.path:
        case ("switches", str(name), "routes", int(index), *rest):
            route = switches[name].routes[index]
            where = ("switches", name, "routes", f"{encoded(route.vrf)}/{route.prefix}", *rest)
            return replace(fault, path=where)
    return fault


def _in_use(faults: list[Fault], switches: Mapping[str, Switch]) -> Conflict:
    users = list(dict.fromkeys(_user(_by_prefix(fault, switches)) for fault in faults))
    shown = ", ".join(users[:5]) + f" and {len(users) - 5} more" * (len(users) > 5)
    return Conflict(f"it is in use by {shown}", users=users[:1000], **Invalid(faults).details)


def _user(fault: Fault) -> str:
    match [encoded(str(each)) for each in fault.path]:
        case ["switches", name, "routes", _, *_]:
            vrf, _, prefix = str(fault.path[3]).partition("/")
            return f"/v1/switches/{name}/vrfs/{vrf}/routes/{prefix}"
        case ["switches", name, "label_spaces", space, label, *_]:
            return f"/v1/switches/{name}/label-spaces/{space}/labels/{label}"
        case ["switches", name, "interfaces" | "tunnels" | "labels" as kind, title, *_]:
            return f"/v1/switches/{name}/{kind}/{title}"
        case ["switches" | "vpns" as kind, name, *_]:
            return f"/v1/{kind}/{name}"
    return "/v1/network"
