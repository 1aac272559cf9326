"""A program that makes a network namespace, hands its parent the descriptors for it, and ends.

It is a process of its own since only one with a single thread may make a user namespace. It
imports nothing of the package, so that it starts at once.
"""

import ctypes
import os
import socket
import sys
from contextlib import suppress

NEW_NET, NEW_USER = 0x40000000, 0x10000000
# A new namespace may inherit other values from the machine.
_SETTINGS = {
    "ipv6/conf/default/disable_ipv6": 0,
    "ipv4/conf/all/rp_filter": 0,
    "ipv4/conf/default/rp_filter": 0,
    # No ICMP error gets in, so routers must be free to fragment.
    "ipv4/ip_no_pmtu_disc": 1,
}


def _write(path: str, text: str) -> None:
    with open(path, "w") as file:
        file.write(text)


def _unshare() -> list[str]:
    """Return the kinds of namespace that were made, in the order in which to enter them."""
    libc, user, group = ctypes.CDLL(None, use_errno=True), os.geteuid(), os.getegid()
    if libc.unshare(NEW_NET) == 0:
        return ["net"]
    if libc.unshare(NEW_USER | NEW_NET):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    _write("/proc/self/setgroups", "deny")
    _write("/proc/self/uid_map", f"0 {user} 1")
    _write("/proc/self/gid_map", f"0 {group} 1")
    return ["user", "net"]


def main() -> None:
    parent = socket.socket(fileno=int(sys.argv[1]))
    try:
        made = {kind: os.open(f"/proc/self/ns/{kind}", os.O_RDONLY) for kind in _unshare()}
        for name, value in _SETTINGS.items():
            with suppress(OSError):  # A container may keep them read-only.
                _write(f"/proc/sys/net/{name}", str(value))
        made["netlink"] = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW).detach()
        made["packets"] = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0).detach()
    except OSError as error:
        sys.exit(error.strerror)
    with suppress(OSError):
        made["tap"] = os.open("/dev/net/tun", os.O_RDWR)
    socket.send_fds(parent, [" ".join(made).encode()], list(made.values()))


if __name__ == "__main__":
    main()
