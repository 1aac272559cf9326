"""`p4mpls lab`: the Mininet prompt, or one command at it."""

import os
import socket
import sys
from collections.abc import Iterable
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.errors import P4mplsError
from p4mpls.lab.commands import UNKNOWN_COMMAND as UNKNOWN_COMMAND
from p4mpls.lab.commands import Commands
from p4mpls.lab.isolation import isolated
from p4mpls.lab.network import require_lab, running_lab, say


def run_lab(file: NetworkFile, target: str, command: str | None, check: bool = False) -> int:
    checks = require_lab(file).checks
    if check and command is not None:
        raise P4mplsError("--check and --run: give only one")
    if check and not checks:
        raise P4mplsError(f"{file.path} has no lab.checks, which lists the commands to run")

    # A socket stays in the network where it was made.
    outside = socket.create_server(("127.0.0.1", 0))
    os.environ["P4MPLS_URL"] = f"http://127.0.0.1:{outside.getsockname()[1]}"
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:{Path(sys.executable).parent}"

    def work(folder: Path) -> int:
        with running_lab(file, target, folder, outside) as lab:
            interactive = not check and command is None and sys.stdin.isatty()
            prompt = Commands(lab.mininet, interactive, lab.controller)
            if check:
                return _run_checks(prompt, checks)
            if not interactive:
                return _run_script(prompt, sys.stdin if command is None else [command])
            say("Ready. Try nodes, net or pingall. End with exit, or Ctrl-C at the prompt")
            prompt.cmdloop()
            return 0

    return isolated(work, "a lab")


def _run_script(prompt: Commands, lines: Iterable[str]) -> int:
    worst = 0
    for line in lines:
        ends = prompt.onecmd(line)
        worst = max(worst, prompt.status)
        if ends:
            break
    return worst


def _run_checks(prompt: Commands, checks: tuple[str, ...]) -> int:
    failed = 0
    for line in checks:
        say(line)
        if status := _run_script(prompt, [line]):
            failed += 1
            say(f"FAILED, with status {status}")
    say(f"{len(checks) - failed} checks held, {failed} did not")
    return int(failed > 0)
