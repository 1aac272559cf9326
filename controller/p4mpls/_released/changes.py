"""Proposals that are made without an event loop, and applied one switch's step at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from p4mpls._released.entries import Edits
from p4mpls._released.vpns import Expansion, expansion_of
from p4mpls.check.network_rules import change_faults
from p4mpls.entries.plan import Plan
from p4mpls.model.faults import Fault
from p4mpls.model.network import Network, P4Runtime
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.tables import Key
from p4mpls.rib.network import Change, Ribs, ribs_of
from p4mpls.service import preview
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Invalid, in_use
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Changes, Objects, Ref
from p4mpls.service.proposal import Proposal, loaded
from p4mpls.service.store import IdChanges, Store

expansion = property(
    lambda owner: expansion_of(owner.ribs), lambda owner, new: setattr(owner, "ribs", new.ribs)
)
set_plan = property(fset=lambda agent, plan: agent.adopt(plan))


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
    """A step that has changed the agent's own plan."""

    agent: Agent
    new: Plan
    edits: Edits

    def updates(self) -> Iterable[Update]:
        return [Update(*each) for each in self.edits.touched() if each[1] != each[2]]

    def apply(self) -> set[Key]:
        deltas, self.edits.deltas = self.edits.deltas, []
        return {key for delta in deltas for key in self.agent.adopt(self.new, delta)}

    def revert(self) -> set[Key]:
        self.edits.undo()
        return self.apply()

    def discard(self) -> None:
        self.edits.undo()
        self.new.settle()


@dataclass
class Replanned:
    """A step that gives the agent another plan."""

    agent: Agent
    old: Plan
    new: Plan

    def updates(self) -> Iterable[Update]:
        return preview.differences(self.old, self.new)

    def apply(self) -> set[Key]:
        return set(self.agent.adopt(self.new))

    def revert(self) -> set[Key]:
        return set(self.agent.adopt(self.old))

    def discard(self) -> None:
        """The agent has not seen the new plan."""


@dataclass
class Stepwise(Proposal):
    """A proposal with a list of steps."""

    steps: list[Step] = field(default_factory=list)  # type: ignore[assignment]

    def discard(self) -> None:
        for step in self.steps:
            step.discard()


def start_proposal(
    self: Proposal,
    changes: Changes,
    expansion: Expansion,
    steps: list[Step] | None = None,
    starts: dict[str, tuple[Plan, Pipeline, P4Runtime]] | None = None,
    stops: list[str] | None = None,
    ids: IdChanges | None = None,
    warnings: list[Fault] | None = None,
) -> None:
    """`Proposal.__init__`, for a caller that gives an expansion."""
    parts = {"steps": steps, "starts": starts, "stops": stops, "ids": ids, "warnings": warnings}
    self.__class__ = Stepwise
    vars(self).update(vars(Stepwise(changes, expansion.ribs)), expansion=expansion)
    vars(self).update({name: part for name, part in parts.items() if part is not None})


def by_edits(
    changes: Changes, objects: Objects, current: Expansion, fleet: Fleet
) -> Proposal | None:
    """For changes to only routes and labels, where each bears on one switch. It changes plans."""
    made, steps = Stepwise(changes, current.ribs), dict[str, Edited]()
    for ref, new in changes.items():
        agent, old = fleet.agents.get(ref.switch), objects.get(ref)
        is_offered = ref.kind == "route" and objects.get(Ref("vpn", name=ref.name.vrf))
        if agent and ref.kind in ("route", "label") and not is_offered:
            step = steps.setdefault(ref.switch, Edited(agent, agent.plan, Edits(agent.plan)))
            made.steps = [*steps.values()]
            if step.edits.make(ref.name, old.model if old else None, new.model if new else None):
                continue
        made.discard()
        return None
    for name, step in steps.items():
        for kind, ids in step.new.kinds.items():
            made.ids |= {(name, kind, text): number for text, number in ids.unsaved().items()}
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
    """Loads the network that the changes lead to, with the ids that are in use."""
    after = objects.with_changes(changes)
    network, allocated = after.network(), after.allocations()
    (change := Change(Ribs())).load(network, allocated)
    faults = [] if is_checked and not allocated else list(change_faults(change))
    if errors := [fault for fault in faults if not fault.warning]:
        raise in_use(errors) if only_deletes else Invalid(errors)

    def earlier(name: str) -> Mapping[str, Mapping[str, int]]:
        stored = store.displaced_ids(name)
        in_plan = fleet.agents[name].plan.numbering() if name in fleet.agents else {}
        return {
            kind: {**stored.get(kind, {}), **in_plan.get(kind, {})} for kind in (*stored, *in_plan)
        }

    whole, touched = (
        loaded(network, allocated, fleet, earlier, change.after),
        {r.switch for r in changes},
    )
    made = Stepwise(
        changes | whole.changes, whole.ribs, [], whole.starts, whole.stops, warnings=faults
    )
    stored = {name: store.displaced_ids(name) for name in (*network.switches, *made.stops)}
    made.ids = {
        (name, kind, text): number
        for (name, kind, text), number in whole.ids.items()
        if number or text in stored[name].get(kind, ())
    }
    for agent, (plan, _) in whole.steps.items():
        if agent.name in touched or plan.entries != agent.plan.entries:
            made.steps.append(Replanned(agent, agent.plan, plan))
        else:
            made.ribs.switches[agent.name] = agent.plan.routing
    return made


def first_proposal(network: Network, fleet: Fleet) -> Proposal:
    """For a valid network and an empty store. Its changes are only the labels of VPNs."""
    whole = loaded(network, {}, fleet, lambda name: {}, ribs_of(network))
    steps: list[Step] = [Replanned(a, a.plan, plan) for a, (plan, _) in whole.steps.items()]
    return Stepwise(whole.changes, whole.ribs, steps, whole.starts, [], whole.ids)


def table_changes(proposal: Proposal, fleet: Fleet) -> dict[str, Any]:
    """By switch: how many there are of each kind, and the first of them."""
    if not isinstance(proposal, Stepwise):
        return proposal.tables
    found = {s.agent.name: preview.rows(s.updates(), s.agent.plan, s.new) for s in proposal.steps}
    for name, (plan, _, _) in proposal.starts.items():
        old = fleet.agents[name].plan if name in fleet.agents else None
        found[name] = preview.rows(preview.differences(old, plan), old or plan, plan)
    return {name: changes for name, changes in found.items() if changes["entries"]}
