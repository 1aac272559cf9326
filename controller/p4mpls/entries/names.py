"""The numbers by which one switch's pipeline knows its objects."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from p4mpls.entries.ids import Ids
from p4mpls.model.links import Neighbor
from p4mpls.model.values import DEFAULT_VRF, Address, Subnet
from p4mpls.p4runtime.tables import Key
from p4mpls.rib.hops import Group, Hop, Recursion, RecursiveHop
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot, host_slot, slot_of

# The label space of a tunnel that is upstream-assigned and names none. It has no labels.
EMPTY_SPACE = ""
# The top bit of a next hop's id says that it is a group, and the next that it is recursive.
GROUP_BIT, RECURSIVE_BIT = 1 << 23, 1 << 22
# On Tofino an id has 16 bits, and the top two say that it is a group.
CHIP_GROUP_BITS = 0xC000

_ROUTES = {4: "route_v4", 6: "route_v6"}
_KINDS = {
    "vrf": "vrfs",
    "space": "spaces",
    "interface": "interfaces",
    "tunnel": "tunnels",
    "neighbor": "neighbors",
    "next_hop": "next_hops",
    "group": "groups",
    "recursive_hop": "recursive_hops",
    "recursion": "recursions",
}
_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.

# By kind, and then by the text of the key.
Numbering = Mapping[str, Mapping[str, int]]


class Names:
    """The ids of one switch's objects.

    `sizes` has the size of each table that the pipeline has. `earlier` has ids to keep.
    """

    def __init__(self, routing: Rib, sizes: Mapping[str, int], earlier: Numbering) -> None:
        self.routing = routing
        self.sizes = sizes
        self.vrfs = Ids[str]("VRFs", 1 << 16)
        self.vrfs.pin(DEFAULT_VRF, 0)
        self.spaces = Ids[str | None]("label spaces", 1 << 16)
        self.spaces.pin(None, 0)
        self.interfaces = Ids[str]("interfaces", 1 << 16)
        # A tunnel's id indexes its counters, which are as many as the table has entries.
        self.tunnels = Ids[str]("tunnels", sizes["tunnel"])
        self.neighbors = Ids[Neighbor]("neighbours", sizes["neighbor_mac"])
        self.next_hops = Ids[Hop]("next hops", sizes["next_hop"])
        # p4src/tna/paths.p4 has members, at least two for each group, and no table of groups.
        self.has_chip_groups = "member" in sizes and "group" not in sizes
        self.group_bits = CHIP_GROUP_BITS if self.has_chip_groups else GROUP_BIT
        groups = sizes["member"] // 2 + 1 if self.has_chip_groups else sizes.get("group", 1)
        self.groups = Ids[Group]("sets of paths or branches", groups)
        self.recursive_hops = Ids[RecursiveHop]("recursive next hops", sizes.get("recursive", 1))
        self.recursions = Ids[Recursion]("recursive addresses", sizes.get("resolution", 1))
        # The pair that is in the key of each route of a VRF, so that they all share it.
        self._vrf_matches: dict[int, tuple[str, int]] = {}
        for kind, numbers in earlier.items():
            self.kinds[kind].reserve(numbers)

    @property
    def kinds(self) -> dict[str, Ids[Any]]:
        return {kind: getattr(self, name) for kind, name in _KINDS.items()}

    def numbering(self) -> Numbering:
        return {kind: ids.numbers() for kind, ids in self.kinds.items()}

    def settle(self) -> None:
        """The switch no longer needs the ids that were kept and not taken up."""
        for ids in self.kinds.values():
            ids.settle()

    def tidy(self) -> None:
        """For a plan that no switch has seen: free the ids that nothing uses."""
        for ids in self.kinds.values():
            ids.tidy()

    def group_id(self, group: Group) -> int:
        return self.group_bits | self.groups.of(group)

    def route(self, vrf: str, to: Subnet | Address) -> Key:
        return self.route_key(slot_of(vrf, to) if isinstance(to, Subnet) else host_slot(vrf, to))

    def route_key(self, slot: Slot) -> Key:
        number = self.vrfs.of(slot[0])
        vrf = self._vrf_matches.setdefault(number, ("vrf", number))
        return _new(Key, (_ROUTES[slot[1]], (("prefix", slot[2:]), vrf)))

    def _copy_ids(self) -> None:
        for name in _KINDS.values():
            setattr(self, name, ids := getattr(self, name).copy())
            ids.may_reclaim = True


@lru_cache(maxsize=16)
def next_hop_pair(number: int) -> tuple[str, int]:
    """A new next hop's entries, and that of the label which leads to it, share this in memory."""
    return "next_hop", number
