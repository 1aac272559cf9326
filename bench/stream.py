"""One TCP stream across the two-site lab."""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

import yaml

from common import REPEATS, Samples, require_equal
from p4mpls.lab import catalogue
from p4mpls.lab.isolation import inside
from p4mpls.lab.network import running_lab
from p4mpls.model.load import load

SECONDS = 1.0
SERVER = ("10.2.0.1", 5001)
_BLOCK = os.urandom(1 << 18)


def measure(folder: Path, target: str) -> Samples:
    """With the target `linux`, Linux routers stand where the two switches do."""
    file = catalogue.find("two-sites")
    if target == "linux":
        file = _routed_by_linux(file, folder / "linux.json")
    with running_lab(load(file), target.replace("linux", "builtin"), folder) as lab:
        with inside(lab.mininet["h2"].pid):
            listener = socket.create_server(SERVER)
        with inside(lab.mininet["h1"].pid):
            sender = socket.create_connection(SERVER, 30)
        with listener, sender, listener.accept()[0] as receiver:
            threading.Thread(target=_send, args=(sender,), daemon=True).start()
            rates = [_receive(receiver) for _ in range(1 + REPEATS)]
    return {f"tcp.{target}": rates[1:]}


def _send(sender: socket.socket) -> None:
    with suppress(OSError):
        while True:
            sender.sendall(_BLOCK)


def _receive(receiver: socket.socket) -> float:
    """In Mbit/s."""
    block, count, start = bytearray(len(_BLOCK)), 0, time.monotonic()
    while (seconds := time.monotonic() - start) < SECONDS:
        count += receiver.recv_into(block, 0, socket.MSG_WAITALL)
    require_equal("the stream is intact", block == _BLOCK, True)
    return 8 * count / seconds / 1e6


def _routed_by_linux(original: Path, path: Path) -> Path:
    data = yaml.safe_load(original.read_text())
    routers, sites = data["lab"]["routers"], {f"10.255.0.{n}/32": f"10.{n}.0.0/24" for n in (1, 2)}
    for router in routers.values():
        router["routes"] = [
            r | {"prefix": sites.get(r["prefix"], r["prefix"])} for r in router["routes"]
        ]
    for name, switch in data["switches"].items():
        interfaces = {title: each["addresses"] for title, each in switch["interfaces"].items()}
        routers[name] = {"interfaces": interfaces, "routes": switch["routes"][:1]}
    path.write_text(json.dumps(data | {"switches": {"unused": {}}}))
    return path
