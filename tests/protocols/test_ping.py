"""Rows O4 and O5 from the command line and REST, on four switches in a row.

    pe1 --- p1 --- p2 --- pe2

The LSP from pe1 to pe2 has the labels 101, 102 in a tunnel, and 103. Red's label at pe2 is 200.
"""

import json
import re
import shlex
import shutil
import subprocess
from contextlib import contextmanager
from itertools import pairwise

import pytest
from typer.testing import CliRunner

from manual import blocks, shows
from p4mpls.cli import app
from p4mpls.client.http import RestError
from support import wait_for, write_capture
from wired import wired

NAMES = ("pe1", "p1", "p2", "pe2")
TUNNELS = {
    "udp": (4, {"type": "mpls-udp", "udp_checksum": True}),
    "udp6": (6, {"type": "mpls-udp", "entropy": False, "udp_port": 7000}),
    "ip": (4, {"type": "mpls-ip", "ttl": "inherit"}),
    "gre": (6, {"type": "gre", "key": 5, "checksum": True, "sequence": True, "vrf": "red"}),
    "ipip": (4, {"type": "ipip", "vrf": "red"}),
    "esp": (4, {"type": "mpls-gre", "esp": "auto", "fragment": "outer", "reassemble": True}),
}


def loopback(number, family=4):
    return f"10.255.0.{number}" if family == 4 else f"2001:db8:ff::{number}"


def router(n):
    made = {"loopbacks": [loopback(n), loopback(n, 6)], "interfaces": {}, "routes": []}
    for name, port, link, own, others in (
        ("west", 1, n - 1, 2, range(1, n)),
        ("east", 2, n, 1, range(n + 1, 5)),
    ):
        addresses = [f"172.16.{link}.{own}/24", f"2001:db8:c{link}::{own}/64"]
        made["interfaces"][name] = {"port": port, "mpls": True, "addresses": addresses}
        for far in others:
            made["routes"] += [
                {"prefix": loopback(far), "via": f"172.16.{link}.{3 - own}"},
                {"prefix": loopback(far, 6), "via": f"2001:db8:c{link}::{3 - own}"},
            ]
    return made


def network():
    pe1, p1, p2, pe2 = made = [router(n) for n in (1, 2, 3, 4)]
    for pe, near, far in (pe1, 1, 4), (pe2, 4, 1):
        pe["vrfs"] = {"red": {"loopbacks": [f"10.{near}.0.1", f"2001:db8:{near}::1"]}}
        pe["vrfs"]["blue"] = {"loopbacks": [f"10.{near}.9.1"]}
        pe["labels"] = {200: {"pop": True, "vrf": "red"}, 201: {"pop": True, "vrf": "blue"}}
        pe["tunnels"] = {
            name: {"local": loopback(near, family), "remote": loopback(far, family), **keys}
            for name, (family, keys) in TUNNELS.items()
        }
    for end, role, own in (pe1, "client", 1), (p1, "server", 2):
        dial = {"port": 3, "mpls": True, "addresses": [f"172.16.9.{own}/24"]}
        end["interfaces"]["dial"] = dial | {"ppp": {"role": role, "keepalive": 0}}
    wire = {"tunnel": "udp", "push": [500], "label": 501}
    pe1["interfaces"]["wire"] = {"port": 4, "pseudowire": wire}
    pe2["loopbacks"].append("10.255.1.4")
    pe1["routes"].append({"prefix": "10.255.1.4", "push": [101], "via": "172.16.1.2"})
    pe1["routes"].append({"prefix": "10.66.0.0/16", "drop": "blackhole"})
    pe1["routes"].append({"prefix": "10.77.0.0/16", "via": "172.16.1.2"})
    p1["routes"].append({"prefix": "10.77.1.0/24", "drop": "prohibit"})
    for net in "10.4.0.0/16", "2001:db8:4::/64":
        pe1["routes"].append(
            {
                "prefix": net,
                "vrf": "red",
                "push": [200],
                "mtu": 1476,
                "recursive": {"address": "10.255.1.4", "vrf": "default"},
            }
        )
    for net in "10.1.0.0/16", "2001:db8:1::/64":
        pe2["routes"].append({"prefix": net, "vrf": "red", "push": [200], "tunnel": "udp"})
    pe1["labels"][104] = {"swap": [101], "via": "172.16.1.2"}
    p1["tunnels"] = {"t": {"type": "mpls-gre", "local": loopback(2), "remote": loopback(3)}}
    p2["tunnels"] = {"t": {"type": "mpls-gre", "local": loopback(3), "remote": loopback(2)}}
    p1["labels"] = {101: {"swap": [102], "tunnel": "t"}}
    p2["labels"] = {102: {"swap": [103], "via": "172.16.3.2"}, 112: {"pop": True}}
    pe2["labels"][103] = {"pop": True}
    return dict(zip(NAMES, made, strict=True))


