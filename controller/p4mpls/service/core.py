"""Makes changes: all of one or none of it, first on disk and then on the switches."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from p4mpls.model.faults import Fault
from p4mpls.model.network import Network
from p4mpls.model.quoting import quoted
from p4mpls.p4runtime.tables import Key
from p4mpls.rib.network import Ribs, ribs_of
from p4mpls.service.agent import Agent
from p4mpls.service.authors import AUTHOR
from p4mpls.service.bgp import Learners
from p4mpls.service.draft import Draft
from p4mpls.service.failures import Conflict, Failure, Missing, NotStored
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Changes, Item, Objects, Ref, digest_in_order, split_network
from p4mpls.service.paths import restore
from p4mpls.service.proposal import Proposal, loaded, propose
from p4mpls.service.store import Delta, IdChanges, Store

log = logging.getLogger(__name__)

T = TypeVar("T")

# A change waits for a switch until it has taken nothing for this long.
PATIENCE_SECONDS = 2.0
# With more entries than this, storing a network takes long enough to matter. A switch takes at
# least as many in a second, or is not waited for.
LARGE = 20_000


@dataclass
class Outcome:
    """What came of a change: its revision, the objects that differ, and any warnings."""

    revision: int
    deltas: list[Delta] = field(default_factory=list)
    warnings: list[Fault] = field(default_factory=list)
    # For a dry run.
    tables: dict[str, Any] = field(default_factory=dict)
    # In a cluster: the state of every node's switches.
    switches: dict[str, Any] | None = None


class Service:
    """The running network: its objects, their RIBs, and the one way to change them."""

    def __init__(self, store: Store, fleet: Fleet) -> None:
        self.store, self.fleet = store, fleet
        self.objects = Objects()
        self.ribs = Ribs()
        self.lock = asyncio.Lock()
        self.bgp = Learners(self)
        fleet.fill = self.bgp.fill
        self._changing: set[asyncio.Future[Outcome]] = set()
        # What takes back the revision of a change that is stored, and not yet finished.
        self._uncommit: IdChanges | None = None
        self._kept_revisions: int | None = None
        self._stalled: dict[Agent, asyncio.Task[list[str] | None]] = {}

    def agent(self, name: str) -> Agent:
        if name not in self.fleet.agents:
            raise Missing(f"there is no switch named {quoted(name)}")
        return self.fleet.agents[name]

    async def read(self, ref: Ref, read: Callable[[Objects], T]) -> T:
        """What may be large is read in a thread, so that punts are served, and between changes."""
        if ref.kind not in ("network", "switch", "space"):
            return read(self.objects)
        async with self.lock:
            return await asyncio.to_thread(read, self.objects)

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
        """Start with the store's objects and these changes. No switch sees the two apart.

        `is_checked` says that the network to be is that of a valid file.
        """
        self.objects, own = objects, changes.changes()
        after = objects.with_changes(own)
        network, allocated = after.network(), after.allocations()
        ribs = ribs_of(network) if is_checked and not allocated else None
        proposal = loaded(network, allocated, self.fleet, self.store.displaced_ids, ribs)
        proposal.changes = own | proposal.changes
        if proposal.changes:
            self.store.commit(note, self._deltas(proposal), proposal.ids, facts)
        else:
            self.store.set_ids(proposal.ids)
            self.store.set_facts(facts)
        self.objects.change(proposal.changes)
        await self._start(proposal)

    async def seed(self, network: Network, note: str, fact: str, ribs: Ribs | None = None) -> None:
        """Start with an empty store. The `fact` gets the network's digest.

        The file is on disk, and would give the same entries again after a crash. So a large
        network's switches need not wait for the store.
        """
        proposal = loaded(network, {}, self.fleet, lambda name: {}, ribs or ribs_of(network))
        await self._start(proposal)
        agents = self.fleet.agents.values()
        if (entries := sum(len(agent.plan.entries) for agent in agents)) > LARGE:
            with suppress(TimeoutError):
                async with asyncio.timeout(entries / LARGE):
                    while not all(agent.ready.is_set() or agent.trouble for agent in agents):
                        await asyncio.sleep(0.05)

        def store() -> None:
            self.objects.change(proposal.changes)
            self.store.seed(note, self._take_in(network), proposal.ids, fact, digest_in_order)

        await asyncio.to_thread(store) if entries > LARGE else store()

    async def change(
        self, stage: Callable[[Draft], None], note: str, dry_run: bool = False
    ) -> Outcome:
        """`stage` says what to change. It runs in a thread.

        A change that has begun is seen through, even if its caller is cancelled.
        """
        task = asyncio.ensure_future(self._change(stage, note, dry_run))
        self._changing.add(task)
        task.add_done_callback(self._changing.discard)
        return await asyncio.shield(task)

    async def close(self) -> None:
        await asyncio.gather(*self._changing, return_exceptions=True)
        await self.bgp.close()
        await self.fleet.close()

    async def _change(self, stage: Callable[[Draft], None], note: str, dry_run: bool) -> Outcome:
        async with self.lock:
            draft = Draft(self.objects)

            def staged() -> Changes:
                stage(draft)
                return draft.changes()

            if not (changes := await asyncio.to_thread(staged)):
                return Outcome(self.store.revision)
            self._uncommit = None
            try:
                return await self._make(changes, draft.only_deletes, note, dry_run)
            except Failure:
                raise
            except Exception:
                await self.start_afresh()
                raise

    async def _make(self, changes: Changes, only_deletes: bool, note: str, dry: bool) -> Outcome:
        store, fleet = self.store, self.fleet
        proposal = await propose(changes, self.ribs, fleet, store.displaced_ids, only_deletes, dry)
        outcome = Outcome(store.revision, [], proposal.warnings, proposal.tables)

        def commit() -> None:
            outcome.deltas = self._deltas(proposal)
            if not dry:
                forgotten = {f"memory/{name}": None for name in proposal.stops}
                self._uncommit = store.commit(
                    note, outcome.deltas, proposal.ids, forgotten, AUTHOR.get()
                )

        try:
            await asyncio.to_thread(commit)
            if dry:
                return outcome
            if refusals := await self.push(proposal.apply()):
                await self._take_back(proposal, refusals)
            await self._start(proposal)
        finally:
            proposal.discard()
        self._uncommit = None
        for some in _in_parts(proposal.changes):
            self.objects.change(some)
            await asyncio.sleep(0)
        await proposal.let_go()
        outcome.revision = store.revision
        by = f", by {author}" if (author := AUTHOR.get()) else ""
        log.info("revision %d: %s%s", outcome.revision, note, by)
        await self._prune()
        return outcome

    async def limit_revisions(self, most: int | None) -> None:
        """Keep only so many, now and after each change."""
        async with self.lock:
            self._kept_revisions = most
            await self._prune()

    async def _prune(self) -> None:
        """Not within the commit, since a change that a switch refuses must cost no revision."""
        if self._kept_revisions:
            try:
                await asyncio.to_thread(self.store.prune, self._kept_revisions)
            except Failure as error:
                log.warning("old revisions stay until the next change: %s", error)

    async def start_afresh(self) -> None:
        """After a fault of the controller's own, go back to the last revision that was whole."""
        log.exception("a change failed, and the network is loaded again without it")

        def load() -> Proposal:
            if self._uncommit is not None:
                self.store.retract(self._uncommit)
            stored = (restore(*row) for row in self.store.objects())
            self.objects = objects = Objects((ref, each) for ref, each in stored if each)
            made = loaded(
                objects.network(), objects.allocations(), self.fleet, self.store.displaced_ids
            )
            self.store.set_ids(made.ids)
            return made

        proposal = await asyncio.to_thread(load)
        await self.push(proposal.apply())
        await self._start(proposal)
        for agent in self.fleet.agents.values():
            agent.catch_up_later()

    async def rollback(
        self, revision: int, condition: Callable[[Draft], None], dry_run: bool
    ) -> Outcome:
        def stage(draft: Draft) -> None:
            self.require_revision(revision)
            condition(draft)
            draft.set(restore(*each) for each in self.store.as_of(revision).items())

        return await self.change(stage, f"back to revision {revision}", dry_run)

    def _take_in(self, network: Network) -> Iterator[tuple[str, str]]:
        """Add a network's objects to those that there are. Yield the path and text of each."""
        yield from [(ref.path, each.text) for ref, each in self.objects.all()]
        for ref, each in split_network(network):
            self.objects.groups.setdefault(ref.switch, {})[ref] = Item(each.model)
            yield ref.path, each.text

    def _deltas(self, proposal: Proposal) -> list[Delta]:
        pairs = ((ref, self.objects.get(ref), new) for ref, new in proposal.changes.items())
        deltas = (
            Delta(ref.path, old.text if old else None, new.text if new else None)
            for ref, old, new in pairs
        )
        return [delta for delta in deltas if delta.old != delta.new]

    async def _start(self, proposal: Proposal) -> None:
        self.ribs = proposal.ribs
        for name in proposal.stops:
            await self.fleet.stop(name)
        for name, start in proposal.starts.items():
            await self.fleet.start(name, *start)
        proposal.discard()
        await self.bgp.follow(proposal.deltas)

    async def _take_back(self, proposal: Proposal, refusals: dict[str, str]) -> None:
        causes = "; ".join(f"switch {name!r} refused {cause}" for name, cause in refusals.items())
        try:
            await asyncio.to_thread(self.store.retract, self._uncommit or {})
        except NotStored as error:
            log.error(
                "%s, and the revision stays, since it cannot be taken back: %s", causes, error
            )
            return
        self._uncommit = None
        await self.push(proposal.revert())
        raise Conflict(f"{causes}; so nothing was changed", refusals=refusals)

    async def push(self, work: Mapping[Agent, Iterable[Key]]) -> dict[str, str]:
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


def _in_parts(changes: Changes) -> Iterator[Changes]:
    items = iter(changes.items())
    while some := dict(islice(items, 1000)):
        yield some
