"""What an operator relies on: named tokens, kept revisions, readiness, JSON logs and systemd."""

import json
import os
import socket
import threading
from datetime import datetime
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from p4mpls.cli import app
from p4mpls.errors import P4mplsError
from p4mpls.rest import readiness, tokens
from p4mpls.service.failures import NotStored
from p4mpls.system import loops
from p4mpls.system.processes import switch_process
from rig import switch
from running import Controller, at, write_switches
from support import p4mpls, wait_for, write_network

SECRETS = {name: f"s3cret-{n}" for n, name in enumerate(("admin", "reader", "zoë", "watcher"))}
ROUTE = "/v1/switches/s/vrfs/red/routes/10.{}.0.0/16"


def bearer(name):
    return {"authorization": f"Bearer {SECRETS[name]}"}


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    """It has four tokens, and logs JSON. Its file of tokens is as Notepad would save it."""
    folder = tmp_path_factory.mktemp("operating")
    lines = f"# Ours\r\n\r\nzoë\tWrite {SECRETS['zoë']} \r\n watcher read {SECRETS['watcher']}"
    (folder / "tokens").write_text(lines, "utf-8-sig", newline="")
    environment = {"P4MPLS_TOKEN": SECRETS["admin"], "P4MPLS_READ_TOKEN": SECRETS["reader"]}
    environment["P4MPLS_TOKENS_FILE"] = str(folder / "tokens")
    file = write_network(folder / "n.json", switch())
    with Controller(file, "--log-format", "json", environment=environment) as made:
        made.url = made.url.rstrip('"}')
        yield made
    assert b"s3cret" not in b"".join(p.read_bytes() for p in (made.log, *made.state.iterdir()))


@pytest.mark.parametrize("name", ["reader", "watcher"])
def test_a_read_only_token_reads_and_traces_and_no_more(api, name):
    before = api.get("/v1/revisions", **bearer(name))
    paths = api.get("/openapi.json", **bearer(name))["paths"]
    changes = [(m.upper(), path) for path, item in paths.items() for m in item if m != "get"]
    changes.remove(("POST", "/v1/trace"))
    assert len(changes) > 15
    for method, path in [*changes, ("PUT", ROUTE.format(7)), ("POST", "/v1/trace/../changes")]:
        for query in ("", "?dry_run=true"):
            refusal = api.call(method, path + query, {"drop": "discard"}, 403, **bearer(name))
            assert refusal == {"error": f"the token {name!r} is read-only"}
    probe = {"switch": "s", "interface": "site", "src": "10.1.0.1", "dst": "10.2.0.1"}
    assert api.call("POST", "/v1/trace", probe, **bearer(name))
    assert "\np4mpls_store_up 1.0\n" in api.get("/metrics", **bearer(name))
    assert api.get("/v1/revisions", **bearer(name)) == before


def test_each_revision_names_its_token_even_among_rivals(api):
    made = {}

    def write(name, first):
        for number in range(first, first + 5):
            reply = api.call(
                "PUT", ROUTE.format(number), {"tunnel": "t", "push": 99}, **bearer(name)
            )
            made[reply["revision"]] = name

    threads = [threading.Thread(target=write, args=each) for each in (("admin", 10), ("zoë", 20))]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    made[api.call("POST", "/v1/revisions/1/rollback", **bearer("zoë"))["revision"]] = "zoë"
    listed = api.get("/v1/revisions", **bearer("reader"))["items"]
    assert {row["revision"]: row.get("author") for row in listed} == made | {1: None}
    assert len(made) == 11
    given = {"P4MPLS_TOKEN": SECRETS["reader"]}
    shown = CliRunner().invoke(app, ["show", "revisions", "--url", api.url], env=given).output
    assert [line.split()[-1] for line in shown.splitlines()[:2]] == ["AUTHOR", "zoë"]

    lines = list(map(json.loads, api.log.read_text("ascii").splitlines()))
    (line,) = (each for each in lines if each["message"].startswith("revision 12:"))
    assert datetime.fromisoformat(line.pop("time")).utcoffset().seconds == 0
    message = "revision 12: back to revision 1, by zoë"
    assert line == {"level": "info", "logger": "p4mpls.service.core", "message": message}


