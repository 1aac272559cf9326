"""One deadline for each of many keys."""

import heapq
from collections.abc import Hashable, Iterator
from itertools import count
from typing import Generic, TypeVar

K = TypeVar("K", bound=Hashable)


class Timers(Generic[K]):
    """A set of keys, each with a deadline.

    It takes memory in proportion to its keys, however often they are set or cancelled.
    """

    def __init__(self) -> None:
        self._live: dict[K, tuple[float, int, K]] = {}
        self._heap: list[tuple[float, int, K]] = []
        self._order = count()

    def set(self, key: K, due: float) -> None:
        self._live[key] = timer = (due, next(self._order), key)
        heapq.heappush(self._heap, timer)
        if len(self._heap) > 2 * len(self._live) + 64:
            self._heap = sorted(self._live.values())

    def cancel(self, key: K) -> None:
        self._live.pop(key, None)

    def due(self, key: K) -> float:
        return self._live[key][0]

    def __contains__(self, key: K) -> bool:
        return key in self._live

    def next_due(self) -> float | None:
        while self._heap and self._live.get(self._heap[0][2]) is not self._heap[0]:
            heapq.heappop(self._heap)
        return self._heap[0][0] if self._heap else None

    def expired(self, now: float) -> Iterator[K]:
        while (due := self.next_due()) is not None and due <= now:
            key = heapq.heappop(self._heap)[2]
            del self._live[key]
            yield key
