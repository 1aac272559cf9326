import re
import subprocess
import sys
import unittest

import pytest
from ptf import testutils

import tunnels
from support import AS_ROOT, ROOT, TARGETS, assert_refused, in_namespace, needs_namespaces

SOURCE = "".join(path.read_text() for path in (ROOT / "ptf_tests/suite").glob("*.py"))
TAGS = re.findall(r"(?m)^@rows\((.*)\)", SOURCE)


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
def test_the_suite_passes(target):
    command = [*AS_ROOT, sys.executable, ROOT / "ptf_tests/run.py", "--target", target]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    output = done.stdout + done.stderr
    assert done.returncode == 0 and f"Ran {len(TAGS)} tests" in output, output[-8000:]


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
