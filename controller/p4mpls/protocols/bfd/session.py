"""One BFD session's state machine and negotiated timers (RFC 5880 6.8). It keeps no clock."""

import math
import secrets

from p4mpls.model.bfd import Bfd
from p4mpls.protocols.bfd.control import Control, Diagnostic, State
from p4mpls.slowpath.punt import Drop

WRONG_DISCRIMINATOR, STALE = "bfd_wrong_discriminator", "bfd_stale"
# How long a peer is asked to wait for a controller that stops.
RESTART_SECONDS = 60
_SECOND = 1_000_000
# This end's state, and the peer's.
_COMING_UP = ((State.DOWN, State.INIT), (State.INIT, State.INIT), (State.INIT, State.UP))


class Session:
    """The local end of a session. Intervals are in microseconds, and times in seconds."""

    def __init__(self, timers: Bfd) -> None:
        self.state, self.diagnostic = State.DOWN, Diagnostic.NONE
        self.discriminator = secrets.randbelow(2**32 - 1) + 1
        # The peer's last packet, for as long as it counts.
        self.remote: Control | None = None
        # Until it has sent anything, it may go on with a session that an earlier controller had.
        self.may_resume = True
        # If it has, it asks for patience until `settle`, since a controller that starts may stall.
        self.is_settling = False
        self.timers = timers
        # What the local timers run by. While Up, a less safe value waits for the peer's Final.
        self._tx = self._rx = 1000 * timers.interval
        self._polls = 0

    @property
    def tx_seconds(self) -> float:
        """The agreed time between the packets that it sends, before jitter."""
        own = self._tx if self.state == State.UP else max(self._tx, _SECOND)
        return max(own, self.remote.required_rx if self.remote else 0) / _SECOND

    @property
    def rx_seconds(self) -> float:
        """The agreed time between the peer's packets."""
        return max(self._rx, self.remote.desired_tx if self.remote else 0) / _SECOND

    @property
    def detection_seconds(self) -> float:
        return self.rx_seconds * (self.remote.multiplier if self.remote else 0)

    @property
    def is_periodic(self) -> bool:
        """A peer may ask for no packets at all, or for none but polls (6.8.7)."""
        if (remote := self.remote) is None:
            return True
        on_demand = remote.demand and self.state == remote.state == State.UP and not self._polls
        return bool(remote.required_rx) and not on_demand

    def configure(self, timers: Bfd) -> bool:
        """Return whether anything changed."""
        before, self.timers, interval = self.timers, timers, 1000 * timers.interval
        if timers == before:
            return False
        if self.state == State.UP:
            self._tx, self._rx = min(self._tx, interval), max(self._rx, interval)
            self.poll()
        else:
            self._tx = self._rx = interval
        return True

    def settle(self) -> None:
        self.is_settling = False
        self.poll()

    def poll(self) -> None:
        """The Final that ends a poll under way may be for older values, so it takes one more."""
        if self.state == State.UP:
            self._polls = min(self._polls + 1, 2)

    def receive(self, packet: Control, is_overdue: bool = False) -> None:
        """Raises Drop if the packet is not this session's.

        Anyone who knows the addresses can send a Down with no discriminator of ours, and one from
        before the session came Up may have waited for ARP somewhere. So until the peer
        `is_overdue`, such a packet needs the peer's own discriminator, and a diagnostic.
        """
        if self.may_resume and self.state == State.DOWN and packet.state == State.UP:
            self.discriminator = packet.yours
            self._enter(State.UP)
            self.is_settling = True
        if packet.yours not in (0, self.discriminator):
            raise Drop(WRONG_DISCRIMINATOR)
        if self.state == State.UP and self.remote and not (packet.yours or is_overdue):
            if packet.mine != self.remote.mine:
                raise Drop(WRONG_DISCRIMINATOR)
            if packet.state == State.DOWN and not packet.diagnostic:
                raise Drop(STALE)
        if packet.final and self._polls and self.remote:
            self._polls -= 1
            if not self._polls:
                self._tx = self._rx = 1000 * self.timers.interval
        self.remote = packet
        if self.state == State.ADMIN_DOWN:
            return
        if packet.state == State.ADMIN_DOWN or (self.state, packet.state) == (State.UP, State.DOWN):
            if self.state != State.DOWN:
                self._enter(State.DOWN, Diagnostic.NEIGHBOR_SIGNALED_DOWN)
        elif self.state == State.DOWN and packet.state == State.DOWN:
            self._enter(State.INIT, self.diagnostic)
        elif (self.state, packet.state) in _COMING_UP:
            self._enter(State.UP)

    def expire(self) -> None:
        """The detection time has passed with no packet (6.8.1 and 6.8.4)."""
        self.remote = None
        if self.state in (State.INIT, State.UP):
            self._enter(State.DOWN, Diagnostic.DETECTION_TIME_EXPIRED)

    def shut(self) -> None:
        self._enter(State.ADMIN_DOWN, Diagnostic.ADMINISTRATIVELY_DOWN)

    def packet(self, is_final: bool = False, is_parting: bool = False) -> Control:
        """The timers of one that `is_parting` make the peer wait for the next controller."""
        self.may_resume = False
        interval, multiplier = 1000 * self.timers.interval, self.timers.multiplier
        pace = interval if self.state == State.UP and not is_parting else max(interval, _SECOND)
        if (is_parting := is_parting and self.state == State.UP) or self.is_settling:
            multiplier = max(multiplier, min(255, math.ceil(RESTART_SECONDS * _SECOND / pace)))
        yours = self.remote.mine if self.remote else 0
        marks = self.diagnostic, (is_parting or self._polls > 0) and not is_final, is_final
        return Control(self.state, multiplier, self.discriminator, yours, pace, interval, *marks)

    def _enter(self, state: State, diagnostic: Diagnostic = Diagnostic.NONE) -> None:
        """On coming Up, the slow rate of one packet a second ends, and that takes a poll."""
        self.state, self.diagnostic, self._polls = state, diagnostic, int(state == State.UP)
        self.is_settling = False
        self._tx = self._rx = 1000 * self.timers.interval
