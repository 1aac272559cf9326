"""A limit on how often the controller answers."""

from collections.abc import Hashable

# How long a kind that was refused keeps its place in the queue. Senders retry within this time.
PATIENCE_SECONDS = 3.0


class Budget:
    """A token bucket of `rate` a second, with a burst of as many, that no kind can hog.

    A kind that is refused joins a queue, and every other kind leaves a token for it. So a flood of
    expired packets cannot silence Packet Too Big.
    """

    def __init__(self, rate: float) -> None:
        self._rate = rate
        self._tokens = rate
        self._filled: float | None = None
        self._queue: dict[Hashable, float] = {}

    def take(self, kind: Hashable, now: float) -> bool:
        if self._filled is not None and now > self._filled:
            self._tokens = min(self._rate, self._tokens + (now - self._filled) * self._rate)
        self._filled = now if self._filled is None else max(now, self._filled)
        self._queue = {k: at for k, at in self._queue.items() if now - at < PATIENCE_SECONDS}
        ahead = [*self._queue, kind].index(kind)
        if self._tokens < ahead + 1 - 1e-6:
            self._queue[kind] = now
            return False
        self._tokens -= 1
        self._queue.pop(kind, None)
        return True
