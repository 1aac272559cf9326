"""Punts that wait while BFD's go ahead."""

import asyncio
from collections import deque

from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt

# The largest burst that a meter lets through is about this.
MOST_OF_A_REASON = 1024


class Backlog:
    """A queue for each reason. They take turns, so a flood of one kind starves no other."""

    def __init__(self) -> None:
        self._queues: dict[Reason, deque[Punt]] = {}
        self._has_some = asyncio.Event()

    def offer(self, punt: Punt) -> bool:
        """Return whether there was room."""
        queue = self._queues.setdefault(punt.reason, deque())
        if has_room := len(queue) < MOST_OF_A_REASON:
            queue.append(punt)
            self._has_some.set()
        return has_room

    async def take(self) -> Punt:
        while not self._queues:
            self._has_some.clear()
            await self._has_some.wait()
        reason = next(iter(self._queues))
        punt = (queue := self._queues.pop(reason)).popleft()
        if queue:
            self._queues[reason] = queue
        return punt
