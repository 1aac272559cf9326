"""From the model back to plain data, in one spelling. Two things that mean the same dump alike."""

import json
import re
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

from p4mpls.model.network import Site, Tunnel, description_of
from p4mpls.model.section import Section

_PLAIN = (str, int, bool, type(None))
_PLAIN_TEXT = re.compile(r"(?!(?i:null|true|false|yes|no|on|off)$)\w[\w./-]*")


def dump(value: Any) -> Any:
    """Keys that have their default are left out."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, tuple):
        return list(map(dump, value))
    if Section in type(value).__mro__:  # pydantic's own isinstance is slow.
        return _section(value)
    if isinstance(value, dict):
        about = {"description": text} if (text := description_of(value)) else {}
        return about | {str(key): dump(item) for key, item in value.items()}
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    return value.hex(":") if isinstance(value, bytes) else str(value)


@cache
def _fields(kind: type[Section]) -> dict[str, tuple[str, Any]]:
    """By name: the key, and the default as it dumps. What is required comes first."""
    fields = sorted(kind.model_fields.items(), key=lambda item: not item[1].is_required())
    return {
        name: (field.alias or name, None if field.is_required() else dump(field.default))
        for name, field in fields
    }


@lru_cache(maxsize=1024)
def _given(kind: type[Section], names: frozenset[str]) -> list[tuple[str, str, Any]]:
    return [(name, *field) for name, field in _fields(kind).items() if name in names]


def _section(section: Section) -> Any:
    data, values, kind = {}, section.__dict__, type(section)
    for name, key, default in _given(kind, frozenset(section.__pydantic_fields_set__)):
        if (value := values[name]) is not None:
            plain = value if type(value) in _PLAIN else dump(value)
            if plain != default:
                data[key] = plain
    if kind is not Tunnel and kind is not Site:
        return data
    if isinstance(section, Tunnel) and section.remote.num_addresses == 1:
        data["remote"] = str(section.remote.network_address)
    return section.switch if isinstance(section, Site) and len(data) == 1 else data


def as_yaml(data: Any) -> str:
    """With each route, label and tunnel on a line of its own."""

    def nested(value: Any, depth: int) -> Iterator[str]:
        indent = "  " * depth
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            start = f"{indent}{_flow(key)}:" if isinstance(value, dict) else f"{indent}-"
            parts = (
                item.values() if isinstance(item, dict) else item if isinstance(item, list) else ()
            )
            if depth < 3 and any(isinstance(part, dict | list) for part in parts):
                yield start
                yield from nested(item, depth + 1)
            else:
                yield f"{start} {_flow(item)}"

    return "".join(f"{line}\n" for line in nested(data, 0))


def _flow(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{_flow(key)}: {_flow(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(_flow, value))}]"
    is_plain = isinstance(value, str) and _PLAIN_TEXT.fullmatch(value)
    if is_plain or not isinstance(value, str):
        return value if is_plain else json.dumps(value)
    # JSON's own escapes would not do: YAML takes no surrogate pairs.
    text = json.dumps(value, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in text)
