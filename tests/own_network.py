"""Gives the whole test run a network with nothing but its own loopback."""

import ctypes
import fcntl
import os
import socket
import struct
from pathlib import Path

_NEW_USER, _NEW_NETWORK = 0x10000000, 0x40000000
_SET_FLAGS, _UP = 0x8914, 1


def enter_own_network():
    """Return whether it was allowed. A user stays the same user."""
    user, group = os.geteuid(), os.getegid()
    flags = _NEW_NETWORK | (_NEW_USER if user else 0)
    unshare = ctypes.CDLL(None).unshare

    def enter():
        if unshare(flags):
            return False
        if user:
            maps = {"setgroups": "deny", "uid_map": f"{user} {user} 1"}
            for name, text in (maps | {"gid_map": f"{group} {group} 1"}).items():
                Path("/proc/self", name).write_text(text)
        with socket.socket() as handle:
            fcntl.ioctl(handle, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        return True

    # There is no way back from half of it, so a child tries first.
    if (child := os.fork()) == 0:
        try:
            os._exit(not enter())
        finally:
            os._exit(1)
    return os.waitpid(child, 0)[1] == 0 and enter()
