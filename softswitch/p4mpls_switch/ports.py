"""Connects an engine to network interfaces."""

import asyncio
import ctypes
import errno
import os
import socket
import threading
from collections.abc import Callable, Mapping

from p4mpls_switch.engine import Batch, Engine
from p4mpls_switch.errors import SwitchError

_LARGEST_PUNT = 1 << 17
_PUNTS_AT_ONCE = 64


class Ports:
    """Forwards in a thread of its own, which holds no Python lock, until it is closed."""

    def __init__(
        self,
        engine: Engine,
        interfaces: Mapping[int, str],
        cpu_port: int,
        punt: Callable[[bytes], None],
    ) -> None:
        self._c, self._punt = engine.c, punt
        self._punts, self._cpu = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._punts.setblocking(False)
        self._cpu.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        self._pointer = self._c.ports_new(engine.pointer, cpu_port, self._cpu.fileno())
        for port, name in interfaces.items():
            if code := self._c.ports_add(self._pointer, port, os.fsencode(name)):
                self._free()
                raise SwitchError(_explain(code, port, name))
        asyncio.get_running_loop().add_reader(self._punts, self._read_punts)
        self._thread = threading.Thread(target=self._c.ports_run, args=(self._pointer,))
        self._thread.start()

    def send(self, batch: Batch) -> None:
        self._c.ports_send(self._pointer, ctypes.byref(batch))

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._punts)
        self._c.ports_stop(self._pointer)
        self._thread.join()
        self._free()

    def _free(self) -> None:
        self._c.ports_free(self._pointer)
        self._punts.close()
        self._cpu.close()

    def _read_punts(self) -> None:
        for _ in range(_PUNTS_AT_ONCE):
            try:
                self._punt(self._punts.recv(_LARGEST_PUNT))
            except BlockingIOError:
                return


def _explain(code: int, port: int, name: str) -> str:
    if code == errno.ENODEV:
        names = ", ".join(each for _, each in socket.if_nameindex())
        return f"port {port}: there is no interface named {name!r}; there are {names}"
    if code in (errno.EPERM, errno.EACCES):
        return f"port {port}: opening {name!r} needs root, or CAP_NET_RAW"
    return f"port {port}: cannot open {name!r}: {os.strerror(code)}"
