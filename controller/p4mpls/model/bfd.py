"""The network file's `bfd`. docs/bfd.md says what it means."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainValidator

from p4mpls.model.quoting import quoted
from p4mpls.model.section import Described
from p4mpls.model.values import integer, read_flag, read_integer

LEAST_INTERVAL, MOST_INTERVAL = 10, 60_000
_UNITS = {"ms": 1, "msec": 1, "s": 1000, "sec": 1000}


def _read_interval(value: Any) -> int | str:
    """Milliseconds, unless it has a unit."""
    timed = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,3})?) ?([a-z]+)", str(value).strip().lower())
    try:
        plain = round(float(timed[1]) * _UNITS[timed[2]], 3) if timed else value
        return read_integer(plain, LEAST_INTERVAL, MOST_INTERVAL)
    except (KeyError, ValueError):
        span = f"from {LEAST_INTERVAL} to {MOST_INTERVAL}"
        raise ValueError(f"{quoted(value)} is not a whole number of milliseconds {span}") from None


_Milliseconds = Annotated[int, Field(ge=LEAST_INTERVAL, le=MOST_INTERVAL)]


class Bfd(Described):
    """The timers of a BFD session: milliseconds between packets, and how many may be missed."""

    interval: Annotated[int, PlainValidator(_read_interval, _Milliseconds)] = 300
    multiplier: Annotated[int, integer(1, 255)] = 3


def _as_bfd(value: Any) -> Any:
    if value is None:
        raise ValueError("has no value; give true, or {interval: MILLISECONDS, multiplier: COUNT}")
    if isinstance(value, dict | Bfd):
        return value
    try:
        return {} if read_flag(value) else None
    except ValueError:
        cause = "is neither true, false nor {interval: MILLISECONDS, multiplier: COUNT}"
        raise ValueError(f"{quoted(value)} {cause}") from None


MaybeBfd = Annotated[Bfd | None, BeforeValidator(_as_bfd, Bfd | bool)]
