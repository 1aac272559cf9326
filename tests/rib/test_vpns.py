import json
import zlib

import pytest
import yaml
from jsonschema import Draft202012Validator

from generated import network
from p4mpls.check.load import validate
from p4mpls.model.schema import json_schema
from p4mpls.rib.network import ribs_of
from running import Controller
from support import ROOT, p4mpls

EXAMPLE = ROOT / "examples/three-sites.yaml"


def example():
    return yaml.safe_load(EXAMPLE.read_text())


def trace(file, source, destination):
    where = ("--switch", f"pe{source}", "--interface", "site", "--src", f"10.{source}.0.1")
    return p4mpls("trace", file, *where, "--dst", f"10.{destination}.0.1").stdout


@pytest.mark.parametrize("kind", ["mpls-udp", "mpls-gre", "mpls-ip", "ipip"])
def test_a_vpn_joins_its_sites_and_so_does_its_expansion(tmp_path, kind):
    text = EXAMPLE.read_text()
    assert len(text.splitlines()) < 30
    (short := tmp_path / "short.yaml").write_text(text.replace("mpls-udp", kind))
    (long := tmp_path / "long.yaml").write_text(p4mpls("check", "--expand", short).stdout)
    assert "vpns" not in long.read_text() and long.read_text().count(f"type: {kind}") == 6
    told = trace(short, 3, 1)
    assert "2. pe1 receives on core" in told and "sends on site" in told
    assert " vpn 10.1.0.0/24" in told
    assert told.replace("  vpn ", "  configured ") == trace(long, 3, 1)


@pytest.mark.parametrize(
    "change, key, cause",
    [
        (lambda n: n["vpns"]["red"]["sites"].append("pe9"), "vpns.red.sites[3]", "no switch"),
        (lambda n: n["vpns"]["red"]["sites"].append("pe1"), "vpns.red.sites[3]", "repeated"),
        (lambda n: n["switches"]["pe2"].pop("loopbacks"), "vpns.red.sites[1]", "a loopback"),
        (lambda n: n["switches"]["pe2"]["interfaces"].pop("site"), "vpns.red.sites[1]", "vrf: red"),
        (lambda n: n["vpns"]["red"].update(type="vxlan"), "vpns.red.type", "mpls-udp"),
    ],
)
def test_a_fault_is_the_vpns(change, key, cause):
    change(data := example())
    (fault,) = (fault for fault in validate(data)[1] if not fault.warning)
    assert fault.key == key and cause in fault.cause


def test_a_label_stays_through_edits_and_restarts(tmp_path):
    """The other VPN sorts first, and would get the same label."""
    start = zlib.crc32(b"red") % 100_000
    rival = next(n for i in range(10**7) if zlib.crc32((n := f"a{i}").encode()) % 100_000 == start)
    (file := tmp_path / "n.json").write_text(json.dumps(data := example()))

    def labels(api):
        found = api.get("/v1/network?expand=true")["switches"]["pe1"]["labels"]
        return {entry["vrf"]: label for label, entry in found.items()}

    with Controller(file) as api:
        red = labels(api)["red"]
    data["switches"]["pe1"]["interfaces"]["x"] = {
        "port": 7,
        "vrf": rival,
        "addresses": "10.7.0.1/24",
    }
    data["vpns"][rival] = {"type": "mpls-gre", "sites": ["pe1"]}
    file.write_text(json.dumps(data))
    with Controller(file) as api:
        both = labels(api)
        assert both["red"] == red != both[rival]
        api.call("PUT", f"/v1/switches/pe1/labels/{red}", {"pop": True}, status=422)
        route = "vrfs/red/routes/10.11.0.0/16"
        api.call("PUT", f"/v1/switches/pe1/{route}", {"via": "10.1.0.9"})
        assert "10.11.0.0/16" in str(api.get("/v1/switches/pe3/status/routes"))
        api.call("DELETE", "/v1/vpns/red")
        assert labels(api) == {rival: both[rival]}
    with Controller(file) as api:
        assert labels(api) == {rival: both[rival]}
        api.call("POST", "/v1/revisions/2/rollback")
        assert labels(api) == both


