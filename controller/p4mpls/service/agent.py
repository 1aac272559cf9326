"""Wires up the parts that look after one switch, and connects to it again if it must."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Coroutine, Iterable
from typing import Any

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.model.service_port import ServicePort
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.p4runtime.ports import Follower
from p4mpls.p4runtime.session import Deposed, Disconnected, Session, connect
from p4mpls.p4runtime.tables import Entries, Key
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.service import counters, recovery
from p4mpls.service.bfd import with_bfd
from p4mpls.service.election import Election
from p4mpls.service.punts import PuntServer
from p4mpls.service.upgrade import Upgrader
from p4mpls.slowpath.punt import Effects
from p4mpls.worker.card import ServiceCard

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.02
LAST_RETRY_SECONDS = 1.0
PORT_STATE_SECONDS = 2.0
# How long a packet may be between ingress and egress. The built-in switch does both in one step.
GRACE_SECONDS = dict.fromkeys(("builtin", "tna-sim", "t2na-sim"), 0.0)
GRACE_SECONDS |= dict.fromkeys(("bmv2", "tofino", "tofino2"), 0.1)

Clock = Callable[[], float]
PortStates = dict[int, bool]


class Cabled(P4Runtime):
    """How to reach a switch of a lab, which has laid a `spare` cable for its service port."""

    spare: ServicePort


class Agent:
    """Looks after one switch: its connection, its tables and its punts.

    With a `clock` of the caller's, the caller also runs the timers, by `tick`. With a `memory`,
    even an empty one, it takes over what an earlier controller had learned, and calls `on_memory`
    when that changes.
    """

    def __init__(
        self,
        plan: Plan,
        pipeline: Pipeline,
        connection: P4Runtime,
        *,
        clock: Clock | None = None,
        metered: bool = True,
        memory: recovery.Memory | None = None,
        keyring: Keyring | None = None,
        election: Election | None = None,
    ) -> None:
        self.name, self.connection, self.clock = (
            plan.routing.name,
            connection,
            clock or time.monotonic,
        )
        self._pipeline, self._real_time = pipeline, clock is None
        self.slow_path = SlowPath(plan, self._real_time, keyring)
        self._programmer = Upgrader(
            plan, self.slow_path, GRACE_SECONDS[connection.target], metered, pipeline, connection
        )
        self._programmer.on_tunnel_state, self._programmer.on_read = self._remember, self._recover
        self._punts = PuntServer(
            self.name, self.slow_path, self._programmer, lambda: self.clock(), self._real_time
        )
        self.card = ServiceCard(
            self.name,
            self.slow_path,
            lambda: codec_for(pipeline),
            self._serve_passed_on,
            lambda: self.clock(),
            connection.spare if isinstance(connection, Cabled) else None,
        )
        if self._real_time:  # A worker has no other clock.
            self.slow_path.card = self.card
            self.slow_path.register(self.card)
        self._election = election or Election(connection.election_id)
        self.reconciler, self.progress = self._programmer.reconciler, self._punts.progress
        self.on_memory: Callable[[recovery.Memory], None] = lambda memory: None
        self.ready = asyncio.Event()
        self.port_follower = Follower(self.name)
        # `connecting`, `standby` or `ready`.
        self.state, self.trouble = "connecting", ""
        # Why the switch, though it answers, cannot be programmed.
        self.refusal: P4mplsError | None = None
        self._recovers = memory is not None
        self._session: Session | None = None
        recovery.remember(memory or {}, self.slow_path, plan, self.clock())
        self.adopt(plan)

    @property
    def plan(self) -> Plan:
        return self._programmer.plan

    @property
    def punts_served(self) -> int:
        return self._punts.served

    @property
    def packets_sent(self) -> int:
        return self._punts.packets_sent

    @property
    def session(self) -> Session:
        if self._session is None:
            raise Disconnected(f"{self.name} is not connected")
        return self._session

    @property
    def in_sync(self) -> bool:
        return self.ready.is_set() and not self._programmer.is_behind

    @property
    def pipeline_note(self) -> str:
        """Says so, if the switch has been left with an earlier release's pipeline."""
        return self._programmer.note

    @property
    def trouble(self) -> str:
        """Why it is not ready; or else the `pipeline_note`, unless refused entries matter more."""
        return self._trouble or ("" if self.reconciler.refused else self.pipeline_note)

    @trouble.setter
    def trouble(self, cause: str) -> None:
        self._trouble = cause

    def adopt(self, plan: Plan, delta: PlanDelta | None = None) -> Collection[Key]:
        """Want this plan's entries, with what has been learned. Return the keys to `push`."""
        return self._programmer.adopt(plan, delta)

    def catch_up_later(self) -> None:
        """Have the next audit come as soon as the switch answers."""
        self._programmer.in_doubt.set()

    async def push(self, keys: Iterable[Key]) -> list[str] | None:
        """Write what is now wanted. Return what was refused; or None if it has to wait."""
        if self._session is None:
            self.catch_up_later()
            return None
        return await self._programmer.push(self._session, keys)

    async def tick(self) -> None:
        await self.carry_out(self.slow_path.tick(self.clock()))

    async def carry_out(self, effects: Effects) -> None:
        await self._punts.carry_out(lambda: self.session, effects)

    async def drops(self) -> Counter[str]:
        return await counters.pipeline_drops(self.session) + self.slow_path.drops

    async def run(self) -> None:
        """Serve the switch for ever, whatever it does. Its worker outlasts a connection."""
        try:
            await _together([self._stay_connected(), self.card.run()])
        finally:
            self.card.lead(False)

    async def _stay_connected(self) -> None:
        delay = FIRST_RETRY_SECONDS
        while True:
            try:
                await self.serve()
            except (Disconnected, P4mplsError) as error:
                self.refusal = error if isinstance(error, P4mplsError) else None
                if self.ready.is_set():
                    delay = FIRST_RETRY_SECONDS
                    self.ready.clear()
                self.state = "standby" if isinstance(error, Deposed) else "connecting"
                if isinstance(error, Deposed):
                    self.card.lead(False)
                    self.slow_path.bfd.start_afresh()
                if str(error) != self.trouble:
                    self.trouble = str(error)
                    level = logging.ERROR if self.refusal else logging.INFO
                    log.log(
                        level, "%s: waiting for %s (%s)", self.name, self.connection.address, error
                    )
            await asyncio.sleep(delay)
            delay = min(2 * delay, LAST_RETRY_SECONDS)

    async def serve(self) -> None:
        """Serve the switch over one connection, and raise the cause of its end."""
        async with connect(self.connection, codec_for(self._pipeline)) as session:
            await self._punts.count_unserved(session)
            await self._election.win(session, self._stand_by)
            self.state = "connecting"
            self.card.lead(True)
            await self._programmer.meet(session)
            self._programmer.is_read.clear()
            if not self._real_time:
                jobs = [self._catch_up(session, None), self._punts.serve(session)]
            else:
                ports = self.port_follower.follow(session.port_states)
                jobs = [self._punts.serve(session), self._punts.serve_queued(session)]
                jobs += [self._punts.serve_backlog(session), self._program(session, ports)]
                bfd, work = self.slow_path.bfd, _together(jobs)
                jobs = [with_bfd(work, bfd, self._punts, session, self.clock)]
            try:
                await _together(jobs)
            finally:
                self._session = None

    async def _program(self, session: Session, ports: AsyncIterator[PortStates]) -> None:
        """Timers start once the tables are written, since no answer can be punted before."""
        first = asyncio.ensure_future(anext(ports, {}))
        try:
            await self._catch_up(session, first)
            jobs = [self._punts.run_timers(session), self._programmer.run_audits(session)]
            await _together([*jobs, self._follow_ports(session, first, ports)])
        finally:
            first.cancel()
            await asyncio.gather(first, return_exceptions=True)

    async def _catch_up(self, session: Session, ports: asyncio.Future[PortStates] | None) -> None:
        if ports and self.plan.watched:
            await asyncio.wait([ports], timeout=PORT_STATE_SECONDS)
            effects = self.slow_path.paths.set_ports(ports.result() if ports.done() else {})
            self.reconciler.want(effects.put, effects.remove)
        before = self.reconciler.writes
        refusals = await self._programmer.audit(session)
        if refusals and not self._real_time:
            raise P4mplsError(f"{self.name} refused {refusals[0]}")
        entries, writes = len(self.reconciler.wanted), self.reconciler.writes - before
        log.info("%s: ready, with %d entries (%d written)", self.name, entries, writes)
        self._session, self.state, self.trouble, self.refusal = session, "ready", "", None
        self.ready.set()

    async def _follow_ports(
        self, session: Session, first: asyncio.Future[PortStates], later: AsyncIterator[PortStates]
    ) -> None:
        await self._punts.carry_out_soon(session, self.slow_path.paths.set_ports(await first))
        async for states in later:
            await self._punts.carry_out_soon(session, self.slow_path.paths.set_ports(states))

    async def _serve_passed_on(self, punt: Punt) -> None:
        try:
            await self._punts.serve_passed_on(self.session, punt)
        except Disconnected:
            self.slow_path.drops["no_controller"] += 1

    def _stand_by(self) -> None:
        self.card.lead(False)
        self.state, self.trouble = "standby", "a higher election id leads"
        log.warning("%s: standing by, since %s", self.name, self.trouble)

    def _remember(self) -> None:
        self.card.refresh()
        self.on_memory(recovery.memory_of(self.slow_path, self.plan, self.clock()))

    def _recover(self, found: Entries) -> None:
        if self._recovers and found:
            unwanted = self.reconciler.unwanted
            effects = recovery.recover(found, self.slow_path, self.plan, self.clock(), unwanted)
            self.slow_path.bfd.recover(found, self.clock(), effects)
            self.reconciler.want(effects.put, effects.remove)
        self._recovers = False


async def _together(jobs: Iterable[Coroutine[Any, Any, None]]) -> None:
    """Run the jobs until one fails. Then end the others, and raise its error."""
    tasks = [asyncio.ensure_future(job) for job in jobs]
    try:
        await asyncio.gather(*tasks)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
