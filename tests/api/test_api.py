"""`p4mpls.api`, beyond the examples of its manual."""

import asyncio
import json
import shutil
import socket
import subprocess
import sys
from ipaddress import ip_address, ip_interface

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from p4mpls.api import Client, FaultyNetwork, P4mplsError, RestError, load, loads, serve
from running import Controller
from support import (
    ROOT,
    TARGETS,
    in_namespace,
    needs_mininet,
    p4mpls,
    write_capture,
    write_network,
)

OWN, HOST, GATEWAY = (f"02:00:00:00:00:0{n}" for n in (1, 2, 3))
SWITCH = {
    "interfaces": {
        "site": {
            "port": 1,
            "mac": OWN,
            "addresses": ["10.1.0.254/24"],
            "neighbors": {"10.1.0.1": HOST},
        },
        "ge-0/0/2": {"port": 2, "addresses": ["192.0.2.1/24"], "neighbors": {"192.0.2.2": GATEWAY}},
    },
    "routes": [{"prefix": "10.2.0.0/24", "push": [100], "via": "192.0.2.2"}],
    "icmp": {"rate": 1},
}
ROUTE = "switches/s/vrfs/default/routes/10.2.0.0/24"
LABELS = "switches/s/labels"
WARNED = (ROOT / "examples/three-sites.yaml").read_text().rpartition("    routes:")[0]


def with_switch(switch):
    return {"version": 1, "switches": {"s": switch}}


def frame(ttl=64):
    return (
        Ether(src=HOST, dst=OWN) / IP(src="10.1.0.1", dst="10.2.0.1", ttl=ttl) / UDP() / bytes(40)
    )


def labelled():
    """Label 100, bottom of stack, TTL 63."""
    return bytes.fromhex("8847 0006413f") + bytes(frame(63)[IP])


@pytest.fixture(scope="module")
def network():
    return load(with_switch(SWITCH))


def test_importing_it_imports_no_mininet():
    script = "from p4mpls.api import *; import sys; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert "p4mpls.api" in imported and not {"mininet", "grpc", "fastapi"} & set(imported)
    with pytest.raises(ImportError):
        from p4mpls.api import Mininet  # noqa: F401


@pytest.mark.parametrize(
    "raw",
    [b"", b"\xff", b"version: 1\nversion: 1\nswitches: {s: {labels: {5: {}}}}", WARNED.encode()],
    ids=["empty", "not text", "errors", "warnings"],
)
def test_load_says_what_check_says(raw, tmp_path):
    (file := tmp_path / "n.yaml").write_bytes(raw)
    done = p4mpls("check", file)
    try:
        said, status = [each.describe(str(file)) for each in load(file).warnings], 0
    except FaultyNetwork as error:
        said, status = str(error).splitlines(), 1
    assert said and (said, status) == (done.stderr.splitlines(), done.returncode)


def test_a_file_its_text_and_a_dict_give_one_network(network, tmp_path):
    file = write_network(tmp_path / "n.json", SWITCH)
    data = network.to_dict()
    for same in (load(file), load(str(file)), loads(network.to_yaml()), load(data)):
        assert same.to_dict() == data
    site = data["switches"]["s"]["interfaces"]["site"]
    site["addresses"] = (ip_interface("10.1.0.254/24"),)
    site["neighbors"] = {ip_address("10.1.0.1"): HOST}
    assert load(data).to_dict() == network.to_dict() != data
    vpn = load(ROOT / "examples/three-sites.yaml")
    assert "vpns" in vpn.to_dict() and "mpls-udp-to-pe2" in vpn.to_yaml(expand=True)


def test_what_cannot_be_loaded_is_named(tmp_path):
    with pytest.raises(P4mplsError, match=r"cannot read .*gone\.yaml"):
        load(tmp_path / "gone.yaml")
    with pytest.raises(P4mplsError, match="use loads"):
        load("version: 1\nswitches: {}")
    with pytest.raises(FaultyNetwork, match="is not a map of keys"):
        loads("net.yaml")
    with pytest.raises(FaultyNetwork) as raised:
        load(with_switch({"p4runtime": {"pipeline": tmp_path / "gone"}}))
    (fault,) = raised.value.faults
    assert (fault.key, fault.line, fault.warning) == ("switches.s", None, False)
    assert fault.cause.startswith("cannot read the pipeline")


