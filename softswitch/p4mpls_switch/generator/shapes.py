"""Tables, actions and entries, as the generated code and the server both see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from p4mpls_switch.generator.layout import Json, number

_HIGHEST_PRIORITY = (1 << 31) - 1


class Match(NamedTuple):
    """What an entry matches: a value and a mask for each key, and a priority.

    A range is two keys, of the kinds `range` and `range_end`. Their values are its ends, and their
    masks are 0.
    """

    values: tuple[int, ...]
    masks: tuple[int, ...]
    priority: int

    @property
    def precedence(self) -> int:
        """The highest wins. Without priorities, that is the entry with the longest prefix."""
        return self.priority or sum(mask.bit_count() for mask in self.masks)


@dataclass(frozen=True)
class ActionShape:
    """An action's id, and the names and widths of its parameters."""

    id: int
    name: str
    parameters: tuple[tuple[str, int], ...]

    def words(self, arguments: list[int]) -> list[int]:
        """An entry's action data: a word for each argument, or two for a wide one."""
        result = []
        for argument, (_, width) in zip(arguments, self.parameters, strict=True):
            result += [argument >> 64, argument & (1 << 64) - 1] if width > 64 else [argument]
        return result


@dataclass(frozen=True)
class TableShape:
    """What the server must know to make entries that the generated code can read."""

    index: int
    key: tuple[tuple[str, str, int], ...]  # Name, kind of match and width.
    actions: dict[str, ActionShape]
    json: Json

    @cached_property
    def key_words(self) -> int:
        return (sum(width for _, _, width in self.key) + 63) // 64

    @cached_property
    def data_words(self) -> int:
        return max(len(a.words([0] * len(a.parameters))) for a in self.actions.values())


InitialEntry = tuple[Match | None, ActionShape, list[int]]


def prefix_mask(length: int, width: int) -> int:
    return (1 << width) - (1 << width - length)


def initial_entries(table: TableShape) -> Iterator[InitialEntry]:
    """The default entry, which has no match, and the entries that the P4 source lists."""
    actions = {action.id: action for action in table.actions.values()}

    def called(entry: Json) -> tuple[ActionShape, list[int]]:
        action = actions[entry["action_id"]]
        given = zip(entry["action_data"], action.parameters, strict=True)
        return action, [number(value) % (1 << width) for value, (_, width) in given]

    yield None, *called(table.json["default_entry"])
    keys = [(kind, width) for _, kind, width in table.key if kind != "range_end"]
    prioritised = any(kind in ("ternary", "range") for kind, _ in keys)
    for entry in table.json.get("entries", ()):
        fields = zip(entry["match_key"], keys, strict=True)
        values, masks = zip(*(p for f, key in fields for p in _pairs(f, *key)), strict=True)
        # In BMv2's JSON the lowest number wins, and in P4Runtime the highest.
        priority = _HIGHEST_PRIORITY - number(entry["priority"]) if prioritised else 0
        yield Match(values, masks, priority), *called(entry["action_entry"])


def _pairs(field: Json, kind: str, width: int) -> list[tuple[int, int]]:
    """The values and masks that stand for one field of an entry."""
    if kind == "range":
        return [(number(field[end]) % (1 << width), 0) for end in ("start", "end")]
    if kind == "ternary":
        mask = number(field["mask"]) % (1 << width)
    else:
        mask = prefix_mask(field.get("prefix_length", width), width)
    return [(number(field["key"]) & mask, mask)]
