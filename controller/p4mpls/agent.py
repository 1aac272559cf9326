"""Looks after one switch: connects, programs it, serves its punts, and starts again if it must."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Callable

from p4mpls import counters
from p4mpls.codes import ANSWERED, PUNTS, Reason
from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.session import Disconnected, Session, connect
from p4mpls.pipeline import Pipeline
from p4mpls.reconciler import Reconciler
from p4mpls.slowpath.dispatch import SlowPath
from p4mpls.slowpath.punt import Effects

log = logging.getLogger(__name__)

AUDIT_SECONDS = 60.0
TICK_SECONDS = 0.1
FIRST_RETRY_SECONDS = 0.02
LAST_RETRY_SECONDS = 1.0
# Punts a second of each kind that is not answered by an ICMP error.
PUNT_RATE = 1000
DISCOVERY_RATE_A_PORT = 300

Clock = Callable[[], float]


class Agent:
    """With a `clock` of the caller's, the caller also runs the timers, by `tick`."""

    def __init__(
        self,
        plan: Plan,
        pipeline: Pipeline,
        reach: P4Runtime,
        *,
        clock: Clock | None = None,
        metered: bool = True,
    ) -> None:
        self.name = plan.routing.name
        self.plan = plan
        self.slow_path = SlowPath(plan, probing=clock is None)
        entries = plan.entries.items()
        self.reconciler = Reconciler(
            {k: v for k, v in entries if metered or k.table != "tunnel_rate"}
        )
        self.ready = asyncio.Event()
        # Why the switch, though it answers, cannot be programmed.
        self.refusal: P4mplsError | None = None
        # Set whenever a punt has been served.
        self.progress = asyncio.Event()
        self.punts_served = 0
        self.packets_sent = 0
        self._pipeline = pipeline
        self._codec = Codec(pipeline)
        self._reach = reach
        self.clock = clock or time.monotonic
        self._real_time = clock is None
        self._metered = metered
        # Without one in the file, the controller that started last leads.
        self._election_id = reach.election_id or time.time_ns()
        self._session: Session | None = None

    @property
    def session(self) -> Session:
        if self._session is None:
            raise P4mplsError(f"{self.name} is not connected")
        return self._session

    async def run(self) -> None:
        """Serve the switch for ever, whatever it does."""
        delay, said = FIRST_RETRY_SECONDS, ""
        while True:
            try:
                await self.serve()
            except (Disconnected, P4mplsError) as error:
                self.refusal = error if isinstance(error, P4mplsError) else None
                if self.ready.is_set():
                    delay, said = FIRST_RETRY_SECONDS, ""
                    self.ready.clear()
                if str(error) != said:
                    said = str(error)
                    level = logging.ERROR if self.refusal else logging.INFO
                    log.log(level, "%s: waiting for %s (%s)", self.name, self._reach.address, said)
            await asyncio.sleep(delay)
            delay = min(2 * delay, LAST_RETRY_SECONDS)

    async def serve(self) -> None:
        """Serve the switch over one connection, and raise the cause of its end."""
        async with connect(self._reach, self._codec) as session:
            await self._become_primary(session)
            if await session.ensure_pipeline(self._pipeline):
                log.info("%s: pipeline set", self.name)
            await session.set_up_punts(self._punt_rates())
            before = self.reconciler.writes
            if refusals := await self.reconciler.audit(session):
                self._report(refusals)
                if not self._real_time:
                    raise P4mplsError(f"{self.name} refused {refusals[0]}")
            entries, writes = len(self.reconciler.wanted), self.reconciler.writes - before
            log.info("%s: ready, with %d entries (%d written)", self.name, entries, writes)
            self._session = session
            self.ready.set()
            jobs = [self._serve_punts(session)]
            if self._real_time:
                jobs += [self._run_timers(), self._run_audits(session), self._watch_ports(session)]
            tasks = [asyncio.ensure_future(job) for job in jobs]
            try:
                await asyncio.gather(*tasks)
            finally:
                self._session = None
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def tick(self) -> None:
        await self._carry_out(self.slow_path.tick(self.clock()))

    async def drops(self) -> Counter[str]:
        return await counters.pipeline_drops(self.session) + self.slow_path.drops

    async def _become_primary(self, session: Session) -> None:
        await session.bid(self._election_id)
        while True:
            won, to_beat = await session.election()
            if won:
                return
            if to_beat is not None and self._reach.election_id is None:
                self._election_id = max(to_beat, self._election_id) + 1
                await session.bid(self._election_id)
            else:
                log.warning("%s: standing by, since a higher election id leads", self.name)

    def _punt_rates(self) -> dict[tuple[str, int], int | None]:
        rate = self.plan.routing.switch.icmp.rate
        errors = None if rate == "unlimited" else rate
        answered = (*ANSWERED, Reason.TUNNEL_WARNING)
        rates: dict[tuple[str, int], int | None] = {
            (meter, reason): errors if reason in answered else PUNT_RATE
            for meter in ("ingress_punts", "egress_punts")
            for reason in PUNTS
        }
        for port in self.plan.routing.ports():
            rates["discovery_punts", port] = DISCOVERY_RATE_A_PORT
        return rates if self._metered else dict.fromkeys(rates)

    async def _serve_punts(self, session: Session) -> None:
        async for punt in session.punts():
            await self._carry_out(self.slow_path.handle(punt, self.clock()))
            self.punts_served += 1
            self.progress.set()

    async def _run_timers(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            await self.tick()

    async def _watch_ports(self, session: Session) -> None:
        if self.plan.watched:
            await self._carry_out(self.slow_path.paths.forget_ports())
            async for port, is_up in session.port_states():
                await self._carry_out(self.slow_path.paths.set_port(port, is_up))
            log.info("%s: it does not report its ports, so only neighbours are watched", self.name)

    async def _run_audits(self, session: Session) -> None:
        while True:
            await asyncio.sleep(AUDIT_SECONDS)
            before = self.reconciler.writes
            self._report(await self.reconciler.audit(session))
            if repaired := self.reconciler.writes - before:
                log.warning("%s: repaired %d entries", self.name, repaired)

    async def _carry_out(self, effects: Effects) -> None:
        for level, text in effects.news:
            log.log(level, "%s: %s", self.name, text)
        if effects.put or effects.remove:
            refusals = await self.reconciler.change(self.session, effects.put, effects.remove)
            self._report(refusals)
        for packet in effects.packets:
            self.packets_sent += 1
            await self.session.send(packet)

    def _report(self, refusals: list[str]) -> None:
        if refusals:
            log.error("%s: %d entries refused, first %s", self.name, len(refusals), refusals[0])
