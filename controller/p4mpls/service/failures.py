"""The ways in which a request can fail. Each has its HTTP status."""

from collections.abc import Iterable
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.model.faults import Fault
from p4mpls.model.places import encoded

_MOST_FAULTS = 200


class Failure(P4mplsError):
    """A request has failed, and `status` is its HTTP status."""

    status = 500

    def __init__(self, message: str, **details: Any) -> None:
        super().__init__(message)
        self.details = details


class Missing(Failure):
    """What a request names does not exist."""

    status = 404


class Conflict(Failure):
    """A change cannot be made as things stand: it does not fit, say, or an object is in use."""

    status = 409


class Stale(Failure):
    """A request's precondition does not hold."""

    status = 412


class Invalid(Failure):
    """A request has faults, or would leave the network with some."""

    status = 422

    def __init__(self, faults: Iterable[Fault]) -> None:
        self.faults = list(faults)
        shown = [{"key": fault.key, "cause": fault.cause} for fault in self.faults[:_MOST_FAULTS]]
        first, more = self.faults[0], len(self.faults) - 1
        message = f"{first.key}: {first.cause}" if first.key else first.cause
        super().__init__(message + f" (and {more} more)" * bool(more), faults=shown)


class NotStored(Failure):
    """The store could not be written."""

    status = 507


def in_use(faults: list[Fault]) -> Conflict:
    """The failure of a deletion, from the faults that it would leave."""
    users = list(dict.fromkeys(map(_user, faults)))
    shown = ", ".join(users[:5]) + f" and {len(users) - 5} more" * (len(users) > 5)
    return Conflict(f"it is in use by {shown}", users=users[:1000], **Invalid(faults).details)


def _user(fault: Fault) -> str:
    match [encoded(str(each)) for each in fault.path]:
        case ["switches", name, "routes", _, *_]:
            vrf, _, prefix = str(fault.path[3]).partition("/")
            return f"/v1/switches/{name}/vrfs/{vrf}/routes/{prefix}"
        case ["switches", name, "label_spaces", space, label, *_]:
            return f"/v1/switches/{name}/label-spaces/{space}/labels/{label}"
        case ["switches", name, "interfaces" | "tunnels" | "labels" as kind, title, *_]:
            return f"/v1/switches/{name}/{kind}/{title}"
        case ["switches" | "vpns" | "pseudowires" as kind, name, *_]:
            return f"/v1/{kind}/{name}"
    return "/v1/network"
