"""Runs an agent for every switch of a network."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress

from p4mpls.agent import Agent
from p4mpls.errors import P4mplsError
from p4mpls.loops import run_in_background
from p4mpls.model.load import NetworkFile
from p4mpls.planning import plan_switch

READY_SECONDS = 120


def agents_for(file: NetworkFile, addresses: Mapping[str, str] | None = None) -> dict[str, Agent]:
    """All are planned before any connects, so a network that does not fit changes no switch."""
    agents = {}
    for name, switch in file.network.switches.items():
        address = (addresses or {}).get(name, switch.p4runtime.address)
        if address is None:
            raise P4mplsError(
                f"{file.path}: switch {name!r} needs p4runtime: {{address: HOST:PORT}}"
            )
        if switch.p4runtime.target == "tofino" and switch.p4runtime.pipeline is None:
            raise P4mplsError(
                f"{file.path}: switch {name!r} needs p4runtime: {{pipeline: FOLDER}},"
                " with a folder that `make tofino` wrote"
            )
        reach = switch.p4runtime.model_copy(update={"address": address})
        agents[name] = Agent(*plan_switch(file, name), reach)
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
        return asyncio.create_task(serve(agents))

    async def stop() -> None:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task

    task = run_in_background(start())
    try:
        deadline = time.monotonic() + READY_SECONDS
        while waiting := [agent for agent in agents.values() if not agent.ready.is_set()]:
            while_waiting()
            for agent in waiting:
                if agent.refusal or time.monotonic() > deadline or task.done():
                    cause = agent.refusal or "it does not answer"
                    raise P4mplsError(f"switch {agent.name!r} could not be programmed: {cause}")
            time.sleep(0.005)
        yield
    finally:
        run_in_background(stop())
