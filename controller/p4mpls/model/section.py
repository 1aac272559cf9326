"""The base of every map in the network file."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import cache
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
        fields = _keys(cls)
        if not isinstance(data, dict) or data.keys() <= fields.keys():
            return handler(data)
        known, causes = {}, {}
        for written, value in data.items():
            key = str(written).strip().lower()
            if key in known:
                causes[written] = f"the key {written!r} is repeated"
            elif key in fields:
                known[key] = value
            elif close := get_close_matches(key, fields, 1):
                causes[written] = f"unknown key {written!r}; did you mean {close[0]!r}?"
            else:
                causes[written] = f"unknown key {written!r}; the keys here are {', '.join(fields)}"
        return _validate(known, handler, causes)


@cache
def _keys(section: type[BaseModel]) -> dict[str, None]:
    return {field.alias or name: None for name, field in section.model_fields.items()}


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
                causes[written] = f"the key {written!r} repeats {first!r}"
        return _validate(data, handler, causes)

    return WrapValidator(validate)
