"""Path lists: the next hops that routes and labels have in common.

Entries that differ only in their prefix, their incoming label or the values of the labels that
they push share one path list. It is checked once and resolved once, however many they are.
"""

from collections.abc import Hashable
from typing import NamedTuple

from p4mpls.model.links import Neighbor
from p4mpls.model.network import LabelEntry, NextHop, Route
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.rib.hops import NO_MTU, Group, Hop, Member, Recursion
from p4mpls.rib.learned import Learned
from p4mpls.rib.slots import Slot, slot_of

Entry = Route | LabelEntry

# The weights of a recursive path's own paths are scaled to this before they are rounded.
_WEIGHT_STEPS = 1024


class PathList:
    """The next hops that some routes or labels share.

    `sample` is an entry that has this path list, and stands for all that do.
    """

    __slots__ = ("is_learned", "is_recursive", "is_route", "key", "sample", "slot", "vrf")

    def __init__(self, key: Hashable, sample: Entry) -> None:
        self.key, self.sample, self.is_route = key, sample, isinstance(sample, Route)
        # Learned routes share no path list with others, so that the rules can pass over theirs.
        self.is_learned = type(sample) is Learned
        # Where its `via` addresses are looked for.
        self.vrf = sample.vrf if isinstance(sample, Route) else DEFAULT_VRF
        # Whether it is resolved through other routes.
        lookup = getattr(sample, "lookup", None)
        self.is_recursive = bool(lookup) or any(hop.recursive for hop in sample.hops)
        self.slot = _own_slot(sample) if isinstance(sample, Route) else None

    def recursion(self, hop: NextHop) -> Recursion:
        assert hop.recursive is not None
        vrf, address = hop.recursive.vrf or self.vrf, hop.recursive.address
        sample = self.sample
        is_inside = isinstance(sample, Route) and vrf == self.vrf and address in sample.prefix
        return Recursion(vrf, address, self.slot if is_inside else None)

    def vrfs(self) -> set[str]:
        """The VRFs that it names."""
        sample = self.sample
        named = {hop.recursive.vrf for hop in sample.hops if hop.recursive}
        return {vrf for vrf in (sample.vrf, getattr(sample, "lookup", None), *named) if vrf}


class Resolution(NamedTuple):
    """What a path list comes to.

    `paths` has, for each of its next hops, the ways that it leads to: one for most, and those of
    the route beneath for a recursive one. A route with no next hop has `drop`, `lookup` or the
    `interface` on which the destination itself is the neighbour. With a `problem`, the entries
    that have this path list are not installed.
    """

    paths: tuple[tuple[Member, ...], ...] = ()
    drop: str | None = None
    lookup: str | None = None
    interface: str | None = None
    problem: str | None = None

    def ways(self) -> list[Neighbor | str]:
        return [member.hop.way for beneath in self.paths for member in beneath]

    def members(self, entry: Entry) -> list[Member]:
        """The entry's paths or branches, with the labels of the routes beneath on top."""
        made, is_label = [], isinstance(entry, LabelEntry)
        is_spread = any(len(beneath) > 1 for beneath in self.paths)
        for hop, beneath in zip(entry.hops, self.paths, strict=False):
            labels, weight = hop.labels, getattr(hop, "weight", 1)
            total = sum(member.weight for member in beneath if not member.backup) or 1
            for (way, above, mtu), share, _, _, backup in beneath:
                made.append(
                    Member(
                        Hop(way, above + labels, min(mtu, hop.mtu or NO_MTU)),
                        max(1, weight * share * _WEIGHT_STEPS // total) if is_spread else weight,
                        is_label and bool(above or labels),
                        getattr(hop, "upstream", False),
                        backup or getattr(hop, "backup", False),
                    )
                )
        return made

    def next_hop(self, entry: Entry) -> Hop | Group:
        """Only for an entry that has paths to take."""
        if not (entry.paths or entry.replicate) and len(beneath := self.paths[0]) == 1:
            way, above, mtu = beneath[0][0]
            mtu = min(mtu, entry.mtu) if entry.mtu else mtu
            return tuple.__new__(Hop, (way, above + entry.labels, mtu))  # For speed.
        members = tuple(self.members(entry))
        return Group(members, bool(entry.replicate), getattr(entry, "source", None))


def route_key(route: Route, slot: Slot) -> Hashable:
    """All of a route that its path list stands for."""
    key = (
        route.vrf,
        slot[1],
        route.source,
        route.drop,
        _hop_key(route, len(route.push)),
        type(route),
    )
    if route.paths or route.replicate or route.lookup or route.recursive:
        return key, _members_key(route), route.lookup, _own_slot(route)
    return key


def label_key(entry: LabelEntry) -> Hashable:
    own = _hop_key(entry, len(entry.labels)), entry.pop, bool(entry.swap)
    key = entry.vrf, entry.space, entry.payload, entry.secured, own, entry.senders, type(entry)
    return (key, _members_key(entry)) if entry.paths or entry.replicate else key


def _hop_key(hop: NextHop, labels: int) -> Hashable:
    recursive = hop.recursive and (hop.recursive.address, hop.recursive.vrf)
    return hop.tunnel, hop.via, hop.interface, hop.mtu, hop.onlink, recursive, labels, hop.bfd


def _members_key(entry: Entry) -> Hashable:
    flags = ("weight", "backup", "upstream", "pop")
    return len(entry.paths), *(
        (
            _hop_key(hop, len(hop.labels)),
            bool(getattr(hop, "swap", ())),
            *(getattr(hop, name, None) for name in flags),
        )
        for hop in (*entry.paths, *entry.replicate)
    )


def _own_slot(route: Route) -> Slot | None:
    """A route has a path list to itself where its own prefix bears on how it resolves."""
    covers = (hop.recursive and hop.recursive.address in route.prefix for hop in route.hops)
    return slot_of(route.vrf, route.prefix) if route.lookup or any(covers) else None
