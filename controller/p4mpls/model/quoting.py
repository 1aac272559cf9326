"""How a message shows a faulty value, which may be of any size."""

from typing import Any

MOST_QUOTED = 80


def shortened(text: str, keep: int = 60) -> str:
    """The whole text if it is short, or else its first `keep` characters."""
    return text if len(text) <= MOST_QUOTED else f"{text[:keep]}..."


def quoted(value: Any) -> str:
    """Like `repr`, but never with more than 80 characters of the value."""
    if not isinstance(value, str):
        return shortened(repr(value))
    shown = repr(value[: MOST_QUOTED + 1])
    return f"{shown[0]}{shortened(shown[1:-1])}{shown[0]}"
