from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from p4mpls.check.load import NetworkFile, validate
from p4mpls.entries.ids import Ids
from p4mpls.entries.next_hops import share_buckets
from p4mpls.entries.plan import Plan
from p4mpls.entries.planning import plan_switch
from p4mpls.errors import P4mplsError
from p4mpls.model.links import Neighbor
from p4mpls.model.values import read_host
from p4mpls.rib.rib import Rib
from rig import EASTWARD, FAR_NET, LOCAL, REMOTE, switch
from support import network_file, planned


def with_routes(count):
    config = switch()
    config["routes"] += [
        {"prefix": f"11.{n >> 8}.{n & 255}.0/24", "push": [77], **EASTWARD} for n in range(count)
    ]
    return config


def test_routes_share_their_next_hop():
    few, many = (planned(with_routes(count))[0].entries for count in (1, 1001))
    assert {key.table for key in many.keys() - few.keys()} == {"route_v4"}
    assert len(many) == len(few) + 1000


def test_a_changed_mac_is_one_entry():
    config = with_routes(100)
    before = planned(config)[0].entries
    config["interfaces"]["east"]["neighbors"][EASTWARD["via"]] = "02:00:00:00:00:99"
    assert [key.table for key, _ in planned(config)[0].entries.items() - before.items()] == [
        "neighbor_mac"
    ]


def test_an_edit_renumbers_nothing_else():
    config = switch()
    before = planned(config)[0].entries
    config["tunnels"] = {"a": {**config["tunnels"]["t"], "type": "mpls-ip"}, **config["tunnels"]}
    config["routes"].insert(0, {"prefix": FAR_NET[4], "vrf": "blue", "push": 20, "tunnel": "a"})
    assert before.items() < planned(config)[0].entries.items()


def test_a_neighbour_does_not_override_a_longer_route():
    config = switch()
    config["routes"].append({"prefix": "10.1.0.64/26", "vrf": "red", **EASTWARD})
    plan, _ = planned(config)
    for address, has_route in (("10.1.0.63", True), ("10.1.0.64", False)):
        entries = plan.neighbor_entries(Neighbor("site", read_host(address)), b"\2" * 6)
        assert any(key.table == "route_v4" for key in entries) == has_route


def test_a_network_that_does_not_fit_is_refused():
    sizes = planned(switch())[1].sizes | {"route_v4": 100}
    routing = Rib("s", network_file(with_routes(100)).switch("s"))
    with pytest.raises(
        P4mplsError, match=r"'s' does not fit: route_v4 needs 1\d\d entries, and has 100"
    ):
        Plan(routing, sizes)


def test_ids_are_unique_until_they_run_out():
    ids = Ids("things", 50)
    assert {ids.of(n) for n in range(49)} == set(range(1, 50))
    with pytest.raises(P4mplsError, match="room for 49 things"):
        ids.of("one more")
    freed = ids.of(7)
    ids.release(7)
    assert (ids.of("one more"), ids.key(freed)) == (freed, "one more")


@given(st.lists(st.tuples(st.integers(1, 65535), st.booleans()), min_size=1, max_size=64))
def test_buckets_follow_the_weights_and_only_a_dead_paths_move(paths):
    weights, alive = zip(*paths, strict=True)
    healthy, now = share_buckets(weights, [True] * len(paths)), share_buckets(weights, alive)
    for path, weight in enumerate(weights):
        share = 1024 * weight / sum(weights)
        assert healthy.count(path) and abs(healthy.count(path) - share) <= 2 + share / 16
    assert len(now) == 1024 and (all(alive[path] for path in now) or not any(alive))
    assert all(old == new or not alive[old] for old, new in zip(healthy, now, strict=True))


def test_a_boundary_keeps_out_the_other_switches_endpoints_too():
    edge = {"interfaces": {"out": {"port": 1, "boundary": True, "addresses": "192.0.2.1/24"}}}
    inner = switch()
    inner["tunnels"]["anyone"] = {"type": "ipip", "local": LOCAL[4], "remote": "0.0.0.0/0"}
    network, _ = validate({"version": 1, "switches": {"edge": edge, "inner": inner}})
    plan, _ = plan_switch(NetworkFile(Path("test"), network, []), "edge")
    refused = {dict(key.match)["address"] for key in plan.entries if key.table == "to_endpoint"}
    assert refused == {(int(read_host(ends[4])), 128) for ends in (LOCAL, REMOTE)}
