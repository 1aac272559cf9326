"""Makes a switch's tables equal to the wanted entries, with as few writes as it can."""

import asyncio
from collections import defaultdict
from collections.abc import AsyncIterator, Callable, Generator, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import NamedTuple, Protocol

from p4mpls.p4runtime.halves import Halved
from p4mpls.p4runtime.tables import RANKS, Call, Entries, Key
from p4mpls.system.tuning import after_a_pause, large_copy, making_copies

# A refusal describes every update of its batch, and has to fit in gRPC's trailers.
BATCH = 1000
# After looking at so many keys, which takes about a millisecond, it lets punts be served.
KEYS_BETWEEN_BREAKS = 2000

_RANK = {table: rank for rank, tables in enumerate(RANKS) for table in tables}
_FIRST_USER = _RANK["route_v4"]


class Update(NamedTuple):
    """One entry as the switch has it, and as it should be. None is no entry."""

    key: Key
    old: Call | None
    new: Call | None


Batches = Generator[list[Update], None, None]
_Lots = Iterable[list[Key]]
_Step = tuple[list[Key], list[Call | None]]


class Tables(Protocol):
    """A switch's tables.

    One that also has `scan` is read by that, a few entries at a time. One that has `halved` gets
    no /0 in the prefix fields that this names. One that has `alike` says by that which entries,
    though they read back otherwise, are as they were written.
    """

    async def read(self) -> Entries: ...

    async def write(self, updates: Sequence[Update]) -> dict[int, str]:
        """Return the cause for each update that was refused, by its index."""


def _step(update: Update) -> int:
    rank = _RANK[update[0][0]]
    return rank if update[2] else 2 * len(RANKS) - rank


def batches(updates: Iterable[Update]) -> Iterator[list[Update]]:
    """Referents come before their users and deletions last, since a batch has no inner order."""
    groups: dict[int, list[Update]] = defaultdict(list)
    for update in updates:
        groups[_step(update)].append(update)
    for _, group in sorted(groups.items()):
        yield from (group[start : start + BATCH] for start in range(0, len(group), BATCH))


