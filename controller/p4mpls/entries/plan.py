"""One switch's table entries, kept up from the deltas of its RIB."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Set
from copy import copy
from dataclasses import dataclass, field
from ipaddress import ip_network
from typing import NamedTuple, Self

from p4mpls.entries import bfd_peers, bgp_peers, guards, labels, links, next_hops, tunnels
from p4mpls.entries.fib import DELIVER, Claim, Fib
from p4mpls.entries.hosts import Hosts
from p4mpls.entries.names import EMPTY_SPACE, Numbering
from p4mpls.errors import DoesNotFit, P4mplsError
from p4mpls.model.bfd import Bfd
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF, Subnet, broadcast_of
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.tables import NOT_TABLES, Call, Entries, Key, call, key
from p4mpls.rib.bfd_peers import BfdPeer, Multihop, wanted_sessions
from p4mpls.rib.delta import Delta
from p4mpls.rib.dependents import ASKS_FOR_BFD, Dependent
from p4mpls.rib.hops import Group, Hop, Member, Recursion
from p4mpls.rib.path_lists import PathList
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import LabelSlot, Slot, host_slot, slot_of

# Every VRF has these, so that its default route does not catch them.
RESERVED = {
    ip_network("0.0.0.0/8"): Reason.MARTIAN_ADDRESS,
    ip_network("127.0.0.0/8"): Reason.LSP_ECHO,
    ip_network("169.254.0.0/16"): Reason.MARTIAN_ADDRESS,
    ip_network("224.0.0.0/3"): Reason.NOT_UNICAST,
    ip_network("::/16"): Reason.LSP_ECHO,  # It has ::ffff:127.0.0.0/104.
    ip_network("fe80::/10"): Reason.MARTIAN_ADDRESS,
    ip_network("ff00::/8"): Reason.NOT_UNICAST,
}
_NOT_UNICAST = Claim(False, call("discard", reason=Reason.NOT_UNICAST))
_HOST_TABLES = ("route_v4", "route_v6", "next_hop")

# The kind and name of something, other than a route or a label, that has entries.
Owner = tuple[str, Hashable]


@dataclass(slots=True)
class Part:
    """All that one owner adds to a plan: entries, FIB entries, and what these refer to."""

    entries: Entries = field(default_factory=dict)
    claims: dict[Slot, Claim] = field(default_factory=dict)
    neighbors: tuple[Neighbor, ...] = ()
    group: Group | None = None
    has_empty_space: bool = False
    # VRFs that the RIB does not know.
    vrfs: tuple[str, ...] = ()


class PlanDelta(NamedTuple):
    """What a change has done to a plan."""

    rib: Delta
    # Each key whose entry is different now, with what it had.
    entries: dict[Key, Call | None]
    groups: set[Group]
    # The neighbours that are gateways now or no more, or whose learned entries may be out of date.
    neighbors: set[Neighbor]

    def updates(self, plan: "Plan") -> Iterator[Update]:
        return (Update(key, old, plan.entries.get(key)) for key, old in self.entries.items())


class Plan(Fib):
    """The entries that follow from a RIB, without what the slow path learns.

    It starts empty and takes the delta of all that the RIB has, so loading is one more `update`.
    `endpoints` are those of all the network's tunnels, which a boundary keeps out.
    """

    def __init__(
        self,
        routing: Rib,
        sizes: Mapping[str, int],
        endpoints: Iterable[Subnet | Slot | int] = (),
        earlier: Numbering | None = None,
    ) -> None:
        super().__init__(routing, sizes, earlier or {})
        self._parts: dict[Owner, Part] = {}
        self._static, self._learned = Hosts(), Hosts()
        # The subnets of the boundary interfaces, or None if there are no such interfaces.
        self._boundary: list[Subnet] | None = None
        # The BFD sessions, and what asked for them. Both are replaced, and never changed.
        self.bfd: dict[BfdPeer, Bfd] = {}
        self._bfd_users: tuple[Dependent, ...] = ()
        # How many tunnels and BFD sessions leave by each neighbour.
        self.tunnel_gateways: Counter[Neighbor] = Counter()
        self._ip_tunnels: set[str] = set()
        self._claimed: dict[Slot, None] = {}
        known = (slot_of("", each) if isinstance(each, Subnet) else each for each in endpoints)
        has_boundary = guards.boundary_subnets(routing) is not None
        self.update(routing.everything(), dict.fromkeys(known) if has_boundary else (), ())
        self.require_room()

    @property
    def entries(self) -> Entries:
        return self.ledger.entries

    @property
    def used(self) -> Mapping[str, int]:
        return self.ledger.used

    @property
    def has_boundary(self) -> bool:
        return self._boundary is not None

    def is_underlay(self, vrf: str) -> bool:
        """Whether tunnels may end in this VRF."""
        return vrf == DEFAULT_VRF or key("underlay_vrf", vrf=self.vrfs.of(vrf)) in self.entries

    def cost(self, delta: Delta) -> int:
        """About how many objects an `update` would touch."""
        users = sum(len(self.routing.users[paths]) for paths in self._rewritten(delta)[0])
        links = (self.routing.attached.configured.get(name) for name in delta.interfaces)
        users += sum(len(link.config.neighbors) for link in links if link)
        users += len(self._neighbors_on(delta.interfaces))
        return users + len(delta.routes) + len(delta.labels) + len(delta.underlays)

    def update(
        self, delta: Delta, endpoints: Collection[Slot | int], moved: Iterable[Slot | int]
    ) -> PlanDelta:
        """Follow the RIB. `moved` has the endpoints that may have come or gone anywhere.

        All that is touched is withdrawn before any of it is added again, so an entry may pass
        from one owner to another. Ask `require_room` whether the result fits.
        """
        rib, (rewritten, followed) = self.routing, self._rewritten(delta)
        routes, incoming = delta.routes.copy(), delta.labels.copy()
        incoming.update(dict.fromkeys(self._bound_to(delta.tunnels)))
        for paths in rewritten:
            slots: dict[Slot, None] | dict[LabelSlot, None] = routes if paths.is_route else incoming
            slots.update(dict.fromkeys(rib.users[paths]))
        owners = self._owners(delta, routes, endpoints, moved)
        if self.entries:
            self._withdraw(owners, routes, incoming)
        self._count_names(delta)
        self._stale_neighbors |= dict.fromkeys(self._neighbors_on(delta.interfaces, self.gateways))
        for owner in owners:
            self._add_part(owner, self._part(owner, endpoints))
        self._claimed = {slot: None for slot in self._claimed if slot not in routes}
        for slot in routes:
            self._install_route(slot)
        for label in incoming:
            self._install_label(label)
        for recursion, beneath in followed.items():
            if recursion in self.recursions.refs:
                self._follow(recursion, beneath)
        self._follow_claims()
        # A subnet's anycast address is the switch's only while it is no gateway's.
        listeners = {*delta.interfaces, *(rib.links if delta.settings else ())}
        listeners.update(each.interface for each in self._stale_neighbors if each[1].version == 6)
        self._withdraw(owners := [("listener", name) for name in listeners], (), ())
        for owner in owners:
            self._add_part(owner, self._part(owner, endpoints))
        self._follow_claims()
        return self._conclude(delta, routes)

    def require_room(self) -> None:
        try:
            for ids in self.kinds.values():
                ids.require_room()
            for table, count in self.used.items():
                if table not in NOT_TABLES and count > (size := self.sizes.get(table, 0)):
                    raise P4mplsError(f"{table} needs {count:,} entries, and has {size:,}")
        except P4mplsError as error:
            raise DoesNotFit(f"switch {self.routing.name!r} does not fit: {error}") from None

    def fork(self, routing: Rib) -> Self:
        """Begin a copy that follows a copy of the RIB. `unshare` ends that, in any thread.

        Only what the slow path changes is copied here. The copy may take the ids of learned hosts.
        """
        made = copy(self)
        made.routing, made._learned = routing, self._learned.copy()
        made._copy_ids()
        return made

    def unshare(self) -> None:
        self._unshare()
        self._parts, self._static = self._parts.copy(), self._static.copy()
        self.tunnel_gateways = self.tunnel_gateways.copy()
        self._ip_tunnels, self._claimed = self._ip_tunnels.copy(), {}

    @property
    def room_for_hosts(self) -> int:
        """Each learned neighbour takes an entry in these tables. Gateways must find theirs."""
        spare = min(self.sizes[table] - self.used[table] for table in _HOST_TABLES)
        return max(0, spare - len(self.gateways) + self.used["neighbor_mac"])

    def neighbor_entries(self, neighbor: Neighbor, mac: bytes) -> Entries:
        """What learning a neighbour adds. Its ids are held until `forget_neighbor`."""
        self.neighbors.hold(neighbor)
        vrf = self.routing.links[neighbor.interface].config.vrf
        self._learned.add(neighbor, host_slot(vrf, neighbor.address))
        hop, ids = Hop(neighbor), self.next_hops
        if self.routing.is_on_link(neighbor) and (hop in ids or not ids.full):
            ids.hold(hop)
            return links.neighbor_entries(self, neighbor, mac)
        ids.let_go(hop)
        return links.adjacency_entries(self, neighbor, mac)

    def drop_host(self, neighbor: Neighbor) -> None:
        """Free the ids that only a learned neighbour uses."""
        self._learned.discard(neighbor)
        self.neighbors.let_go(neighbor)
        self.next_hops.let_go(Hop(neighbor))

    def forget_neighbor(self, neighbor: Neighbor) -> list[Key]:
        """Return the keys of a learned neighbour's entries, and free the ids that only they use."""
        keys = [each for each in self.neighbor_entries(neighbor, b"") if each not in self.entries]
        self.drop_host(neighbor)
        return keys

    def keep_hosts(self, hosts: Set[Neighbor]) -> None:
        """Free the ids of all other learned neighbours."""
        for neighbor in self.neighbors.keys() - self.gateways - hosts:
            self.drop_host(neighbor)

    def _rewritten(
        self, delta: Delta
    ) -> tuple[list[PathList], dict[Recursion, tuple[Member, ...]]]:
        """The path lists whose users need other entries; and the recursions that have moved."""
        rib, rewritten, followed = self.routing, [], {}
        for paths, old in delta.path_lists.items():
            if old is not None and old != (new := rib.resolutions[paths]):
                if self.is_indirect(paths, old) and self.is_indirect(paths, new):
                    followed[paths.recursion(paths.sample)] = new.paths[0]
                elif (old.problem is None) != (new.problem is None) or not new.problem:
                    rewritten.append(paths)
        for name, was in delta.tunnels.items():
            if was and (now := rib.switch.tunnels.get(name)) and was.type != now.type:
                rewritten += rib.path_lists_into(name)  # Their next hops say which it is.
        return rewritten, followed

    def _neighbors_on(
        self, interfaces: Collection[str], among: Iterable[Neighbor] | None = None
    ) -> list[Neighbor]:
        known = (self.neighbors.keys() if among is None else among) if interfaces else ()
        return [neighbor for neighbor in known if neighbor[0] in interfaces]

    def _owners(
        self,
        delta: Delta,
        routes: Collection[Slot],
        endpoints: Iterable[Slot | int],
        moved: Iterable[Slot | int],
    ) -> list[Owner]:
        """Those that a delta touches."""
        rib, had_ip_tunnels = self.routing, bool(self._ip_tunnels)
        for name in delta.tunnels:
            tunnel = rib.switch.tunnels.get(name)
            is_guarded = tunnel and tunnel.enabled and tunnel.carries_ip and tunnel.destination
            (self._ip_tunnels.add if is_guarded else self._ip_tunnels.discard)(name)
        owners: list[Owner] = [("vrf", name) for name in sorted(delta.vrfs)]
        owners += (("interface", name) for name in delta.interfaces)
        hidden = {neighbor.interface for neighbor in self._static.under(routes)}
        owners += (("hosts", name) for name in (*delta.interfaces, *sorted(hidden)))
        owners += (("space", name) for name in sorted(delta.spaces))
        owners += (("tunnel", name) for name in delta.underlays)
        is_local = delta.settings or bool(delta.interfaces)
        if is_local or had_ip_tunnels != bool(self._ip_tunnels):
            owners.append(("switch", None))
        if is_local and (boundary := guards.boundary_subnets(rib)) != self._boundary:
            owners += (owner for owner in self._parts if owner[0] == "endpoint")
            self._boundary, moved = boundary, endpoints
        owners += (("endpoint", each) for each in moved if self.has_boundary)
        return list(dict.fromkeys(owners + self._bfd_owners(delta)))

    def _bfd_owners(self, delta: Delta) -> list[Owner]:
        """Find the sessions anew, if the delta bears on any. Return those that it touches."""
        rib, old = self.routing, self.bfd
        users, known = tuple(rib.dependents.of(ASKS_FOR_BFD)), self._bfd_users
        is_touched = any(each in delta.path_lists or each in delta.tunnels for each in users)
        if not (is_touched or users != known or delta.settings or delta.interfaces):
            return []
        self._bfd_users, self.bfd = users, (new := wanted_sessions(rib))
        changed = (p for p in {**old, **new} if p in delta.tunnels or (p in old) != (p in new))
        return [("bfd", peer) for peer in changed]

    def _withdraw(
        self, owners: list[Owner], routes: Iterable[Slot], incoming: Iterable[LabelSlot]
    ) -> None:
        for slot in routes:
            self._withdraw_route(slot)
        for label in incoming:
            self._withdraw_label(label)
        for owner in owners:
            if (part := self._parts.pop(owner, None)) is None:
                continue
            self.ledger.remove_all(part.entries)
            for slot in part.claims:
                del self._claims[slot][owner]
                self._claimed[slot] = None
                if not self._claims[slot]:
                    del self._claims[slot]
            for neighbor in part.neighbors:
                self._leave_neighbor(neighbor)
                if owner[0] == "hosts":
                    self._static.discard(neighbor)
                else:
                    self.tunnel_gateways[neighbor] -= 1
                    if not self.tunnel_gateways[neighbor]:
                        del self.tunnel_gateways[neighbor]
            if part.group:
                self._leave(part.group)
                self._count_under_tunnel(part.group, -1)
            if part.has_empty_space:
                self.spaces.leave(EMPTY_SPACE)
            for vrf in part.vrfs:
                for slot in part.claims:  # Now, in case a route shares the next hop.
                    self._withdraw_route(slot)
                self.vrfs.leave(vrf)

    def _follow_claims(self) -> None:
        claimed, self._claimed = self._claimed, {}
        for slot in claimed:
            self._withdraw_route(slot)
            self._install_route(slot)

    def _count_names(self, delta: Delta) -> None:
        rib = self.routing
        kinds = (
            (self.vrfs, sorted(delta.vrfs), rib.vrfs),
            (self.spaces, sorted(delta.spaces), rib.switch.label_spaces),
            (self.interfaces, delta.interfaces, rib.attached.configured),
            (self.tunnels, delta.tunnels, rib.switch.tunnels),
        )
        for ids, names, present in kinds:
            for name in [each for each in names if each in ids.refs and each not in present]:
                ids.leave(name)
            for name in [each for each in names if each in present and each not in ids.refs]:
                ids.use(name)

    def _add_part(self, owner: Owner, part: Part | None) -> None:
        if part is None:
            return
        self._parts[owner] = part
        self.ledger.add_all(part.entries)
        for slot, claim in part.claims.items():
            self._claims.setdefault(slot, {})[owner] = claim
            self._claimed[slot] = None

    def _part(self, owner: Owner, endpoints: Collection[Slot | int]) -> Part | None:
        """The neighbours and groups that a part names are taken into use as it is made."""
        rib = self.routing
        match owner:
            case "tunnel", str(name) if rib.is_enabled(name):
                return self._tunnel(name)
            case "vrf", str(name) if name in rib.vrfs:
                drops = {slot_of(name, p): call("discard", reason=r) for p, r in RESERVED.items()}
                return Part(claims={slot: Claim(False, each) for slot, each in drops.items()})
            case "interface", str(name) if name in rib.links:
                return self._interface(rib.links[name])
            case "hosts", str(name) if name in rib.links and rib.links[name].config.neighbors:
                return self._static_hosts(rib.links[name])
            case "listener", str(name) if link := rib.links.get(name):
                slots = (
                    host_slot(link.config.vrf, a)
                    for a in links.listened_for(rib, link, self.gateways)
                )
                return Part(claims=dict.fromkeys(slots, Claim(False, DELIVER)))
            case "space", str(name) if name in rib.switch.label_spaces:
                return Part(labels.reserved_label_entries(self, name))
            case "bfd", str() | Neighbor() | Multihop() as peer if peer in self.bfd:
                return self._bfd_session(peer)
            case "switch", _:
                return self._switch()
            case "endpoint", tuple() | int() as each if self._boundary is not None:
                if each in endpoints:
                    by_family = "to_endpoint_v4" in self.sizes
                    return Part(guards.endpoint_entries(each, self._boundary, by_family))
        return None

    def _switch(self) -> Part:
        switch = self.routing.switch
        part = Part(labels.reserved_label_entries(self, None) | next_hops.salt_entries(self))
        pipe, most = switch.ttl_mode == "pipe", switch.max_initially_labeled
        if pipe or most:
            part.entries[key("settings")] = call("configure", pipe=pipe, max_initially_labeled=most)
        if self._ip_tunnels and "from_own_address" in self.sizes:
            part.entries |= guards.own_address_entries(self)
        if "bgp_peer" in self.sizes:
            part.entries |= bgp_peers.peer_entries(self)
        for vrf, addresses in self.routing.attached.loopbacks.items():
            part.claims |= {host_slot(vrf, a): Claim(True, DELIVER) for a in addresses}
        return part

    def _bfd_session(self, peer: BfdPeer) -> Part:
        part = Part(bfd_peers.peer_entries(self, peer) if "bfd_peer" in self.sizes else {})
        if isinstance(peer, Neighbor):
            part.neighbors = (peer,)
            self._use_neighbor(peer)
            self.tunnel_gateways[peer] += 1
        elif isinstance(peer, str):
            tunnel, vrf = self.routing.switch.tunnels[peer], bfd_peers.vrf_into(peer)
            self.vrfs.use(vrf)
            part.vrfs, hop = (vrf,), Hop(peer, bfd_peers.labels_in(tunnel))
            part.claims[host_slot(vrf, tunnel.remote.network_address)] = Claim(True, hop)
        return part

    def _interface(self, link: Link) -> Part:
        part, vrf = Part(links.link_entries(self, link)), link.config.vrf
        for _, subnet in link.routable:
            if broadcast := broadcast_of(subnet):
                part.claims[host_slot(vrf, broadcast)] = _NOT_UNICAST
        part.claims |= {host_slot(vrf, own.ip): Claim(True, DELIVER) for own in link.addresses}
        return part

    def _static_hosts(self, link: Link) -> Part:
        part = Part(neighbors=tuple(Neighbor(link.name, each) for each in link.config.neighbors))
        for neighbor in part.neighbors:
            self._use_neighbor(neighbor)
            self._static.add(neighbor, slot := host_slot(link.config.vrf, neighbor.address))
            if self.routing.is_on_link(neighbor):
                part.claims[slot] = Claim(True, Hop(neighbor))
        return part

    def _tunnel(self, name: str) -> Part:
        tunnel, underlay = self.routing.switch.tunnels[name], self.routing.underlays[name]
        part = Part(group=underlay.group)
        if tunnel.receives:
            if tunnel.is_upstream and not tunnel.space:
                part.has_empty_space = True
                self.spaces.use(EMPTY_SPACE)
            part.entries |= tunnels.tail_entries(self, name, tunnel)
            if tunnel.local.is_multicast and tunnel.reassemble:
                part.claims[host_slot(tunnel.underlay, tunnel.local)] = Claim(False, DELIVER)
        if tunnel.destination is None:
            return part
        part.neighbors = tuple(hop.way for hop in underlay.hops if isinstance(hop.way, Neighbor))
        for neighbor in part.neighbors:
            self._use_neighbor(neighbor)
            self.tunnel_gateways[neighbor] += 1
        part.entries |= tunnels.head_entries(self, name, tunnel)
        if "tunnel_warning" in self.sizes:
            part.entries |= next_hops.WARNING_COPIES
        if tunnel.carries_ip and "from_tunnel_end" in self.sizes:
            part.entries |= guards.tunnel_end_entries(self, name, tunnel)
        if group := underlay.group:
            self._use(group)
            self._count_under_tunnel(group, 1)
            part.entries |= next_hops.tunnel_group_entries(self, name, group)
        return part

    def _conclude(self, delta: Delta, routes: Collection[Slot]) -> PlanDelta:
        """Write the groups and adjacencies, and find the learned neighbours that are affected."""
        watched = (way for way in self.watched if isinstance(way, Neighbor))
        moved: list[Neighbor | str] = [*delta.underlays]
        moved += self._neighbors_on(delta.interfaces, watched)
        for way in moved:
            self._stale_groups |= dict.fromkeys(self.watched.get(way, ()))
        groups, neighbors = self._finish()
        neighbors.update(self._neighbors_on(delta.interfaces, self._learned.slots))
        neighbors |= self.neighbors.reclaimed
        neighbors.update(h.way for h in self.next_hops.reclaimed if isinstance(h.way, Neighbor))
        for neighbor in self._learned.under(routes) - neighbors:
            if self.routing.is_on_link(neighbor) != (Hop(neighbor) in self.next_hops.held):
                neighbors.add(neighbor)
        return PlanDelta(delta, self.ledger.take_changes(), groups, neighbors)
