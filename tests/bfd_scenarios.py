"""BFD against FRR's bfdd and BIRD, over veths. Each scenario runs in namespaces of its own.

The other router is this namespace's kernel, on a bridge. Moving the switch's link to a bridge
that is down cuts it in silence.
"""

import fcntl
import json
import os
import re
import select
import socket
import struct
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from bfd_rig import by_neighbor
from bgp_peers import Bird, Frr, Offer
from p4mpls.lab.isolation import add_veth_pairs, run_tool, set_kernel
from p4mpls.system.processes import switch_process
from rig import CORE, CORE_ROUTER, CORE_SIDE, EAST, LOCAL, REMOTE
from running import Controller, at, write_switches
from support import p4mpls, wait_for

BFDD = Path("/usr/lib/frr/bfdd")
ADDRESS = "127.0.0.1:9559"
# A second to detect a failure, so that a busy machine makes none.
TIMERS = {"interval": 100, "multiplier": 10}
OUR_LOOPBACK, THEIR_LOOPBACK = LOCAL[6], REMOTE[6]

_BIRD = f"""
router id 10.255.0.2;
protocol device {{}}
protocol bfd {{
  interface "*" {{ interval 80 ms; multiplier 12; }};
  multihop {{ interval 80 ms; multiplier 12; }};
  neighbor {CORE_SIDE[4]} dev "lan";
  neighbor {CORE_SIDE[6]} dev "lan";
  neighbor {LOCAL[4]} dev "inside";
  neighbor {OUR_LOOPBACK} local {THEIR_LOOPBACK} multihop;
}}
"""
_FRR = "bfd\n" + "".join(
    f" peer {peer}\n  receive-interval 80\n  transmit-interval 80\n  detect-multiplier 12\n exit\n"
    for peer in (
        CORE_SIDE[4],
        f"{CORE_SIDE[6]} local-address {CORE_ROUTER[6]}",
        f"{LOCAL[4]} local-address {REMOTE[4]}",
        f"{OUR_LOOPBACK} multihop local-address {THEIR_LOOPBACK}",
    )
)


class BirdBfd(Bird):
    def states(self):
        rows = re.findall(r"^(\S+) +\S+ +(Up|Down|Init) ", self.ask("show bfd sessions"), re.M)
        return {address: state.lower() for address, state in rows}

    def history(self):
        """What changes whenever a session does."""
        return self.folder.joinpath("log").read_text().count("changed state")


class FrrBfd(Frr):
    """bfdd by itself, with no zebra."""

    vty = "bfdd.vty"

    def start(self):
        (self.folder / "conf").write_text(f"log stdout\n{self.config}")
        files = "-f", self.folder / "conf", "-i", self.folder / "pid", "--vty_socket", self.folder
        sockets = "--bfdctl", self.folder / "ctl", "-z", self.folder / "zebra"
        run_tool("mount", "-t", "tmpfs", "none", "/var/tmp")  # It leaves a folder there.
        self.folder.chmod(0o777)
        self.folder.parent.chmod(0o711)
        self._spawn(BFDD, "-P", 0, *files, *sockets)
        wait_for(lambda: self._answers(self.folder / self.vty), "bfdd to start")
        return self

    def _shown(self, what):
        with socket.socket(socket.AF_UNIX) as control:
            control.connect(str(self.folder / self.vty))
            for command in ("enable", f"show bfd {what} json"):
                control.sendall(f"{command}\0".encode())
                said = b""
                while said[-4:-1] != b"\0\0\0":
                    said += (more := control.recv(1 << 16))
                    assert more, "bfdd has ended"
        return json.loads(said[:-4])

    def states(self):
        return {each["peer"]: each["status"] for each in self._shown("peers")}

    def history(self):
        return [each["session-down"] for each in self._shown("peers counters")]


def _ip(*lines):
    run_tool("ip", "-batch", "-", lines=lines)


def _make_links():
    add_veth_pairs({"core": "to-core", "east": "to-east", "spare": "to-spare"})
    _ip("link add void type bridge", "link add lan address 02:00:00:00:00:09 type bridge")
    _ip("link set core master lan", "link set spare master lan")
    set_kernel({"net/ipv6/conf/lan/disable_ipv6": 0, "net/ipv4/conf/all/rp_filter": 0})
    set_kernel({"net/ipv4/conf/all/arp_ignore": 1})  # Or it would answer on the veths too.
    set_kernel({f"net/ipv4/conf/{name}/rp_filter": 0 for name in ("default", "lan")})
    _ip(
        "link set lan up",
        f"address add {CORE_ROUTER[4]}/24 dev lan",
        f"address add {CORE_ROUTER[6]}/64 dev lan nodad",
        f"address add {THEIR_LOOPBACK}/128 dev lan nodad",
        f"route add {OUR_LOOPBACK} via {CORE_SIDE[6]}",
        f"route add {LOCAL[4]} via {CORE_SIDE[4]} metric 9",
    )


@contextmanager
def _tunnel_end():
    """MPLS in UDP as the interface `inside`, for a kernel that may have no such tunnels."""
    tun = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(tun, 0x400454CA, struct.pack("16sH22x", b"inside", 0x1001))  # TUNSETIFF
    _ip("link set inside up", f"address add {REMOTE[4]} peer {LOCAL[4]} dev inside")
    outer, stop = socket.socket(type=socket.SOCK_DGRAM), threading.Event()
    outer.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"lan")
    outer.bind((REMOTE[4], 6635))

    def relay():
        while not stop.is_set():
            for ready in select.select([tun, outer], [], [], 0.1)[0]:
                with suppress(OSError):
                    if ready is outer:
                        os.write(tun, outer.recv(2000)[4:])
                    else:
                        outer.sendto(b"\0\0\1\xff" + os.read(tun, 2000), (LOCAL[4], 6635))

    (thread := threading.Thread(target=relay)).start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


