"""Next-hop tracking: who must be resolved again when something changes."""

from collections.abc import Collection, Hashable, Iterable

from p4mpls.rib.path_lists import PathList
from p4mpls.rib.slots import Slot, SlotIndex

# What gets resolved: a path list, or the route to a tunnel's remote end, by the tunnel's name.
Dependent = PathList | str
# The key under which those that have `bfd` are listed. Nothing about it changes.
ASKS_FOR_BFD = "bfd"


def among_gateways(slot: Slot) -> Slot:
    """A slot that only connected subnets bear on, and no route does. No VRF has such a name."""
    return f"gateways in {slot[0]}", *slot[1:]


class Reads:
    """What one resolution looked at: the routes that cover some slots, and other things by key."""

    __slots__ = ("keys", "slots")

    def __init__(self) -> None:
        self.keys: set[Hashable] = set()
        self.slots: set[Slot] = set()


class Dependents:
    """An index from what may change to the path lists and tunnels that depend on it.

    Each dependent is listed under all that its last resolution read.
    """

    def __init__(self) -> None:
        self._reads: dict[Dependent, tuple[tuple[Hashable, ...], tuple[Slot, ...]]] = {}
        self._readers: dict[Hashable, dict[Dependent, None]] = {}
        self._watched = SlotIndex()

    def track(self, dependent: Dependent, reads: Reads) -> None:
        self.forget(dependent)
        self._reads[dependent] = tuple(reads.keys), tuple(reads.slots)
        for key in (*reads.keys, *reads.slots):
            self._readers.setdefault(key, {})[dependent] = None
        for slot in reads.slots:
            self._watched.add(slot)

    def forget(self, dependent: Dependent) -> None:
        keys, slots = self._reads.pop(dependent, ((), ()))
        for key in (*keys, *slots):
            del self._readers[key][dependent]
            if not self._readers[key]:
                del self._readers[key]
        for slot in slots:
            if slot not in self._readers:
                self._watched.discard(slot)

    def of(self, key: Hashable) -> Collection[Dependent]:
        return self._readers.get(key, ())

    def within(self, slot: Slot) -> Iterable[Collection[Dependent]]:
        """Those that a route for this prefix may be the best route of."""
        return map(self.of, self._watched.within(slot)) if self._watched else ()

    def copy(self) -> "Dependents":
        made = Dependents()
        made._reads, made._watched = self._reads.copy(), self._watched.copy()
        made._readers = {key: readers.copy() for key, readers in self._readers.items()}
        return made
