"""Resolves path lists and tunnels' remote ends, and notes all that it looks at on the way.

A result follows from the RIB's content alone, never from the order in which that came.
"""

from typing import NamedTuple, Protocol

from p4mpls.model.links import ANY_GROUP, Link, Neighbor
from p4mpls.model.network import MAX_PUSH, NextHop, Route, Switch, Tunnel
from p4mpls.model.targets import TOFINO_MAX_PUSH, chip_of
from p4mpls.model.values import Address
from p4mpls.rib.attached import Attached
from p4mpls.rib.dependents import ASKS_FOR_BFD, Reads, among_gateways
from p4mpls.rib.hops import Group, Hop, Member, Recursion
from p4mpls.rib.path_lists import Entry, PathList, Resolution
from p4mpls.rib.slots import Slot, host_slot, prefix_of
from p4mpls.rib.table import Lengths, Table

# How many recursive routes may lie beneath one another, and how many lookups that may take.
MAX_DEPTH = 8
MAX_STEPS = 4096
# How often one packet may be sent on to another VRF. p4src/v1model/target.p4 has it too.
MAX_LOOKUPS = 4
MAX_MEMBERS = 256


class View(Protocol):
    """What a resolver needs of the RIB."""

    switch: Switch
    attached: Attached
    route_table: Table[Slot]
    lengths: Lengths
    resolutions: dict[PathList, Resolution]


class Underlay(NamedTuple):
    """How a tunnel's packets leave: the next hops that are enabled, and their group if several."""

    hops: tuple[Hop, ...] = ()
    group: Group | None = None


class _Found(NamedTuple):
    """The best route to an address: its paths, with its own labels on them, or its `drop`."""

    members: tuple[Member, ...] = ()
    drop: str | None = None
    problem: str | None = None


class _Circle(Exception):
    """A recursive next hop has led back to itself."""

    def __init__(self, recursion: Recursion) -> None:
        self.recursion = recursion


class _TooDeep(Exception):
    """A resolution has gone beyond MAX_DEPTH, MAX_STEPS or MAX_LOOKUPS."""


