"""One PPP session: LCP, and above it MPLSCP (RFC 3032 4), IPCP and IPV6CP."""

import struct
from collections.abc import Callable
from functools import partial

from p4mpls.model.links import Link
from p4mpls.p4runtime.codes import Reason
from p4mpls.protocols.ppp.automaton import Automaton, Code, State, Terms, packet
from p4mpls.protocols.ppp.terms import MRU, Ipv4Terms, Ipv6Terms, LinkTerms
from p4mpls.rib.hops import NO_MTU
from p4mpls.slowpath.punt import Drop

LCP, IPCP, IPV6CP, MPLSCP = 0xC021, 0x8021, 0x8057, 0x8281
CARRIED = {IPCP: "ipv4", IPV6CP: "ipv6", MPLSCP: "mpls"}
# So many Echo-Requests on end may go unanswered.
ECHOES = 4
_CONTROL_BIT = 0x8000


class Session:
    """The control protocols of one PPP session.

    `send` takes a protocol and its packet. A `keepalive` of 0 sends no Echo-Requests.
    """

    def __init__(self, link: Link, send: Callable[[int, bytes], None], keepalive: int) -> None:
        self._link, self._keepalive = link, keepalive
        self._terms = LinkTerms(link)
        self._deliver = send
        self.lcp = Automaton(self._terms, partial(self._send, LCP))
        terms: dict[int, Terms] = {IPCP: Ipv4Terms(link), IPV6CP: Ipv6Terms(link)}
        terms |= {MPLSCP: Terms()} if link.config.mpls else {}
        self.above = {n: Automaton(each, partial(self._send, n)) for n, each in terms.items()}
        self._echo_due: float | None = None
        self._unanswered = 0
        self._was_open = False

    @property
    def has_ended(self) -> bool:
        return self.lcp.state is State.STOPPED

    @property
    def mru(self) -> int:
        """The most that the peer takes."""
        said = self._terms.granted.get(MRU) if self.lcp.is_open else None
        return int.from_bytes(said) if said else NO_MTU

    @property
    def carries(self) -> dict[str, bool]:
        return {name: n in self.above and self.above[n].is_open for n, name in CARRIED.items()}

    @property
    def due(self) -> float | None:
        dues = (self._echo_due, self.lcp.due, *(each.due for each in self.above.values()))
        return min((due for due in dues if due is not None), default=None)

    def start(self, now: float) -> None:
        self.lcp.up(now)

    def resume(self, carries: dict[str, bool], mru: int, now: float) -> None:
        """Go on with a session that was negotiated before."""
        self._terms.asked, self._terms.granted = (
            self._terms.requested_options(),
            {MRU: mru.to_bytes(2)},
        )
        self.lcp.rest(State.OPENED)
        self._was_open, self._echo_due = True, now if self._keepalive else None
        for protocol, automaton in self.above.items():
            if carries[CARRIED[protocol]]:
                automaton.rest(State.OPENED)
            else:
                automaton.up(now)

    def tick(self, now: float) -> None:
        for automaton in (self.lcp, *self.above.values()):
            if automaton.due is not None and automaton.due <= now:
                automaton.expire(now)
        if self._echo_due is not None and self._echo_due <= now:
            self._echo_due, self._unanswered = now + self._keepalive, self._unanswered + 1
            if self._unanswered > ECHOES:
                self.lcp.rest(State.STOPPED)
            else:
                self.lcp.say(Code.ECHO_REQUEST, self._terms.magic)
        self._follow(now)

    def receive(self, protocol: int, data: bytes, now: float) -> None:
        if protocol != LCP and not self.lcp.is_open:
            raise Drop(Reason.PPP_CLOSED)  # RFC 3032 4.2.
        if protocol != LCP and protocol not in self.above:
            self.lcp.say(Code.PROTOCOL_REJECT, protocol.to_bytes(2) + data)
            raise Drop("ppp_unknown_protocol")
        if len(data) < 4 or not 4 <= int.from_bytes(data[2:4]) <= len(data):
            raise Drop(Reason.MALFORMED)
        code, identifier, length = struct.unpack_from("!BBH", data)
        if protocol == LCP and Code.PROTOCOL_REJECT <= code <= Code.DISCARD_REQUEST:
            self._maintain(code, identifier, data[4:length])
        else:
            self.above.get(protocol, self.lcp).receive(code, identifier, data[4:length], now)
        self._follow(now)

    def _maintain(self, code: int, identifier: int, data: bytes) -> None:
        """LCP's own codes (RFC 1661 5.7 to 5.9)."""
        if not self.lcp.is_open:
            raise Drop(Reason.PPP_CLOSED)
        if len(data) < (2 if code == Code.PROTOCOL_REJECT else 4):
            raise Drop(Reason.MALFORMED)
        if code == Code.PROTOCOL_REJECT:
            protocol = int.from_bytes(data[:2]) | _CONTROL_BIT
            if automaton := self.lcp if protocol == LCP else self.above.get(protocol):
                automaton.rest(State.STOPPED)
        elif any(data[:4]) and data[:4] == self._terms.magic:
            raise Drop("ppp_unexpected")  # The link is looped back.
        elif code == Code.ECHO_REQUEST:
            self._send(LCP, packet(Code.ECHO_REPLY, identifier, self._terms.magic + data[4:]))
        elif code == Code.ECHO_REPLY:
            self._unanswered = 0

    def _follow(self, now: float) -> None:
        """The protocols above come up and go down with LCP."""
        if self.lcp.is_open == self._was_open:
            return
        self._was_open, self._unanswered = self.lcp.is_open, 0
        self._echo_due = now + self._keepalive if self._was_open and self._keepalive else None
        for automaton in self.above.values():
            if self._was_open:
                automaton.up(now)
            else:
                automaton.rest(State.STARTING)

    def _send(self, protocol: int, data: bytes) -> None:
        """What is quoted back is cut to fit the peer."""
        most = min(self._link.config.packet_mtu, self.mru)
        self._deliver(protocol, packet(data[0], data[1], data[4:most]))
