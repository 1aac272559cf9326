"""What the modules of the API share: reading arguments, and raising one type of error."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, get_args

from p4mpls.errors import P4mplsError
from p4mpls_switch.errors import SwitchError

FileName = str | os.PathLike[str]
Target = Literal["builtin", "bmv2", "tna-sim", "t2na-sim"]


def plain(value: Any) -> Any:
    """Python data as JSON would give it. An address or any other object becomes its text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range | Iterator):
        return list(map(plain, value))
    return str(value)


def require_choice(name: str, value: object, choices: Any) -> None:
    """Refuse an argument that is none of the values of the Literal `choices`."""
    if value not in get_args(choices):
        raise P4mplsError(f"{name}: {value!r:.80} is not one of {', '.join(get_args(choices))}")


@contextmanager
def switch_errors() -> Iterator[None]:
    """Raise the built-in switch's errors as P4mplsError, so that callers catch one type."""
    try:
        yield
    except SwitchError as error:
        raise P4mplsError(str(error)) from None
