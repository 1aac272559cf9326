import pytest

from p4mpls.entries import Plan
from p4mpls.errors import P4mplsError
from p4mpls.ids import Ids
from p4mpls.model.routing import Neighbor, Routing
from p4mpls.model.values import read_host
from rig import EASTWARD, FAR_NET, switch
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
    routing = Routing("s", network_file(with_routes(100)).switch("s"))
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
