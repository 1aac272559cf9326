"""Prefixes and addresses as plain numbers, which are far quicker to hash than `ipaddress` types."""

from bisect import bisect_left, insort
from collections.abc import Iterator
from ipaddress import IPv4Network, IPv6Network

from p4mpls.model.values import Address, Subnet

# A prefix's place in the RIB: its VRF, IP version, first address and length.
Slot = tuple[str, int, int, int]
# An incoming label's place: its label space, which is None for the switch's own, and its value.
LabelSlot = tuple[str | None, int]

BITS = {4: 32, 6: 128}


def slot_of(vrf: str, prefix: Subnet) -> Slot:
    return vrf, prefix.version, int(prefix.network_address), prefix.prefixlen


def host_slot(vrf: str, address: Address) -> Slot:
    return vrf, address.version, int(address), address.max_prefixlen


def prefix_of(slot: Slot) -> Subnet:
    return IPv4Network(slot[2:]) if slot[1] == 4 else IPv6Network(slot[2:])


class SlotIndex:
    """A set of slots that finds those which start inside a prefix, without looking at the rest."""

    def __init__(self) -> None:
        self._sorted: list[Slot] = []

    def add(self, slot: Slot) -> None:
        if not self._has(bisect_left(self._sorted, slot), slot):
            insort(self._sorted, slot)

    def discard(self, slot: Slot) -> None:
        if self._has(at := bisect_left(self._sorted, slot), slot):
            del self._sorted[at]

    def within(self, slot: Slot) -> list[Slot]:
        vrf, version, start, length = slot
        end = start + (1 << BITS[version] - length)
        first = bisect_left(self._sorted, (vrf, version, start, 0))
        return self._sorted[first : bisect_left(self._sorted, (vrf, version, end, 0), first)]

    def copy(self) -> "SlotIndex":
        made = SlotIndex()
        made._sorted = self._sorted.copy()
        return made

    def _has(self, at: int, slot: Slot) -> bool:
        return at < len(self._sorted) and self._sorted[at] == slot

    def __iter__(self) -> Iterator[Slot]:
        return iter(self._sorted)

    def __len__(self) -> int:
        return len(self._sorted)
