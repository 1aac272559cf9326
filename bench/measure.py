"""Runs the benchmark's parts, each in namespaces of its own, and shows them beside the targets."""

import argparse
import gc
import json
import logging
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import answering
import bfd_sessions
import bgp
import busy
import changes
import failover
import fleets
import footprint
import in_memory
import learning
import lines
import loading
import nodes
import open_vswitch
import secured
import served
import stream
import wire
from common import HERE, Samples
from p4mpls.cli import GC_THRESHOLDS
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import isolated
from p4mpls.system.processes import BMV2

RESULTS = HERE.parent / "build" / "bench.json"

PARTS: dict[str, Callable[[Path], Samples]] = {
    "wire.builtin": partial(
        wire.measure, forwarders=("ring", "builtin", "mmsg"), beside=in_memory.by_type
    ),
    "wire.bmv2": partial(wire.measure, forwarders=("bmv2",)),
    "wire.ovs": partial(wire.measure, forwarders=("builtin", "ovs"), kind="mpls-gre"),
    "wire.pseudowire": partial(wire.measure, forwarders=("ring", "builtin"), kind="pseudowire"),
    "memory": in_memory.measure,
    "threads": in_memory.threads,
    **{f"tcp.{n}": partial(stream.measure, target=n) for n in ("builtin", "bmv2")},
    **{f"worker.{n}": partial(served.measure, kind=n) for n in served.KINDS},
    "load.large": loading.measure,
    "load.small": loading.tenfold,
    "changes": changes.measure,
    "writes.recursion": changes.recursion,
    "writes.learning": learning.measure,
    **{f"punts.{n}": partial(answering.measure, target=n) for n in ("builtin", "bmv2")},
    "punts.busy": busy.measure,
    "punts.secured": secured.measure,
    "bgp.table": bgp.measure,
    "bgp.flaps": bgp.flaps,
    **{f"bfd.{n}": partial(failover.measure, size=n) for n in failover.ROUTES},
    "bfd.steady": bfd_sessions.measure,
    "fleet": fleets.measure,
    "cluster": nodes.measure,
    "replay": footprint.replay,
    "idle": footprint.idle,
}


def run_part(name: str) -> int:
    gc.set_threshold(*GC_THRESHOLDS)
    logging.getLogger("finsy").setLevel(logging.ERROR)  # It warns that BMv2 has no gNMI.

    def work(folder: Path) -> int:
        print(json.dumps(PARTS[name](folder)))
        return 0

    with tempfile.TemporaryDirectory(prefix="p4mpls-") as made:
        return isolated(lambda _: work(Path(made)), "the benchmark")


def main(only: list[str]) -> None:
    only = [each.replace("tcp.linux", "tcp.builtin") for each in only]  # They take turns.
    if unknown := [each for each in only if not any(name.startswith(each) for name in PARTS)]:
        raise P4mplsError(f"there is no part {unknown[0]!r}; there are {', '.join(PARTS)}")
    samples, skipped = Samples(), []
    for name in (name for name in PARTS if not only or name.startswith(tuple(only))):
        if name == "load.large" and not shutil.which(BMV2):
            skipped.append("the loads into BMv2")
        elif "bmv2" in name and not shutil.which(BMV2):
            skipped.append(name)
            continue
        elif name == "wire.ovs" and not open_vswitch.is_installed():
            print(f"Skipped {name}: apt-get install openvswitch-switch", file=sys.stderr)
            continue
        elif name.startswith("bgp") and not (shutil.which("bird") and shutil.which("gobgpd")):
            print(f"Skipped {name}: apt-get install bird2 gobgpd", file=sys.stderr)
            continue
        elif name == "bfd.steady" and not shutil.which("bird"):
            print(f"Skipped {name}: apt-get install bird2", file=sys.stderr)
            continue
        print(f"Measuring {name}", file=sys.stderr, flush=True)
        done = subprocess.run([sys.executable, __file__, "--part", name], stdout=subprocess.PIPE)
        if done.returncode:
            raise P4mplsError(f"the part {name} failed")
        samples |= json.loads(done.stdout)
    print(lines.table(samples))
    if skipped:
        print(f"\nSkipped, since {BMV2} is not on PATH: {', '.join(skipped)}")
    model = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[:1]
    machine = {"cpu": model, "cores": len(os.sched_getaffinity(0)), "linux": platform.release()}
    ratios = {line.title: line.value(samples) for line in lines.measured(samples)}
    results = {"machine": machine, "results": ratios, "samples": samples, "skipped": skipped}
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")
    RESULTS.with_suffix(".svg").write_text(lines.plot(samples))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="parts, or how their names start, with commas")
    parser.add_argument("--part", choices=PARTS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    try:
        if options.part:
            sys.exit(run_part(options.part))
        main([each.strip() for each in options.only.split(",") if each.strip()])
    except P4mplsError as error:
        sys.exit(str(error))
