"""Answers questions about one switch: whose address is this, and which way lies that one?"""

import hashlib
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from ipaddress import IPv4Address, IPv6Interface
from typing import NamedTuple

from p4mpls.model.network import Interface, LabelEntry, NextHop, Route, Switch, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address, OwnAddress, Subnet, broadcast_of

NO_MTU = 0xFFFF
# The "neighbour" of a branch that leaves in a multicast frame, whose address depends on the packet.
ANY_GROUP = IPv4Address("224.0.0.0")
# The one neighbour of a PPP link, whatever its addresses.
PEER = IPv4Address("0.0.0.0")


class Neighbor(NamedTuple):
    interface: str
    address: Address  # A multicast address stands for that group's members on the link.

    def __str__(self) -> str:
        return f"{'the peer' if self.address == PEER else self.address} on {self.interface}"


class Hop(NamedTuple):
    """A next hop with its names looked up. `way` is a neighbour, or a tunnel's name."""

    way: Neighbor | str
    labels: tuple[int, ...] = ()
    mtu: int = NO_MTU


@dataclass(frozen=True)
class Link:
    """An interface, with what the file may leave out filled in."""

    name: str
    config: Interface
    mac: bytes
    addresses: tuple[OwnAddress, ...]

    def owns(self, address: Address) -> bool:
        return any(own.ip == address for own in self.addresses)

    def neighbor(self, address: Address) -> Neighbor:
        return Neighbor(self.name, PEER if self.config.ppp else address)

    def facing(self, address: Address) -> Address | None:
        """This interface's address on the subnet where `address` is a neighbour, if any."""
        if self.owns(address):
            return None
        for own in self.addresses:
            if address in own.network and address != broadcast_of(own.network):
                return own.ip
        return None


def make_link(switch: str, name: str, config: Interface) -> Link:
    names = f"{switch.replace('/', '%2F')}/{name}"
    mac = config.mac or b"\x02" + hashlib.sha256(names.encode()).digest()[:5]
    addresses = config.addresses
    six = [own for own in addresses if own.version == 6]
    if six and not any(own.is_link_local for own in six):
        # RFC 4291 2.1 and appendix A: every IPv6 interface has a link-local address.
        suffix = bytes([mac[0] ^ 2]) + mac[1:3] + b"\xff\xfe" + mac[3:]
        addresses += (IPv6Interface((b"\xfe\x80" + bytes(6) + suffix, 64)),)
    return Link(name, config, mac, addresses)


