"""The ways in which a request can fail. Each has its HTTP status."""

from collections.abc import Iterable
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.model.faults import Fault

_MOST_FAULTS = 200


class Failure(P4mplsError):
    status = 500

    def __init__(self, message: str, **details: Any) -> None:
        super().__init__(message)
        self.details = details


class Missing(Failure):
    status = 404


class Conflict(Failure):
    status = 409


class Stale(Failure):
    status = 412


class Invalid(Failure):
    status = 422

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        shown = [{"key": fault.key, "cause": fault.cause} for fault in self.faults[:_MOST_FAULTS]]
        first, more = self.faults[0], len(self.faults) - 1
        message = f"{first.key}: {first.cause}" if first.key else first.cause
        super().__init__(message + f" (and {more} more)" * bool(more), faults=shown)


class NotStored(Failure):
    status = 507
