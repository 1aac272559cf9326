"""The API is what its two descriptions say: the manual, and the OpenAPI document."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from running import Controller, needs_own_network
from support import ROOT

BIN = Path(sys.executable).parent


@pytest.fixture
def api(tmp_path):
    with Controller(Path(shutil.copy(ROOT / "examples/three-sites.yaml", tmp_path))) as made:
        for name in ("pe1", "pe2", "pe3"):
            made.in_sync(name)
        yield made


@pytest.mark.skipif(not shutil.which("curl"), reason="needs curl")
def test_every_example_prints_what_the_manual_shows(api):
    text = (ROOT / "docs/rest.md").read_text()
    blocks = "".join(re.findall(r"(?s)```console\n(.*?)```", text))
    examples = [each.partition("\n") for each in re.split(r"(?m)^\$ ", blocks)[1:]]
    assert len(examples) == text.count("\n$ ") > 15
    script = "".join(f"{command}\nprintf '\\0'\n" for command, _, _ in examples)
    environment = {"P4MPLS_URL": api.url, "PATH": f"{BIN}:{os.environ['PATH']}"}
    done = subprocess.run(
        ["bash", "-ec", script], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    for (command, _, shown), printed in zip(examples, done.stdout.split("\0")[:-1], strict=True):
        pattern = ".*".join(map(re.escape, shown.split("...")))
        assert re.fullmatch(pattern, printed, re.DOTALL), f"{command}\n{printed}"


@needs_own_network  # A body may give a switch any address.
def test_schemathesis_finds_no_server_error(api, tmp_path):
    checks = "not_a_server_error,status_code_conformance,response_schema_conformance"
    command = [BIN / "schemathesis", "run", f"{api.url}/openapi.json", "--checks", checks]
    command += ["--seed", "1", "--generation-database", "none", "--no-color"]
    command += ["--max-examples", os.environ.get("REST_EXAMPLES", "10")]
    command += ["--phases", "examples,fuzzing", "--suppress-health-check", "all"]
    environment = {"PATH": os.environ["PATH"]}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    operations = sum(map(len, api.get("/openapi.json")["paths"].values()))
    assert done.returncode == 0 and f"Tested: {operations}" in done.stdout, done.stdout[-9000:]
