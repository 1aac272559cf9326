"""One supervised GoBGP speaker: keeps it running, and equal to what is wanted of it."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AbstractAsyncContextManager, suppress
from itertools import count
from pathlib import Path
from typing import Any

import grpc

from p4mpls.errors import P4mplsError
from p4mpls.model.bgp import FAMILIES
from p4mpls.model.values import known_prefix
from p4mpls.protocols.bgp import requests
from p4mpls.protocols.bgp.api import FAMILY_OF, family, message
from p4mpls.protocols.bgp.exporting import Announcement
from p4mpls.protocols.bgp.process import CALL_SECONDS, Gobgp, Note, running_gobgpd
from p4mpls.protocols.bgp.received import Labelled, Nlri, Received, Table, Update
from p4mpls.protocols.bgp.requests import Identity, Session
from p4mpls.protocols.bgp.sessions import STATES, SessionState, error_in
from p4mpls.protocols.bgp.updates import read_updates

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.1, 10.0
# How often it asks gobgpd about its peers: while routes are stale, and otherwise.
BUSY_POLL_SECONDS, IDLE_POLL_SECONDS = 0.2, 5.0
# How long a NOTIFICATION may take to leave, once gobgpd has sent it; and to be sent.
_FAREWELL_SECONDS, _CLOSING_SECONDS = 0.2, 5.0
# GoBGP takes the End-of-RIB for granted from a peer that restarts too. That one gets this long.
_LEAST_RESEND_SECONDS = 2 * requests.DEFERRAL_SECONDS
_PATHS_A_CALL = 200
_ADJ_RIB_IN = 1
_LIST_ADJ_RIB_IN = 2
# The most that a peer can ask for. GoBGP says when its real restart time has ended.
_LONGEST_RESTART = 4095

# Makes the place where a speaker runs, and gives what a child process calls to go there.
Home = Callable[[], AbstractAsyncContextManager[Callable[[], None]]]


class _Changed(Exception):
    """The speaker must start again, with another identity."""


async def start(api: Gobgp, identity: Identity, reply: str | None = "Event") -> Any:
    """Give a new gobgpd its identity and policy, and return the stream of its events."""
    await api.call("StartBgp", requests.start_request(identity))
    await api.call("SetPolicies", requests.policies_request({}, {}))
    for request in requests.assignment_requests():
        await api.call("SetPolicyAssignment", request)
    watch = message("Watch", peers={}, tables={"filters": [{"kind": _ADJ_RIB_IN}]})
    events = api.stream("WatchEvent", watch, reply)
    await events.read()  # Its first event says that it is watching.
    return events


class Speaker:
    """The gobgpd for one VRF's peers, or for those on the controller's own network.

    What it hears goes into `received`, and `on_heard` is called. `folder` is what the names of
    passwords' files are relative to.
    """

    def __init__(
        self, title: str, home: Home, folder: Path, received: Received, on_heard: Callable[[], None]
    ) -> None:
        self.title, self._home, self._folder = title, home, folder
        self._received, self._on_heard = received, on_heard
        self.states: dict[str, SessionState] = {}
        # Why gobgpd does not run.
        self.trouble: str | None = None
        self._identity: Identity | None = None
        self._sessions: Mapping[str, Session] = {}
        self._routes: dict[tuple[str, Nlri], Announcement] = {}
        # How many routes there are of each family, and how many of these each peer does not get.
        self._counts: Counter[tuple[str, str | None]] = Counter()
        self._marks: dict[str, int] = {}
        self._numbers = count(1)
        self._wake, self._doubt = asyncio.Event(), asyncio.Event()
        # What the running gobgpd has: its API, its peers' requests and their names by address.
        self._api: Gobgp | None = None
        self._added: dict[str, Any] = {}
        self._names: dict[str, str] = {}
        self._unsent: dict[tuple[str, Nlri], None] = {}
        # While a table is being listed, the routes that have been heard of since that began.
        self._newer: set[tuple[Table, Nlri]] | None = None
        # For each address whose session is established, what is set when that ends.
        self._endings: dict[str, asyncio.Event] = {}

    def configure(self, identity: Identity, sessions: Mapping[str, Session]) -> None:
        """Call it once the routes are right for these peers, which may hear them at once."""
        self._identity, self._sessions = identity, sessions
        self.states = {name: self.states.get(name) or SessionState() for name in sessions}
        self._wake.set()

    def announce(self, name: str, nlri: Nlri, route: Announcement | None) -> None:
        if (old := self._routes.get(place := (name, nlri))) == route:
            return
        for each, step in ((old, -1), (route, 1)):
            for peer in (None, *each.barred) if each else ():
                self._counts[name, peer] += step
        if route:
            self._routes[place] = route
            for peer in route.barred:
                self._mark(peer)
        else:
            del self._routes[place]
        self._unsent[place] = None
        self._wake.set()

    def announced(self, name: str) -> int:
        """How many routes a peer is offered."""
        families = self._sessions[name].peer.spoken if name in self._sessions else ()
        return sum(self._counts[each, None] - self._counts[each, name] for each in families)

    async def run(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while self._identity is None:
            await self._wake.wait()
            self._wake.clear()
        while True:
            began = time.monotonic()
            try:
                async with self._home() as enter:
                    while True:
                        with suppress(_Changed):
                            await self._serve(enter)
            except P4mplsError as error:
                if str(error) != self.trouble:
                    log.error("%s: starting again: %s", self.title, error)
                self.trouble = str(error)
            if time.monotonic() - began > LAST_RETRY_SECONDS:
                delay = FIRST_RETRY_SECONDS
            await asyncio.sleep(delay)
            delay = min(2 * delay, LAST_RETRY_SECONDS)

    async def take_leave(self) -> None:
        """End the sessions in a way that makes the peers drop this speaker's routes."""
        self._sessions, names = {}, list(self._names)
        if self._api and names:
            with suppress(grpc.RpcError, TimeoutError):
                async with asyncio.timeout(_CLOSING_SECONDS):
                    for address in names:
                        await self._delete(self._api, address)
            await asyncio.sleep(_FAREWELL_SECONDS)

    async def _serve(self, enter: Callable[[], None]) -> None:
        async with running_gobgpd(enter, self._on_note) as api:
            identity = self._identity
            assert identity is not None
            events = await start(api, identity)
            self._api, self.trouble, self._unsent = api, None, dict.fromkeys(self._routes)
            jobs = self._listen(events), self._tell(api, identity), self._poll(api)
            tasks = [asyncio.ensure_future(job) for job in jobs]
            try:
                await asyncio.gather(*tasks)
            finally:
                for task in tasks:
                    task.cancel()
                self._lost()
                await asyncio.gather(*tasks, return_exceptions=True)

    def _lost(self) -> None:
        for name, state in self.states.items():
            if state.since is not None:
                state.flaps, state.last_error = state.flaps + 1, "the speaker started again"
            state.state, state.since = "idle", None
            for table in self._tables(name):
                table.make_stale(self._sessions[name].restart_time, is_own_restart=True)
        self._api, self._added, self._names, self._endings = None, {}, {}, {}

    async def _tell(self, api: Gobgp, identity: Identity) -> None:
        """The policy comes first and the peers last, so that none hears what it should not."""
        policy = None
        while True:
            self._wake.clear()
            if self._identity != identity:
                if self._identity and self._identity[:2] != identity[:2]:
                    for address in list(self._names):
                        await self._delete(api, address)
                    await asyncio.sleep(_FAREWELL_SECONDS)
                raise _Changed
            sessions = self._sessions
            wanted = self._peer_requests(sessions)
            for address, name in list(self._names.items()):
                if wanted.get(name) != self._added.get(name):
                    await self._delete(api, address)
            marks = {name: self._mark(name) for name in sessions}
            if policy != (new := requests.policies_request(sessions, marks)):
                await api.call("SetPolicies", new)
                policy = new
            while unsent := self._unsent:
                some = [unsent.popitem()[0] for _ in range(min(_PATHS_A_CALL, len(unsent)))]
                paths = [requests.path_message(*p, self._routes.get(p), self._marks) for p in some]
                await self._send(api, dict(zip(some, paths, strict=True)))
            for name, request in wanted.items():
                if name not in self._added and sessions is self._sessions:
                    await self._add(api, name, request)
            with suppress(TimeoutError):  # A password's file may change.
                await asyncio.wait_for(self._wake.wait(), IDLE_POLL_SECONDS)

    async def _send(self, api: Gobgp, paths: dict[tuple[str, Nlri], Any]) -> None:
        """A route that gobgpd refuses, perhaps for what a peer put into it, holds up no other."""
        try:
            await api.send("AddPathStream", [message("AddPaths", paths=paths.values())])
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            if len(paths) == 1:
                ((name, (_, start, length)),) = paths
                prefix = known_prefix(FAMILIES[name].version, start, length)
                log.warning("%s: cannot announce %s: %r", self.title, prefix, error.details())
                return
            for place, path in paths.items():
                await self._send(api, {place: path})

    def _peer_requests(self, sessions: Mapping[str, Session]) -> dict[str, tuple[Any, ...]]:
        """A session goes on if its password can no longer be read."""
        made = {}
        for name, session in sessions.items():
            if session.cut:
                self._report(name, session.cut)
                continue
            try:
                where = session.peer.password
                password = requests.read_password(where, self._folder) if where else ""
            except P4mplsError as error:
                self._report(name, str(error))
                if name in self._added and self._added[name][2] == where:
                    made[name] = self._added[name]
            else:
                # A table that has been made afresh is filled only by a new session.
                request = requests.peer_request(session, password)
                made[name] = request, session.next_hops, where, self._tables(name)
        return made

    async def _add(self, api: Gobgp, name: str, wanted: tuple[Any, ...]) -> None:
        address = wanted[0].peer.settings.address
        self._added[name], self._names[address] = wanted, name
        try:
            await api.call("AddPeer", wanted[0])
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                raise
            del self._added[name], self._names[address]
            self._report(name, f"gobgpd refused the peer: {error.details()}")

    async def _delete(self, api: Gobgp, address: str) -> None:
        if (name := self._names.pop(address, None)) is not None:
            request = self._added.pop(name)[0]
            self._set_state(name, "idle")
            for table in self._tables(name):
                table.make_stale(0, is_own_restart=False)
                table.deadline = 0
            self._on_heard()
            if request.peer.settings.password:
                await api.call("UpdatePeer", requests.without_password(request))
            await api.call("DeletePeer", message("ForAddress", address=address))
            # What is yet to be heard of this session must not be taken for the next one's.
            if ending := self._endings.get(address):
                with suppress(TimeoutError):
                    await asyncio.wait_for(ending.wait(), _CLOSING_SECONDS)

    async def _listen(self, events: Any) -> None:
        take = self._received.take
        while (event := await events.read()) is not grpc.aio.EOF:
            if paths := event.table.paths:
                for update in read_updates(paths, self._table_of):
                    take(update)
                    if self._newer is not None:
                        self._newer.update((update.table, nlri) for nlri, _ in update.routes)
                self._on_heard()
            else:
                peer = event.peer.peer
                self._on_state(
                    peer.settings.address, STATES[min(peer.state.session, len(STATES) - 1)]
                )
        raise P4mplsError("gobgpd: it has stopped telling of routes")

    def _on_state(self, address: str, new: str) -> None:
        if new == "established":
            self._endings.setdefault(address, asyncio.Event())
        elif ending := self._endings.pop(address, None):
            ending.set()
        if name := self._names.get(address):
            self._set_state(name, new)

    def _set_state(self, name: str, new: str) -> None:
        if (state := self.states.get(name)) is None or state.state == new:
            return
        was_up, state.state = state.since is not None, new
        if new == "established":
            state.since = time.monotonic()
            log.info("%s: peer %r is up", self.title, name)
            for table in self._tables(name):
                if table.stale and not table.is_own_restart:
                    table.deadline = state.since + self._sessions[name].restart_time
        elif was_up:
            state.since, state.flaps = None, state.flaps + 1
            log.warning("%s: peer %r is down", self.title, name)
            for table in self._tables(name):
                table.make_stale(_LONGEST_RESTART, is_own_restart=False)
        self._doubt.set()

    async def _poll(self, api: Gobgp) -> None:
        """GoBGP's events say nothing of End-of-RIB, or of whether a peer restarts gracefully."""
        surplus: dict[Table, int] = {}
        while True:
            self._doubt.clear()
            tables = [table for name in self._added for table in self._tables(name)]
            epochs, earlier, surplus = {table: table.epoch for table in tables}, surplus, {}
            listed = api.stream("ListPeer", message("ForAddress"), "ForPeer", CALL_SECONDS)
            for peer in [each.peer async for each in listed]:
                for each in peer.families:
                    name = FAMILY_OF[each.wanted.family.afi, each.wanted.family.safi]
                    table = self._table_of(peer.settings.address, name)
                    if table and epochs.get(table) == table.epoch:
                        surplus[table] = self._judge(table, peer, each)
            # A listing is slow, and most surpluses are only withdrawals that are on their way.
            for table in [t for t, more in surplus.items() if more and earlier.get(t) == more]:
                await self._find_reflected(api, table)
                del surplus[table]
            is_busy = any(table.stale for table in tables)
            with suppress(TimeoutError):
                seconds = BUSY_POLL_SECONDS if is_busy else IDLE_POLL_SECONDS
                await asyncio.wait_for(self._doubt.wait(), seconds)

    def _judge(self, table: Table, peer: Any, own: Any) -> int:
        """End a wait that is over. Return how many more routes there are than GoBGP accepts."""
        is_up = STATES[peer.state.session] == "established"
        if table.stale:
            # The count says whether the events have caught up with the End-of-RIB.
            is_complete = own.restart.state.has_ended and table.fresh >= own.counts.accepted
            since = self.states[table.name].since if table.name in self.states else None
            is_complete &= since is not None and time.monotonic() - since > _LEAST_RESEND_SECONDS
            # GoBGP keeps a lost peer's routes for just as long as that may be restarting.
            is_awaited = table.is_own_restart or own.counts.received
            if is_complete if is_up else not is_awaited:
                table.deadline = 0
                self._on_heard()
        elif is_up and own.counts.received > own.counts.accepted < table.fresh:
            return int(table.fresh - own.counts.accepted)
        return 0

    async def _find_reflected(self, api: Gobgp, table: Table) -> None:
        """GoBGP has no event for a route that a reflector replaces by our own."""
        request = message(
            "ListPaths", table=_LIST_ADJ_RIB_IN, peer=table.address, family=family(table.family)
        )
        own, found = self._identity and self._identity.router_id, list[Labelled]()
        self._newer = newer = set[tuple[Table, Nlri]]()
        try:
            async for each in api.stream("ListPath", request, "Listed"):
                for _, attributes, routes in read_updates(each.destination.paths, lambda *_: table):
                    found += routes if attributes and attributes.originator == own else ()
        finally:
            self._newer = None
        if gone := [route for route in found if (table, route[0]) not in newer]:
            self._received.take(Update(table, None, gone))
            self._on_heard()

    def _on_note(self, note: Note) -> None:
        if (name := self._names.get(str(note.get("Key")))) and (error := error_in(note)):
            self._report(name, error)

    def _report(self, name: str, error: str) -> None:
        if (state := self.states.get(name)) and state.last_error != error:
            state.last_error = error
            log.warning("%s: peer %r: %s", self.title, name, error)

    def _mark(self, name: str) -> int:
        return self._marks.get(name) or self._marks.setdefault(name, next(self._numbers))

    def _table_of(self, address: str, name: str) -> Table | None:
        table = self._received.tables.get((self._names.get(address, ""), name))
        return table if table and table.address == address else None

    def _tables(self, name: str) -> list[Table]:
        families = self._sessions[name].peer.spoken if name in self._sessions else ()
        return [table for each in families if (table := self._received.tables.get((name, each)))]
