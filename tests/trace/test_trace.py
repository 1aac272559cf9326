import json
import os

import pytest

from rig import FAR, HOST, TRANSIT, switch
from support import AS_ROOT, ROOT, assert_refused, needs_mininet, p4mpls, write_network

TWO_SITES = ROOT / "topologies/two-sites.yaml"
FROM_SITE = ("--interface", "site", "--src", HOST[4])


@pytest.fixture
def trace(tmp_path):
    file = write_network(tmp_path / "n.json", switch("mpls-gre"))
    return lambda *options: p4mpls("trace", file, "--switch", "s", *options)


@pytest.mark.parametrize(
    "options, lines",
    [
        (("--dst", FAR[4]), ["prefix=10.2.0.0/24 vrf=red  ->  forward", "label 200", "on core"]),
        (("--dst", "10.9.0.1"), ["->  miss", "no_route", "sends on site"]),
        (("--dst", FAR[4], "--ttl", 1), ["ttl_expired", "sends on site"]),
        (("--dst", FAR[4], "--size", 1473), ["mtu=1476", "too_big", "1472"]),
        (("--dst", FAR[4], "--label", TRANSIT), ["mpls_disabled"]),
    ],
)
def test_it_tells_hits_headers_and_drops(trace, options, lines):
    told = trace(*FROM_SITE, *options).stdout
    assert all(line in told for line in lines), told


def test_the_largest_packet_that_fits_is_sent(trace):
    told = trace(*FROM_SITE, "--dst", FAR[4], "--size", 1472).stdout
    assert "1500 bytes" in told and "too_big" not in told


@pytest.mark.parametrize(
    "options, words",
    [
        (("--dst", FAR[6]), "IPv6, and src is IPv4"),
        (("--dst", "oslo"), "dst: 'oslo'"),
        (("--dst", FAR[4], "--interface", "lan"), "it has site, core"),
        (("--dst", FAR[4], "--switch", "pe9"), "'pe9'"),
        (("--dst", FAR[4], "--size", 30, "--protocol", "tcp"), "take 40"),
    ],
)
def test_a_bad_packet_is_refused(trace, options, words):
    assert_refused(trace(*FROM_SITE, *options), words)


def test_it_follows_a_packet_across_a_labs_routers():
    done = p4mpls("trace", TWO_SITES, "--switch", "pe1", *FROM_SITE, "--dst", "10.2.0.3", "--json")
    assert [hop["switch"] for hop in json.loads(done.stdout)["hops"]] == ["pe1", "pe2"]


@needs_mininet
def test_in_a_lab_it_knows_what_the_controller_has_learned():
    command = "sh p4mpls trace --switch pe1 --interface site --src 10.1.0.1 --dst 10.2.0.1\n"
    script = f"{command}h1 ping -c 1 -w 10 10.2.0.1\n{command}sh p4mpls show neighbors\n"
    done = p4mpls("lab", "two-sites", prefix=AS_ROOT, input=script)
    before, _, after = done.stdout.partition("1 received")
    assert done.returncode == 0 and "assumed" in before and "assumed" not in after, done.stdout
    assert "2. pe2 receives" in after and "learned" in after


def test_a_packet_that_waits_for_a_neighbour_is_shown_once():
    told = p4mpls("trace", TWO_SITES, "--switch", "pe1", *FROM_SITE, "--dst", "10.2.0.1").stdout
    assert told.count("tunnel_path") == 1 and told.count("is not known") == 2


def test_names_are_printed_in_an_ascii_locale(tmp_path):
    config = json.dumps({"version": 1, "switches": {"s": switch()}}).replace("red", "rød")
    (tmp_path / "n.json").write_text(config, "utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for command in (("check", "--expand"), ("trace", "--switch", "s", *FROM_SITE, "--dst", FAR[4])):
        done = p4mpls(*command, tmp_path / "n.json", env=ascii_only, encoding="utf-8")
        assert "rød" in done.stdout, done.stderr
