"""Routers' spellings, names with slashes, and descriptions: by REST, in the store and in `show`."""

import json
import re

import pytest
from prometheus_client.parser import text_string_to_metric_families

from p4mpls.client import show
from p4mpls.client.http import Client
from rig import CORE_ROUTER, LOCAL, switch
from running import Controller, write_switches
from support import p4mpls

NAME = "oslo/pe:1"
S = "/v1/switches/oslo%2Fpe%3A1"
PLAIN = "/v1/switches/oslo%2Fpe:1"
TUNNEL = {"type": "mpls-gre", "local": LOCAL[4], "remote": "10.255.0.9"}
POP = {"pop": True}


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    config = switch()
    del config["routes"][3]
    file = write_switches(tmp_path_factory.mktemp("spelt") / "n.json", **{NAME: config})
    with Controller(file) as made:
        made.in_sync("oslo%2Fpe:1")
        yield made


@pytest.fixture
def api(started):
    yield started
    started.call("POST", "/v1/revisions/1/rollback")


def test_names_with_slashes_work_in_every_route(api):
    objects = {
        "interfaces/ge-0%2F0%2F0.100": {"port": 7, "vrf": "a/routes", "addresses": ["10.7.0.1/24"]},
        "tunnels/gr-0%2F0%2F0.1": TUNNEL,
        "label-spaces/up%2F1/labels/17": POP,
        "vrfs/a%2Froutes/routes/10.8.0.0/16": {"tunnel": "gr-0/0/0.1", "push": [16]},
    }
    for path, body in objects.items():
        api.call("PUT", f"{S}/{path}", body, status=201)
        assert body.items() <= api.get(f"{S}/{path.replace('%2F', '%2f')}").items()
        listed = api.get(f"{S}/{path.removesuffix('/16').rpartition('/')[0]}")["items"]
        assert f"{PLAIN}/{path}" in [item["path"] for item in listed]
    assert "gr-0/0/0.1" in [item["name"] for item in api.get(f"{S}/tunnels")["items"]]
    assert api.get("/v1/switches")["items"] == [{"path": PLAIN, "name": NAME}]
    assert api.call("POST", f"{S}/tunnels/gr-0%2F0%2F0.1/reset") == {"was_shut": False}
    users = api.call("DELETE", f"{S}/tunnels/gr-0%2F0%2F0.1", status=409)["users"]
    assert users == [f"{PLAIN}/vrfs/a%2Froutes/routes/10.8.0.0/16"]
    samples = [s for f in text_string_to_metric_families(api.get("/metrics")) for s in f.samples]
    sizes = [(s.labels, s.value) for s in samples if s.name == "p4mpls_tunnel_mtu_bytes"]
    assert ({"switch": NAME, "tunnel": "gr-0/0/0.1"}, 1476) in sizes
    assert "gr-0/0/0.1" in p4mpls("show", "tunnels", "--switch", NAME, "--url", api.url).stdout
    api.get(f"{S}/tunnels/gr-0/0/0.1", status=404)
    api.get(f"{S}/tunnels/gr-0%252F0%252F0.1", status=422)
    api.call("POST", "/v1/changes", [{"op": "delete", "path": f"{S}/{path}"} for path in objects])
    assert [item["name"] for item in api.get(f"{S}/tunnels")["items"]] == ["t"]


@pytest.mark.parametrize(
    "step, body, prefix",
    [
        ("10.7.0.0/255.255.0.0", {}, "10.7.0.0/16"),
        ("10.7.0.0%20255.255.0.0", {"prefix": "10.7/16"}, "10.7.0.0/16"),
        ("10.7.0.0%2F16", {}, "10.7.0.0/16"),
        ("default", {}, "0.0.0.0/0"),
        ("0/0", {"prefix": "default"}, "0.0.0.0/0"),
        ("::/0", {"prefix": "default"}, "::/0"),
        ("default", {"via": f"{CORE_ROUTER[6]}%core", "tunnel": None}, "::/0"),
    ],
)
def test_a_route_may_be_spelt_in_its_path_and_body(api, step, body, prefix):
    path, body = f"{S}/vrfs/red/routes", {"tunnel": "t", "push": "16005/exp-null"} | body
    api.call("PUT", f"{path}/{step}", body, status=201)
    found = api.get(f"{path}/{prefix}")
    assert (found["prefix"], found["push"]) == (prefix, [16005, 0])
    again = api.call("POST", "/v1/changes", [{"op": "put", "path": f"{path}/{step}", "body": body}])
    assert again["changes"] == 0


