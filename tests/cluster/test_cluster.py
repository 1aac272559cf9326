"""Three nodes that share six switches. The tests take turns with them, and leave them whole."""

import json
import re
import socket
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress

import pytest
from finsy.proto import rpc_code

from bgp_peers import Bird, Offer, free_port, needs_peers
from clusters import CORE, cluster_of, icmp, ip, lease_of
from p4mpls.cluster.identity import Identity
from p4mpls.p4runtime.pipeline import PREBUILT
from p4mpls.service.postgresql import PostgresStore
from p4mpls_switch.errors import Refusal
from postgres import postgres  # noqa: F401
from running import Controller
from support import wait_for


@pytest.fixture(scope="module")
def shared(tmp_path_factory, postgres):  # noqa: F811
    with cluster_of(tmp_path_factory.mktemp("c"), postgres, 6, lease_of(3)) as made:
        yield made.start()
        for node in made.nodes:
            node.stop()
        assert made.query("SELECT * FROM nodes") == []


@pytest.fixture
def cluster(shared):
    first = shared.nodes[0].get("/v1/status")["revision"]
    yield shared
    shared.nodes[0].call("POST", f"/v1/revisions/{first}/rollback")
    shared.settle()
    shared.require_equal(shared.nodes[0])


def apart(cluster):
    """The numbers of two switches that different nodes serve, and the third node."""
    (near,), (far,) = (cluster.served_by(node)[:1] for node in cluster.nodes[:2])
    return int(near[2:]), int(far[2:]), cluster.nodes[2]


def route(number, prefix="10.9.0.0/24", vrf="red"):
    return f"/v1/switches/pe{number}/vrfs/{vrf}/routes/{prefix}"


def put(path, body):
    return {"op": "put", "path": path, "body": body}


def tunnel_status(node, number, name):
    return next(row for row in node.status(f"pe{number}")["tunnels"] if row["name"] == name)


@contextmanager
def without(cluster, node):
    node.stop()
    cluster.settle([each for each in cluster.nodes if each is not node])
    yield cluster.other_than(node)
    node.start(cluster.file)
    cluster.settle()


