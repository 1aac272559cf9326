"""Measures MPLS-in-UDP over veths, on the built-in switch and on BMv2, in one run.

Both run the same JSON and entries. Only frames that arrive count, and a sample of them is compared
with what should arrive. A flood can slow a switch, so each is measured at the load that suits it.
"""

import json
import shutil
import socket
import statistics
import struct
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import ip_address
from pathlib import Path

from p4mpls.controller import agents_for, in_background
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, isolated, run_tool
from p4mpls.model.load import load
from p4mpls.processes import BMV2, switch_process
from p4mpls.slowpath.packets import checksum
from p4mpls_switch.compiler import find_compiler

HERE = Path(__file__).resolve().parent
RESULTS = HERE.parent / "build" / "bench.json"
ADDRESS = "127.0.0.1:9559"
FLOWS = 1024
FRAME_BYTES = 128
REPEATS = 5
SECONDS = 1.0
# Loads to try, as multiples of what the switch forwards under a flood.
LOADS = (1.1, 1.3, 1.6, 2.0, 3.0)
SAMPLE = 64
SITE, CORE = 1, 2


def udp(src: str, dst: str, ports: tuple[int, int], payload: bytes, ttl: int) -> bytes:
    ends, size = ip_address(src).packed + ip_address(dst).packed, 8 + len(payload)
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + size, 0, 0x4000, ttl, 17)
    start = struct.pack("!HHH", *ports, size)
    summed = checksum(ends + struct.pack("!HH", 17, size) + start + payload) or 0xFFFF
    return head + checksum(head + ends).to_bytes(2) + ends + start + summed.to_bytes(2) + payload


def frame(port: int, packet: bytes, arriving: bool) -> bytes:
    switch, peer = (bytes([2, 0, 0, 0, port, end]) for end in (1, 2))
    return (switch + peer if arriving else peer + switch) + b"\x08\0" + packet


def label(value: int, ttl: int) -> bytes:
    return (value << 12 | 0x100 | ttl).to_bytes(4)


def outbound(flow: int, ttl: int) -> bytes:
    return udp("10.1.0.1", "10.2.0.1", (flow, 9), bytes(FRAME_BYTES - 42), ttl)


def inbound(flow: int, ttl: int) -> bytes:
    return udp("10.2.0.1", "10.1.0.1", (flow, 9), bytes(FRAME_BYTES - 42 - 32), ttl)


def head_input(flow: int) -> bytes:
    return frame(SITE, outbound(flow, 64), True)


def head_output(seen: bytes) -> bytes:
    entropy, flow = int.from_bytes(seen[34:36]) | 0xC000, int.from_bytes(seen[66:68])
    payload = label(200, 63) + outbound(flow, 63)
    return frame(CORE, udp("192.0.2.1", "192.0.2.2", (entropy, 6635), payload, 64), False)


def tail_input(flow: int) -> bytes:
    payload = label(100, 64) + inbound(flow, 64)
    return frame(CORE, udp("192.0.2.2", "192.0.2.1", (0xC000 + flow, 6635), payload, 64), True)


def tail_output(seen: bytes) -> bytes:
    return frame(SITE, inbound(int.from_bytes(seen[34:36]), 63), False)


@dataclass(frozen=True)
class Case:
    name: str
    way_in: str
    way_out: str
    make: Callable[[int], bytes]
    expected: Callable[[bytes], bytes]


CASES = (
    Case("head", "site", "core", head_input, head_output),
    Case("tail", "core", "site", tail_input, tail_output),
)


def arrived(interface: str) -> int:
    for line in Path("/proc/net/dev").read_text().splitlines():
        name, _, numbers = line.partition(":")
        if name.strip() == interface:
            return int(numbers.split()[1])
    raise P4mplsError(f"there is no interface {interface}")


def trial(case: Case, folder: Path, offered: float, sample: bool = False) -> float:
    """Frames a second that arrive while the sender runs, once the switch's queues have filled."""
    arguments = [case.way_in, folder / case.name, FRAME_BYTES, SECONDS + 0.5, offered]
    command = [str(each) for each in (folder / "traffic", *arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as sender:
        time.sleep(0.2)
        if sample:
            check_sample(case)
        before, start = arrived(case.way_out), time.monotonic()
        time.sleep(SECONDS)
        rate = (arrived(case.way_out) - before) / (time.monotonic() - start)
    if sender.returncode or not rate:
        raise P4mplsError(f"{case.name}: nothing was sent, or nothing arrived")
    time.sleep(0.3)  # For the queues to empty.
    return rate


def check_sample(case: Case) -> None:
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.bind((case.way_out, 3))
        tap.settimeout(5)
        frames = [tap.recv(2048) for _ in range(SAMPLE)]
    for seen in frames:
        if seen != case.expected(seen):
            raise P4mplsError(
                f"{case.name}: expected {case.expected(seen).hex()}, got {seen.hex()}"
            )


def measure(target: str, folder: Path) -> dict[str, list[float]]:
    agents, rates = agents_for(load(HERE / "network.yaml"), {"pe": ADDRESS}), {}
    ports = {SITE: "to-site", CORE: "to-core"}
    with (
        switch_process(target, ADDRESS, ports, folder / "pe.log") as switch,
        in_background(agents, switch.require_alive),
    ):
        for case in CASES:
            print(f"Measuring {target}, {case.name}", file=sys.stderr, flush=True)
            trial(case, folder, 0, sample=True)
            tried = {0.0: (flooded := trial(case, folder, 0))}
            tried |= {flooded * more: trial(case, folder, flooded * more) for more in LOADS}
            best = max(tried, key=tried.__getitem__)
            rates[case.name] = [trial(case, folder, best) for _ in range(REPEATS)]
    return rates


def main(folder: Path) -> int:
    flags = ("-O2", "-Wall", "-Wextra", "-Werror")
    run_tool(*find_compiler(), *flags, "-o", str(folder / "traffic"), str(HERE / "traffic.c"))
    for case in CASES:
        (folder / case.name).write_bytes(b"".join(map(case.make, range(1, FLOWS + 1))))
    add_veth_pairs({"site": "to-site", "core": "to-core"})
    targets = ["builtin", "bmv2"] if shutil.which(BMV2) else ["builtin"]
    results = {target: measure(target, folder) for target in targets}

    print(f"\nMPLS-in-UDP, {FRAME_BYTES}-byte frames, {FLOWS} flows, over veths")
    print(f"Frames a second: the median of {REPEATS} runs (least to most)")
    for case in CASES:
        medians = []
        for target in targets:
            rates = results[target][case.name]
            medians.append(statistics.median(rates))
            spread = f"({min(rates):,.0f} to {max(rates):,.0f})"
            print(f"  {case.name}  {target:8} {medians[-1]:>10,.0f}  {spread}")
        if len(medians) == 2:
            print(f"  {case.name}  builtin is {medians[0] / medians[1]:.1f} times BMv2")
    if "bmv2" not in targets:
        print(f"BMv2 was skipped, and so there is no ratio: {BMV2} is not on PATH")
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps({"frames_a_second": results}, indent=2) + "\n")
    return 0


if __name__ == "__main__":
    try:
        sys.exit(isolated(main, "the benchmark"))
    except P4mplsError as error:
        sys.exit(str(error))
