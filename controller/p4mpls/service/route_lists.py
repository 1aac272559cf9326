"""A switch's routes and labels as sorted lists, made in steps short enough for the event loop.

The RIB may change between two steps. A list goes on from a position and not from a count, so a
route that is there throughout is listed exactly once.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from itertools import pairwise
from typing import Any

from p4mpls.entries.route_status import RouteStatus, Row, listed_slots
from p4mpls.model.quoting import quoted
from p4mpls.model.values import Subnet
from p4mpls.rib.slots import slot_of
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Missing

STEP_SECONDS = 0.001
_KEYS_IN_A_STEP = 1000

# What a list is sorted by: a route's slot, or a label's space and value.
SortKey = tuple[Any, ...]
# A row's sort key, and then its number among the rows that have that key.
Position = tuple[Any, ...]
# The rows of each step. Whoever keeps many thousands of them makes the garbage collector slow.
Listed = AsyncGenerator[list[tuple[Position, Row]]]


def describer(agent: Agent) -> RouteStatus:
    return RouteStatus(agent.plan.routing, agent.slow_path.paths)


def lookup(agent: Agent, vrf: str, wanted: Subnet) -> list[Row]:
    require_vrf(agent, vrf)
    return describer(agent).lookup(slot_of(vrf, wanted))


def routes(agent: Agent, count: int, after: Position = (), vrf: str | None = None) -> Listed:
    """By VRF, IP version, address, length and preference."""
    if vrf is not None:
        require_vrf(agent, vrf)
    keys = in_order(
        listed_slots(agent.plan.routing),
        lambda slots: slots if vrf is None else [slot for slot in slots if slot[0] == vrf],
        after[:-1],
        count + 1,
    )
    return _rows(agent, keys, RouteStatus.routes, after, count)


def labels(agent: Agent, count: int, after: Position = ()) -> Listed:
    """By label space, value and preference. The switch's own space comes first."""
    keys = in_order(
        list(agent.plan.routing.label_table.slots),
        lambda slots: [(space or "", label) for space, label in slots],
        after[:-1],
        count + 1,
    )
    return _rows(agent, keys, lambda of, k: of.labels((k[0] or None, k[1])), after, count)


def require_vrf(agent: Agent, vrf: str) -> None:
    if vrf not in agent.plan.routing.vrfs:
        raise Missing(f"{agent.name} has no VRF named {quoted(vrf)}")


async def _rows(
    agent: Agent,
    keys: AsyncGenerator[list[SortKey]],
    describe: Callable[[RouteStatus, Any], list[Row]],
    after: Position,
    count: int,
) -> Listed:
    async with aclosing(keys):
        async for some in keys:
            waiting = deque(some)
            while waiting:
                made: list[tuple[Position, Row]] = []
                status, deadline = describer(agent), time.monotonic() + STEP_SECONDS
                while waiting:
                    rows = enumerate(describe(status, key := waiting.popleft()))
                    made += (((*key, n), row) for n, row in rows if (*key, n) > after)
                    if len(made) >= count or time.monotonic() > deadline:
                        break
                yield made[:count]
                if (count := count - len(made)) <= 0:
                    return
                await asyncio.sleep(0)


async def in_order(
    slots: list[Any], keys_of: Callable[[list[Any]], Iterable[SortKey]], first: SortKey, count: int
) -> AsyncGenerator[list[SortKey]]:
    """The keys from `first` on, about `count` at a time. Sorting all would take too long."""
    while True:
        least: list[SortKey] = []
        for start in range(0, len(slots), _KEYS_IN_A_STEP):
            await asyncio.sleep(0)
            keys = keys_of(slots[start : start + _KEYS_IN_A_STEP])
            last = least[-1] if len(least) == count else None
            if found := [key for key in keys if first <= key and (last is None or key < last)]:
                least += found
                least.sort()
                del least[count:]
        yield [key for before, key in pairwise([(), *least]) if key != before]
        if len(least) < count:
            return
        first = (*least[-1], 0)  # This sorts right after it.
