"""The tutorial's files are saved and its commands are run, as a reader would."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from manual import blocks, shows
from p4mpls.lab import catalogue
from support import ROOT

PAGE = "docs/tutorial.md"
BLOCKS = blocks(PAGE)
SESSION = "".join(text for language, text in BLOCKS if language == "console")
EXAMPLES = [each.partition("\n")[::2] for each in re.split(r"(?m)^\$ ", SESSION)[1:]]
# Said once on a machine, by whichever command first needs the built-in switch.
COMPILING = re.compile(r"(?im)^compiling .*\n")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tutorial")
    for language, text in BLOCKS:
        if language in ("yaml", "python"):
            (folder / re.match(r"# (\S+)\n", text)[1]).write_text(text)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}

    def run(command):
        done = subprocess.run(
            ["bash", "-c", f"exec 2>&1; {command}"],
            cwd=folder,
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}"
        return COMPILING.sub("", done.stdout)

    return run


def test_every_command_prints_what_the_page_shows(run):
    assert len(EXAMPLES) == (ROOT / PAGE).read_text().count("\n$ ") > 10
    for command, shown in EXAMPLES:
        if command.startswith("tshark") and not shutil.which("tshark"):
            pytest.skip("the last command needs tshark")
        printed = run(command)
        assert shows(shown, printed), f"{command}\n{printed}"
        for word in ("DROPPED", "warning"):
            assert (word in printed) == (word in shown), f"{command}\n{printed}"


def test_it_ends_with_a_lab_that_is_shipped():
    assert re.search(r"p4mpls lab (\S+)", BLOCKS[-1][1])[1] in catalogue.labs()


def test_output_that_differs_from_a_page_is_noticed():
    assert shows("a\n  ...\nc ... e\n", "a\nb\nc d e\n") and shows("", "")
    for shown in ("c d e\n...\na\n", "a\nc d e\n", "a\n...\nc\n", ""):
        assert not shows(shown, "a\nb\nc d e\n")
