"""Finds the largest packet that a path carries, by probes alone (RFC 4821, RFC 8899).

A small witness follows each probe on the same path. Only a probe whose witness is answered counts
as lost for its size. So an outage lowers nothing, and a loss is known after a round trip.
"""

from collections import Counter
from collections.abc import Callable, Iterable

# RFC 8899 5.1.2: so many losses show that a size does not pass, or that a path is dead.
MAX_PROBES = 3
# How long a probe's answer may come after its witness's.
GRACE_SECONDS = 0.05

# Sends a packet of a size in a flow, and returns its sequence number; or None if it cannot.
Send = Callable[[int, int], int | None]


class MtuSearch:
    """A binary search from `least`, which is a witness's size, to `most`.

    A size must pass in each of the `flows` that gets any answer. `hints` are sizes to try early.
    Once it `is_done`, `found` is the result, or None if nothing answers.
    """

    def __init__(
        self, least: int, most: int, flows: int, timeout: float, hints: Iterable[int] = ()
    ) -> None:
        self._least, self._low, self._high = least, least, max(most, least)
        self._timeout, self._hints = timeout, list(hints)
        self._flows, self._silences = set(range(flows)), Counter[int]()
        self.is_done, self.due = False, 0.0
        self.found: int | None = None
        # Each size that has been tried, and whether it passed.
        self.trials: list[tuple[int, bool]] = []
        # The flows of this size's probes and of this round's witnesses, by sequence number.
        self._probes: dict[int | None, int] = {}
        self._witnesses: dict[int | None, int] = {}
        self._witnessed: set[int] = set()
        self._begin(self._high)

    def heard(self, sequence: int, now: float) -> None:
        if sequence in self._probes:
            self._unproven.discard(self._probes[sequence])
        elif sequence in self._witnesses:
            self._witnessed.add(self._witnesses[sequence])
        if self._unproven <= self._witnessed:
            self.due = min(self.due, now + GRACE_SECONDS * bool(self._unproven))

    def advance(self, now: float, send: Send) -> None:
        """Once it is `due`, judge the last round of probes, and send the next."""
        if self.is_done or now < self.due:
            return
        if self._witnesses:
            self._judge()
        if not self.is_done:
            self._witnesses, self._witnessed = {}, set()
            self.due = now + self._timeout
            for flow in sorted(self._unproven):
                self._probes[send(self._size, flow)] = flow
                self._witnesses[send(self._least, flow)] = flow

    def _begin(self, size: int) -> None:
        self._size, self._unproven, self._losses = size, set(self._flows), Counter[int]()
        self._probes.clear()

    def _judge(self) -> None:
        silent = self._unproven - self._witnessed
        self._losses.update(self._unproven & self._witnessed)
        self._silences = Counter({flow: self._silences[flow] + 1 for flow in silent})
        self._flows -= {flow for flow in silent if self._silences[flow] >= MAX_PROBES}
        self._unproven &= self._flows
        if not self._flows:
            self.is_done = True
        elif not self._unproven:
            self._conclude(True)
        elif any(self._losses[flow] >= MAX_PROBES for flow in self._unproven):
            self._conclude(False)

    def _conclude(self, has_passed: bool) -> None:
        self.trials.append((self._size, has_passed))
        if has_passed:
            self._low = self._size
        else:
            self._high = self._size - 1
        if self._low >= self._high:
            self.is_done, self.found = True, self._low
            return
        hints = (size for size in self._hints if self._low < size <= self._high)
        self._begin(next(hints, (self._low + self._high + 1) // 2))
