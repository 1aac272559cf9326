"""What is known of each BGP session, and the words for what ended one."""

import re
from dataclasses import dataclass

from p4mpls.protocols.bgp.process import Note

STATES = ("idle", "idle", "connect", "active", "opensent", "openconfirm", "established")

# The NOTIFICATION codes of RFC 4271 4.5, and the subcodes that say what to mend.
_CODES = {
    1: "bad message header",
    2: "bad OPEN",
    3: "bad UPDATE",
    4: "hold timer expired",
    5: "unexpected message",
    6: "cease",
}
_SUBCODES = {
    (2, 2): "wrong AS",
    (2, 3): "bad router id",
    (2, 6): "unacceptable hold time",
    (2, 7): "unsupported capability",
    (6, 1): "too many prefixes",
    (6, 2): "shut down",
    (6, 3): "peer removed",
    (6, 4): "reset",
    (6, 5): "connection rejected",
    (6, 6): "configuration changed",
    (6, 7): "connection collision",
}
_REASONS = {
    "read-failed": "the connection was lost",
    "write-failed": "the connection was lost",
    "graceful-restart": "the connection was lost, and the peer may be restarting",
    "hold-timer-expired": "hold timer expired",
}


@dataclass
class SessionState:
    """One peer's session, as its speaker last told of it."""

    state: str = "idle"
    # When it was established, by the monotonic clock.
    since: float | None = None
    flaps: int = 0
    last_error: str | None = None


def error_in(note: Note) -> str | None:
    """What a line of gobgpd's log says has gone wrong with a peer."""
    said, data = str(note.get("msg")), note.get("Data")
    if said in ("sent notification", "received notification"):
        code, subcode = note.get("Code"), note.get("Subcode")
        if isinstance(data, dict):
            code, subcode = data.get("TypeCode", code), data.get("SubTypeCode", subcode)
        if not (isinstance(code, int) and isinstance(subcode, int)):
            return f"{said}: {_plain(data)}"
        cause = _SUBCODES.get((code, subcode)) or _CODES.get(code, "unknown")
        text = note.get("Communicated-Reason")
        return f"{said} {code}/{subcode}: {cause}" + (f" ({_plain(text)})" if text else "")
    if said == "Peer Down":
        return _REASONS.get(str(note.get("Reason")))
    if said == "graceful restart timer expired":
        return "it did not come back within its restart time"
    if note.get("level") in ("warning", "error") and (error := note.get("error", note.get("Err"))):
        return f"{_plain(said)}: {_plain(error)}"
    return None


def _plain(text: object) -> str:
    """A peer may have chosen it."""
    return re.sub(r"[^ -~]", "?", str(text)[:200])