def test_any_node_answers_as_a_single_controller_does(cluster):
    near, far, _ = apart(cluster)
    via, lost = {"via": f"10.1.{near}.1"}, {"swap": 9, "tunnel": "none"}
    ends = {"type": "mpls-ip", "local": f"10.255.0.{near + 1}", "remote": f"10.255.0.{far + 1}"}
    probe = {"switch": f"pe{far}", "interface": "red", "src": f"10.1.{far}.1", "dst": "10.9.0.1"}
    new = {"p4runtime": {"address": "unix:/nonexistent"}, "loopbacks": ["10.255.0.99"]}
    new["interfaces"] = {"red": {"port": 1, "vrf": "red", "addresses": ["10.1.99.254/24"]}}
    sites = {"type": "mpls-udp", "sites": [*cluster.switches.names, "a/b"]}
    requests = [
        ("PUT", f"{route(near)}?dry_run=true", via),
        ("GET", route(near), None),
        ("PUT", route(near), via),
        ("PUT", route(near), via),
        ("GET", route(near), None),
        ("GET", f"/v1/switches/pe{near}/vrfs/red/routes", None),
        ("GET", f"/v1/switches/pe{far}/status/routes?vrf=red", None),
        ("POST", "/v1/trace", probe),
        ("POST", "/v1/trace", probe | {"switch": "none"}),
        (
            "POST",
            "/v1/changes",
            [put(route(near, "10.8.0.0/24"), via), put(f"switches/pe{far}/labels/77", lost)],
        ),
        ("GET", route(near, "10.8.0.0/24"), None),
        ("PUT", f"/v1/switches/pe{near}/tunnels/t", ends | {"breaker": {}}),
        ("PUT", f"/v1/switches/pe{near}/tunnels/t", ends),
        ("PUT", f"/v1/switches/pe{near}/labels/77", lost | {"tunnel": "t"}),
        ("DELETE", f"/v1/switches/pe{near}/tunnels/t", None),
        ("POST", f"/v1/switches/pe{near}/tunnels/t/reset", None),
        ("POST", "/v1/changes?dry_run=true", [put("switches/a%2Fb", new), put("vpns/red", sites)]),
        ("POST", "/v1/changes", [put("switches/a%2Fb", new), put("vpns/red", sites)]),
        ("GET", "/v1/switches", None),
        ("GET", "/v1/switches/a%2Fb/status/routes", None),
        ("GET", f"/v1/switches/pe{far}/status/routes?vrf=red", None),
        ("DELETE", "/v1/switches/a%2Fb", None),
        ("DELETE", "/v1/vpns/red", None),
        ("GET", "/v1/vpns", None),
        ("GET", "/v1/switches/none/status", None),
        ("GET", "/v1/switches/none", None),
        ("PUT", "/v1/switches/none/labels/16", lost),
        ("GET", "/v1/revisions/5", None),
        ("POST", "/v1/revisions/2/rollback", None),
        ("GET", f"/v1/switches/pe{far}/status/routes?vrf=red", None),
        ("GET", "/v1/revisions/7", None),
        ("GET", "/v1/network?expand=true", None),
    ]

    def told(controller, request):
        """The single controller's switches are absent, and have other addresses for that."""
        status, headers, body = controller.ask(*request)
        for rows in body.get("tables", {}).values():
            rows["entries"].sort(key=json.dumps)
        if "dry_run" in body:
            body["switches"] = list(body["switches"])
            body["objects"] = sorted(body.get("objects", ()), key=json.dumps)
            body["warnings"].sort(key=json.dumps)
        for switch in body["switches"].values() if "version" in body else ():
            switch["routes"].sort(key=json.dumps)  # A VPN's are in the order in which they came.
        tag = None if "network" in request[1] else headers.get("etag")
        return status, tag, json.loads(json.dumps(body).replace("/absent/pe", "/pe"))

    assert cluster.nodes[0].get("/v1/status")["revision"] == 1, "this test comes first"
    (file := cluster.folder / "single.json").write_text(
        cluster.file.read_text().replace("/pe", "/absent/pe")
    )
    with Controller(file, name="single") as single:
        statuses = set()
        for number, request in enumerate(requests):
            expected = told(single, request)
            assert told(cluster.nodes[number % 3], request) == expected, request
            statuses.add(expected[0])
        assert statuses == {200, 201, 404, 409, 422}


def test_every_node_shows_every_switch(cluster):
    owners = cluster.owners()
    for node in cluster.nodes:
        status = node.get("/v1/status?tunnels=1")
        assert {row["name"]: row["node"] for row in status["switches"]} == owners
        assert all(len(row["tunnels"]) == 1 and row["in_sync"] for row in status["switches"])
        assert status["cluster"]["node"] == node.name
        assert [row["url"] for row in status["cluster"]["nodes"]] == [n.url for n in cluster.nodes]
        metrics = node.get("/metrics")
        assert sorted(re.findall(r'switch_ready{switch="(\w+)"} 1', metrics)) == cluster.served_by(
            node
        )
        assert "p4mpls_cluster_nodes 3\n" in metrics
    assert {name: cluster.switches.primary(name) for name in owners} == cluster.elections()


def test_of_racing_writers_with_one_etag_only_one_wins(cluster):
    tag = cluster.nodes[0].ask("PUT", route(0), {"via": "10.1.0.77"}).headers["etag"]

    def write(number):
        body = {"via": f"10.1.0.{number + 1}"}
        return cluster.nodes[number % 3].ask("PUT", route(0), body, If_Match=tag).status

    with ThreadPoolExecutor(6) as pool:
        statuses = list(pool.map(write, range(6)))
    assert sorted(statuses) == [200, 412, 412, 412, 412, 412]
    for node in cluster.nodes:
        assert node.get(route(0))["via"] == f"10.1.0.{statuses.index(200) + 1}"
        assert node.get("/v1/revisions")["items"][0]["note"] == f"PUT {route(0)}"


