"""The pipeline alone, on one core."""

import ctypes
import random
import time
from pathlib import Path

from common import REPEATS, Samples, build, require_equal
from networks import CORE, FRAME_BYTES, KINDS, LARGE, SITE, SMALL, Shape, write
from p4mpls.model.load import load
from p4mpls.planning import plan_switch
from p4mpls.trace.sandbox import Sandbox
from p4mpls_switch.engine import Batch

FLOWS = 100_000
ROUNDS = 10

_WAYS = {"head": (SITE, CORE), "tail": (CORE, SITE), "transit": (CORE, CORE)}


def measure(folder: Path) -> Samples:
    """The cases take turns, so that the machine's moods affect them alike."""
    spin = ctypes.CDLL(str(build("spin", folder, "-shared", "-fPIC"))).spin
    shapes = {kind: Shape(kinds=(kind,)) for kind in KINDS} | {"small": SMALL, "large": LARGE}
    flows, out, samples = random.Random(1).sample(range(FLOWS), FLOWS), Batch(), Samples()
    cases = []
    for name, shape in shapes.items():
        plan, pipeline = plan_switch(load(write(folder / "n.json", s=shape.switch())), "s")
        (sandbox := Sandbox(pipeline)).load(plan)
        for case in list(_WAYS)[: 3 if shape.labels else 2]:
            make = getattr(shape, case)
            given = ctypes.c_void_p(sandbox.engine.pointer), ctypes.byref(out), *_WAYS[case]
            cases.append(
                (f"memory.{name}.{case}", make, sandbox, given, b"".join(map(make, flows)))
            )
    for name, make, _, given, frames in cases * REPEATS:
        start = time.perf_counter()
        left = sum(spin(*given, frames, FLOWS, FRAME_BYTES) for _ in range(ROUNDS))
        samples.setdefault(name, []).append(left / (time.perf_counter() - start))
        require_equal(name, left, FLOWS * ROUNDS)
        last = [frame for _, frame in out.frames()]
        for flow, seen in zip(flows[-len(last) :], last, strict=True):
            require_equal(name, seen, make(flow, seen))
    return samples
