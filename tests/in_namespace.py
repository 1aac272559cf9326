"""Scenarios that need interfaces. Each runs in its own namespaces: `python FILE [MODULE.]NAME`."""

import re
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path

from p4mpls.lab.isolation import add_veth_pairs, isolated, run_tool
from p4mpls.service.controller import agents_for, in_background
from p4mpls.system.processes import switch_process
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EASTWARD,
    SWAPPED,
    TRANSIT,
    WEST,
    arriving,
    inbound,
    labelled,
    leaving,
    switch,
)
from support import P4MPLS, ROOT, assert_refused, network_file, p4mpls, wait_for

LINKS = {"west": "to-west", "east": "to-east"}


@contextmanager
def forwarding(folder):
    add_veth_pairs(LINKS, 9000)
    config = switch()
    config["interfaces"]["east"]["mtu"] = 9000
    agents = agents_for(network_file(config), {"s": "127.0.0.1:9559"})
    ports = {WEST: "to-west", EAST: "to-east"}
    with (
        switch_process("builtin", "127.0.0.1:9559", ports, folder / "s.log") as process,
        in_background(agents, process.require_alive),
    ):
        yield process.process.pid


def passes(*sizes):
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as west,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as east,
        suppress(OSError),
    ):
        west.bind(("west", 0))
        east.bind(("east", 0x8847))
        east.settimeout(0.5)
        for size in sizes:
            west.send(arriving(WEST, labelled([TRANSIT], 9, inbound(size=size))))
        expected = [leaving(EAST, labelled([SWAPPED], 8, inbound(size=size))) for size in sizes]
        return [east.recv(10000) for _ in sizes] == expected
    return False


def links_come_and_go(folder):
    with forwarding(folder):
        wait_for(lambda: passes(100), "a first packet")
        for name in ("to-west", "to-east", "west"):
            run_tool("ip", "link", "set", name, "down")
            assert not passes(100)
            run_tool("ip", "link", "set", name, "up")
            wait_for(lambda: passes(100, 8000), f"a packet after {name} was down", 10)
        run_tool("ip", "-batch", "-", lines=[f"link delete {name}" for name in LINKS])
        add_veth_pairs(LINKS, 9000)
        wait_for(lambda: passes(100, 8000), "a packet over new links", 10)


def large_and_small_frames_keep_their_order(folder):
    with forwarding(folder):
        wait_for(lambda: passes(100, 8996, 60, *range(1950, 1970), 4000, 100), "all sizes", 10)


def it_listens_on_loopback_and_alone(_):
    with subprocess.Popen([*P4MPLS, "switch"], stderr=subprocess.PIPE, text=True) as first:
        try:
            wait_for(lambda: "serves" in first.stderr.readline(), "the switch")
            (listener,) = run_tool("ss", "-Hltn").splitlines()
            assert "127.0.0.1" in listener and ":9559" in listener, listener
            assert_refused(
                p4mpls("switch", "--listen", ":9559"), "127.0.0.1:9559", "already in use"
            )
            assert_refused(p4mpls("switch", "--listen", "192.0.2.1:1"), "Cannot assign")
            assert_refused(
                p4mpls("switch", "--listen", "0", "-i", "1@gone"), "no interface named 'gone'"
            )
        finally:
            first.terminate()
    assert first.returncode == 0


def ptf_on_a_switch_started_separately(folder, target):
    """With port numbers and a device id that are not the suite's own."""
    numbers = (17, 300, 5, 0)
    add_veth_pairs({f"s{port}": f"t{port}" for port in numbers}, 9500)
    (folder / "ports").write_text(
        "# site, core, west, east\n" + "".join(f"{n}@t{n}\n" for n in numbers)
    )
    ports = {port: f"s{port}" for port in numbers}
    command = [sys.executable, ROOT / "ptf_tests/run.py", "--target", target, "--rows", "T3,l12,T9"]
    command += ["--address", "127.0.0.1:50001", "--device-id", "7", "--ports", folder / "ports"]
    command += ["--junit", folder / "junit.xml"]
    with switch_process(target, "127.0.0.1:50001", ports, folder / "s.log", device_id=7):
        done = subprocess.run(command, capture_output=True, text=True)
    table = re.findall(r"(?m)^([A-Z][0-9]+) .* pass ", done.stdout)
    assert done.returncode == 0 and table == ["L12", "T3", "T9"], done.stderr + done.stdout


def a_path_leaves_while_its_port_is_down(folder):
    """The neighbours are static, so only the port's state can tell."""
    add_veth_pairs({name: f"to-{name}" for name in ("west", "east", "core")})
    paths = [{"swap": [SWAPPED], **EASTWARD}, {"swap": [SWAPPED], "via": CORE_ROUTER[4]}]
    agents = agents_for(
        network_file(switch(labels={TRANSIT: {"paths": paths}})), {"s": "127.0.0.1:9559"}
    )
    ports = {WEST: "to-west", EAST: "to-east", CORE: "to-core"}

    def share_of_core():
        with (
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as west,
            socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as core,
        ):
            west.bind(("west", 0))
            core.bind(("core", 0x8847))
            core.settimeout(0.2)
            for port in range(1, 41):
                west.send(arriving(WEST, labelled([TRANSIT], 9, inbound(sport=port))))
            count = 0
            with suppress(TimeoutError):
                while core.recv(2000):
                    count += 1
            return count

    with (
        switch_process("builtin", "127.0.0.1:9559", ports, folder / "s.log") as process,
        in_background(agents, process.require_alive),
    ):
        healthy = wait_for(lambda: (count := share_of_core()) < 32 and count, "both paths", 10)
        for name in ("east", "to-east"):
            run_tool("ip", "link", "set", name, "down")
            wait_for(lambda: share_of_core() == 40, f"all flows to leave {name}", 10)
            run_tool("ip", "link", "set", name, "up")
            wait_for(lambda: share_of_core() == healthy, f"the flows to return to {name}", 10)


if __name__ == "__main__":
    module, _, name = sys.argv[1].rpartition(".")
    scenario = getattr(import_module(module or __name__), name)
    # SQLite cannot open files in the scratch folder that `isolated` gives, which has no path.
    with tempfile.TemporaryDirectory() as made:
        sys.exit(isolated(lambda _: scenario(Path(made), *sys.argv[2:]) or 0, "this test"))
