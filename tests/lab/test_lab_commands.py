"""What Mininet's users type. Each test runs one lab, and types many lines at it."""

import re
import shutil

import pytest

from p4mpls.lab import catalogue
from support import AS_ROOT, TARGETS, needs_mininet, p4mpls

pytestmark = needs_mininet
MARK = "px print('<<<', flush=True)"

# Names that Linux would not take for an interface, and hosts that have only IPv6.
SMALL = """
version: 1
switches:
  s1:
    interfaces:
      ge-0/0/0.0: {port: 7, addresses: ["2001:db8:1::fe/64"]}
      "xe-0/0/1:2": {port: 3, addresses: ["2001:db8:2::fe/64"]}
lab:
  hosts:
    h1:
      interfaces: {eth0: ["2001:db8:1::1/64", "fe80::1/64"]}
      routes: [{prefix: "::/0", via: "2001:db8:1::fe"}]
    h2:
      interfaces: {eth0: ["2001:db8:2::1/64"]}
      routes: [{prefix: "::/0", via: "2001:db8:2::fe"}]
  links:
    - [h1.eth0, s1.ge-0/0/0.0]
    - [h2.eth0, "s1.xe-0/0/1:2"]
"""


@pytest.fixture
def typed(tmp_path, monkeypatch):
    """Type lines, and return what each printed, with standard error in its place."""
    monkeypatch.delenv("DISPLAY", raising=False)
    (tmp_path / "small").write_text(SMALL)

    def typed(lab, *lines, target="builtin", status=0):
        script = "".join(f"{MARK}\n{line}\n" for line in lines)
        prefix = [*AS_ROOT, "sh", "-c", 'exec "$@" 2>&1', "sh"]
        done = p4mpls("lab", lab, "--target", target, prefix=prefix, input=script, cwd=tmp_path)
        assert done.returncode == status and "Traceback" not in done.stdout, done.stdout
        start, *said = done.stdout.split("<<<\n")
        assert "Error" not in start, start
        return said

    return typed


def test_a_link_comes_back_with_its_routes_and_addresses(typed):
    show = "ip -br address | grep -v ^lo; (ip route; ip -6 route; ip route show table 5) | sort"
    both = [f"h1 {show}", f"r1 {show}"]
    mine = "ip route add 192.0.2.0/24 via 10.1.0.254 mtu 1400 table 5"
    cuts = [f"link {ends} down" for ends in ("h1 pe1", "pe1 h1", "r1 r2", "r3 r1")]
    said = typed(
        "two-sites",
        f"h1 {mine}; ip route del 10.2.0.4/32",
        "r1 ip route add blackhole 192.0.2.0/24 table 5",
        *both,
        *cuts,
        "links",
        "link r1 r2 up",
        "link pe1 h1 up",
        "r1 ip route show 10.255.0.2; ip -6 route show 2001:db8:ff::2",
        "link r1 r3 up",
        *both,
        "h1 ping -c 1 -w 20 h2 && ping -c 1 -w 20 2001:db8:2::3",
    )
    assert "mtu 1400" in said[2] and "2001:db8:1::4/64" in said[2] and "nexthop" in said[3]
    assert "eth0<->pe1-1 (DOWN DOWN)" in said[8] and "pe1-2<->to-pe1 (OK OK)" in said[8]
    assert said[11].count("to-r2") == 2 and "to-r3" not in said[11]
    assert said[13:15] == said[2:4]


def test_link_up_mends_what_ifconfig_took_and_keeps_a_newer_route(typed):
    said = typed(
        "two-vpns",
        "red2 ifconfig eth0 down",
        "link pe2 red2 up",
        "red1 ping -c 1 -w 20 red2",
        "r1 ip route add 192.0.2.0/24 via 172.16.1.1",
        "link r1 pe1 down",
        "r1 ip route add 192.0.2.0/24 via 172.16.2.2",
        "link r1 pe1 up",
        "r1 ip route show 192.0.2.0/24",
    )
    assert said[-1].strip() == "192.0.2.0/24 via 172.16.2.2 dev to-pe2"