def test_what_one_switch_refuses_is_taken_back_on_every_node(cluster, monkeypatch):
    near, far, third = apart(cluster)
    before = third.get("/v1/revisions")

    def refuse(updates):
        monkeypatch.undo()
        return {n: Refusal(rpc_code.RESOURCE_EXHAUSTED, "no room") for n in range(len(updates))}

    monkeypatch.setattr(cluster.switches.switches[far].service.pipeline, "write_all", refuse)
    refused = third.call("PUT", route(near), {"via": f"10.1.{near}.1"}, status=409)
    assert list(refused["refusals"]) == [f"pe{far}"]
    for node in cluster.nodes:
        assert node.get("/v1/revisions") == before
        node.get(route(near), status=404)
    cluster.require_equal(third)


def test_a_revision_that_was_retracted_unheard_leaves_every_switch(cluster):
    near, far, third = apart(cluster)
    kept = third.get("/v1/status")["revision"]
    third.call("PUT", route(near), {"via": f"10.1.{near}.1"})
    cluster.settle()
    with closing(PostgresStore(cluster.url)) as store:
        store.retract({})
    wait_for(lambda: third.get("/v1/status")["revision"] == kept, "all nodes to go back")
    assert "10.9.0.0" not in str(third.get(f"/v1/switches/pe{far}/status/routes"))
    cluster.require_equal(third)


def test_automatic_keys_roll_over_between_nodes_and_lose_nothing(cluster):
    (near, far, third), switches = apart(cluster), cluster.switches
    switches.passes("blue", near, far)
    way, spis = ("blue", near, far), set()
    wait_for(lambda: not third.status(f"pe{near}")["held"], "quiet")
    drops = third.status(f"pe{far}")["drops"], third.status(f"pe{near}")["drops"]
    while len(spis) < 3:
        arrived = switches.arrived[way]
        switches.send(*way)
        wait_for(lambda n=arrived: switches.arrived[way] > n, "each packet")
        frame = switches.last[near, CORE]
        assert frame[23] == 50
        spis.add(frame[34:38])
    assert drops == (third.status(f"pe{far}")["drops"], third.status(f"pe{near}")["drops"])
    switches.inject(far, CORE, frame[14:])
    wait_for(lambda: "replayed" in str(third.status(f"pe{far}")["drops"]), "a replay to be seen")


