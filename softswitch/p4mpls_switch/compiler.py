"""Builds C into shared libraries, once for each content."""

import ctypes
import fcntl
import hashlib
import logging
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from p4mpls_switch.errors import SwitchError

log = logging.getLogger(__name__)

RUNTIME = Path(__file__).parent / "runtime"
# No -Werror: a newer compiler's warning must not stop a switch. The tests add it.
FLAGS = ("-std=gnu11", "-O2", "-fPIC", "-shared", "-pthread", "-Wall", "-Wextra")
_INSTALL = "install the packages gcc and libc6-dev, or set CC"


def find_compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CC", ""))
    for command in [chosen] if chosen else (["cc"], ["gcc"], ["clang"]):
        if shutil.which(command[0]):
            return command
    missing = f"{chosen[0]!r}, which CC names" if chosen else "one"
    raise SwitchError(
        f"the built-in switch needs a C compiler, and cannot find {missing}: {_INSTALL}"
    )


def load_runtime() -> ctypes.CDLL:
    """Programs call the runtime, so its symbols are global."""
    names = sorted(path.name for path in RUNTIME.glob("*.c"))
    source = "#define _GNU_SOURCE\n" + "".join(f'#include "{name}"\n' for name in names)
    return load(source, "the runtime", ctypes.RTLD_GLOBAL)


def load(source: str, what: str, mode: int = ctypes.RTLD_LOCAL) -> ctypes.CDLL:
    flags = [*FLAGS, *shlex.split(os.environ.get("P4MPLS_CFLAGS", ""))]
    digest = hashlib.sha256(repr((source, flags, platform.machine(), platform.libc_ver())).encode())
    for path in _included(source):
        digest.update(path.read_bytes())
    with _cache() as cache:
        library = cache / f"{digest.hexdigest()[:32]}.so"
        with suppress(OSError):
            return ctypes.CDLL(str(library), mode)
        with _alone(cache):
            with suppress(OSError):
                return ctypes.CDLL(str(library), mode)
            log.info("compiling %s, which happens once", what)
            _compile(source, flags, library)
        try:
            return ctypes.CDLL(str(library), mode)
        except OSError as error:
            raise SwitchError(f"cannot load {what}: {error}") from None


def _included(source: str) -> list[Path]:
    """The runtime's files that the source includes, directly or not."""
    found, texts = set[Path](), [source]
    while texts:
        for name in re.findall(r'#\s*include\s*["<]([\w.]+)[">]', texts.pop()):
            if (path := RUNTIME / name) not in found and path.is_file():
                found.add(path)
                texts.append(path.read_text("utf-8"))
    return sorted(found)


@contextmanager
def _cache() -> Iterator[Path]:
    """A folder that no other user can write to, since what lies there is run."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(base, "p4mpls")
    try:
        home = next(each for each in (folder, *folder.parents) if each.exists())
        # Under sudo, HOME may still be the user's, and root must leave nothing of its own there.
        usable = home.stat().st_uid in (os.geteuid(), 0)
        if usable:
            folder.mkdir(0o700, parents=True, exist_ok=True)
            status = folder.stat()
            usable = status.st_uid == os.geteuid() and status.st_mode & 0o222 == 0o200
    except OSError:
        usable = False
    if usable and os.access(folder, os.W_OK):
        yield folder
    else:
        with tempfile.TemporaryDirectory(prefix="p4mpls-") as scratch:
            yield Path(scratch)


@contextmanager
def _alone(folder: Path) -> Iterator[None]:
    """Switches that start together wait for the first to compile."""
    handle = os.open(folder, os.O_RDONLY)
    try:
        with suppress(OSError):  # Without locks, each compiles for itself.
            fcntl.flock(handle, fcntl.LOCK_EX)
        yield
    finally:
        os.close(handle)


def _compile(source: str, flags: list[str], library: Path) -> None:
    """The library appears whole or not at all."""
    with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
        built = Path(scratch, library.name)
        command = [*find_compiler(), *flags, "-I", str(RUNTIME), "-o", str(built), "-x", "c", "-"]
        done = subprocess.run(command, input=source, capture_output=True, text=True)
        if done.returncode:
            hint = f" ({_INSTALL})" if "No such file" in done.stderr else ""
            raise SwitchError(f"the C compiler failed{hint}:\n{done.stderr[:2000]}")
        built.replace(library)
