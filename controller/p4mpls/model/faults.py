"""What is wrong with a network, and where."""

from dataclasses import dataclass

from p4mpls.errors import P4mplsError
from p4mpls.model.quoting import shortened

KeyPath = tuple[str | int, ...]


@dataclass(frozen=True)
class Fault:
    """An error or a warning about one key of a network."""

    path: KeyPath
    cause: str
    warning: bool = False
    line: int | None = None

    @property
    def key(self) -> str:
        return "".join(_step(step) for step in self.path).removeprefix(".")

    def describe(self, source: str) -> str:
        parts = [source if self.line is None else f"{source}:{self.line}"]
        if self.warning:
            parts.append("warning")
        if self.path:
            parts.append(self.key)
        return ": ".join([*parts, self.cause])


def _step(step: str | int) -> str:
    if isinstance(step, int):
        return f"[{step}]"
    # The cause quotes more of a key that is too long.
    return f".{shortened(step if step.isprintable() and step else repr(step), 16)}"


class FaultyNetwork(P4mplsError):
    """A network is not valid. It has all the faults that were found."""

    def __init__(self, source: str, faults: list[Fault]) -> None:
        super().__init__("\n".join(fault.describe(source) for fault in faults))
        self.faults = faults