@pytest.fixture(scope="module")
def running():
    cables = [((near, 2), (far, 1)) for near, far in pairwise(NAMES)]
    with wired(network(), [*cables, (("pe1", 3), ("p1", 3))]) as made:
        yield made


@pytest.fixture
def net(running):
    running.frames.clear()
    yield running
    running.carries = lambda switch, port, frame: True


def run(net, line, status=0, timeout=10):
    """What the command prints, with T for each time."""
    verb, *rest = shlex.split(line)
    arguments = [verb, "--switch", "pe1", "--url", net.url, "-W", str(timeout), *rest]
    done = CliRunner().invoke(app, arguments, catch_exceptions=False)
    assert done.exit_code == status, done.output
    return re.sub(r"(\d+\.\d\d/)*\d+\.\d\d ms", "T", done.output).splitlines()


def post(net, verb, **body):
    return net.call("POST", f"/v1/switches/pe1/{verb}", {"timeout": 20, **body})


@contextmanager
def changed(net, path, body):
    def put(value):
        net.call("PUT", f"/v1/switches/{path}", value)
        status = f"/v1/switches/{path.partition('/')[0]}/status"
        wait_for(lambda: net.call("GET", status)["in_sync"], "the change")

    before = net.call("GET", f"/v1/switches/{path}")
    put(body)
    try:
        yield
    finally:
        put(before)


def narrow(net, most):
    net.carries = lambda switch, port, frame: switch != "p1" or len(frame) - 14 <= most


def test_o4_ping_in_a_vrf(net):
    assert run(net, "ping --vrf red 10.4.0.1 -c 2 -i 0.01") == [
        "PING 10.4.0.1 in VRF red from pe1 (10.1.0.1): 100 bytes",
        "100 bytes from pe2 (10.4.0.1): seq=1 ttl=64 time=T",
        "100 bytes from pe2 (10.4.0.1): seq=2 ttl=64 time=T",
        "",
        "--- 10.4.0.1 in VRF red ping statistics ---",
        "2 packets transmitted, 2 received, 0% packet loss",
        "rtt min/avg/max/mdev = T",
    ]
    for to in "10.4.0.1", "2001:db8:4::1":
        result = post(net, "ping", vrf="red", to=to, size=4000, count=2, interval=0.01)
        assert [each["size"] for each in result["replies"]] == [4000, 4000]


def test_o4_ping_says_what_goes_wrong(net):
    lines = run(net, "ping 10.77.0.1 -c 1", 1)
    assert lines[1] == "From p1 (172.16.1.2): seq=1 Destination Net Unreachable"
    assert lines[-1] == "1 packets transmitted, 0 received, +1 errors, 100% packet loss"
    narrow(net, 99)
    assert run(net, "ping 10.255.0.4 -c 1", 1, 0.05)[1] == "Request timeout for seq=1"


