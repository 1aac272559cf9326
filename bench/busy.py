"""How long an ARP request waits while the controller of a large network is busy."""

import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from changes import Client
from common import (
    ADDRESS,
    PORTS,
    REPEATS,
    Samples,
    at_address,
    controller,
    make_links,
    require_equal,
)
from networks import GATEWAY, HOST, LARGE, SITE, mac, write
from p4mpls.system.processes import switch_process

ROUTES_A_CHANGE = 20_000
_SECONDS_BETWEEN = 0.01
_REQUEST = (
    b"\xff" * 6
    + mac(SITE, True)
    + struct.pack("!HHHBBH", 0x0806, 1, 0x0800, 6, 4, 1)
    + b"".join((mac(SITE, True), HOST.packed, bytes(6), GATEWAY.packed))
)


def measure(folder: Path) -> Samples:
    """Each figure is the longest wait, in milliseconds."""
    samples, file = Samples(), write(folder / "n.json", s=at_address(LARGE.switch(), "builtin"))
    paths = [
        f"/v1/switches/s/vrfs/red/routes/13.{n >> 8}.{n & 255}.0/24" for n in range(ROUTES_A_CHANGE)
    ]
    puts = [
        {"op": "put", "path": p, "body": {"tunnel": "t0", "push": 16 + n}}
        for n, p in enumerate(paths)
    ]
    deletions = [{"op": "delete", "path": path} for path in paths]
    make_links()
    with switch_process("builtin", ADDRESS, PORTS, folder / "s.log"):
        with controller(file):
            pass
        for _ in range(REPEATS):
            with asking() as waits, controller(file) as running:
                # A new controller audits the full switch, and then fills its store.
                client = Client(running.url)
                require_equal("the writes of a takeover", client.writes(), 0)
                samples.setdefault("busy.load", []).append(max(waits))
                waits.clear()
                client.call("POST", "/v1/changes", puts)
                client.call("POST", "/v1/changes", deletions)
                client.wait_until_in_sync()
                samples.setdefault("busy.change", []).append(max(waits))
    return samples


@contextmanager
def asking() -> Iterator[list[float]]:
    """Yield the waits so far. They count from the first answer on, which shows a controller."""
    waits, stop = list[float](), threading.Event()

    def ask() -> None:
        site.settimeout(0.1)
        while not stop.wait(_SECONDS_BETWEEN):
            start = time.monotonic()
            site.send(_REQUEST)
            with suppress(TimeoutError):
                while site.recv(2048)[20:22] != b"\0\2":
                    pass
                site.settimeout(5)
            if site.gettimeout() == 5:
                waits.append(1000 * (time.monotonic() - start))

    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as site:
        site.bind(("site", 0x0806))
        (thread := threading.Thread(target=ask)).start()
        try:
            yield waits
        finally:
            stop.set()
            thread.join()
