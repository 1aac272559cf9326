"""Paths on the simulated chips, with more flows than the PTF suite has time for."""

import struct
from collections import Counter
from contextlib import closing
from itertools import combinations

import pytest

from p4mpls.check.load import validate
from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.links import Neighbor
from p4mpls.model.targets import usual_cpu_port
from p4mpls.p4runtime.pipeline import shipped_pipeline
from p4mpls.rib.rib import Rib
from p4mpls.trace.sandbox import Sandbox
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EASTWARD,
    FAR_NET,
    REMOTE,
    SITE,
    TRANSIT,
    WEST,
    arriving,
    labelled,
    outbound,
    switch,
)
from support import SIMULATED, network_file, planned

FLOWS = range(2000)
TO_CORE = {"via": CORE_ROUTER[4]}
_PACKET = arriving(SITE, outbound())
_OPAQUE = arriving(WEST, labelled([TRANSIT, 16], 9, bytes(60)))


def by_port(number):
    """Neither the switch nor the test looks at the UDP checksum."""
    return SITE, _PACKET[:34] + struct.pack("!H", number) + _PACKET[36:]


def by_label(number):
    return WEST, _OPAQUE[:18] + struct.pack("!I", 16 + number << 12 | 0x109) + _OPAQUE[22:]


def sent(config, target, flow=by_port, flows=FLOWS, name="s"):
    """The port and the frame that come of each flow."""
    checked = network_file(config).in_software(target).switch("s")
    pipeline = shipped_pipeline(target)
    with closing(Sandbox(pipeline, usual_cpu_port(target))) as sandbox:
        sandbox.load(Plan(Rib(name, checked), pipeline.sizes))
        return {number: sandbox.receive(*flow(number))[0] for number in flows}


def share(found, port):
    return sum(out == port for out, _ in found.values()) / len(found)


def to_far_site(config, *paths):
    config["routes"][0] = {"prefix": FAR_NET[4], "vrf": "red", "paths": list(paths)}
    return config


@pytest.mark.parametrize("target", SIMULATED)
@pytest.mark.parametrize("flow", [by_port, by_label])
def test_two_switches_in_a_row_do_not_split_alike(target, flow):
    config = to_far_site(switch(), EASTWARD, {**TO_CORE, "interface": "core"})
    config["labels"][TRANSIT] = {"paths": [{"swap": 21, **way} for way in (EASTWARD, TO_CORE)]}
    first = sent(config, target, flow)
    eastward = [number for number, (port, _) in first.items() if port == EAST]
    assert share(first, EAST) == pytest.approx(1 / 2, abs=0.05)
    for name in ("p1", "p2", "p3"):
        second = sent(config, target, flow, eastward, name)
        assert share(second, EAST) == pytest.approx(1 / 2, abs=0.15), name


@pytest.mark.parametrize("target", SIMULATED)
def test_weights_hold_through_a_second_pass_and_under_a_choice_of_tunnels(target):
    """GRE's header has nothing to tell flows apart by, and only one path needs that pass."""
    config = to_far_site(switch("mpls-gre"), *({"push": n, "tunnel": "t"} for n in (21, 22)))
    paths = [TO_CORE, {"push": 77, "weight": 3, **EASTWARD}]
    config["routes"].append({"prefix": REMOTE[4], "paths": paths})
    found = Counter(
        (port, int.from_bytes(frame[-104:-101]) >> 4)
        for port, frame in sent(config, target).values()
    )
    expected = {(CORE, 21): 1 / 8, (CORE, 22): 1 / 8, (EAST, 21): 3 / 8, (EAST, 22): 3 / 8}
    assert {way: n / len(FLOWS) for way, n in found.items()} == pytest.approx(expected, abs=0.04)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 8])
def test_the_room_that_is_kept_is_enough_for_any_failure_among_equal_paths(count):
    paths = [{"via": f"172.16.4.{10 + n}", "interface": "east"} for n in range(count)]
    plan, _ = planned(to_far_site(switch(), *paths), "tna-sim")
    (group,) = plan.groups.refs
    ways = [member.hop.way for member in group.members]
    assert all(isinstance(way, Neighbor) for way in ways)
    healthy = plan.member_entries(group, set())
    for dead in (some for n in range(1, count) for some in combinations(ways, n)):
        # The new entries are written before the old ones are deleted.
        assert len(healthy | plan.member_entries(group, set(dead))) <= 4 * len(healthy)


def test_more_groups_than_the_chip_has_room_for_are_refused():
    def with_groups(count):
        paths = [[{"swap": 16 + n, **way} for way in (EASTWARD, TO_CORE)] for n in range(count)]
        return switch(labels={1000 + n: {"paths": each} for n, each in enumerate(paths)})

    assert planned(with_groups(1024), "tna-sim")[0].used["member"] == 2048
    with pytest.raises(P4mplsError, match=r"does not fit.*1,024 sets of paths"):
        planned(with_groups(1025), "tna-sim")


def test_check_looks_into_each_path():
    paths = [{"swap": [20] * 5, **EASTWARD}, {"pop": True, "tunnel": "t"}]
    config = switch("mpls-gre", labels={400: {"paths": paths}})
    config["p4runtime"] = {"target": "tofino", "cpu_port": 320}
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    assert [(fault.path[4:], fault.warning) for fault in faults] == [
        (("paths", 0, "swap"), False),
        (("paths", 1, "tunnel"), True),
    ]