def test_o4_traceroute_shows_the_labels(net):
    assert run(net, "traceroute --vrf red 10.4.0.1 -q 2")[1:] == [
        " 1  p1 (172.16.1.2) [MPLS: Labels 101/200]  T  T",
        " 2  p2 (172.16.2.2) [MPLS: Labels 102/200]  T  T",
        " 3  pe2 (10.4.0.1)  T  T",
    ]
    hops = post(net, "traceroute", to="2001:db8:4::1", vrf="red", queries=1)["hops"]
    assert [hop["replies"][0].get("labels") for hop in hops] == [[101, 200], [102, 200], None]
    assert run(net, "traceroute 10.77.1.1 -q 1", 1)[1:] == [
        " 1  p1 (172.16.1.2)  T",
        " 2  p1 (172.16.1.2)  T !X",
        "Hop 2, p1 (172.16.1.2), says: Packet filtered.",
    ]


@pytest.mark.parametrize(
    "where",
    [
        "--lsp 10.255.1.4/32 --fec ldp",
        "--lsp --vrf red 10.4.0.1 --rd 65000:1",
        "--lsp --vrf red 2001:db8:4::1 --source 2001:db8:ff::1",
        "--label 101/200 --via 172.16.1.2 --dscp EF",
        "--label 104 --label 201 10.4.9.1",
        "--label 200 --tunnel udp6 --vrf red 10.4.0.1 -s 1003",
        *(f"--tunnel {name}" for name in TUNNELS),
    ],
)
def test_o4_lsp_ping(net, where):
    line = run(net, f"ping {where} -c 1")[1]
    assert re.fullmatch(r"\d+ bytes from pe2 .*: seq=1 code=3 \(egress for the FEC\) time=T", line)


def test_o4_lsp_ping_over_ppp(net):
    path = "/v1/switches/pe1/status/ppp"
    wait_for(lambda: net.call("GET", path)["items"][0]["mpls"] == "opened", "MPLSCP")
    heading, line, *_ = run(net, "ping --label 101 --via 172.16.9.2 -c 1")
    assert "labels 101, via dial" in heading and "code=3" in line


def test_o4_lsp_traceroute(net):
    assert run(net, "traceroute --lsp --vrf red 10.4.0.1 -q 1") == [
        "LSP traceroute to 10.4.0.1/32 in VRF red from pe1 (10.255.0.1), vpn FEC, labels 101/200,"
        " via 172.16.1.2",
        "   0  pe1 (10.255.0.1)  [Labels: 101/200 MTU 1476 to p1 (172.16.1.2)]",
        "L  1  p1 (172.16.1.2)  T  label switched  [Labels: 102/200 MTU 1476 to p2 (10.255.0.3)]",
        "L  2  p2 (10.255.0.3)  T  label switched  [Labels: 103/200 MTU 1500 to pe2 (172.16.3.2)]",
        "!  3  pe2 (172.16.3.2)  T  egress for the FEC",
    ]
    with changed(net, "p2/labels/102", {"pop": True, "via": "172.16.3.2"}):
        lines = run(net, "traceroute --lsp 10.255.1.4 -q 1")
    assert "[Labels: implicit-null MTU 1500" in lines[3] and lines[4].startswith("!  3  pe2")


@pytest.mark.parametrize(
    "path, entry, mark, verdict",
    [
        (
            "p2/labels/102",
            {"swap": [999], "via": "172.16.3.2"},
            "N  3",
            "Hop 3, pe2 (172.16.3.2), has no entry for label 999, which p2 (10.255.0.3) sends.",
        ),
        (
            "p1/labels/101",
            {"swap": [112], "tunnel": "t"},
            "F  2",
            "Hop 2, p2 (10.255.0.3), gets label 112 from p1 (172.16.1.2), and is not the egress"
            " for 10.255.1.4/32.",
        ),
        (
            "p2/labels/102",
            {"swap": [201], "via": "172.16.3.2"},
            "f  3",
            "Hop 3, pe2 (172.16.3.2), gets label 201 from p2 (10.255.0.3), and has 10.255.1.4/32"
            " under another label.",
        ),
    ],
)
def test_o4_lsp_traceroute_names_the_hop_with_the_fault(net, path, entry, mark, verdict):
    with changed(net, path, entry):
        *_, hop, last = run(net, "traceroute --lsp 10.255.1.4 -q 1", 1)
    assert (hop[:4], last) == (mark, verdict)


