"""The part of a large RIB that a trace needs in its sandbox's tables."""

from copy import copy

from p4mpls.rib.delta import Delta
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import LabelSlot, Slot
from p4mpls.rib.table import K, Table

# A table with no more entries than this is loaded whole, which saves running a packet again.
MOST_WHOLE = 500


class Excerpt(Rib):
    """Answers as the RIB does, but gives a plan only the routes and labels that were asked for.

    A run of the pipeline that asks for nothing new has met all that it would in the whole tables.
    """

    def __init__(self, whole: Rib) -> None:
        vars(self).update(vars(whole))
        self._whole, self.has_grown = whole, False
        self._routes, self._labels = _to_begin(whole.route_table), _to_begin(whole.label_table)

    def ask_for_address(self, address: Slot) -> None:
        for slot in self.lengths.covering(address):
            if slot in self.route_table.slots and slot not in self._routes.slots:
                self._routes.slots[slot], self.has_grown = self.route_table.slots[slot], True

    def ask_for_label(self, slot: LabelSlot) -> None:
        if slot in self.label_table.slots and slot not in self._labels.slots:
            self._labels.slots[slot], self.has_grown = self.label_table.slots[slot], True

    def everything(self) -> Delta:
        part, self.has_grown = copy(self._whole), False
        part.route_table, part.label_table = self._routes, self._labels
        return part.everything()


def _to_begin(table: Table[K]) -> Table[K]:
    return table.copy() if len(table.slots) <= MOST_WHOLE else Table()
