"""Writes JSON a part at a time. One call of `json.dumps` for a large network stops all threads."""

from collections.abc import Iterator
from itertools import islice
from json import JSONEncoder
from typing import Any

_ITEMS_A_PART = 500
# A network's long lists and maps lie no deeper than a label space's.
_DEPTH = 4


def in_parts(data: Any, encoder: JSONEncoder, depth: int = _DEPTH) -> Iterator[str]:
    """Together, the parts are what the encoder makes of the whole. Keys must be text."""
    if not isinstance(data, dict | list) or not data or (len(data) <= _ITEMS_A_PART and not depth):
        yield encoder.encode(data)
        return
    is_map = isinstance(data, dict)
    items = iter(sorted(data) if is_map and encoder.sort_keys else data)
    is_long, separator = len(data) > _ITEMS_A_PART, "{" if is_map else "["
    while some := list(islice(items, _ITEMS_A_PART if is_long else 1)):
        yield separator
        if is_long:
            yield encoder.encode({key: data[key] for key in some} if is_map else some)[1:-1]
        else:
            yield encoder.encode(some[0]) + encoder.key_separator if is_map else ""
            yield from in_parts(data[some[0]] if is_map else some[0], encoder, depth - 1)
        separator = encoder.item_separator
    yield "}" if is_map else "]"
