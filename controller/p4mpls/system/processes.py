"""Starts and stops switches as child processes."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.system.thrift import Confinement, confine_thrift

BMV2 = "simple_switch_grpc"
_PR_SET_PDEATHSIG = 1
_HARMLESS = re.compile(
    "PATH|HOME|LANG|TZ|TMPDIR|(PYTHON|LD_|LC_|OPENSSL_|SSL_CERT_|CRYPTOGRAPHY_).*"
    "|GO(GC|MAXPROCS|MEMLIMIT)"
)
_libc = ctypes.CDLL(None, use_errno=True)


def die_with_parent() -> None:
    _libc.prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)


def without_secrets() -> dict[str, str]:
    """The environment for a child that reads packets from outside.

    A key, a token or a password may be in a variable of any name, so only those are passed on that
    a program needs in order to start.
    """
    return {name: value for name, value in os.environ.items() if _HARMLESS.fullmatch(name)}


def require_target(target: str) -> None:
    if target == "bmv2" and not shutil.which(BMV2):
        raise P4mplsError(
            f"the target bmv2 needs {BMV2} on PATH. See https://github.com/p4lang/behavioral-model"
        )


@dataclass(frozen=True)
class SwitchProcess:
    """A switch that runs as a child process, and the file that has its output."""

    process: subprocess.Popen[bytes]
    log: Path
    name: str | None = None

    def require_alive(self) -> None:
        if (status := self.process.poll()) is not None:
            said = self.log.read_text("utf-8", "replace").strip()[-2000:]
            name = self.name or self.log.stem
            raise P4mplsError(f"switch {name!r} ended with status {status}: {said}")


@contextmanager
def switch_process(
    target: str,
    address: str,
    interfaces: Mapping[int, str],
    log: Path,
    *,
    device_id: int = 1,
    cpu_port: int = 255,
    extra: tuple[str, ...] = (),
    name: str | None = None,
) -> Iterator[SwitchProcess]:
    """The switch ends with the block, or with the thread that started it.

    `name` is what messages call it. A name may have any letters, so it is no part of `log`.
    """
    require_target(target)
    shared = ["--device-id", str(device_id)]
    for port, interface in interfaces.items():
        shared += ["-i", f"{port}@{interface}"]
    confinement = Confinement()
    if target == "bmv2":
        if "--thrift-port" in _bmv2_help():
            confinement = confine_thrift(needs_network=bool(interfaces) or address[:5] != "unix:")
        command = [BMV2, "--no-p4", *shared, *_bmv2_side_doors(), "--"]
        command += ["--grpc-server-addr", address]
    else:
        command = [sys.executable, "-P", "-m", "p4mpls", "switch", *shared, "--listen", address]

    def prepare() -> None:
        confinement.enter()
        die_with_parent()

    with log.open("wb") as output:
        process = subprocess.Popen(
            [*command, "--cpu-port", str(cpu_port), *extra],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,  # Ctrl-C at a prompt is not meant for the switch.
            preexec_fn=prepare,
            env=os.environ | confinement.environment,
            pass_fds=confinement.descriptors,
        )
    try:
        yield SwitchProcess(process, log, name)
    finally:
        process.kill()
        process.wait()


@cache
def _bmv2_help() -> str:
    done = subprocess.run([BMV2, "--help"], capture_output=True, text=True)
    return done.stdout + done.stderr


def _bmv2_side_doors() -> list[str]:
    """Some builds also serve Thrift and nanomsg, at addresses that two switches would share.

    Thrift gets a free port, and nanomsg an address within the process, which opens no socket.
    """
    options = {"--thrift-port": "0", "--notifications-addr": "inproc://notifications"}
    return [word for pair in options.items() if pair[0] in _bmv2_help() for word in pair]
