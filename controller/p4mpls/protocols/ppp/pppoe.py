"""One end of a PPPoE link: finds its peer (RFC 2516 5), and frames its session (RFC 2516 6)."""

import struct
from enum import IntEnum
from functools import partial

from p4mpls.model.links import Link
from p4mpls.model.network import Ppp
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet import frames
from p4mpls.protocols.ppp.session import Session
from p4mpls.slowpath.discovery import BROADCAST
from p4mpls.slowpath.punt import Drop

FIRST_RETRY_SECONDS = 1.0
LAST_RETRY_SECONDS = 8.0

_END, _SERVICE, _NAME, _HOST_UNIQUE, _COOKIE, _RELAY = 0, 0x101, 0x102, 0x103, 0x104, 0x110
_SERVICE_ERROR, _SYSTEM_ERROR = 0x201, 0x202
_LONGEST_TAGS = 1494

Tags = list[tuple[int, bytes]]


class Code(IntEnum):
    """The kinds of PPPoE packet (RFC 2516 5 and 6)."""

    SESSION = 0
    OFFER = 0x07
    INITIATION = 0x09
    REQUEST = 0x19
    CONFIRMATION = 0x65
    TERMINATE = 0xA7


def _tags(data: bytes) -> Tags:
    tags = []
    while data and data[:2] != _END.to_bytes(2):
        if len(data) < (end := 4 + int.from_bytes(data[2:4])):
            raise Drop(Reason.MALFORMED)
        tags.append((int.from_bytes(data[:2]), data[4:end]))
        data = data[end:]
    return tags


def _only(tags: Tags, *kinds: int) -> Tags:
    return [tag for tag in tags if tag[0] in kinds]


class Pppoe:
    """The PPPoE client or server of one interface.

    It has one session at most. Without `probing`, it never speaks first.
    """

    def __init__(self, switch: str, link: Link, config: Ppp, probing: bool) -> None:
        self.link, self._switch, self._config, self._probing = link, switch, config, probing
        self._service = (config.service or "").encode()
        self.session: Session | None = None
        self.number, self.peer = 0, BROADCAST
        # The frames to send. The caller empties it.
        self.outbox: list[bytes] = []
        self._retry = FIRST_RETRY_SECONDS
        self._search_due = 0.0 if self._searches else None

    @property
    def _searches(self) -> bool:
        return self._probing and self._config.role == "client"

    @property
    def due(self) -> float | None:
        return self.session.due if self.session else self._search_due

    def join(self, number: int, peer: bytes) -> Session:
        self.number, self.peer = number, peer
        send = partial(self._in_session, number, peer)
        self.session = Session(self.link, send, self._config.keepalive * self._probing)
        return self.session

    def hang_up(self, now: float) -> None:
        if self.session:
            self._discover(self.peer, Code.TERMINATE, self.number, [])
        self._leave(now)

    def tick(self, now: float) -> None:
        if self.session:
            self.session.tick(now)
            self._follow(now)
        elif self._search_due is not None and self._search_due <= now:
            self.peer, self._search_due = BROADCAST, now + self._retry
            self._retry = min(2 * self._retry, LAST_RETRY_SECONDS)
            self._discover(BROADCAST, Code.INITIATION, 0, [(_SERVICE, self._service)])

    def receive(self, frame: bytes, now: float) -> None:
        data, sender = frames.payload(frame), frame[6:12]
        if len(data) < 6 or data[0] != 0x11 or sender[0] & 1:
            raise Drop(Reason.MALFORMED)
        code, number, length = struct.unpack_from("!xBHH", data)
        is_session = frames.ethertype(frame) == frames.PPPOE_SESSION
        if len(body := data[6 : 6 + length]) < length or is_session != (code == Code.SESSION):
            raise Drop(Reason.MALFORMED)
        if frame[:6] != self.link.mac and code != Code.INITIATION:
            raise Drop(Reason.WRONG_MAC)
        is_ours = self.session and (number, sender) == (self.number, self.peer)
        if is_session:
            if not (is_ours and self.session):
                raise Drop(Reason.PPP_CLOSED)
            if length < 2:
                raise Drop(Reason.MALFORMED)
            self.session.receive(int.from_bytes(body[:2]), body[2:], now)
            self._follow(now)
        elif code == Code.TERMINATE and is_ours:
            self._leave(now)
        elif self._config.role == "server":
            self._serve(code, sender, _tags(body), now)
        else:
            self._seek(code, number, sender, _tags(body), now)

    def _serve(self, code: int, sender: bytes, tags: Tags, now: float) -> None:
        """A peer that asks again has started again. Another must wait until it is gone."""
        services = _only(tags, _SERVICE)
        if code not in (Code.INITIATION, Code.REQUEST) or len(services) != 1:
            raise Drop("ppp_unexpected")
        is_offered = not self._service or services[0][1] in (b"", self._service)
        is_free = self.session is None or sender == self.peer
        echoed = services + _only(tags, _HOST_UNIQUE, _RELAY)
        if code == Code.INITIATION:
            if not (is_offered and is_free):
                raise Drop("ppp_unexpected")
            self._discover(sender, Code.OFFER, 0, [(_NAME, self._switch.encode()), *echoed])
        elif is_offered and is_free:
            session = self.join(self.number % 0xFFFE + 1, sender)
            self._discover(sender, Code.CONFIRMATION, self.number, echoed)
            session.start(now)
        else:
            error = _SYSTEM_ERROR if is_offered else _SERVICE_ERROR
            self._discover(sender, Code.CONFIRMATION, 0, [(error, b""), *echoed])

    def _seek(self, code: int, number: int, sender: bytes, tags: Tags, now: float) -> None:
        if self.session:
            raise Drop("ppp_unexpected")
        if code == Code.OFFER and self.peer == BROADCAST:
            self.peer, service = sender, (_SERVICE, self._service)
            self._discover(sender, Code.REQUEST, 0, [service, *_only(tags, _COOKIE, _RELAY)])
        elif code == Code.CONFIRMATION and sender == self.peer and 0 < number < 0xFFFF:
            self.join(number, sender).start(now)
        else:
            raise Drop("ppp_unexpected")

    def _follow(self, now: float) -> None:
        if self.session and self.session.has_ended:
            self.hang_up(now)
        elif self.session and self.session.lcp.is_open:
            self._retry = FIRST_RETRY_SECONDS

    def _leave(self, now: float) -> None:
        self.session, self.peer = None, BROADCAST
        self._search_due = now + self._retry if self._searches else None

    def _discover(self, to: bytes, code: Code, number: int, tags: Tags) -> None:
        body = b"".join(struct.pack("!HH", kind, len(value)) + value for kind, value in tags)
        if len(body) <= _LONGEST_TAGS:
            data = frames.pppoe(code, number, body)
            self.outbox.append(frames.on_link(self.link, to, frames.PPPOE_DISCOVERY, data))

    def _in_session(self, number: int, peer: bytes, protocol: int, data: bytes) -> None:
        data = frames.pppoe(Code.SESSION, number, protocol.to_bytes(2) + data)
        self.outbox.append(frames.on_link(self.link, peer, frames.PPPOE_SESSION, data))
