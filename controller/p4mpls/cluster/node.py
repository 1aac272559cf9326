"""One node of a cluster: a service for its own switches, which follows the store and its leases."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import AsyncExitStack, suppress
from typing import TypeVar

from p4mpls.cluster import leases
from p4mpls.cluster.gossip import Gossip
from p4mpls.cluster.holding import Holding, Step, Texts
from p4mpls.cluster.leases import View
from p4mpls.cluster.line import Line
from p4mpls.cluster.membership import Membership
from p4mpls.cluster.peers import Peers
from p4mpls.cluster.stored import NodeStore
from p4mpls.model.quoting import quoted
from p4mpls.p4runtime.session import Deposed
from p4mpls.rib.network import Ribs
from p4mpls.service.agent import Agent
from p4mpls.service.core import Service
from p4mpls.service.database import InDoubt, Unavailable
from p4mpls.service.election import Election
from p4mpls.service.failures import Conflict, Failure, Invalid, NotStored
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Objects
from p4mpls.service.postgresql import PostgresStore
from p4mpls.service.proposal import Proposal, propose

log = logging.getLogger(__name__)

T = TypeVar("T")

# A switch that this node cannot load, for want of a file perhaps, is tried again so often.
RETRY_SECONDS = 10.0


class Elsewhere(Failure):
    """A request is about a switch that this node does not serve. No client gets this."""

    status = 421

    def __init__(self, name: str) -> None:
        super().__init__(f"there is no switch named {quoted(name)}", switch=name)


class _Leased(Election):
    """Bids with a lease's election id. Only the database gives a higher one, to the holder."""

    def __init__(self, election: int, outbid: Callable[[int], int | None]) -> None:
        super().__init__(None)
        self._id, self._outbid = election, outbid

    async def _above(self, to_beat: int) -> int:
        try:
            higher = await asyncio.to_thread(self._outbid, to_beat)
        except NotStored as error:
            raise Deposed(f"it has seen a higher election id, and {error}") from None
        if higher is None:
            raise Deposed("another node has its lease")
        return higher


