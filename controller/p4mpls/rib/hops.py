"""Next hops, with their names looked up, and groups of them."""

from typing import NamedTuple

from p4mpls.model.links import Neighbor
from p4mpls.model.values import Address
from p4mpls.rib.slots import Slot

NO_MTU = 0xFFFF


class Hop(NamedTuple):
    """A next hop. `way` is a neighbour, or a tunnel's name."""

    way: Neighbor | str
    labels: tuple[int, ...] = ()
    mtu: int = NO_MTU


class Member(NamedTuple):
    """One path or branch of a group. `swaps` says that it replaces an incoming label."""

    hop: Hop
    weight: int = 1
    swaps: bool = False
    upstream: bool = False
    backup: bool = False


class Group(NamedTuple):
    """An ECMP group; or with `replicates`, the branches for what comes from `source`."""

    members: tuple[Member, ...]
    replicates: bool = False
    source: str | None = None


class Recursion(NamedTuple):
    """The address of a recursive next hop.

    A route whose own prefix covers the address names its slot in `avoiding`, so that it does not
    resolve through itself.
    """

    vrf: str
    address: Address
    avoiding: Slot | None = None


class RecursiveHop(NamedTuple):
    """A next hop that pushes its labels, and then follows the best route to an address."""

    recursion: Recursion
    labels: tuple[int, ...] = ()
    mtu: int = NO_MTU
