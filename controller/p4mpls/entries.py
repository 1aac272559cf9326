"""From a switch's part of the network file, and its neighbours, to table entries."""

from collections import Counter
from collections.abc import Hashable, Mapping
from ipaddress import ip_network

from p4mpls.codes import Encap, Reason
from p4mpls.errors import P4mplsError
from p4mpls.ids import Ids
from p4mpls.model.network import LabelEntry, NextHop, Route, Tunnel
from p4mpls.model.routing import Link, Neighbor, Routing
from p4mpls.model.values import DEFAULT_VRF, Address, Subnet, broadcast_of
from p4mpls.tables import Call, Entries, Key, call, key

NO_MTU = 0xFFFF

# Every VRF has these, so that its default route does not catch them.
_RESERVED = {
    ip_network("0.0.0.0/8"): Reason.MARTIAN_ADDRESS,
    ip_network("127.0.0.0/8"): Reason.MARTIAN_ADDRESS,
    ip_network("169.254.0.0/16"): Reason.MARTIAN_ADDRESS,
    ip_network("224.0.0.0/3"): Reason.NOT_UNICAST,
    ip_network("::/16"): Reason.MARTIAN_ADDRESS,
    ip_network("fe80::/10"): Reason.MARTIAN_ADDRESS,
    ip_network("ff00::/8"): Reason.NOT_UNICAST,
}