def test_what_was_learned_follows_a_switch(cluster):
    """A path MTU, a tunnel that its breaker shut, BFD, nonces, and automatic keys."""
    (near, far, third), switches = apart(cluster), cluster.switches
    own, other = (f"10.255.0.{n + 1}" for n in (near, far))
    ends = {"local": own, "remote": other}
    (key := cluster.folder / "key").write_text("11" * 20)
    key.with_name("back").write_text("22" * 20)
    esp = {"send": {"spi": 300, "file": str(key)}, "receive": {"spi": 301, "file": "back"}}
    tunnels = f"/v1/switches/pe{near}/tunnels"
    breaker = {"seconds": 2, "packets": 5}
    changes = [
        put(f"{tunnels}/t", {"type": "mpls-udp", **ends, "breaker": breaker}),
        put(f"{tunnels}/e", {"type": "mpls-ip", "local": own, "remote": "10.254.0.1", "esp": esp}),
        put(route(near), {"tunnel": "e", "push": 99}),
    ]
    third.call("POST", "/v1/changes", changes)

    def nonce():
        def sent():
            switches.inject(near, 1, ip(f"10.1.{near}.1", "10.9.0.1", 253, bytes(30)))
            return (frame := switches.last.get((near, CORE), b""))[34:38] == (300).to_bytes(
                4
            ) and frame

        switches.last.pop((near, CORE), None)
        return int.from_bytes(wait_for(sent, "a packet under the manual key")[42:50])

    nonces = [nonce()]

    def in_the_tunnel():
        """Packets under the manual key pass through the controller, so some may come late."""
        switches.passes("red", near, far)
        return (frame := switches.last[near, CORE])[23] == 17 and frame

    frame = wait_for(in_the_tunnel, "a packet of the UDP tunnel")
    too_big = icmp(3, 4, (1300).to_bytes(4) + frame[14:16] + (1400).to_bytes(2) + frame[18:])
    switches.inject(near, CORE, ip(f"172.16.{near}.1", own, 1, too_big))
    wait_for(lambda: tunnel_status(third, near, "t")["path_mtu"] == 1300, "the path MTU")
    switches.deaf.add(far)
    wait_for(
        lambda: switches.send("red", near, far, 5) or tunnel_status(third, near, "t")["shut"],
        "the breaker",
    )
    switches.deaf.clear()
    watched = {"type": "mpls-ip", "bfd": {"multiplier": 20}}
    back = put(f"switches/pe{far}/tunnels/b", watched | {"local": other, "remote": own})
    third.call("POST", "/v1/changes", [put(f"{tunnels}/b", watched | ends), back])

    def sessions():
        rows = [row for n in (near, far) for row in third.status(f"pe{n}")["bfd"]]
        return [(row["state"], row["remote_state"], row["flaps"]) for row in rows]

    wait_for(lambda: sessions() == [("up", "up", 0)] * 2, "BFD")
    before = cluster.elections()[f"pe{near}"]
    with without(cluster, cluster.owner(f"pe{near}")):
        assert switches.primary(f"pe{near}") == cluster.elections()[f"pe{near}"] > before
        status = tunnel_status(third, near, "t")
        assert (status["path_mtu"], status["shut"]) == (1300, True)
        assert third.status(f"pe{near}")["writes"] == 0
        nonces.append(nonce())
        wait_for(lambda: sessions() == [("up", "up", 0)] * 2, "BFD to go on")
        for a, b in ((a, b) for a in range(6) for b in (near, far) if a != b):
            switches.passes("blue", a, b)
            switches.passes("blue", b, a)
    ((mark,),) = cluster.query("SELECT value FROM facts WHERE name = 'nonces'")
    assert abs(nonces[0] - nonces[1]) >= 1 << 29 and max(nonces) < int(mark)
    assert third.call("POST", f"{tunnels}/t/reset") == {"was_shut": True}
    switches.passes("red", near, far)


@needs_peers
def test_a_bgp_session_follows_its_switch_and_no_route_goes(cluster):
    ours, theirs = free_port(), free_port("127.0.0.9")
    config = f"""
        router id 10.255.0.99; vpn4 table vpntab4; protocol device {{}}
        protocol bgp ours {{
          local 127.0.0.9 port {theirs} as 65000; neighbor 127.0.0.1 port {ours} as 65000;
          strict bind; connect delay time 1; connect retry time 1; error wait time 1, 1;
          graceful restart on; vpn4 mpls {{ table vpntab4; import all; export all; }};
        }}"""
    peer = {"address": "127.0.0.9", "port": theirs, "as": 65000, "passive": True}
    bgp = {"as": 65000, "listen": {"address": "127.0.0.1", "port": ours}, "peers": {"r": peer}}
    bgp |= {"tunnel": {"type": "mpls-udp", "local": "10.255.0.1"}, "remotes": ["10.254.0.0/24"]}
    vrf = {"rd": "65000:1", "import": ["65000:100"], "export": ["65000:100"]}
    node = cluster.other_than(owner := cluster.owner("pe0"))
    node.call(
        "POST", "/v1/changes", [put("switches/pe0/bgp", bgp), put("switches/pe0/vrfs/red", vrf)]
    )

    def learned():
        rows = node.get("/v1/switches/pe0/status/routes?vrf=red")["items"]
        return [row["prefix"] for row in rows if row["source"] == "bgp" and row["installed"]]

    with Bird(cluster.folder / "bird", config) as bird:
        bird.offer(first := Offer("10.70.0.0/24", "10.254.0.2"))
        wait_for(learned, "a route")
        with without(cluster, owner):
            assert learned() == ["10.70.0.0/24"] and node.status("pe0")["writes"] == 0
            assert "65000:1 10.1.0.0/24" in bird.heard("vpnv4")
            bird.offer(first, Offer("10.71.0.0/24", "10.254.0.2"))
            wait_for(lambda: len(learned()) == 2, "a route over the new session")