def _network(folder, **peer):
    config = by_neighbor(4, TIMERS)
    del config["interfaces"]["core"]["neighbors"]
    config["routes"][3]["bfd"] = config["tunnels"]["t"]["bfd"] = TIMERS
    config["bgp"] = {"as": 65000, "peers": {"p": {"vrf": "default", "bfd": TIMERS} | peer}}
    return write_switches(folder / "n.json", s=at(ADDRESS, config))


def _switch(folder):
    return switch_process("builtin", ADDRESS, {CORE: "to-core", EAST: "to-east"}, folder / "s.log")


def _listed(ours, kind):
    return ours.get(f"/v1/switches/s/status/{kind}")["items"]


def comes_up_goes_down_and_comes_back(folder, kind):
    """With a neighbour of each family, inside a tunnel, and with a BGP peer further away."""

    def all_are(state):
        def both():
            return [row["state"] for row in _listed(ours, "bfd")] + [*theirs.states().values()]

        try:
            wait_for(lambda: both() == [state] * 8, f"all sessions to be {state}", 30)
        except AssertionError as error:
            raise AssertionError(theirs.states(), ours.log.read_text()) from error

    _make_links()
    far = {"address": THEIR_LOOPBACK, "local": OUR_LOOPBACK, "as": 65000, "passive": True}
    ours = Controller(_network(folder, **far))
    if kind == "bird":
        theirs = BirdBfd(folder / kind, "debug protocols {events};" + _BIRD)
    else:
        theirs = FrrBfd(folder / kind, _FRR, None)
    with _tunnel_end(), _switch(folder), theirs:
        with ours:
            all_are("up")
            agreed = [[100, 100, 1200]] * 4
            keys = "tx_ms", "rx_ms", "detection_ms"
            wait_for(
                lambda: [[row[k] for k in keys] for row in _listed(ours, "bfd")] == agreed, "timers"
            )
            _ip("link set core master void")
            all_are("down")
            failover = _listed(ours, "failovers")[0]
            assert (failover["path"], failover["cause"]) == (f"{CORE_ROUTER[4]} on core", "bfd")
            _is_shown_everywhere(ours) if kind == "bird" else None
            _ip("link set core master lan")
            all_are("up")
            wait_for(lambda: _listed(ours, "failovers")[0]["event"] == "returned", "the path")
            history = theirs.history()
            assert history
        time.sleep(1.5)  # Longer than the peer would wait, had it not been asked to.
        with ours:
            all_are("up")
            assert theirs.history() == history, (
                theirs.folder / "log"
            ).read_text() + ours.log.read_text()
            # It may go on to learn a neighbour, but it found nothing to change, and moved no path.
            assert "(0 written)" in ours.says("ready, with"), ours.log.read_text()
            assert not _listed(ours, "failovers"), ours.log.read_text()
            assert not [row for row in _listed(ours, "drops") if "bfd" in row["reason"]]


def _is_shown_everywhere(ours):
    shown = p4mpls("show", "bfd", "--url", ours.url).stdout
    assert re.search(rf"s +tunnel +t +{REMOTE[4]} +down .* +detection_time_expired", shown), shown
    metrics = ours.get("/metrics")
    assert 'p4mpls_failovers_total{cause="bfd",switch="s"} ' in metrics
    assert f'p4mpls_bfd_up{{kind="tunnel",over="t",remote="{REMOTE[4]}",switch="s"}} 0.0' in metrics
    assert "BFD is down" in json.dumps(_listed(ours, "routes"))
    assert _listed(ours, "tunnels")[0]["health"].startswith("down: BFD is down")


def bgp_follows_bfd(folder):
    """The hold time is 90 seconds, which is more than this waits."""

    def is_learned():
        return any(row["prefix"] == "192.0.2.0/24" for row in _listed(ours, "routes"))

    config = f"""
    router id 10.255.0.2;
    protocol device {{}}
    protocol bfd {{ interface "*" {{ interval 100 ms; multiplier 10; }}; }}
    protocol bgp ours {{
      local {CORE_ROUTER[4]} as 65001; neighbor {CORE_SIDE[4]} as 65000; bfd;
      connect delay time 1; connect retry time 1; error wait time 1, 1;
      ipv4 {{ import none; export all; }};
    }}"""
    _make_links()
    near = {"address": CORE_ROUTER[4], "as": 65001, "families": ["ipv4"]}
    with (
        _switch(folder),
        Controller(_network(folder, **near)) as ours,
        BirdBfd(folder / "bird", config) as theirs,
    ):
        theirs.offer(Offer("192.0.2.0/24", None, None, None))
        wait_for(is_learned, "the route")
        wait_for(lambda: "up" in theirs.states().values(), "BFD")
        ours.says(f"BFD with {CORE_ROUTER[4]} on core is up")
        _ip("link set core master void")
        wait_for(lambda: not is_learned(), "the route to go", 30)
        _ip("link set core master lan")
        wait_for(is_learned, "the route to come back")