def test_the_schema_takes_our_files_and_no_misspelt_one():
    Draft202012Validator.check_schema(schema := json.loads(p4mpls("schema").stdout))
    assert schema == json_schema()
    files = [yaml.safe_load(path.read_text()) for path in (ROOT / "topologies").glob("*.yaml")]
    files += [example(), *({"version": 1, "switches": {"s": network(n)}} for n in range(10))]
    checker = Draft202012Validator(schema)
    for data in files:
        checker.validate(json.loads(json.dumps(data)))
    for old, new in (("port", "prot"), ('"port": 1', '"port": 511'), ("mpls-udp", "vxlan")):
        assert not checker.is_valid(json.loads(json.dumps(example()).replace(old, new)))


def with_blue(red, blue):
    """A second VPN on the same three switches."""
    data = example()
    for name, switch in data["switches"].items():
        switch["interfaces"]["blue"] = {
            "port": 9,
            "vrf": "blue",
            "addresses": f"10.{name[2]}.9.1/24",
        }
    data["vpns"]["red"] |= red
    data["vpns"]["blue"] = {
        "type": data["vpns"]["red"]["type"],
        "sites": ["pe1", "pe2", "pe3"],
    } | blue
    return data


def tunnels_of(data):
    network, faults = validate(data)
    assert all(fault.warning for fault in faults), faults
    return list(ribs_of(network).switches["pe1"].switch.tunnels.values())


def test_a_vpn_on_tofino_needs_no_controller_without_checksums(tmp_path):
    data = example()
    for switch in data["switches"].values():
        switch["p4runtime"] = {"target": "tofino", "cpu_port": 320}
    warnings = validate(data)[1]
    assert [(each.key, each.warning) for each in warnings] == [("vpns.red", True)] * 3
    assert "udp_checksum: false" in warnings[0].cause
    (file := tmp_path / "n.json").write_text(json.dumps(data))
    assert "make_checksum" in trace(file, 3, 1)
    data["vpns"]["red"]["udp_checksum"] = False
    assert not any("Tofino" in each.cause for each in validate(data)[1])
    file.write_text(json.dumps(data))
    told = trace(file, 3, 1)
    assert "sends on site" in told and "make_checksum" not in told and "verify_checksum" not in told


def test_a_key_holds_for_all_who_share_the_tunnel():
    shared = tunnels_of(with_blue({"udp_checksum": False, "ttl": 9}, {"dscp": "ef", "ttl": 9}))
    assert [(each.sums_udp, each.ttl, each.dscp) for each in shared] == [(False, 9, 46)] * 2


@pytest.mark.parametrize("kind, key", [("mpls-gre", "key"), ("mpls-udp", "udp_port")])
def test_vpns_that_the_tail_can_tell_apart_share_no_tunnel(kind, key):
    data = with_blue({"type": kind, key: 7, "ttl": 70}, {key: 8, "ttl": 80})
    data["switches"]["pe1"]["tunnels"] = {
        f"{kind}-to-pe2": {"type": "ipip", "local": "10.255.0.1", "remote": "10.255.0.2"}
    }
    made = [(getattr(each, key), each.ttl) for each in tunnels_of(data) if each.type == kind]
    assert sorted(made) == [(7, 70), (7, 70), (8, 80), (8, 80)]


def test_two_values_for_one_tunnel_are_refused():
    def refusals(data):
        return [(each.key, each.cause) for each in validate(data)[1] if not each.warning]

    ((key, cause),) = refusals(with_blue({"udp_checksum": False}, {"udp_checksum": True}))
    assert key == "vpns.red.udp_checksum" and "the VPN 'blue'" in cause
    data = with_blue({"udp_checksum": False, "mtu": 1400}, {})
    data["switches"]["pe1"]["tunnels"] = {
        "mine": {"type": "mpls-udp", "local": "10.255.0.1", "remote": "10.255.0.2"}
    }
    ((key, cause),) = refusals(data)
    assert key == "vpns.red.mtu" and "the tunnel 'mine'" in cause
    wrong = refusals(with_blue({"key": 5}, {}))
    assert [key for key, _ in wrong] == ["vpns.red.key"] * 3 and "is for mpls-gre" in wrong[0][1]