def test_a_trace_is_that_of_the_command(network, tmp_path):
    options = "--switch s --interface site --src 10.1.0.1 --dst 10.2.0.1 --dscp ef --json"
    done = p4mpls("trace", write_network(tmp_path / "n.json", SWITCH), *options.split())
    trace = network.trace("s", "site", src=ip_address("10.1.0.1"), dst="10.2.0.1", dscp="ef")
    assert json.loads(done.stdout) == {"hops": trace.hops, "complete": trace.complete}
    assert trace.exits == [("s", "ge-0/0/2")]
    with pytest.raises(P4mplsError, match=r"ttl: .*256"):
        network.trace("s", "site", src="10.1.0.1", dst="10.2.0.1", ttl=256)
    with pytest.raises(P4mplsError, match="none named 'wan'"):
        network.trace("s", "wan", src="10.1.0.1", dst="10.2.0.1")


@pytest.mark.parametrize("target", TARGETS)
def test_replay_takes_a_capture_and_keeps_what_it_writes(network, target, tmp_path):
    capture = write_capture(tmp_path / "in.pcap", [(5, bytes(frame()))])
    result = network.replay("s", {1: capture, 2: []}, target=target, out=tmp_path / "out")
    assert [each[12:] for each in result.sent[2]] == [labelled()] and list(result.sent) == [2]
    assert json.loads((tmp_path / "out/report.json").read_text()) == result.report


def test_meters_follow_the_times_of_frames(network):
    expired = frame(ttl=1)
    result = network.replay("s", {"site": [expired, expired, (2.5, expired), bytes(expired)]})
    assert len(result.sent[1]) == 2 and result.report["frames"] == 4


def test_replay_works_inside_an_event_loop_and_beside_a_controller(network, caplog):
    async def main():
        return network.replay("s", {"site": iter([frame()])})

    with serve(network) as client:
        assert asyncio.run(main()).sent[2][0][12:] == labelled()
        assert client.counters("s").ports[1]["received"] == 0
    assert [record.message for record in caplog.records if record.levelname == "ERROR"] == []


@pytest.mark.parametrize(
    ("inputs", "options", "cause"),
    [
        ({1: []}, {}, "no frames"),
        ({1: bytes(60)}, {}, "give a list of frames"),
        ({1: [60]}, {}, r"inputs\[1\]\[0\]: a frame is bytes, not int"),
        ({1: [(-1, bytes(60))]}, {}, "the time -1"),
        ({9: [bytes(60)]}, {}, "has no port '9'"),
        ({1: [bytes(60)]}, {"target": "tofino"}, "target: 'tofino' is not one of"),
        ({1: [bytes(60)]}, {"direction": "up"}, "direction: 'up' is not one of"),
    ],
)
def test_replay_names_bad_input(network, inputs, options, cause):
    with pytest.raises(P4mplsError, match=cause):
        network.replay("s", inputs, **options)


def refusal(call, *arguments, **options):
    with pytest.raises(RestError) as raised:
        call(*arguments, **options)
    return raised.value


