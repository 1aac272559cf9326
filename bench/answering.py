"""ICMP errors a second, and their delay, beside a finsy loop that only echoes each punt."""

import asyncio
import logging
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from statistics import median, quantiles

import finsy

from common import (
    ADDRESS,
    PORTS,
    REPEATS,
    Samples,
    at_address,
    child,
    controller,
    make_links,
    require_equal,
)
from networks import HOST, ROUTER, SITE, Shape, arriving, udp, write
from p4mpls.p4runtime.codes import Origin
from p4mpls.system.processes import switch_process

SECONDS = 1.0
WINDOW = 16  # BMv2 loses some of a larger burst.
_EXPIRING = arriving(SITE, udp(HOST, ROUTER + 99, (9, 9), bytes(86), 1))


def measure(folder: Path, target: str) -> Samples:
    switch = at_address(Shape().switch(), target)
    switch["icmp"] = {"rate": "unlimited"}
    switch["routes"].append({"prefix": "0.0.0.0/0", "vrf": "red", "tunnel": "t0", "push": 16})
    make_links()
    with switch_process(target, ADDRESS, PORTS, folder / "s.log"):
        with controller(write(folder / "n.json", s=switch)):
            ours = _time(f"icmp.{target}", lambda f: f[34] == 11 and f[42:] == _EXPIRING[14:])
        with child(sys.executable, __file__, stdout=subprocess.PIPE) as echo:
            require_equal("the echo", echo.stdout and echo.stdout.readline(), "ready\n")
            return ours | _time(f"echo.{target}", lambda frame: frame == _EXPIRING)


def _time(name: str, is_right: Callable[[bytes], bool]) -> Samples:
    samples = Samples({name: [], f"{name}.median": [], f"{name}.p99": []})
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as site:
        site.bind(("site", 0x0800))
        site.settimeout(10)

        def run(window: int, seconds: float) -> list[float]:
            """With so many under way, the milliseconds from each answer to the next."""
            times = [time.perf_counter()]
            for _ in range(window):
                site.send(_EXPIRING)
            while times[-1] - times[0] < seconds:
                require_equal(name, is_right(site.recv(2048)), True)
                times.append(time.perf_counter())
                site.send(_EXPIRING)
            for _ in range(window):
                site.recv(2048)
            return [1000 * (end - start) for start, end in pairwise(times)]

        for _ in range(REPEATS):
            gaps, delays = run(WINDOW, SECONDS), run(1, SECONDS / 2)
            samples[name].append(1000 * len(gaps) / sum(gaps))
            samples[f"{name}.median"].append(median(delays))
            samples[f"{name}.p99"].append(quantiles(delays, n=100)[-1])
    return samples


async def _echo() -> None:
    logging.getLogger("finsy").setLevel(logging.ERROR)
    options = finsy.SwitchOptions(initial_election_id=time.time_ns())
    async with finsy.Switch("s", ADDRESS, options) as switch:
        (header,) = (h for h in switch.p4info.controller_packet_metadata if h.name == "packet_out")
        fields = {each.name: 0 for each in header.metadata}
        fields |= {"origin": int(Origin.DIRECT), "port": SITE}
        print("ready", flush=True)
        async for packet in switch.read_packets():
            await switch.write([finsy.P4PacketOut(packet.payload, **fields)])


if __name__ == "__main__":
    asyncio.run(_echo())
