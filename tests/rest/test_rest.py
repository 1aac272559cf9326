"""Reading and changing the network by REST, with a built-in switch behind it."""

import json
import shutil
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

from p4mpls.system.processes import switch_process
from rig import EASTWARD, LOCAL, OURS, TRANSIT, switch
from running import Controller, at, tables, write_switches
from support import ROOT, TARGETS, wait_for, write_network

S = "/v1/switches/s"
ROUTE = f"{S}/vrfs/red/routes/10.7.0.0/16"
HOP = {"push": [77], "tunnel": "t"}
TUNNEL = {"type": "mpls-gre", "local": LOCAL[4], "remote": "10.255.0.9"}
POP = {"pop": True, "vrf": "red"}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    config = switch() | {"label_spaces": {"up": {16: POP}}}
    with Controller(write_network(tmp_path_factory.mktemp("rest") / "n.json", config)) as made:
        made.in_sync()
        yield made


@pytest.fixture
def api(started):
    """Each test ends with a rollback, which must leave the switch as it began."""
    address = started.status()["address"]
    network, entries = started.get("/v1/network"), tables(address)
    yield started
    assert tables(address) == started.wanted()
    started.call("POST", "/v1/revisions/1/rollback")
    assert tables(address) == entries
    assert in_order(started.get("/v1/network")) == in_order(network)


def in_order(network):
    for each in network["switches"].values():
        each["routes"].sort(key=lambda route: route["prefix"])
    return network


def revision(api):
    return api.get("/v1/status")["revision"]


@pytest.mark.parametrize(
    "path, body",
    [
        (ROUTE, HOP),
        (f"{S}/vrfs/red/routes/2001:db8:7::/48", HOP),
        (f"{S}/labels/500", {"swap": [501], **EASTWARD}),
        (f"{S}/label-spaces/up/labels/17", POP),
        (f"{S}/tunnels/u", TUNNEL),
        (f"{S}/interfaces/lan", {"port": 9, "addresses": ["10.8.0.1/24"]}),
        ("/v1/switches/other", {"loopbacks": ["10.255.0.7"]}),
        ("/v1/vpns/red", {"type": "mpls-gre", "sites": ["s"]}),
    ],
)
def test_an_object_comes_and_goes(api, path, body):
    api.get(path, status=404)
    made = api.call("PUT", path, body, status=201)
    assert made["switches"]["s"] == {"state": "ready", "in_sync": True}
    assert body.items() <= api.get(path).items()
    assert tables(api.status()["address"]) == api.wanted()
    again = api.call("PUT", path, api.get(path), status=200)
    assert (again["changes"], again["revision"]) == (0, made["revision"])
    assert api.call("DELETE", path)["revision"] == made["revision"] + 1
    api.call("DELETE", path, status=404)


@pytest.mark.parametrize(
    "path, body, key, cause",
    [
        (ROUTE, HOP | {"tunnel": "x"}, "tunnel", "no tunnel named 'x'"),
        (ROUTE, HOP | {"push": [1 << 20]}, "push[0]", "1048576"),
        (ROUTE, HOP | {"prefix": "10.8.0.0/16"}, "prefix", "10.8.0.0/16"),
        (f"{S}/vrfs/red/routes/10.7.0.1/16", HOP, "", "10.7.0.1"),
        (f"{S}/labels/3", POP, "", "16"),
        (f"{S}/tunnels/u", TUNNEL | {"tll": 3}, "tll", "ttl"),
        (f"{S}/tunnels/u", "{", "", "line"),
        (f"{S}/tunnels/u", b"\xff\xfe\xfd", "", ""),
        (f"{S}/tunnels/u", '{"ttl": 1, "ttl": 2}', "ttl", ""),
        ("/v1/network", {"version": 2}, "version", "2"),
    ],
)
def test_an_invalid_request_names_key_and_cause(api, path, body, key, cause):
    before = revision(api)
    fault = api.call("PUT", path, body, status=422)["faults"][0]
    assert fault["key"].endswith(key) and cause in fault["cause"], fault
    assert revision(api) == before


def test_what_is_in_use_stays(api):
    before = revision(api)
    users = api.call("DELETE", f"{S}/tunnels/t", status=409)["users"]
    assert users == [f"{S}/vrfs/red/routes/10.2.0.0/24", f"{S}/vrfs/red/routes/2001:db8:2::/64"]
    assert api.call("DELETE", f"{S}/interfaces/east", status=409)["users"] == [
        f"{S}/labels/{TRANSIT}"
    ]
    assert revision(api) == before


def test_many_changes_are_all_made_or_none(api):
    before = revision(api)
    changes = [
        {"op": "put", "path": ROUTE, "body": HOP | {"tunnel": "u"}},
        {"op": "delete", "path": f"{S}/labels/{OURS}"},
    ]
    api.call("POST", "/v1/changes", {"changes": changes}, status=422)
    assert api.get(f"{S}/labels/{OURS}") == POP and revision(api) == before
    changes.append({"op": "put", "path": f"{S}/tunnels/u", "body": TUNNEL})
    made = api.call("POST", "/v1/changes", {"changes": changes})
    assert made["changes"] == 3
    assert api.get(f"/v1/revisions/{made['revision']}")["items"][:2] == [
        {"path": f"{S}/labels/{OURS}", "old": POP, "new": None},
        {"path": f"{S}/tunnels/u", "old": None, "new": TUNNEL},
    ]