def test_objects_batches_and_conditions(network):
    with serve(network) as client:
        first, pop = client.network(), {"pop": True}
        assert first == network.to_dict()
        assert client.get("/v1/switches/s/interfaces/ge-0%2F0%2F2")["port"] == 2
        assert refusal(client.get, f"{LABELS}/16").status == 404
        assert refusal(client.put, ROUTE, client.get(ROUTE), create_only=True).status == 412
        invalid = refusal(client.put, f"{LABELS}/16", {"swap": [17], "tunnel": "oslo"})
        assert invalid.status == 422 and "'oslo'" in invalid.faults[0]["cause"]
        tunnel = {"type": "ipip", "local": "192.0.2.1", "remote": ip_address("192.0.2.2")}
        both = {"switches/s/tunnels/t": tunnel, ROUTE: {"tunnel": "t"}}
        assert client.change(put=both, dry_run=True).changes == 2 and client.network() == first
        assert client.change(put=both, if_match=first.etag).revision == 2
        assert refusal(client.delete, "switches/s/tunnels/t").users == [f"/v1/{ROUTE}"]
        assert client.delete(ROUTE, dry_run=True).reply["tables"]["s"]["delete"] > 0
        assert refusal(client.apply, network, if_match=first.etag).status == 412
        assert refusal(client.rollback, 1, if_match=first.etag).status == 412
        assert refusal(client.change, delete=ROUTE, if_match=first.etag).status == 412

        made = client.put(f"{LABELS}/16", pop, create_only=True)
        assert refusal(client.delete, f"{LABELS}/16", if_match=first.etag).status == 412
        assert client.delete(f"{LABELS}/16", if_match=made.etag).in_sync
        client.change(put={f"{LABELS}/17": pop}, delete=both)
        assert [item["name"] for item in client.items(LABELS)] == ["17"]
        assert [row["label"] for row in client.show("labels")] == [17]
        assert client.rollback(1).revision == client.status()["revision"] == 6
        assert [row["revision"] for row in client.revisions()] == [6, 5, 4, 3, 2, 1]
        assert client.diff(with_switch(SWITCH)).changes == 0
        with pytest.raises(P4mplsError, match="/v1/switches/s is not a list"):
            next(client.items("switches/s"))
        with pytest.raises(P4mplsError, match="is not the etag"):
            client.delete(ROUTE, if_match=f"{first.etag}\n")
        with pytest.raises(FaultyNetwork):
            client.apply({"version": 2})
    with pytest.raises(P4mplsError, match=r"cannot reach .* url= or P4MPLS_URL"):
        client.status()


def test_a_served_network_outlasts_its_block_in_a_store(network, tmp_path):
    with serve(network, state=tmp_path) as client:
        client.delete(ROUTE)
    with serve(network, state=str(tmp_path)) as client:
        assert client.diff(network).changes == 1


def test_serve_need_not_wait_for_a_switch_and_refuses_a_taken_port(tmp_path):
    away = load(with_switch(SWITCH | {"p4runtime": {"address": f"unix:{tmp_path}/away"}}))
    with serve(away, wait=False) as client:
        assert client.status("s")["state"] == "connecting"
        assert client.counters("s").ports[1] == {"received": None, "sent": None}
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(P4mplsError, match="cannot listen"),
        serve(away, listen=taken.getsockname()),
    ):
        pass


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_a_token_and_an_authority_are_given_or_inherited(tmp_path, monkeypatch):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=c"
    command += " -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    file, token = write_network(tmp_path / "n.json", SWITCH), "a-long-secret-2046"
    tls = "--tls-cert", cert, "--tls-key", key
    with Controller(file, *tls, environment={"P4MPLS_TOKEN": token}) as run:
        client = Client(run.url, token=token, ca=str(cert))
        assert client.diff(file).changes == 0 and token not in repr(client)
        assert refusal(Client(run.url, ca=cert).status).status == 401
        with pytest.raises(P4mplsError, match=r"cannot trust .* ca="):
            Client(run.url, token=token).status()
        with pytest.raises(P4mplsError, match="the token may have only"):
            Client(run.url, token="two\nlines").status()
        for name, value in (("URL", run.url), ("TOKEN", token), ("CA", cert)):
            monkeypatch.setenv(f"P4MPLS_{name}", str(value))
        inherited = Client()
        assert inherited.url == run.url
        assert inherited.status()["revision"] == 1
        assert refusal(Client(run.url, token="another").status).status == 401


@needs_mininet
@pytest.mark.parametrize("target", TARGETS)
def test_a_mininet_switch_carries_tcp_and_can_be_restarted(target):
    in_namespace("mininet_scripts.tcp_and_a_restart", target)
