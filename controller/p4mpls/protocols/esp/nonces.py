"""The IVs of AES-GCM, of which none may come twice under one key (RFC 4106 3.1)."""

import time
from collections.abc import Callable

BLOCK = 1 << 30
LOAN = 1 << 20


class Nonces:
    """One rising series for all keys, taken in blocks.

    A block starts after `used`, and `reserve` has made its end durable before any of it is handed
    out. It also starts no lower than the time in nanoseconds, which runs far ahead of any series.
    So a number repeats only if the store is lost and the clock is set back as well.
    """

    def __init__(self, used: int = 0, reserve: Callable[[int], None] = lambda end: None) -> None:
        self._next = self._end = used
        self._reserve = reserve

    def take(self) -> bytes:
        """Raises what `reserve` raises."""
        if self._next == self._end:
            self._next, self._end = self._next_block()
        self._next += 1
        return self._next.to_bytes(8)

    def lend(self) -> tuple[int, int]:
        """A part of the series for a worker: the number before its first, and its last."""
        if self._next == self._end:
            self._next, self._end = self._next_block()
        start, self._next = self._next, min(self._next + LOAN, self._end)
        return start, self._next

    def _next_block(self) -> tuple[int, int]:
        start = max(self._end, time.time_ns())
        self._reserve(start + BLOCK)
        return start, start + BLOCK
