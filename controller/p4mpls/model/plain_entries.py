"""A quick reader for routes and labels in their plainest spelling, as programs write them.

A large network has hundreds of thousands. What this reads comes out as pydantic would make it, in
half the time and half the memory. Anything else, and anything wrong, is left to pydantic.
"""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, Generic, TypeVar

from pydantic import BaseModel

from p4mpls.model import values

M = TypeVar("M", bound=BaseModel)

_ENOUGH_OBJECTS = 32
_set_fields = BaseModel.__dict__["__dict__"].__set__
_set_keys, _set_extra, _set_private = (
    BaseModel.__dict__[f"__pydantic_{name}__"].__set__
    for name in ("fields_set", "extra", "private")
)


def _one_label(value: Any) -> tuple[int]:
    label = value[0] if type(value) is list and len(value) == 1 else value
    if type(label) is str and label.isascii() and label.isdigit():
        label = int(label)
    if type(label) is not int or not 16 <= label <= values.MAX_LABEL:
        raise ValueError
    return (label,)


def _prefix(value: Any) -> values.Subnet:
    """That of a default route may depend on the route's other keys."""
    if type(value) is not str or not (prefix := values.read_prefix(value)).prefixlen:
        raise ValueError
    return prefix


_READERS: dict[str, Callable[[Any], Any]] = {
    "prefix": _prefix,
    "vrf": lru_cache(4096, typed=True)(values.read_vrf),
    "tunnel": values.read_name,
    "interface": values.read_name,
    "via": lru_cache(4096, typed=True)(values.read_host),
    "push": _one_label,
    "swap": _one_label,
}


class PlainReader(Generic[M]):
    """Reads the entries of one model, if they have only the commonest keys."""

    def __init__(self, model: type[M]) -> None:
        self._model, fields = model, model.model_fields
        self._readers = {key: read for key, read in _READERS.items() if key in fields}
        self._required = {name for name, field in fields.items() if field.is_required()}
        self._key_sets: dict[tuple[str, ...], set[str]] = {}
        self._made_key_sets: dict[tuple[str, ...], set[str]] = {}
        # Copies of an object's own dict share one table of keys. CPython leaves spare room in it,
        # which shrinks as the class gets more objects.
        kind = type("Fields", (), {})
        for holder in (kind() for _ in range(_ENOUGH_OBJECTS)):
            for name, field in fields.items():
                setattr(holder, name, field.default)
        self._defaults: dict[str, Any] = vars(holder)

    def read(self, data: Mapping[str, Any]) -> M | None:
        if (keys := self._key_sets.get(order := tuple(data))) is None:
            if not self._required <= data.keys() <= self._readers.keys():
                return None
            keys = self._key_sets[order] = set(order)
        fields, readers = self._defaults.copy(), self._readers
        try:
            for key, value in data.items():
                fields[key] = readers[key](value)
        except (ValueError, TypeError):
            return None
        return self._made(fields, keys)

    def make(self, given: dict[str, Any]) -> M:
        """From the values of some fields, which are known to be right."""
        if (keys := self._made_key_sets.get(order := tuple(given))) is None:
            keys = self._made_key_sets[order] = set(order)
        (fields := self._defaults.copy()).update(given)
        return self._made(fields, keys)

    def _made(self, fields: dict[str, Any], keys: set[str]) -> M:
        made = object.__new__(self._model)
        _set_fields(made, fields)
        _set_keys(made, keys)
        _set_extra(made, None)
        _set_private(made, None)
        return made
