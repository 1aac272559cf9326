"""The agents of a running service, and the built-in switches that it starts for some."""

import asyncio
import logging
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from p4mpls.entries.plan import Plan
from p4mpls.entries.planning import usable_connection
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.model.targets import SIMULATIONS, is_builtin
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.protocols.keyring import Keyring
from p4mpls.service.agent import Agent
from p4mpls.service.election import Election
from p4mpls.service.failures import NotStored
from p4mpls.service.recovery import Memory
from p4mpls.service.store import Store
from p4mpls.system.tasks import Supervisor, is_stopping
from p4mpls_switch.errors import SwitchError
from p4mpls_switch.switch import running_switch

log = logging.getLogger(__name__)

RESTART_SECONDS = 5


class Fleet:
    """An agent for each switch of the network.

    `file` is what relative names are relative to. `given` overrules how switches are reached.
    """

    def __init__(
        self,
        store: Store,
        file: Path,
        given: Mapping[str, P4Runtime],
        keyring: Keyring | None = None,
    ) -> None:
        self.file = file
        self.agents: dict[str, Agent] = {}
        self.supervisor = Supervisor()
        # Adds what has been learned to a plan that is made afresh. Any thread may call it.
        self.fill: Callable[[Plan], None] = lambda plan: None
        # How to bid for a switch, if not as its `p4runtime` says.
        self.election_for: Callable[[str], Election | None] = lambda name: None
        self._store, self._given = store, given
        nonces = Nonces(store.fact("nonces") or 0, lambda end: store.set_facts({"nonces": end}))
        self._keyring = keyring or Keyring(file.parent, nonces)
        self._recalled: dict[str, Memory] = {}
        self._unstored: dict[str, tuple[Agent | None, Memory]] = {}
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._started_with: dict[str, P4Runtime] = {}
        # What is learned is stored in order, and off the event loop, which a commit must not stop.
        self._scribe = ThreadPoolExecutor(1, "store")

    def connection(self, name: str, written: P4Runtime) -> P4Runtime:
        """Raises P4mplsError if the switch cannot be reached so."""
        if name in self._given:
            if (target := self._given[name].target) in SIMULATIONS and written.target != target:
                cause = f"is simulated here, and needs p4runtime: {{target: {target}}}"
                raise P4mplsError(f"switch {name!r} {cause}")
            return self._given[name]
        if written.address is None and is_builtin(written.target) and not written.tls:
            return written
        return usable_connection(name, written, self.file)

    def keeps(self, name: str, connection: P4Runtime) -> bool:
        """Whether the switch's agent can go on."""
        return self._started_with.get(name) == connection

    async def recall(self, names: Iterable[str]) -> None:
        """Read what was learned of these switches now, so that their `start` needs no store."""
        self._recalled = {name: await self._memory(name) for name in names}

    async def start(self, name: str, plan: Plan, pipeline: Pipeline, connection: P4Runtime) -> None:
        await self.stop(name)
        memory = self._recalled.pop(name) if name in self._recalled else await self._memory(name)
        bid = self.election_for(name)
        agent = Agent(
            plan, pipeline, connection, memory=memory, keyring=self._keyring, election=bid
        )
        agent.on_memory = partial(self._remember_soon, name)
        self.agents[name], self._started_with[name] = agent, connection
        self._tasks[name] = self.supervisor.start(
            f"the agent of {name}", self._run(agent, connection)
        )

    async def stop(self, name: str) -> None:
        if task := self._tasks.pop(name, None):
            del self.agents[name], self._started_with[name]
            task.cancel()
            await asyncio.wait([task])

    async def close(self) -> None:
        await self.hand_over(list(self._tasks))

    async def hand_over(self, names: Iterable[str]) -> None:
        """Stop these switches' agents, and wait until the store has what they learned."""
        await asyncio.gather(*map(self.stop, names))
        await asyncio.wrap_future(self._scribe.submit(lambda: None))

    def store_again(self) -> None:
        """Try once more to store what was learned while the store could not be written."""
        if self._unstored:
            self._scribe.submit(self._remember, {})

    async def _memory(self, name: str) -> Memory:
        read = self._scribe.submit(self._store.fact, f"memory/{name}")
        return await asyncio.wrap_future(read) or {}

    def _remember_soon(self, name: str, memory: Memory) -> None:
        self._scribe.submit(self._remember, {name: (self.agents.get(name), memory)})

    def _remember(self, news: dict[str, tuple[Agent | None, Memory]]) -> None:
        """What an agent that has gone could not store is dropped: its successor may know better."""
        left = {n: each for n, each in self._unstored.items() if self.agents.get(n) is each[0]}
        self._unstored = left | news
        try:
            self._store.set_facts({f"memory/{n}": each[1] for n, each in self._unstored.items()})
            self._unstored = {}
        except NotStored as error:
            for name in news:
                log.error("%s: what was learned will not outlast a restart: %s", name, error)

    async def _run(self, agent: Agent, connection: P4Runtime) -> None:
        while True:
            try:
                async with AsyncExitStack() as stack:
                    if connection.address is None:
                        made = running_switch(
                            "127.0.0.1:0", connection.device_id, None, connection.punt_port
                        )
                        address = (await stack.enter_async_context(made)).address
                        agent.connection = connection.model_copy(update={"address": address})
                        log.info(
                            "%s: a built-in switch with no ports is at %s", agent.name, address
                        )
                    await agent.run()
            except (Exception, asyncio.CancelledError) as error:
                if is_stopping():
                    raise
                agent.ready.clear()
                agent.state, agent.trouble = "connecting", str(error) or repr(error)
                if isinstance(error, SwitchError):
                    log.error("%s: starting again: %s", agent.name, error)
                else:
                    self.supervisor.report(
                        f"the agent of {agent.name}", error, ", and starts again"
                    )
            await asyncio.sleep(RESTART_SECONDS)
