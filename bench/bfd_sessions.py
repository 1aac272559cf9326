"""Whether 200 BFD sessions with BIRD stay up while the controller and the switch are busy."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from changes import Client
from common import (
    ADDRESS,
    PORTS,
    REPEATS,
    Samples,
    at_address,
    build,
    child,
    controller,
    make_links,
    require_equal,
)
from networks import (
    GATEWAY,
    HOST,
    KINDS,
    LARGE,
    LOCAL,
    SITE,
    SMALL,
    Shape,
    arriving,
    ip,
    mac,
    udp,
    write,
)
from p4mpls.lab.isolation import add_veth_pairs, run_tool
from p4mpls.packet.packets import icmp_packet
from p4mpls.system.processes import switch_process

SESSIONS = 200
FLOOD_SECONDS, FLOOD_RATE = 5, 30_000
_ROUTES = int(os.environ.get("ROUTES") or 0)
_LOAD = Shape(_ROUTES, _ROUTES, _ROUTES // 10, KINDS) if _ROUTES else LARGE
_PEERS, _SERVICE = 3, 9
_FIRST = IPv4Address("172.20.0.0")
# `p4mpls run`, but it audits its switch when it gets a signal.
_RUN = """
import signal
from p4mpls.cli import main
from p4mpls.service.agent import Agent
start = Agent.run
def run(agent):
    signal.signal(signal.SIGUSR1, lambda *_: agent.catch_up_later())
    return start(agent)
Agent.run = run
main()
"""


def measure(folder: Path) -> Samples:
    """Each figure is how many sessions, at 300 ms x 3, never left the state Up at either end."""
    samples, traffic = Samples(), build("traffic", folder)
    file, ports = write(folder / "n.json", s=_switch(SMALL)), _make_links()
    with (
        switch_process("builtin", ADDRESS, ports, folder / "s.log"),
        controller(file, (sys.executable, "-c", _RUN)) as running,
        child("bird", "-f", "-c", _bird(folder), "-s", folder / "bird.ctl"),
    ):
        client = Client(running.url)

        def flood(frames: list[bytes], field: Callable[[dict[str, Any]], int]) -> None:
            (path := folder / "frames").write_bytes(b"".join(frames))
            before = field(_status(client))
            command = traffic, "site", path, len(frames[0]), FLOOD_SECONDS, FLOOD_RATE
            subprocess.run(list(map(str, command)), stdout=subprocess.DEVNULL, check=True)
            require_equal("the flood arrives", field(_status(client)) - before > 1000, True)

        def put(shape: Shape) -> None:
            client.call("PUT", "/v1/network", {"version": 1, "switches": {"s": _switch(shape)}})
            client.wait_until_in_sync()

        def audit() -> None:
            os.kill(running.pid, signal.SIGUSR1)
            _until("an audit begins", lambda: not _status(client)["in_sync"])
            client.wait_until_in_sync()

        trials: dict[str, Callable[[], None]] = {
            "punts": partial(flood, _punts(), lambda status: status["punts"] - _heard(client)),
            "service": partial(flood, [_oversize()], lambda s: s["service_port"]["received"]),
            "load": partial(put, _LOAD),
            "audit": audit,
        }
        for _ in range(REPEATS):
            for name, trial in trials.items():
                _until("all sessions come up", lambda: None not in _flaps(client))
                before = _flaps(client)
                trial()
                time.sleep(1.5)  # For BIRD's word of a session that it has given up.
                steady = sum(a == b for a, b in zip(before, _flaps(client), strict=True))
                samples.setdefault(f"bfd.steady.{name}", []).append(steady)
            put(SMALL)
    return samples


def _switch(shape: Shape) -> dict[str, Any]:
    """BIRD has one session with each address, so each neighbour is on a subnet of its own."""
    switch, near = shape.switch(), [_FIRST + 2 * n for n in range(SESSIONS)]
    switch["interfaces"]["peers"] = {"port": _PEERS, "addresses": [f"{a}/31" for a in near]}
    switch["service_port"] = {"port": _SERVICE, "interface": "worker"}
    cut = {"type": "mpls-gre", "local": str(LOCAL), "remote": "203.0.113.9", "fragment": "outer"}
    switch["tunnels"]["cut"] = cut
    switch["routes"] += [{"prefix": "10.7.0.0/24", "vrf": "red", "tunnel": "cut", "push": [16]}]
    switch["routes"] += [
        {"prefix": f"10.8.{n}.0/24", "paths": [{"via": str(own + 1), "bfd": True}, _backup()]}
        for n, own in enumerate(near)
    ]
    return at_address(switch, "builtin")


def _backup() -> dict[str, Any]:
    return {"via": str(LOCAL + 1), "backup": True}


def _make_links() -> dict[int, str]:
    make_links()
    add_veth_pairs({"peers": "to-peers", "worker": "to-worker"}, 9000)
    lines = [f"address add {_FIRST + 2 * n + 1}/31 dev peers" for n in range(SESSIONS)]
    run_tool("ip", "-batch", "-", lines=[*lines, "link set to-peers arp off"])  # The switch's end.
    return PORTS | {_PEERS: "to-peers", _SERVICE: "to-worker"}


def _bird(folder: Path) -> Path:
    peers = "".join(f"neighbor {_FIRST + 2 * n};" for n in range(SESSIONS))
    timers = 'interface "peers" { interval 300 ms; multiplier 3; };'
    text = f"router id 10.255.0.2; protocol device {{}} protocol bfd {{ {timers} {peers} }}"
    (file := folder / "bird.conf").write_text(f'log "{folder}/bird.log" all; {text}')
    return file


def _punts() -> list[bytes]:
    """A ping, an expiring packet, one with no route, an ARP request and a stranger's BFD."""
    nowhere = IPv4Address("10.99.0.1")
    packets = [
        icmp_packet(HOST, GATEWAY, b"\x08" + bytes(31), 64),
        udp(HOST, IPv4Address("11.0.0.1"), (9, 9), bytes(24), 1),
        udp(HOST, nowhere, (9, 9), bytes(24), 64),
        udp(HOST, GATEWAY, (50000, 3784), b"\x20\x40\x03\x18" + b"\0\0\0\1" * 5, 255),
    ]
    asking = mac(SITE, True) + HOST.packed + bytes(6) + GATEWAY.packed
    request = b"\xff" * 6 + mac(SITE, True) + bytes.fromhex("08060001080006040001") + asking
    return [*(arriving(SITE, each) for each in packets), request.ljust(66, b"\0")]


def _oversize() -> bytes:
    return arriving(SITE, ip(HOST, IPv4Address("10.7.0.1"), 253, bytes(1480)))


def _status(client: Client) -> Any:
    return client.call("GET", "/v1/switches/s/status?tunnels=0")


def _sessions(client: Client) -> Any:
    return client.call("GET", f"/v1/switches/s/status/bfd?limit={SESSIONS}")["items"]


def _heard(client: Client) -> int:
    return sum(row["received"] for row in _sessions(client))


def _flaps(client: Client) -> list[int | None]:
    """None for a session that is not up."""
    return [row["flaps"] if row["state"] == "up" else None for row in _sessions(client)]


def _until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 120
    while not holds():
        require_equal(what, time.monotonic() < deadline, True)
        time.sleep(0.1)
