"""All the entries that follow from the file alone."""

from collections import Counter
from collections.abc import Iterable, Mapping, Set
from ipaddress import ip_network

from p4mpls.codes import Reason
from p4mpls.entries import guards, labels, links, next_hops, tunnels
from p4mpls.entries.names import Group, Names, Numbering
from p4mpls.errors import DoesNotFit, P4mplsError
from p4mpls.model.network import LabelEntry, Route, Tunnel
from p4mpls.model.routing import PEER, Hop, Link, Neighbor, Routing
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.tables import NOT_TABLES, Entries, Key, call, key

# Every VRF has these, so that its default route does not catch them.
RESERVED = {
    ip_network("0.0.0.0/8"): Reason.MARTIAN_ADDRESS,
    ip_network("127.0.0.0/8"): Reason.MARTIAN_ADDRESS,
    ip_network("169.254.0.0/16"): Reason.MARTIAN_ADDRESS,
    ip_network("224.0.0.0/3"): Reason.NOT_UNICAST,
    ip_network("::/16"): Reason.MARTIAN_ADDRESS,
    ip_network("fe80::/10"): Reason.MARTIAN_ADDRESS,
    ip_network("ff00::/8"): Reason.NOT_UNICAST,
}


class Plan(Names):
    """`endpoints` are those of all the network's tunnels, which a boundary keeps out."""

    def __init__(
        self,
        routing: Routing,
        sizes: Mapping[str, int],
        endpoints: Iterable[guards.Endpoint] = (),
        earlier: Numbering | None = None,
    ) -> None:
        super().__init__(routing, sizes, earlier or {})
        self.entries: Entries = {}
        # The neighbours that routes, labels and tunnels lead to, and those that the file lists.
        self.gateways: set[Neighbor] = set()
        # The neighbours and tunnels that paths lead to, each with the groups that depend on it.
        self.watched: dict[Neighbor | str, set[Group]] = {}
        # How many things use each next hop, each neighbour or tunnel, and each VRF.
        self.hop_users: Counter[Hop] = Counter()
        self.way_users: Counter[Neighbor | str] = Counter()
        self.vrf_users = routing.vrf_users()
        self._under_tunnels: set[Group] = set()
        try:
            self._add_all(endpoints)
            self.used = Counter(entry.table for entry in self.entries)
            self.require_room()
        except P4mplsError as error:
            raise DoesNotFit(f"switch {routing.name!r} does not fit: {error}") from None

    def require_room(self) -> None:
        for table, count in self.used.items():
            if table not in NOT_TABLES and count > (size := self.sizes.get(table, 0)):
                raise P4mplsError(f"{table} needs {count:,} entries, and has {size:,}")

    @property
    def room_for_hosts(self) -> int:
        """Each learned neighbour takes an entry in these tables. Gateways must find theirs."""
        sizes, used = self.sizes, self.used
        spare = min(sizes[table] - used[table] for table in ("route_v4", "route_v6", "next_hop"))
        return max(0, spare - len(self.gateways) + used["neighbor_mac"])

    def keep_hosts(self, hosts: Set[Neighbor]) -> None:
        """Free the ids of all other learned neighbours."""
        for neighbor in self.neighbors.keys() - self.gateways - hosts:
            self.forget_neighbor(neighbor)

    def neighbor_entries(self, neighbor: Neighbor, mac: bytes) -> Entries:
        return links.neighbor_entries(self, neighbor, mac)

    def forget_neighbor(self, neighbor: Neighbor) -> list[Key]:
        """Return the keys of a learned neighbour's entries, and free the ids that only they use."""
        keys = [each for each in self.neighbor_entries(neighbor, b"") if each not in self.entries]
        if neighbor not in self.gateways:
            self.neighbors.release(neighbor)
        if Hop(neighbor) not in self.hop_users:
            self.next_hops.release(Hop(neighbor))
        return keys

    def member_entries(self, group: Group, dead: Set[Neighbor | str]) -> Entries:
        return next_hops.member_entries(self, group, dead, group in self._under_tunnels)

    def _add_all(self, endpoints: Iterable[guards.Endpoint]) -> None:
        routing, switch, entries = self.routing, self.routing.switch, self.entries
        for vrf in sorted(self.vrf_users):
            for prefix, reason in RESERVED.items():
                entries[self.route(vrf, prefix)] = call("discard", reason=reason)
        for route in routing.routes():
            forward = call("forward", next_hop=self._next_hop(route, route.vrf))
            entries[self.route(route.vrf, route.prefix)] = forward
        for link in routing.links.values():
            self._add_link(link)
        for address in switch.loopbacks:
            entries[self.route(DEFAULT_VRF, address)] = call("deliver")
        for space in (None, *switch.label_spaces):
            entries |= labels.reserved_label_entries(self, space)
        for (space, label), entry in routing.labels.items():
            hop = 0 if entry.ends_here else self._next_hop(entry, DEFAULT_VRF)
            entries |= labels.label_entries(self, space, label, entry, hop)
        for name, tunnel in switch.tunnels.items():
            self._add_tunnel(name, tunnel)
        for link in routing.links.values():
            for where, action in links.listening_entries(self, link, self.gateways).items():
                entries.setdefault(where, action)
        entries |= guards.boundary_entries(self, endpoints)
        if "from_tunnel_end" in self.sizes:
            entries |= guards.loop_entries(self)
        pipe, most = switch.ttl_mode == "pipe", switch.max_initially_labeled
        if pipe or most:
            entries[key("settings")] = call("configure", pipe=pipe, max_initially_labeled=most)

    def _add_link(self, link: Link) -> None:
        self.entries |= links.link_entries(self, link)
        to_hosts = call("connected")
        if link.config.ppp:
            to_hosts = call("forward", next_hop=self._add_hop(Hop(link.neighbor(PEER))))
        for where, action in links.subnet_entries(self, link, to_hosts).items():
            self.entries.setdefault(where, action)
        for own in link.addresses:
            self.entries[self.route(link.config.vrf, own.ip)] = call("deliver")
        for address, mac in link.config.neighbors.items():
            self._add_way(Neighbor(link.name, address))
            self.entries |= self.neighbor_entries(Neighbor(link.name, address), mac)

    def _add_way(self, way: Neighbor | str) -> None:
        self.way_users[way] += 1
        if isinstance(way, Neighbor):
            self.gateways.add(way)
            if way.address.is_multicast:
                self.entries |= self.neighbor_entries(way, links.group_mac(way.address))
            elif way.address == PEER:  # Its MAC address comes with its session.
                self.entries |= self.neighbor_entries(way, bytes(6))

    def _add_hop(self, hop: Hop) -> int:
        if not (users := self.hop_users.get(hop, 0)):
            self._add_way(hop.way)
            self.entries |= next_hops.hop_entries(self, hop)
        self.hop_users[hop] = users + 1
        return self.next_hops.of(hop)

    def _next_hop(self, entry: Route | LabelEntry, vrf: str) -> int:
        if not (entry.paths or entry.replicate):
            return self._add_hop(self.routing.hop(entry, vrf))
        group = next_hops.group_of(self.routing, entry)
        if group not in self.groups:
            for member in group.members:
                self._add_hop(member.hop)
                way = member.hop.way
                for each in () if group.replicates else (way, *self.routing.exits(way)):
                    self.watched.setdefault(each, set()).add(group)
            self.entries |= next_hops.group_entries(self, group)
            self.entries |= self.member_entries(group, set())
        return self.group_id(group)

    def _add_tunnel(self, name: str, tunnel: Tunnel) -> None:
        if tunnel.receives:
            self.entries |= tunnels.tail_entries(self, name, tunnel)
            if tunnel.local.is_multicast and tunnel.reassemble:
                where = self.route(DEFAULT_VRF, tunnel.local)
                self.entries.setdefault(where, call("deliver"))
        if tunnel.destination is None:
            return
        self.entries |= tunnels.head_entries(self, name, tunnel)
        if tunnels.warning_entries(self, name):
            self.entries |= next_hops.copies_entries(2)
        for hop in self.routing.hops_under(name):
            self._add_way(hop.way)
        route = self.routing.underlay(tunnel)
        if isinstance(route, Route) and len(route.paths) > 1:
            group = next_hops.group_of(self.routing, route)
            self.entries[key("tunnel_group", tunnel=self.tunnels.of(name))] = call(
                "spread_tunnel", group=self.group_id(group), factor=next_hops.factor_of(self, group)
            )
            if group not in self._under_tunnels:
                self._under_tunnels.add(group)
                self.entries |= self.member_entries(group, set())
