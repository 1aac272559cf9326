"""`p4mpls --version`, and completion in real shells."""

import os
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from support import ROOT, assert_refused, p4mpls

ENV = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
# Each prints what the shell would offer for the line in $LINE.
ASK = {
    "bash": 'eval "$(p4mpls completion bash)"; COMP_WORDS=($LINE); '
    "COMP_CWORD=$((${#COMP_WORDS[@]} - 1)); "
    '$(complete -p p4mpls | grep -o "_p4mpls[a-z_]*") p4mpls; echo "${COMPREPLY[@]}"',
    "zsh": 'compdef() { f=$1; }; _arguments() { echo "$@"; }; eval "$(p4mpls completion zsh)"; '
    "words=(${=LINE}); CURRENT=$#words; $f",
    "fish": "p4mpls completion fish | source; complete -C $LINE",
}


def test_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    done = p4mpls("--version")
    assert (done.returncode, done.stdout) == (0, f"p4mpls {version}\n")


@pytest.mark.parametrize("shell", ASK)
@pytest.mark.parametrize(
    "line, offered, not_offered",
    [
        ("p4mpls re", "replay", "rollback"),
        ("p4mpls replay --an", "--any-mac", "--out"),
        ("p4mpls lab two-v", "two-vpns", "two-sites"),
        ("p4mpls demo --target bm", "bmv2", "builtin"),
    ],
)
def test_completion(tmp_path, shell, line, offered, not_offered):
    if not shutil.which(shell):
        pytest.skip(f"needs {shell}")
    env = ENV | {"LINE": line, "HOME": str(tmp_path)}
    done = subprocess.run(
        [shell, *["--no-config"] * (shell == "fish"), "-c", ASK[shell]],
        env=env,
        capture_output=True,
        text=True,
    )
    assert offered in done.stdout and not_offered not in done.stdout, done


def test_an_unknown_shell():
    assert_refused(p4mpls("completion", "csh"), "csh", "fish")


@pytest.mark.parametrize("arguments", [["--version"], []])
def test_neither_waits_for_the_controller_to_load(arguments):
    asked = {"_P4MPLS_COMPLETE": "complete_bash", "COMP_WORDS": "p4mpls lab t", "COMP_CWORD": "2"}
    env = ENV | {"PYTHONPROFILEIMPORTTIME": "1"} | ({} if arguments else asked)
    done = p4mpls(*arguments, env=env)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout and "typer" in imported
    assert not imported & {"p4mpls.model", "grpc", "fastapi", "yaml", "mininet"}