@pytest.mark.skipif(not shutil.which("iperf"), reason="needs iperf")
@pytest.mark.parametrize("target", TARGETS)
def test_iperf_measures_and_leaves_the_users_own_alone(typed, target):
    said = typed(
        "two-sites",
        "h2 iperf -s >/dev/null &",
        "py net.iperf(seconds=0.5) and None",
        "py net.iperf([h2, h1], 'UDP', '1M', seconds=0.5) and None",
        "h2 kill -0 $! && echo alive",
        "iperfudp fast h1 h2",
        "iperf h1 pe1",
        "link h1 pe1 down",
        "iperf h1 h2",
        target=target,
        status=1,
    )
    rate = r"'[0-9.]*[1-9][0-9.]* [KMG]bits/sec'"
    assert re.search(rf"TCP bandwidth between h1 and h2\n.*\[{rate}, {rate}\]", said[1]), said
    assert re.search(rf"\['1M', {rate}, {rate}\]", said[2]) and said[3] == "alive\n", said
    assert "'fast' is not a bandwidth" in said[4] and "pe1 has no address" in said[5]
    assert "h1 cannot reach h2 at 10.2.0.1" in said[7]


@pytest.mark.parametrize("target", TARGETS)
def test_a_switch_stops_and_starts(typed, target):
    lines = "switch s1 stop", "pingpair 0.2", "wait", "switch s1 start", "wait", "pingall 20"
    said = typed("small", *lines, "sh ss -Hltun", target=target, status=1)
    assert "100% dropped" in said[1] and "s1 is stopped" in said[2]
    assert said[3:5] == ["", ""] and " 0% dropped" in said[5]
    listeners = [line.split()[4] for line in said[6].splitlines()]
    assert len(listeners) >= 2 and all("127.0.0.1" in each for each in listeners), listeners


def test_each_command_works_or_says_why_not(typed, tmp_path):
    (tmp_path / "script").write_text("# A comment.\nh1 echo 'a # b'\nnodes # Another.\n")
    (tmp_path / "loop").write_text("source loop\n")
    expected = {
        "pingall 20": " 0% dropped",
        "pingpairfull": "h2->h1: 1/1, rtt",
        "pingall soon": "not a number of seconds",
        "net": "h1 eth0:s1-7",
        "dump": "<Host h1: eth0:2001:db8:1::1",
        "intfs": "s1: s1-3,s1-7",
        "ports": "s1 s1-3:3 s1-7:7",
        "h1 echo h2": "2001:db8:2::1",
        "h1 cd /usr; sleep 100 &": "",
        "h1 kill %sleep && pwd": "/usr",
        "h1 exit 0": "",
        "time h1 echo timed": "timed\n*** Elapsed time",
        "noecho h1 echo quiet": "quiet",
        "py h2.cmd('echo $((6 * 7))')": "42",
        "py h2.cmd('exit')": "A node cannot exit",
        "px n = 3": "",
        "py [n for _ in 'ab']": "[3, 3]",
        "py 1 / 0": "ZeroDivisionError",
        "source script": "a # b\navailable nodes",
        "source loop": "loop sources itself",
        "source gone": "cannot read gone",
        "dpctl dump-flows": "p4mpls show",
        "xterm h1": "DISPLAY is not set",
        "x h9 xclock": "no node 'h9'",
        "gterm h1": "Use xterm",
        "switch h1 stop": "h1 is a Linux machine",
        "switch s1 pause": "usage",
        "link h1 h2 down": "no link between h1 and h2",
        "iperf h1": "usage",
        "help link": "Usage: link",
        "h1": "give h1 a command",
        "py h2.cmd('exec true')": "the shell of h2 has ended",
        "exit": "",
    }
    said = typed("small", *expected, "sh exit 9", status=1)
    assert len(said) == len(expected)
    for (line, words), output in zip(expected.items(), said, strict=True):
        assert words in output, (line, output)


def test_hosts_keep_their_offloads_on_the_built_in_switch(typed):
    (said,) = typed(catalogue.find("two-vpns"), "red1 ethtool -k eth0")
    assert "tx-checksumming: on" in said and "tcp-segmentation-offload: on" in said