@pytest.mark.parametrize(
    "text, words",
    [
        (None, "cannot read the file that P4MPLS_TOKENS_FILE names: No such file"),
        (b"# none yet\n", "has no token"),
        (b"s3cret", "line 1 of .* is not NAME"),
        (b"a read x\nb s3cret write", "line 2 of .* is not NAME"),
        (b"a read s3cret too", "is not NAME"),
        (b"s3cret! read a", "a name has"),
        ("a read s3cret\xe9".encode(), "only ASCII"),
        (b"a read s3cret\nb write s3cret", "line 2 .* same secret as line 1"),
        (b"a read own-s3cret", "same secret as P4MPLS_TOKEN"),
        (b"admin read s3cret", "same name as P4MPLS_TOKEN"),
        (b"a read s3cret\xff\0\xfe", "not text"),
    ],
)
def test_a_faulty_file_of_tokens_is_refused_without_quoting_it(tmp_path, monkeypatch, text, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("P4MPLS_TOKEN", "own-s3cret")
    monkeypatch.setenv("P4MPLS_TOKENS_FILE", "tokens" if text else "s3cret")
    (tmp_path / "tokens").write_bytes(text or b"")
    with pytest.raises(P4mplsError, match=words) as raised:
        tokens.configured()
    assert "s3cret" not in str(raised.value)


def test_only_the_newest_revisions_are_kept_if_it_is_asked(tmp_path):
    def kept():
        return [row["revision"] for row in api.get("/v1/revisions")["items"]]

    file = write_switches(tmp_path / "n.json", s=at(f"unix:{tmp_path}/away", switch()))
    networks = {}
    with Controller(file) as api:
        for number in range(2, 7):
            api.call("PUT", ROUTE.format(10 + number), {"tunnel": "t", "push": 99})
            networks[number] = api.get("/v1/network")
        assert kept() == [6, 5, 4, 3, 2, 1]
    with Controller(file, "--keep-revisions", "3") as api:
        assert kept() == [6, 5, 4] and api.get("/v1/network") == networks[6]
        api.call("PUT", ROUTE.format(9), {"tunnel": "none"}, 422)
        assert "no revision 3" in api.call("POST", "/v1/revisions/3/rollback", None, 404)["error"]
        api.call("POST", "/v1/revisions/4/rollback")
        assert kept() == [7, 6, 5] and api.get("/v1/network") == networks[4]


def test_it_lives_without_its_switch_and_is_ready_with_it(tmp_path, monkeypatch):
    """systemd hears of the start, and then from the event loop."""
    monkeypatch.chdir(tmp_path)
    file = write_switches(tmp_path / "n.json", s=at(address := "unix:s.sock", switch()))
    environment = {"P4MPLS_READ_TOKEN": "x", "NOTIFY_SOCKET": "notify", "WATCHDOG_USEC": "400000"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.settimeout(60)
        with Controller(file, environment=environment) as api:
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", *[b"WATCHDOG=1"] * 2]
            waiting = {"ready": False, "store": True, "switches": 1, "programmed": 0}
            assert api.get("/readyz", status=503) == waiting
            assert api.get("/readyz?switches=false") == waiting | {"ready": True}
            with switch_process("builtin", address, {}, tmp_path / "s.log"):
                wait_for(lambda: api.ask("GET", "/readyz").status == 200, "readiness")
                assert api.get("/v1/switches/s/status", authorization="Bearer x")["entries"]
            wait_for(lambda: api.ask("GET", "/readyz").body == waiting, "the loss of the switch")
            assert api.get("/healthz") == {"status": "ok"}


def test_a_store_that_hangs_is_asked_once_and_one_that_fails_is_not_ready(monkeypatch):
    monkeypatch.setattr(readiness, "PATIENCE_SECONDS", 0.01)
    asked, thaw = [], threading.Event()

    def latest():
        asked.append(None)
        thaw.wait(60)
        raise NotStored("away")

    probe = readiness.StoreProbe(SimpleNamespace(store=SimpleNamespace(latest=latest)))
    assert [loops.run(probe.answers()) for _ in range(3)] == [False] * 3
    assert len(wait_for(lambda: asked, "the question")) == 1
    monkeypatch.setattr(readiness, "PATIENCE_SECONDS", 60)
    thaw.set()
    assert loops.run(probe.answers()) is False


def test_the_error_that_ends_a_server_is_json_too():
    environment = os.environ | {"P4MPLS_LOG_FORMAT": "JSON"}
    done = p4mpls("switch", "-i", 'one\n"two"', env=environment)
    line = json.loads(done.stderr)
    assert (done.returncode, line["level"]) == (1, "critical") and '"two"' in line["message"]
