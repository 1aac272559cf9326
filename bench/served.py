"""One TCP stream whose packets pass through a worker at each end, beside Linux routers."""

import os
import signal
import socket
import time
from pathlib import Path
from typing import Any

import yaml

from common import REPEATS, Samples, require_equal
from p4mpls.check.load import load
from p4mpls.lab import catalogue
from p4mpls.lab.isolation import inside
from p4mpls.lab.network import RunningLab, running_lab
from secured import security
from stream import SERVER, TWIN, one_stream, set_offloads, with_a_linux_twin

KINDS = ("aes-gcm", "dtls", "outer")
_FULL_PACKETS_A_MBIT = 1e6 / 8 / 1500


def measure(folder: Path, kind: str) -> Samples:
    """The two-site lab with one tunnel takes turns with its twin. Offloads are off everywhere."""
    data = yaml.safe_load(catalogue.find("two-sites").read_text())
    for end, switch in enumerate(data["switches"].values(), 1):
        switch["tunnels"] = {"udp": _tunnel(kind, switch["tunnels"]["udp"], end, folder)}
        switch["routes"] = [r for r in switch["routes"] if r.get("tunnel", "udp") == "udp"]
        for entry in switch["labels"].values():
            entry["secured"] = kind != "outer"
    samples, file = Samples(), with_a_linux_twin(data, folder / "twins.json")
    with running_lab(load(file), "builtin", folder) as lab:
        set_offloads(lab.mininet, "off")
        _until_a_packet_crosses(lab)
        for _ in range(REPEATS):
            for name, prefix in ((f"worker.{kind}", ""), (f"worker.{kind}.linux", TWIN)):
                hosts = (lab.mininet[prefix + host].pid for host in ("h1", "h2"))
                samples.setdefault(name, []).append(one_stream(*hosts))
        least = sum(samples[f"worker.{kind}"]) * _FULL_PACKETS_A_MBIT * (1 + (kind == "outer"))
        require_equal("the worker sent the stream", _card(lab)["sent"] > least, True)
        if kind == "aes-gcm":
            samples["worker.restart"] = [_restart(lab) for _ in range(REPEATS)]
    return samples


def _tunnel(kind: str, plain: dict[str, Any], end: int, folder: Path) -> dict[str, Any]:
    if kind == "outer":  # The hosts' packets fill the links, so each one is cut in two.
        return plain | {"fragment": "outer", "reassemble": True}
    ends = {"local": plain["local"], "remote": plain["remote"]}
    return ends | security(kind, end, folder, "10.255.0")


def _card(lab: RunningLab) -> dict[str, Any]:
    return lab.agents["pe1"].card.status() or {}


def _restart(lab: RunningLab) -> float:
    os.kill(_card(lab)["pid"], signal.SIGKILL)
    start = time.monotonic()
    _until_a_packet_crosses(lab)
    seconds = time.monotonic() - start
    time.sleep(0.2)  # For the new worker's first report.
    return seconds


def _until_a_packet_crosses(lab: RunningLab) -> None:
    """There and back."""
    with inside(lab.mininet["h2"].pid):
        far = socket.socket(type=socket.SOCK_DGRAM)
    with inside(lab.mininet["h1"].pid):
        near = socket.socket(type=socket.SOCK_DGRAM)
    with near, far:
        far.bind(SERVER)
        for each in (near, far):
            each.settimeout(0.01)
        deadline = time.monotonic() + 30
        while True:
            require_equal("the tunnel comes up", time.monotonic() < deadline, True)
            near.sendto(b"?", far.getsockname())
            try:
                far.sendto(*far.recvfrom(1))
                near.recv(1)
                return
            except TimeoutError:
                continue
