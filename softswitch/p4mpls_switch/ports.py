"""Connects an engine to network interfaces."""

import asyncio
import ctypes
import errno
import os
import socket
import sys
import threading
from collections.abc import Callable, Collection, Mapping
from functools import partial

from p4mpls_switch import losses
from p4mpls_switch.engine import Batch, Engine
from p4mpls_switch.errors import SwitchError

MAX_THREADS = 16

_LARGEST_PUNT = 1 << 17
_PUNTS_AT_ONCE = 64
_PORT_BYTES = 4
_NOT_TAKEN = list(losses.CAUSES).index("punt-not-taken")
_LOG_SECONDS = 1.0


class Ports:
    """A switch's ports, each on a network interface.

    Forwards in threads of its own, which hold no Python lock, until it is closed. Each thread has
    a share of the flows. The ports in `merging` send TCP as large frames.

    If `punt` returns False, the frame counts as lost.
    """

    def __init__(
        self,
        engine: Engine,
        interfaces: Mapping[int, str],
        cpu_port: int,
        punt: Callable[[bytes], bool | None],
        threads: int = 1,
        merging: Collection[int] = (),
    ) -> None:
        if not 1 <= threads <= MAX_THREADS:
            raise SwitchError(f"a switch has from 1 to {MAX_THREADS} threads, and not {threads}")
        for port in set(merging) - set(interfaces):
            raise SwitchError(f"port {port} is to merge TCP segments, but has no interface")
        self._c, self._punt = engine.c, punt
        self._punts, self._cpu = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._punts.setblocking(False)
        self._cpu.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        self._shares: list[int] = []
        try:
            for thread in range(threads):
                share = self._c.ports_new(engine.pointer, cpu_port, self._cpu.fileno())
                self._shares += [share] if share else []
                if not share or not self._c.ports_share(share, thread, threads):
                    raise MemoryError("the built-in switch is out of memory")
                self._open(share, interfaces, merging)
        except BaseException:
            self._free()
            raise
        self._pointer = self._shares[0]  # Packet-outs leave by the first thread's sockets.
        asyncio.get_running_loop().add_reader(self._punts, self._read_punts)
        self._threads = [
            threading.Thread(target=self._c.ports_run, args=(s,)) for s in self._shares
        ]
        for each in self._threads:
            each.start()
        self._names = {**interfaces, cpu_port: losses.CPU}
        losses.readers |= {name: partial(self._losses, port) for port, name in self._names.items()}
        self._log = losses.LossLog(self._names)
        self._log_losses()

    def _open(self, share: int, interfaces: Mapping[int, str], merging: Collection[int]) -> None:
        for port, name in interfaces.items():
            code = self._c.ports_add(share, port, os.fsencode(name))
            if code or (port in merging and (code := self._c.ports_merge(share, port))):
                raise SwitchError(_explain(code, port, name))

    def _losses(self, port: int) -> losses.Counts:
        counts = (ctypes.c_uint64 * len(losses.CAUSES))()
        for share in self._shares:
            self._c.ports_losses(share, port, counts)
        return dict(zip(losses.CAUSES, counts, strict=True))

    def send(self, batch: Batch) -> None:
        self._c.ports_send(self._pointer, ctypes.byref(batch))

    def close(self) -> None:
        self._timer.cancel()
        for name in self._names.values():
            losses.readers.pop(name, None)
        asyncio.get_running_loop().remove_reader(self._punts)
        for share, thread in zip(self._shares, self._threads, strict=True):
            self._c.ports_stop(share)
            thread.join()
        self._free()

    def _free(self) -> None:
        for share in self._shares:
            self._c.ports_free(share)
        self._punts.close()
        self._cpu.close()

    def _read_punts(self) -> None:
        for _ in range(_PUNTS_AT_ONCE):
            try:
                message = self._punts.recv(_LARGEST_PUNT)
            except BlockingIOError:
                return
            if self._punt(message[_PORT_BYTES:]) is False:
                came_by = int.from_bytes(message[:_PORT_BYTES], sys.byteorder)
                self._c.ports_lose(self._pointer, came_by, _NOT_TAKEN, 1)

    def _log_losses(self) -> None:
        loop = asyncio.get_running_loop()
        self._timer = loop.call_later(_LOG_SECONDS, self._log_losses)
        for port in self._names:
            self._log.tell(port, self._losses(port), loop.time())


def _explain(code: int, port: int, name: str) -> str:
    if code == errno.ENODEV:
        names = ", ".join(each for _, each in socket.if_nameindex())
        return f"port {port}: there is no interface named {name!r}; there are {names}"
    if code in (errno.EPERM, errno.EACCES):
        return f"port {port}: opening {name!r} needs root, or CAP_NET_RAW"
    return f"port {port}: cannot open {name!r}: {os.strerror(code)}"
