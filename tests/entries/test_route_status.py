"""What is said of each route and label: its source, why it is not installed, where it leads."""

import random
from ipaddress import ip_address, ip_network

import pytest

from p4mpls.check.load import validate
from p4mpls.entries.route_status import RouteStatus, listed_slots
from p4mpls.model.links import Neighbor
from p4mpls.model.network import Route
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import host_slot, slot_of
from p4mpls.rib.table import Source
from p4mpls.slowpath.paths import Paths
from rig import CORE, EAST, EAST_ROUTER, EASTWARD, switch
from routed import BY_CORE, FAR_PE, LOST, routed
from support import planned


@pytest.fixture
def plan():
    return planned(routed())[0]


def slot(prefix, vrf="default"):
    return slot_of(vrf, ip_network(prefix))


def status(plan):
    return RouteStatus(plan.routing, Paths(plan))


def verdicts(rows):
    return [(row["source"], row["state"], row["reason"]) for row in rows]


def test_r6_each_route_names_its_source_and_says_why_it_is_not_installed(plan):
    rib, where = plan.routing, slot("172.16.3.0/24")
    for source in (Source.BGP, Source.CONFIGURED, Source.VPN):
        rib.put_route(where, Route.model_validate({"prefix": "172.16.3.0/24", **BY_CORE}), source)
    rib.resolve()
    lost = "beaten", "the connected route is preferred"
    assert verdicts(status(plan).routes(where)) == [
        ("connected", "installed", None),
        *((source, *lost) for source in ("configured", "vpn", "bgp")),
    ]
    rib.put_interfaces({"west": rib.links["west"].config.model_copy(update={"enabled": False})})
    unresolved = {"prefix": "172.16.3.0/24", "recursive": {"address": LOST, "vrf": "red"}}
    rib.put_route(where, Route.model_validate(unresolved))
    rib.resolve()
    rows = status(plan).routes(where)
    assert verdicts(rows) == [
        ("connected", "disabled", "interface 'west' is disabled"),
        ("configured", "unresolved", f"the VRF 'red' has no route to {LOST}"),
        ("vpn", "installed", None),
        ("bgp", "beaten", "the vpn route is preferred"),
    ]
    assert [row["installed"] for row in rows] == [False, False, True, False]
    active = [[hop["active"] for hop in row["resolution"]["next_hops"]] for row in rows]
    assert active == [[False], [], [True], [False]]


def test_r6_labels_say_the_same(plan):
    assert [verdicts(status(plan).labels((None, n))) for n in (100, 400, 401, 402)] == [
        [("configured", "installed", None)],
        [("configured", "installed", None)],
        [("configured", "unresolved", f"the VRF 'red' has no route to {LOST}")],
        [("configured", "disabled", "tunnel 'off' is disabled")],
    ]
    hops = status(plan).labels((None, 400))[0]["resolution"]["next_hops"]
    assert [hop["labels"] for hop in hops] == [[700, 41], [701, 41]]


def test_r2_a_recursive_route_shows_what_it_rests_on_and_its_whole_stacks(plan):
    (row,) = status(plan).routes(slot("10.4.0.0/16", "red"))
    found = row["resolution"]
    assert [(each["address"], *each["route"].values()) for each in found["rests_on"]] == [
        ("10.3.0.9", "red", "10.3.0.0/16", "configured"),
        (FAR_PE, "default", f"{FAR_PE}/32", "configured"),
    ]
    assert [(h.get("via") or h["tunnel"], h["labels"]) for h in found["next_hops"]] == [
        (EAST_ROUTER, [700, 30, 40]),
        ("t", [701, 30, 40]),
    ]


def test_r3_it_says_which_paths_carry_traffic_now(plan):
    paths = Paths(plan)

    def now():
        (row,) = RouteStatus(plan.routing, paths).routes(slot("10.3.0.0/16", "red"))
        return [(h["backup"], h["active"], h["trouble"]) for h in row["resolution"]["next_hops"]]

    assert now() == [(False, True, None), (True, False, None)]
    paths.silent.add(Neighbor("east", ip_address(EAST_ROUTER)))
    assert now() == [(False, False, "gateway is silent"), (True, True, None)]
    paths.set_ports({EAST: False, CORE: False})
    assert now() == [(False, True, f"port {EAST} is down"), (True, False, f"port {CORE} is down")]


