"""What a trace says of routes, and how it finds the next switch without a common subnet."""

import pytest

from p4mpls.check.load import validate
from p4mpls.rib.network import ribs_of
from p4mpls.trace import excerpt, journey
from p4mpls.trace.probe import Probe
from p4mpls.trace.sandbox import Sandbox
from p4mpls.trace.text import describe
from rig import EAST, EAST_ROUTER, HOST
from routed import BY_CORE, FAR_PE, LOST, routed


def traced(switches, dst, lab=None, learned=None, **more):
    network, faults = validate(
        {"version": 1, "switches": switches, **({"lab": lab} if lab else {})}
    )
    assert [fault for fault in faults if not fault.warning] == []
    start = {"switch": next(iter(switches)), "interface": "site", "src": HOST[4], "dst": dst}
    probe = Probe.model_validate(start | more)
    return journey.trace(probe, ribs_of(network).switches, network.lab, learned or {})


def test_r6_a_lookup_shows_source_and_resolution_with_names():
    told = describe(traced({"s": routed()}, "10.3.5.1"))
    for line in (
        f"forward next_hop=({FAR_PE} in default, push 30)",
        f"configured 10.3.0.0/16: {EAST_ROUTER} on east, labels 700 30 | tunnel t",
        f"{FAR_PE} by configured {FAR_PE}/32 in default",
        f"configured 10.3.5.0/24 is not installed: the VRF 'red' has no route to {LOST}",
        f"recursion={FAR_PE} in default  ->  resolve_to",
        f"({EAST_ROUTER} on east, push 700 | tunnel t, push 701, backup)",
        "sends on east",
    ):
        assert line in told, told


def test_r3_the_path_said_to_be_in_use_is_the_one_that_the_packet_takes():
    learned = {"s": journey.Learned(ports={EAST: False})}
    told = describe(traced({"s": routed()}, "10.3.0.1", learned=learned))
    assert "tunnel t, labels 701 30 (backup, in use)" in told and "sends on core" in told, told


def test_a_miss_names_what_is_not_installed():
    told = describe(traced({"s": routed()}, "10.5.0.1"))
    assert "vrf=red prefix=10.5.0.1  ->  miss\n" in told
    assert "configured 10.5.0.0/16 is not installed: tunnel 'off' is disabled" in told
    told = describe(traced({"s": routed()}, "10.5.0.1", interface="west", labels=[402]))
    assert "configured 402 is not installed: tunnel 'off' is disabled" in told, told


def test_r4_both_lookups_are_shown():
    config = routed()
    config["interfaces"]["west"] |= {"vrf": "blue", "mpls": False}
    told = describe(traced({"s": config}, "10.6.0.1", interface="west"))
    assert "look_in vrf=red" in told and "configured 10.0.0.0/8: look up in red" in told
    assert "configured 10.6.0.0/16: drop prohibit" in told


def pair(core, routes, underlays=("default", "default")):
    """Two switches whose sites are joined by a tunnel between loopbacks."""
    made = {}
    for own, far, vrf in zip((1, 2), (2, 1), underlays, strict=True):
        ends = {"local": f"10.255.0.{own}", "remote": f"10.255.0.{far}", "underlay": vrf}
        loopbacks = {"loopbacks": [ends["local"]]}
        made[f"pe{own}"] = {
            **(loopbacks if vrf == "default" else {"vrfs": {vrf: loopbacks}}),
            "interfaces": {
                "site": {"port": 1, "addresses": [f"10.{own}.0.254/24"], "vrf": "red"},
                "decoy": {"port": 3, "vrf": vrf, "unnumbered": True},
                "core": {"port": 2, "vrf": vrf, **core(own)},
            },
            "tunnels": {"t": {"type": "mpls-udp", **ends}},
            "routes": [
                {"prefix": f"10.{far}.0.0/24", "vrf": "red", "tunnel": "t", "push": 100},
                {"prefix": ends["remote"], "vrf": vrf, **routes(own, far)},
            ],
            "labels": {100: {"pop": True, "vrf": "red"}},
        }
    return made


def host_address(own):
    return {"addresses": [f"198.51.100.{own}/32"]}


def onlink(via):
    return {"via": via, "interface": "core", "onlink": True}


SUBNET = lambda own: {"addresses": [f"172.16.0.{own}/24"]}, lambda _, n: {"via": f"172.16.0.{n}"}
UNNUMBERED = lambda own: {"unnumbered": True}, lambda own, far: onlink(f"10.255.0.{far}")
CABLE = {"links": [["pe1.core", "pe2.core"]]}


@pytest.mark.parametrize(
    "switches, lab, is_assumed",
    [
        (pair(*SUBNET, ("inet", "wan")), None, False),
        (pair(*UNNUMBERED), None, False),
        (pair(*UNNUMBERED, ("inet", "inet")), CABLE, False),
        (pair(UNNUMBERED[0], lambda own, far: {"interface": "core"}), None, False),
        (pair(host_address, lambda own, far: onlink(f"198.51.100.{far}")), None, False),
        (pair(host_address, lambda own, far: onlink("192.0.2.1"), ("inet", "wan")), None, True),
    ],
    ids=["underlays", "unnumbered", "cabled", "no gateway", "onlink", "cloud"],
)
def test_r5_r8_it_reaches_the_next_switch(switches, lab, is_assumed):
    found = traced(switches, "10.2.0.1", lab)
    hops = [(h["switch"], h["interface"], h["assumed"]) for h in found["hops"]]
    assert hops == [("pe1", "site", False), ("pe2", "core", is_assumed)], describe(found)
    assert [sent["interface"] for sent in found["hops"][1]["sent"]] == ["site"], describe(found)


@pytest.mark.parametrize(
    "kind, name, note",
    [
        ("interfaces", "core", "interface 'core' is disabled, and takes no packets"),
        ("tunnels", "t", "tunnel 't' has this packet's addresses, and is disabled"),
    ],
)
def test_r7_it_says_what_is_disabled_at_the_far_end(kind, name, note):
    switches = pair(*SUBNET)
    switches["pe2"][kind][name]["enabled"] = False
    found = traced(switches, "10.2.0.1")
    assert f"NOTE: {note}" in describe(found)
    assert "site" not in [sent["interface"] for sent in found["hops"][1]["sent"]]


@pytest.mark.parametrize(
    "dst, more",
    [
        ("10.4.0.1", {}),
        ("10.2.0.1", {"size": 1500}),
        ("10.5.0.1", {}),
        (HOST[4], {"interface": "west", "labels": [100]}),
        ("10.5.0.1", {"interface": "west", "labels": [400], "ttl": 1}),
    ],
)
def test_of_a_large_table_it_loads_only_what_the_packet_meets(monkeypatch, dst, more):
    config, sizes, load = routed(), [], Sandbox.load
    config["routes"] += [{"prefix": f"11.{n}.0.0/16", **BY_CORE} for n in range(200)]

    def counting(self, plan, keyring):
        sizes.append(len(plan.entries))
        load(self, plan, keyring)

    monkeypatch.setattr(Sandbox, "load", counting)
    whole = traced({"s": config}, dst, **more)
    monkeypatch.setattr(excerpt, "MOST_WHOLE", 0)
    assert traced({"s": config}, dst, **more) == whole
    assert max(sizes[1:]) < sizes[0] - 200
