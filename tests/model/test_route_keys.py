"""What `check` says of the keys of rows R1 to R8, and that they survive a dump."""

import itertools
import json

import pytest
import yaml
from jsonschema import Draft202012Validator

from generated import network as generated
from p4mpls.check.load import validate
from p4mpls.model.dump import as_yaml, dump
from p4mpls.model.peers import Peers
from p4mpls.model.schema import json_schema
from p4mpls.model.values import read_host
from p4mpls.rib.network import ribs_of
from rig import CORE, EASTWARD, LOCAL, REMOTE, SITE, arriving, outbound, switch
from support import p4mpls, write_capture, write_network

PREFIX = "10.50.0.0/16"
TOFINO = {"p4runtime": {"target": "tofino", "cpu_port": 320}}
ONLINK = {"interface": "core", "onlink": True}


def with_routes(*routes, **more):
    config = switch("mpls-gre") | more
    config["routes"] += ({"prefix": PREFIX, **route} for route in routes)
    return config


def with_label(**entry):
    return switch("mpls-gre", labels={500: entry})


def with_core(*routes, **keys):
    config = with_routes(*routes)
    config["interfaces"]["core"] |= keys
    return config


def checked(config, **others):
    return validate({"version": 1, "switches": {"s": config, **others}})


def said(config, **others):
    """Each fault's last key and cause, and whether it is only a warning."""
    return [(f.path[-1], f.cause, f.warning) for f in checked(config, **others)[1]]


def chain(*vrfs):
    return [{"vrf": vrf, "lookup": onward} for vrf, onward in itertools.pairwise(vrfs)]


@pytest.mark.parametrize(
    "config, key, words",
    [
        (with_routes({"drop": "quietly"}), "drop", "not one of blackhole, unreachable, prohibit"),
        (with_routes({"drop": True}), "drop", "not one of blackhole"),
        (with_routes({"drop": "blackhole", **EASTWARD}), "via", "'via' and 'drop'"),
        (with_routes({"drop": "blackhole", "push": 20}), "push", "'push' and 'drop'"),
        (with_routes({"drop": "prohibit", "lookup": "red"}), "lookup", "'lookup' and 'drop'"),
        (with_routes({"drop": "prohibit", "prefix": "232.0.0.0/8"}), "prefix", "multicast"),
        (with_routes({"paths": [{"drop": "blackhole"}]}), "drop", "drop"),
        (with_label(drop="blackhole"), "drop", "drop"),
        (with_routes({"lookup": "red", "push": 20}), "push", "'push' and 'lookup'"),
        (with_routes({"lookup": "red", "paths": [EASTWARD]}), "paths", "'paths' and 'lookup'"),
        (with_routes({"lookup": "default"}), "lookup", "circle: default > default"),
        (with_routes(*chain("red", "b", "c", "red")), "lookup", "circle: red > b > c > red"),
        (with_routes(*chain(*"abcde", "red")), "lookup", "more than 4 lookups"),
        (
            with_routes(
                {"lookup": "red"}, {"prefix": "0.0.0.0/0", "vrf": "red", "lookup": "default"}
            ),
            "lookup",
            f"packets for {PREFIX} would go round in a circle",
        ),
        (with_routes({"recursive": "10.9.0.1", "tunnel": "t"}), "tunnel", "and 'recursive'"),
        (with_routes({"recursive": "10.9.0.1", **EASTWARD}), "via", "and 'recursive'"),
        (with_routes({"recursive": "fe80::1"}), "recursive", "link-local"),
        (with_routes({"recursive": "224.0.0.9"}), "address", "'224.0.0.9'"),
        (with_routes({"recursive": {"vrf": "red"}}), "address", "required"),
        (with_routes({"recursive": True, **EASTWARD}), "recursive", "give the address"),
        (with_routes({"recursive": ["10.9.0.1", "10.9.0.2"]}), "recursive", ""),
        (with_routes({"recursive": "10.9.0.1", "paths": [EASTWARD]}), "recursive", "each path"),
        (with_label(replicate=[{"swap": 20, "recursive": "10.9.0.1"}]), "recursive", "branches"),
        (with_label(recursive="10.9.0.1"), "500", "either swap or pop"),
        (with_label(swap=20, recursive="10.9.0.1", vrf="red"), "vrf", "recursive: {address, vrf}"),
        (with_routes({"paths": [EASTWARD | {"backup": True}]}), "paths", "every path is a backup"),
        (with_routes({"backup": True, **EASTWARD}), "backup", "backup"),
        (with_routes({"via": "10.9.0.1", "onlink": True}), "onlink", "both via and interface"),
        (with_routes(ONLINK), "onlink", "both via and interface"),
        (with_label(pop=True, onlink=True), "onlink", "both via and interface"),
        (with_routes({"via": "10.9.0.1", "interface": "core"}), "via", "add onlink: true"),
        (with_routes({"via": LOCAL[4], **ONLINK}), "via", "own address"),
        (with_routes({"via": "172.16.2.255", **ONLINK}), "via", "broadcast address"),
        (with_routes({"via": "10.9.0.1", **ONLINK, "interface": "x"}), "interface", "no interface"),
        (with_routes({"interface": "site"}), "interface", "use lookup: red"),
        (with_routes({"interface": "core", "push": 20}), "interface", "needs via"),
        (with_core(unnumbered=True), "unnumbered", "give only one"),
        (with_core(enabled="maybe"), "enabled", "neither true nor false"),
        (switch(underlay="red"), "local", "in the VRF 'red'"),
        (with_routes(vrfs={"red": {"loopbacks": "127.0.0.1"}}), 0, "'127.0.0.1'"),
        (with_routes(vrfs={"red": {"loopback": "10.9.0.1"}}), "loopback", "loopbacks"),
        (
            with_routes(
                {"prefix": "10.9.0.1", "vrf": "red", "drop": "blackhole"},
                vrfs={"red": {"loopbacks": "10.9.0.1"}},
            ),
            "prefix",
            "own address",
        ),
        (
            with_routes({"prefix": REMOTE[4], "recursive": {"address": "10.2.0.1", "vrf": "red"}}),
            "remote",
            "through this tunnel itself",
        ),
        (
            with_routes(
                {"prefix": REMOTE[4], "lookup": "red"},
                {"prefix": "10.255.0.0/24", "vrf": "red", "push": 20, "tunnel": "t"},
            ),
            "remote",
            "through this tunnel itself",
        ),
        (with_routes({"lookup": "red"}, **TOFINO), "lookup", "Tofino"),
        (switch(underlay="red") | TOFINO, "underlay", "Tofino"),
    ],
)
def test_a_wrong_use_is_refused(config, key, words):
    found = said(config)
    assert any(f[0] == key and words in f[1] and not f[2] for f in found), found


