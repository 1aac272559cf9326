"""What each source has offered for each prefix or label."""

from collections import Counter
from collections.abc import Hashable, Iterator
from enum import IntEnum
from typing import Generic, NamedTuple, TypeVar

from p4mpls.rib.path_lists import Entry, PathList
from p4mpls.rib.slots import BITS, Slot

K = TypeVar("K", bound=Hashable)


class Source(IntEnum):
    """Where a route comes from. For one prefix, the lowest that can be used wins."""

    CONNECTED = 0
    CONFIGURED = 1
    VPN = 2
    BGP = 3
    PSEUDOWIRE = 4

    @property
    def text(self) -> str:
        return self.name.lower()


class Candidate(NamedTuple):
    """One source's route or label."""

    source: Source
    entry: Entry
    paths: PathList


class Table(Generic[K]):
    """The candidates for each slot, the most preferred first."""

    def __init__(self) -> None:
        self.slots: dict[K, tuple[Candidate, ...]] = {}

    def get(self, slot: K, source: Source) -> Candidate | None:
        for candidate in self.slots.get(slot, ()):
            if candidate.source is source:
                return candidate
        return None

    def put(self, slot: K, source: Source, new: Candidate | None) -> None:
        if new and slot not in self.slots:
            self.slots[slot] = (new,)
            return
        others = [each for each in self.slots.get(slot, ()) if each.source is not source]
        if new or others:
            self.slots[slot] = tuple(sorted([*others, new] if new else others, key=_preference))
        else:
            self.slots.pop(slot, None)

    def copy(self) -> "Table[K]":
        made = Table[K]()
        made.slots = self.slots.copy()
        return made


class Lengths:
    """The prefix lengths that each VRF has, so that a lookup tries no others."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, int], Counter[int]] = {}

    def count(self, slot: Slot, step: int) -> None:
        vrf, version, _, length = slot
        if (counts := self._counts.get((vrf, version))) is None:
            counts = self._counts[vrf, version] = Counter()
        counts[length] += step
        if not counts[length]:
            del counts[length]
            if not counts:
                del self._counts[vrf, version]

    def covering(self, slot: Slot) -> Iterator[Slot]:
        """The slots that may hold a route for all of this one, longest first."""
        vrf, version, start, most = slot
        for length in sorted(self._counts.get((vrf, version), ()), reverse=True):
            if length <= most:
                spare = BITS[version] - length
                yield vrf, version, start >> spare << spare, length

    def copy(self) -> "Lengths":
        made = Lengths()
        made._counts = {key: counts.copy() for key, counts in self._counts.items()}
        return made


def _preference(candidate: Candidate) -> int:
    return candidate.source
