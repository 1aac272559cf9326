"""How `p4mpls run` starts: its store, its address, and switches that are not there yet."""

import os
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

from p4mpls.errors import P4mplsError
from p4mpls.service import store
from p4mpls.service.core import LARGE
from p4mpls.system.processes import switch_process
from rig import EASTWARD, switch
from running import Controller, at, needs_own_network, tables
from support import P4MPLS, ROOT, TARGETS, assert_refused, p4mpls, planned, wait_for, write_network

TTL = "/v1/switches/s/tunnels/t"


@pytest.fixture
def folder(tmp_path_factory):
    """Short enough for a Unix socket."""
    return tmp_path_factory.mktemp("run")


def write(folder, config, **reach):
    return write_network(folder / "net.json", at(f"unix:{folder}/s", config, **reach))


def run(file, *options):
    return p4mpls("run", file, "--state", file.parent / "c", "--listen", "0", *options)


def set_ttl(controller, ttl):
    controller.call("PUT", TTL, controller.get(TTL) | {"ttl": ttl})


@pytest.mark.parametrize("target", TARGETS)
def test_a_new_controller_changes_only_what_differs(folder, target):
    with switch_process(target, f"unix:{folder}/s", {}, folder / "s.log"):
        with Controller(write(folder, switch())) as controller:
            assert "pipeline set" in controller.says("ready")
        for config, writes in ((switch(), 0), (switch(ttl=9), 1)):
            with Controller(write(folder, config)) as controller:
                log = controller.says("ready")
            assert f"({writes} written)" in log and "pipeline set" not in log
        assert_refused(run(write(folder, switch(ttl=256))), "net.json:", "'256'")
        assert tables(f"unix:{folder}/s") == planned(switch(ttl=9))[0].entries


@pytest.mark.parametrize("target", TARGETS)
def test_a_wrong_device_id_is_named(folder, target):
    with (
        switch_process(target, f"unix:{folder}/s", {}, folder / "s.log"),
        Controller(write(folder, switch(), device_id=7)) as controller,
    ):
        assert "ready" not in controller.says("device")
        assert "device" in controller.status()["trouble"]


def test_only_a_built_in_switch_needs_no_address(folder):
    file = write_network(folder / "n.json", switch() | {"p4runtime": {"target": "bmv2"}})
    assert_refused(run(file), "'s' needs p4runtime")
    with Controller(write_network(file, switch())) as controller:
        address = controller.in_sync()["address"]
        assert tables(address) == planned(switch())[0].entries
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(tuple(address.split(":")))


def test_the_side_that_changed_wins(folder):
    with Controller(write(folder, switch())) as controller:
        set_ttl(controller, 9)
    controller.file.write_text("# By meaning, this is no change.\n" + controller.file.read_text())
    controller.file.rename(file := folder / "net.yaml")
    with Controller(file) as controller:
        assert controller.get(TTL)["ttl"] == 9 and "the store differs" in controller.says("are at")
    for ttl, revisions in ((9, 2), (10, 3)):
        with Controller(write(folder, switch(ttl=ttl))) as controller:
            assert controller.get(TTL)["ttl"] == ttl
            assert len(controller.get("/v1/revisions")["items"]) == revisions


@pytest.mark.parametrize("prefer, ttl", [("file", 10), ("store", 9)])
def test_if_both_changed_the_user_chooses(folder, prefer, ttl):
    with Controller(write(folder, switch())) as controller:
        set_ttl(controller, 9)
    file = write(folder, switch(ttl=10))
    assert_refused(run(file), "switches/s/tunnels/t", '"ttl":9', '"ttl":10', "--prefer")
    for options in (["--prefer", prefer], []):
        with Controller(file, *options) as controller:
            assert controller.get(TTL)["ttl"] == ttl


def test_two_controllers_cannot_open_one_store(folder):
    with Controller(write(folder, switch())) as controller:
        assert_refused(run(controller.file), "another controller", controller.state)


@needs_own_network
def test_the_defaults(folder):
    """A link to the file has the file's store. The default port is taken, and so not used."""
    (link := folder / "link.json").symlink_to(write(folder, switch()))
    environment = os.environ | {"XDG_STATE_HOME": str(folder / "state")}
    with socket.create_server(("127.0.0.1", 8080)), (folder / "log").open("w") as log:
        first = subprocess.Popen([*P4MPLS, "run", link], stderr=log, env=environment)
        try:
            said = wait_for(lambda: "are at" in (t := (folder / "log").read_text()) and t, "a URL")
            assert "127.0.0.1:8080 is taken" in said and "http://127.0.0.1:8080" not in said
            second = p4mpls("run", folder / "net.json", env=environment)
            assert_refused(second, "another controller", folder / "state/p4mpls")
        finally:
            first.terminate()
            assert first.wait(30) == 0
        assert_refused(run(link, "--listen", "8080"), "127.0.0.1:8080", "in use")
    assert_refused(run(link, "--listen", "0.0.0.0:0"), "P4MPLS_TOKEN")


def test_a_store_of_format_1_opens_whole(folder):
    (folder / "c").mkdir()
    with closing(sqlite3.connect(folder / "c" / store.FILE_NAME)) as database:
        database.executescript((ROOT / "tests/stores/format-1.sql").read_text())
    (file := folder / "net.yaml").write_text((ROOT / "tests/stores/format-1.yaml").read_text())
    with Controller(file) as controller:
        route = "/v1/switches/pe1/vrfs/red/routes/10.9.0.0/16"
        assert controller.get(route)["push"] == [77]
        assert list(controller.get("/v1/network?expand=true")["switches"]["pe2"]["labels"]) == [
            "985455"
        ]
        assert controller.call("POST", "/v1/revisions/1/rollback")["revision"] == 3
        controller.get(route, status=404)


def test_a_migration_keeps_the_data_and_happens_whole_or_not_at_all(folder, monkeypatch):
    with store.open_store(folder) as opened:
        opened.commit("first", [store.Delta("a", None, "1")], {}, {})
    steps = list(store.MIGRATIONS)
    monkeypatch.setattr(store, "MIGRATIONS", [*steps, "DELETE FROM objects; nonsense;"])
    with pytest.raises(P4mplsError, match="nonsense"), store.open_store(folder):
        pass
    step = "UPDATE objects SET body = body || '0'; UPDATE deltas SET new = new || '0';"
    monkeypatch.setattr(store, "MIGRATIONS", [*steps, step])
    for _ in range(2):
        with store.open_store(folder) as opened:
            assert opened.objects() == [("a", "10")]
    monkeypatch.setattr(store, "MIGRATIONS", steps)
    with pytest.raises(P4mplsError, match="use a newer one"), store.open_store(folder):
        pass


def test_a_file_that_is_no_store_is_left_alone(folder):
    path = folder / store.FILE_NAME
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE TABLE theirs (x)")
    for content, words in ((path.read_bytes(), "other program"), (b"x" * 999, "not a database")):
        path.write_bytes(content)
        with pytest.raises(P4mplsError, match=words), store.open_store(folder):
            pass
        assert path.read_bytes() == content


def test_a_large_file_seeds_the_store_whole(tmp_path):
    """Its switch is programmed first. A second start must find nothing to change."""
    config = switch(labels={n: {"swap": n, **EASTWARD} for n in range(1000, 1000 + LARGE // 2)})
    api = Controller(write_network(tmp_path / "n.json", config))
    for _ in range(2):
        with api:
            assert api.in_sync()["entries"] > LARGE
            assert [each["revision"] for each in api.get("/v1/revisions")["items"]] == [1]
            assert api.get("/v1/switches/s/labels/9999")["swap"] == [9999]
