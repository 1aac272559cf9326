"""The pipeline alone, on one core or two."""

import ctypes
import os
import random
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from typing import Any

from common import REPEATS, Samples, Trial, build, require_equal
from networks import CORE, FRAME_BYTES, KINDS, LARGE, SITE, SMALL, Shape, write
from p4mpls.check.load import load
from p4mpls.entries.planning import plan_switch
from p4mpls.trace.sandbox import Sandbox
from p4mpls_switch.engine import Batch, runtime

FLOWS = 100_000
ROUNDS = 10

_WAYS = {"head": (SITE, CORE), "tail": (CORE, SITE), "transit": (CORE, CORE)}


def measure(folder: Path) -> Samples:
    """The cases take turns, so that the machine's moods affect them alike."""
    samples = Samples()
    for name, trial in list(_trials(folder, {"small": SMALL, "large": LARGE})) * REPEATS:
        samples.setdefault(name, []).append(trial())
    return samples


def by_type(folder: Path) -> Iterator[Trial]:
    return _trials(folder, {kind: Shape(kinds=(kind,)) for kind in KINDS})


def threads(folder: Path) -> Samples:
    """One thread takes turns with two, and with two switches, which share only the machine."""
    heads = [
        next(trial for name, trial in _trials(folder, {"": Shape()}, lanes) if "head" in name)
        for lanes in (0, 2, 0)
    ]
    cores, samples = sorted(os.sched_getaffinity(0)), Samples()
    ways: dict[str, list[Callable[[], float]]] = {
        "one": [heads[0]],
        "two": [partial(heads[1], lane=0), partial(heads[1], lane=1)],
        "apart": [heads[0], heads[2]],
    }

    def on_core(number: int, trial: Callable[[], float]) -> None:
        os.sched_setaffinity(0, {cores[number % len(cores)]})
        trial()

    with ThreadPoolExecutor(2) as pool:
        for name, trials in list(ways.items()) * 2 * REPEATS:
            start = time.perf_counter()
            list(pool.map(on_core, range(2), trials))
            rate = len(trials) * FLOWS * ROUNDS / (time.perf_counter() - start)
            samples.setdefault(f"threads.{name}", []).append(rate)
    return samples


@cache
def _spin(folder: Path) -> Any:
    runtime()  # It calls that.
    return ctypes.CDLL(str(build("spin", folder, "-shared", "-fPIC"))).spin


def _trials(
    folder: Path, shapes: dict[str, Shape], lanes: int = 0
) -> Iterator[tuple[str, Callable[..., float]]]:
    """With `lanes`, that many threads may run a trial at once, each naming a lane of its own."""
    spin, flows = _spin(folder), random.Random(1).sample(range(FLOWS), FLOWS)

    def trial(
        sandbox: Sandbox,
        own: list[int | None],
        case: str,
        make: Callable[..., bytes],
        frames: bytes,
        lane: int = 0,
    ) -> float:
        out = (Batch * 16)()[8]  # With room around it, so that no two share a cache line.
        pointers = map(ctypes.c_void_p, (sandbox.engine.pointer, own[lane]))
        given = *pointers, ctypes.byref(out), *_WAYS[case]
        start = time.perf_counter()
        left: int = sum(spin(*given, frames, FLOWS, FRAME_BYTES) for _ in range(ROUNDS))
        seconds = time.perf_counter() - start
        require_equal(case, left, FLOWS * ROUNDS)
        last = [frame for _, frame in out.frames()]
        runtime().batch_free(ctypes.byref(out))
        for flow, seen in zip(flows[-len(last) :], last, strict=True):
            require_equal(case, seen, make(flow, seen))
        return left / seconds

    for name, shape in shapes.items():
        plan, pipeline = plan_switch(load(write(folder / "n.json", s=shape.switch())), "s")
        (sandbox := Sandbox(pipeline)).load(plan)
        own = [runtime().engine_add_lane(sandbox.engine.pointer) for _ in range(lanes)] or [None]
        for case in list(_WAYS)[: 3 if shape.labels else 2]:
            make = getattr(shape, case)
            frames = b"".join(map(make, flows))
            yield f"memory.{name}.{case}", partial(trial, sandbox, own, case, make, frames)
