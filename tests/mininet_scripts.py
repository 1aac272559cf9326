"""Scripts that use MininetSwitch, as scenarios for `in_namespace`."""

import io
import os
import re
import runpy
import sys
import tempfile
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

import pytest
from mininet.net import Mininet

from p4mpls.api import MininetSwitch, P4mplsError, load, serve
from p4mpls.lab.isolation import run_tool, set_kernel
from support import ROOT, wait_for

Mininet.inited = True  # Or it would raise limits of the whole machine.

ROUTER = {
    "interfaces": {
        "left": {"port": 5, "addresses": "10.1.0.254/24"},
        "right": {"port": 2, "addresses": "10.2.0.254/24"},
    }
}
RECEIVE = """
import socket
server = socket.create_server(("", 5001))
print(flush=True)
print(len(server.accept()[0].makefile("rb").read()))
"""
SEND = "import socket; socket.create_connection(('10.2.0.1', 5001), 20).sendall(bytes(50_000))"


@contextmanager
def leaving_nothing(folder):
    """No link, no switch's process and no file outlasts the block."""
    tempfile.tempdir = str(folder)
    set_kernel({"net/ipv6/conf/default/disable_ipv6": 0})  # As on a user's machine.
    before = run_tool("ip", "link")
    yield
    assert run_tool("ip", "link") == before and os.listdir(folder) == []
    commands = [path.read_bytes() for path in Path("/proc").glob("[0-9]*/cmdline")]
    assert not [command for command in commands if b"--device-id" in command]


def the_example(folder, *arguments):
    sys.argv = ["own_topology.py", *arguments]
    with leaving_nothing(folder), redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(ROOT / "examples/own_topology.py"), run_name="__main__")
    lines = r"0% lost\ns1 .* label 101: [1-9] packets\ns2 .* label 102: [1-9] packets\n"
    assert re.fullmatch(lines, printed.getvalue()), printed.getvalue()


def tcp_and_a_restart(folder, target):
    """The switch has a name without digits, a namespace of its own, and another device id."""
    network = load({"version": 1, "switches": {"edge": ROUTER}})
    with leaving_nothing(folder):
        net = Mininet(switch=MininetSwitch, controller=None)
        edge = net.addSwitch("edge", target=target, device_id=7, inNamespace=True)
        for n, port in ((1, 5), (2, 2)):
            host = net.addHost(f"h{n}", ip=f"10.{n}.0.1/24", defaultRoute=f"via 10.{n}.0.254")
            net.addLink(host, edge, port2=port)
        with pytest.raises(P4mplsError, match="'edge' is not started"), serve(network, [edge]):
            pass
        net.start()
        assert net.waitConnected(timeout=1) and "inet6" not in edge.cmd("ip address show edge-eth5")
        other = load({"version": 1, "switches": {"s1": ROUTER}})
        with pytest.raises(P4mplsError, match="no switch named 'edge'"), serve(other, [edge]):
            pass
        with serve(network, [*net.switches, *net.hosts]) as client:
            receiver = net["h2"].popen([sys.executable, "-c", RECEIVE])
            receiver.stdout.readline()
            assert net["h1"].popen([sys.executable, "-c", SEND]).wait(30) == 0
            assert receiver.communicate(timeout=30)[0] == b"50000\n"
            assert client.counters("edge").ports[5]["received"] > 50_000 // 1460
            assert client.apply(network).changes == 0
            if target == "builtin":  # BMv2 is slow to start, and the controller does the same.
                edge.stop(deleteIntfs=False)
                assert not edge.connected() and net.ping(timeout=0.2) == 100
                edge.start()
                wait_for(lambda: net.ping(timeout=1) == 0, "the switch to forward again")
        with pytest.raises(P4mplsError, match="'tofino' is not one of builtin, bmv2"):
            net.addSwitch("s1", target="tofino")
        if target == "builtin":
            with pytest.raises(P4mplsError, match=r"(?s)switch 's1' ended .*missing/socket"):
                net.addSwitch("s1", address=f"unix:{folder}/missing/socket").start()
        net.stop()
