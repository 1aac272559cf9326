"""The C runtime and one loaded program, as a Python object."""

import ctypes
import struct
from collections.abc import Callable, Sequence
from ctypes import c_bool, c_char_p, c_double, c_int, c_int32, c_size_t, c_uint32, c_void_p
from functools import cache
from itertools import accumulate
from operator import lshift
from typing import Any

from p4mpls_switch import compiler
from p4mpls_switch.generator.layout import cells
from p4mpls_switch.generator.program import Program
from p4mpls_switch.generator.shapes import ActionShape, TableShape

CLONE_SESSIONS = 32768
MULTICAST_GROUPS = 65536
DROP_PORT = 511

_P, _U = c_void_p, c_uint32
_SIGNATURES: dict[str, tuple[Any, ...]] = {
    "engine_new": (_P,),
    "engine_free": (None, _P),
    "engine_reset": (c_bool, _P, _U, _P, _U, _U, _U),
    "engine_add_lane": (_P, _P),
    "engine_start": (None, _P, _P),
    "engine_exchange": (None, _P, _P),
    "engine_trace": (None, _P, _P),
    "engine_insert": (_P, _P, _U, _P, c_int32, _U, _P, _U),
    "engine_insert_all": (c_bool, _P, _U, _P, c_int32, _U, _P, _U, _P, _U),
    "engine_modify": (None, _P, _P, _U, _P, _U),
    "engine_delete": (None, _P, _U, _P, _P),
    "engine_counter": (None, _P, _P, _U, _P, c_bool),
    "engine_set_meter": (None, _P, _U, c_bool, c_double, c_double, c_double, c_double),
    "engine_set_replicas": (c_bool, _P, _U, _P, _U),
    "engine_set_time": (None, _P, c_double),
    "engine_process": (None, _P, _P, _U, c_char_p, _U),
    "batch_free": (None, _P),
    "finish_checksum": (c_bool, _P, _U, _P),
    "cut_into_segments": (_U, _P, _U, _P, _U, _P),
    "merge_segments": (_U, _P, _U, _U, _P),
    "ports_new": (_P, _P, _U, c_int),
    "ports_share": (c_bool, _P, _U, _U),
    "ports_merge": (c_int, _P, _U),
    "ports_add": (c_int, _P, _U, c_char_p),
    "ports_send": (None, _P, _P),
    "ports_lose": (None, _P, _U, _U, _U),
    "ports_losses": (None, _P, _U, _P),
    "ports_run": (None, _P),
    "ports_stop": (None, _P),
    "ports_free": (None, _P),
}
_TRACE = ctypes.CFUNCTYPE(None, _U, ctypes.POINTER(ctypes.c_uint64), _P)
_RECORD = struct.Struct("=II")


class Batch(ctypes.Structure):
    """The frames that the runtime has sent, in C's memory."""

    _fields_ = (("data", c_void_p), ("used", c_size_t), ("capacity", c_size_t))

    def frames(self) -> list[tuple[int, bytes]]:
        data, at, frames = ctypes.string_at(self.data, self.used) if self.used else b"", 0, []
        while at < len(data):
            port, length = _RECORD.unpack_from(data, at)
            at += _RECORD.size
            frames.append((port, data[at : at + length]))
            at += (length + 7) & ~7
        return frames


@cache
def runtime() -> ctypes.CDLL:
    library = compiler.load_runtime()
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    return library


def _words(values: Sequence[int]) -> bytes:
    return struct.pack(f"={len(values)}Q", *values)


def _key_words(table: TableShape, values: Sequence[int]) -> list[int]:
    """The key's fields one after another, from the top of the first word on."""
    joined, spare = 0, 64 * table.key_words
    for value, (_, _, width) in zip(values, table.key, strict=True):
        spare -= width
        joined |= value << spare
    return [joined >> 64 * i & (1 << 64) - 1 for i in reversed(range(table.key_words))]


def _entry_words(table: TableShape, key: Sequence[int], data: list[int]) -> tuple[bytes, int]:
    """Every entry has room for its table's largest action, so that it can be changed in place."""
    words = _key_words(table, key) + data + [0] * (table.data_words - len(data))
    return _words(words), len(words)


def _allocated(pointer: int | None) -> int:
    if not pointer:
        raise MemoryError("the built-in switch is out of memory")
    return pointer


