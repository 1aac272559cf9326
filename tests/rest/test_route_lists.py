"""Routes and labels in REST and in `p4mpls show`, and the status of what is disabled."""

import asyncio
import random
import re
from ipaddress import ip_network

import pytest

from p4mpls.client import changes, show
from p4mpls.client.http import Client
from p4mpls.model.network import P4Runtime, Route
from p4mpls.rib.slots import slot_of
from p4mpls.service import health, route_lists, status
from p4mpls.service.agent import Agent
from p4mpls.system import loops
from rig import CORE, EAST, EAST_ROUTER, EASTWARD, FAR, HOST, LOCAL, REMOTE, switch
from routed import BY_CORE, FAR_PE, LOST, routed
from running import Controller, write_switches
from support import assert_refused, p4mpls, planned

S = "/v1/switches/s"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    config = routed()
    keys = {"send": {"spi": 256, "env": "UNSET_1"}, "receive": {"spi": 256, "env": "UNSET_2"}}
    config["tunnels"] |= {
        "secret": config["tunnels"]["off"] | {"remote": "10.255.0.9", "esp": keys},
        "under": {"type": "mpls-ip", "local": "10.77.0.1", "remote": LOST, "underlay": "blue"},
    }
    config["interfaces"] |= {
        "bare": {"port": 6, "unnumbered": True},
        "dsl": {"port": 7, "ppp": "client", "addresses": ["10.70.0.1/31"], "enabled": False},
    }
    config["routes"] += [
        {"prefix": "10.71.0.0/16", "via": "10.255.0.5", "interface": "bare", "onlink": True},
        {"prefix": "10.72.0.0/16", "interface": "bare"},
        {"prefix": "239.1.0.0/16", "replicate": [{"interface": "east", "push": [9000]}]},
    ]
    config["label_spaces"] = {"up": {17: {"pop": True}}}
    other = {"interfaces": {"a": {"port": 1, "addresses": ["192.0.2.1/24"]}}}
    file = write_switches(tmp_path_factory.mktemp("routes") / "n.json", s=config, t=other)
    with Controller(file) as made:
        made.in_sync()
        yield made


def paged(api, path, limit):
    page = api.get(first := f"{path}limit={limit}")
    while page["next_cursor"]:
        assert len(page["items"]) == limit
        yield from page["items"]
        page = api.get(f"{first}&cursor={page['next_cursor']}")
    yield from page["items"]


@pytest.mark.parametrize("path", ["routes?", "routes?vrf=red&", "labels?"])
def test_small_pages_make_the_whole_list(api, path):
    whole = api.get(f"{S}/status/{path}")["items"]
    assert len(whole) > 5 and list(paged(api, f"{S}/status/{path}", 2)) == whole


def test_r6_the_lists_keep_their_keys_and_add_source_and_state(api):
    rows = {row["prefix"]: row for row in api.get(f"{S}/status/routes?vrf=red")["items"]}
    assert {row["vrf"] for row in rows.values()} == {"red"}
    connected = {"interface": "site", "source": "connected", "installed": True, "reason": None}
    assert connected.items() <= rows["10.1.0.0/24"].items()
    off = {"tunnel": "off", "push": [50], "source": "configured", "state": "disabled"}
    assert off.items() <= rows["10.5.0.0/16"].items()
    labels = api.get(f"{S}/status/labels")["items"]
    assert [(r["space"], r["label"], r["installed"], r["packets"]) for r in labels[2:]] == [
        (None, 400, True, 0),
        (None, 401, False, 0),
        (None, 402, False, 0),
        ("up", 17, True, 0),
    ]


@pytest.mark.parametrize(
    "query, code, words",
    [
        ("routes?address=oslo", 422, "'oslo' is not"),
        ("routes?address=10.0.0.1/8", 422, "host bits"),
        ("routes?vrf=", 422, "vrf"),
        ("routes?vrf=green", 404, "no VRF named 'green'"),
        ("routes?vrf=green&address=10.0.0.1", 404, "no VRF named 'green'"),
        ("routes?cursor=WzFd", 422, "not one that this list gave"),
        ("labels?cursor=MTA", 422, "not one that this list gave"),
        ("ports?vrf=red", 422, "only to routes"),
    ],
)
def test_a_bad_question_is_refused(api, query, code, words):
    assert words in str(api.get(f"{S}/status/{query}", status=code))


def test_show_routes_looks_up_an_address(api):
    done = p4mpls("show", "routes", "10.3.5.1", "--vrf", "blue", "--url", api.url)
    lines = [re.split(r"  +", line)[1:] for line in done.stdout.splitlines()[1:]]
    assert [line[:2] + line[3:] for line in lines] == [
        ["blue", "10.0.0.0/8", "configured", "installed", "look up in red"],
        [
            *("red", "10.3.0.0/16", "configured", "installed"),
            f"{EAST_ROUTER} on east, labels 700 30 | tunnel t, labels 701 30 (backup);"
            f" {FAR_PE} by configured {FAR_PE}/32 in default",
        ],
        [
            *("red", "10.3.5.0/24", "configured"),
            f"unresolved: the VRF 'red' has no route to {LOST}",
            f"{LOST} is unresolved in red",
        ],
    ]
    missed = p4mpls("show", "routes", "10.0.0.1", "--switch", "t", "--url", api.url)
    assert missed.stdout == "There is no route to 10.0.0.1 in the VRF default\n"
    assert_refused(p4mpls("show", "routes", "--vrf", "green", "--url", api.url), "'green'")


