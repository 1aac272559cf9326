"""Frames a second over veths: both switches, Open vSwitch, and forwarders that only copy frames.

A flood can slow a forwarder, so each is measured at the load that suits it.
"""

import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import open_vswitch
from circuits import Wired
from common import (
    ADDRESS,
    REPEATS,
    Samples,
    Trial,
    at_address,
    build,
    child,
    controller,
    require_equal,
)
from networks import CORE, FRAME_BYTES, SITE, Shape, write
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.system.processes import switch_process

FLOWS = 1024
SECONDS = 0.5
# Loads to try, as multiples of what is forwarded under a flood.
LOADS = (1.1, 1.4, 2.0)
SAMPLE = 64


class Case(NamedTuple):
    forwarder: str
    name: str
    way_in: str
    way_out: str
    make: Callable[[int, bytes], bytes]


def measure(
    folder: Path,
    forwarders: tuple[str, ...],
    beside: Callable[[Path], Iterable[Trial]] = lambda _: (),
    kind: str = "mpls-udp",
) -> Samples:
    """Each is a target, `ovs`, `ring` or `mmsg`, on links of its own.

    They and the trials `beside` them take turns, so that the machine's moods affect them alike.
    """
    build("traffic", folder)
    loads, samples, shape = dict[Case, float](), Samples(), Shape(kinds=(kind,))
    shape = Wired() if kind == "pseudowire" else shape
    prefix = "wire" if kind == "mpls-udp" else f"wire.{kind}"
    with ExitStack() as stack:
        for forwarder in forwarders:
            site, core = f"{forwarder}-site", f"{forwarder}-core"
            add_veth_pairs(links := {site: f"to-{site}", core: f"to-{core}"})
            stack.enter_context(_forwarding(folder, forwarder, shape, *links.values()))
            for case in (
                Case(forwarder, "head", site, core, shape.head),
                Case(forwarder, "tail", core, site, shape.tail),
            ):
                _check(case, folder)
                tried = {0.0: (flooded := _trial(case, folder, 0))}
                tried |= {flooded * more: _trial(case, folder, flooded * more) for more in LOADS}
                loads[case] = max(tried, key=tried.__getitem__)
        trials: list[Trial] = [
            (f"{prefix}.{case.forwarder}.{case.name}", partial(_trial, case, folder, load))
            for case, load in loads.items()
        ]
        trials = sorted([*trials, *beside(folder)], key=lambda each: each[0].rpartition(".")[2])
        for name, trial in trials * 2 * REPEATS:
            samples.setdefault(name, []).append(trial())
    return samples


def _check(case: Case, folder: Path) -> None:
    frames = [case.make(flow, b"") for flow in range(FLOWS)]
    (folder / case.name).write_bytes(b"".join(frames))
    for seen in _sample(case, folder):
        if case.forwarder in ("ring", "mmsg"):
            require_equal(case.name, seen in frames, True)
        else:
            port = seen[34 - FRAME_BYTES :] if case.name == "head" else seen[34:]
            flow = int.from_bytes(port[:2])
            require_equal(case.name, seen, case.make(flow, seen))


@contextmanager
def _forwarding(folder: Path, forwarder: str, shape: Shape, site: str, core: str) -> Iterator[None]:
    """BMv2 has several busy threads, and so may use every CPU."""
    if forwarder in ("ring", "mmsg"):
        (own := folder / forwarder).mkdir()
        with child(build("bare", own), forwarder, site, core) as process:
            _pin(process.pid, max)
            yield
        return
    if forwarder == "ovs":
        with open_vswitch.running(folder / forwarder, shape, site, core) as pid:
            _pin(pid, max)
            yield
        return
    with switch_process(forwarder, ADDRESS, {SITE: site, CORE: core}, folder / "s.log") as switch:
        with controller(write(folder / "n.json", s=at_address(shape.switch(), forwarder))):
            if forwarder == "builtin":
                _pin(switch.process.pid, max)
        yield


def _pin(pid: int, choose: Callable[[set[int]], int]) -> None:
    for thread in Path(f"/proc/{pid}/task").iterdir():
        os.sched_setaffinity(int(thread.name), {choose(os.sched_getaffinity(0))})


@contextmanager
def _sending(case: Case, folder: Path, offered: float) -> Iterator[None]:
    """Yields once the forwarder's queues have filled, and waits afterwards for them to empty."""
    arguments = case.way_in, folder / case.name, FRAME_BYTES, 60, offered
    with child(folder / "traffic", *arguments, stdout=subprocess.DEVNULL) as sender:
        _pin(sender.pid, min)
        time.sleep(0.2)
        yield
    count = -1
    while count != (count := _arrived(case.way_out)):
        time.sleep(0.03)


def _arrived(interface: str) -> int:
    rows = (line.partition(":") for line in Path("/proc/net/dev").read_text().splitlines())
    return next(int(numbers.split()[1]) for name, _, numbers in rows if name.strip() == interface)


def _trial(case: Case, folder: Path, offered: float) -> float:
    with _sending(case, folder, offered):
        before, start = _arrived(case.way_out), time.monotonic()
        time.sleep(SECONDS)
        rate = (_arrived(case.way_out) - before) / (time.monotonic() - start)
    if not rate:
        raise P4mplsError(f"{case.name}: nothing arrived")
    return rate


def _sample(case: Case, folder: Path) -> list[bytes]:
    with _sending(case, folder, 0), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.bind((case.way_out, 3))
        tap.settimeout(5)
        frames = iter(lambda: tap.recv(2048), None)  # Those to a group are announcements.
        return list(islice((frame for frame in frames if not frame[0] & 1), SAMPLE))