class Resolver:
    """Makes one resolution. `reads` then has what it depends on.

    A tunnel's packets take no learned route that leads into a tunnel, so no peer can make a circle
    of tunnels. Without `takes_learned`, they take no learned route at all.
    """

    def __init__(self, rib: View, takes_learned: bool = True) -> None:
        self._rib, self._attached = rib, rib.attached
        self._takes_learned, self._is_for_tunnel = takes_learned, False
        self.reads = Reads()
        self._open: list[Recursion] = []
        self._steps = 0

    def path_list(self, paths: PathList) -> Resolution:
        try:
            return self._resolve(paths)
        except _TooDeep:
            return Resolution(problem=f"it rests on more than {MAX_DEPTH} recursive routes")

    def underlay(self, tunnel: Tunnel) -> Underlay:
        # The rules for a tunnel look at these too.
        self.reads.keys.add(("own", host_slot(tunnel.underlay, tunnel.local)))
        if tunnel.bfd:
            self.reads.keys.add(ASKS_FOR_BFD)
        if tunnel.space or tunnel.interface:
            self.reads.keys.update((("space", tunnel.space), ("interface", tunnel.interface)))
        if tunnel.remote.is_multicast:
            self.reads.keys.add(("link", tunnel.interface))
            link = self._attached.links.get(tunnel.interface or "")
            return Underlay((Hop(link.neighbor(tunnel.remote[0])),) if link else ())
        if tunnel.destination is None:
            return Underlay()
        self._is_for_tunnel = True
        members = self.members_to(tunnel.underlay, tunnel.destination)
        hops = tuple(member.hop for member in members if self._is_enabled(member.hop.way))
        for way, _, _ in (member.hop for member in members):
            self.reads.keys.add(("carrier", way) if isinstance(way, str) else ("link", way[0]))
        return Underlay(hops, Group(members) if len(hops) > 1 else None)

    def members_to(self, vrf: str, address: Address) -> tuple[Member, ...]:
        """The paths of the best route to an address."""
        try:
            return self._best(vrf, address, None).members
        except _TooDeep:
            return ()

    def _resolve(self, paths: PathList) -> Resolution:
        entry = paths.sample
        if isinstance(entry, Route):
            if entry.drop:
                return Resolution(drop=entry.drop)
            if entry.lookup:
                return Resolution(lookup=entry.lookup, problem=self._circle(entry.lookup, paths))
            if link := self._connects(entry):
                self.reads.keys.add(("gateways", paths.vrf))
                problem = None if link.config.enabled else f"interface {link.name!r} is disabled"
                return Resolution(interface=link.name, problem=problem)
        elif entry.space:
            self.reads.keys.add(("space", entry.space))
        if source := getattr(entry, "source", None):
            self.reads.keys.add(("interface", source))
        found = [self._hop(paths, hop) for hop in entry.hops]
        if len(found) == 1 and found[0].drop:
            return Resolution(drop=found[0].drop)
        problem = None
        if found and all(each.problem or each.drop for each in found):
            problem = "; ".join(dict.fromkeys(each.problem or "its route drops" for each in found))
        elif sum(len(each.members) for each in found) > MAX_MEMBERS:
            problem = f"it resolves to more than {MAX_MEMBERS} paths"
        # A path that is disabled keeps its place in its group. A branch makes no copy.
        kept = (() if each.problem and entry.replicate else each.members for each in found)
        return Resolution(tuple(kept), problem=problem)

    def _connects(self, route: Entry) -> Link | None:
        """The interface of a route on which the destination itself is the neighbour."""
        if route.via or route.tunnel or route.recursive or route.paths or route.replicate:
            return None
        self.reads.keys.add(("interface", route.interface))
        link = self._attached.configured.get(route.interface or "")
        return link if link and not link.config.ppp else None

    def _hop(self, paths: PathList, hop: NextHop) -> _Found:
        keys = self.reads.keys
        if hop.recursive:
            return self._beneath(paths.recursion(hop), len(hop.labels))
        if hop.bfd and not (self._open or self._is_for_tunnel):
            keys.add(ASKS_FOR_BFD)
        way: Neighbor | str
        if hop.tunnel:
            keys.add(("tunnel", way := hop.tunnel))
            if hop.tunnel not in self._rib.switch.tunnels:
                return _Found(problem=f"there is no tunnel named {way!r}")
        else:
            keys.update((("gateways", paths.vrf), ("interface", hop.interface)))
            link = self._attached.configured.get(hop.interface or "")
            if link is None and (hop.interface or not hop.via):
                return _Found(problem=f"there is no interface named {hop.interface!r}")
            vrf = link.config.vrf if link else paths.vrf
            if hop.via and not (hop.onlink or hop.via.is_link_local):
                self.reads.slots.add(among_gateways(host_slot(vrf, hop.via)))
            else:
                keys.add(("subnets", vrf))
            try:
                way = (
                    link.neighbor(ANY_GROUP)
                    if link and not hop.via
                    else self._attached.neighbor(hop, paths.vrf)
                )
            except ValueError as error:
                return _Found(problem=str(error))
        what = f"tunnel {way!r}" if isinstance(way, str) else f"interface {way.interface!r}"
        problem = None if self._is_enabled(way) else f"{what} is disabled"
        return _Found((Member(Hop(way)),), problem=problem)

    def _beneath(self, recursion: Recursion, labels: int) -> _Found:
        address = recursion.address
        if recursion in self._open:
            raise _Circle(recursion)
        if len(self._open) >= MAX_DEPTH:
            raise _TooDeep
        self._open.append(recursion)
        try:
            found = self._best(*recursion)
        except _Circle as circle:
            if circle.recursion != recursion:
                raise
            return _Found(problem=f"the route to {address} leads back to this one")
        finally:
            self._open.pop()
        tunnels, target = self._rib.switch.tunnels, self._rib.switch.p4runtime.target
        most = TOFINO_MAX_PUSH if chip_of(target) else MAX_PUSH
        for way, above, _ in (member.hop for member in found.members):
            if (count := len(above) + labels) > most:
                return _Found(problem=f"with the route to {address} it pushes {count} labels")
            if isinstance(way, str):
                self.reads.keys.add(("tunnel", way))
                if labels and tunnels[way].type == "ipip":
                    return _Found(problem=f"{address} lies behind {way!r}, which takes no labels")
        return found

    def _best(self, vrf: str, address: Address, avoiding: Slot | None, hops: int = 0) -> _Found:
        self._steps += 1
        if self._steps > MAX_STEPS or hops > MAX_LOOKUPS:
            raise _TooDeep
        rib, host = self._rib, host_slot(vrf, address)
        self.reads.slots.add(host)
        if self._attached.owns(vrf, address):
            return _Found(problem=f"{address} is the switch's own address")
        for slot in rib.lengths.covering(host):
            if link := self._attached.subnets.get(slot):
                self.reads.keys.add(("link", link.name))
                return _Found((Member(Hop(link.neighbor(address))),))
            for _, entry, paths in rib.route_table.slots.get(slot, ()) if slot != avoiding else ():
                if isinstance(entry, Route) and entry.lookup:
                    return self._best(entry.lookup, address, avoiding, hops + 1)
                if paths.is_recursive:
                    resolution = self._resolve(paths)
                else:
                    self.reads.keys.add(paths)
                    resolution = rib.resolutions[paths]
                if resolution.problem or entry.replicate:
                    continue
                if paths.is_learned and self._is_for_tunnel and not self._may_carry(resolution):
                    continue
                if resolution.interface:
                    return _Found((Member(Hop(Neighbor(resolution.interface, address))),))
                return _Found(tuple(resolution.members(entry)), resolution.drop)
        return _Found(problem=f"the VRF {vrf!r} has no route to {address}")

    def _may_carry(self, learned: Resolution) -> bool:
        return self._takes_learned and not any(isinstance(way, str) for way in learned.ways())

    def _circle(self, vrf: str, paths: PathList) -> str | None:
        """Follow the routes that cover all of this one's prefix. The narrowest route of a circle
        finds it so. Disabled interfaces count, or shutting one could be refused.
        """
        assert paths.slot is not None
        way = [paths.vrf]
        while vrf not in way and len(way) <= MAX_LOOKUPS:
            way.append(vrf)
            self.reads.slots.add(whole := (vrf, *paths.slot[1:]))
            if (onward := self._onward(whole)) is None:
                return None
            vrf = onward
        what = "round in a circle" if vrf in way else f"through more than {MAX_LOOKUPS} lookups"
        return f"packets for {prefix_of(paths.slot)} would go {what}: {' > '.join((*way, vrf))}"

    def _onward(self, whole: Slot) -> str | None:
        for slot in self._rib.lengths.covering(whole):
            if slot in self._attached.configured_subnets:
                return None
            for candidate in self._rib.route_table.slots.get(slot, ()):
                if not candidate.paths.is_learned:
                    return getattr(candidate.entry, "lookup", None)
        return None

    def _is_enabled(self, way: Neighbor | str) -> bool:
        if isinstance(way, str):
            return self._rib.switch.tunnels[way].enabled
        return way.interface in self._attached.links
