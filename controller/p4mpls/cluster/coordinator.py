"""Any node makes any change, and reads any object. It asks the nodes whose switches are touched.

    take the line ─▶ stage ─▶ each node tries it ─▶ commit ─▶ each applies it ─▶ keep, or retract

The commit alone decides. A node that hears nothing after it gets the revision from the store.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

from p4mpls.cluster import leases
from p4mpls.cluster.holding import Texts, is_outline
from p4mpls.cluster.leases import Member, View
from p4mpls.cluster.node import Elsewhere, Node
from p4mpls.cluster.peers import Message, Silent, Talk
from p4mpls.cluster.stored import StoredObjects, group_of
from p4mpls.cluster.taking_part import faults_in, take_part
from p4mpls.service.authors import AUTHOR
from p4mpls.service.core import Outcome
from p4mpls.service.database import InDoubt, Unavailable
from p4mpls.service.draft import Draft
from p4mpls.service.failures import Conflict, Invalid, NotStored, in_use
from p4mpls.service.objects import NETWORK, Changes, Objects, Ref
from p4mpls.service.paths import restore
from p4mpls.service.store import Delta

log = logging.getLogger(__name__)

T = TypeVar("T")

# For so many leases, a change that needs a silent node waits for its switches to move.
PATIENCE_LEASES = 2


@dataclass
class _Staged:
    """A change, and what each node that it needs is to be asked."""

    revision: int
    only_deletes: bool = False
    deltas: list[Delta] = field(default_factory=list)
    asks: dict[Member, Message] = field(default_factory=dict)
    # The life that serves each switch that the reply is to list; and the switches that go.
    owners: dict[str, str | None] = field(default_factory=dict)
    gone: list[str] = field(default_factory=list)


class Coordinator(Node):
    """A node that also answers for the whole network."""

    def answer_peers(self) -> None:
        self.peers.handlers |= {"change": partial(take_part, self), "objects": self._own_objects}

    async def read(self, ref: Ref, read: Callable[[Objects], T]) -> T:
        if ref.switch in self.fleet.agents:
            return await super().read(ref, read)
        try:
            async with self.line.held():
                return await self.line.run(lambda: read(StoredObjects(self.line.store.database)))
        except Unavailable:
            if ref.switch:
                raise Elsewhere(ref.switch) from None
        if ref != NETWORK:
            return read(self.objects)
        return await asyncio.to_thread(read, await self._gathered())

    async def _change(self, stage: Callable[[Draft], None], note: str, dry_run: bool) -> Outcome:
        deadline = time.monotonic() + PATIENCE_LEASES * self.membership.lease
        while True:
            try:
                async with self.line.held(alone=True):
                    staged = await self.line.run(lambda: self._stage(stage, dry_run))
                    outcome = await self._carry_out(staged, note, dry_run)
                    outcome.switches = self.gossip.states(staged.owners)
                    return outcome
            except Silent as error:
                if time.monotonic() > deadline:
                    raise Unavailable(f"nothing was changed, since {error}") from None
            await asyncio.sleep(self.membership.beat)

    def _stage(self, stage: Callable[[Draft], None], dry_run: bool) -> _Staged:
        database = self.line.store.database
        view, objects = leases.view_of(database), StoredObjects(database)
        if self.membership.me.life not in view.members:
            raise Unavailable(f"the node {self.membership.me.name!r} is joining the cluster")
        stage(draft := Draft(objects))
        changes, made = draft.changes(), _Staged(view.revision, draft.only_deletes)
        pairs = ((ref, objects.get(ref), new) for ref, new in changes.items())
        texts = {
            r: Delta(r.path, old.text if old else None, new.text if new else None)
            for r, old, new in pairs
        }
        made.deltas = [delta for ref, delta in texts.items() if ref.kind != "allocation"]
        made.gone = [ref.switch for ref, new in changes.items() if ref.kind == "switch" and not new]
        named = dict.fromkeys(ref.switch for ref in changes if ref.switch)
        vpns = _sites_by_vrf(changes, objects)
        if any(is_outline(delta.path) for delta in texts.values()):
            needed = named | dict.fromkeys(view.leases)
        else:
            needed = named | dict.fromkeys(site for sites in vpns.values() for site in sites)
        view, homes = self._with_homes(view, needed, dry_run)
        made.owners = {name: lease.life for name, lease in (view.leases | homes).items()}
        lives = {made.owners[name] or "" for name in needed}
        for life in lives or [self.membership.me.life] * bool(changes):
            mine = {
                name: each.election
                for name, each in (view.leases | homes).items()
                if each.life == life
            }
            wanted: Texts = {
                delta.path: delta.new
                for ref, delta in texts.items()
                if ref.switch in mine
                or is_outline(delta.path)
                or (ref.kind == "route" and vpns[ref.name.vrf])
            }
            made.asks[view.members[life]] = {
                "life": life,
                "revision": view.revision,
                "held": view.held_by(life),
                "named": {name: mine[name] for name in named if name in mine},
                "texts": wanted,
                "dry_run": dry_run,
            }
        for name in homes if dry_run else made.gone:
            del made.owners[name]
        return made

    def _with_homes(
        self, view: View, needed: Iterable[str], dry_run: bool
    ) -> tuple[View, dict[str, leases.Lease]]:
        """Give a node to each switch that has none. Those that are new are returned apart."""
        database = self.line.store.database
        if not (homes := view.homes_for(name for name in needed if not view.owner(name))):
            return view, {}
        leases.forget_the_gone(database)
        real = {name: life for name, life in homes.items() if name in view.leases or not dry_run}
        elections = dict.fromkeys(homes.keys() - real.keys(), 0) | leases.grant(database, real)
        if lost := homes.keys() - elections.keys():
            raise Silent(view.members[homes[lost.pop()]])
        granted = {name: leases.Lease(life, elections[name]) for name, life in homes.items()}
        old = {name: granted.pop(name, lease) for name, lease in view.leases.items()}
        return view._replace(leases=old), granted

    async def _carry_out(self, staged: _Staged, note: str, dry_run: bool) -> Outcome:
        outcome = Outcome(staged.revision, staged.deltas)
        if not staged.asks:
            return outcome
        async with self._talks(staged.asks) as talks:
            trials = await self._while_held(
                talk.ask(about="change", **staged.asks[talk.member]) for talk in talks
            )
            if faults := faults_in(row for each in trials for row in each.get("faults", ())):
                raise in_use(faults) if staged.only_deletes else Invalid(faults)
            outcome.warnings = faults_in((row for t in trials for row in t["warnings"]), True)
            outcome.tables = dict(sorted(row for each in trials for row in each["tables"].items()))
            outcome.deltas += await self.line.run(lambda: self._allocated(trials[0]["allocations"]))
            if dry_run:
                await self._tell_all(talks, apply=None)
            else:
                ids = {tuple(row[:3]): row[3] for each in trials for row in each["ids"]}
                outcome.revision = await self._commit(staged, ids, note, talks)
        return outcome

    async def _commit(self, staged: _Staged, ids: Any, note: str, talks: list[Talk]) -> int:
        store, author = self.line.store, AUTHOR.get()
        forgotten = {f"memory/{name}": None for name in staged.gone}
        undo = await self.line.run(
            lambda: store.commit(note, staged.deltas, ids, forgotten, author)
        )
        revision = store.revision
        applied = await self._tell_all(talks, apply=revision)
        refusals = {
            name: cause for each in applied.values() for name, cause in each["refusals"].items()
        }
        if refusals:
            causes = "; ".join(f"switch {n!r} refused {cause}" for n, cause in refusals.items())
            try:
                await self.line.run(lambda: store.retract(undo))
            except NotStored as error:
                raise InDoubt(f"{causes}, and revision {revision} may stay: {error}") from None
        reports = await self._tell_all(list(applied), keep=not refusals)
        self.gossip.reports |= {talk.member.life: report for talk, report in reports.items()}
        if refusals:
            raise Conflict(f"{causes}; so nothing was changed", refusals=refusals)
        for member in staged.asks.keys() - {talk.member for talk in reports}:
            self.gossip.reports.pop(member.life, None)
        log.info("revision %d: %s%s", revision, note, f", by {author}" if author else "")
        if staged.gone:
            with suppress(NotStored):
                await self.line.run(lambda: leases.forget_the_gone(store.database))
        await self._prune()
        return revision

    def _allocated(self, texts: Texts) -> list[Delta]:
        """Every node gives VPNs the same labels, since the outline alone decides them."""
        objects = StoredObjects(self.line.store.database)
        olds = ((path, objects.get(restore(path, None)[0])) for path in texts)
        return [Delta(path, old.text if old else None, texts[path]) for path, old in olds]

    @asynccontextmanager
    async def _talks(self, members: Iterable[Member]) -> AsyncIterator[list[Talk]]:
        """An error closes them, which is how the nodes learn that the change is off."""
        if any(each.life not in self.membership.view.members for each in members):
            await self.membership.refresh()
        if silent := [each for each in members if self.peers.is_silent(each)]:
            raise Silent(silent[0])
        async with AsyncExitStack() as stack:
            yield [await stack.enter_async_context(self.peers.talk(each)) for each in members]

    async def _while_held(self, asks: Iterable[Coroutine[Any, Any, Message]]) -> list[Message]:
        """If the line has been lost, the nodes may be waiting for a change that has it now."""
        tasks = [asyncio.ensure_future(each) for each in asks]
        try:
            answers = asyncio.gather(*tasks)
            answers.add_done_callback(lambda done: done.cancelled() or done.exception())
            while not (await asyncio.wait([answers], timeout=self.membership.beat))[0]:
                await self.line.confirm()
            return answers.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _tell_all(self, talks: list[Talk], **order: Any) -> dict[Talk, Message]:
        """The answers of those that give one. Any other node will follow the store."""
        answers = await asyncio.gather(*(t.ask(**order) for t in talks), return_exceptions=True)
        heard = {}
        for talk, answer in zip(talks, answers, strict=True):
            if isinstance(answer, dict) and "faults" not in answer:
                heard[talk] = answer
            else:
                talk.close()
        return heard

    async def _gathered(self) -> Objects:
        """The whole network, from the nodes' memories. They must be of one revision."""
        wanted: dict[Member, list[str]] = {}
        for name in self.membership.view.leases:
            if (owner := self.gossip.owner(name)) is None:
                raise Unavailable(f"the store cannot be reached, and no node serves {name!r}")
            wanted.setdefault(owner, []).append(name)
        asks = (
            self.peers.ask(member, "objects", switches=names) for member, names in wanted.items()
        )
        parts = sorted(await asyncio.gather(*asks), key=lambda each: each["revision"])
        rows = [row for each in parts for row in each["rows"]]
        made = Objects()
        made.groups = {name: {} for name in ("", *self.membership.view.leases)}
        rest = parts[-1]["rest"] if parts else []
        made.change(await asyncio.to_thread(group_of, rest + rows))
        return made

    async def _own_objects(self, asked: Message, talk: Talk) -> Message:
        def read(objects: Objects) -> Message:
            if lacking := [name for name in asked["switches"] if name not in self.holding.served]:
                raise Unavailable(f"the store cannot be reached, and no node serves {lacking[0]!r}")
            rest, *own = (
                [(ref.path, each.text) for ref, each in objects.groups[name].items()]
                for name in ("", *asked["switches"])
            )
            rows = [row for each in own for row in each]
            return {"revision": self.store.revision, "rest": rest, "rows": rows}

        return await Node.read(self, NETWORK, read)


def _sites_by_vrf(changes: Changes, objects: Objects) -> Mapping[str, list[str]]:
    """For each VRF whose routes change: the sites of the VPN of that name, as it will be."""
    refs = {Ref("vpn", name=ref.name.vrf) for ref in changes if ref.kind == "route"}
    vpns = {ref.name: changes.get(ref) or objects.get(ref) for ref in refs}
    return {name: [s.switch for s in vpn.model.sites] if vpn else [] for name, vpn in vpns.items()}
