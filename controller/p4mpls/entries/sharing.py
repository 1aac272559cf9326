"""Next hops, groups and adjacencies. Each has entries for as long as something uses it."""

from collections import Counter
from collections.abc import Mapping, Set
from typing import NamedTuple

from p4mpls.entries import links, next_hops
from p4mpls.entries.ledger import Ledger
from p4mpls.entries.names import RECURSIVE_BIT, Names, Numbering
from p4mpls.model.links import PEER, Neighbor
from p4mpls.p4runtime.tables import Entries, Key
from p4mpls.rib.hops import Group, Hop, Member, Recursion, RecursiveHop
from p4mpls.rib.rib import Rib

NextHop = Hop | Group | RecursiveHop
# What a group's members depend on: a neighbour, or a tunnel by its name.
Way = Neighbor | str


class _Written(NamedTuple):
    """The entries of one group or adjacency, and what a group's members depend on."""

    keys: tuple[Key, ...]
    watches: frozenset[Way] = frozenset()


class Sharing(Names):
    """The part of a plan that keeps shared next hops, groups and adjacencies.

    Groups and adjacencies are only noted as they come and go, and `finish` writes them.
    """

    def __init__(self, routing: Rib, sizes: Mapping[str, int], earlier: Numbering) -> None:
        super().__init__(routing, sizes, earlier)
        self.ledger = Ledger()
        # The neighbours and tunnels that paths lead to, each with the groups that depend on it.
        self.watched: dict[Way, set[Group]] = {}
        # How many tunnels leave by each group.
        self._under_tunnels: Counter[Group] = Counter()
        self._beneath: dict[Recursion, Hop | Group] = {}
        self._written: dict[Group | Neighbor, _Written] = {}
        self._stale_groups: dict[Group, None] = {}
        self._stale_neighbors: dict[Neighbor, None] = {}

    @property
    def gateways(self) -> Set[Neighbor]:
        """The neighbours that routes, labels and tunnels lead to, and those that the file lists."""
        return self.neighbors.refs.keys()

    def member_entries(self, group: Group, dead: Set[Way]) -> Entries:
        return next_hops.member_entries(self, group, dead, group in self._under_tunnels)

    def next_hop(self, number: int) -> NextHop | None:
        """What an id in a route or a label stands for."""
        if number & self.group_bits == self.group_bits:
            return self.groups.key(number ^ self.group_bits)
        if number & RECURSIVE_BIT:
            return self.recursive_hops.key(number ^ RECURSIVE_BIT)
        return self.next_hops.key(number)

    def _use(self, hop: NextHop, beneath: tuple[Member, ...] = ()) -> int:
        """Return the id. `beneath` has the paths that a recursive next hop now leads to."""
        if type(hop) is Hop:
            if self.next_hops.use(hop):
                if not isinstance(hop.way, str):
                    self._use_neighbor(hop.way)
                self.ledger.add_all(next_hops.hop_entries(self, hop))
            return self.next_hops.of(hop)
        if isinstance(hop, Group):
            if self.groups.use(hop):
                self._stale_groups[hop] = None
                for member in hop.members:
                    self._use(member.hop)
            return self.group_id(hop)
        assert isinstance(hop, RecursiveHop)
        if self.recursive_hops.use(hop):
            if self.recursions.use(hop.recursion):
                self._follow(hop.recursion, beneath)
            self.ledger.add_all(next_hops.recursive_entries(self, hop))
        return RECURSIVE_BIT | self.recursive_hops.of(hop)

    def _leave(self, hop: NextHop) -> None:
        if isinstance(hop, Hop):
            if self.next_hops.leave(hop):
                self.ledger.remove_all(next_hops.hop_keys(self, hop))
                if not isinstance(hop.way, str):
                    self._leave_neighbor(hop.way)
        elif isinstance(hop, Group):
            if self.groups.leave(hop):
                self._stale_groups[hop] = None
                for member in hop.members:
                    self._leave(member.hop)
        elif self.recursive_hops.leave(hop):
            self.ledger.remove_all(next_hops.recursive_entries(self, hop))
            if self.recursions.leave(hop.recursion):
                self._follow(hop.recursion, ())

    def _follow(self, recursion: Recursion, paths: tuple[Member, ...]) -> None:
        """Point all the next hops with this address at these paths, by one entry."""
        where = next_hops.resolution_key(self, recursion)
        if (old := self._beneath.pop(recursion, None)) is not None:
            self.ledger.remove(where)
            self._leave(old)
        if paths:
            new = self._beneath[recursion] = paths[0].hop if len(paths) == 1 else Group(paths)
            self.ledger.add(where, next_hops.resolution_call(self._use(new)))

    def _use_neighbor(self, neighbor: Neighbor) -> None:
        if self.neighbors.use(neighbor):
            self._stale_neighbors[neighbor] = None

    def _leave_neighbor(self, neighbor: Neighbor) -> None:
        if self.neighbors.leave(neighbor):
            self._stale_neighbors[neighbor] = None

    def _count_under_tunnel(self, group: Group, step: int) -> None:
        self._under_tunnels[group] += step
        if not self._under_tunnels[group]:
            del self._under_tunnels[group]
        self._stale_groups[group] = None

    def _finish(self) -> tuple[set[Group], set[Neighbor]]:
        """Write the groups and adjacencies that are stale, and return them."""
        groups, neighbors = self._stale_groups, self._stale_neighbors
        self._stale_groups, self._stale_neighbors = {}, {}
        stale: list[Group | Neighbor] = [*groups, *neighbors]
        for each in stale:
            keys, watches = self._written.pop(each, _Written(()))
            self.ledger.remove_all(keys)
            for way in watches:
                assert isinstance(each, Group)
                self.watched[way].discard(each)
                if not self.watched[way]:
                    del self.watched[way]
        for group in groups:
            if group in self.groups.refs:
                self._write_group(group)
        for neighbor in neighbors:
            if neighbor in self.neighbors.refs and (mac := self._fixed_mac(neighbor)):
                self.ledger.add_all(entries := links.adjacency_entries(self, neighbor, mac))
                self._written[neighbor] = _Written(tuple(entries))
        return set(groups), set(neighbors)

    def _write_group(self, group: Group) -> None:
        entries = next_hops.group_entries(self, group) | self.member_entries(group, set())
        ways = () if group.replicates else [member.hop.way for member in group.members]
        watches = frozenset(each for way in ways for each in (way, *self.routing.exits(way)))
        for way in watches:
            self.watched.setdefault(way, set()).add(group)
        self.ledger.add_all(entries)
        self._written[group] = _Written(tuple(entries), watches)

    def _fixed_mac(self, neighbor: Neighbor) -> bytes | None:
        """The MAC address of a neighbour that is not to be learned."""
        if (link := self.routing.links.get(neighbor.interface)) is None:
            return None
        if neighbor.address.is_multicast:
            return links.group_mac(neighbor.address)
        # That of a PPP link's peer comes with its session.
        return bytes(6) if neighbor.address == PEER else link.config.neighbors.get(neighbor.address)

    def _unshare(self) -> None:
        self.ledger = self.ledger.copy()
        self.watched = {way: groups.copy() for way, groups in self.watched.items()}
        self._under_tunnels, self._beneath = self._under_tunnels.copy(), self._beneath.copy()
        self._written, self._stale_groups, self._stale_neighbors = self._written.copy(), {}, {}
