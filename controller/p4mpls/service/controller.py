"""Runs an agent for every switch of a fixed network, with no store and no REST."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from p4mpls.check.load import NetworkFile
from p4mpls.entries.planning import plan_switch, usable_connection
from p4mpls.errors import P4mplsError
from p4mpls.protocols.keyring import Keyring
from p4mpls.service.agent import Agent
from p4mpls.system.loops import run_in_background
from p4mpls.system.tasks import Supervisor

READY_SECONDS = 120


def agents_for(file: NetworkFile, addresses: Mapping[str, str] | None = None) -> dict[str, Agent]:
    """All are planned before any connects, so a network that does not fit changes no switch."""
    agents, keyring = {}, Keyring(file.path.parent)
    for name, switch in file.network.switches.items():
        written = switch.p4runtime
        given = {"address": addresses[name]} if addresses and name in addresses else {}
        connection = usable_connection(name, written.model_copy(update=given), file.path)
        agents[name] = Agent(*plan_switch(file, name), connection, keyring=keyring)
    return agents


async def serve(agents: Mapping[str, Agent]) -> None:
    async with asyncio.TaskGroup() as group:
        for agent in agents.values():
            group.create_task(agent.run())


@contextmanager
def in_background(
    agents: Mapping[str, Agent], while_waiting: Callable[[], None] = lambda: None
) -> Iterator[None]:
    """Serve from the background loop, and yield once every switch is programmed.

    `while_waiting` may raise, to give up sooner.
    """

    async def start() -> asyncio.Task[None]:
        return Supervisor().start("the controller", serve(agents))

    async def stop() -> None:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    task = run_in_background(start())
    try:
        wait_until_ready(agents, while_waiting, task.done)
        yield
    finally:
        run_in_background(stop())


def wait_until_ready(
    agents: Mapping[str, Agent],
    while_waiting: Callable[[], None],
    has_failed: Callable[[], bool] = bool,
) -> None:
    deadline = time.monotonic() + READY_SECONDS
    while waiting := [agent for agent in agents.values() if not agent.ready.is_set()]:
        while_waiting()
        for agent in waiting:
            if agent.refusal or time.monotonic() > deadline or has_failed():
                cause = agent.refusal or "it does not answer"
                raise P4mplsError(f"switch {agent.name!r} could not be programmed: {cause}")
        time.sleep(0.005)
