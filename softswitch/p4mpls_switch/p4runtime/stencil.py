"""Stencils: a quick way to make and read updates that are alike.

Updates of one table and action differ only in their values, which lie at fixed places in the
encoded message. Taken as one big number, it is then made or read by a few shifts.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from finsy.proto import p4r


class Stencil(NamedTuple):
    """An encoded update with its values left blank, and the place of each."""

    size: int  # In bytes.
    blank: int  # The message with every value 0.
    shifts: tuple[int, ...]


def holders(entry: p4r.TableEntry) -> list[Any]:
    """The parts that have a `value`: the exact and LPM fields, and then the action's arguments."""
    fields = (field.lpm if field.HasField("lpm") else field.exact for field in entry.match)
    return [*fields, *entry.action.action.params]


def stencil_of(update: p4r.Update, sizes: Sequence[int]) -> Stencil:
    """For updates like this one, with values of so many bytes each."""
    (copy := p4r.Update()).CopyFrom(update)
    parts = list(zip(holders(copy.entity.table_entry), sizes, strict=True))
    for part, size in parts:
        part.value = bytes(size)
    blank, shifts = int.from_bytes(data := copy.SerializeToString()), []
    for part, size in parts:
        part.value = (1).to_bytes(size)
        shifts.append((int.from_bytes(copy.SerializeToString()) ^ blank).bit_length() - 1)
        part.value = bytes(size)
    return Stencil(len(data), blank, tuple(shifts))