class Engine:
    """One switch's data plane: runs packets, and holds tables, counters and meters."""

    def __init__(self) -> None:
        self.c = runtime()
        self.pointer = _allocated(self.c.engine_new())
        self._owns_pointer = True
        self._out = Batch()
        self._out_pointer = ctypes.addressof(self._out)

    def close(self) -> None:
        self.c.batch_free(ctypes.byref(self._out))
        if self._owns_pointer:
            self.c.engine_free(self.pointer)

    def move_into(self, running: "Engine") -> None:
        """Put this program and its state in the place of another engine's, between two packets.

        From then on both objects stand for that engine.
        """
        self.c.engine_exchange(running.pointer, self.pointer)
        self.c.engine_free(self.pointer)
        self.pointer, self._owns_pointer = running.pointer, False

    def reset(self, program: Program | None) -> None:
        """Drop all state, and make empty state for a program. Nothing runs until `start`."""
        widths = [table.key_words for table in program.tables.values()] if program else []
        layout = program.layout if program else None
        arrays = (layout.counters, layout.meters, layout.registers) if layout else ({}, {}, {})
        packed = struct.pack(f"={len(widths)}I", *widths)
        _allocated(self.c.engine_reset(self.pointer, len(widths), packed, *map(cells, arrays)))

    def start(self, library: ctypes.CDLL) -> None:
        self.c.engine_start(self.pointer, ctypes.cast(library.program, c_void_p))

    def process(self, port: int, frame: bytes) -> Batch:
        """What the switch sends for a frame. It is good until the next call."""
        self.c.engine_process(self.pointer, self._out_pointer, port, frame, len(frame))
        return self._out

    def trace(
        self,
        tables: Sequence[TableShape],
        hear: Callable[[TableShape, list[int], int | None], None],
    ) -> None:
        """From now on, tell of each lookup: its table, the key's fields, and the entry hit."""

        def call(index: int, words: Any, handle: int | None) -> None:
            table, values = tables[index], []
            joined = sum(words[i] << 64 * (table.key_words - 1 - i) for i in range(table.key_words))
            spare = 64 * table.key_words
            for _, _, width in table.key:
                spare -= width
                values.append(joined >> spare & (1 << width) - 1)
            hear(table, values, handle)

        self._tracer = _TRACE(call)  # It has to live for as long as the engine may call it.
        self.c.engine_trace(self.pointer, ctypes.cast(self._tracer, c_void_p))

    def set_time(self, seconds: float) -> None:
        self.c.engine_set_time(self.pointer, seconds)

    def insert(
        self,
        table: TableShape,
        key: Sequence[int],
        mask: Sequence[int] | None,
        priority: int,
        action: ActionShape,
        arguments: list[int],
    ) -> int:
        """Return the entry's handle. With no mask, it becomes the default entry."""
        words = _entry_words(table, key, action.words(arguments))
        masks = None if mask is None else _words([*_key_words(table, mask), 0])
        made = self.c.engine_insert(self.pointer, table.index, masks, priority, action.id, *words)
        return _allocated(made)

    def insert_all(
        self,
        table: TableShape,
        mask: Sequence[int],
        priority: int,
        action: ActionShape,
        entries: Sequence[tuple[Sequence[int], list[int]]],
    ) -> list[int]:
        """Like `insert`, for entries that differ only in key and arguments."""
        widths = [width for _, width in action.parameters]
        if table.key_words != 1 or max(widths, default=0) > 64:
            return [self.insert(table, key, mask, priority, action, data) for key, data in entries]
        shifts = [64 - end for end in accumulate(width for _, _, width in table.key)]
        pack = struct.Struct(f"={1 + len(widths)}Q{8 * (table.data_words - len(widths))}x").pack
        words = b"".join([pack(sum(map(lshift, key, shifts)), *data) for key, data in entries])
        masks, made = _words([*_key_words(table, mask), 0]), (c_size_t * len(entries))()
        shared = self.pointer, table.index, masks, priority, action.id
        _allocated(self.c.engine_insert_all(*shared, words, 1 + table.data_words, made, len(made)))
        return made[:]

    def modify(
        self,
        table: TableShape,
        handle: int,
        key: Sequence[int],
        action: ActionShape,
        arguments: list[int],
    ) -> None:
        words = _entry_words(table, key, action.words(arguments))
        self.c.engine_modify(self.pointer, handle, action.id, *words)

    def delete(self, table: TableShape, handle: int, mask: Sequence[int]) -> None:
        self.c.engine_delete(
            self.pointer, table.index, _words([*_key_words(table, mask), 0]), handle
        )

    def counter(
        self, *, handle: int | None = None, cell: int = 0, set_to: tuple[int, int] | None = None
    ) -> tuple[int, int]:
        """The packets and bytes of an entry's counter, or else of a cell."""
        value = (ctypes.c_uint64 * 2)(*(set_to or (0, 0)))
        self.c.engine_counter(self.pointer, handle, cell, value, set_to is not None)
        return value[0], value[1]

    def set_meter(self, cell: int, rates: tuple[int, int, int, int] | None) -> None:
        self.c.engine_set_meter(self.pointer, cell, rates is not None, *(rates or (0, 0, 0, 0)))

    def set_replicas(self, index: int, replicas: Sequence[tuple[int, int]]) -> None:
        """`index` is a clone session's id, or CLONE_SESSIONS more than a multicast group's."""
        packed = b"".join(_RECORD.pack(*replica) for replica in replicas)
        _allocated(self.c.engine_set_replicas(self.pointer, index, packed, len(replicas)))
