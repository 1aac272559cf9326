"""Runs BIRD on the lab's machines that have a configuration for it."""

import os
import shlex
import shutil
import subprocess
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import inside

# A machine is known by its network namespace, so one script serves them all.
_BIRDC = """#!/bin/sh
socket={folder}/$(stat -L -c %i /proc/self/ns/net).socket
[ -S "$socket" ] || {{ echo "BIRD does not run on this node" >&2; exit 1; }}
exec {birdc} -s "$socket" "$@"
"""


def prepare(folder: Path) -> None:
    """Make `birdc` talk to the BIRD of the node where it is typed. Call this before any starts."""
    if not (shutil.which("bird") and (birdc := shutil.which("birdc"))):
        raise P4mplsError("this lab needs BIRD 2: apt-get install bird2")
    (script := folder / "bin" / "birdc").parent.mkdir()
    script.write_text(_BIRDC.format(folder=shlex.quote(str(folder)), birdc=shlex.quote(birdc)))
    script.chmod(0o755)
    os.environ["PATH"] = f"{script.parent}:{os.environ['PATH']}"


def start(name: str, pid: int, configuration: str, folder: Path) -> None:
    """Start BIRD in the namespace of a process. It ends with the lab."""
    stem = folder / str(os.stat(f"/proc/{pid}/ns/net").st_ino)
    (file := stem.with_suffix(".conf")).write_text(configuration)
    with inside(pid), stem.with_suffix(".log").open("w+", errors="replace") as log:
        # It goes into the background once it has read its configuration.
        status = subprocess.call(
            ["bird", "-c", str(file), "-s", str(stem.with_suffix(".socket"))],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        if status:
            log.seek(0)
            cause = log.read().strip().replace(f"bird: {file}:", "line ")
            raise P4mplsError(f"BIRD does not start on {name}: {cause}")