class Node(Service):
    """Take the line of revisions before `lock`, and never the other way round."""

    store: NodeStore

    def __init__(
        self, store: NodeStore, fleet: Fleet, line: Line, membership: Membership, peers: Peers
    ) -> None:
        super().__init__(store, fleet)
        self.line, self.membership, self.peers = line, membership, peers
        self.ribs, self.holding = Ribs(served=frozenset()), Holding()
        store.revision, store.memory = 0, lambda: self.objects
        # Whether `store.revision` is known to have stayed in the line.
        self.is_sure = True
        # The election ids of its leases. And for those that it could not load: when, and why.
        self.elections: dict[str, int] = {}
        self.troubles: dict[str, tuple[float, str]] = {}
        self.gossip = Gossip(membership, peers, fleet, self.elections, self.troubles)
        self._suspects: set[str] = set()
        self._is_spoilt, self._stuck_on = False, ""
        fleet.election_for = self._election_for

    def agent(self, name: str) -> Agent:
        if name not in self.fleet.agents:
            raise Elsewhere(name)
        return self.fleet.agents[name]

    async def start_afresh(self) -> None:
        log.exception("a change failed, and this node loads its switches again")
        self._is_spoilt = True

    async def finish_changes(self) -> None:
        await asyncio.gather(*self._changing, return_exceptions=True)

    async def keep_up(self) -> None:
        """For ever: follow the revisions, take switches that have no node, and share them out."""
        membership = self.membership
        while True:
            await membership.next_view(membership.lease)
            if membership.is_expelled:
                log.error("this node has lost its lease, gives up its switches and joins again")
                async with self.lock:
                    await self._let_go(list(self.fleet.agents))
                await membership.rejoin()
            elif not membership.trouble:
                self.fleet.store_again()
                with suppress(Unavailable, InDoubt):
                    while self._has_work(membership.view):
                        await self._round(spreads=True)
                        await membership.refresh()
            elif membership.has_lapsed and (overtaken := self.gossip.overtaken()):
                async with self.lock:
                    await self._let_go(overtaken)

    async def catch_up(self) -> None:
        """Have every change that has been acknowledged, if the database can be reached."""
        with suppress(Unavailable):
            if await asyncio.to_thread(self.store.latest) != self.store.revision:
                await self._round(spreads=False)

    async def follow(self, revision: int, held: Mapping[str, int]) -> None:
        """Come to this revision, with these leases, for a node that holds the line meanwhile."""
        while self._is_behind(revision, held):
            await self._give_up_others(held)
            step, found = await asyncio.to_thread(self._next_step, self.store, held)
            if found != revision:
                raise Unavailable("another change has come between")
            await self._take(step, revision)

    async def gather(self, served: frozenset[str], texts: Texts) -> Step:
        """The step that a change would be, from the revision that this node has."""
        step = Step(self.holding, served, texts)
        await asyncio.to_thread(step.gather, self.store.database, self.objects)
        return step

    async def try_step(self, step: Step, dry_run: bool = False) -> Proposal:
        changes = await asyncio.to_thread(step.changes, self.objects)
        stored = self.store.displaced_ids
        made = await propose(changes, self.ribs, self.fleet, stored, False, dry_run, step.served)
        try:
            await self.fleet.recall(made.starts)
        except NotStored:
            made.discard()
            raise
        return made

    async def conclude(self, step: Step, proposal: Proposal, revision: int) -> None:
        """Make an applied proposal this node's own."""
        proposal.deltas = {
            name: each for name, each in proposal.deltas.items() if name in step.served
        }
        self.objects.change(proposal.changes)
        self.holding, self.store.revision, self.is_sure = step.after, revision, True
        try:
            await self._start(proposal)
        except NotStored:
            self._is_spoilt = True
            raise
        for name in proposal.starts:
            self.troubles.pop(name, None)
            self._suspects.discard(name)
        await proposal.let_go()

    def _has_work(self, view: View) -> bool:
        life = self.membership.me.life
        if self.membership.trouble or life not in view.members:
            return False
        return any(view.moves(life)) or self._is_behind(view.revision, view.held_by(life))

    def _is_behind(self, revision: int, held: Mapping[str, int]) -> bool:
        is_even = self.holding.served == self.fleet.agents.keys() <= held.keys()
        is_current = revision == self.store.revision and self.is_sure and not self._is_spoilt
        return not (is_even and is_current) or bool(self._to_load(held))

    def _to_load(self, held: Mapping[str, int]) -> list[str]:
        """One that may be the reason why several could not be loaded is loaded alone."""
        recent = time.monotonic() - RETRY_SECONDS
        barred = {name for name, (when, _) in self.troubles.items() if when > recent}
        due = [name for name in held if name not in self.holding.served and name not in barred]
        return [name for name in due if name not in self._suspects] or due[:1]

    async def _round(self, spreads: bool) -> None:
        """The line is held only while the store is read, so that nodes load side by side."""
        line, life, database = self.line, self.membership.me.life, self.line.store.database
        async with AsyncExitStack() as stack:
            async with line.held():
                await stack.enter_async_context(self.lock)
                view = await line.run(lambda: leases.view_of(database))
                held, (wanted, spare) = view.held_by(life), view.moves(life)
                if spreads and spare:
                    await self._let_go(spare)
                    await line.run(lambda: leases.release(database, life, spare))
                    held = {name: each for name, each in held.items() if name not in spare}
                elif spreads:
                    held |= await line.run(
                        lambda: leases.grant(database, dict.fromkeys(wanted, life))
                    )
                if not self._is_behind(view.revision, held):
                    return
                await self._give_up_others(held)
                step, revision = await line.run(lambda: self._next_step(line.store, held))
            await self._take(step, revision)

    async def _give_up_others(self, held: Mapping[str, int]) -> None:
        """Also starts from nothing, if what is in memory cannot be trusted."""
        await self._let_go([n for n in self.fleet.agents if self._is_spoilt or n not in held])
        if self._is_spoilt:
            self.objects, self.ribs, self.holding = Objects(), Ribs(served=frozenset()), Holding()
            self.store.revision, self._is_spoilt = 0, False
        self.elections.clear()
        self.elections.update(held)
        for name in self.troubles.keys() - held.keys():
            del self.troubles[name]

    async def _let_go(self, names: Collection[str]) -> None:
        """Their peers keep their routes, as over a restart, and the store has what was learned."""
        if names:
            await asyncio.gather(*(self.bgp.pop(n).close() for n in names if n in self.bgp))
            await self.fleet.hand_over(names)
            log.info("giving up %s", ", ".join(names))

    def _next_step(self, store: PostgresStore, held: Mapping[str, int]) -> tuple[Step, int]:
        step = Step(self.holding, frozenset((*self.fleet.agents, *self._to_load(held))))
        own, database = self.store.revision, store.database
        with store.snapshot():
            query = """
                SELECT min(number), max(number), EXISTS (SELECT FROM revisions WHERE number = ?)
                FROM revisions"""
            first, latest, is_kept = database.rows(query, own)[0]
            # Revisions may have been pruned, or this node's own taken back.
            step.is_whole = not (own and (is_kept or (self.is_sure and first == own + 1)))
            if not step.is_whole:
                step.texts = self.holding.news(database, own)
            step.gather(database, self.objects)
        return step, latest or 0

    async def _take(self, step: Step, revision: int) -> None:
        new = sorted(step.served - self.holding.served)
        try:
            proposal = await self.try_step(step)
            try:
                if proposal.ids:
                    await asyncio.to_thread(self.store.set_ids, proposal.ids)
                await self.push(proposal.apply())
                await self.conclude(step, proposal, revision)
            finally:
                proposal.discard()
        except (Invalid, Conflict) as error:
            self._blame(new, error)
        except NotStored:
            raise
        except Exception:
            await self.start_afresh()
            raise
        else:
            if new:
                log.info("serving %s", ", ".join(new))

    def _blame(self, new: list[str], error: Failure) -> None:
        self._suspects.update(new)
        if len(new) == 1:
            if self.troubles.get(new[0], (0, ""))[1] != str(error):
                log.error("%s: this node cannot serve it: %s", new[0], error)
            self.troubles[new[0]] = time.monotonic(), str(error)
        elif not new:
            if self._stuck_on != str(error):
                log.error("this node cannot follow the store: %s", error)
            self._stuck_on = str(error)
            if not self.fleet.agents:
                raise Unavailable(f"the node {self.membership.me.name!r} cannot follow: {error}")
            self._is_spoilt = True

    def _election_for(self, name: str) -> Election:
        life = self.membership.me.life
        return _Leased(
            self.elections[name],
            lambda to_beat: leases.outbid(self.store.database, life, name, to_beat),
        )
