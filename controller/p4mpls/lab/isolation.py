"""The namespaces that keep a lab apart from the machine.

A lab runs as the first process of new PID, network and mount namespaces. When that process ends,
however it ends, the kernel ends all the others and removes every link. So there is nothing to
clean up, nothing that can reach the machine's own network, and nothing for two labs to share.
"""

import ctypes
import os
import re
import signal
import subprocess
import sys
import tempfile
import termios
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NoReturn

from p4mpls.errors import P4mplsError
from p4mpls.system.processes import die_with_parent
from p4mpls_switch.errors import SwitchError

_NEW_MOUNTS, _NEW_PIDS, _NEW_NETWORK = 0x20000, 0x20000000, 0x40000000
_PRIVATE_TREE = 0x4000 | 0x40000  # MS_REC | MS_PRIVATE
_DETACH = 2  # MNT_DETACH
_FROM_TERMINAL = 0x80  # SI_KERNEL
_STOPS = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP}
_libc = ctypes.CDLL(None, use_errno=True)


def _checked(result: int) -> None:
    if result:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


def obstacle() -> str | None:
    """Why this process cannot make namespaces, if it cannot."""
    if os.geteuid():
        return "needs root"
    child = os.fork()
    if child == 0:
        failed = _libc.unshare(_NEW_MOUNTS | _NEW_PIDS | _NEW_NETWORK)
        os._exit(ctypes.get_errno() if failed else 0)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return f"needs to make namespaces, and may not ({os.strerror(code)})" if code else None


def isolated(work: Callable[[Path], int], what: str) -> int:
    """Run `work`, with a scratch folder, and return its status. Call this before any thread starts.

    The caller can start no more processes afterwards.
    """
    if why := obstacle():
        raise P4mplsError(f"{what} {why}")
    # The tools that set up links are in sbin, which `su` leaves off the path.
    os.environ["PATH"] = f"{os.environ.get('PATH', os.defpath)}:/usr/sbin:/sbin"
    sys.stdout.flush()
    awaited = {*_STOPS, signal.SIGCHLD}
    before = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
    _checked(_libc.unshare(_NEW_PIDS))
    child = os.fork()
    if child == 0:
        _be_first_process(work, before)
    while True:
        heard = signal.sigwaitinfo(awaited)
        if heard.si_signo == signal.SIGCHLD:
            if (ended := os.waitpid(child, os.WNOHANG))[0]:
                status = os.waitstatus_to_exitcode(ended[1])
                break
        elif heard.si_signo != signal.SIGINT or heard.si_code != _FROM_TERMINAL:
            os.kill(child, signal.SIGKILL)  # A terminal's Ctrl-C reaches the child by itself.
            os.waitpid(child, 0)
            status = -heard.si_signo
            break
    if not 0 <= status < 128:
        _restore_terminal()
    return status if status >= 0 else 128 - status


def _scratch_folder() -> Path:
    """A folder in memory that only this process holds, so that not even SIGKILL leaves it."""
    with tempfile.TemporaryDirectory(prefix="p4mpls-") as name:
        _checked(_libc.mount(b"scratch", os.fsencode(name), b"tmpfs", 0, b"mode=0700"))
        held = os.open(name, os.O_DIRECTORY)
        _checked(_libc.umount2(os.fsencode(name), _DETACH))
    return Path(f"/proc/1/fd/{held}")


def _restore_terminal() -> None:
    """The prompt turns echo off while it reads a line."""
    if sys.stdin and sys.stdin.isatty():
        with suppress(termios.error, OSError):
            if os.tcgetpgrp(0) != os.getpgrp():
                return
            settings = termios.tcgetattr(sys.stdin)
            settings[3] |= termios.ECHO | termios.ICANON
            termios.tcsetattr(sys.stdin, termios.TCSANOW, settings)


def _be_first_process(work: Callable[[Path], int], signals: set[int | signal.Signals]) -> NoReturn:
    status = 1
    try:
        die_with_parent()
        # A shell's background job inherits SIGINT as ignored, and so would every command here.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.pthread_sigmask(signal.SIG_SETMASK, signals)
        try:
            _checked(_libc.unshare(_NEW_MOUNTS | _NEW_NETWORK))
            _checked(_libc.mount(b"none", b"/", None, _PRIVATE_TREE, None))
            _checked(_libc.mount(b"proc", b"/proc", b"proc", 0, None))
            folder = _scratch_folder()
        except OSError as error:
            raise P4mplsError(f"cannot set up namespaces: {error.strerror}") from None
        # Or the kernel would send its own IPv6 messages from the switches' interfaces.
        set_kernel({"net/ipv6/conf/default/disable_ipv6": 1})
        run_tool("ip", "link", "set", "lo", "up")
        status = work(folder)
    except (P4mplsError, SwitchError) as error:
        print(error, file=sys.stderr)
    except KeyboardInterrupt:
        status = 128 + signal.SIGINT
    except BaseException:
        traceback.print_exc()
    finally:
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


@contextmanager
def inside(pid: int) -> Iterator[None]:
    """Put this thread in a process's network namespace. Sockets and children stay in it."""
    with open("/proc/thread-self/ns/net") as own, open(f"/proc/{pid}/ns/net") as other:
        _checked(_libc.setns(other.fileno(), _NEW_NETWORK))
        try:
            yield
        finally:
            _checked(_libc.setns(own.fileno(), _NEW_NETWORK))


def set_kernel(settings: dict[str, int]) -> None:
    """Set sysctls of this thread's network namespace."""
    for name, value in settings.items():
        try:
            Path("/proc/sys", name).write_text(str(value))
        except OSError as error:
            raise P4mplsError(f"cannot set {name.replace('/', '.')}: {error.strerror}") from None


def run_tool(*command: str, lines: list[str] | None = None) -> str:
    """Run a set-up command that has to work, with `lines` as its input, and return its output."""
    try:
        text = "".join(f"{line}\n" for line in lines or ())
        done = subprocess.run(command, input=text, capture_output=True, text=True)
    except FileNotFoundError:
        raise P4mplsError(f"{command[0]} is not installed; make setup installs it") from None
    if done.returncode:
        failed = re.search(r"Command failed -:([0-9]+)", done.stderr)
        what = f"ip {lines[int(failed[1]) - 1]}" if failed and lines else " ".join(command)
        raise P4mplsError(f"{what}: {done.stderr.strip().partition(chr(10))[0]}")
    return done.stdout


def add_veth_pairs(pairs: dict[str, str], mtu: int = 1500) -> None:
    """Make links within this namespace, and bring them up."""
    lines = [f"link add {a} mtu {mtu} type veth peer name {b} mtu {mtu}" for a, b in pairs.items()]
    lines += [f"link set {name} up" for name in (*pairs, *pairs.values())]
    run_tool("ip", "-batch", "-", lines=lines)
