"""The one line of revisions: a lock in the database, and the session that holds it.

A change holds it alone, until its switches have taken it or it has been taken back. Whoever shares
it therefore sees only revisions that will stay, and leases that no change is relying on.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager
from typing import TypeVar

from p4mpls.service.failures import NotStored
from p4mpls.service.postgresql import CHANGING, LOCKS, PostgresStore

T = TypeVar("T")


class Line:
    """Use `store` only through `run`, and only while the lock is `held`.

    If the session is lost, so is the lock, and every further call raises Unavailable.
    """

    def __init__(self, store: PostgresStore) -> None:
        self.store = store
        self._turn, self._thread = asyncio.Lock(), ThreadPoolExecutor(1, "line")
        self._pin = ExitStack()

    @asynccontextmanager
    async def held(self, alone: bool = False) -> AsyncIterator[None]:
        async with self._turn:
            try:
                await self.run(lambda: self._lock("" if alone else "_shared"))
                yield
            finally:
                self._thread.submit(self._unlock)

    async def run(self, work: Callable[[], T]) -> T:
        return await asyncio.wrap_future(self._thread.submit(work))

    async def confirm(self) -> None:
        await self.run(lambda: self.store.database.rows("SELECT"))

    async def close(self) -> None:
        await self.run(self.store.close)

    def _lock(self, kind: str) -> None:
        self.store.database.rows(f"SELECT pg_advisory_lock{kind}(?, ?)", LOCKS, CHANGING)
        self._pin.enter_context(self.store.database.pinned())

    def _unlock(self) -> None:
        with self._pin, self.store.database.pinned():
            try:
                self.store.database.rows("SELECT pg_advisory_unlock_all()")
            except NotStored:
                self.store.close()