def test_o4_lsp_traceroute_names_the_last_hop_before_a_cut(net):
    net.carries = lambda switch, port, frame: (switch, port) != ("p2", 2)
    assert run(net, "traceroute --lsp 10.255.1.4 -q 2 -m 3", 1, 2)[-2:] == [
        ".  3  * *",
        "Nothing answers after p2 (10.255.0.3), which sends label 103 to pe2 (172.16.3.2).",
    ]


@pytest.mark.parametrize(
    "where, limit, found",
    [
        ("--tunnel udp", 1401, {"mtu": 1369, "tunnel_mtu": 1373, "path_mtu": 1401}),
        ("--tunnel gre", 1500, {"mtu": 1440, "tunnel_mtu": 1444, "path_mtu": 1500}),
        ("--tunnel esp", 1400, {"path_mtu": 1400}),
        ("--vrf red 10.4.0.1", 1300, {"mtu": 1268}),
    ],
)
def test_o4_ping_finds_the_mtu(net, where, limit, found):
    narrow(net, limit)
    result = json.loads("".join(run(net, f"ping --mtu --json {where}")))
    assert result.items() >= found.items()


def test_o4_the_mtu_in_words(net):
    narrow(net, 1499)
    assert run(net, "ping --mtu --tunnel ipip")[-4:] == [
        "  1479 bytes: passed",
        "The largest IP packet that arrives has 1479 bytes.",
        "The tunnel's MTU is 1479, and its path MTU 1499.",
        "pe1 sends packets of up to 1480 bytes this way. Set probe_mtu or mtu on the tunnel.",
    ]
    narrow(net, 60)
    assert run(net, "ping --mtu --tunnel ipip", 1, 0.05)[-1].startswith("No answer")


def test_o5_probe_mtu_cures_a_black_hole(net):
    large = {"vrf": "red", "to": "10.1.0.1", "size": 1450, "count": 1}
    net.carries = lambda switch, port, frame: (switch, port) != ("p2", 1) or len(frame) <= 1414
    assert net.call("POST", "/v1/switches/pe2/ping", large | {"timeout": 0.2})["received"] == 0
    tunnel = net.call("GET", "/v1/switches/pe2/tunnels/udp")

    def status():
        rows = net.call("GET", "/v1/switches/pe2/status/tunnels")["items"]
        return next(row for row in rows if row["name"] == "udp")

    with changed(net, "pe2/tunnels/udp", tunnel | {"probe_mtu": True}):
        wait_for(lambda: status()["probe_mtu"] == "confirmed", "the search to end")
        assert status()["path_mtu"] == 1400
        assert net.call("POST", "/v1/switches/pe2/ping", large | {"timeout": 20})["received"] == 1
    assert "probe_mtu" not in status()