class Routing:
    """Routes and labels may be changed in place, so `switch` is good for everything but those."""

    def __init__(self, name: str, switch: Switch) -> None:
        self.name = name
        self.switch = switch
        self.links = {key: make_link(name, key, value) for key, value in switch.interfaces.items()}
        # By port and `vlan_key`, which is 0 for untagged frames.
        self.by_port = {(it.config.port, it.config.vlan_key): it for it in self.links.values()}
        # A VRF's routable addresses, as an ordered set with loopbacks first.
        self.own: dict[str, dict[Address, None]] = {DEFAULT_VRF: dict.fromkeys(switch.loopbacks)}
        self._links_in: dict[str, list[Link]] = {}
        self._prefixes: dict[tuple[str, int], dict[int, dict[int, Route | Link]]] = {}
        self._neighbors: dict[tuple[str, str | None, Address], Neighbor] = {}
        for link in self.links.values():
            vrf = link.config.vrf
            self._links_in.setdefault(vrf, []).append(link)
            for own in link.addresses:
                if not own.is_link_local:
                    self.own.setdefault(vrf, {})[own.ip] = None
                    self._add(vrf, own.network, link)
        for route in switch.routes:
            self._add(route.vrf, route.prefix, route)
        self.labels = {(space, label): entry for space, label, entry in switch.all_labels()}
        # What the peers on PPP links have said that they take.
        self.mrus: dict[str, int] = {}
        # How often a route or a label has been changed.
        self.edits = 0

    def routes(self) -> Iterator[Route]:
        for lengths in self._prefixes.values():
            for targets in lengths.values():
                yield from (target for target in targets.values() if isinstance(target, Route))

    def set_route(self, vrf: str, prefix: Subnet, route: Route | None) -> None:
        lengths = self._prefixes.setdefault((vrf, prefix.version), {})
        lengths.get(prefix.prefixlen, {}).pop(int(prefix.network_address), None)
        if route:
            self._add(vrf, prefix, route)
        self.edits += 1

    def set_label(self, space: str | None, label: int, entry: LabelEntry | None) -> None:
        self.labels.pop((space, label), None)
        if entry:
            self.labels[space, label] = entry
        self.edits += 1

    def _add(self, vrf: str, prefix: Subnet, target: Route | Link) -> None:
        lengths = self._prefixes.setdefault((vrf, prefix.version), {})
        lengths.setdefault(prefix.prefixlen, {}).setdefault(int(prefix.network_address), target)

    def at(self, vrf: str, prefix: Subnet) -> Route | Link | None:
        """The first route or interface that has exactly this prefix."""
        lengths = self._prefixes.get((vrf, prefix.version), {})
        return lengths.get(prefix.prefixlen, {}).get(int(prefix.network_address))

    def lookup(self, vrf: str, address: Address) -> Route | Link | None:
        lengths = self._prefixes.get((vrf, address.version), {})
        for length in sorted(lengths, reverse=True):
            spare = address.max_prefixlen - length
            if found := lengths[length].get(int(address) >> spare << spare):
                return found
        return None

    def vrf_users(self) -> Counter[str]:
        users: list[Tunnel | Route | LabelEntry] = [*self.switch.tunnels.values(), *self.routes()]
        users += self.labels.values()
        return Counter([DEFAULT_VRF, *self._links_in, *(user.vrf for user in users)])

    def ports(self) -> list[int]:
        return sorted({port for port, _ in self.by_port})

    def owns(self, vrf: str, address: Address) -> bool:
        return address in self.own.get(vrf, ())

    def is_broadcast(self, vrf: str, address: Address) -> bool:
        subnets = (own.network for link in self._links_in.get(vrf, ()) for own in link.addresses)
        return any(address == broadcast_of(subnet) for subnet in subnets)

    def hop(self, hop: NextHop, vrf: str) -> Hop:
        if hop.tunnel or hop.via:
            return Hop(hop.tunnel or self.neighbor(hop, vrf), hop.labels, hop.mtu or NO_MTU)
        assert hop.interface is not None
        return Hop(self.links[hop.interface].neighbor(ANY_GROUP), hop.labels, hop.mtu or NO_MTU)

    def neighbor(self, hop: NextHop, vrf: str) -> Neighbor:
        """The neighbour that `via` names. Raises ValueError unless there is exactly one."""
        assert hop.via is not None
        key = (vrf, hop.interface, hop.via)
        if key not in self._neighbors:
            self._neighbors[key] = self._link_to(*key).neighbor(hop.via)
        return self._neighbors[key]

    def _link_to(self, vrf: str, interface: str | None, via: Address) -> Link:
        links = [self.links[interface]] if interface else self._links_in.get(vrf, [])
        found = [link for link in links if link.facing(via)]
        if len(found) == 1:
            return found[0]
        if found:
            names = " and ".join(repr(link.name) for link in found)
            raise ValueError(f"'{via}' is on the subnets of {names}; add interface to choose")
        if any(link.owns(via) for link in links):
            raise ValueError(f"'{via}' is the switch's own address")
        if interface:
            raise ValueError(f"'{via}' is on no subnet of interface {interface!r}")
        cause = f"'{via}' is on no connected subnet of the VRF {vrf!r}"
        if elsewhere := [link.name for link in self.links.values() if link.facing(via)]:
            cause += f"; to leave that VRF, add interface: {elsewhere[0]}"
        raise ValueError(cause)

    def has_remote_in(self, prefix: Subnet) -> bool:
        """Whether a tunnel sends to an address in this prefix."""
        at = bisect_left(self._remotes, (prefix.version, int(prefix.network_address)))
        last = prefix.version, int(prefix.broadcast_address)
        return at < len(self._remotes) and self._remotes[at] <= last

    @cached_property
    def _remotes(self) -> list[tuple[int, int]]:
        ends = (tunnel.destination for tunnel in self.switch.tunnels.values())
        return sorted((end.version, int(end)) for end in ends if end)

    def underlay(self, tunnel: Tunnel) -> Route | Link | None:
        """What the route to the tunnel's remote end is."""
        if tunnel.remote.is_multicast:
            return self.links.get(tunnel.interface or "")
        return self.lookup(DEFAULT_VRF, tunnel.destination) if tunnel.destination else None

    def carriers(self, name: str) -> list[str]:
        """The tunnels that a tunnel's packets may enter next."""
        route, tunnels = self.underlay(self.switch.tunnels[name]), self.switch.tunnels
        hops = route.hops if isinstance(route, Route) else ()
        return [hop.tunnel for hop in hops if hop.tunnel and hop.tunnel in tunnels]

    def hops_under(self, name: str) -> list[Hop]:
        """The next hops of a tunnel's packets."""
        tunnel = self.switch.tunnels[name]
        way = self.underlay(tunnel)
        if isinstance(way, Route):
            return [self.hop(hop, DEFAULT_VRF) for hop in way.hops]
        return [Hop(way.neighbor(tunnel.remote.network_address))] if way else []

    def exits(self, way: Neighbor | str) -> set[Neighbor]:
        """The neighbours by which packets for a neighbour or a tunnel may leave."""
        if isinstance(way, Neighbor):
            return {way}
        return {neighbor for hop in self.hops_under(way) for neighbor in self.exits(hop.way)}

    def link_mtu(self, name: str) -> int:
        return min(self.links[name].config.packet_mtu, self.mrus.get(name, NO_MTU))

    def room(self, hop: Hop, learned: Mapping[str, int]) -> int:
        """The largest packet that a next hop takes, before its labels are pushed."""
        if isinstance(hop.way, Neighbor):
            mtu = self.link_mtu(hop.way.interface)
        else:
            mtu = self.tunnel_mtu(hop.way, learned)
        return max(0, min(mtu, hop.mtu) - 4 * len(hop.labels))

    def path_mtu(self, name: str, learned: Mapping[str, int]) -> int:
        """That of the narrowest path, or less if `learned` has less for the tunnel."""
        known = min((self.room(hop, learned) for hop in self.hops_under(name)), default=0)
        return min(known, learned.get(name, NO_MTU))

    def tunnel_mtu(self, name: str, learned: Mapping[str, int]) -> int:
        """The largest labelled packet, or for ipip inner packet, that the tunnel takes whole."""
        tunnel = self.switch.tunnels[name]
        room = tunnel.framing.room_in(self.path_mtu(name, learned))
        return max(0, min(room, tunnel.mtu or NO_MTU))
