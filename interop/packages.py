"""Gets the Debian packages: installs the tools, and only unpacks what the guest is made of."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from p4mpls.errors import P4mplsError

UNPACKED = Path(__file__).resolve().parent.parent / "build" / "interop"
QEMU = "qemu-system-x86_64"
_TOOLS = {
    QEMU: "qemu-system-x86",
    "bgpd": "frr",
    "ethtool": "ethtool",
    "gobgpd": "gobgpd",
    "ip": "iproute2",
    "openssl": "openssl",
    "ping": "iputils-ping",
    "pppd": "ppp",
    "pppoe": "pppoe",
    "pppoe-server": "pppoe",
    "unshare": "util-linux",
    "zebra": "frr",
}
_KERNEL = "linux-image-amd64"
_SECONDS = 900


def output_of(*command: str, folder: Path | None = None, given: bytes = b"") -> bytes:
    """Run a command that has to work."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            input=given,
            capture_output=True,
            timeout=_SECONDS,
            env=os.environ | {"LC_ALL": "C"},
        )
    except OSError as error:
        raise P4mplsError(f"cannot run {command[0]}: {error.strerror}") from None
    except subprocess.TimeoutExpired:
        raise P4mplsError(f"{' '.join(command)} did not end in {_SECONDS} s") from None
    if done.returncode:
        said = (done.stderr or done.stdout).decode(errors="replace").strip()
        raise P4mplsError(f"{' '.join(command)} failed: {said}")
    return done.stdout


def tool(name: str) -> Path:
    if found := _find(name):
        return Path(found)
    raise P4mplsError(f"{name} is missing. As root, run: apt-get install {_TOOLS[name]}")


def install_tools() -> None:
    if not shutil.which("apt-get"):
        raise P4mplsError("the interoperability suite needs Debian, and apt-get is missing")
    if (machine := output_of("dpkg", "--print-architecture").decode().strip()) != "amd64":
        raise P4mplsError(f"the interoperability suite needs amd64, and this is {machine}")
    if missing := sorted({package for name, package in _TOOLS.items() if not _find(name)}):
        print(f"Installing system packages: {' '.join(missing)}", flush=True)
        _update_lists()
        install = ["apt-get", "-q", "install", "-y", "--no-install-recommends", *missing]
        try:
            _as_root("env", "DEBIAN_FRONTEND=noninteractive", *install)
        except P4mplsError as error:
            raise P4mplsError(f"{error}\nAs root, run: {' '.join(install)}") from None


def kernel() -> Path:
    """The unpacked package of the kernel that this release of Debian would install."""
    return _unpacked(_KERNEL)


def busybox() -> Path:
    folder = _unpacked("busybox-static")
    return only_file(folder, "**/bin/busybox")


def pppoe_plugin() -> Path:
    return only_file(Path("/usr/lib/pppd"), "*/pppoe.so")


def only_file(folder: Path, pattern: str) -> Path:
    found = {path.resolve() for path in folder.glob(pattern)}
    if len(found) != 1:
        raise P4mplsError(
            f"{folder} has {len(found)} files like {pattern}, not one. Remove it to fetch it again"
        )
    return found.pop()


def _find(name: str) -> str | None:
    return shutil.which(name) or shutil.which(name, path="/usr/sbin:/sbin:/usr/lib/frr")


def _as_root(*command: str) -> None:
    sudo = ["sudo"] if sys.stdin.isatty() else ["sudo", "-n"]
    output_of(*(sudo if os.geteuid() else []), *command)


def _update_lists() -> None:
    try:
        _as_root("apt-get", "-q", "update")
    except P4mplsError as error:
        print(f"{error}\nGoing on with the package lists at hand", file=sys.stderr)


def _unpacked(package: str) -> Path:
    folder = UNPACKED / package
    if not folder.is_dir():
        print(f"Unpacking {package} into {folder}", flush=True)
        try:
            UNPACKED.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=UNPACKED) as name:
                scratch = Path(name)
                try:
                    _download(package, scratch)
                except P4mplsError:  # The lists may be empty, or name a withdrawn version.
                    _update_lists()
                    _download(package, scratch)
                output_of("dpkg-deb", "-x", str(only_file(scratch, "*.deb")), f"{scratch}/files")
                (scratch / "files").rename(folder)
        except OSError as error:
            raise P4mplsError(f"cannot write {folder}: {error.strerror}") from None
    return folder


def _download(package: str, folder: Path) -> None:
    if package == _KERNEL:  # It is empty, and depends on the current kernel.
        depends = output_of("apt-cache", "depends", package).decode()
        if not (found := re.search(r"Depends: (linux-image-\S+)", depends)):
            raise P4mplsError(f"apt-cache names no kernel that {package} depends on")
        package = found[1]
    output_of("apt-get", "-q", "download", package, folder=folder)