def too_deep(above):
    own = {"vrf": "red", "push": [20] * 3, "recursive": {"address": "10.9.0.1", "vrf": "default"}}
    return own, {"prefix": "10.9.0.1", "push": [21] * above, **EASTWARD}


@pytest.mark.parametrize(
    "config, key, words",
    [
        (with_routes({"vrf": "red", "recursive": "10.9.0.1"}), "recursive", "no route to 10.9.0.1"),
        (with_routes({"recursive": LOCAL[4]}), "recursive", "own address"),
        (with_routes(*too_deep(above=6)), "recursive", "pushes 9 labels"),
        (with_routes(*too_deep(above=2), **TOFINO), "recursive", "pushes 5 labels"),
        (
            with_routes(*({"prefix": f"10.{n}.0.0/16", "recursive": LOCAL[4]} for n in (50, 51))),
            "recursive",
            "nor is 1 more",
        ),
        (with_routes({"lookup": "rde"}), "lookup", "'rde' has no interface"),
        (with_routes(vrfs={"rde": {"loopbacks": "10.9.0.1"}}), "rde", "names the VRF 'rde'"),
        (
            with_routes({"prefix": "2001:db8:50::/64", "vrf": "b", "interface": "b"})
            | {"interfaces": switch()["interfaces"] | {"b": {"port": 9, "vrf": "b"}}},
            "interface",
            "no IPv6 address to ask from",
        ),
    ],
)
def test_what_will_not_work_is_warned_of(config, key, words):
    ((at, cause, is_warning),) = said(config)
    assert (at, is_warning) == (key, True) and words in cause


@pytest.mark.parametrize(
    "config",
    [
        with_routes(*too_deep(above=5)),
        with_routes(*too_deep(above=1), {"prefix": "10.60.0.0/16", "drop": "prohibit"}, **TOFINO),
        with_routes(*chain(*"abcd", "red"), {"lookup": "a", "prefix": "10.60.0.0/16"}),
        with_routes({"via": "10.9.0.1", **ONLINK}),
        with_core({"via": "fe80::1%core"}),
        with_core(enabled=False) | {"tunnels": {}, "routes": []},
        switch("mpls-gre", mtu=1000, enabled=False),
    ],
)
def test_what_is_right_passes(config):
    assert [fault for fault in said(config) if "no interface, and" not in fault[1]] == []


