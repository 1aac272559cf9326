"""PPP: its rules, two ends that meet loss, and captures. PTF has the packets."""

import json
import random
import struct
from contextlib import suppress

import pytest

from icmp_rig import TIME_EXCEEDED, error
from p4mpls.check.load import validate
from p4mpls.model.links import make_link
from p4mpls.model.network import Interface
from p4mpls.protocols.ppp.pppoe import Pppoe
from p4mpls.protocols.ppp.session import ECHOES
from p4mpls.protocols.ppp.terms import Ipv4Terms
from p4mpls.replay.capture import PPP_PCAP_HEADER, pcap_record, read_capture
from p4mpls.slowpath.punt import Drop
from ppp_rig import ECHO, ECHO_REPLY, LCP, PADR, SERVICE, control, discovery, with_ppp
from rig import (
    EAST,
    FAR,
    HOST,
    OURS,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    arriving,
    inbound,
    labelled,
    leaving,
    outbound,
)
from running import write_switches
from support import TARGETS, p4mpls, write_capture, write_network


@pytest.mark.parametrize(
    "east, label, words",
    [
        ({"ppp": "master"}, {}, "'master' is not one of client, server"),
        ({"mpls": False}, {}, "needs MPLSCP, so 'east' needs mpls: true"),
        ({"neighbors": {"172.16.4.2": "02:00:00:00:00:01"}}, {}, "is for Ethernet"),
        ({}, {"replicate": {"swap": 9, "interface": "east", "upstream": True}}, "RFC 5332 5"),
        ({}, {"pop": True, "interface": "west"}, "'west' needs via"),
    ],
)
def test_faults(east, label, words):
    config = with_ppp(**east)
    config["labels"] |= {500: label} if label else {}
    assert words in str(validate({"version": 1, "switches": {"s": config}})[1])


def link(name, **config):
    return make_link(name, "wan", Interface.model_validate({"port": 1, "mpls": True, **config}))


class Pair:
    def __init__(self, dice, loss=0.0, services=(None, None)):
        self.dice, self.loss, self.now, self.ends, self._services = (
            dice,
            loss,
            0.0,
            [None] * 2,
            services,
        )
        self.restart(0), self.restart(1)

    def restart(self, n):
        role = ("client", "server")[n]
        made = link(role, ppp={"role": role, "service": self._services[n]}, mtu=1500 - 100 * n)
        self.ends[n] = Pppoe(role, made, made.config.ppp, True)

    def step(self):
        """Return whether both ends are open for everything."""
        self.now += 1
        for end in self.ends:
            end.tick(self.now)
        for end, far in (self.ends, self.ends[::-1]) * 6:
            frames, end.outbox = end.outbox, []
            for frame in frames:
                if self.dice.random() < self.loss / 3:
                    at = self.dice.randrange(14, len(frame))
                    frame = (
                        frame[:at] + self.dice.randbytes(self.dice.randrange(2)) + frame[at + 1 :]
                    )
                if self.dice.random() >= self.loss:
                    with suppress(Drop):
                        far.receive(frame, self.now)
        return all(end.session and all(end.session.carries.values()) for end in self.ends)


def test_two_ends_open_at_once_and_stay_open():
    pair = Pair(random.Random(0))
    assert all(pair.step() for _ in range(50))
    assert [end.session.mru for end in pair.ends] == [1392, 1492]


@pytest.mark.parametrize("loss", [0, 0.1])
def test_it_comes_back_after_loss_and_restarts(loss):
    pair = Pair(random.Random(14), loss)
    for _ in range(200):
        for _ in range(10):
            pair.step()
        pair.loss = 0
        assert any(pair.step() for _ in range(90))
        pair.loss = loss
        pair.restart(pair.dice.randrange(2))


def test_a_silent_peer_is_given_up():
    pair = Pair(random.Random(0))
    pair.step()
    pair.loss = 1
    assert [pair.step() for _ in range(ECHOES + 1)] == [True] * ECHOES + [False]


@pytest.mark.parametrize(
    "services, opens", [(("a", "a"), True), (("a", "b"), False), ((None, "b"), True)]
)
def test_services(services, opens):
    assert Pair(random.Random(0), services=services).step() == opens


