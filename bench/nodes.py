"""One node of a cluster, and then two, loading 200 switches from the store."""

import asyncio
import os
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import AsyncExitStack, ExitStack, closing, contextmanager
from pathlib import Path

from common import HERE, P4MPLS, REPEATS, Samples, at_address, child, megabytes, require_equal
from networks import KINDS, Shape, write
from p4mpls.check.load import load
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.pipeline import shipped_pipeline
from p4mpls.p4runtime.session import SetPipeline, connect
from p4mpls.service.election import Election
from p4mpls.service.objects import digest_in_order, split_network
from p4mpls.system import loops
from p4mpls_switch.switch import running_switch

SWITCHES = int(os.environ.get("SWITCHES") or 200)
SHAPE = Shape(500, 100, 20, KINDS)
# Two nodes need a core each, and the switches about as much again.
HAS_THE_CORES = (CORES := len(os.sched_getaffinity(0))) >= 4
FIRST_PORT, IDLE_SECONDS, PATIENCE_SECONDS = 9600, 5, 600

ADDRESSES = {f"s{n}": f"127.0.0.1:{FIRST_PORT + n}" for n in range(SWITCHES)}


def measure(folder: Path) -> Samples:
    sys.path.append(str(HERE.parent / "tests"))
    from p4mpls.service.postgresql import PostgresStore
    from postgres import programs, running_postgres  # type: ignore[import-not-found]

    if not programs():
        raise P4mplsError("this part needs PostgreSQL's server: apt-get install postgresql")
    switches = {name: at_address(SHAPE.switch(), "builtin", at) for name, at in ADDRESSES.items()}
    network = load(write(folder / "n.json", **switches)).network
    rows, samples = [(ref.path, each.text) for ref, each in split_network(network)], Samples()
    with running_postgres() as postgres, _switches():
        for count in (1, 2) * min(REPEATS, 3):
            loops.run(_empty_all())
            with closing(PostgresStore(url := postgres.database())) as store:
                store.seed("", rows, {}, "file", digest_in_order)
            for name, value in _trial(folder, url, count):
                samples.setdefault(f"cluster.{name}.{count}", []).append(value)
    return samples


def _trial(folder: Path, url: str, count: int) -> Iterator[tuple[str, float]]:
    logs, start = [folder / f"{n}.log" for n in range(count)], time.monotonic()
    with ExitStack() as stack:
        nodes = [
            stack.enter_context(
                child(
                    *(*P4MPLS, "run", "--listen", 0, "--node", log.stem),
                    stderr=stack.enter_context(log.open("w")),
                    env=os.environ | {"P4MPLS_STORE": url},
                )
            )
            for log in logs
        ]
        _wait_for_all(logs)
        yield "seconds", time.monotonic() - start
        yield "cpu", max(used := [_cpu_seconds(each.pid) for each in nodes])
        yield "memory", max(megabytes(each.pid) for each in nodes)
        if count == 1:
            time.sleep(IDLE_SECONDS)
            yield "idle", 100 * (_cpu_seconds(nodes[0].pid) - used[0]) / IDLE_SECONDS
        else:
            nodes[1].kill()
            start = time.monotonic()
            _wait_for_all(logs[:1])
            yield "takeover", time.monotonic() - start


def _wait_for_all(logs: list[Path]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while True:
        text = "".join(log.read_text() for log in logs)
        if "Traceback" in text or " entries refused" in text or time.monotonic() > deadline:
            raise P4mplsError(f"the nodes failed: {text[-2000:]}")
        if set(re.findall(r"(\w+): ready, with", text)) == ADDRESSES.keys():
            return
        time.sleep(0.05)


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


async def _empty_all() -> None:
    """Each gets its pipeline now, since that time is the switch's own."""
    pipeline, few = shipped_pipeline("builtin"), asyncio.Semaphore(CORES)

    async def empty(address: str) -> None:
        async with few, connect(P4Runtime(address=address), codec_for(pipeline)) as session:
            await Election(None).win(session, lambda: None)
            await session.set_pipeline(SetPipeline.VERIFY_AND_COMMIT, pipeline)

    await asyncio.gather(*map(empty, ADDRESSES.values()))


@contextmanager
def _switches() -> Iterator[None]:
    count, addresses = max(2, CORES - 2), list(ADDRESSES.values())
    with ExitStack() as stack:
        for number in range(count):
            command = sys.executable, __file__, *addresses[number::count]
            host = stack.enter_context(child(*command, stdout=subprocess.PIPE))
            require_equal("the switches", host.stdout and host.stdout.readline(), "ready\n")
        yield


async def _host(addresses: list[str]) -> None:
    async with AsyncExitStack() as stack:
        for address in addresses:
            await stack.enter_async_context(running_switch(address))
        print("ready", flush=True)
        await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(_host(sys.argv[1:]))
