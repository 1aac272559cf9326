"""`p4mpls lab`: the Mininet prompt, or one command at it."""

import logging
import os
import socket
import subprocess
import sys
from pathlib import Path
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import inside, isolated
from p4mpls.lab.network import require_lab, running_lab, say
from p4mpls.model.load import NetworkFile

UNKNOWN_COMMAND = 127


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
            prompt = _prompt(lab.mininet)
            if check:
                return _run_checks(prompt, checks)
            if command is not None:
                return _run_one(prompt, command)
            if not sys.stdin.isatty():
                return max((_run_one(prompt, line) for line in sys.stdin), default=0)
            say("Ready. Try nodes, net or pingall. End with exit, or Ctrl-C at the prompt")
            prompt.cmdloop()
            return 0

    return isolated(work, "a lab")


def _prompt(mininet: Any) -> Any:
    from mininet.cli import CLI

    class Prompt(CLI):  # type: ignore[misc]
        identchars = CLI.identchars + "-"

        def run(self) -> None:
            """Mininet's own starts as soon as it is made, and lets nothing end it but exit."""

    return Prompt(mininet)


class _Errors(logging.Handler):
    count = 0

    def emit(self, record: logging.LogRecord) -> None:
        self.count += record.levelno >= logging.ERROR


def _run_checks(prompt: Any, checks: tuple[str, ...]) -> int:
    failed = 0
    for line in checks:
        say(line)
        if status := _run_one(prompt, line):
            failed += 1
            say(f"FAILED, with status {status}")
    say(f"{len(checks) - failed} checks held, {failed} did not")
    return int(failed > 0)


def _run_one(prompt: Any, line: str) -> int:
    """Run a line as the prompt would, and return a status, which the prompt does not."""
    from mininet.log import lg

    mininet = prompt.mn
    first, _, rest = line.strip().partition(" ")
    if not first or first.startswith("#"):
        return 0
    if first in mininet and rest:
        words = (_address(mininet[word]) if word in mininet else word for word in rest.split(" "))
        with inside(mininet[first].pid):
            return _shell(" ".join(words))
    if first == "sh":
        return _shell(rest)
    if first in ("pingall", "pingpair"):
        hosts = mininet.hosts[:2] if first == "pingpair" else mininet.hosts
        return int(mininet.ping(hosts, timeout=rest.strip() or 3) > 0)
    if not hasattr(prompt, f"do_{first}"):
        print(f"{line.strip()!r} is no Mininet command, nor a node and a command", file=sys.stderr)
        return UNKNOWN_COMMAND
    errors = _Errors()
    lg.addHandler(errors)
    try:
        prompt.onecmd(line)
    finally:
        lg.removeHandler(errors)
    return int(errors.count > 0)


def _address(node: Any) -> str:
    interface = node.defaultIntf()
    return str((interface and interface.updateIP()) or node.name)


def _shell(command: str) -> int:
    status = subprocess.run(["bash", "-c", command], stdin=subprocess.DEVNULL).returncode
    return status if status >= 0 else 128 - status
