"""The committed compiler output belongs to the committed source, and to the controller."""

import base64
import json
import shutil

import pytest

import pipeline as script
from p4mpls.p4runtime.codes import Encap, Origin, Reason
from p4mpls.p4runtime.pipeline import read_pipeline, shipped_pipeline
from p4mpls.p4runtime.tables import CHIP_TABLES, NOT_TABLES, RANKS
from p4mpls.system.shipped import PREBUILT
from support import SIMULATED

V1MODEL = PREBUILT / "v1model"


@pytest.mark.parametrize("target", ["v1model", *SIMULATED])
def test_it_is_not_stale(target):
    assert script.is_fresh(target), "run make pipeline"


def test_the_hash_covers_the_options_that_a_tofino_program_includes(tmp_path, monkeypatch):
    for name, text in (("tna/main", '"../options/a.p4"'), ("options/a", '"b.p4"')):
        (path := tmp_path / f"{name}.p4").parent.mkdir(exist_ok=True)
        path.write_text(f"#include {text}")
    monkeypatch.setattr(script, "SOURCES", tmp_path)

    def after_editing(name):
        (tmp_path / "options" / name).write_text(name)
        return script.source_hash("tna")

    before = script.source_hash("tna")
    assert before == after_editing("unused.p4") != after_editing("b.p4")


@pytest.mark.skipif(not shutil.which(script.COMPILER), reason="needs p4c-bm2-ss on PATH")
def test_p4c_makes_the_same(tmp_path):
    script.compile_v1model(tmp_path)
    made, kept = (json.loads((each / "build.json").read_text()) for each in (tmp_path, V1MODEL))
    if made["compiler"] != kept["compiler"]:
        pytest.skip(f"it compiles, but {made['compiler']} is not {kept['compiler']}")
    for name in ("bmv2.json", "p4info.json"):
        assert (tmp_path / name).read_bytes() == (V1MODEL / name).read_bytes()


@pytest.mark.skipif(not shutil.which(script.COMPILER), reason="needs p4c-bm2-ss on PATH")
def test_p4c_makes_the_same_simulation(tmp_path):
    """And outside prebuilt/ it has a P4Info of its own, with the Tofino compiler's tables."""
    script.compile_simulation("tna-sim", tmp_path)
    kept = PREBUILT / "tna-sim"
    assert read_pipeline(tmp_path, "tna-sim").sizes == shipped_pipeline("tna-sim").sizes
    if (tmp_path / "build.json").read_text() != (kept / "build.json").read_text():
        pytest.skip("it compiles, but by another version of p4c")
    assert (tmp_path / "bmv2.json").read_bytes() == (kept / "bmv2.json").read_bytes()


def test_it_names_no_source_and_no_path():
    for path in PREBUILT.glob("*/*"):
        assert "source_info" not in path.read_text() and '"/' not in path.read_text()


@pytest.mark.parametrize("codes", [Encap, Origin, Reason])
def test_the_controller_has_the_same_codes(codes):
    enums = json.loads((V1MODEL / "p4info.json").read_text())["typeInfo"]["serializableEnums"]
    members = enums[codes.__name__]["members"]
    theirs = {each["name"]: int.from_bytes(base64.b64decode(each["value"])) for each in members}
    assert {code.name: code.value for code in codes} == theirs


def test_the_reconciler_looks_after_every_table():
    ranked = {table for rank in RANKS for table in rank} - NOT_TABLES
    v1model = set(read_pipeline(V1MODEL, "bmv2").sizes) - NOT_TABLES
    chips = {table for target in SIMULATED for table in shipped_pipeline(target).sizes}
    assert (ranked, chips - v1model) == (v1model | chips, set(CHIP_TABLES))
