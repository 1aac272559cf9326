"""The Linux interface that is cabled to a service port, read and written many frames at a time."""

import ctypes
import errno
import fcntl
import mmap
import os
import socket
import struct
from array import array
from collections import Counter
from contextlib import suppress
from itertools import accumulate
from typing import NamedTuple

from p4mpls.errors import P4mplsError

ETHERTYPE = 0x88B5
# In front of each frame on the cable. p4src/controls/service.p4 has the format.
MARK = bytes(12) + ETHERTYPE.to_bytes(2)
BATCH = 64
# Linux doubles this, and then holds about 900 full frames.
QUEUE_BYTES = 1 << 20

# Room for any frame. It is no power of two, so that the slots do not share the cache's sets.
_SLOT = 65536 + 3 * 64
_SOL_PACKET, _ADD_MEMBERSHIP, _STATISTICS, _PROMISCUOUS = 263, 1, 6, 1
_SO_RCVBUFFORCE, _SIOCGIFFLAGS, _SIOCGIFMTU, _IFF_RUNNING = 33, 0x8913, 0x8921, 0x40
_libc = ctypes.CDLL(None, use_errno=True)


class Link(NamedTuple):
    """What Linux says of the interface."""

    number: int
    mtu: int
    is_running: bool


def open_cable(interface: str) -> socket.socket:
    """A socket for the frames that the pipeline sends. They wait in it while no worker runs."""
    try:
        cable = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    except PermissionError:
        raise P4mplsError("the controller needs root or CAP_NET_RAW for a service port") from None
    try:
        cable.bind((interface, ETHERTYPE))
        request = struct.pack("iHH8x", socket.if_nametoindex(interface), _PROMISCUOUS, 0)
        cable.setsockopt(_SOL_PACKET, _ADD_MEMBERSHIP, request)
    except OSError as error:
        cable.close()
        if error.errno in (errno.ENODEV, None):
            raise P4mplsError(f"this machine has no interface named {interface!r}") from None
        raise P4mplsError(f"cannot use {interface!r}: {error.strerror}") from None
    cable.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, QUEUE_BYTES)
    with suppress(PermissionError):  # Without it, net.core.rmem_max is the limit.
        cable.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, QUEUE_BYTES)
    return cable


def link_of(cable: socket.socket, interface: str) -> Link | None:
    """None, if no interface has that name now."""
    request = struct.pack("16s24x", interface.encode())
    try:
        (mtu,) = struct.unpack_from("i", fcntl.ioctl(cable, _SIOCGIFMTU, request), 16)
        (flags,) = struct.unpack_from("H", fcntl.ioctl(cable, _SIOCGIFFLAGS, request), 16)
        return Link(socket.if_nametoindex(interface), mtu, bool(flags & _IFF_RUNNING))
    except OSError:
        return None


def overruns(cable: socket.socket) -> int:
    """How many frames have found the socket full since this was last called."""
    return int(struct.unpack("II", cable.getsockopt(_SOL_PACKET, _STATISTICS, 8))[1])


class _Message(ctypes.Structure):
    """Linux's `struct msghdr`."""

    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint),
        ("parts", ctypes.c_void_p),
        ("part_count", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Entry(ctypes.Structure):
    """Linux's `struct mmsghdr`."""

    _fields_ = (("message", _Message), ("length", ctypes.c_uint))


class _Vector:
    """The messages of one system call. Each has one part, with a start and a size."""

    def __init__(self) -> None:
        parts, self.entries = (ctypes.c_ulong * (2 * BATCH))(), (_Entry * BATCH)()
        for index, entry in enumerate(self.entries):
            entry.message.parts = ctypes.addressof(parts) + index * ctypes.sizeof(parts) // BATCH
            entry.message.part_count = 1
        words = memoryview(parts).cast("B").cast("L")
        self.starts, self.sizes = words[0::2], words[1::2]
        numbers = memoryview(self.entries).cast("B").cast("I")
        self.lengths = numbers[_Entry.length.offset // 4 :: ctypes.sizeof(_Entry) // 4]


class Cable:
    """Takes and gives lists of frames, by recvmmsg and sendmmsg. It never waits for a frame.

    Each frame that cannot be sent is counted in `drops`.
    """

    def __init__(self, descriptor: int, drops: Counter[str]) -> None:
        self._descriptor, self._drops = descriptor, drops
        self._in, self._out = _Vector(), _Vector()
        self._slots, self._offsets = mmap.mmap(-1, BATCH * _SLOT), range(0, BATCH * _SLOT, _SLOT)
        base = ctypes.addressof(ctypes.c_char.from_buffer(self._slots))
        self._in.starts[:] = array("L", [base + offset for offset in self._offsets])
        self._in.sizes[:] = array("L", [_SLOT] * BATCH)
        self._leaving = mmap.mmap(-1, BATCH * _SLOT)
        self._leaving_at = ctypes.addressof(ctypes.c_char.from_buffer(self._leaving))

    def receive(self) -> list[bytes]:
        count = _libc.recvmmsg(self._descriptor, self._in.entries, BATCH, socket.MSG_DONTWAIT, None)
        if count < 0:
            if (code := ctypes.get_errno()) in (errno.EAGAIN, errno.EINTR, errno.ENETDOWN):
                return []
            raise OSError(code, os.strerror(code))
        slots, found = self._slots, zip(self._offsets, self._in.lengths[:count], strict=False)
        return [slots[start : start + length] for start, length in found]

    def send(self, frames: list[bytes]) -> int:
        """Return how many were sent. It waits while the interface's queue is full."""
        done, lost, out = 0, 0, self._out
        while some := frames[done : done + BATCH]:
            data, sizes = b"".join(some), array("L", map(len, some))
            self._leaving[: len(data)] = data
            out.sizes[: len(some)] = sizes
            out.starts[: len(some)] = array("L", accumulate(sizes[:-1], initial=self._leaving_at))
            if (count := _libc.sendmmsg(self._descriptor, out.entries, len(some), 0)) > 0:
                done += count
            elif (code := ctypes.get_errno()) != errno.EINTR:
                self._drops["service_mtu" if code == errno.EMSGSIZE else "service_not_sent"] += 1
                done, lost = done + 1, lost + 1
        return done - lost
