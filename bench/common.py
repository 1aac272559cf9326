"""What the parts of the benchmark share."""

import json
import os
import re
import subprocess
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any, NamedTuple

from networks import CORE, SITE
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, run_tool
from p4mpls.system.processes import die_with_parent
from p4mpls_switch.compiler import RUNTIME, find_compiler

HERE = Path(__file__).resolve().parent
P4MPLS = (sys.executable, "-m", "p4mpls")
ADDRESS = "127.0.0.1:9559"
PORTS = {SITE: "to-site", CORE: "to-core"}
REPEATS = int(os.environ.get("REPEATS") or 5)

# Each figure's name, and its value in each repeat.
Samples = dict[str, list[float]]
# A figure's name, and what measures it once.
Trial = tuple[str, Callable[[], float]]


class Running(NamedTuple):
    pid: int
    url: str
    seconds: float  # From its start until its switch had the last entry.


def make_links() -> None:
    add_veth_pairs({name.removeprefix("to-"): name for name in PORTS.values()})


def build(name: str, folder: Path, *more: str) -> Path:
    flags = ("-O2", "-Wall", "-Wextra", "-Werror", "-pthread", "-I", str(RUNTIME), *more)
    run_tool(*find_compiler(), *flags, "-o", str(folder / name), str(HERE / f"{name}.c"))
    return folder / name


def at_address(switch: dict[str, Any], target: str, address: str = ADDRESS) -> dict[str, Any]:
    return switch | {"p4runtime": {"address": address, "target": target}}


@contextmanager
def child(*command: object, **options: Any) -> Iterator[subprocess.Popen[str]]:
    words = list(map(str, command))
    with subprocess.Popen(words, text=True, preexec_fn=die_with_parent, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def controller(file: Path, program: tuple[str, ...] = P4MPLS) -> Iterator[Running]:
    """`p4mpls run`, with an empty store on disk."""
    with TemporaryDirectory() as state:
        command, start = (*program, "run", file, "--state", state, "--listen", 0), time.monotonic()
        with child(*command, stderr=subprocess.PIPE) as process:
            log, seconds = "", 0.0
            while "ready, with" not in log or "are at" not in log:
                log += (line := process.stderr.readline() if process.stderr else "")
                if not line or "refused" in line.partition("(")[0] or log.count("\n") > 20:
                    raise P4mplsError(f"the controller failed: {log}")
                if "ready, with" in line:
                    seconds = time.monotonic() - start
            # A log that nothing read would fill its pipe, and stop the controller.
            Thread(target=deque, args=(process.stderr, 0), daemon=True).start()
            yield Running(process.pid, re.findall(r"are at (\S+)", log)[0], seconds)


def megabytes(pid: int, field: str = "VmHWM") -> float:
    return int(re.findall(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 976.6


def require_equal(what: str, got: object, expected: object) -> None:
    if got != expected:
        shown = (json.dumps(each, default=bytes.hex) for each in (expected, got))
        raise P4mplsError("{}: expected {}, got {}".format(what, *shown))
