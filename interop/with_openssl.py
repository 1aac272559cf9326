"""DTLS with the `openssl` command, on the router, as the far end."""

import os
import select
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from pathlib import Path

from p4mpls.lab.isolation import inside
from p4mpls.packet import packets
from p4mpls.system.processes import die_with_parent
from packages import output_of, tool
from probes import eventually, require
from shell import Failure
from testbed import GUEST, HOST, ROUTER_CORE, SWITCH_LOOPBACK, VRF, Testbed, plain_switch

OURS, THEIRS = 100, 200
_SECONDS = 10


def _certificates(folder: Path, addresses: dict[str, str]) -> None:
    start = "req -x509 -newkey rsa:2048 -nodes -days 1"
    for name, address in {"ca": "", **addresses}.items():
        command = f"{start} -subj /CN={name} -keyout {name}.key -out {name}.pem"
        if address:
            command += " -CA ca.pem -CAkey ca.key -addext basicConstraints=CA:false"
            command += f" -addext subjectAltName=IP:{address}"
        output_of(str(tool("openssl")), *command.split(), folder=folder)


@contextmanager
def _openssl(bed: Testbed, folder: Path, role: str, outer: int) -> Iterator[tuple[int, int]]:
    """What it receives comes out of one pipe, and what goes into the other is sent."""
    own, far = (f"[{a[outer]}]:6636" for a in (ROUTER_CORE, SWITCH_LOOPBACK))
    command = f"s_server -accept {own} -Verify 1"
    if role == "client":
        command = f"s_client -bind {own} -connect {far} -verify 1"
    command += " -dtls1_2 -quiet -cert router.pem -key router.key -CAfile ca.pem"
    command += f" -verify_return_error -verify_ip {SWITCH_LOOPBACK[outer]}"
    with inside(bed.router.pid), (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [tool("openssl"), *command.split()],
            cwd=folder,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            preexec_fn=die_with_parent,
        )
    with process:
        assert process.stdin and process.stdout
        try:
            yield process.stdout.fileno(), process.stdin.fileno()
        except Failure as failure:
            said = (folder / "log").read_text()
            raise Failure(f"{failure}\nopenssl, with status {process.poll()}: {said}") from None
        finally:
            process.kill()


def _exchange(host: socket.socket, pipes: tuple[int, int], inner: int, size: int) -> None:
    """A datagram from the host comes out of openssl under its label, and one goes back."""
    host.sendto(sent := os.urandom(size), (GUEST[inner], 9))
    data = b""
    while len(data) < 4 + (20 if inner == 4 else 40) + 8 + size:  # It writes a record in parts.
        more = select.select(pipes[:1], [], [], _SECONDS)[0] and os.read(pipes[0], 65536)
        require(bool(more), f"openssl received only {len(data)} bytes")
        data += more or b""
    packet = packets.read_ip(data[4:])
    is_right = packet and packet.payload[8:] == sent and int.from_bytes(data[:3]) >> 4 == THEIRS
    require(bool(is_right), f"openssl received {data.hex()}")
    ends = ip_address(GUEST[inner]), ip_address(HOST[inner])
    header = packets.read_ip(packets.ip_packet(*ends, packets.UDP, b"", 64, 0))
    assert header is not None
    answer = packets.with_udp(header, (9, host.getsockname()[1]), sent[::-1], True)
    os.write(pipes[1], (OURS << 12 | 0x140).to_bytes(4) + answer)
    require(bool(select.select([host], [], [], _SECONDS)[0]), "the host received nothing")
    require(host.recv(65536) == sent[::-1], "the host received something else")


def dtls(bed: Testbed, role: str, inner: int, outer: int) -> str:
    """`role` is openssl's. Packets pass both ways, and again after openssl is killed."""
    with tempfile.TemporaryDirectory() as name:
        folder, switch = Path(name), plain_switch()
        _certificates(folder, {"router": ROUTER_CORE[outer], "switch": SWITCH_LOOPBACK[outer]})
        files = {"ca": f"{name}/ca.pem", "cert": f"{name}/switch.pem", "key": f"{name}/switch.key"}
        tunnel = {"type": "mpls-udp", "local": SWITCH_LOOPBACK[outer], "remote": ROUTER_CORE[outer]}
        ours = files | {"role": "server" if role == "client" else "client"}
        switch["tunnels"] = {"t": tunnel | {"entropy": False, "dtls": ours}}
        switch["labels"] = {OURS: {"pop": True, "vrf": VRF, "secured": True}}
        switch["routes"].append({"prefix": GUEST[inner], "vrf": VRF, "push": THEIRS, "tunnel": "t"})
        with inside(bed.host.pid):
            host = socket.socket(
                socket.AF_INET if inner == 4 else socket.AF_INET6, socket.SOCK_DGRAM
            )
        with host, bed.programmed(switch) as agent:
            for handshakes in (1, 2):

                def is_up(count: int = handshakes) -> bool:
                    facts = agent.slow_path.of_tunnel("t")["security"]
                    if role == "server" and facts["handshakes"] == count - 1 > 0:
                        host.sendto(b"", (GUEST[inner], 9))  # Only a sender notices silence.
                    return bool(facts["handshakes"] == count)

                with _openssl(bed, folder, role, outer) as pipes:
                    eventually(is_up, lambda: f"no session: {agent.slow_path.of_tunnel('t')}")
                    while select.select(pipes[:1], [], [], 0.2)[0] and os.read(pipes[0], 65536):
                        pass
                    for size in (10, 1300):
                        _exchange(host, pipes, inner, size)
            return str(agent.slow_path.of_tunnel("t")["security"]["cipher"])
