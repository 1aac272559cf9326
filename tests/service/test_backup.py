"""Backups, restores, moves between the two kinds of store, and damage."""

import os
import random
import shutil
import sqlite3
import threading
import time
from contextlib import closing, contextmanager
from itertools import count, pairwise

import pytest
from typer.testing import CliRunner

from p4mpls.cli import app
from p4mpls.errors import P4mplsError
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.service.backup import RESTORED, back_up, nonces_after, restore
from p4mpls.service.damage import Damaged
from p4mpls.service.store import FILE_NAME, Delta, Store, default_folder, open_store
from postgres import postgres  # noqa: F401
from rig import switch
from running import Controller, at, write_switches
from support import ROOT

KINDS = ("sqlite", "postgresql")
HOUR = 3600 * 10**9


@pytest.fixture
def new_place(request, tmp_path):
    numbers = count()

    def make(kind):
        if kind == "sqlite":
            return tmp_path / f"state ?#{next(numbers)}"
        return request.getfixturevalue("postgres").database()

    return make


@contextmanager
def opened(place):
    if isinstance(place, str):
        from p4mpls.service.postgresql import PostgresStore
    with closing(PostgresStore(place)) if isinstance(place, str) else open_store(place) as store:
        yield store


def filled(place, objects=3):
    with opened(place) as store:
        made = [Delta(f"a/{n}", None, f'{{"push": [{7000 + n}]}}') for n in range(objects)]
        store.commit("one", made, {("s", "hop", "é"): 7}, {"memory/s": {"shut": ["t"]}})
        store.commit("two", [Delta("a/0", made[0].new, '"é \\n"')], {}, {}, "alice")
        store.retract(store.commit("refused", [Delta("b", None, "1")], {}, {}))
    return place


def contents(place):
    with opened(place) as store:
        return [(table, tuple(row)) for table, row in store.dump() if row[0] != "nonces"]


def files(folder):
    """SQLite's index of its log is scratch, which any reader may write."""
    found = (path for path in folder.rglob("*") if path.is_file())
    return {path: path.read_bytes() for path in found if not path.name.endswith(("-shm", "lock"))}


def command(*arguments, **environment):
    result = CliRunner().invoke(app, list(map(str, arguments)), env=environment)
    if result.exception:
        raise result.exception
    return result.output


def test_a_running_controller_is_backed_up_and_comes_back_with_its_revisions(tmp_path):
    file = write_switches(tmp_path / "n.json", s=at(f"unix:{tmp_path}/away", switch()))
    route = "/v1/switches/s/labels/{}"
    saved, stop, answers = tmp_path / "saved", threading.Event(), []

    def write():
        for label in count(5000):
            reply = api.call("PUT", route.format(label), {"pop": True, "vrf": "red"})
            answers.append(reply["revision"])
            if stop.is_set():
                return

    with Controller(file) as api:
        api.call("PUT", route.format(4999), {"pop": True, "vrf": "red"})
        (writer := threading.Thread(target=write)).start()
        try:
            while len(answers) < 5 and writer.is_alive():
                back_up(api.state, saved)
            acknowledged = answers[-1]
            said = command("backup", saved, "--state", api.state)
        finally:
            stop.set()
            writer.join()
        with pytest.raises(P4mplsError, match="another controller is using"):
            command("restore", saved, "--state", api.state, "--replace")
        revision = int(said.split()[-1])
        assert revision >= acknowledged
        api.call("POST", "/v1/revisions/1/rollback")
        last = api.call("POST", f"/v1/revisions/{revision}/rollback")["revision"]
        network, revisions = api.get("/v1/network"), api.get("/v1/revisions")["items"]
    assert saved.stat().st_mode & 0o777 == 0o600
    assert "replaced-" in command("restore", saved, "--state", api.state, "--replace")
    with api:
        assert api.get("/v1/network") == network
        assert api.get("/v1/revisions")["items"] == revisions[-revision:]
        assert api.call("POST", "/v1/revisions/1/rollback")["revision"] == last + 1
        api.get(route.format(4999), status=404)


