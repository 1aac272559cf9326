"""Shuts a tunnel whose tail keeps receiving much less than its head sends (RFC 7510 5)."""

import asyncio
import logging
import time
from contextlib import suppress
from dataclasses import dataclass

from p4mpls.errors import P4mplsError
from p4mpls.model.network import Breaker
from p4mpls.p4runtime.session import Disconnected
from p4mpls.rib.network import Ribs
from p4mpls.service.agent import Agent
from p4mpls.service.core import Service

log = logging.getLogger(__name__)

SAMPLE_SECONDS = 1.0

End = tuple[str, str]  # A switch, and one of its tunnels.


@dataclass
class Watch:
    """Judges one tunnel from what its two counters say each second."""

    config: Breaker
    tail: End
    last: tuple[int, int] | None = None
    bad_seconds: int = 0
    shut_at: float | None = None

    def sample(self, sent: int | None, received: int | None) -> bool:
        """Return whether to shut it. A counter that is unknown, or starts again, proves nothing."""
        before, self.last = (
            self.last,
            None if sent is None or received is None else (sent, received),
        )
        is_bad = False
        if before and self.last:
            went, came = self.last[0] - before[0], self.last[1] - before[1]
            is_bad = went >= self.config.packets and 0 <= came < went * (1 - self.config.loss / 100)
        self.bad_seconds = self.bad_seconds + 1 if is_bad else 0
        return self.bad_seconds >= self.config.seconds


async def set_shut(agent: Agent, tunnel: str, is_shut: bool) -> None:
    """A switch that is away gets it when it connects."""
    effects = agent.slow_path.paths.set_shut(tunnel, is_shut)
    try:
        await agent.carry_out(effects)
    except (Disconnected, P4mplsError):
        agent.catch_up_later()


class Breakers:
    """The circuit breakers of all of a service's tunnels."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._seen: Ribs | None = None
        self._watches: dict[End, Watch] = {}

    async def run(self) -> None:
        self._seen = None  # An earlier run may have failed in the middle of a refresh.
        while True:
            await asyncio.gather(self._sample(), asyncio.sleep(SAMPLE_SECONDS))

    def _refresh(self) -> None:
        ribs = self._seen = self._service.ribs
        old, self._watches = self._watches, {}
        for name, rib in ribs.switches.items():
            for title, tunnel in rib.switch.tunnels.items():
                if tunnel.breaker and (tail := ribs.far_end(tunnel)):
                    watch = self._watches[name, title] = old.get(
                        (name, title), Watch(tunnel.breaker, tail)
                    )
                    watch.config, watch.tail = tunnel.breaker, tail

    async def _sample(self) -> None:
        if self._seen is not self._service.ribs:
            self._refresh()
        heads, tails = list(self._watches), [watch.tail for watch in self._watches.values()]
        sent, received = await asyncio.gather(
            self._read(heads, "tunnel_out"), self._read(tails, "tunnel_in")
        )
        for (name, tunnel), watch in self._watches.items():
            agent, now = self._service.fleet.agents.get(name), time.monotonic()
            if agent is None or tunnel not in agent.plan.routing.switch.tunnels:
                continue
            if tunnel in agent.slow_path.paths.shut:
                watch.shut_at, watch.last, watch.bad_seconds = watch.shut_at or now, None, 0
                if watch.config.hold and now - watch.shut_at >= watch.config.hold:
                    log.warning("%s: tunnel %r is open again", name, tunnel)
                    self._set(agent, tunnel, False)
                continue
            watch.shut_at = None
            if watch.sample(sent.get((name, tunnel)), received.get(watch.tail)):
                loss, seconds = watch.config.loss, watch.config.seconds
                log.error(
                    "%s: tunnel %r is shut: it lost over %g%% for %d s", name, tunnel, loss, seconds
                )
                self._set(agent, tunnel, True)

    def _set(self, agent: Agent, tunnel: str, is_shut: bool) -> None:
        name = f"a circuit breaker's write to {agent.name}"
        self._service.fleet.supervisor.start(name, set_shut(agent, tunnel, is_shut))

    async def _read(self, ends: list[End], counter: str) -> dict[End, int]:
        by_switch: dict[str, list[str]] = {}
        for name, tunnel in ends:
            by_switch.setdefault(name, []).append(tunnel)
        counts: dict[End, int] = {}

        async def read(agent: Agent) -> None:
            ids = agent.plan.tunnels
            numbers = {ids.of(tunnel): tunnel for tunnel in by_switch[agent.name] if tunnel in ids}
            with suppress(Disconnected, P4mplsError, TimeoutError):
                async with asyncio.timeout(SAMPLE_SECONDS):
                    found = await agent.session.read_counter(counter, numbers)
                counts.update({(agent.name, name): found.get(n, 0) for n, name in numbers.items()})

        agents = self._service.fleet.agents
        await asyncio.gather(*(read(agents[name]) for name in by_switch if name in agents))
        return counts
