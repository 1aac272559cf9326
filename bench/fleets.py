"""One controller bringing up many switches that are far away."""

import asyncio
import subprocess
import sys
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Any

from common import REPEATS, Samples, at_address, child, require_equal
from networks import KINDS, Shape, write
from p4mpls.check.load import load
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system import loops
from p4mpls_switch.p4runtime.service import Service
from p4mpls_switch.switch import running_switch

DELAY_SECONDS = 0.05
FIRST_PORT = 9600


def measure(folder: Path) -> Samples:
    async def bring_up(file: Path) -> float:
        start = time.monotonic()
        with open_store(None) as store:
            async with running_service(load(file), store) as service:
                agents = service.fleet.agents.values()
                async with asyncio.timeout(120):
                    await asyncio.gather(*(agent.ready.wait() for agent in agents))
                require_equal("all are in sync", all(agent.in_sync for agent in agents), True)
                return time.monotonic() - start

    samples, switch = Samples(), Shape(20, 20, 4, KINDS).switch()
    for count in (5, 50) * REPEATS:
        reached = (
            at_address(switch, "builtin", f"127.0.0.1:{FIRST_PORT + n}") for n in range(count)
        )
        file = write(folder / "n.json", **{f"s{n}": each for n, each in enumerate(reached)})
        with child(sys.executable, __file__, count, stdout=subprocess.PIPE) as host:
            require_equal("the switches", host.stdout and host.stdout.readline(), "ready\n")
            samples.setdefault(f"fleet.{count}", []).append(loops.run(bring_up(file)))
    return samples


def _delayed(name: str) -> Any:
    method = getattr(Service, name)

    async def unary(*arguments: Any) -> Any:
        await asyncio.sleep(DELAY_SECONDS)
        return await method(*arguments)

    async def streaming(*arguments: Any) -> AsyncIterator[Any]:
        await asyncio.sleep(DELAY_SECONDS)
        async for reply in method(*arguments):
            yield reply

    return streaming if name in ("Read", "StreamChannel") else unary


async def _host(count: int) -> None:
    for name in filter(lambda name: name[0].isupper(), dir(Service)):
        setattr(Service, name, _delayed(name))
    async with AsyncExitStack() as stack:
        for number in range(count):
            await stack.enter_async_context(running_switch(f"127.0.0.1:{FIRST_PORT + number}"))
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_host(int(sys.argv[1])))
