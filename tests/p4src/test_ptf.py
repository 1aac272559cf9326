import re
import subprocess
import sys
import unittest
from xml.etree import ElementTree

import pytest
from ptf import testutils

import report
import tunnels
from support import (
    AS_ROOT,
    ROOT,
    SIMULATED,
    TARGETS,
    assert_refused,
    in_namespace,
    needs_namespaces,
)

SOURCE = "".join(path.read_text() for path in (ROOT / "ptf_tests/suite").glob("*.py"))
CONFORMANCE = (ROOT / "docs/conformance.md").read_text()
TAGS = re.findall(r"(?m)^@rows\((.*)\)", SOURCE)
# A test skips where `check` refuses its network, so a rule that refused too much would go unseen.
LEAST_RUN = {"tna-sim": 128, "t2na-sim": 131}


@needs_namespaces
@pytest.mark.parametrize("target", [*TARGETS, *SIMULATED])
def test_the_suite_passes(target, tmp_path):
    command = [*AS_ROOT, sys.executable, ROOT / "ptf_tests/run.py", "--target", target]
    command += ["--junit", tmp_path / "junit.xml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    output = done.stdout + done.stderr
    assert done.returncode == 0 and f"{len(TAGS)} tests on {target}" in output, output[-12000:]
    totals = (suite := ElementTree.parse(tmp_path / "junit.xml").getroot()).attrib
    assert (totals["tests"], totals["failures"], totals["errors"]) == (str(len(TAGS)), "0", "0")
    assert len(TAGS) - int(totals["skipped"]) >= LEAST_RUN.get(target, len(TAGS))
    skipped = {case.get("name") for case in suite if case.find("skipped") is not None}
    on_all = "".join(re.findall(r"(?m)^.*\| All \|$", CONFORMANCE))
    assert skipped.isdisjoint(re.findall(r"`(\w+)`", on_all)), "docs/conformance.md says All"


def test_a_failure_shows_in_the_table_and_in_junit():
    def result(rows, outcome):
        return {
            "module": "m",
            "name": "n",
            "rows": rows,
            "outcome": outcome,
            "detail": "<why>",
            "seconds": 1,
        }

    results = [result(["L1", "L2"], "passed"), result(["L2"], "failed"), result(["L3"], "skipped")]
    lines = report.table(results, ["L1", "L2", "L3", "L4"]).splitlines()[1:]
    assert [re.split("  +", line)[1:] for line in lines] == [
        ["3032 2.1", "pass 1 passed"],
        ["3032 2.4", "FAIL 1 failed, 1 passed"],
        ["3032 2.4.2", "skip 1 skipped"],
        ["3032 2.2", "not run"],
    ]
    assert b"<failure>&lt;why&gt;</failure>" in ElementTree.tostring(report.as_junit(results, "t"))


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
def test_on_a_switch_that_is_already_running(target):
    in_namespace("ptf_on_a_switch_started_separately", target)


@pytest.mark.parametrize(
    "arguments, ports, words",
    [
        ("--rows T3,T99", "", "no test has the row 'T99'"),
        ("--target tofino", "", "needs the ADDRESS and the PORTS"),
        ("--address unix:s", "", "ADDRESS and PORTS go together"),
        ("--address unix:s --ports gone", "", "cannot read gone"),
        ("--address unix:s --ports ports", "1@lo\n", "has 1 ports, and the tests need 4"),
        ("--address unix:s --ports ports", "1@lo\n2 lo\n", "ports:2: '2 lo' repeats"),
        ("--address unix:s --ports ports", "\nlo\n", "ports:2: 'lo' is not PORT@INTERFACE"),
        ("--address unix:s --ports ports", "1@gone\n", "no interface named 'gone'"),
        ("--pipeline gone", "", "cannot read the pipeline"),
    ],
)
def test_bad_arguments(tmp_path, arguments, ports, words):
    (tmp_path / "ports").write_text(ports)
    command = [sys.executable, ROOT / "ptf_tests/run.py", *arguments.split()]
    assert_refused(subprocess.run(command, cwd=tmp_path, capture_output=True, text=True), words)


def test_what_a_target_lacks_is_skipped_by_name(monkeypatch):
    monkeypatch.setattr(testutils, "TEST_PARAMS", {"p4runtime": {"target": "tofino"}})
    with pytest.raises(unittest.SkipTest, match="T14 on tofino: the chip cannot shorten a frame"):
        tunnels.T14PaddingIsLeftBehind().setUp()


def test_the_manual_and_the_suite_have_the_same_rows():
    described = re.findall(r"(?m)^\| ([A-Z][0-9]+) \|", (ROOT / "docs/behaviour.md").read_text())
    assert set(described) == set(re.findall(r"[A-Z][0-9]+", "".join(TAGS)))


def test_the_conformance_page_names_real_tests():
    named = set(re.findall(r"`([A-Z][0-9]+[A-Z]\w+)`", CONFORMANCE))
    assert len(named) > 50 and named <= set(re.findall(r"(?m)^class (\w+)", SOURCE))
