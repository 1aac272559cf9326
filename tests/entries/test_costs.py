"""A change writes only what it touches."""

from ipaddress import ip_address

import pytest

from p4mpls.entries.plan import Plan
from p4mpls.model.network import Interface, Route
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source
from support import planned

BENEATH = {"prefix": "203.0.113.1/32", "via": "192.0.2.2", "push": [16]}
MACS = {f"192.0.2.{n}": f"02:00:00:00:00:0{n}" for n in (2, 3)}


def recursive_routes(count, target="builtin"):
    routes = [
        {"prefix": f"11.{n >> 8}.{n & 255}.0/24", "recursive": "203.0.113.1", "push": [16 + n]}
        for n in range(count)
    ]
    core = {"port": 1, "addresses": "192.0.2.1/24", "neighbors": MACS}
    switch = {"interfaces": {"core": core}, "routes": [BENEATH, *routes]}
    return planned(switch | {"p4runtime": {"target": target}})[0]


def offer(plan, body, source=Source.CONFIGURED, withdraws=False):
    """Return the entries that change."""
    route = Route.model_validate(body)
    plan.routing.put_route(slot_of(route.vrf, route.prefix), None if withdraws else route, source)
    changed = plan.update(plan.routing.take_delta(), (), ()).entries
    plan.settle()
    ids = {kind: each.all_displaced() for kind, each in plan.kinds.items()}
    assert plan.entries == Plan(plan.routing, plan.sizes, (), ids).entries
    return changed


@pytest.mark.parametrize(
    "moved",
    [
        BENEATH | {"via": "192.0.2.3"},
        BENEATH | {"push": [17, 18]},
        {"prefix": BENEATH["prefix"], "paths": [{"via": address} for address in MACS]},
    ],
)
def test_moving_the_route_beneath_rewrites_none_of_those_above(moved):
    few, many = (offer(recursive_routes(count), moved) for count in (1, 2000))
    assert 0 < len(many) == len(few) <= 10


def test_on_tofino_each_route_above_is_rewritten_with_the_whole_stack():
    plan = recursive_routes(50, "tofino")
    changed = offer(plan, BENEATH | {"push": [17]})
    assert sum(key.table == "route_v4" for key in changed) == 51
    pushes = {call.arguments for call in plan.entries.values() if call.action == "push2"}
    assert pushes == {(("label1", 17), ("label2", 16 + n)) for n in range(50)}


def test_a_learned_route_takes_over_when_the_configured_one_goes():
    plan, learned = recursive_routes(100), BENEATH | {"via": "192.0.2.3"}
    assert offer(plan, learned, Source.BGP) == {}
    assert 0 < len(offer(plan, BENEATH, withdraws=True)) <= 10
    hops = plan.routing.hops_to("default", ip_address("11.0.0.1"))
    assert [(str(hop.way.address), hop.labels) for hop in hops] == [("192.0.2.3", (16, 16))]
    offer(plan, learned, Source.BGP, withdraws=True)
    assert not any(key.table in ("recursive", "resolution") for key in plan.entries)


def test_a_new_interface_resolves_only_the_gateways_on_its_subnets():
    routes = [{"prefix": f"11.0.{n}.0/24", "via": f"10.0.0.{n + 2}"} for n in range(200)]
    lan = {"port": 1, "addresses": "10.0.0.1/24"}
    rib = planned({"interfaces": {"lan": lan}, "routes": routes})[0].routing
    for address, count in (("10.1.0.1/24", 0), ("10.0.0.254/25", 74), ("10.1.0.1/24", 74)):
        rib.put_interfaces({"new": Interface.model_validate({"port": 2, "addresses": address})})
        assert len(rib.take_delta().path_lists) == count
