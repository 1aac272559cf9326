"""The demo with real traffic, in the two-site lab."""

import hashlib
import os
import re
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.demo.report import NAMES, TUNNELS, Report, host
from p4mpls.lab.isolation import inside
from p4mpls.lab.network import RunningLab, running_lab
from p4mpls.service import counters
from p4mpls.system.loops import run_in_background
from p4mpls.trace.decode import layers

TRANSFER_BYTES = 1 << 20
FLOWS = 200
PATIENCE_SECONDS = 10
_EVERY_PROTOCOL = 3


def live_demo(file: NetworkFile, target: str, folder: Path) -> int:
    report = Report()
    with running_lab(file, target, folder) as lab:
        demo = _Demo(lab, report)
        report.heading("h1 --- pe1 --- r1 --<r2, r3>-- r4 --- pe2 --- h2")
        print("pe1 and pe2 are P4 switches. r1 to r4 are Linux routers that know nothing of MPLS.")
        demo.ping_each_tunnel()
        demo.decode_one_packet()
        demo.spread_flows()
        demo.traceroute()
        demo.learn_mtu()
        demo.transfer_over_each_tunnel()
    return report.finish()


class _Demo:
    """The steps of the demo, in a running lab."""

    def __init__(self, lab: RunningLab, report: Report) -> None:
        self._lab, self._report = lab, report

    def _run(self, node: str, command: str) -> str:
        with inside(self._lab.mininet[node].pid):
            try:
                done = subprocess.run(
                    command.split(),
                    capture_output=True,
                    text=True,
                    env=os.environ | {"LC_ALL": "C"},
                )
            except FileNotFoundError:
                return f"{command.split()[0]} is not installed; make setup installs it"
        return done.stdout + done.stderr

    def _socket(self, node: str, family: int, kind: int) -> socket.socket:
        with inside(self._lab.mininet[node].pid):
            made = socket.socket(family, kind)
        made.settimeout(PATIENCE_SECONDS)
        return made

    def _tap(self, node: str, interface: str) -> socket.socket:
        tap = self._socket(node, socket.AF_PACKET, socket.SOCK_RAW)
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        with inside(self._lab.mininet[node].pid):
            tap.bind((interface, _EVERY_PROTOCOL))
        tap.setblocking(False)
        return tap

    def _carried(self, kind: str) -> tuple[int, int]:
        """The packets that pe1 has sent into a tunnel, and got out of it."""
        agent = self._lab.agents["pe1"]
        traffic = run_in_background(counters.traffic(agent.session, agent.plan))
        row = traffic["tunnels"].get(NAMES[kind], {})
        return row.get("sent", 0), row.get("received", 0)

    def _used(self, kind: str, before: tuple[int, int]) -> bool:
        return all(now > then for now, then in zip(self._carried(kind), before, strict=True))

    def ping_each_tunnel(self) -> None:
        self._report.heading("1. Ping, with pe1's counters to show which tunnel carried it")
        for kind in TUNNELS:
            for version in (4, 6):
                before, to = self._carried(kind), host(2, kind, version)
                output = self._run("h1", f"ping -n -c 3 -i 0.02 -W {PATIENCE_SECONDS} {to}")
                best = re.search(r"= ([0-9.]+)/", output)
                held = " 3 received" in output and self._used(kind, before)
                outcome = f"3 of 3 answered, in {best[1]} ms at best" if held and best else output
                self._report.check(held, f"{kind:9} {to:14} {outcome}")

    def decode_one_packet(self) -> None:
        self._report.heading("2. One of those pings, as the core router r1 sees it")
        with self._tap("r1", "to-pe1") as tap:
            self._run("h1", f"ping -n -c 1 -W {PATIENCE_SECONDS} {host(2, 'mpls-udp', 4)}")
            pings = [frame for frame in _drain(tap) if "echo request" in layers(frame)[-1][1]]
        seen = self._report.show_frame(pings[0]) if pings else []
        expected = ["Ethernet", "IPv4", "UDP", "MPLS", "IPv4", "ICMP"]
        self._report.check(seen == expected, "to the core it is plain UDP, with a label inside")

    def spread_flows(self) -> None:
        self._report.heading(f"3. {FLOWS} flows, and the two equal-cost paths of the core")
        left, right = self._paths_taken("mpls-udp")
        held = min(left, right) >= FLOWS // 4 and left + right == FLOWS
        why = "each flow has its own source port"
        self._report.check(held, f"mpls-udp  {left:3} by r2, {right:3} by r3: {why}")
        left, right = self._paths_taken("mpls-gre")
        held, why = {left, right} == {0, FLOWS}, "the core sees a single flow"
        self._report.check(held, f"mpls-gre  {left:3} by r2, {right:3} by r3: {why}")

    def _paths_taken(self, kind: str) -> tuple[int, int]:
        """One datagram for each flow. Each has arrived before the next is sent."""
        mark, to, counts = os.urandom(16), (host(2, kind, 4), 5000), [0, 0]
        with ExitStack() as stack, suppress(OSError):
            taps = [stack.enter_context(self._tap(router, "to-r1")) for router in ("r2", "r3")]
            receiver = stack.enter_context(self._socket("h2", socket.AF_INET, socket.SOCK_DGRAM))
            receiver.bind(to)
            for flow in range(FLOWS):
                with self._socket("h1", socket.AF_INET, socket.SOCK_DGRAM) as sender:
                    sender.bind(("", 20000 + flow))
                    sender.sendto(mark, to)
                receiver.recv(len(mark))
                for path, tap in enumerate(taps):
                    counts[path] += sum(frame.endswith(mark) for frame in _drain(tap))
        return counts[0], counts[1]

    def traceroute(self) -> None:
        command = f"traceroute -e -n -q 1 -N 1 -m 4 -w 3 {host(2, 'mpls-udp', 4)}"
        self._report.heading(f"4. h1 runs {command}")
        self._report.show(output := self._run("h1", command))
        held = bool(re.search(r"(?m)^ 2 +10\.2\.0\.254 <MPLS:L=200,.*\n 3 +10\.2\.0\.1 ", output))
        self._report.check(held, "pe2 reports label 200, and the core counts as one hop")

    def learn_mtu(self) -> None:
        to = host(2, "mpls-udp", 4)
        command = f"ping -n -c 1 -W 3 -M do -s 1472 {to}"
        self._report.heading(f"5. h1 sends 1500 bytes that may not be fragmented: {command}")
        before = self._run("h1", f"ip route get {to}")
        self._report.show("\n".join(self._run("h1", command).splitlines()[1:2]))
        self._report.show(after := self._run("h1", f"ip route get {to}"))
        held = "mtu" not in before and " mtu 1468" in after
        self._report.check(held, "h1 has learned 1468: 1500 less IPv4, UDP and one label")

    def transfer_over_each_tunnel(self) -> None:
        self._report.heading(f"6. {TRANSFER_BYTES >> 20} MiB of random bytes by TCP")
        for kind in TUNNELS:
            for version in (4, 6):
                before, to, data = (
                    self._carried(kind),
                    host(2, kind, version),
                    os.urandom(TRANSFER_BYTES),
                )
                start = time.monotonic()
                try:
                    intact = self._transfer(to, data) == hashlib.sha256(data).digest()
                    outcome = (
                        f"{'intact' if intact else 'damaged'}, in {time.monotonic() - start:.2f} s"
                    )
                except OSError as error:
                    intact, outcome = False, str(error)
                self._report.check(
                    intact and self._used(kind, before), f"{kind:9} {to:14} {outcome}"
                )

    def _transfer(self, address: str, data: bytes) -> bytes:
        """Return the hash of what arrived."""
        family, digest = socket.AF_INET6 if ":" in address else socket.AF_INET, hashlib.sha256()

        def send() -> None:
            with suppress(OSError):  # The receiver will notice.
                client.sendall(data)
                client.shutdown(socket.SHUT_WR)

        with (
            self._socket("h2", family, socket.SOCK_STREAM) as server,
            self._socket("h1", family, socket.SOCK_STREAM) as client,
        ):
            server.bind((address, 5001))
            server.listen()
            client.connect((address, 5001))
            threading.Thread(target=send, daemon=True).start()
            with server.accept()[0] as connection:
                connection.settimeout(PATIENCE_SECONDS)
                while chunk := connection.recv(1 << 16):
                    digest.update(chunk)
        return digest.digest()


def _drain(tap: socket.socket) -> list[bytes]:
    frames = []
    with suppress(BlockingIOError):
        while True:
            frames.append(tap.recv(1 << 16))
    return frames
