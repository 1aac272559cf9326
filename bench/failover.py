"""How long traffic is lost in the lab `failover`, when its first path is cut or its port falls."""

import json
import os
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from pathlib import Path

import yaml

from common import REPEATS, Samples, child, require_equal
from p4mpls.check.load import load
from p4mpls.lab import catalogue
from p4mpls.lab.isolation import inside, run_tool
from p4mpls.lab.network import RunningLab, running_lab
from p4mpls.system import tuning

ROUTES = {"few": 100, "many": int(os.environ.get("ROUTES") or 100_000)}
_FAR = "10.2.0.1", 9
_SO_RCVBUFFORCE = 33
# Each packet says when it was sent, and one is sent every millisecond.
_SENDER = """
import socket, struct, sys, time
near = socket.socket(fileno=int(sys.argv[1]))
while True:
    near.sendto(struct.pack("d", time.monotonic()), (sys.argv[2], int(sys.argv[3])))
    time.sleep(0.001)
"""
# What r1 does to break the path, and to mend it.
_RULES = [f"iif {name} blackhole" for name in ("to-pe1", "to-pe2")]
_FAULTS = {
    "cut": ([f"rule add {each}" for each in _RULES], [f"rule del {each}" for each in _RULES]),
    "port": (["link set to-pe1 down"], ["link set to-pe1 up"]),
}


def measure(folder: Path, size: str) -> Samples:
    """Each figure is the longest time, in milliseconds, from which no packet arrived."""
    data = yaml.safe_load(catalogue.find("failover").read_text())
    routes = data["switches"]["pe1"]["routes"]
    prefixes = (f"{11 + (n >> 16)}.{n >> 8 & 255}.{n & 255}.0/24" for n in range(ROUTES[size] - 1))
    routes += [routes[-1] | {"prefix": prefix} for prefix in prefixes]
    (file := folder / "failover.json").write_text(json.dumps(data))
    samples = Samples()
    tuning.before_loading()  # As `p4mpls run` does.
    with running_lab(load(file), "builtin", folder) as lab:
        tuning.after_loading()
        for _ in range(REPEATS):
            for fault in _FAULTS:
                loss, writes = _one_failure(lab, fault)
                samples.setdefault(f"bfd.{fault}.{size}", []).append(loss)
                samples.setdefault(f"bfd.writes.{size}", []).append(writes)
    return samples


def _one_failure(lab: RunningLab, fault: str) -> tuple[float, int]:
    def in_r1(lines: list[str]) -> None:
        with inside(lab.mininet["r1"].pid):
            run_tool("ip", "-batch", "-", lines=lines)

    def is_healthy() -> bool:
        states = (agent.slow_path.bfd.of_tunnel("main") for agent in lab.agents.values())
        return not head.slow_path.paths.dead and all(each == {"bfd": "up"} for each in states)

    head = lab.agents["pe1"]
    with inside(lab.mininet["h2"].pid):
        far = socket.socket(type=socket.SOCK_DGRAM)
    with inside(lab.mininet["h1"].pid):
        near = socket.socket(type=socket.SOCK_DGRAM)
    with near, far:
        far.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 64 << 20)
        far.bind(_FAR)
        far.settimeout(60)
        _until("the first path works", is_healthy)
        with child(sys.executable, "-c", _SENDER, near.fileno(), *_FAR, pass_fds=[near.fileno()]):
            far.recv(8)
            time.sleep(0.5)
            writes, start = head.reconciler.writes, time.monotonic()
            in_r1(_FAULTS[fault][0])
            _until("the first path leaves", lambda: bool(head.slow_path.paths.dead))
            _until("the switch has the change", lambda: head.reconciler.writes > writes)
            end = time.monotonic()
            time.sleep(0.5)
        writes, times = head.reconciler.writes - writes, list[float]()
        far.setblocking(False)
        with suppress(BlockingIOError):
            while True:
                times += struct.unpack("d", far.recv(8))
    in_r1(_FAULTS[fault][1])
    require_equal("the backup carries the stream", max(times) > end, True)
    return 1000 * max(b - a for a, b in pairwise(sorted(times)) if b > start), writes


def _until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not holds():
        require_equal(what, time.monotonic() < deadline, True)
        time.sleep(0.05)
