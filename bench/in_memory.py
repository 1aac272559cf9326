"""The pipeline alone, on one core."""

import ctypes
import random
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from common import REPEATS, Samples, Trial, build, require_equal
from networks import CORE, FRAME_BYTES, KINDS, LARGE, SITE, SMALL, Shape, write
from p4mpls.check.load import load
from p4mpls.entries.planning import plan_switch
from p4mpls.trace.sandbox import Sandbox
from p4mpls_switch.engine import Batch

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


def _trials(folder: Path, shapes: dict[str, Shape]) -> Iterator[Trial]:
    spin = ctypes.CDLL(str(build("spin", folder, "-shared", "-fPIC"))).spin
    flows, out = random.Random(1).sample(range(FLOWS), FLOWS), Batch()

    def trial(sandbox: Sandbox, case: str, make: Callable[..., bytes], frames: bytes) -> float:
        given = ctypes.c_void_p(sandbox.engine.pointer), ctypes.byref(out), *_WAYS[case]
        start = time.perf_counter()
        left: int = sum(spin(*given, frames, FLOWS, FRAME_BYTES) for _ in range(ROUNDS))
        seconds = time.perf_counter() - start
        require_equal(case, left, FLOWS * ROUNDS)
        last = [frame for _, frame in out.frames()]
        for flow, seen in zip(flows[-len(last) :], last, strict=True):
            require_equal(case, seen, make(flow, seen))
        return left / seconds

    for name, shape in shapes.items():
        plan, pipeline = plan_switch(load(write(folder / "n.json", s=shape.switch())), "s")
        (sandbox := Sandbox(pipeline)).load(plan)
        for case in list(_WAYS)[: 3 if shape.labels else 2]:
            make = getattr(shape, case)
            frames = b"".join(map(make, flows))
            yield f"memory.{name}.{case}", partial(trial, sandbox, case, make, frames)
