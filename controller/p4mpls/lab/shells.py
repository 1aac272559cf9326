"""Runs the shell commands of a script, which unlike those at the prompt return a status."""

import os
import select
import subprocess
from contextlib import suppress

from p4mpls.lab.isolation import inside

# Commands arrive on one descriptor, each ended by a zero byte. Statuses go back on another.
_LOOP = (
    "while IFS= read -r -d '' -u {commands} p4mpls_line; do "
    'for _ in once; do eval "$p4mpls_line" {commands}<&- {statuses}>&-; done; '
    "echo $? >&{statuses}; done"
)


def exit_status(returncode: int) -> int:
    return returncode if returncode >= 0 else 128 - returncode


class ScriptShell:
    """A node's shell. Its folder, variables and jobs last from one command to the next."""

    def __init__(self, pid: int) -> None:
        commands, self._commands = os.pipe()
        self._statuses, statuses = os.pipe()
        with inside(pid):
            self._process = subprocess.Popen(
                ["bash", "-c", _LOOP.format(commands=commands, statuses=statuses)],
                stdin=subprocess.DEVNULL,
                pass_fds=(commands, statuses),
            )
        os.close(commands)
        os.close(statuses)

    @property
    def has_ended(self) -> bool:
        return self._process.poll() is not None

    def run(self, command: str) -> int:
        """A command may end the shell, as `exit 3` does. Its status is then the shell's."""
        with suppress(BrokenPipeError), open(self._commands, "wb", closefd=False) as pipe:
            pipe.write(os.fsencode(command.replace("\0", "")) + b"\0")
        while not self.has_ended:
            if select.select([self._statuses], [], [], 0.05)[0]:
                if status := os.read(self._statuses, 16):
                    return int(status)
                break
        return exit_status(self._process.wait())

    def close(self) -> None:
        os.close(self._commands)
        os.close(self._statuses)
