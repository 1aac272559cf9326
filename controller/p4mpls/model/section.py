"""The base of every map in the network file."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache
from operator import itemgetter
from typing import Any

from pydantic import (
    BaseModel,
    ConfigDict,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_validator,
)
from pydantic_core import InitErrorDetails

from p4mpls.model.plain_entries import PlainReader
from p4mpls.model.quoting import quoted
from p4mpls.model.values import Description

# Sections with the same keys share one set of them, which would be a quarter of a route's memory.
_KEY_SETS: dict[tuple[type, tuple[str, ...]], set[str]] = {}
_PLAIN_READERS: dict[type, PlainReader[Any]] = {}
_set_keys = BaseModel.__dict__["__pydantic_fields_set__"].__set__


def _validate(data: Any, handler: Callable[[Any], Any], causes: dict[Any, str]) -> Any:
    """Validate `data`, and raise its faults together with those of the keys in `causes`."""
    if not causes:
        return handler(data)
    errors = [
        InitErrorDetails(type="value_error", loc=(key,), input=key, ctx={"error": cause})
        for key, cause in causes.items()
    ]
    try:
        handler(data)
    except ValidationError as error:
        errors += [
            InitErrorDetails(type=e["type"], loc=e["loc"], input=e["input"], ctx=e.get("ctx", {}))
            for e in error.errors()
        ]
    raise ValidationError.from_exception_data("network", errors)


class Section(BaseModel):
    """A map with fixed keys, which may be written in any letter case."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="wrap")
    @classmethod
    def _read_keys(cls, data: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        data = {} if data is None else data
        if not isinstance(data, dict):
            return handler(data)
        if (reader := _PLAIN_READERS.get(cls)) and (made := reader.read(data)) is not None:
            return made
        causes: dict[Any, str] = {}
        if (keys := _KEY_SETS.get(shape := (cls, tuple(data)))) is None:
            data = cls._known_keys(data, causes)
        plain = cls._in_plain_form(data, causes)
        made = _validate(plain, handler, causes) if causes else handler(plain)
        if plain is data and keys is not None:
            _set_keys(made, keys)
        elif plain is data and tuple(data) == shape[1] and len(_KEY_SETS) < 4096:
            _KEY_SETS[shape] = made.__pydantic_fields_set__
        return made

    @classmethod
    def _in_plain_form(cls, data: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
        """For a spelling that involves more than one key. What is wrong goes into `causes`."""
        return data

    @classmethod
    def _known_keys(cls, data: dict[Any, Any], causes: dict[Any, str]) -> dict[str, Any]:
        fields, known = _keys(cls), {}
        for written, value in data.items():
            key = str(written).strip().lower()
            if key in known:
                causes[written] = f"the key {quoted(written)} is repeated"
            elif key in fields:
                known[key] = value
            elif close := get_close_matches(key, fields, 1):
                causes[written] = f"unknown key {quoted(written)}; did you mean {close[0]!r}?"
            else:
                causes[written] = (
                    f"unknown key {quoted(written)}; the keys here are {', '.join(fields)}"
                )
        return known


class Described(Section):
    """A part of the network, which may have a description.

    Two that differ only in it are equal, so that a new description restarts nothing.
    """

    description: Description = ""

    def __eq__(self, other: object) -> bool:
        meaning = _meaning(type(self))
        return type(other) is type(self) and meaning(self.__dict__) == meaning(other.__dict__)

    def __hash__(self) -> int:
        return hash(_meaning(type(self))(self.__dict__))


def read_in_bulk(*sections: type[Section]) -> None:
    """Let the plain spellings of these sections take the quick way."""
    _PLAIN_READERS.update((section, PlainReader(section)) for section in sections)


@cache
def _meaning(section: type[BaseModel]) -> Callable[[dict[str, Any]], Any]:
    return itemgetter(*(name for name in section.model_fields if name != "description"))


@cache
def _keys(section: type[BaseModel]) -> dict[str, None]:
    keys = (field.alias or name for name, field in section.model_fields.items())
    return dict.fromkeys(sorted(keys, key=lambda key: key == "description"))


def keyed_by(read_key: Callable[[Any], Any]) -> WrapValidator:
    """For a map with keys of the user's choosing: two spellings of one key are a fault."""

    def validate(data: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        data = {} if data is None else data
        seen: dict[Any, Any] = {}
        causes = {}
        for written in data if isinstance(data, dict) else ():
            try:
                first = seen.setdefault(read_key(written), written)
            except ValueError:
                continue  # The key's own type reports this.
            if first is not written:
                causes[written] = f"the key {quoted(written)} repeats {quoted(first)}"
        return _validate(data, handler, causes)

    return WrapValidator(validate)