class Reconciler:
    """Keeps a copy of a switch's tables, and writes where that differs from `wanted`.

    Changes of the configuration, and an audit's repairs, are written one after another. What the
    slow path has learned overtakes them, by `write_now`. An audit's reading holds up neither.

    `grace` is how long a packet may take from ingress to egress. What entries referred to is
    deleted only that long after they have changed.
    """

    def __init__(self, wanted: Entries, grace: float = 0) -> None:
        self.wanted = dict(wanted)
        self.writes = 0
        # How many entries the last audit found other than they had been written.
        self.surprises = 0
        # While `on_read` runs: the entries that the switch has, and that are not wanted so.
        self.unwanted: Entries = {}
        # The entries that the switch would not take as they are wanted, each with its cause.
        self.refused: dict[Key, str] = {}
        self._grace = grace
        self._installed: Entries = {}
        self._lock, self._overtaking = asyncio.Lock(), asyncio.Lock()
        # The batches that the switch has not answered yet.
        self._flying: dict[asyncio.Future[None], list[Update]] = {}
        # The keys that `write_now` is at, and all that have overtaken the write under way.
        self._passing: set[Key] = set()
        self._overtaken: set[Key] = set()
        # Those that are written while an audit reads.
        self._unread: set[Key] | None = None

    def want(self, put: Entries, remove: Iterable[Key] = ()) -> set[Key]:
        """Return the keys to `write`."""
        keys = {*put, *remove}
        for key in keys - put.keys():
            self.wanted.pop(key, None)
        self.wanted |= put
        return keys

    async def audit(
        self, tables: Tables, on_read: Callable[[Entries], None] = lambda found: None
    ) -> list[str]:
        """Read the switch and repair it. Return what it refused."""
        self.unwanted = await self._read(tables)
        on_read(self._installed)
        self.unwanted = {}
        await after_a_pause(len(self.wanted))
        async with self._lock:
            self.refused.clear()
            refusals = await self._write(tables, self._all_keys())
            # Deletions come last, and may have made the room that was lacking.
            return await self._write(tables, _in_lots(list(self.refused))) if refusals else []

    async def write(self, tables: Tables, keys: Iterable[Key], whole: bool = False) -> list[str]:
        """With `whole`, a refusal stops the rest, which may depend on what was refused."""
        async with self._lock:
            return await self._write(tables, _in_lots(keys), whole)

    async def write_now(self, tables: Tables, keys: Iterable[Key]) -> list[str]:
        """Write a few keys that depend on nothing that is still to be written."""
        async with self._overtaking:
            halved = _halved({}, tables)
            self._passing = passing = set(halved.spread(keys) if halved else keys)
            try:
                if self._lock.locked():
                    self._overtaken |= passing
                    for done, batch in list(self._flying.items()):
                        if any(update.key in passing for update in batch):
                            await asyncio.shield(done)
                return await self._write(tables, _in_lots(passing), is_overtaking=True)
            finally:
                self._passing = set()

    async def clear(self, tables: Tables, keys: Iterable[Key]) -> None:
        """Delete entries whatever is wanted of them, to make room or to free their ids."""
        async with self._lock, self._overtaking:
            found = (Update(key, self._installed.get(key), None) for key in keys)
            for batch in batches(update for update in found if update.old):
                await self._send(tables, batch)

    async def change(self, tables: Tables, put: Entries, remove: Iterable[Key] = ()) -> list[str]:
        return await self.write(tables, self.want(put, remove))

    def _all_keys(self) -> Iterator[list[Key]]:
        yield from _in_lots(_listed(self.wanted))
        for lot in _in_lots(_listed(self._installed)):
            yield [key for key in lot if key not in self.wanted]

    async def _as_written(self, tables: Tables) -> Entries:
        """A copy of the wanted entries, as the switch is to have them."""
        entries = large_copy(self.wanted)
        if halved := _halved(entries, tables):
            for lot in _in_lots(_listed(entries)):
                halved.rewrite(lot)
                await asyncio.sleep(0)
        return entries

    async def _read(self, tables: Tables) -> Entries:
        """Return what differs. The new copy shares objects with `wanted`, to spare memory."""
        flying = (update.key for batch in self._flying.values() for update in batch)
        self._unread = written = set(flying)
        try:
            unseen, found, differing = await self._as_written(tables), Entries(), Entries()
            alike = getattr(tables, "alike", None)
            async for key, call in _scan(tables):
                if not found and unseen:
                    await after_a_pause(len(unseen))
                    found = large_copy(unseen)
                    await after_a_pause(len(unseen))
                if (wish := unseen.pop(key, None)) != call and not (alike and alike(wish, call)):
                    differing[key] = call
            missing = list(unseen) if found else []
            for start in range(0, len(missing), KEYS_BETWEEN_BREAKS):
                for key in missing[start : start + KEYS_BETWEEN_BREAKS]:
                    del found[key]
                await asyncio.sleep(0)
        finally:
            self._unread = None
        believed, found = self._installed, found if found else {}
        found |= differing
        for key in written:
            found.pop(key, None)
            found |= {key: believed[key]} if key in believed else {}
        odd = (key for key in islice(chain(differing, missing), 10_000) if key not in written)
        self.surprises = sum(believed.get(key) != found.get(key) for key in odd)
        self.surprises += 0 if found else len(believed)
        self._installed = found
        return differing

    async def _write(
        self, tables: Tables, keys: _Lots, whole: bool = False, is_overtaking: bool = False
    ) -> list[str]:
        if not is_overtaking:
            self._overtaken = set(self._passing)
        refusals: list[str] = []
        grace = 0.0
        for step, entries in await self._by_step(tables, keys):
            waiting = self._in_batches(*entries)
            if step < len(RANKS) or 2 * len(RANKS) - step >= _FIRST_USER:
                grace = self._grace
            elif grace:
                await asyncio.sleep(grace)
                grace = 0

            async def send(waiting: Batches = waiting) -> None:
                for batch in waiting:
                    if is_overtaking or self._overtaken.isdisjoint(
                        _keys_of(batch, self._overtaken)
                    ):
                        refusals.extend(await self._send(tables, batch))
                    else:
                        async with self._overtaking:
                            refusals.extend(await self._send(tables, self._anew(tables, batch)))
                    if refusals and whole:
                        waiting.close()

            # While the switch works on one batch, the next is made ready.
            senders = (send() for _ in range(1 + (len(entries[0]) > BATCH)))
            for failure in filter(None, await asyncio.gather(*senders, return_exceptions=True)):
                raise failure
            if refusals and whole:
                break
        return refusals

    async def _by_step(self, tables: Tables, keys: _Lots) -> list[tuple[int, _Step]]:
        """The keys that differ, each with what is wanted of it now."""
        steps: dict[int, _Step] = defaultdict(lambda: ([], []))
        spreading = _halved({}, tables)
        for count, some in enumerate(keys):
            if count > 1:
                await asyncio.sleep(0)
            installed, refused = self._installed, self.refused
            wanted = _halved(self.wanted, tables) or self.wanted
            for key in spreading.spread(some) if spreading else some:
                if refused:
                    refused.pop(key, None)
                if (new := wanted.get(key)) != (installed.get(key) if installed else None):
                    step = steps[_RANK[key[0]] if new else 2 * len(RANKS) - _RANK[key[0]]]
                    step[0].append(key)
                    step[1].append(new)
        return sorted(steps.items())

    def _in_batches(self, keys: list[Key], calls: list[Call | None]) -> Batches:
        """Each is made only when it is needed, since a large load's would take much memory."""
        for start in range(0, len(keys), BATCH):
            some = dict(zip(keys[start : start + BATCH], calls[start : start + BATCH], strict=True))
            found = zip(some, map(self._installed.get, some), some.values(), strict=True)
            yield [tuple.__new__(Update, each) for each in found if each[1] != each[2]]

    def _anew(self, tables: Tables, batch: list[Update]) -> list[Update]:
        """What is left to do of a batch, some of whose keys have been written meanwhile."""
        found = (Update(key, self._installed.get(key), new) for key, _, new in batch)
        wanted = _halved(self.wanted, tables) or self.wanted
        return [u for u in found if u.old != u.new and wanted.get(u.key) == u.new]

    async def _send(self, tables: Tables, batch: list[Update]) -> list[str]:
        if not batch:
            return []
        done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._flying[done] = batch
        if self._unread is not None:
            self._unread.update(update.key for update in batch)
        try:
            causes = await tables.write(batch)
        finally:
            del self._flying[done]
            done.set_result(None)
        self.writes += len(batch) - len(causes)
        installed = self._installed
        for index, (key, _, new) in enumerate(batch):
            if index in causes:
                self.refused[key] = causes[index]
            elif new:
                installed[key] = new
            else:
                installed.pop(key, None)
        return [f"{batch[index].key}: {cause}" for index, cause in causes.items()]


def _halved(wanted: Entries, tables: Tables) -> Halved | None:
    fields = getattr(tables, "halved", None)
    return Halved(wanted, fields) if fields else None


def _listed(entries: Entries) -> list[Key]:
    with making_copies(len(entries)):
        return list(entries)


def _in_lots(keys: Iterable[Key]) -> Iterator[list[Key]]:
    waiting = iter(keys)
    return iter(lambda: list(islice(waiting, KEYS_BETWEEN_BREAKS)), [])


def _keys_of(batch: list[Update], among: set[Key]) -> Iterator[Key]:
    """Hashing a batch's keys takes time, which is spared while nothing has overtaken."""
    return (update.key for update in batch) if among else iter(())


async def _scan(tables: Tables) -> AsyncIterator[tuple[Key, Call]]:
    if scan := getattr(tables, "scan", None):
        async for entry in scan():
            yield entry
    else:
        for entry in (await tables.read()).items():
            yield entry
