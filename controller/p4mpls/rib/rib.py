"""One switch's RIB, and the questions that it answers."""

from collections.abc import Iterator, Mapping

from p4mpls.model.links import Link, Neighbor
from p4mpls.model.network import LabelEntry, Route, Switch, Tunnel
from p4mpls.model.values import Address, Subnet
from p4mpls.rib.changing import Changing
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.hops import NO_MTU, Hop
from p4mpls.rib.path_lists import PathList
from p4mpls.rib.resolver import MAX_LOOKUPS, Resolver
from p4mpls.rib.slots import LabelSlot, Slot, host_slot, slot_of
from p4mpls.rib.table import Candidate, Table


class Labels(Mapping[LabelSlot, LabelEntry]):
    """The preferred entry of each incoming label, whether or not it can be used."""

    def __init__(self, table: Table[LabelSlot]) -> None:
        self._slots = table.slots

    def __getitem__(self, slot: LabelSlot) -> LabelEntry:
        entry = self._slots[slot][0].entry
        assert isinstance(entry, LabelEntry)
        return entry

    def __iter__(self) -> Iterator[LabelSlot]:
        return iter(self._slots)

    def __len__(self) -> int:
        return len(self._slots)


class Rib(Changing):
    """Routes and labels from every source. With a `switch`, it starts with all that that has."""

    def __init__(self, name: str, switch: Switch | None = None) -> None:
        super().__init__(name)
        # What the peers on PPP links have said that they take.
        self.mrus: dict[str, int] = {}
        if switch is not None:
            self.put_switch(switch)
            self.resolve()

    @property
    def links(self) -> dict[str, Link]:
        """The interfaces that are enabled."""
        return self.attached.links

    @property
    def by_port(self) -> dict[tuple[int, int], Link]:
        return self.attached.by_port

    @property
    def own(self) -> dict[str, dict[Address, None]]:
        return self.attached.own

    @property
    def labels(self) -> Labels:
        return Labels(self.label_table)

    def ports(self) -> list[int]:
        return sorted({link.config.port for link in self.attached.configured.values()})

    def owns(self, vrf: str, address: Address) -> bool:
        return self.attached.owns(vrf, address)

    def is_broadcast(self, vrf: str, address: Address) -> bool:
        return self.attached.is_broadcast(vrf, address)

    def is_enabled(self, way: Neighbor | str) -> bool:
        if isinstance(way, Neighbor):
            return way.interface in self.attached.links
        return way in self.switch.tunnels and self.switch.tunnels[way].enabled

    def routes(self) -> Iterator[Route]:
        """The preferred route of each prefix, whether or not it can be used."""
        for candidates in self.route_table.slots.values():
            route = candidates[0].entry
            assert isinstance(route, Route)
            yield route

    def best(self, slot: Slot) -> Candidate | Link | None:
        """What is installed for exactly this prefix: a connected route, or a source's."""
        if link := self.attached.subnets.get(slot):
            return link
        for candidate in self.route_table.slots.get(slot, ()):
            if not self.resolutions[candidate.paths].problem:
                return candidate
        return None

    def link_at(self, port: int, tags: list[int]) -> Link:
        """The interface that sends such a frame. On a circuit, some tags may be the customer's."""
        for circuit in self.circuits.values():
            if circuit.port == port and tuple(tags[: len(circuit.tags)]) == circuit.tags:
                return self.attached.configured[circuit.name]
        return self.by_port[port, sum(tag << 12 * depth for depth, tag in enumerate(tags))]

    def entry_of(self, circuit: Circuit) -> Candidate:
        candidates = self.label_table.slots[None, circuit.config.label]
        return next(each for each in candidates if each.entry is circuit)

    def at(self, vrf: str, prefix: Subnet) -> Route | Link | None:
        return self._route_or_link(self.best(slot_of(vrf, prefix)))

    def longest_match(self, vrf: str, address: Address) -> Slot | None:
        covering = self.lengths.covering(host_slot(vrf, address))
        return next((slot for slot in covering if self.best(slot)), None)

    def lookup(self, vrf: str, address: Address) -> Route | Link | None:
        """The route that a packet takes in the end, or the interface on which it is delivered."""
        for _ in range(MAX_LOOKUPS + 1):
            slot = self.longest_match(vrf, address)
            found = self._route_or_link(self.best(slot)) if slot else None
            if not (isinstance(found, Route) and found.lookup):
                return found
            vrf = found.lookup
        return None

    def hops_to(self, vrf: str, address: Address) -> list[Hop]:
        """The next hops that packets for an address may take, with all their labels."""
        members = Resolver(self).members_to(vrf, address)
        return [member.hop for member in members if self.is_enabled(member.hop.way)]

    def is_on_link(self, neighbor: Neighbor) -> bool:
        """Whether packets for a neighbour's own address go straight to it."""
        if (link := self.links.get(neighbor.interface)) is None or link.config.ppp:
            return False
        vrf, address = link.config.vrf, neighbor.address
        if address.is_multicast or self.owns(vrf, address):
            return False
        slot = self.longest_match(vrf, address)
        return slot is not None and self._route_or_link(self.best(slot)) is link

    def path_lists_into(self, tunnel: str) -> list[PathList]:
        """Those that name a tunnel, or are resolved through it."""
        found = self.dependents.of(("tunnel", tunnel))
        return [paths for paths in found if isinstance(paths, PathList)]

    def vrfs_pushing(self, tunnel: str, labels: tuple[int, ...]) -> set[str]:
        """The VRFs whose routes send exactly these labels into a tunnel."""
        return {
            paths.vrf
            for paths in self.path_lists_into(tunnel)
            for index, beneath in enumerate(self.resolutions[paths].paths)
            for way, above, _ in (member.hop for member in beneath)
            if way == tunnel
            and labels[: len(above)] == above
            and (paths, index, labels[len(above) :]) in self.pushed
        }

    def tunnels_between(self, local: Address, remote: Address | Subnet) -> dict[str, Tunnel]:
        """The tunnels with exactly these ends, in the order in which they came."""
        far = slot_of("", remote) if isinstance(remote, Subnet) else host_slot("", remote)
        names = self.by_ends.get((host_slot("", local), far), ())
        return {name: self.switch.tunnels[name] for name in names}

    def tunnels_from(self, remote: Address, local: Address, vrf: str) -> dict[str, Tunnel]:
        """The enabled tunnels that a packet in this VRF may belong to, the most specific first."""
        wide = [(n, t) for n, t in self.receivers.items() if t.local == local]
        wide.sort(key=lambda each: -each[1].remote.prefixlen)
        found = self.tunnels_between(local, remote) | {n: t for n, t in wide if remote in t.remote}
        return {name: t for name, t in found.items() if t.enabled and t.underlay == vrf}

    def hops_under(self, name: str) -> list[Hop]:
        """The next hops of a tunnel's packets."""
        return list(self.underlays[name].hops)

    def carriers(self, name: str) -> list[str]:
        """The tunnels that a tunnel's packets may enter next."""
        return [way for way, _, _ in self.underlays[name].hops if isinstance(way, str)]

    def riders(self, name: str) -> list[str]:
        """The tunnels whose packets may enter this one next."""
        found = self.dependents.of(("carrier", name))
        return [each for each in found if isinstance(each, str) and name in self.carriers(each)]

    def exits(self, way: Neighbor | str) -> set[Neighbor]:
        """The neighbours by which packets for a neighbour or a tunnel may leave."""
        if isinstance(way, Neighbor):
            return {way}
        return {neighbor for hop in self.underlays[way].hops for neighbor in self.exits(hop.way)}

    def link_mtu(self, name: str) -> int:
        config = self.attached.configured[name].config
        return min(config.packet_mtu, self.mrus.get(name, NO_MTU)) if config.ppp else config.mtu

    def room(self, hop: Hop, learned: Mapping[str, int]) -> int:
        """The largest packet that a next hop takes, before its labels are pushed."""
        if isinstance(hop.way, Neighbor):
            mtu = self.link_mtu(hop.way.interface)
        else:
            mtu = self.tunnel_mtu(hop.way, learned)
        return max(0, min(mtu, hop.mtu) - 4 * len(hop.labels))

    def path_mtu(self, name: str, learned: Mapping[str, int]) -> int:
        """That of the narrowest path, or less if `learned` has less for the tunnel."""
        known = min((self.room(hop, learned) for hop in self.underlays[name].hops), default=0)
        return min(known, learned.get(name, NO_MTU))

    def tunnel_mtu(self, name: str, learned: Mapping[str, int]) -> int:
        """The largest labelled packet, or bare IP packet, that the tunnel takes whole."""
        tunnel = self.switch.tunnels[name]
        room = tunnel.framing.room_in(self.path_mtu(name, learned))
        return max(0, min(room, tunnel.mtu or NO_MTU))

    def _route_or_link(self, best: Candidate | Link | None) -> Route | Link | None:
        if not isinstance(best, Candidate):
            return best
        if interface := self.resolutions[best.paths].interface:
            return self.links[interface]
        assert isinstance(best.entry, Route)
        return best.entry
