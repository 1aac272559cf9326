"""`replay`, `trace` and `lab` on our simulation of each Tofino, with no p4c."""

import json
import socket

import pytest

from p4mpls.replay.capture import read_capture
from rig import (
    CORE,
    EASTWARD,
    FAR,
    HOST,
    SITE,
    THEIRS,
    TRANSIT,
    WEST,
    arriving,
    inbound,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
)
from support import (
    AS_ROOT,
    SIMULATED,
    assert_refused,
    in_namespace,
    needs_mininet,
    p4mpls,
    write_capture,
    write_network,
)

TRACE = ("--switch", "s", "--interface", "site", "--src", HOST[4], "--dst", FAR[4])
TOO_DEEP = {TRANSIT: {"swap": [21, 22, 23, 24, 25], **EASTWARD}}


def replay(tmp_path, config, target, port, *frames):
    capture = write_capture(tmp_path / "in.pcap", enumerate(frames))
    arguments = "--switch", "s", "--in", f"{port}={capture}", "--out", tmp_path / "out"
    network = write_network(tmp_path / "n.json", config)
    return p4mpls("replay", network, *arguments, "--target", target)


@pytest.mark.parametrize("target", SIMULATED)
def test_replay_runs_the_tofino_program(tmp_path, target):
    """Unlike v1model, the chip takes a short frame's padding into the tunnel."""
    frames = (arriving(SITE, outbound(size=size)) for size in (28, 1477))
    done = replay(tmp_path, switch("mpls-ip"), target, SITE, *frames)
    assert done.returncode == 0, done.stderr
    ((_, sent),) = read_capture(tmp_path / f"out/port-{CORE}.pcap")
    padded = labelled([THEIRS], 63, bytes(outbound(size=28, ttl=63)).ljust(46, b"\0"))
    assert sent == leaving(CORE, to_remote("mpls-ip", 4, padded, sent))
    report = json.loads((tmp_path / "out/report.json").read_text())
    assert (report["drops"], report["icmp_errors"]) == ({"too_big": 1}, {"sent": 1})


def test_a_network_that_the_chip_cannot_take_is_refused(tmp_path):
    config, frame = switch(labels=TOO_DEEP), arriving(WEST, labelled([TRANSIT], 9, inbound()))
    words = "on tna-sim", "labels.300.swap", "the most on Tofino is 4"
    assert_refused(replay(tmp_path, config, "tna-sim", WEST, frame), *words)
    assert_refused(p4mpls("trace", tmp_path / "n.json", *TRACE, "--target", "tna-sim"), *words)
    assert replay(tmp_path, config, "builtin", WEST, frame).returncode == 0


def test_a_trace_shows_what_the_chip_would_do(tmp_path):
    """It cannot sum a payload, so the controller does."""
    config = switch("mpls-udp", 6)
    plain = write_network(tmp_path / "plain.json", config)
    chip = {"p4runtime": {"target": "tofino", "cpu_port": 192}}
    tofino = write_network(tmp_path / "tofino.json", config | chip)
    for arguments, is_punted in (
        ((plain,), False),
        ((tofino,), True),
        ((tofino, "--target", "builtin"), False),
        *(((plain, "--target", target), True) for target in SIMULATED),
    ):
        told = p4mpls("trace", *arguments, *TRACE).stdout
        assert "sends on core" in told and ("make_checksum" in told) == is_punted, told


def test_only_a_file_can_be_traced_as_another_target():
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{deaf.getsockname()[1]}"
        done = p4mpls("trace", *TRACE, "--url", url, "--target", "tna-sim")
    assert_refused(done, "--target needs a FILE")


def test_the_demo_says_why_it_does_not_run_there():
    assert_refused(p4mpls("demo", "--target", "tna-sim"), "lab two-sites --target tna-sim")


@needs_mininet
@pytest.mark.parametrize("target", SIMULATED)
def test_a_labs_own_checks_hold(target):
    done = p4mpls("lab", "two-sites", "--check", "--target", target, prefix=AS_ROOT)
    assert done.returncode == 0 and " held, 0 did not" in done.stderr, done.stdout + done.stderr


@needs_mininet
def test_a_mininet_script_gets_the_tofino_program():
    in_namespace("mininet_scripts.the_example", "tna-sim")
