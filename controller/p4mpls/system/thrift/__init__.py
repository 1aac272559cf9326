"""Keeps BMv2's Thrift server off the network.

A BMv2 that was built with Thrift always serves it on every address, with no authentication, and has
no option to change that. So BMv2 is started with `loopback.c` preloaded, which needs no privilege.
"""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from p4mpls.errors import P4mplsError

SOURCE = Path(__file__).with_name("loopback.c")
_NEW_USERS, _NEW_NETWORK = 0x10000000, 0x40000000
_unshare = ctypes.CDLL(None).unshare


@dataclass(frozen=True)
class Confinement:
    """What to start a process with. `enter` runs in the child, before the program does."""

    environment: dict[str, str] = field(default_factory=dict)
    descriptors: tuple[int, ...] = ()
    enter: Callable[[], None] = lambda: None


def confine_thrift(needs_network: bool) -> Confinement:
    """Without a C compiler, a switch that needs no network is put in a namespace that has none."""
    try:
        library = _library()
    except P4mplsError:
        with suppress(subprocess.SubprocessError):
            if not needs_network:
                subprocess.run(["/bin/sh", "-c", ":"], preexec_fn=_leave_network, check=True)
                return Confinement(enter=_leave_network)
        raise
    preloaded = f"/proc/self/fd/{library} {os.environ.get('LD_PRELOAD', '')}"
    return Confinement({"LD_PRELOAD": preloaded.strip()}, (library,))


def _leave_network() -> None:
    if _unshare(_NEW_NETWORK) and _unshare(_NEW_USERS | _NEW_NETWORK):
        raise OSError("cannot make a network namespace")


@cache
def _library() -> int:
    """A descriptor of `loopback.c`, compiled. It is in memory, where no noexec mount applies."""
    found = next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")
    compiler = os.environ.get("CC") or found
    with tempfile.TemporaryDirectory(prefix="p4mpls-") as folder:
        built = Path(folder, "loopback.so")
        try:
            command = [*shlex.split(compiler), "-shared", "-fPIC", "-o", str(built), str(SOURCE)]
            subprocess.run(command, check=True, capture_output=True, text=True, errors="replace")
            code = built.read_bytes()
        except (OSError, ValueError, subprocess.CalledProcessError) as error:
            said = getattr(error, "stderr", "").strip()[-500:] or error
            raise P4mplsError(
                "this BMv2 serves Thrift on every address, and keeping that on loopback needs a C "
                f"compiler. Install gcc, or set CC. {compiler!r} failed: {said}"
            ) from None
    descriptor = os.memfd_create("loopback.so")
    os.write(descriptor, code)
    return descriptor