@pytest.mark.parametrize("path, body", [(ROUTE, HOP), (f"{S}/tunnels/u", TUNNEL)])
def test_a_dry_run_tells_the_writes_and_makes_none(api, path, body):
    before, writes = revision(api), api.status()["writes"]
    told = api.call("PUT", f"{path}?dry_run=true", body, status=200)["tables"]["s"]
    api.get(path, status=404)
    assert (revision(api), api.status()["writes"]) == (before, writes)
    api.call("PUT", path, body)
    assert api.status()["writes"] - writes == told["insert"] == len(told["entries"]) > 0


def test_of_writers_with_one_etag_only_one_wins(api):
    api.call("PUT", ROUTE, HOP, status=412, if_match="*")
    tag = api.ask("PUT", ROUTE, HOP, if_none_match="*").headers["etag"]
    whole = api.ask("GET", "/v1/network").headers["etag"]
    assert api.ask("GET", ROUTE).headers["etag"] == tag

    def put(label):
        return api.ask("PUT", ROUTE, HOP | {"push": [label]}, if_match=tag).status

    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(put, range(100, 108))) == [200] + [412] * 7
    api.call("DELETE", ROUTE, status=412, if_match=tag)
    api.call("POST", "/v1/revisions/1/rollback", status=412, if_match=whole)


@pytest.mark.parametrize(
    "path",
    [
        *(f"{S}/{kind}" for kind in ("labels", "interfaces", "vrfs/red/routes")),
        *(f"{S}/status/{kind}" for kind in ("ports", "labels", "routes", "neighbors")),
        "/v1/revisions/1",
    ],
)
def test_pages_make_up_the_list(api, path):
    items, cursor = [], ""
    while cursor is not None:
        page = api.get(f"{path}?limit=1" + f"&cursor={cursor}" * bool(cursor))
        items, cursor = items + page["items"], page["next_cursor"]
        assert len(page["items"]) == 1
    assert items == api.get(path)["items"] and len(items) > 1
    api.get(f"{path}?limit=0", status=422)
    api.get(f"{path}?cursor=%ff", status=422)


def test_a_rollback_is_a_revision_too(api):
    first = api.call("PUT", ROUTE, HOP)["revision"]
    api.call("PUT", ROUTE, HOP | {"push": [78]})
    api.call("DELETE", ROUTE)
    assert api.call("POST", f"/v1/revisions/{first}/rollback")["revision"] == first + 3
    assert api.get(ROUTE)["push"] == [77]
    listed = api.get("/v1/revisions?limit=2")["items"]
    assert [each["note"] for each in listed] == [f"back to revision {first}", f"DELETE {ROUTE}"]
    api.call("POST", "/v1/revisions/99999/rollback", status=404)


def test_metrics_are_prometheus_text(api):
    samples = {
        (sample.name, *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(api.get("/metrics"))
        for sample in family.samples
    }
    assert samples["p4mpls_tunnel_path_mtu_bytes", "s", "t"] == 1500
    assert samples["p4mpls_entries", "s"] == len(api.wanted())
    assert samples["p4mpls_revision",] == revision(api)


def test_a_large_body_is_refused_before_it_is_sent(api):
    with socket.create_connection(tuple(api.url[7:].split(":")), 30) as client:
        client.sendall(
            b"PUT /v1/network HTTP/1.1\r\nHost: localhost\r\nContent-Length: 67108865\r\n\r\n"
        )
        assert client.recv(100).startswith(b"HTTP/1.1 413")


@pytest.mark.parametrize("target", TARGETS)
def test_a_full_table_takes_the_change_back_everywhere(tmp_path_factory, target):
    """The pipeline's table of labels is smaller than its P4Info says."""
    folder = tmp_path_factory.mktemp("full")
    shutil.copytree(ROOT / "p4src/prebuilt/v1model", folder / "small")
    program = folder / "small/bmv2.json"
    data = json.loads(program.read_text())
    (table,) = (t for t in data["pipelines"][0]["tables"] if t["name"].endswith(".label"))
    address, table["max_size"] = f"unix:{folder}/s", 12
    program.write_text(json.dumps(data))
    file = write_switches(folder / "n.json", a=switch(), s=at(address, switch(), pipeline="small"))
    changes = [
        {"op": "put", "path": f"/v1/switches/{name}/labels/{n}", "body": {"swap": [n], **EASTWARD}}
        for name in "as"
        for n in range(500, 520)
    ]
    with Controller(file) as api:
        with switch_process(target, address, {}, folder / "s.log"):
            addresses = [api.in_sync(name)["address"] for name in "as"]
            before = list(map(tables, addresses))
            error = api.call("POST", "/v1/changes", changes, status=409)["error"]
            assert "switch 's' refused label(" in error
            assert list(map(tables, addresses)) == before
            assert revision(api) == 1 and api.status()["in_sync"]
        wait_for(lambda: api.status()["state"] == "connecting", "the switch to be missed")
        made = api.call("POST", "/v1/changes", changes)
        assert [made["switches"][name]["in_sync"] for name in "as"] == [True, False]
        with switch_process(target, address, {}, folder / "s.log"):
            status = wait_for(lambda: (s := api.status())["state"] == "ready" and s, "the switch")
            assert not status["in_sync"] and "refused label(" in status["trouble"]
            assert revision(api) == made["revision"]
            back = api.call("POST", "/v1/revisions/1/rollback")
            assert back["switches"]["s"]["in_sync"], api.status()
            assert list(map(tables, addresses)) == before
