"""Takes an insertion quickly if it differs only in its values from one that was found valid."""

from collections.abc import Callable
from typing import NamedTuple

from finsy.proto import p4r

from p4mpls_switch.p4runtime.stencil import holders, stencil_of
from p4mpls_switch.p4runtime.tables import Table

# For messages of each size.
MOST_PATTERNS = 64


class _Pattern(NamedTuple):
    """The bits that a valid insertion shares with its repeats, and where their values lie."""

    fixed: int  # The bits that must be as in `blank`. Those that a value must not have are too.
    blank: int
    places: list[tuple[int, int]]  # The shift and mask of each key field and argument.
    insert: Callable[[list[int]], bool]
    flush: Callable[[], None]


class Repeats:
    """The patterns of insertions that have been found valid."""

    def __init__(self) -> None:
        self._patterns: dict[int, list[_Pattern]] = {}
        self._unflushed: set[Callable[[], None]] = set()

    def insert(self, update: p4r.Update) -> bool:
        """If this returns False, nothing was done. Else call `flush` before any other write."""
        number = int.from_bytes(data := update.SerializeToString())
        for fixed, blank, places, insert, flush in self._patterns.get(len(data), ()):
            if number & fixed == blank:
                self._unflushed.add(flush)
                return insert([number >> shift & mask for shift, mask in places])
        return False

    def flush(self) -> None:
        while self._unflushed:
            self._unflushed.pop()()

    def learn(self, update: p4r.Update, table: Table) -> None:
        """The table has just taken this insertion."""
        entry = update.entity.table_entry
        if entry.metadata or entry.controller_metadata or entry.HasField("counter_data"):
            return
        patterns = self._patterns.setdefault(update.ByteSize(), [])
        if entry.priority or len(patterns) == MOST_PATTERNS:
            return
        sizes = [len(part.value) for part in holders(entry)]
        stencil, (masks, insert, flush) = stencil_of(update, sizes), table.inserter(entry)
        names = [("key", field.field_id) for field in entry.match]
        names += [("argument", param.param_id) for param in entry.action.action.params]
        given = dict(zip(names, zip(stencil.shifts, sizes, strict=True), strict=True))
        places = []
        for name, mask in masks.items():
            shift, size = given.get(name, (0, 0))
            places.append((shift, mask & (1 << 8 * size) - 1))
        free = sum(mask << shift for shift, mask in places)
        patterns.insert(
            0, _Pattern((1 << 8 * stencil.size) - 1 & ~free, stencil.blank, places, insert, flush)
        )