@pytest.mark.parametrize(
    "own, given",
    [
        ("10.0.0.1/30", bytes([10, 0, 0, 2])),
        ("10.0.0.1/31", bytes([10, 0, 0, 0])),
        ("10.0.0.1/24", None),
    ],
)
def test_a_peer_with_no_address(own, given):
    assert Ipv4Terms(link("s", addresses=own, ppp="server")).judge(3, bytes(4)) == given


@pytest.mark.parametrize("target", TARGETS)
def test_replay_reads_and_writes_ppp(tmp_path, target):
    expired = labelled([TRANSIT], 1, outbound())
    frames = [
        b"\xff\x03\x02\x81" + bytes(labelled([OURS], 9, inbound())),
        b"\x02\x81" + bytes(expired),
        b"\xff\x03" + LCP.to_bytes(2) + control(ECHO, 5, bytes(4)),
        b"\x21" + bytes(inbound(ttl=0))[:10],
        b"",
    ]
    (tmp_path / "ppp").write_bytes(PPP_PCAP_HEADER + b"".join(pcap_record(0, f) for f in frames))
    write_capture(tmp_path / "west", [(1, arriving(WEST, labelled([TRANSIT], 9, outbound())))])
    start = (
        "replay",
        write_network(tmp_path / "n.json", with_ppp()),
        "--switch",
        "s",
        "--out",
        "out",
    )
    done = p4mpls(*start, "--in", "east=ppp", "--in", "west=west", "--target", target, cwd=tmp_path)
    assert "2 dropped: malformed" in done.stdout, done
    assert [f.data for f in read_capture(tmp_path / f"out/port-{SITE}.pcap")] == [
        leaving(SITE, inbound(ttl=8))
    ]
    answer, echo, swapped = (f.data for f in read_capture(tmp_path / f"out/port-{EAST}.pcap", True))
    told = error(TIME_EXCEEDED, {4: "172.16.4.1"}, outbound(), labels=bytes(expired)[:4])
    assert answer == b"\xff\x03\x02\x81" + bytes(labelled([SWAPPED], 255, told))
    assert echo[:8] == struct.pack("!HHBBH", 0xFF03, LCP, ECHO_REPLY, 5, 8)
    assert swapped == b"\xff\x03\x02\x81" + bytes(labelled([SWAPPED], 8, outbound()))
    # On an Ethernet interface, the packets get Ethernet headers, and LCP has no place.
    done = p4mpls(*start, "--in", "west=ppp", cwd=tmp_path)
    assert "4 frames in\n1 skipped: of a protocol" in done.stdout, done


def test_replay_of_pppoe_starts_closed(tmp_path):
    frames = [(0, discovery(PADR, 0, (SERVICE, b"")))]
    arguments = "--in", f"east={write_capture(tmp_path / 'e', frames)}", "--out", tmp_path
    p4mpls("replay", write_network(tmp_path / "n.json", with_ppp()), "--switch", "s", *arguments)
    assert [f.data[12:14].hex() for f in read_capture(tmp_path / f"port-{EAST}.pcap")] == [
        "8863",
        "8864",
    ]
    assert (
        json.loads((tmp_path / "report.json").read_text())["ppp"]["east"]["lcp"] == "request sent"
    )


def test_a_trace_crosses_a_ppp_link(tmp_path):
    near, far = with_ppp("client"), with_ppp(addresses="172.16.4.2/24", mac="02:00:00:00:00:77")
    for name in ("core", "west"):
        del far["interfaces"][name]
    far |= {"tunnels": {}, "routes": [], "labels": {SWAPPED: {"pop": True, "vrf": "red"}}}
    probe = "--interface", "east", "--src", FAR[4], "--dst", HOST[4], "--label", TRANSIT, "--json"
    done = p4mpls(
        "trace", write_switches(tmp_path / "n.json", s=near, far=far), "--switch", "s", *probe
    )
    first, second = json.loads(done.stdout)["hops"]
    assert [each["name"] for each in first["sent"][0]["headers"]][:3] == [
        "Ethernet",
        "PPPoE",
        "MPLS",
    ]
    assert second["sent"][0]["interface"] == "site"