class Plan:
    """The entries that follow from the file alone, and the ids that they use.

    `sizes` has the size of each of the pipeline's tables.
    """

    def __init__(self, routing: Routing, sizes: Mapping[str, int]) -> None:
        self.routing = routing
        self.entries: Entries = {}
        self.vrfs = Ids[str]("VRFs", 1 << 16)
        self.interfaces = Ids[str]("interfaces", 1 << 16)
        # A tunnel's id indexes its counters, which are as many as the table has entries.
        self.tunnels = Ids[str]("tunnels", sizes["tunnel"])
        self.neighbors = Ids[Neighbor]("neighbours", sizes["neighbor_mac"])
        self.next_hops = Ids[Hashable]("next hops", sizes["next_hop"])
        # The neighbours that routes, labels and tunnels lead to, and those that the file lists.
        self.gateways: set[Neighbor] = set()
        try:
            self._add_all()
            used = Counter(entry.table for entry in self.entries)
            for table, count in used.items():
                if count > sizes[table]:
                    raise P4mplsError(f"{table} needs {count:,} entries, and has {sizes[table]:,}")
        except P4mplsError as error:
            raise P4mplsError(f"switch {routing.name!r} does not fit: {error}") from None
        # Each learned neighbour takes an entry in these. Gateways must always find theirs.
        spare = min(sizes[table] - used[table] for table in ("route_v4", "route_v6", "next_hop"))
        unlearned = len(self.gateways) - used["neighbor_mac"]
        self.room_for_hosts = max(0, spare - unlearned)

    def _add_all(self) -> None:
        routing, switch = self.routing, self.routing.switch
        self.vrfs.pin(DEFAULT_VRF, 0)
        for vrf in sorted(routing.vrfs()):
            for prefix, reason in _RESERVED.items():
                self.entries[self._route(vrf, prefix)] = call("discard", reason=reason)
        for route in switch.routes:
            forward = call("forward", next_hop=self._next_hop(route))
            self.entries[self._route(route.vrf, route.prefix)] = forward
        for link in routing.links.values():
            self._add_link(link)
        for address in switch.loopbacks:
            self.entries[self._route(DEFAULT_VRF, address)] = call("deliver")
        for label, entry in switch.labels.items():
            self._add_label(label, entry)
        for name, tunnel in switch.tunnels.items():
            self._add_tunnel_tail(name, tunnel)
            if tunnel.destination:
                self._add_tunnel_head(name, tunnel, tunnel.destination)

    def neighbor_entries(self, neighbor: Neighbor, mac: bytes) -> Entries:
        """What knowing a neighbour's MAC address adds. Only one entry holds the address."""
        link, number = self.routing.links[neighbor.interface], self.neighbors.of(neighbor)
        entries = {
            key("neighbor_mac", neighbor=number): call(
                "set_macs", src=int.from_bytes(link.mac), dst=int.from_bytes(mac)
            ),
            key("neighbor_port", neighbor=number): call(
                "set_port", port=link.config.port, interface=self.interfaces.of(link.name)
            ),
        }
        vrf, address = link.config.vrf, neighbor.address
        if self.routing.lookup(vrf, address) is link and not self.routing.owns(vrf, address):
            hop = self.next_hops.of(neighbor)
            entries[key("next_hop", next_hop=hop)] = call(
                "via_neighbor", neighbor=number, label_bytes=0, mtu=NO_MTU
            )
            entries[self._route(vrf, address)] = call("forward", next_hop=hop)
        return entries

    def forget_neighbor(self, neighbor: Neighbor) -> list[Key]:
        """Free the ids of a neighbour that is no gateway, and return its entries' keys."""
        keys = list(self.neighbor_entries(neighbor, bytes(6)))
        self.neighbors.release(neighbor)
        self.next_hops.release(neighbor)
        return keys

    def tunnel_mtu(self, name: str) -> int:
        """The largest labelled packet, or for ipip inner packet, that the tunnel takes."""
        tunnel = self.routing.switch.tunnels[name]
        way = self.routing.underlay(tunnel)
        if isinstance(way, Route):
            if way.tunnel:
                path = self.tunnel_mtu(way.tunnel)
            else:
                path = self.routing.links[self.routing.neighbor(way).interface].config.mtu
            path = min(path, way.mtu or NO_MTU) - 4 * len(way.push)
        else:
            path = way.config.mtu if way else 0
        return max(0, min(path - tunnel.overhead, tunnel.mtu or NO_MTU))

    def _route(self, vrf: str, to: Subnet | Address) -> Key:
        prefix = ip_network(to) if isinstance(to, Address) else to
        match = (int(prefix.network_address), prefix.prefixlen)
        return key(f"route_v{prefix.version}", vrf=self.vrfs.of(vrf), prefix=match)

    def _gateway(self, neighbor: Neighbor) -> int:
        self.gateways.add(neighbor)
        return self.neighbors.of(neighbor)

    def _add_link(self, link: Link) -> None:
        config, entries = link.config, self.entries
        entries[key("interface", port=config.port)] = call(
            "set_interface", vrf=self.vrfs.of(config.vrf), mpls=config.mpls
        )
        entries[key("station", port=config.port, mac=int.from_bytes(link.mac))] = call("accept_mac")
        entries[key("link_mtu", interface=self.interfaces.of(link.name))] = call(
            "set_mtu", mtu=config.mtu
        )
        for own in link.addresses:
            if not own.is_link_local:
                entries.setdefault(self._route(config.vrf, own.network), call("connected"))
                if broadcast := broadcast_of(own.network):
                    discard = call("discard", reason=Reason.NOT_UNICAST)
                    entries.setdefault(self._route(config.vrf, broadcast), discard)
            entries[self._route(config.vrf, own.ip)] = call("deliver")
        for address, mac in config.neighbors.items():
            self._gateway(Neighbor(link.name, address))
            entries |= self.neighbor_entries(Neighbor(link.name, address), mac)

    def _add_label(self, label: int, entry: LabelEntry) -> None:
        if entry.ends_here:
            self.entries[key("first_pop", label=label, bottom=0)] = call("pop_first")
            self.entries[key("second_pop", label=label, bottom=0)] = call("pop_second")
            action = call("end_lsp", vrf=self.vrfs.of(entry.vrf))
        else:
            name = "switch_label" if entry.labels else "pop_onward"
            action = call(name, next_hop=self._next_hop(entry))
        self.entries[key("label", label=label)] = action

    def _next_hop(self, hop: NextHop) -> int:
        labels, mtu = hop.labels, hop.mtu or NO_MTU
        way = hop.tunnel or self.routing.neighbor(hop)
        identity = (way, labels, mtu)
        if identity in self.next_hops:
            return self.next_hops.of(identity)
        number, size = self.next_hops.of(identity), 4 * len(labels)
        if isinstance(way, Neighbor):
            action = call("via_neighbor", neighbor=self._gateway(way), label_bytes=size, mtu=mtu)
        else:
            tunnel, encap = self.tunnels.of(way), _encap(self.routing.switch.tunnels[way])
            action = call("via_tunnel", tunnel=tunnel, encap=encap, label_bytes=size, mtu=mtu)
        self.entries[key("next_hop", next_hop=number)] = action
        if labels:
            self.entries[key("next_hop_labels", next_hop=number)] = call(
                f"push{len(labels)}", **{f"label{i}": label for i, label in enumerate(labels, 1)}
            )
        return number

    def _add_tunnel_tail(self, name: str, tunnel: Tunnel) -> None:
        version, remote = tunnel.local.version, tunnel.remote
        source = int(remote.network_address)
        ends = key(
            f"tail_v{version}" if tunnel.destination else f"prefix_tail_v{version}",
            encap=_encap(tunnel),
            local=int(tunnel.local),
            remote=source if tunnel.destination else (source, remote.prefixlen),
        )
        self.entries[ends] = call(
            "terminate",
            tunnel=self.tunnels.of(name),
            vrf=self.vrfs.of(tunnel.vrf),
            zero_checksum=version == 4 or not tunnel.sums_udp,
        )

    def _add_tunnel_head(self, name: str, tunnel: Tunnel, remote: Address) -> None:
        number = self.tunnels.of(name)
        only_v4 = {"may_fragment": tunnel.fragments == "outer"} if remote.version == 4 else {}
        self.entries[key("tunnel", tunnel=number)] = call(
            f"encapsulate_v{remote.version}",
            local=int(tunnel.local),
            remote=int(remote),
            ttl=tunnel.ttl,
            dscp=0 if tunnel.dscp == "inherit" else tunnel.dscp,
            inherit_dscp=tunnel.dscp == "inherit",
            entropy=tunnel.entropy,
            udp_checksum=tunnel.sums_udp,
            **only_v4,
        )
        self.entries[key("tunnel_mtu", tunnel=number)] = call("set_mtu", mtu=self.tunnel_mtu(name))
        if path := self._tunnel_path(tunnel, remote):
            self.entries[key("tunnel_path", tunnel=number)] = path

    def _tunnel_path(self, tunnel: Tunnel, remote: Address) -> Call | None:
        way = self.routing.underlay(tunnel)
        if way is None:
            return None
        if isinstance(way, Link):
            neighbor = Neighbor(way.name, remote)
        elif way.tunnel or way.push:
            return call("tunnel_via_second_pass")
        else:
            neighbor = self.routing.neighbor(way)
        return call("tunnel_via_neighbor", neighbor=self._gateway(neighbor))


def _encap(tunnel: Tunnel) -> Encap:
    return Encap[tunnel.type.upper().replace("-", "_")]
