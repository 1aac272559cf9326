"""A change writes only what it touches."""

from ipaddress import ip_address

import pytest

from p4mpls.entries.plan import Plan
from p4mpls.model.network import Route
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source
from support import planned

BENEATH = {"prefix": "203.0.113.1/32", "via": "192.0.2.2", "push": [16]}
MACS = {f"192.0.2.{n}": f"02:00:00:00:00:0{n}" for n in (2, 3)}


def recursive_routes(count):
    routes = [
        {"prefix": f"11.{n >> 8}.{n & 255}.0/24", "recursive": "203.0.113.1", "push": [16 + n]}
        for n in range(count)
    ]
    core = {"port": 1, "addresses": "192.0.2.1/24", "neighbors": MACS}
    return planned({"interfaces": {"core": core}, "routes": [BENEATH, *routes]})[0]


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


def test_a_learned_route_takes_over_when_the_configured_one_goes():
    plan, learned = recursive_routes(100), BENEATH | {"via": "192.0.2.3"}
    assert offer(plan, learned, Source.BGP) == {}
    assert 0 < len(offer(plan, BENEATH, withdraws=True)) <= 10
    hops = plan.routing.hops_to("default", ip_address("11.0.0.1"))
    assert [(str(hop.way.address), hop.labels) for hop in hops] == [("192.0.2.3", (16, 16))]
    offer(plan, learned, Source.BGP, withdraws=True)
    assert not any(key.table in ("recursive", "resolution") for key in plan.entries)
