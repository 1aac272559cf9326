import re
import subprocess
import sys

import pytest

from support import AS_ROOT, ROOT, TARGETS, needs_namespaces

SOURCE = "".join(path.read_text() for path in (ROOT / "ptf_tests/suite").glob("*.py"))
TAGS = re.findall(r"(?m)^@rows\((.*)\)", SOURCE)


@needs_namespaces
@pytest.mark.parametrize("target", TARGETS)
def test_the_suite_passes(target):
    command = [*AS_ROOT, sys.executable, ROOT / "ptf_tests/run.py", "--target", target]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900)
    output = done.stdout + done.stderr
    assert done.returncode == 0 and f"Ran {len(TAGS)} tests" in output, output[-8000:]


def test_the_manual_and_the_suite_have_the_same_rows():
    described = re.findall(r"(?m)^\| ([A-Z][0-9]+) \|", (ROOT / "docs/behaviour.md").read_text())
    assert set(described) == set(re.findall(r"[A-Z][0-9]+", "".join(TAGS)))
