"""Sends probes from a running switch, and waits for their answers."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from p4mpls.model.pings import Destination
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.session import Disconnected
from p4mpls.protocols.ping.course import Course, NoWay, courses
from p4mpls.protocols.ping.messages import Mapping
from p4mpls.protocols.ping.mtu_search import MtuSearch
from p4mpls.protocols.ping.probes import LEAST_PING, Answer, Run, request
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Conflict, Invalid
from p4mpls.slowpath.punt import Drop, Effects

MOST_RUNS = 256
_LOOK_SECONDS = 0.02


class Probe:
    """One probe, and its answer once that has come."""

    def __init__(self, sequence: int, deadline: float) -> None:
        self.sequence, self.deadline = sequence, deadline
        self.answer: Answer | None = None


class Prober:
    """The probes of one ping or traceroute. `courses` has each way that they may take."""

    def __init__(self, agent: Agent, asked: Destination) -> None:
        self._agent, self._asked, self._probes = agent, asked, agent.slow_path.probes
        try:
            self.courses = courses(agent.plan.routing, agent.slow_path.paths, asked)
        except NoWay as error:
            raise Invalid([error.fault]) from None
        self._runs: dict[object, Run] = {}
        self._sent: dict[tuple[Run, int], Probe] = {}
        self._heard = asyncio.Event()
        self._on_answer: Callable[[Answer], None] = lambda answer: None

    def course(self, flow: int) -> Course:
        return self.courses[flow % len(self.courses)]

    def size(self, course: Course, wanted: int = 0) -> int:
        """That of a probe's IP packet: the one wanted, or the next that is possible."""
        if course.address:
            return max(wanted, LEAST_PING[course.source.version])
        return request(course.source, course.fec, wanted)[1]

    async def send(
        self,
        flow: int,
        size: int = 0,
        ttl: int = 255,
        df: bool = False,
        mapping: Mapping | None = None,
    ) -> Probe:
        await self._reach(course := self.course(flow))
        probe = self._make(course, effects := Effects(), flow, size, ttl, df, mapping)
        await self._carry_out(effects)
        return probe

    async def wait(self, probe: Probe) -> Answer | None:
        while probe.answer is None and self._agent.clock() < probe.deadline:
            await self._sleep_until(probe.deadline)
        return probe.answer

    async def search(self, search: MtuSearch, first_flow: int) -> None:
        """Run it to its end, by the course of its first flow."""
        await self._reach(course := self.course(first_flow))
        effects = Effects()

        def hear(answer: Answer) -> None:
            if answer.has_arrived:
                search.heard(answer.sequence, answer.time)

        def send(size: int, flow: int) -> int:
            return self._make(
                course, effects, first_flow + flow, size, df=True, is_sweep=True
            ).sequence

        self._on_answer = hear
        while True:
            search.advance(self._agent.clock(), send)
            if search.is_done:
                return
            await self._carry_out(effects)
            effects = Effects()
            while self._agent.clock() < search.due:
                await self._sleep_until(search.due)

    def close(self) -> None:
        for run in self._runs.values():
            self._probes.close(run)

    async def _reach(self, course: Course) -> None:
        """The pipeline holds a routed packet for its neighbour. An echo request waits here."""
        agent, way = self._agent, course.hop.way
        deadline = agent.clock() + max(self._asked.timeout, 1.5)
        while not course.address:
            if agent.slow_path.injector.reach(way, agent.clock(), effects := Effects()):
                return
            if agent.clock() >= deadline:
                raise Conflict(f"{agent.name} gets no answer from its next hop, {way}")
            await self._carry_out(effects)
            await asyncio.sleep(_LOOK_SECONDS)

    def _make(
        self,
        course: Course,
        effects: Effects,
        flow: int,
        size: int,
        ttl: int = 255,
        df: bool = False,
        mapping: Mapping | None = None,
        is_sweep: bool = False,
    ) -> Probe:
        run, now, tos = self._run(course), self._agent.clock(), self._asked.dscp << 2
        if course.vrf not in self._agent.plan.routing.vrfs:
            raise Conflict(f"the VRF {course.vrf!r} has been removed")
        try:
            if course.address:
                self._probes.ping(run, course.address, size, now, effects, ttl, tos, df)
            else:
                body, _ = request(course.source, course.fec, size, mapping)
                self._probes.echo(run, course.hop, body, now, effects, ttl, tos, flow)
        except Drop as drop:
            if not (is_sweep and drop.reason == Reason.TOO_BIG.text):
                raise Conflict(f"{self._agent.name} cannot send it: {drop.reason}") from None
        probe = self._sent[run, run.sequence] = Probe(run.sequence, now + self._asked.timeout)
        return probe

    def _run(self, course: Course) -> Run:
        def hear(answer: Answer) -> None:
            if answer.time <= (probe := self._sent[run, answer.sequence]).deadline:
                probe.answer = answer
            self._on_answer(answer)
            self._heard.set()

        if (origin := (course.vrf, course.source)) not in self._runs:
            if len(self._probes.runs) >= MOST_RUNS:
                raise Conflict(f"{self._agent.name} has {MOST_RUNS} pings under way; try later")
            self._runs[origin] = self._probes.open(*origin, hear)
        run = self._runs[origin]
        return run

    async def _carry_out(self, effects: Effects) -> None:
        try:
            if self._agent.state != "ready":
                raise Disconnected(self._agent.trouble or "it is not connected")
            await self._agent.carry_out(effects)
        except Disconnected as error:
            raise Conflict(f"{self._agent.name} cannot send now: {error}") from None

    async def _sleep_until(self, due: float) -> None:
        """An answer ends the sleep early."""
        self._heard.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._heard.wait(), due - self._agent.clock())


@contextmanager
def probing(agent: Agent, asked: Destination) -> Iterator[Prober]:
    prober = Prober(agent, asked)
    try:
        yield prober
    finally:
        prober.close()