@pytest.mark.parametrize(
    "vrf, wanted, expected",
    [
        ("red", "10.3.5.1", ["red 10.3.0.0/16 forward", "red 10.3.5.0/24 unresolved"]),
        ("red", "10.3.0.0/20", ["red 10.3.0.0/16 forward"]),
        ("red", "10.5.0.1", ["red 10.5.0.0/16 disabled"]),
        ("red", "10.9.0.1", []),
        ("red", "2001:db8:2::9", ["red 2001:db8:2::/64 forward"]),
        ("red", "10.1.0.9", ["red 10.1.0.0/24 connected"]),
        ("red", "10.1.0.254", ["red 10.1.0.254/32 local"]),
        ("red", "10.1.0.255", ["red 10.1.0.255/32 reserved"]),
        ("blue", "10.6.0.1", ["blue 10.0.0.0/8 lookup", "red 10.6.0.0/16 drop"]),
        ("blue", "10.77.0.1", ["blue 10.77.0.1/32 local"]),
        ("default", "127.0.0.1", ["default 127.0.0.0/8 reserved"]),
        ("default", "172.16.5.9", ["default 0.0.0.0/0 forward", "default 172.16.5.0/24 disabled"]),
    ],
)
def test_a_lookup_gives_the_longest_match_and_what_it_passed_over(plan, vrf, wanted, expected):
    rows = status(plan).lookup(slot(wanted, vrf))
    ends = [row["resolution"]["action"] if row["installed"] else row["state"] for row in rows]
    assert [f"{r['vrf']} {r['prefix']} {e}" for r, e in zip(rows, ends, strict=True)] == expected


def random_rib(chance):
    def address():
        return f"10.{chance.randrange(20, 24)}.{chance.randrange(2)}.1"

    def hop():
        beneath = {"recursive": {"address": address(), "vrf": chance.choice(["red", "default"])}}
        direct = [EASTWARD, {"via": "172.16.3.2", "interface": "west"}, {"tunnel": "t"}]
        return chance.choice([*direct, beneath, beneath]) | {"push": [chance.randrange(16, 99)]}

    config = switch()
    del config["routes"][2]
    config["interfaces"]["west"]["enabled"] = chance.random() < 0.5
    network, _ = validate({"version": 1, "switches": {"s": config}})
    rib = Rib("s", network.switches["s"])
    for _ in range(14):
        prefix = ip_network(f"{address()}/{chance.choice([14, 16, 24])}", strict=False)
        paths = {"paths": [hop(), hop() | {"backup": chance.random() < 0.5}]}
        way = chance.choice([hop(), hop(), paths, {"drop": "blackhole"}, {"lookup": "default"}])
        vrf = "red" if "lookup" in way else chance.choice(["red", "default"])
        route = Route.model_validate({"prefix": str(prefix), "vrf": vrf, **way})
        rib.put_route(slot_of(vrf, prefix), route, chance.choice([Source.CONFIGURED, Source.BGP]))
    rib.resolve()
    return rib, [(vrf, ip_address(address())) for vrf in ("red", "default") for _ in range(5)]


def test_it_agrees_with_the_rib_on_random_routes(plan):
    for seed in range(100):
        rib, addresses = random_rib(random.Random(seed))
        of = RouteStatus(rib, Paths(plan))
        for where in set(listed_slots(rib)) - rib.attached.addresses:
            rows, best = of.routes(where), rib.best(where)
            source = getattr(best, "source", Source.CONNECTED).text
            assert [row["source"] for row in rows if row["installed"]] == [source] * bool(best)
            assert all(row["installed"] == (row["reason"] is None) for row in rows)
        for vrf, address in addresses:
            taken = [row for row in of.lookup(host_slot(vrf, address)) if row["installed"]]
            last = taken[-1]["prefix"] if taken and "lookup" not in taken[-1] else None
            route = rib.lookup(vrf, address)
            assert last == (route and str(route.prefix)), seed
