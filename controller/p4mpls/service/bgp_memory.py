"""Keeps the routes that peers have sent in the store, so that they outlast the controller.

They are no revisions. They lie among the store's facts as a journal of updates in numbered parts,
which is written afresh when most of it is out of date.
"""

import time
from collections.abc import Iterator
from typing import Any

from p4mpls.model.network import Switch
from p4mpls.model.places import encoded
from p4mpls.protocols.bgp.attributes import restored
from p4mpls.protocols.bgp.received import Labelled, Received, Shared, Update, in_lots
from p4mpls.service.store import Store

# How often it notes that the routes still hold, which tells later how long no one has looked.
HEARTBEAT_SECONDS = 30
_ROUTES_A_PART = 1000
_SLACK = 10_000


class RouteMemory:
    """One switch's journal. Any thread may call it, one at a time."""

    def __init__(self, store: Store, switch: str) -> None:
        self._store, self._name = store, f"bgp/{encoded(switch)}"
        self._head: dict[str, Any] = store.fact(self._name) or {"parts": 0, "routes": 0, "time": 0}

    @property
    def is_due(self) -> bool:
        return bool(
            self._head["parts"] and abs(time.time() - self._head["time"]) > HEARTBEAT_SECONDS
        )

    def restore(self, switch: Switch) -> Received:
        """All come back as stale; and none, if the restart time is over."""
        assert switch.bgp is not None
        received, seconds = Received(), switch.bgp.restart_time
        for _ in received.configure(switch):
            pass
        is_recent = time.time() - self._head["time"] <= seconds + 2 * HEARTBEAT_SECONDS
        for number in range(self._head["parts"] if is_recent else 0):
            for name, family, peer, attributes, routes in self._store.fact(
                f"{self._name}/{number}"
            ):
                if (table := received.tables.get((name, family))) and table.identity == peer:
                    found = [(tuple(nlri), tuple(labels)) for nlri, labels in routes]
                    received.take(Update(table, attributes and restored(attributes), found))
        for table in received.tables.values():
            table.make_stale(seconds, is_own_restart=True)
        received.journal = []
        # What was left out must not come back at a later start.
        self._head["routes"] = 1 << 62 if self._head["parts"] else 0
        return received

    def save(self, received: Received, journal: list[Update]) -> None:
        """`journal` has been taken from `received`. Call it again after NotStored, with none."""
        live = sum(len(table.paths) for table in list(received.tables.values()))
        first = self._head["parts"]
        routes = self._head["routes"] + sum(len(update.routes) for update in journal)
        facts: dict[str, Any] = {}
        if routes > 2 * live + _SLACK or not live:
            facts = {f"{self._name}/{number}": None for number in range(first)}
            first, routes, journal = 0, live, list(_everything(received))
        parts = list(_in_parts(journal))
        facts |= {f"{self._name}/{first + number}": part for number, part in enumerate(parts)}
        head = {"parts": first + len(parts), "routes": routes, "time": round(time.time())}
        self._head["routes"] = 1 << 62  # If this is lost, all is written next time.
        self._store.set_facts(facts | {self._name: head if head["parts"] else None})
        self._head = head


def _everything(received: Received) -> Iterator[Update]:
    for table in list(received.tables.values()):
        groups: dict[Shared, list[Labelled]] = {}
        for path in list(table.paths.values()):
            groups.setdefault(path.shared, []).append((path.nlri, path.labels))
        for shared, routes in groups.items():
            yield from (Update(table, shared.attributes, lot) for lot in in_lots(routes))


def _in_parts(journal: list[Update]) -> Iterator[list[Any]]:
    """Encoding one holds up other threads, so each is small."""
    part, count = list[Any](), 0
    for table, attributes, routes in journal:
        part.append((table.name, table.family, table.identity, attributes, routes))
        if (count := count + len(routes) + 2) >= _ROUTES_A_PART:
            yield part
            part, count = [], 0
    if part:
        yield part
