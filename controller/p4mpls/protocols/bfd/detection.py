"""Decides when a peer has fallen silent, without blaming it for the delays of this end."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from p4mpls.slowpath.timers import Timers

K = TypeVar("K", bound=Hashable)

# A timer that fires later than this shows that the controller did not run meanwhile.
LATE_SECONDS = 0.005
MARKER_SECONDS = 0.02
# If no marker has come back for so long, the switch punts nothing, and the peer is given up.
DEAF_SECONDS = 3.0


class Detection(Generic[K]):
    """Detection timers, with two safeguards.

    They stand still while the controller does, since it may be running the far end too. And one
    that runs out only makes its peer a suspect: that peer's packet may be waiting among the punts.
    A marker is then sent through the same queues, and the peer is silent if that comes back first.
    """

    def __init__(self) -> None:
        self._timers = Timers[K]()
        self._stalled = 0.0
        self._heard: dict[K, float] = {}
        # Each with the first marker that was sent for it, and when.
        self.suspects: dict[K, tuple[int, float]] = {}
        self._marker, self._marker_due = 0, 0.0

    def excuse(self, seconds: float) -> None:
        self._stalled += seconds

    def hear(self, peer: K, now: float, seconds: float) -> None:
        self._heard[peer] = now - self._stalled
        self._timers.set(peer, now - self._stalled + seconds)
        self.suspects.pop(peer, None)

    def silence(self, peer: K, now: float) -> float:
        return now - self._stalled - self._heard.get(peer, 0.0)

    def forget(self, peer: K) -> None:
        self._timers.cancel(peer)
        self._heard.pop(peer, None)
        self.suspects.pop(peer, None)

    def next_due(self) -> float | None:
        dues = (self._timers.next_due(), self._marker_due if self.suspects else None)
        return min((due + self._stalled for due in dues if due is not None), default=None)

    def marker_to_send(self, now: float) -> int | None:
        """Take in the timers that have run out. Return a marker's number, if one is due."""
        now = now - self._stalled + 1e-9  # Rounding must not leave a timer just short of its time.
        for peer in self._timers.expired(now):
            self.suspects[peer], self._marker_due = (self._marker + 1, now), now
        if not self.suspects or now < self._marker_due:
            return None
        self._marker, self._marker_due = self._marker + 1, now + MARKER_SECONDS
        return self._marker

    def silent(self, now: float, returned: int = 0) -> list[K]:
        """The suspects that are now known to be silent, given the marker that has `returned`."""
        long_ago = now - self._stalled - DEAF_SECONDS
        found = [p for p, (n, since) in self.suspects.items() if n <= returned or since <= long_ago]
        for peer in found:
            self.forget(peer)
        return found
