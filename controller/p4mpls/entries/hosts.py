"""Neighbours by their addresses, to find those whose host routes a changed route may hide."""

from collections.abc import Collection

from p4mpls.model.links import Neighbor
from p4mpls.rib.slots import Slot, SlotIndex


class Hosts:
    """An index of neighbours by address.

    Each neighbour is kept under the slot of its host route.
    """

    def __init__(self) -> None:
        self.slots: dict[Neighbor, Slot] = {}
        self._at: dict[Slot, tuple[Neighbor, ...]] = {}
        self._index = SlotIndex()

    def add(self, neighbor: Neighbor, slot: Slot) -> None:
        if self.slots.get(neighbor) != slot:
            self.discard(neighbor)
            self.slots[neighbor], self._at[slot] = slot, (*self._at.get(slot, ()), neighbor)
            self._index.add(slot)

    def discard(self, neighbor: Neighbor) -> None:
        if slot := self.slots.pop(neighbor, None):
            if others := tuple(each for each in self._at.pop(slot) if each != neighbor):
                self._at[slot] = others
            else:
                self._index.discard(slot)

    def under(self, prefixes: Collection[Slot]) -> set[Neighbor]:
        """Those that any of these prefixes covers; or all, where that is quicker."""
        if len(prefixes) > len(self.slots):
            return set(self.slots)
        found = (slot for prefix in prefixes for slot in self._index.within(prefix))
        return {neighbor for slot in found for neighbor in self._at[slot]}

    def copy(self) -> "Hosts":
        made = Hosts()
        made.slots, made._at, made._index = self.slots.copy(), self._at.copy(), self._index.copy()
        return made
