"""What has changed in a RIB since it was last asked."""

from collections.abc import Collection
from dataclasses import dataclass, field

from p4mpls.model.links import Link
from p4mpls.model.network import Tunnel
from p4mpls.rib.path_lists import PathList, Resolution
from p4mpls.rib.slots import LabelSlot, Slot


class TooLarge(Exception):
    """A change reaches more than its budget allows. Undo it, and make it on a copy."""


@dataclass(slots=True)
class Delta:
    """The parts of a RIB that have changed.

    Interfaces, tunnels and path lists come with what they were before, or None.
    """

    routes: dict[Slot, None] = field(default_factory=dict)
    labels: dict[LabelSlot, None] = field(default_factory=dict)
    interfaces: dict[str, Link | None] = field(default_factory=dict)
    tunnels: dict[str, Tunnel | None] = field(default_factory=dict)
    # Those that were resolved again, whatever came of it.
    path_lists: dict[PathList, Resolution | None] = field(default_factory=dict)
    # The tunnels whose packets may now leave another way, or with another MTU.
    underlays: dict[str, None] = field(default_factory=dict)
    # Those that were resolved again, whatever came of it.
    looked_at: set[str] = field(default_factory=set)
    spaces: set[str] = field(default_factory=set)
    # Those that came or went.
    vrfs: set[str] = field(default_factory=set)
    settings: bool = False
    # The learned routes that were taken out to make room for the rest.
    evicted: Collection[Slot] = ()

    def __bool__(self) -> bool:
        return any(getattr(self, name) for name in self.__slots__)
