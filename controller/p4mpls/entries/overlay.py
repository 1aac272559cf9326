"""Entries that follow from what the controller has learned, on top of those of the plan."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Protocol

from p4mpls.p4runtime.tables import Call, Entries, Key


class Sink(Protocol):
    """Takes changes to the wanted entries. A later one outweighs an earlier."""

    def change(self, put: Entries, remove: Iterable[Key] = ()) -> None: ...


class Overlay:
    """Learned entries that lie on top of a plan's.

    Each entry has an owner, such as a neighbour or a tunnel. None hides an entry of the plan.

    When an owner gives an entry up, the plan's own comes back, if it has one.
    """

    def __init__(self, planned: Entries) -> None:
        self._planned = planned
        self._entries: dict[Key, Call | None] = {}
        self._owners: dict[Key, Hashable] = {}
        self.owned: dict[Hashable, tuple[Key, ...]] = {}

    def set(self, owner: Hashable, entries: Mapping[Key, Call | None], sink: Sink) -> None:
        for key in self.owned.pop(owner, ()):
            if key not in entries and self._owners.get(key) == owner:
                del self._entries[key], self._owners[key]
                _tell(sink, {key: self._planned.get(key)})
        if entries:
            self.owned[owner] = tuple(entries)
            self._entries.update(entries)
            self._owners.update(dict.fromkeys(entries, owner))
            _tell(sink, entries)

    def adopt(self, planned: Entries, changed: Collection[Key] | None, sink: Sink) -> None:
        """Go on top of other entries. `changed` has the keys to cover again; None is all."""
        self._planned, own = planned, self._entries
        if changed is None:
            _tell(sink, own)
        else:
            few, many = (own, changed) if len(own) < len(changed) else (changed, own)
            _tell(sink, {key: own[key] for key in few if key in many})


def _tell(sink: Sink, entries: Mapping[Key, Call | None]) -> None:
    put = {key: call for key, call in entries.items() if call}
    sink.change(put, entries.keys() - put.keys() if len(put) < len(entries) else ())
