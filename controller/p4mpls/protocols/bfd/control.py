"""BFD's control packet (RFC 5880 4.1)."""

import struct
from enum import IntEnum
from typing import NamedTuple

from p4mpls.slowpath.punt import Drop

MALFORMED, AUTHENTICATED = "bfd_malformed", "bfd_authenticated"

_LAYOUT = struct.Struct("!4B5I")
_VERSION = 1
_POLL, _FINAL, _AUTHENTICATION, _DEMAND, _MULTIPOINT = 0x20, 0x10, 0x04, 0x02, 0x01


class State(IntEnum):
    """A session's state."""

    ADMIN_DOWN = 0
    DOWN = 1
    INIT = 2
    UP = 3


class Diagnostic(IntEnum):
    """Why a session last left the state Up."""

    NONE = 0
    DETECTION_TIME_EXPIRED = 1
    ECHO_FAILED = 2
    NEIGHBOR_SIGNALED_DOWN = 3
    FORWARDING_PLANE_RESET = 4
    PATH_DOWN = 5
    CONCATENATED_PATH_DOWN = 6
    ADMINISTRATIVELY_DOWN = 7
    REVERSE_CONCATENATED_PATH_DOWN = 8


_STATES = tuple(State)


class Control(NamedTuple):
    """One packet's fields. Intervals are in microseconds."""

    state: State
    multiplier: int
    mine: int
    yours: int
    desired_tx: int
    required_rx: int
    diagnostic: int = 0
    poll: bool = False
    final: bool = False
    demand: bool = False

    def encode(self) -> bytes:
        """It asks for no echo packets, and says that BFD shares the control plane's fate."""
        flags = self.state << 6 | _POLL * self.poll | _FINAL * self.final | _DEMAND * self.demand
        first = _VERSION << 5 | self.diagnostic, flags, self.multiplier, _LAYOUT.size
        return _LAYOUT.pack(*first, self.mine, self.yours, self.desired_tx, self.required_rx, 0)


def decode(data: bytes) -> Control:
    """Raises Drop for all that RFC 5880 6.8.6 refuses whatever the session."""
    if len(data) < _LAYOUT.size:
        raise Drop(MALFORMED)
    first, flags, multiplier, length, mine, yours, tx, rx, _ = _LAYOUT.unpack_from(data)
    state, least = _STATES[flags >> 6], _LAYOUT.size + 2 * bool(flags & _AUTHENTICATION)
    if first >> 5 != _VERSION or not least <= length <= len(data) or flags & _MULTIPOINT:
        raise Drop(MALFORMED)
    if not (multiplier and mine) or (not yours and state > State.DOWN):
        raise Drop(MALFORMED)
    if flags & _AUTHENTICATION:
        raise Drop(AUTHENTICATED)
    marks = bool(flags & _POLL), bool(flags & _FINAL), bool(flags & _DEMAND)
    return Control(state, multiplier, mine, yours, tx, rx, first & 31, *marks)