def test_a_description_is_shown_as_text_and_writes_no_entry(api):
    network, before = api.get("/v1/network"), api.get(f"{S}/status")
    config = network["switches"][NAME]
    parts = {
        "switches": config,
        "ports": config["interfaces"]["core"],
        "tunnels": config["tunnels"]["t"],
        "routes": config["routes"][0],
        "labels": config["labels"]["100"],
    }
    for kind, part in parts.items():
        part["description"] = f"of {kind}\n\x1b[2J"
    assert api.call("PUT", "/v1/network", network | {"description": "Core"})["changes"] == 6
    after = api.get(f"{S}/status")
    assert (after["address"], after["writes"]) == (before["address"], before["writes"])
    assert api.get("/v1/status")["description"] == "Core"
    for kind in parts:
        text = show.table(kind, show.rows(Client(api.url), kind, None))
        assert f"of {kind}\\n\\x1b[2J" in text and text.partition("\n")[0].endswith("DESCRIPTION")


def test_no_reply_quotes_more_than_80_characters(api):
    huge = "9" * 900
    for method, path, body in (
        ("GET", f"/v1/switches/{huge}", None),
        ("GET", f"/v1/switches/{huge}/status", None),
        ("GET", f"{S}/status/{huge}", None),
        ("GET", f"{S}/tunnels?limit={huge}", None),
        ("GET", f"{S}/status/ports?cursor={huge}", None),
        ("GET", f"/v1/revisions/{huge}", None),
        ("GET", f"/static/{huge}", None),
        ("POST", f"{S}/tunnels/{huge}/reset", None),
        ("PUT", f"{S}/labels/{huge}", POP),
        ("PUT", f"{S}/vrfs/red/routes/{huge}/8", {}),
        ("PUT", f"{S}/labels/500", {huge: 1, "swap": int(huge)}),
        ("PUT", f"{S}/labels/500", f"swap: {'9' * 100_000}"),
        ("POST", "/v1/changes", [{"op": "delete", "path": huge}]),
        ("POST", "/v1/trace", {"switch": huge, "src": huge}),
    ):
        answer = api.ask(method, path, body)
        assert answer.status in (404, 422), path
        assert 0 < max(map(len, re.findall("9+", json.dumps(answer.body)))) <= 80, path


def test_trace_takes_names_for_labels_and_classes(api):
    options = f"--switch {NAME} --interface west --src 10.0.0.1 --dst 10.1.0.1 --json".split()

    def traced(*more):
        done = p4mpls("trace", *options, *more, "--url", api.url)
        assert done.returncode == 0, done.stderr
        return done.stdout

    plain = traced("--label", 300, "--label", 0, "--dscp", 46)
    assert traced("--label", "300/explicit-null", "--dscp", "EF") == plain


def test_slashes_and_descriptions_outlast_a_restart(tmp_path):
    config = switch() | {"label_spaces": {"up/1": {"description": "From <pe2>"}}}
    config["interfaces"]["site"]["vrf"] = "red/1"
    controller = Controller(write_switches(tmp_path / "n.json", **{NAME: config}))
    with controller as api:
        api.call("PUT", "/v1/network", api.get("/v1/network") | {"description": "Core"})
        api.call("PUT", f"{S}/label-spaces/up%2F1/labels/17", POP | {"description": "x"})
        api.call("PUT", f"{S}/vrfs/red%2F1/routes/10.7.0.0/16", {"tunnel": "t", "push": 16})
        api.call("PUT", "/v1/vpns/red%2F1", {"type": "mpls-ip", "sites": [NAME]})
        network = api.get("/v1/network?expand=true")
    with controller as api:
        assert api.get("/v1/network?expand=true") == network
        space = api.get(f"{S}/label-spaces/up%2F1")
    assert space == {"description": "From <pe2>", "17": {"description": "x", "pop": True}}
    assert network["description"] == "Core"
