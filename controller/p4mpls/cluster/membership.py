"""Keeps one node's place in the cluster, and removes the nodes that have lost theirs.

A node is a member for as long as it has a row in `nodes`. Its switches' leases go with that row.
All times that decide are the database's.
"""

import asyncio
import logging
import secrets
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from p4mpls.cluster.leases import Member, View, view_of
from p4mpls.errors import P4mplsError
from p4mpls.service.database import Database, Unavailable
from p4mpls.service.failures import NotStored
from p4mpls.service.postgresql import PostgresStore

log = logging.getLogger(__name__)

# A node that has not renewed its place for this long loses it. It renews ten times as often.
LEASE_SECONDS = 5.0
# A node whose event loop has been stuck for this long stops renewing.
STUCK_SECONDS = 60.0

_TAG = "p4mpls node "
_RENEW = "UPDATE nodes SET expires = now() + ? * interval '1 second' WHERE life = ?"
_JOIN = """
    INSERT INTO nodes VALUES (?, ?, ?, ?, ?, now() + ? * interval '1 second')
    ON CONFLICT DO NOTHING"""
# A frozen node would keep its locks for ever.
_END_SESSIONS = f"""
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user
      AND starts_with(application_name, '{_TAG}')
      AND application_name NOT IN (SELECT '{_TAG}' || life FROM nodes WHERE expires > now())"""
_END_OWN_SESSIONS = (
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = ?"
)
_REMOVE = """
    DELETE FROM nodes WHERE life IN (
        SELECT life FROM nodes WHERE expires < now() AND (? OR name = ?) FOR UPDATE SKIP LOCKED)
    RETURNING name"""


class Membership:
    """A thread of its own renews the lease, so that a busy node does not pass for a dead one."""

    def __init__(self, url: str, name: str, address: str, rest_url: str, key: str) -> None:
        self.lease, self.beat = LEASE_SECONDS, LEASE_SECONDS / 10
        self.me = Member(name, secrets.token_hex(8), address, rest_url, key)
        self.view = View({}, {}, 0)
        # Why the database cannot be used just now, if it cannot.
        self.trouble: str | None = None
        # Set once the others have removed this node. It must give up its switches, and `rejoin`.
        self.is_expelled = False
        # Called in the thread after each renewal.
        self.chores: list[Callable[[Database], None]] = []
        self._database = Database(url, f"p4mpls lease of {name}", 0.6 * self.lease)
        self._stores: list[PostgresStore] = []
        self._has_joined = self._is_leaving = False
        self._in_touch_since = self._renewed = self._loop_seen = time.monotonic()
        self._wake, self._waiting = threading.Event(), list[Future[None]]()
        self._thread = threading.Thread(target=self._run, name="lease", daemon=True)

    @property
    def is_member(self) -> bool:
        return self.me.life in self.view.members

    @property
    def has_lapsed(self) -> bool:
        """Whether others may have this node's switches by now."""
        return time.monotonic() - self._renewed > self.lease

    def enlist(self, store: PostgresStore) -> None:
        """From now on it writes only while this node is a member, and fails fast in an outage."""
        self._stores.append(store)
        store.fence, store.database.is_away = self._fence, lambda: self.trouble is not None
        self._tag(store)

    async def join(self) -> None:
        """An earlier run under the same name is waited out."""
        self._thread.start()
        deadline = time.monotonic() + 2 * self.lease
        while not self.is_member:
            if time.monotonic() > deadline:
                cause = f"a node named {self.me.name!r} runs already; give this one another --node"
                raise P4mplsError(self.trouble or cause)
            await self.next_view(self.beat if self.trouble or self.view.members else 0)

    async def rejoin(self) -> None:
        """Begin a new life, which holds no lease."""
        self.me = self.me._replace(life=secrets.token_hex(8))
        for store in self._stores:
            await asyncio.to_thread(self._tag, store)
        self._has_joined, self.is_expelled = False, False

    async def leave(self) -> None:
        """The others need not wait for the lease to run out."""
        self._is_leaving = True
        self._wake.set()
        if self._thread.ident:
            await asyncio.to_thread(self._thread.join)

    async def next_view(self, seconds: float = 0) -> None:
        """Wait for a view that is read after this call. It is hurried after so many seconds."""
        self._waiting.append(made := Future[None]())
        if not (await asyncio.wait([done := asyncio.wrap_future(made)], timeout=seconds))[0]:
            self._wake.set()
            await done

    async def vouch(self) -> None:
        """For ever: show that the event loop turns, however long the node takes over a load."""
        while True:
            self._loop_seen = time.monotonic()
            await asyncio.sleep(self.lease)

    async def refresh(self) -> None:
        """The same at once, unless the database is away."""
        if not self.trouble:
            await self.next_view()

    def _tag(self, store: PostgresStore) -> None:
        store.database.tag = _TAG + self.me.life
        store.close()

    def _fence(self, database: Database) -> None:
        """The lock keeps the node from being removed before its write has ended."""
        if not database.run("SELECT FROM nodes WHERE life = ? FOR KEY SHARE", self.me.life):
            raise Unavailable(f"the node {self.me.name!r} has lost its place in the cluster")

    def _run(self) -> None:
        while not self._is_leaving:
            self._wake.clear()
            waiting = [self._waiting.pop() for _ in range(len(self._waiting))]
            if time.monotonic() - self._loop_seen < STUCK_SECONDS:
                self._try_beat()
            for each in waiting:
                if each.set_running_or_notify_cancel():
                    each.set_result(None)
            self._wake.wait(self.beat)
        if not self.trouble:
            with suppress(NotStored):
                self._database.run(_END_OWN_SESSIONS, _TAG + self.me.life)
                self._database.run("DELETE FROM nodes WHERE life = ?", self.me.life)
        self.trouble = "the node is stopping"
        self._database.close()

    def _try_beat(self) -> None:
        try:
            self._beat(self._database)
        except NotStored as error:
            if not self.trouble:
                log.error("%s; switches are still served, and changes are refused", error)
            self.trouble = str(error)
        else:
            if self.trouble:
                log.info("the store is back")
            self.trouble = None

    def _beat(self, database: Database) -> None:
        me, began = self.me, time.monotonic()
        if self.trouble or began - self._renewed > self.lease / 2:
            self._in_touch_since = began
        if not self._has_joined:
            if any(each.name == me.name for each in self.view.members.values()):
                self._remove_the_dead(database, only_namesakes=True)
            database.rows(_JOIN, *me, self.lease)
        if database.rows(f"{_RENEW} RETURNING life", self.lease, me.life):
            self._has_joined, self._renewed = True, began
        elif self._has_joined and me is self.me:
            self.is_expelled = True
        # After an outage every lease has run out. Each node gets a whole lease to renew its own.
        if began - self._in_touch_since > self.lease:
            self._remove_the_dead(database, only_namesakes=False)
        for chore in self.chores:
            chore(database)
        self.view = view_of(database)

    def _remove_the_dead(self, database: Database, only_namesakes: bool) -> None:
        database.rows(_END_SESSIONS)
        for (name,) in database.rows(_REMOVE, not only_namesakes, self.me.name):
            log.warning("the lease of the node %r has run out", name)
