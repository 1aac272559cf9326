import json

import pytest

from icmp_rig import HOST_UNREACHABLE, error
from p4mpls.replay.capture import read_capture
from rig import (
    CORE,
    EAST,
    GATEWAY,
    SITE,
    TRANSIT,
    WEST,
    arriving,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    switch,
)
from support import TARGETS, assert_refused, p4mpls, write_capture, write_network


@pytest.fixture
def replay(tmp_path):
    def replay(inputs, config=None, target="builtin", name="s"):
        network = write_network(tmp_path / "net.json", config or switch("mpls-gre"))
        arguments = ["replay", network, "--switch", name, "--out", tmp_path / "out"]
        for port, frames in inputs.items():
            if isinstance(frames, list):
                timed = [(when, arriving(port, packet)) for when, packet in frames]
                frames = write_capture(tmp_path / f"{port}.pcap", timed)
            arguments += ["--in", f"{port}={frames}"]
        return p4mpls(*arguments, "--target", target)

    return replay


def sent(tmp_path, port):
    return [(time / 10**9, data) for time, data in read_capture(tmp_path / f"out/port-{port}.pcap")]


def report(tmp_path):
    return json.loads((tmp_path / "out/report.json").read_text())


@pytest.mark.parametrize("target", TARGETS)
def test_order_and_report(replay, tmp_path, target):
    core = [(t, for_our_site("mpls-gre", 4, inbound(sport=t))) for t in (5, 1)]
    west = [(t, labelled([label], 64, inbound(sport=t))) for t, label in ((3, 100), (4, 999))]
    inputs = {CORE: core, WEST: [*west, (6, labelled([TRANSIT], 1, inbound()))], SITE: [(7, b"")]}
    assert replay(inputs, target=target).returncode == 0
    assert sent(tmp_path, SITE) == [(t, leaving(SITE, inbound(sport=t, ttl=63))) for t in (1, 3, 5)]
    assert report(tmp_path) == {
        "frames": 6,
        "skipped": {},
        "wrong_macs": {},
        "waiting_for": [],
        "sent": {"1": 3, "4": 1},
        "drops": {"malformed": 1, "ttl_expired": 1, "unknown_label": 1},
        "held": 0,
        "icmp_errors": {"sent": 1},
        "ppp": {},
        "neighbors_evicted": 0,
        "router_alerts": {"count": 0, "latest": []},
        "tunnel_status": {
            "t": {"path_mtu": 1500, "mtu": 1476, "reachable": True}
            | {"ttl_exceeded": False, "congested": False}
        },
        "ports": {
            "1": {"received": 1, "sent": 3},
            "2": {"received": 2, "sent": 0},
            "3": {"received": 3, "sent": 0},
            "4": {"received": 0, "sent": 1},
        },
        "tunnels": {"t": {"received": 2, "sent": 0, "zero_checksum": 0}},
        "labels": {"100": 3, "300": 2},
    }


@pytest.mark.parametrize("target", TARGETS)
def test_timers_follow_capture_time(replay, tmp_path, target):
    config = switch()
    del config["interfaces"]["core"]["neighbors"]
    assert replay({SITE: [(100, outbound()), (5000, outbound())]}, config, target).returncode == 0
    assert [time for time, _ in sent(tmp_path, CORE)] == [100, 101, 102, 5000]
    assert sent(tmp_path, SITE) == [
        (103, leaving(SITE, error(HOST_UNREACHABLE, GATEWAY, outbound())))
    ]
    assert (report(tmp_path)["drops"], report(tmp_path)["held"]) == ({"neighbor_unresolved": 1}, 1)


@pytest.mark.parametrize("target", TARGETS)
def test_the_error_rate_follows_capture_time(replay, tmp_path, target):
    frames = [(when, outbound(ttl=1)) for when in (1, 1.5, 60) for _ in range(20)]
    assert replay({SITE: frames}, switch() | {"icmp": {"rate": 4}}, target).returncode == 0
    assert [time for time, _ in sent(tmp_path, SITE)] == [1] * 4 + [1.5] * 2 + [60] * 4
    assert report(tmp_path)["drops"] == {"ttl_expired": 60}


def test_a_second_run_gives_the_same_and_leaves_nothing_of_the_first(replay, tmp_path):
    flows = [(1, outbound(sport=n)) for n in range(1, 20)]
    replay({SITE: flows, WEST: [(2, labelled([TRANSIT], 9, inbound()))]}, switch())
    first, _ = sent(tmp_path, CORE), sent(tmp_path, EAST)
    (tmp_path / "out/notes.txt").write_text("mine")
    replay({SITE: flows}, switch())
    assert sent(tmp_path, CORE) == first
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        "port-2.pcap",
        "report.json",
        "notes.txt",
    }


def test_bad_input_is_named_and_spoils_no_earlier_result(replay, tmp_path):
    assert replay({SITE: [(1, outbound())]}).returncode == 0
    good, before = tmp_path / "1.pcap", sent(tmp_path, CORE)
    (tmp_path / "cut.pcap").write_bytes(good.read_bytes()[:-1])
    assert_refused(replay({SITE: good, CORE: tmp_path / "cut.pcap"}), "cut.pcap", "truncated")
    assert_refused(replay({SITE: tmp_path / "gone.pcap"}), "gone.pcap", "No such file")
    assert_refused(replay({SITE: tmp_path}), "Is a directory")
    assert_refused(replay({SITE: write_capture(tmp_path / "none.pcap", [])}), "none.pcap", "empty")
    assert_refused(replay({9: good}), "no port '9'", "1 (site)")
    assert_refused(replay({SITE: ""}), "PORT=CAPTURE")
    assert_refused(replay({SITE: good}, name="oslo"), "no switch named 'oslo'")
    assert_refused(replay({SITE: good}, target="asic"), "asic")
    assert_refused(replay({CORE: tmp_path / "out/port-2.pcap"}), "would be overwritten")
    assert sent(tmp_path, CORE) == before


def test_out_must_be_a_folder(replay, tmp_path):
    (tmp_path / "out").write_text("mine")
    assert_refused(replay({SITE: [(1, outbound())]}), "cannot write to", "File exists")
    assert (tmp_path / "out").read_text() == "mine"
