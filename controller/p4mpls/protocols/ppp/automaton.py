"""The negotiation that LCP and each network control protocol share (RFC 1661 4 and 5)."""

import struct
from collections.abc import Callable
from enum import Enum, IntEnum

from p4mpls.p4runtime.codes import Reason
from p4mpls.slowpath.punt import Drop

RESTART_SECONDS = 3.0
MAX_CONFIGURE = 10
MAX_FAILURE = 5

Option = tuple[int, bytes]


class Code(IntEnum):
    """The kinds of control packet (RFC 1661 5)."""

    CONFIGURE_REQUEST = 1
    CONFIGURE_ACK = 2
    CONFIGURE_NAK = 3
    CONFIGURE_REJECT = 4
    TERMINATE_REQUEST = 5
    TERMINATE_ACK = 6
    CODE_REJECT = 7
    PROTOCOL_REJECT = 8
    ECHO_REQUEST = 9
    ECHO_REPLY = 10
    DISCARD_REQUEST = 11


class State(Enum):
    """How far a negotiation has come (RFC 1661 4.2).

    The file keeps every protocol open, so the RFC's states for a closed one do not occur.
    """

    STARTING = "starting"
    STOPPED = "stopped"
    REQUEST_SENT = "request sent"
    ACK_RECEIVED = "ack received"
    ACK_SENT = "ack sent"
    OPENED = "opened"


class Terms:
    """What one protocol asks for and agrees to. As it stands here, that is MPLSCP: nothing."""

    def __init__(self) -> None:
        self.asked: dict[int, bytes] = {}
        self.granted: dict[int, bytes] = {}

    def requested_options(self) -> dict[int, bytes]:
        return {}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        """The value, if it will do; a better one; or None to reject the option."""
        return None

    def reconsider(self, kind: int, value: bytes) -> None:
        """The peer would rather have this value."""
        self.asked.pop(kind, None)


def packet(code: int, identifier: int, data: bytes) -> bytes:
    return struct.pack("!BBH", code, identifier, 4 + len(data)) + data


def _joined(options: list[Option]) -> bytes:
    return b"".join(bytes([kind, 2 + len(value)]) + value for kind, value in options)


def _split(data: bytes) -> list[Option]:
    options = []
    while data:
        if len(data) < 2 or not 2 <= data[1] <= len(data):
            raise Drop(Reason.MALFORMED)
        options.append((data[0], data[2 : data[1]]))
        data = data[data[1] :]
    return options


class Automaton:
    """The state machine that negotiates one control protocol."""

    def __init__(self, terms: Terms, send: Callable[[bytes], None]) -> None:
        self.terms, self._send = terms, send
        self.state = State.STARTING
        # When `expire` is to be called.
        self.due: float | None = None
        self._identifier = self._tries = self._naks = 0
        self._awaited: int | None = None

    @property
    def is_open(self) -> bool:
        return self.state is State.OPENED

    def up(self, now: float) -> None:
        self.terms.asked, self._naks, self.state = (
            self.terms.requested_options(),
            0,
            State.REQUEST_SENT,
        )
        self._request(now)

    def rest(self, state: State) -> None:
        self.state, self.due, self._awaited = state, None, None

    def expire(self, now: float) -> None:
        if self._tries == 0:
            self.rest(State.STOPPED)
            return
        if self.state is State.ACK_RECEIVED:
            self.state = State.REQUEST_SENT
        self._request(now, self._tries)

    def say(self, code: Code, data: bytes) -> None:
        self._identifier = (self._identifier + 1) % 256
        self._send(packet(code, self._identifier, data))

    def receive(self, code: int, identifier: int, data: bytes, now: float) -> None:
        match code:
            case Code.CONFIGURE_REQUEST:
                self._requested(identifier, _split(data), now)
            case Code.CONFIGURE_ACK | Code.CONFIGURE_NAK | Code.CONFIGURE_REJECT:
                self._answered(code, identifier, _split(data), now)
            case Code.TERMINATE_REQUEST:
                self._send(packet(Code.TERMINATE_ACK, identifier, b""))
                if self.is_open:
                    self.rest(State.STOPPED)
                elif self.state is not State.STOPPED:
                    self.state = State.REQUEST_SENT
            case Code.TERMINATE_ACK:
                if self.is_open:
                    self.up(now)
                elif self.state is State.ACK_RECEIVED:
                    self.state = State.REQUEST_SENT
            case Code.CODE_REJECT:
                if data and Code.CONFIGURE_REQUEST <= data[0] <= Code.CODE_REJECT:
                    self.rest(State.STOPPED)
            case _:
                self.say(Code.CODE_REJECT, packet(code, identifier, data))

    def _request(self, now: float, tries: int = MAX_CONFIGURE) -> None:
        self.say(Code.CONFIGURE_REQUEST, _joined(list(self.terms.asked.items())))
        self._awaited, self._tries, self.due = self._identifier, tries - 1, now + RESTART_SECONDS

    def _requested(self, identifier: int, options: list[Option], now: float) -> None:
        if self.state in (State.STOPPED, State.OPENED):
            self.up(now)
        verdicts = [(kind, value, self.terms.judge(kind, value)) for kind, value in options]
        rejected = [(kind, value) for kind, value, better in verdicts if better is None]
        amended = [(k, better) for k, value, better in verdicts if better not in (None, value)]
        if amended and not rejected and self._naks >= MAX_FAILURE:
            rejected = [(kind, value) for kind, value, better in verdicts if better != value]
        if rejected or amended:
            self._naks += not rejected
            code = Code.CONFIGURE_REJECT if rejected else Code.CONFIGURE_NAK
            answer = rejected or [(kind, better or b"") for kind, better in amended]
            self._send(packet(code, identifier, _joined(answer)))
            if self.state is State.ACK_SENT:
                self.state = State.REQUEST_SENT
            return
        self._send(packet(Code.CONFIGURE_ACK, identifier, _joined(options)))
        self.terms.granted, self._naks = dict(options), 0
        if self.state is State.ACK_RECEIVED:
            self.rest(State.OPENED)
        else:
            self.state = State.ACK_SENT

    def _answered(self, code: int, identifier: int, options: list[Option], now: float) -> None:
        asked = list(self.terms.asked.items())
        if self.state is State.STOPPED:
            self._send(packet(Code.TERMINATE_ACK, identifier, b""))
            return
        is_true = {
            Code.CONFIGURE_ACK: options == asked,
            Code.CONFIGURE_REJECT: all(option in asked for option in options),
        }.get(Code(code), True)
        if identifier != self._awaited or not is_true:
            raise Drop("ppp_unexpected")
        if code != Code.CONFIGURE_ACK:
            for kind, value in options:
                if code == Code.CONFIGURE_REJECT:
                    self.terms.asked.pop(kind, None)
                elif kind in self.terms.asked:
                    self.terms.reconsider(kind, value)
            # The RFC would start counting anew, and so never end with a peer that never agrees.
            self.expire(now)
        elif self.state is State.ACK_SENT:
            self.rest(State.OPENED)
        else:
            self.state, self._awaited, self._tries = State.ACK_RECEIVED, None, MAX_CONFIGURE
