"""Taking over from release 0.1.0: its store, and a switch that it programmed."""

import json
import re
import sqlite3
import time
from contextlib import closing

import pytest

from p4mpls.service.store import FILE_NAME
from release import needs_release
from running import Controller
from support import ROOT, TARGETS, in_namespace, needs_namespaces

STORES = ROOT / "tests/stores"
S = "/v1/switches/s"


@needs_namespaces
@needs_release
def test_the_released_switch_keeps_its_pipeline_until_a_change_needs_more():
    in_namespace("upgrades.the_released_switch_keeps_its_pipeline")


@needs_namespaces
@needs_release
@pytest.mark.parametrize("target", TARGETS)
def test_the_released_pipeline_is_changed_in_service(target):
    in_namespace("upgrades.the_pipeline_changes_in_service", target)


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
def test_a_change_of_pipeline_that_was_cut_short_is_finished(target):
    in_namespace("upgrades.a_change_that_was_cut_short_is_finished", target)


def test_the_released_store_opens_whole(tmp_path, monkeypatch):
    """Its switches are away. The path MTU in it is made fresh, since it lasts ten minutes."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "c").mkdir()
    dump = (STORES / "0.1.0.sql").read_text("utf-8")
    dump = re.sub(r'"until": \d+', f'"until": {time.time() + 500:.0f}', dump)
    (file := tmp_path / "net.yaml").write_bytes((STORES / "0.1.0.yaml").read_bytes())
    golden = json.loads((STORES / "0.1.0-ids.json").read_text("utf-8"))

    def displaced():
        return {(kind, text, n) for _, kind, text, n in db.execute("SELECT * FROM displaced_ids")}

    def labels():
        switch = api.get("/v1/network?expand=true")["switches"]["s"]
        return {int(label) for label in switch["labels"] if int(label) >= 110}

    stored = {(k, *each) for k, ids in golden["displaced"].items() for each in ids.items()}
    with closing(sqlite3.connect(tmp_path / "c" / FILE_NAME)) as db:
        db.executescript(dump)
        with Controller(file) as api:
            assert len(api.get("/v1/revisions")["items"]) == 3
            assert displaced() == stored and labels() == {120, 121, 122, 985456}
            mtus = {row["name"]: row.get("path_mtu") for row in api.status()["tunnels"]}
            assert mtus["t"] == 1400
            assert api.call("POST", "/v1/revisions/2/rollback")["revision"] == 4
            assert displaced() == stored and {110, 120, 985455, 985456} < labels()
            api.call("POST", "/v1/revisions/1/rollback")
            assert displaced() == set() and labels() == {110, 111, 112, 985455, 985456}
