"""Looks after one switch: connects, programs it, serves its punts, and starts again if it must."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from typing import Any

from p4mpls import counters, recovery
from p4mpls.codes import SECURED
from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.ports import Follower
from p4mpls.p4runtime.session import Deposed, Disconnected, Session, connect
from p4mpls.pipeline import Pipeline
from p4mpls.punt_rates import punt_rates
from p4mpls.reconciler import Reconciler
from p4mpls.secure.keyring import Keyring
from p4mpls.slowpath.dispatch import SlowPath
from p4mpls.slowpath.punt import Effects, Punt
from p4mpls.tables import Entries, Key

log = logging.getLogger(__name__)

AUDIT_SECONDS = 60.0
# With more entries, audits are that much rarer, so that their share of the time stays small.
ENTRIES_AN_AUDIT = 50_000
TICK_SECONDS = 0.1
FIRST_RETRY_SECONDS = 0.02
LAST_RETRY_SECONDS = 1.0
PORT_STATE_SECONDS = 2.0
# Secured packets wait in a queue of their own, so that other punts overtake them.
SECURED_QUEUE = 512
# How long a packet may be between ingress and egress. The built-in switch does both in one step.
GRACE_SECONDS = {"builtin": 0.0, "bmv2": 0.1, "tofino": 0.1}

Clock = Callable[[], float]


class Agent:
    """With a `clock` of the caller's, the caller also runs the timers, by `tick`.

    With a `memory`, even an empty one, it takes over what an earlier controller had learned, and
    calls `on_memory` when that changes.
    """

    def __init__(
        self,
        plan: Plan,
        pipeline: Pipeline,
        reach: P4Runtime,
        *,
        clock: Clock | None = None,
        metered: bool = True,
        memory: recovery.Memory | None = None,
        keyring: Keyring | None = None,
    ) -> None:
        self.name = plan.routing.name
        self.plan = plan
        self.reach = reach
        self.clock = clock or time.monotonic
        self.slow_path = SlowPath(plan, clock is None, keyring)
        self.reconciler = Reconciler({}, GRACE_SECONDS[reach.target])
        self.on_memory: Callable[[recovery.Memory], None] = lambda memory: None
        self.ready = asyncio.Event()
        self.port_follower = Follower(self.name)
        # `connecting`, `standby` or `ready`; and why it is not ready.
        self.state, self.trouble = "connecting", ""
        # Why the switch, though it answers, cannot be programmed.
        self.refusal: P4mplsError | None = None
        # Set whenever a punt has been served.
        self.progress = asyncio.Event()
        self.punts_served = 0
        self.packets_sent = 0
        self._pipeline = pipeline
        self._real_time = clock is None
        self._metered = metered
        self._recovers = memory is not None
        self._pushes = 0
        self._in_doubt = asyncio.Event()
        self._rates_set: object = None
        # Without one in the file, the controller that started last leads.
        self._election_id = reach.election_id or time.time_ns()
        self._session: Session | None = None
        self._secured: asyncio.Queue[Punt] = asyncio.Queue(SECURED_QUEUE)
        recovery.remember(memory or {}, self.slow_path, plan, self.clock())
        self._want(plan)

    @property
    def session(self) -> Session:
        if self._session is None:
            raise Disconnected(f"{self.name} is not connected")
        return self._session

    @property
    def in_sync(self) -> bool:
        is_behind = self._pushes or self._in_doubt.is_set() or self.reconciler.refused
        return self.ready.is_set() and not is_behind

    def adopt(self, plan: Plan) -> set[Key]:
        """Want this plan's entries, with what has been learned. Return the keys to `push`."""
        old = self.reconciler.wanted
        self._want(plan)
        new = self.reconciler.wanted
        return {key for key, call in new.items() if old.get(key) != call} | (old.keys() - new)

    def _want(self, plan: Plan) -> None:
        self.plan, learned = plan, self.slow_path.adopt(plan)
        wanted = plan.entries.copy()
        limits = [] if self._metered else [key for key in wanted if key.table == "tunnel_rate"]
        for key in (*learned.remove, *limits):
            wanted.pop(key, None)
        wanted |= learned.put
        self.reconciler.wanted = wanted

    def catch_up_later(self) -> None:
        """Have the next audit come as soon as the switch answers."""
        self._in_doubt.set()

    async def push(self, keys: Iterable[Key]) -> list[str] | None:
        """Write what is now wanted. Return what was refused; or None if it has to wait."""
        if (session := self._session) is None:
            self._in_doubt.set()
            return None
        self._pushes += 1
        try:
            await self._set_up_punts(session)
            refusals = await self.reconciler.write(session, keys, whole=True)
            if not refusals and self.reconciler.refused:  # There may be room for them now.
                await self.reconciler.write(session, list(self.reconciler.refused))
            return refusals
        except Disconnected:
            self._in_doubt.set()
            return None
        except P4mplsError as error:
            return [str(error)]
        finally:
            self._pushes -= 1

    async def run(self) -> None:
        """Serve the switch for ever, whatever it does."""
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
                if str(error) != self.trouble:
                    self.trouble = str(error)
                    level = logging.ERROR if self.refusal else logging.INFO
                    log.log(level, "%s: waiting for %s (%s)", self.name, self.reach.address, error)
            await asyncio.sleep(delay)
            delay = min(2 * delay, LAST_RETRY_SECONDS)

    async def serve(self) -> None:
        """Serve the switch over one connection, and raise the cause of its end."""
        async with connect(self.reach, codec_for(self._pipeline)) as session:
            await self._count_unserved(session)
            await self._become_primary(session)
            if await session.ensure_pipeline(self._pipeline):
                log.info("%s: pipeline set", self.name)
            ports = self.port_follower.follow(session.port_states)
            news = asyncio.ensure_future(anext(ports, {})) if self._real_time else None
            tasks: list[asyncio.Future[Any]] = [news] if news else []
            try:
                await self._catch_up(session, news)
                jobs = [self._serve_punts(session)]
                if news:
                    jobs += [self._run_timers(), self._run_audits(session)]
                    jobs += [self._watch_ports(news, ports), self._serve_secured()]
                tasks += map(asyncio.ensure_future, jobs)
                await asyncio.gather(*tasks)
            finally:
                self._session = None
                for task in tasks:
                    task.cancel()
                await asyncio.gather(*tasks, return_exceptions=True)

    async def tick(self) -> None:
        await self.carry_out(self.slow_path.tick(self.clock()))

    async def drops(self) -> Counter[str]:
        return await counters.pipeline_drops(self.session) + self.slow_path.drops

    async def carry_out(self, effects: Effects) -> None:
        for level, text in effects.news:
            log.log(level, "%s: %s", self.name, text)
        if keys := self.reconciler.want(effects.put, effects.remove):
            if any(key.table in ("tunnel_mtu", "tunnel_path") for key in keys):
                self.on_memory(recovery.memory_of(self.slow_path, self.plan, self.clock()))
            self._report(await self.reconciler.write(self.session, keys))
        for packet in effects.packets:
            self.packets_sent += 1
            await self.session.send(packet)

    async def _count_unserved(self, session: Session) -> None:
        """Count the secured packets that were handed over while this controller did not listen."""
        secured = self.slow_path.secured
        while not self._secured.empty():
            self._secured.get_nowait()
        if secured.protections:
            lost = 0
            with suppress(Disconnected, P4mplsError):  # It has no pipeline yet.
                lost = await counters.not_handed_back(session)
            if lost > secured.kept:
                self.slow_path.drops["no_controller"] += lost - secured.kept
            secured.kept = lost

    async def _become_primary(self, session: Session) -> None:
        await session.bid(self._election_id)
        while True:
            won, to_beat = await session.election()
            if won:
                self.state = "connecting"
                return
            if to_beat is not None and self.reach.election_id is None:
                self._election_id = max(to_beat, self._election_id) + 1
                await session.bid(self._election_id)
            else:
                self.state, self.trouble = "standby", "a higher election id leads"
                log.warning("%s: standing by, since %s", self.name, self.trouble)

    async def _catch_up(
        self, session: Session, news: asyncio.Future[dict[int, bool]] | None
    ) -> None:
        self._rates_set = None
        await self._set_up_punts(session)
        if news and self.plan.watched:
            await asyncio.wait([news], timeout=PORT_STATE_SECONDS)
            effects = self.slow_path.paths.set_ports(news.result() if news.done() else {})
            self.reconciler.want(effects.put, effects.remove)
        before = self.reconciler.writes
        refusals = await self._audit(session)
        if refusals and not self._real_time:
            raise P4mplsError(f"{self.name} refused {refusals[0]}")
        entries, writes = len(self.reconciler.wanted), self.reconciler.writes - before
        log.info("%s: ready, with %d entries (%d written)", self.name, entries, writes)
        self._session, self.state, self.trouble, self.refusal = session, "ready", "", None
        self.ready.set()

    async def _set_up_punts(self, session: Session) -> None:
        rates = punt_rates(self.plan.routing)
        if rates != self._rates_set:
            await session.set_up_punts(rates if self._metered else dict.fromkeys(rates))
            self._rates_set = rates

    async def _audit(self, session: Session) -> list[str]:
        def on_read(found: Entries) -> None:
            self._in_doubt.clear()
            if self._recovers and found:
                recovery.recover(found, self.slow_path, self.plan, self.clock())
                self._want(self.plan)
            self._recovers = False

        self._pushes += 1
        try:
            self._report(refusals := await self.reconciler.audit(session, on_read))
        finally:
            self._pushes -= 1
        return refusals

    async def _serve_punts(self, session: Session) -> None:
        async for punt in session.punts():
            if punt.reason not in SECURED or not self._real_time:
                await self._serve_one(punt)
            elif self._secured.full():
                self.slow_path.secured.shed()
            else:
                self._secured.put_nowait(punt)

    async def _serve_secured(self) -> None:
        while True:
            await self._serve_one(await self._secured.get())
            await asyncio.sleep(0)

    async def _serve_one(self, punt: Punt) -> None:
        try:
            effects = self.slow_path.handle(punt, self.clock())
        except Exception:
            if not self._real_time:
                raise
            # A fault of the controller's own must not let one packet stop it.
            self.slow_path.drops["controller_fault"] += 1
            if self.slow_path.drops["controller_fault"] == 1:
                # A secured tunnel's clear text does not belong in a log.
                is_secret = punt.secured or punt.reason in SECURED
                log.exception(
                    "%s: could not handle %s", self.name, punt.reason if is_secret else punt
                )
            effects = Effects()
        await self.carry_out(effects)
        self.punts_served += 1
        self.progress.set()

    async def _run_timers(self) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            await self.tick()

    async def _watch_ports(
        self, first: asyncio.Future[dict[int, bool]], later: AsyncIterator[dict[int, bool]]
    ) -> None:
        await self.carry_out(self.slow_path.paths.set_ports(await first))
        async for states in later:
            await self.carry_out(self.slow_path.paths.set_ports(states))

    async def _run_audits(self, session: Session) -> None:
        while True:
            seconds = AUDIT_SECONDS * max(1, len(self.reconciler.wanted) / ENTRIES_AN_AUDIT)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._in_doubt.wait(), seconds)
            before, is_routine = self.reconciler.writes, not self._in_doubt.is_set()
            self._rates_set = None
            await self._set_up_punts(session)
            await self._audit(session)
            if is_routine and (repaired := self.reconciler.writes - before):
                log.warning("%s: repaired %d entries", self.name, repaired)

    def _report(self, refusals: list[str]) -> None:
        if refusals:
            log.error("%s: %d entries refused, first %s", self.name, len(refusals), refusals[0])