def test_a_store_moves_to_postgresql_and_back_whole(new_place, tmp_path):
    places = [filled(new_place("sqlite")), new_place("postgresql"), new_place("sqlite")]
    before, saved = contents(places[0]), tmp_path / "saved"
    for step in pairwise(places):
        for verb, place in zip(("backup", "restore"), step, strict=True):
            if isinstance(place, str):
                said = command(verb, saved, P4MPLS_STORE=place)
            else:
                said = command(verb, saved, "--state", place, P4MPLS_STORE="not this one")
            assert said.endswith(": 3 objects and 2 revisions, up to revision 2\n")
            assert "s3cret" not in said
        assert contents(step[1]) == before
    assert sorted(path.name for path in tmp_path.iterdir() if path.is_file()) == ["saved"]


def test_the_default_store_is_found_by_its_network_file(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (file := tmp_path / "net.yaml").touch()
    filled(default_folder(file))
    assert "3 objects" in command("backup", tmp_path / "saved", "--network", file)
    for arguments, words in {
        (): "name the store with one of",
        ("--network", file, "--state", tmp_path): "name the store with one of",
        ("--network", tmp_path / "typo.yaml"): "no such file",
        ("--state", tmp_path / "typo"): "cannot read the store in .*typo: No such file",
        ("--state", "postgresql://u:s3cret@/db"): "a URL goes with --store$",
    }.items():
        with pytest.raises(P4mplsError, match=words):
            command("backup", tmp_path / "saved", *arguments)


@pytest.mark.parametrize("kind", KINDS)
def test_a_store_that_is_there_goes_only_with_replace(new_place, tmp_path, kind):
    back_up(source := filled(new_place("sqlite"), 1), saved := tmp_path / "saved")
    before = contents(place := filled(new_place(kind)))
    with pytest.raises(P4mplsError, match="has a store already; --replace"):
        restore(saved, place)
    assert contents(place) == before
    kept = restore(saved, place, replace=True).kept
    assert contents(place) == contents(source)
    assert kind == "postgresql" or contents(kept) == before


def test_postgresql_is_not_restored_under_a_living_node(new_place, tmp_path):
    back_up(filled(new_place("sqlite"), 1), saved := tmp_path / "saved")
    before = contents(url := filled(new_place("postgresql")))
    with opened(url) as store:
        store.database.run("INSERT INTO nodes VALUES ('n1', '', '', '', '', now() + '1 hour')")
    with pytest.raises(P4mplsError, match="stop its nodes first: 'n1'"):
        restore(saved, url, replace=True)
    assert contents(url) == before


def test_a_backup_overwrites_only_a_backup(new_place, tmp_path):
    place = filled(new_place("sqlite"))
    (network := tmp_path / "net.yaml").write_text("version: 1")
    before = files(tmp_path)
    for path in (network, place / FILE_NAME, place):
        with pytest.raises(P4mplsError, match="exists and is no backup"):
            back_up(place, path)
    for path, words in ((network, "is no backup"), (tmp_path / "typo", "No such file")):
        with pytest.raises(P4mplsError, match=words):
            restore(path, place, replace=True)
    assert files(tmp_path) == before
    with pytest.raises(P4mplsError, match=r"cannot write .*: No such file"):
        back_up(place, tmp_path / "typo/saved")


def test_a_backup_cannot_be_used_as_a_store(new_place):
    (folder := new_place("sqlite")).mkdir()
    back_up(filled(new_place("sqlite")), folder / FILE_NAME)
    with pytest.raises(P4mplsError, match="is a backup"), open_store(folder):
        pass


def test_a_copy_of_the_released_store_is_restored(new_place, tmp_path):
    (copy := tmp_path / "copy").mkdir()
    with closing(sqlite3.connect(copy / FILE_NAME)) as database:
        database.executescript((ROOT / "tests/stores/0.1.0.sql").read_text())
    restore(copy, place := new_place("sqlite"))
    assert contents(place) == contents(copy)


@pytest.mark.skipif(os.geteuid(), reason="needs root")
def test_what_root_restores_belongs_to_the_owner_of_the_folder(new_place, tmp_path):
    back_up(filled(new_place("sqlite")), saved := tmp_path / "saved")
    (folder := new_place("sqlite")).mkdir()
    os.chown(folder, 1234, 1234)
    restore(saved, folder)
    assert {p.name: p.stat().st_uid for p in folder.iterdir()} == {FILE_NAME: 1234, "lock": 1234}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("step", [HOUR, 0, -HOUR], ids=["right", "stopped", "backwards"])
def test_no_nonce_repeats_after_restores(new_place, tmp_path, monkeypatch, kind, step):
    """Two backups are each restored twice where the store is lost, and once over it."""
    now, taken = time.time_ns(), []
    monkeypatch.setattr(time, "time_ns", lambda: now)

    def use(place):
        nonlocal now
        with opened(place) as store:
            nonces = Nonces(store.fact("nonces") or 0, lambda n: store.set_facts({"nonces": n}))
            taken.extend(nonces.take() for _ in range(3))
        now += step

    place = filled(new_place(kind))
    for saved in (tmp_path / "first", tmp_path / "second"):
        use(place)
        back_up(place, saved)
        use(place)
        for is_lost in (True, True, False):
            restore(saved, place := new_place(kind) if is_lost else place, replace=not is_lost)
            use(place)
        assert taken[-1] == max(taken[-6:])
    assert len(set(taken)) == len(taken) == 30


def test_where_a_restored_series_starts():
    now = time.time_ns()
    assert nonces_after(3 * now, now - 1, now) == RESTORED + now
    assert nonces_after(RESTORED + now + HOUR, now - 1, now) > RESTORED + now + 1000 * HOUR
    with pytest.raises(P4mplsError, match="used up"):
        nonces_after((1 << 64) - 1, 0, now)


def _replaced(old, new):
    return lambda data: data.replace(old, new, 1)


DAMAGE = {
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
    "its header": lambda data: b"x" * 16 + data[16:],
    "its schema": _replaced(b"CREATE TABLE deltas", b"CREATE T\xffBLE deltas"),
    "a page of zeros": lambda data: data[:-8192] + bytes(4096) + data[-4096:],
    "not JSON": _replaced(b'{"push": [7100]}', b'{"push": [7100]]'),
    "another label": _replaced(b"[7100]", b"[7101]"),
    "a fact": _replaced(b'{"shut"', b"{'shut'"),
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_store_is_named_left_alone_and_replaced(new_place, tmp_path, how):
    before = contents(place := filled(new_place("sqlite"), 500))
    back_up(place, saved := tmp_path / "saved")
    contents(place)
    (path := place / FILE_NAME).write_bytes(broken := DAMAGE[how](path.read_bytes()))
    found = files(tmp_path)
    with pytest.raises(Damaged, match="left as it is") as raised, open_store(place):
        pass
    assert f"the store {path} is damaged: " in str(raised.value)
    with pytest.raises(Damaged, match="No backup was made"):
        back_up(place, saved)
    assert files(tmp_path) == found
    assert (restore(saved, place, replace=True).kept / FILE_NAME).read_bytes() == broken
    assert contents(place) == before


def test_the_log_of_a_crashed_and_damaged_store_is_left_alone_too(new_place, tmp_path):
    before = contents(place := filled(new_place("sqlite"), 500))
    back_up(place, saved := tmp_path / "saved")
    with open_store(place) as store:
        store.set_facts({"only": "in the log"})
        shutil.copytree(place, crashed := new_place("sqlite"))
    (path := crashed / FILE_NAME).write_bytes(DAMAGE["another label"](path.read_bytes()))
    found = files(crashed)
    with pytest.raises(Damaged), open_store(crashed):
        pass
    assert files(crashed) == found and len(found) == 2
    restore(saved, crashed, replace=True)
    assert contents(crashed) == before


def test_damage_in_postgresql_spoils_no_backup(new_place, tmp_path):
    back_up(url := filled(new_place("postgresql")), saved := tmp_path / "saved")
    with opened(url) as store:
        store.database.run("UPDATE objects SET body = '{' WHERE path = 'a/1'")
    good = saved.read_bytes()
    with pytest.raises(Damaged, match=r"postgresql://.* is damaged: the object a/1 is not JSON"):
        back_up(url, saved)
    assert saved.read_bytes() == good


def test_a_backup_with_any_byte_changed_is_refused_or_restores_the_same(new_place, tmp_path):
    before = contents(place := filled(new_place("sqlite")))
    back_up(place, saved := tmp_path / "saved")
    good, chance, refused = saved.read_bytes(), random.Random(17), 0
    for offset in chance.sample([offset for offset, byte in enumerate(good) if byte], 150):
        flipped = good[offset] ^ 1 << chance.randrange(8)
        saved.write_bytes(good[:offset] + bytes([flipped]) + good[offset + 1 :])
        try:
            restore(saved, other := new_place("sqlite"))
        except P4mplsError:
            refused += 1
            assert not (other / FILE_NAME).exists()
        else:
            with closing(Store(str(other / FILE_NAME))) as store:
                assert [each for each in store.dump() if each[1][0] != "nonces"] == before, at
    assert refused > 50
