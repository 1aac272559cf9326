"""The numbers by which one switch's pipeline knows its objects."""

from collections.abc import Mapping
from ipaddress import ip_network
from typing import Any, NamedTuple

from p4mpls.entries.ids import Ids
from p4mpls.model.routing import Hop, Neighbor, Routing
from p4mpls.model.values import DEFAULT_VRF, Address, Subnet
from p4mpls.tables import Key

# The label space of a tunnel that is upstream-assigned and names none. It has no labels.
EMPTY_SPACE = ""
# The top bit of a next hop's id says that it is a group.
GROUP_BIT = 1 << 23

_ROUTES = {4: "route_v4", 6: "route_v6"}

# By kind, and then by the text of the key.
Numbering = Mapping[str, Mapping[str, int]]


class Member(NamedTuple):
    hop: Hop
    weight: int = 1
    swaps: bool = False
    upstream: bool = False


class Group(NamedTuple):
    """Equal-cost paths, or with `replicates`, branches for what comes from `source`."""

    members: tuple[Member, ...]
    replicates: bool = False
    source: str | None = None


class Names:
    """`sizes` has the size of each table that the pipeline has. `earlier` has ids to keep."""

    def __init__(self, routing: Routing, sizes: Mapping[str, int], earlier: Numbering) -> None:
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
        self.groups = Ids[Group]("sets of paths or branches", sizes.get("group", 1))
        self.kinds: dict[str, Ids[Any]] = {
            "vrf": self.vrfs,
            "space": self.spaces,
            "interface": self.interfaces,
            "tunnel": self.tunnels,
            "neighbor": self.neighbors,
            "next_hop": self.next_hops,
            "group": self.groups,
        }
        for kind, numbers in earlier.items():
            self.kinds[kind].reserve(numbers)

    def numbering(self) -> Numbering:
        return {kind: ids.numbers() for kind, ids in self.kinds.items()}

    def settle(self) -> None:
        """The switch no longer needs the ids that were kept and not taken up."""
        for ids in self.kinds.values():
            ids.settle()

    def group_id(self, group: Group) -> int:
        return GROUP_BIT | self.groups.of(group)

    def route(self, vrf: str, to: Subnet | Address) -> Key:
        prefix = to if isinstance(to, Subnet) else ip_network(to)
        match = (int(prefix.network_address), prefix.prefixlen)
        return Key(_ROUTES[prefix.version], (("prefix", match), ("vrf", self.vrfs.of(vrf))))
