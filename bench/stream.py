"""One TCP stream across the two-site lab, and across a twin that has Linux routers for switches."""

import copy
import json
import os
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from common import REPEATS, Samples, require_equal
from p4mpls.check.load import load
from p4mpls.lab import catalogue
from p4mpls.lab.isolation import inside, run_tool
from p4mpls.lab.network import running_lab

SECONDS = 1.0
SERVER = ("10.2.0.1", 0)
TWIN = "linux-"
_BLOCK = os.urandom(1 << 18)


def measure(folder: Path, target: str) -> Samples:
    """The built-in switch and Linux take turns, with offloads on and off. BMv2 needs them off."""
    file, sides, settings = catalogue.find("two-sites"), {target: ""}, {"": "off"}
    if target == "builtin":
        file = with_a_linux_twin(yaml.safe_load(file.read_text()), folder / "twins.json")
        sides, settings = sides | {"linux": TWIN}, settings | {".offloads": "on"}
    samples = Samples()
    with running_lab(load(file), target, folder) as lab:
        for suffix, setting in [*settings.items()] * REPEATS:
            set_offloads(lab.mininet, setting)
            for name, prefix in sides.items():
                hosts = (lab.mininet[prefix + host].pid for host in ("h1", "h2"))
                samples.setdefault(f"tcp.{name}{suffix}", []).append(one_stream(*hosts))
    return samples


def set_offloads(mininet: Any, setting: str) -> None:
    """On a fresh veth, all of these are on."""
    for end in (end for link in mininet.links for end in (link.intf1, link.intf2)):
        with inside(end.node.pid):
            run_tool("ethtool", "-K", end.name, "tx", setting, "tso", setting, "gso", setting)


def one_stream(near: int, far: int) -> float:
    with inside(far):
        listener = socket.create_server(SERVER)
    with inside(near):
        sender = socket.create_connection(listener.getsockname(), 30)
    with listener, sender, listener.accept()[0] as receiver:
        (sending := threading.Thread(target=_send, args=(sender,), daemon=True)).start()
        _receive(receiver, SECONDS / 2)  # For the window to open.
        rate = _receive(receiver, SECONDS)
        receiver.close()  # That resets the connection, so nothing is left for the next turn.
        sending.join()
    return rate


def _send(sender: socket.socket) -> None:
    with suppress(OSError):
        while True:
            sender.sendall(_BLOCK)


def _receive(receiver: socket.socket, least: float) -> float:
    """In Mbit/s."""
    block, count, start = bytearray(len(_BLOCK)), 0, time.monotonic()
    while (seconds := time.monotonic() - start) < least:
        count += receiver.recv_into(block, 0, socket.MSG_WAITALL)
    require_equal("the stream is intact", block == _BLOCK, True)
    return 8 * count / seconds / 1e6


def with_a_linux_twin(data: dict[str, Any], path: Path) -> Path:
    lab, twin = data["lab"], copy.deepcopy(data["lab"])
    sites = {f"10.255.0.{n}/32": f"10.{n}.0.0/24" for n in (1, 2)}
    for router in twin["routers"].values():
        router["routes"] = [
            r | {"prefix": sites.get(r["prefix"], r["prefix"])} for r in router["routes"]
        ]
    for name, switch in data["switches"].items():
        interfaces = {title: each["addresses"] for title, each in switch["interfaces"].items()}
        twin["routers"][name] = {"interfaces": interfaces, "routes": switch["routes"][:1]}
    for group in ("hosts", "routers"):
        lab[group] |= {TWIN + name: machine for name, machine in twin[group].items()}
    lab["links"] += [[TWIN + end for end in link] for link in twin["links"]]
    path.write_text(json.dumps(data))
    return path
