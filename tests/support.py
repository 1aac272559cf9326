"""What the tests share: the command, the targets, and a switch in memory."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from p4mpls.check.load import NetworkFile, validate
from p4mpls.entries.planning import plan_switch
from p4mpls.model.targets import SIMULATIONS
from p4mpls.replay.capture import PCAP_HEADER, pcap_record
from p4mpls.replay.targets import bench
from p4mpls.system import loops

ROOT = Path(__file__).resolve().parent.parent
P4MPLS = [sys.executable, "-m", "p4mpls"]
os.environ["PATH"] += ":/usr/sbin:/sbin"
os.environ["PYTHONPATH"] = f"{ROOT}/tests:{ROOT}/ptf_tests/suite"

# Where a user may have a user namespace, that is root enough.
AS_ROOT = [] if os.geteuid() == 0 else ["unshare", "--map-root-user"]
_PROBE = [*AS_ROOT, "unshare", "--net", "--mount", "--pid", "--fork", "--mount-proc", "true"]
_CAN_ISOLATE = subprocess.run(_PROBE, capture_output=True).returncode == 0

needs_namespaces = pytest.mark.skipif(not _CAN_ISOLATE, reason="needs root, to make namespaces")
needs_mininet = pytest.mark.skipif(
    not (_CAN_ISOLATE and shutil.which("mnexec")), reason="needs root, and mnexec from Mininet"
)
needs_bmv2 = pytest.mark.skipif(
    not shutil.which("simple_switch_grpc"), reason="needs BMv2's simple_switch_grpc on PATH"
)
TARGETS = ["builtin", pytest.param("bmv2", marks=needs_bmv2)]
# The simulated Tofinos whose program there is.
SIMULATED = list(SIMULATIONS)


def p4mpls(*arguments, prefix=(), **options):
    command = [*prefix, *P4MPLS, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def in_namespace(*scenario):
    command = [*AS_ROOT, sys.executable, ROOT / "tests/in_namespace.py", *scenario]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def assert_refused(done, *words):
    assert done.returncode != 0 and "Traceback" not in done.stderr, done.stderr
    for word in words:
        assert str(word) in done.stderr, done.stderr


def wait_for(condition, what, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.02)
    return result


def write_network(path, switch):
    path.write_text(json.dumps({"version": 1, "switches": {"s": switch}}, indent=1))
    return path


def write_capture(path, timed_frames):
    """Times are in seconds."""
    records = (pcap_record(round(when * 10**9), frame) for when, frame in timed_frames)
    path.write_bytes(PCAP_HEADER + b"".join(records))
    return path


def network_file(switch):
    network, faults = validate({"version": 1, "switches": {"s": switch}})
    assert [fault for fault in faults if not fault.warning] == []
    return NetworkFile(Path("test"), network, [])


def planned(switch, target="builtin"):
    file = network_file(switch)
    return plan_switch(file.in_software(target) if target in SIMULATIONS else file, "s")


def on_bench(switch, work, target="builtin", **options):
    """Run `work(bench, sent)`, where `sent` collects the ports and frames that leave."""

    async def main():
        sent = []
        async with bench(
            *planned(switch, target), target, lambda *frame: sent.append(frame), **options
        ) as running:
            return await work(running, sent)

    return loops.run(main())
