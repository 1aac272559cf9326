"""Makes a switch's tables equal to the wanted entries, with as few writes as it can."""

import asyncio
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, Protocol

from p4mpls.tables import RANKS, Call, Entries, Key

# A refusal describes every update of its batch, and has to fit in gRPC's trailers.
BATCH = 1000

_RANK = {table: rank for rank, tables in enumerate(RANKS) for table in tables}


class Update(NamedTuple):
    key: Key
    old: Call | None
    new: Call | None


class Tables(Protocol):
    async def read(self) -> Entries: ...

    async def write(self, updates: Sequence[Update]) -> dict[int, str]:
        """Return the cause for each update that was refused, by its index."""


def batches(updates: Iterable[Update]) -> Iterator[list[Update]]:
    """Referents come before their users and deletions last, since a batch has no inner order."""
    groups: dict[int, list[Update]] = {}
    for update in updates:
        rank = _RANK[update.key.table]
        groups.setdefault(rank if update.new else 2 * len(RANKS) - rank, []).append(update)
    for _, group in sorted(groups.items()):
        for start in range(0, len(group), BATCH):
            yield group[start : start + BATCH]


class Reconciler:
    def __init__(self, wanted: Entries) -> None:
        self.wanted = dict(wanted)
        self.writes = 0
        self._installed: Entries = {}
        self._lock = asyncio.Lock()

    async def audit(self, tables: Tables) -> list[str]:
        """Read the switch and repair it. Return what it refused."""
        async with self._lock:
            self._installed = await tables.read()
            keys = self.wanted.keys() | self._installed.keys()
            refusals = await self._write(tables, keys)
            # Deletions come last, and may have made the room that was lacking.
            return await self._write(tables, keys) if refusals else []

    async def change(self, tables: Tables, put: Entries, remove: Sequence[Key] = ()) -> list[str]:
        for key in remove:
            self.wanted.pop(key, None)
        self.wanted |= put
        async with self._lock:
            return await self._write(tables, {*put, *remove})

    async def _write(self, tables: Tables, keys: Iterable[Key]) -> list[str]:
        installed, refusals = self._installed, []
        updates = (Update(key, installed.get(key), self.wanted.get(key)) for key in keys)
        for batch in batches(update for update in updates if update.old != update.new):
            causes = await tables.write(batch)
            self.writes += len(batch) - len(causes)
            for index, (key, _, new) in enumerate(batch):
                if index in causes:
                    refusals.append(f"{key}: {causes[index]}")
                elif new:
                    installed[key] = new
                else:
                    del installed[key]
        return refusals
