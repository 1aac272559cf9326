"""Makes a switch's tables equal to the wanted entries, with as few writes as it can."""

import asyncio
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple, Protocol

from p4mpls.tables import RANKS, Call, Entries, Key

# A refusal describes every update of its batch, and has to fit in gRPC's trailers.
BATCH = 1000

_RANK = {table: rank for rank, tables in enumerate(RANKS) for table in tables}
_FIRST_USER = _RANK["route_v4"]


class Update(NamedTuple):
    key: Key
    old: Call | None
    new: Call | None


class Tables(Protocol):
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
        for start in range(0, len(group), BATCH):
            yield group[start : start + BATCH]


class Reconciler:
    """`grace` is how long a packet may take from ingress to egress.

    What entries referred to is deleted only that long after they have changed.
    """

    def __init__(self, wanted: Entries, grace: float = 0) -> None:
        self.wanted = dict(wanted)
        self.writes = 0
        # The entries that the switch would not take as they are wanted, each with its cause.
        self.refused: dict[Key, str] = {}
        self._grace = grace
        self._installed: Entries = {}
        self._lock = asyncio.Lock()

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
        async with self._lock:
            self._installed = await tables.read()
            on_read(self._installed)
            self.refused.clear()
            keys = [*self.wanted, *(key for key in self._installed if key not in self.wanted)]
            refusals = await self._write(tables, keys)
            # Deletions come last, and may have made the room that was lacking.
            return await self._write(tables, keys) if refusals else []

    async def write(self, tables: Tables, keys: Iterable[Key], whole: bool = False) -> list[str]:
        """With `whole`, a refusal stops the rest, which may depend on what was refused."""
        async with self._lock:
            return await self._write(tables, keys, whole)

    async def change(self, tables: Tables, put: Entries, remove: Iterable[Key] = ()) -> list[str]:
        return await self.write(tables, self.want(put, remove))

    async def _write(self, tables: Tables, keys: Iterable[Key], whole: bool = False) -> list[str]:
        refusals: list[str] = []
        grace = 0.0
        for _, same_rank in groupby(batches(self._updates(keys)), lambda batch: _step(batch[0])):
            waiting = deque(same_rank)
            if (first := waiting[0][0]).new or _RANK[first.key.table] >= _FIRST_USER:
                grace = self._grace
            elif grace:
                await asyncio.sleep(grace)
                grace = 0

            async def send(waiting: deque[list[Update]] = waiting) -> None:
                while waiting and not (refusals and whole):
                    refusals.extend(await self._send(tables, waiting.popleft()))

            # While the switch works on one batch, the next is made ready.
            senders = (send() for _ in range(min(len(waiting), 2)))
            for failure in filter(None, await asyncio.gather(*senders, return_exceptions=True)):
                raise failure
            if refusals and whole:
                break
        return refusals

    def _updates(self, keys: Iterable[Key]) -> Iterator[Update]:
        installed, wanted = self._installed, self.wanted
        for key in keys:
            if self.refused:
                self.refused.pop(key, None)
            if (old := installed.get(key)) != (new := wanted.get(key)):
                yield Update(key, old, new)

    async def _send(self, tables: Tables, batch: list[Update]) -> list[str]:
        causes, installed = await tables.write(batch), self._installed
        self.writes += len(batch) - len(causes)
        for index, (key, _, new) in enumerate(batch):
            if index in causes:
                self.refused[key] = causes[index]
            elif new:
                installed[key] = new
            else:
                del installed[key]
        return [f"{batch[index].key}: {cause}" for index, cause in causes.items()]
