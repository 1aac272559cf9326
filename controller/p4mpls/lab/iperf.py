"""Mininet's `iperf` and `iperfudp`.

Mininet's own version kills every iperf by name, and waits for ever for a report that may not come.
"""

import os
import re
import shutil
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import inside

PATIENCE_SECONDS = 5
# iperf's own 1470 do not fit a tunnel, and it gives up at the first ICMP error.
_DATAGRAM_BYTES = "1200"
_RATE = re.compile(r"[0-9.]+ \w+/sec")


def measure(
    client: Any, server: Any, udp_rate: str | None, seconds: float, unit: str | None = None
) -> list[str]:
    """The rates that the server and the client report, between two Mininet nodes."""
    if not shutil.which("iperf"):
        raise P4mplsError("iperf is not installed: apt-get install iperf")
    if udp_rate is not None and not re.fullmatch(r"[0-9]+(\.[0-9]+)?([kKmMgG]|pps)?", udp_rate):
        raise P4mplsError(f"{udp_rate!r:.80} is not a bandwidth, such as 10M")
    if not (address := server.address()):
        raise P4mplsError(f"{server} has no address; iperf runs between hosts or routers")
    port = _free_port(client, server, address, udp_rate is not None)
    shared = ["-p", str(port), *["-V"] * (":" in address), *["-u"] * (udp_rate is not None)]
    shared += ["-f", unit] if unit else []
    sending = [
        "-c",
        address,
        "-t",
        str(seconds),
        *(["-b", udp_rate, "-l", _DATAGRAM_BYTES] if udp_rate else []),
    ]
    with _iperf(server, "-s", "-P", "1", *shared) as receiver:
        _wait_for_listener(receiver, port, "udp" if udp_rate else "tcp")
        with _iperf(client, *sending, *shared) as sender:
            sent = _output(sender, seconds + 2 * PATIENCE_SECONDS)
        received = _output(receiver, 1 if udp_rate else PATIENCE_SECONDS)
    rates = _RATE.findall(received)[-1:] + _RATE.findall(sent)[:1]
    if len(rates) < 2:
        cause = f"{server} reported no traffic from {client} to {address}. iperf said:"
        raise P4mplsError(f"{cause}\n{sent.strip()}")
    return rates


def _free_port(client: Any, server: Any, address: str, udp: bool) -> int:
    """A port that none of the user's own servers has. For TCP, the client must reach it."""
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    kind = socket.SOCK_DGRAM if udp else socket.SOCK_STREAM
    with inside(server.pid):
        listener = socket.socket(family, kind)
    with inside(client.pid):
        probe = socket.socket(family, kind)
    with listener, probe:
        try:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.bind((address, 0))
            if not udp:
                listener.listen()
            probe.settimeout(PATIENCE_SECONDS)
            probe.connect(listener.getsockname())
        except OSError as error:
            cause = error.strerror or "no answer"
            raise P4mplsError(f"{client} cannot reach {server} at {address}: {cause}") from None
        return int(listener.getsockname()[1])


@contextmanager
def _iperf(node: Any, *arguments: str) -> Iterator[subprocess.Popen[str]]:
    with inside(node.pid):
        process = subprocess.Popen(
            ["iperf", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=os.environ | {"LC_ALL": "C"},
        )
    with process:
        try:
            yield process
        finally:
            process.kill()


def _wait_for_listener(process: subprocess.Popen[str], port: int, protocol: str) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        for table in Path(f"/proc/{process.pid}/net").glob(f"{protocol}*"):
            with suppress(OSError):
                if re.search(f":{port:04X} 0+:0000 ", table.read_text()):
                    return
        time.sleep(0.01)
    raise P4mplsError(f"the iperf server did not start: {_output(process, 0).strip()}")


def _output(process: subprocess.Popen[str], seconds: float) -> str:
    """What it has printed when it ends. After `seconds` it is asked to, and then made to."""
    for wait, end in ((seconds, process.terminate), (1, process.kill)):
        try:
            return process.communicate(timeout=wait)[0]
        except subprocess.TimeoutExpired:
            end()
    return process.communicate()[0]