def test_a_long_faulty_argument_is_quoted_in_part(api):
    done = p4mpls("show", "x" * 5000, "--url", api.url)
    assert_refused(done, "xxx...")
    assert len(done.stderr) < 2000


def test_r7_every_list_and_the_metrics_know_what_is_disabled(api):
    kinds = ("switches", *status.LISTS)
    shown = {kind: show.table(kind, show.rows(Client(api.url), kind, "s")) for kind in kinds}
    assert "spare(disabled)" in shown["ports"] and "UNDERLAY" in shown["tunnels"]
    assert "directly on bare" in shown["routes"] and "10.255.0.5 on bare" in shown["routes"]
    assert "copies: on east, labels 9000" in shown["routes"]
    assert {row["name"]: row["health"] for row in api.status()["tunnels"]} == {
        "t": "ok",
        "off": "disabled",
        "secret": "disabled",
        "under": f"down: no route to {LOST} in blue",
    }
    metrics = api.get("/metrics")
    assert 'p4mpls_tunnel_enabled{switch="s",tunnel="off"} 0.0' in metrics
    assert 'p4mpls_interface_enabled{interface="spare",switch="s"} 0.0' in metrics
    assert 'p4mpls_interface_enabled{interface="bare",switch="s"} 1.0' in metrics


def test_a_dry_run_names_recursions_and_underlays(api):
    def entries(path, body):
        return changes.describe(api.call("PUT", f"{S}/{path}?dry_run=true", body), True)

    told = entries("vrfs/default/routes/10.40.0.0/16", {"recursive": EAST_ROUTER, "push": 44})
    hop = f"next_hop=({EAST_ROUTER} in default, push 44)"
    assert f"forward {hop}" in told and f"{hop}  ->  push_under1 label1=44" in told
    assert re.search(rf"recursion={EAST_ROUTER} in default .* \({EAST_ROUTER} on east\)", told)
    assert "look_in vrf=red" in entries("vrfs/default/routes/10.41.0.0/16", {"lookup": "red"})
    tunnel = {"type": "mpls-udp", "local": "10.77.0.1", "remote": LOST, "underlay": "blue"}
    told = entries("tunnels/new", tunnel)
    assert "underlay=blue" in told and "route_in vrf=blue" in told


def test_a_trace_of_the_running_network_has_the_route(api):
    probe = {"switch": "s", "interface": "site", "src": HOST[4], "dst": FAR[4]}
    (hop,) = api.call("POST", "/v1/trace", probe)["hops"]
    (route,) = (event["route"] for event in hop["events"] if event.get("table") == "route_v4")
    assert [route] == api.get(f"{S}/status/routes?vrf=red&address={FAR[4]}")["items"]
    refused = api.call("POST", "/v1/trace", probe | {"interface": "spare"}, status=422)
    assert "'spare' of s is disabled" in refused["faults"][0]["cause"]


def agent_of(config):
    agent = Agent(*planned(config), P4Runtime())
    agent.state = "ready"
    return agent


def test_a_route_is_listed_once_though_others_come_and_go_between_steps(monkeypatch):
    monkeypatch.setattr(route_lists, "STEP_SECONDS", -1)
    monkeypatch.setattr(route_lists, "_KEYS_IN_A_STEP", 16)
    chance, config = random.Random(1), switch()
    steady = [f"11.{n}.0.0/16" for n in range(100)]
    config["routes"] += [{"prefix": each, **BY_CORE} for each in chance.sample(steady, 100)]
    agent, turns = agent_of(config), []

    async def churn():
        while True:
            prefix = f"11.{chance.randrange(100)}.1.0/24"
            route = chance.choice([None, Route.model_validate({"prefix": prefix, **BY_CORE})])
            agent.plan.routing.put_route(slot_of("default", ip_network(prefix)), route)
            agent.plan.routing.resolve()
            turns.append(prefix)
            await asyncio.sleep(0)

    async def page(after):
        return [each async for step in route_lists.routes(agent, 7, after) for each in step]

    async def main():
        task, found = asyncio.ensure_future(churn()), await page(())
        while len(found) % 7 == 0 and (more := await page(found[-1][0])):
            found += more
        task.cancel()
        return [row["prefix"] for _, row in found]

    assert [prefix for prefix in loops.run(main()) if prefix in steady] == steady
    assert len(turns) > 200


def test_r3_a_tunnels_health_knows_backups_and_disabled_interfaces():
    config = switch()
    config["routes"].append({"prefix": REMOTE[4], "paths": [BY_CORE, EASTWARD | {"backup": True}]})

    def said(**ports):
        agent = agent_of(config)
        agent.slow_path.paths.set_ports({CORE: "core" not in ports, EAST: "east" not in ports})
        return health.of_tunnel(agent, "t")["health"]

    assert said() == "ok"
    assert said(east=False) == f"degraded: backup: port {EAST} (east) is down"
    assert said(core=False) == f"degraded: port {CORE} (core) is down, on its backup path"
    config["interfaces"]["core"]["enabled"] = False
    assert said() == "degraded: on its backup path"
    config["routes"].pop()
    cause = "0.0.0.0/0 is not installed: interface 'core' is disabled"
    assert said() == f"down: no route to {REMOTE[4]} ({cause})"
    config["tunnels"]["t"] |= {"local": LOCAL[4], "remote": "239.1.1.1", "interface": "core"}
    assert said() == "down: interface 'core' is disabled"