def test_without_the_database_only_changes_stop(cluster):
    near, far, third = apart(cluster)
    third.call("PUT", route(near), {"via": f"10.1.{near}.1"})
    probe = {"switch": f"pe{far}", "interface": "red", "src": f"10.1.{far}.1", "dst": "10.9.0.1"}
    reads = [("GET", path) for path in ("/v1/network", "/v1/vpns", "/v1/vpns/red", "/v1/switches")]
    reads += [("GET", path) for path in (route(near), route(near).rsplit("/", 2)[0])]
    reads += [("GET", f"/v1/switches/pe{far}"), ("POST", "/v1/trace", probe)]

    def answers():
        return [(a.status, a.headers.get("etag"), a.body) for a in (third.ask(*r) for r in reads)]

    before, elections = answers(), cluster.elections()
    assert {status for status, *_ in before} == {200}
    cluster.postgres.stop()
    end = time.monotonic() + cluster.lease
    try:
        assert answers() == before
        for node in cluster.nodes:
            assert "cannot be reached" in node.call("DELETE", route(near), status=503)["error"]
            status = wait_for(
                lambda n=node: (s := n.get("/v1/status"))["cluster"]["trouble"] and s, "trouble"
            )
            assert all(row["in_sync"] for row in status["switches"])
        assert answers() == before
        cluster.switches.all_pass()
        time.sleep(max(0, end - time.monotonic()))
        cluster.switches.answers_ping(near)
    finally:
        cluster.postgres.start()
    # Every lease has run out, and still no switch moves.
    cluster.settle()
    assert cluster.elections() == elections


def test_only_a_node_is_let_in(cluster):
    (address, key), *_ = cluster.query("SELECT address, key FROM nodes ORDER BY name")
    host, _, port = address.rpartition(":")
    question = json.dumps({"about": "report"}).encode()
    bare = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    bare.check_hostname, bare.verify_mode = False, ssl.CERT_NONE

    def answer(context):
        with (
            suppress(OSError),
            socket.create_connection((host, int(port)), 60) as plain,
            context.wrap_socket(plain) if context else plain as connection,
        ):
            connection.sendall(len(question).to_bytes(8) + question)
            return connection.recv(4096)
        return b""

    stranger = Identity()
    for context in (None, bare, stranger.as_client(key)):
        assert b"switches" not in answer(context)
    # With a row in the database, the same certificate is a node's.
    row = "INSERT INTO nodes VALUES ('z', 'z', '127.0.0.1:1', '', %s, now() + interval '1 hour')"
    cluster.query(row, stranger.certificate)
    try:
        assert b"switches" in answer(stranger.as_client(key))
    finally:
        cluster.query("DELETE FROM nodes WHERE name = 'z'")


def test_a_node_that_lacks_a_file_serves_the_rest_and_can_be_mended(cluster):
    """Here the folder goes for all nodes, which is the same to the one that takes the switch."""
    (link := cluster.folder / "pipeline").symlink_to(PREBUILT / "v1model")
    node = cluster.other_than(owner := cluster.owner("pe0"))
    switch = node.get("/v1/switches/pe0")
    node.call(
        "PUT",
        "/v1/switches/pe0",
        switch | {"p4runtime": switch["p4runtime"] | {"pipeline": "pipeline"}},
    )
    link.unlink()
    owner.stop()

    def rows():
        found = node.get("/v1/status")["switches"]
        return (
            "cannot serve" in (found[0]["trouble"] or "")
            and all(r["in_sync"] for r in found[1:])
            and found
        )

    bare, whole, *_ = wait_for(rows, "the others to be served")
    assert bare.keys() == whole.keys() and "pipeline" in bare["trouble"]
    assert "cannot serve" in node.get("/v1/switches/pe0/status", status=503)["error"]
    node.call("PUT", "/v1/switches/pe0", switch)
    node.in_sync("pe0")
    owner.start(cluster.file)