@pytest.mark.parametrize(
    "way, prefix",
    [
        ({"recursive": "2001:db8:9::1"}, "::/0"),
        ({"recursive": {"Address": "2001:db8:9::1", "vrf": "a:b"}}, "::/0"),
        ({"recursive": {"address": "10.9.0.1", "vrf": "a:b"}}, "0.0.0.0/0"),
        ({"paths": [{"recursive": "2001:db8:9::1"}, {"via": "2001:db8:1::1"}]}, "::/0"),
        ({"drop": "blackhole"}, "0.0.0.0/0"),
        ({"lookup": "default"}, "0.0.0.0/0"),
    ],
)
def test_the_family_of_a_default_route(way, prefix):
    network, _ = checked(with_routes({"prefix": "default", "vrf": "red", **way}))
    assert str(network.switches["s"].routes[-1].prefix) == prefix


@pytest.mark.parametrize(
    "word, plain",
    [
        ("Null0", "blackhole"),
        ("discard", "blackhole"),
        ("Black-Hole", "blackhole"),
        ("reject", "unreachable"),
        ("prohibited", "prohibit"),
    ],
)
def test_other_words_for_drop(word, plain):
    assert checked(with_routes({"drop": word}))[0].switches["s"].routes[-1].drop == plain


def test_a_dump_reads_back_the_same_and_fits_the_schema():
    checker, keys = Draft202012Validator(json_schema()), ""
    for seed in range(3):
        network, _ = checked(generated(seed))
        again, _ = validate(yaml.safe_load(text := as_yaml(dump(network))))
        assert (
            dump(again) == dump(network)
            and again.switches["s"].routes == network.switches["s"].routes
        )
        checker.validate(json.loads(json.dumps(dump(network))))
        keys += text
    for key in [
        "drop",
        "lookup",
        "recursive",
        "backup",
        "underlay",
        "enabled",
        "onlink",
        "unnumbered",
        "vrfs",
    ]:
        assert f"{key}: " in keys or f"{key}:\n" in keys


def in_two_underlays(local, remote, **keys):
    tunnel = {"type": "mpls-gre", "local": local, "remote": remote, **keys}
    tunnels = {vrf: tunnel | {"underlay": vrf} for vrf in ("a", "b")}
    return {"vrfs": {key: {"loopbacks": [local, local + "0"]} for key in "ab"}, "tunnels": tunnels}


def test_a_far_end_is_in_the_underlay_of_the_same_name_if_there_are_two():
    ends = LOCAL[4], REMOTE[4]
    network, _ = checked(in_two_underlays(*ends), far=in_two_underlays(*ends[::-1]))
    peers, tunnels = Peers(network.switches), network.switches["s"].tunnels
    assert [peers.far_end(tunnels[name]) for name in "ab"] == [("far", "a"), ("far", "b")]
    assert [ribs_of(network).far_end(tunnels[n]) for n in "ab"] == [("far", "a"), ("far", "b")]
    assert peers.far_end(tunnels["a"].model_copy(update={"underlay": "c"}))[0] == "far"
    assert peers.owners(read_host(REMOTE[4] + "0")) == ["far"]


def test_esp_between_the_same_ends_in_two_underlays():
    ends = LOCAL[4], REMOTE[4]
    near, far = (in_two_underlays(*each, esp="auto") for each in (ends, ends[::-1]))
    assert any("automatic keys go by those" in cause for _, cause, _ in said(near, far=far))
    for name, tunnel in near["tunnels"].items():
        tunnel["esp"] = {way: {"spi": 300, "env": name + way} for way in ("send", "receive")}
    assert said(near) == []


def test_r7_replay_counts_what_comes_to_a_disabled_interface(tmp_path):
    config = switch("mpls-gre")
    config["interfaces"]["site"]["enabled"] = False
    capture = write_capture(tmp_path / "in.pcap", [(0, arriving(SITE, outbound()))])
    file, out = write_network(tmp_path / "net.json", config), tmp_path / "out"
    done = p4mpls("replay", file, "--switch", "s", "--in", f"{SITE}={capture}", "--out", out)
    assert done.returncode == 0, done.stderr
    assert json.loads((out / "report.json").read_text())["drops"] == {"unknown_interface": 1}
    assert not (out / f"port-{CORE}.pcap").exists()
