"""Makes changes: all of one or none of it, first on disk and then on the switches."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from p4mpls.agent import Agent
from p4mpls.model.faults import Fault
from p4mpls.model.network import Network
from p4mpls.model.quoting import quoted
from p4mpls.model.vpns import Expansion
from p4mpls.service.draft import Draft
from p4mpls.service.failures import Conflict, Missing, NotStored
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Objects, digest, split_network
from p4mpls.service.paths import restore
from p4mpls.service.preview import table_changes
from p4mpls.service.proposal import Proposal, by_edits, by_planning, first_proposal
from p4mpls.service.store import Delta, IdChanges, Store
from p4mpls.tables import Key

log = logging.getLogger(__name__)

# A change waits for a switch until it has taken nothing for this long.
PATIENCE_SECONDS = 2.0
# More changes than this are planned anew in a thread, so that punts are served meanwhile.
MOST_EDITS = 2000
# With more entries than this, storing a network takes long enough to matter. A switch takes at
# least as many in a second, or is not waited for.
LARGE = 20_000


@dataclass
class Outcome:
    revision: int
    deltas: list[Delta] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)
    # For a dry run.
    tables: dict[str, Any] = field(default_factory=dict)


class Service:
    def __init__(self, store: Store, fleet: Fleet) -> None:
        self.store, self.fleet = store, fleet
        self.objects = Objects()
        # Its switches' routes and labels may be out of date. Each agent's plan has the true ones.
        self.expansion = Expansion({})
        self.lock = asyncio.Lock()
        self._stalled: dict[Agent, asyncio.Task[list[str] | None]] = {}

    def agent(self, name: str) -> Agent:
        if name not in self.fleet.agents:
            raise Missing(f"there is no switch named {quoted(name)}")
        return self.fleet.agents[name]

    def require_revision(self, number: int) -> None:
        if [row[0] for row in self.store.revisions(number + 1, 1)] != [number]:
            raise Missing(f"there is no revision {number}")

    async def begin(
        self,
        objects: Objects,
        changes: Draft,
        note: str,
        facts: Mapping[str, Any],
        is_checked: bool,
    ) -> None:
        """Start with the store's objects and these changes. No switch sees the two apart."""
        self.objects = objects
        given = changes.changes(), objects, self.expansion, self.fleet, self.store
        proposal = by_planning(*given, is_checked=is_checked)
        if proposal.changes:
            self.store.commit(note, self._deltas(proposal), proposal.ids, facts)
        else:
            self.store.set_ids(proposal.ids)
            self.store.set_facts(facts)
        await self._finish(proposal)

    async def seed(self, network: Network, note: str, fact: str) -> None:
        """Start with an empty store. The `fact` gets the network's digest.

        The file is on disk, and would give the same entries again after a crash. So a large
        network's switches need not wait for the store.
        """
        proposal = first_proposal(network, self.fleet)
        await self._start(proposal)
        agents = self.fleet.agents.values()
        if (entries := sum(len(agent.plan.entries) for agent in agents)) > LARGE:
            with suppress(TimeoutError):
                async with asyncio.timeout(entries / LARGE):
                    while not all(agent.ready.is_set() or agent.trouble for agent in agents):
                        await asyncio.sleep(0.05)
            objects = await asyncio.to_thread(dict, split_network(network))
        else:
            objects = dict(split_network(network))
        changes = proposal.changes | objects
        texts = {ref.path: new.text for ref, new in changes.items() if new}
        deltas = [Delta(path, None, text) for path, text in texts.items()]
        self.store.commit(note, deltas, proposal.ids, {fact: digest(texts.items())})
        self.objects.change(changes)

    async def change(
        self, stage: Callable[[Draft], None], note: str, dry_run: bool = False
    ) -> Outcome:
        """`stage` says what to change. It runs in a thread."""
        async with self.lock:
            draft = Draft(self.objects)
            await asyncio.to_thread(stage, draft)
            if not (changes := draft.changes()):
                return Outcome(self.store.revision)
            given = changes, self.objects, self.expansion, self.fleet
            proposal = by_edits(*given) if len(changes) <= MOST_EDITS else None
            proposal = proposal or await asyncio.to_thread(
                by_planning, *given, self.store, draft.only_deletes
            )
            outcome = Outcome(self.store.revision, self._deltas(proposal), proposal.warnings)
            if dry_run:
                outcome.tables = table_changes(proposal, self.fleet)
                proposal.discard()
                return outcome
            try:
                forgotten = {f"memory/{name}": None for name in proposal.stops}
                earlier_ids = self.store.commit(note, outcome.deltas, proposal.ids, forgotten)
            except NotStored:
                proposal.discard()
                raise
            if refusals := await self._push({step.agent: step.apply() for step in proposal.steps}):
                await self._take_back(proposal, earlier_ids, refusals)
            await self._finish(proposal)
            outcome.revision = self.store.revision
            log.info("revision %d: %s", outcome.revision, note)
            return outcome

    async def rollback(
        self, revision: int, condition: Callable[[Draft], None], dry_run: bool
    ) -> Outcome:
        def stage(draft: Draft) -> None:
            self.require_revision(revision)
            condition(draft)
            draft.set(restore(*each) for each in self.store.as_of(revision).items())

        return await self.change(stage, f"back to revision {revision}", dry_run)

    def _deltas(self, proposal: Proposal) -> list[Delta]:
        pairs = ((ref, self.objects.get(ref), new) for ref, new in proposal.changes.items())
        deltas = (
            Delta(ref.path, old.text if old else None, new.text if new else None)
            for ref, old, new in pairs
        )
        return [delta for delta in deltas if delta.old != delta.new]

    async def _finish(self, proposal: Proposal) -> None:
        self.objects.change(proposal.changes)
        await self._start(proposal)

    async def _start(self, proposal: Proposal) -> None:
        self.expansion = proposal.expansion
        for name in proposal.stops:
            await self.fleet.stop(name)
        for name, start in proposal.starts.items():
            await self.fleet.start(name, *start)
        for name in (*proposal.starts, *(step.agent.name for step in proposal.steps)):
            self.fleet.agents[name].plan.settle()

    async def _take_back(
        self, proposal: Proposal, ids: IdChanges, refusals: dict[str, str]
    ) -> None:
        causes = "; ".join(f"switch {name!r} refused {cause}" for name, cause in refusals.items())
        try:
            self.store.retract(ids)
        except NotStored as error:
            log.error(
                "%s, and the revision stays, since it cannot be taken back: %s", causes, error
            )
            return
        await self._push({step.agent: step.revert() for step in proposal.steps})
        for step in proposal.steps:
            step.agent.plan.settle()
        raise Conflict(f"{causes}; so nothing was changed", refusals=refusals)

    async def _push(self, work: Mapping[Agent, Iterable[Key]]) -> dict[str, str]:
        """Return the first refusal of each switch that refused in time."""
        self._stalled = {agent: task for agent, task in self._stalled.items() if not task.done()}
        causes = await asyncio.gather(*(self._push_one(*each) for each in work.items()))
        return {agent.name: cause for agent, cause in zip(work, causes, strict=True) if cause}

    async def _push_one(self, agent: Agent, keys: Iterable[Key]) -> str | None:
        if agent in self._stalled:
            agent.catch_up_later()
            return None
        task, writes = self.fleet.supervisor.start(f"a write to {agent.name}", agent.push(keys)), -1
        while writes != agent.reconciler.writes:
            writes = agent.reconciler.writes
            if (await asyncio.wait([task], timeout=PATIENCE_SECONDS))[0]:
                return next(iter(task.result() or ()), None)
        self._stalled[agent] = task
        return None