@pytest.mark.parametrize(
    "body, key, words",
    [
        ({}, "to", "give an address"),
        ({"to": "pe2"}, "to", "'pe2'"),
        ({"to": "10.4.0.0/16"}, "to", "add lsp"),
        ({"to": "224.0.0.1"}, "to", "no routable unicast"),
        ({"to": "10.255.0.1"}, "to", "pe1's own address"),
        ({"to": "10.9.9.9"}, "to", "no route to 10.9.9.9"),
        ({"to": "10.66.0.1"}, "to", "drop: blackhole"),
        ({"to": "10.4.0.1", "vrf": "green"}, "vrf", "no VRF named 'green'"),
        ({"to": "10.4.0.1", "vrf": "red", "source": "10.255.0.1"}, "source", "in the VRF 'red'"),
        ({"to": "10.255.0.4", "source": "2001:db8:ff::1"}, "source", "is IPv6"),
        ({"to": "10.255.0.4", "size": 1501, "df": True}, "size", "the 1500 bytes"),
        ({"to": "10.255.0.4", "count": 101}, "count", "100"),
        ({"to": "10.255.0.4", "via": "172.16.1.2"}, "via", "add lsp or labels"),
        ({"to": "10.255.0.4", "lsp": True}, "to", "no LSP to test"),
        ({"to": "10.255.1.4", "lsp": True, "tunnel": "udp"}, "tunnel", "no path"),
        ({"to": "10.255.1.4", "lsp": True, "rd": "1:1"}, "rd", "is generic"),
        ({"tunnel": "none"}, "tunnel", "no tunnel named 'none'"),
        ({"tunnel": "udp", "size": 1469}, "size", "the 1468 bytes"),
        ({"tunnel": "udp", "fec": "ldp"}, "fec", "needs an address"),
        ({"tunnel": "ipip", "labels": [200]}, "labels", "takes no labels"),
        ({"labels": [200]}, "labels", "does not send label 200 on"),
        ({"labels": [501]}, "labels", "does not send label 501 on"),
        ({"labels": [3], "via": "172.16.1.2"}, "labels", "never sent"),
        ({"labels": [16] * 17, "via": "172.16.1.2"}, "labels", "the most is 16"),
        ({"labels": [16], "via": "10.9.9.9"}, "via", "no connected subnet"),
    ],
)
def test_a_request_that_cannot_be_sent_names_its_fault(net, body, key, words):
    with pytest.raises(RestError) as caught:
        post(net, "ping", **body)
    (fault,) = caught.value.faults
    assert (caught.value.status, fault["key"]) == (422, key) and words in fault["cause"]


def test_the_manual_shows_what_the_commands_print(net):
    text = "".join(block for kind, block in blocks("docs/ping.md") if kind == "console")
    examples = [each.partition("\n") for each in text.split("$ p4mpls ")[1:]]
    assert len(examples) > 5
    narrow(net, 1400)
    for command, _, shown in examples:
        arguments = [*command.split(), "--url", net.url, "-W", "10"]
        assert shows(shown, printed := CliRunner().invoke(app, arguments).output), printed


def test_a_next_hop_that_does_not_answer(net):
    with pytest.raises(RestError, match=r"no answer from its next hop, 172\.16\.1\.9 on east"):
        post(net, "ping", labels=[16], via="172.16.1.9", timeout=0.01)


@pytest.mark.skipif(not shutil.which("tshark"), reason="needs tshark on PATH")
def test_tshark_reads_what_is_sent(net, tmp_path):
    with changed(net, "p2/labels/102", {"swap": [999], "via": "172.16.3.2"}):
        post(net, "traceroute", lsp=True, to="10.255.1.4", fec="ldp", queries=1)
    post(net, "traceroute", lsp=True, vrf="red", to="2001:db8:4::1", rd="65000:7", queries=1)
    post(net, "traceroute", tunnel="gre", queries=1)
    for size in range(1000, 1004):
        post(net, "ping", tunnel="udp", size=size, count=1)
    post(net, "ping", vrf="red", to="10.4.0.1", count=1)
    capture = write_capture(tmp_path / "all.pcap", enumerate(net.frames))
    command = ["tshark", "-r", capture, "-V", "-Y", "mpls-echo or icmp"]
    command += [f"-o{layer}.check_checksum:TRUE" for layer in ("ip", "udp")]
    text = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    # A request's TTL is 1 on purpose.
    notes = set(re.findall(r"\[Expert Info (.*)\]", text))
    assert {each for each in notes if '"Time To Live" only 1' not in each} == set()
    for words in (
        "LDP IPv4 prefix",
        "VPN IPv6 prefix",
        "Nil FEC",
        "Route Distinguisher: 0000fde800000007",
        "Downstream IP Address: 10.255.0.3",
        "Element 1, Label: 999",
        "Label Stack Element 1, Label: 999",
        "Drop Pad TLV from reply",
        "Label switched at stack-depth",
        "No label entry at stack-depth",
        "Replying router is an egress",
        "Echo (ping) reply",
    ):
        assert words in text
