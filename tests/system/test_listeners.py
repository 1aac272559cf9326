"""BMv2's Thrift server, which would listen on every address, stays on loopback."""

import os
import socket
import sys
from ipaddress import ip_address
from pathlib import Path

import pytest

from p4mpls.errors import P4mplsError
from p4mpls.system import processes, thrift
from p4mpls.system.processes import switch_process
from support import needs_bmv2, needs_namespaces, wait_for

# It binds as Thrift does, and then as a server that was asked for an address. It never listens.
STAND_IN = f"""#!{sys.executable}
import os, socket, sys
if "--help" in sys.argv:
    sys.exit("--thrift-port arg")
port = int(sys.argv[sys.argv.index("--thrift-port") + 1])
def bound(family, address):
    with socket.socket(family) as made:
        made.bind(address)
        return made.getsockname()[0]
print(os.readlink("/proc/self/ns/net"), bound(socket.AF_INET, ("", port)))
if "LD_PRELOAD" in os.environ:
    print(bound(socket.AF_INET, ("127.0.0.2", 0)), bound(socket.AF_INET6, ("::", port)))
"""


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    def start(address="unix:switch"):
        with switch_process("bmv2", address, {}, tmp_path / "log") as switch:
            assert switch.process.wait(60) == 0, switch.log.read_text()
        return switch.log.read_text().split()

    (tmp_path / processes.BMV2).write_text(STAND_IN)
    (tmp_path / processes.BMV2).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(processes, "_bmv2_help", processes._bmv2_help.__wrapped__)
    monkeypatch.setattr(thrift, "_library", thrift._library.__wrapped__)
    return start


def test_only_a_bind_to_every_address_is_changed(stand_in, monkeypatch):
    monkeypatch.setenv("CC", "cc -Wall -Wextra -Werror")
    assert stand_in()[1:] == ["127.0.0.1", "127.0.0.2", "::ffff:127.0.0.1"]


@needs_namespaces
def test_with_no_compiler_it_has_no_network_or_does_not_start(stand_in, monkeypatch):
    monkeypatch.setenv("CC", "gone")
    assert stand_in()[0] != os.readlink("/proc/self/ns/net")
    with pytest.raises(P4mplsError, match=r"Thrift.*Install gcc"):
        stand_in("127.0.0.1:9559")


def listening(pid):
    """The addresses on which a process takes TCP connections."""
    own = {os.path.realpath(fd).rpartition("/")[2] for fd in Path(f"/proc/{pid}/fd").iterdir()}
    for table in ("tcp", "tcp6"):
        for row in map(str.split, Path(f"/proc/{pid}/net/{table}").read_text().splitlines()):
            if row[3] == "0A" and f"socket:[{row[9]}]" in own:
                text = row[1].partition(":")[0]
                words = (socket.htonl(int(text[at : at + 8], 16)) for at in range(0, len(text), 8))
                address = ip_address(b"".join(word.to_bytes(4) for word in words))
                yield getattr(address, "ipv4_mapped", None) or address


@needs_bmv2
def test_real_bmv2(tmp_path):
    if "--thrift-port" not in processes._bmv2_help():
        pytest.skip("this BMv2 was built without Thrift")
    with switch_process("bmv2", f"unix:{tmp_path}/s", {}, tmp_path / "log") as switch:
        found = wait_for(lambda: list(listening(switch.process.pid)), "Thrift to listen")
    assert found == [ip_address("127.0.0.1")]


def test_a_switch_is_named_by_its_own_name(tmp_path):
    with switch_process("builtin", "no address", {}, tmp_path / "log", name="../pe/1") as switch:
        switch.process.wait(60)
        with pytest.raises(P4mplsError, match=r"switch '\.\./pe/1' ended"):
            switch.require_alive()
