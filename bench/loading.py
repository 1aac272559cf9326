"""A carrier's tables: the time to load them, and the memory that they take."""

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import finsy
from finsy.proto import p4r

from common import ADDRESS, REPEATS, Samples, at_address, controller, megabytes
from networks import LARGE, Shape, write
from p4mpls.check.load import load
from p4mpls.entries.planning import plan_switch
from p4mpls.lab.isolation import run_tool
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.pipeline import pipeline_for
from p4mpls.p4runtime.reconciler import Update, batches
from p4mpls.p4runtime.session import connect
from p4mpls.p4runtime.updates import fill_update
from p4mpls.system import loops
from p4mpls.system.processes import BMV2, switch_process


def measure(folder: Path) -> Samples:
    """The loads take turns, so that the machine's moods affect them alike."""
    loads = [_ours(folder, "builtin", "json")]
    if shutil.which(BMV2):
        loads += [_ours(folder, "bmv2", "json"), _bare(folder), _ours(folder, "bmv2", "yaml")]
    samples = Samples()
    for each in loads * REPEATS:
        for name, value in next(each).items():
            samples.setdefault(name, []).append(value)
    return samples


def _bare(folder: Path) -> Iterator[dict[str, float]]:
    """finsy gets the messages that the controller would make, in the same batches."""
    plan, pipeline = plan_switch(load(write(folder / "n.json", s=LARGE.switch())), "s")
    codec, requests = codec_for(pipeline), []
    for batch in batches(Update(key, None, call) for key, call in plan.entries.items()):
        requests.append(request := p4r.WriteRequest())
        for update in batch:
            fill_update(request.updates.add(), update, codec, 255)

    async def write_all() -> float:
        async with finsy.Switch("s", ADDRESS, finsy.SwitchOptions(initial_election_id=2)) as switch:
            start = time.monotonic()
            for request in requests:
                await switch.write(request.updates)
            return time.monotonic() - start

    while True:
        with _empty_switch(folder, "bmv2"):
            seconds = loops.run(write_all())
        yield {"load.bare": seconds}


def _ours(folder: Path, target: str, form: str) -> Iterator[dict[str, float]]:
    file = write(folder / f"{target}.{form}", s=at_address(LARGE.switch(), target))
    while True:
        with _empty_switch(folder, target), controller(file) as running:
            figures = {f"load.{target}.{form}": running.seconds}
            figures[f"controller.{target}.{form}"] = megabytes(running.pid)
        yield figures


def tenfold(folder: Path) -> Samples:
    """Routes alone, each with a label of its own, into the built-in switch."""
    samples, files = Samples(), {}
    for count in (20_000, 200_000):
        switch = at_address(Shape(count).switch(), "builtin")
        for label, route in enumerate(switch["routes"][1:], 16):
            route["push"] = [label]
        files[count] = write(folder / f"{count}.json", s=switch)
    for count in [*files] * REPEATS:
        with _empty_switch(folder, "builtin"), controller(files[count]) as running:
            samples.setdefault(f"load.{count}", []).append(running.seconds)
            samples.setdefault(f"controller.{count}", []).append(megabytes(running.pid))
    return samples


@contextmanager
def _empty_switch(folder: Path, target: str) -> Iterator[None]:
    """It has the pipeline, and no entries."""
    pipeline = pipeline_for(connection := P4Runtime(address=ADDRESS), folder)

    async def set_pipeline() -> None:
        async with connect(connection, codec_for(pipeline)) as session:
            await session.bid(1)
            await session.election()
            await session.ensure_pipeline(pipeline)

    with switch_process(target, ADDRESS, {}, folder / "s.log") as switch:
        while not run_tool("ss", "-Hltn"):
            switch.require_alive()
            time.sleep(0.02)
        loops.run(set_pipeline())
        yield
