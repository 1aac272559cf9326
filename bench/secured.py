"""Packets a second through two switches and a secured tunnel, which the controller carries."""

import socket
import subprocess
import time
from contextlib import ExitStack
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from common import REPEATS, Samples, at_address, controller, require_equal
from networks import udp, write
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.system.processes import switch_process

SECONDS = 1.0
WINDOW = 64
KINDS = ("aes-gcm", "aes-cbc", "dtls")
_PAYLOAD = bytes(range(256)) * 5
_HOST_MAC = "02:00:00:00:00:99"


def security(kind: str, end: int, folder: Path, network: str = "10.0.0") -> dict[str, Any]:
    if kind != "dtls":
        return {"type": "mpls-ip", "esp": {"cipher": kind}}
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=end"
    command += f"{end} -keyout {end}.key -out {end}.pem -addext subjectAltName=IP:{network}.{end}"
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    files = {"ca": f"{3 - end}.pem", "cert": f"{end}.pem", "key": f"{end}.key"}
    return {"type": "mpls-udp", "dtls": files}


def _switch(kind: str, end: int, folder: Path) -> dict[str, Any]:
    site = {"port": 1, "mac": f"02:00:00:00:00:0{end}", "addresses": f"10.{end}.0.254/24"}
    ends = {"local": f"10.0.0.{end}", "remote": f"10.0.0.{3 - end}"}
    switch = {
        "secured_rate": 1_000_000,
        "interfaces": {
            "site": site | {"neighbors": {f"10.{end}.0.1": _HOST_MAC}},
            "core": {"port": 2, "addresses": f"10.0.0.{end}/24"},
        },
        "tunnels": {"t": ends | security(kind, end, folder)},
        "routes": {"prefix": f"10.{3 - end}.0.0/24", "push": 100, "tunnel": "t"},
        "labels": {100: {"pop": True, "secured": True}},
    }
    return at_address(switch, "builtin", f"127.0.0.1:955{end}")


def measure(folder: Path) -> Samples:
    add_veth_pairs({"host1": "site1", "host2": "site2", "core1": "core2"})
    with ExitStack() as stack:
        for end in (1, 2):
            ports, log = {1: f"site{end}", 2: f"core{end}"}, folder / f"{end}.log"
            stack.enter_context(switch_process("builtin", f"127.0.0.1:955{end}", ports, log))
        samples = Samples()
        for kind in KINDS:
            switches = {f"s{end}": _switch(kind, end, folder) for end in (1, 2)}
            with controller(write(folder / "n.json", **switches)):
                samples[f"secured.{kind}"] = _rates()
    return samples


def _rates() -> list[float]:
    packet = udp(IPv4Address("10.1.0.1"), IPv4Address("10.2.0.1"), (9, 9), _PAYLOAD, 64)
    frame = bytes.fromhex("0200000000010200000000990800") + packet
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as sender,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as receiver,
    ):
        sender.bind(("host1", 0))
        receiver.bind(("host2", 0x0800))
        receiver.settimeout(0.5)
        for _ in range(40):  # Until the neighbours are known, and the session is up.
            sender.send(frame)
            try:
                receiver.recv(2048)
                break
            except TimeoutError:
                continue
        receiver.settimeout(10)
        for _ in range(WINDOW):
            sender.send(frame)
        rates = []
        for _ in range(REPEATS):
            count, start = 0, time.perf_counter()
            while (seconds := time.perf_counter() - start) < SECONDS:
                require_equal("the payload", receiver.recv(2048)[42:], _PAYLOAD)
                count += bool(sender.send(frame))
            rates.append(count / seconds)
        return rates
