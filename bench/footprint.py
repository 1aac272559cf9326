"""The time and memory of `replay`, and what an idle switch takes."""

import os
import subprocess
import sys
import time
from itertools import islice
from pathlib import Path

from common import (
    ADDRESS,
    P4MPLS,
    PORTS,
    REPEATS,
    Samples,
    at_address,
    child,
    controller,
    make_links,
    megabytes,
    require_equal,
)
from networks import Shape, write
from p4mpls.replay.capture import PCAP_HEADER, pcap_record, read_capture
from p4mpls.system.processes import switch_process

FLOWS = 1000
IDLE_SECONDS = 1.0
DEPENDENCIES = "fastapi finsy grpc prometheus_client pydantic rich.progress typer uvicorn yaml"


def replay(folder: Path) -> Samples:
    shape, samples = Shape(), Samples()
    file, frames = write(folder / "n.json", s=shape.switch()), list(map(shape.head, range(FLOWS)))
    commands = {"import": (sys.executable, "-c", f"import {','.join(DEPENDENCIES.split())}")}
    for count in (1, 100_000, 1_000_000):
        with (folder / f"{count}.pcap").open("wb") as capture:
            capture.write(PCAP_HEADER)
            capture.writelines(pcap_record(1000 * n, frames[n % FLOWS]) for n in range(count))
        options = f"--switch s --in site={folder}/{count}.pcap --out {folder}/out".split()
        commands[str(count)] = (*P4MPLS, "replay", str(file), *options)  # type: ignore[assignment]
    _run(commands["1"])  # So that the pipeline is in the cache.
    for name, command in list(commands.items()) * REPEATS:
        seconds, memory = _run(command)
        samples.setdefault(f"replay.{name}", []).append(seconds)
        samples.setdefault(f"replay.{name}.memory", []).append(memory)
    samples["replay.rate"] = [1e6 / seconds for seconds in samples["replay.1000000"]]
    sent = read_capture(folder / "out/port-2.pcap")
    for flow, (_, seen) in enumerate(islice(sent, FLOWS)):
        require_equal("replay", seen, shape.head(flow, seen))
    require_equal("the frames that left", FLOWS + sum(1 for _ in sent), 1_000_000)
    return samples


def _run(command: tuple[str, ...]) -> tuple[float, float]:
    start = time.monotonic()
    with child(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    require_equal(" ".join(command), status, 0)
    return time.monotonic() - start, usage.ru_maxrss / 976.6


def idle(folder: Path) -> Samples:
    make_links()
    file = write(folder / "n.json", s=at_address(Shape().switch(), "builtin"))
    with switch_process("builtin", ADDRESS, PORTS, folder / "s.log") as switch, controller(file):
        pid, samples = switch.process.pid, Samples({"idle.cpu": [], "idle.memory": []})
        clock = ~pid << 3 | 2  # The kernel's name for a process's CPU time.
        time.sleep(IDLE_SECONDS)
        for _ in range(REPEATS):
            before = time.clock_gettime(clock)
            time.sleep(IDLE_SECONDS)
            samples["idle.cpu"].append(100 * (time.clock_gettime(clock) - before) / IDLE_SECONDS)
            samples["idle.memory"].append(megabytes(pid, "VmRSS"))
    return samples
