"""A Linux machine to give commands to: a network namespace, or the guest."""

import os
import re
import select
import shlex
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.system.processes import die_with_parent
from packages import tool

COMMAND_SECONDS = 60
_END = re.compile(rb"@status ([0-9]+)\n")


class Failure(Exception):
    """A case went wrong. The next one can still run."""


def command_loop(busybox: Path) -> str:
    """A script that runs each line of its input, and reports its status."""
    # busybox's shell would prefer its own ip and ping, which know neither MPLS nor DF.
    programs = {"ip": tool("ip"), "ping": tool("ping"), "busybox": busybox}
    lines = [f'{name}() {{ {shlex.quote(str(path))} "$@"; }}' for name, path in programs.items()]
    lines += [
        f"export LC_ALL=C BUSYBOX={shlex.quote(str(busybox))}",
        'echo "@status 0"',
        'while read -r line; do eval "$line" </dev/null 2>&1; echo "@status $?"; done',
    ]
    return "\n".join(lines)


class Shell:
    """The other end of a `command_loop`."""

    def __init__(self, name: str, process: subprocess.Popen[bytes]) -> None:
        assert process.stdin and process.stdout
        self.name = name
        self.pid = process.pid
        self._input, self._output = process.stdin.fileno(), process.stdout.fileno()

    def attempt(self, command: str) -> tuple[int, str]:
        with suppress(BrokenPipeError):  # Reading then finds its last words.
            os.write(self._input, f"{command}\n".encode())
        return self.answer(repr(command), COMMAND_SECONDS)

    def run(self, *commands: str) -> str:
        """Run commands that have to work, and return the last one's output."""
        output = ""
        for command in commands:
            status, output = self.attempt(command)
            if status:
                raise Failure(f"{self.name}: {command}: status {status}\n{output}".strip())
        return output

    def answer(self, awaited: str, seconds: float) -> tuple[int, str]:
        deadline, heard = time.monotonic() + seconds, b""
        while not (end := _END.search(heard)):
            if not select.select([self._output], [], [], max(0, deadline - time.monotonic()))[0]:
                cause = f"took over {seconds} s for"
            elif more := os.read(self._output, 65536):
                heard += more
                continue
            else:
                cause = "ended during"
            said = heard.decode(errors="replace")[-2000:]
            raise P4mplsError(f"the {self.name} {cause} {awaited}\n{said}".strip())
        return int(end[1]), heard[: end.start()].decode(errors="replace").strip()


@contextmanager
def started(name: str, command: list[str], seconds: float = COMMAND_SECONDS) -> Iterator[Shell]:
    """Run a program that comes to a `command_loop`. It ends with the block."""
    with subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        preexec_fn=die_with_parent,
    ) as process:
        try:
            shell = Shell(name, process)
            shell.answer("its start", seconds)
            yield shell
        finally:
            process.kill()


@contextmanager
def namespace(name: str, busybox: Path) -> Iterator[Shell]:
    command = [str(tool("unshare")), "--net", str(busybox), "sh", "-c", command_loop(busybox)]
    with started(name, command) as shell:
        yield shell
