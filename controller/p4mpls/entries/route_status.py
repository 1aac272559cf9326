"""Says of each route and label where it comes from, whether it is installed, and where it leads.

docs/rest.md describes the rows. Nothing here walks a whole table.
"""

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from p4mpls.entries.next_hops import bucket_owners as bucket_owners
from p4mpls.entries.plan import RESERVED
from p4mpls.model.dump import dump
from p4mpls.model.links import ANY_GROUP, PEER, Link, Neighbor
from p4mpls.model.network import Route
from p4mpls.model.values import broadcast_of
from p4mpls.rib.attached import Attached
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.hops import Hop, Member, Recursion
from p4mpls.rib.path_lists import PathList, Resolution
from p4mpls.rib.resolver import MAX_LOOKUPS
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import LabelSlot, Slot, host_slot, prefix_of, slot_of
from p4mpls.rib.table import Candidate, Source

Row = dict[str, Any]
Way = Neighbor | str

_INSTALLED = {"installed": True, "state": "installed", "reason": None}
_connected: WeakKeyDictionary[Attached, dict[Slot, dict[str, Link]]] = WeakKeyDictionary()


class Liveness(Protocol):
    """What the slow path knows of ports, neighbours, tunnels and PPP links."""

    @property
    def ports(self) -> Mapping[int, bool]: ...
    @property
    def silent(self) -> Set[Neighbor]: ...
    @property
    def shut(self) -> Set[str]: ...
    @property
    def failed(self) -> Set[Neighbor | str]: ...
    @property
    def closed(self) -> Set[str]: ...


class Match(NamedTuple):
    """The longest match in one VRF, and the routes at least as long that are not installed."""

    route: Row | None
    passed_over: list[Row]


class RouteStatus:
    """Describes routes and labels. It keeps results, so use one only while nothing changes."""

    def __init__(self, rib: Rib, liveness: Liveness) -> None:
        self._rib, self._liveness = rib, liveness
        self._uses: dict[PathList, list[Row]] = {}
        self._beneath: dict[PathList, list[Row]] = {}

    def routes(self, slot: Slot) -> list[Row]:
        """Every source's route for exactly this prefix, the most preferred first."""
        rows = list(self._connected(slot))
        for candidate in self._rib.route_table.slots.get(slot, ()):
            rows.append({"vrf": slot[0], **dump(candidate.entry), **self._judge(candidate, rows)})
        return rows

    def labels(self, slot: LabelSlot) -> list[Row]:
        """Every source's entry for an incoming label, the most preferred first."""
        rows: list[Row] = []
        for candidate in self._rib.label_table.slots.get(slot, ()):
            place = {"space": slot[0], "label": slot[1]}
            if isinstance(circuit := candidate.entry, Circuit):
                ends = {"resolution": _to("pseudowire") | {"interface": circuit.name}}
                entry = {"entry": {"pop": True, "interface": circuit.name}}
                rows.append(place | entry | self.way_out(circuit) | ends)
            else:
                rows.append(place | {"entry": dump(candidate.entry)} | self._judge(candidate, rows))
        return rows

    def way_out(self, circuit: Circuit) -> Row:
        """Whether a pseudowire is installed, and where it sends its interface's frames."""
        row = self._judge(self._rib.entry_of(circuit), [])
        if circuit.enabled:
            return row
        for hop in row["resolution"]["next_hops"]:
            hop["active"] = False
        return row | _left_out("disabled", f"interface {circuit.name!r} is disabled")

    def match(self, wanted: Slot) -> Match:
        """For an address, or for all of a prefix."""
        passed_over, reserved = list[Row](), self._reserved(wanted)
        slots = {wanted, *self._rib.lengths.covering(wanted), *filter(None, [reserved])}
        for slot in sorted(slots, key=lambda each: -each[3]):
            rows = self.routes(slot)
            passed_over += (row for row in rows if not row["installed"])
            if found := next((row for row in rows if row["installed"]), None):
                return Match(found, passed_over)
            if slot == reserved:
                place = {"vrf": slot[0], "prefix": str(prefix_of(slot)), "source": "reserved"}
                return Match(place | _INSTALLED | {"resolution": _to("reserved")}, passed_over)
        return Match(None, passed_over)

    def lookup(self, wanted: Slot) -> list[Row]:
        """The match in each VRF that a packet is routed in, then the routes that it passed over."""
        rows, seen = list[Row](), set[str]()
        while wanted[0] not in seen and len(seen) <= MAX_LOOKUPS:
            seen.add(wanted[0])
            route, passed_over = self.match(wanted)
            rows += (*filter(None, [route]), *passed_over)
            wanted = (route.get("lookup", wanted[0]) if route else wanted[0], *wanted[1:])
        return rows

    def _reserved(self, wanted: Slot) -> Slot | None:
        """The prefix around this one that the FIB keeps from all shorter routes."""
        vrf, prefix = wanted[0], prefix_of(wanted)
        if prefix.num_addresses == 1:
            subnets = (
                s for s in self._rib.lengths.covering(wanted) if s in self._rib.attached.subnets
            )
            if any(broadcast_of(prefix_of(each)) == prefix[0] for each in subnets):
                return wanted
        around = (each for each in RESERVED if prefix[0] in each and each.prefixlen <= wanted[3])
        return next((slot_of(vrf, each) for each in around), None)

    def _connected(self, slot: Slot) -> Iterator[Row]:
        """An own address counts as connected, and beats every route to it."""
        attached, is_own = self._rib.attached, slot in self._rib.attached.addresses
        if not (is_own or slot in attached.configured_subnets):
            return
        place = {"vrf": slot[0], "prefix": str(prefix := prefix_of(slot))}
        source, winner = {"source": Source.CONNECTED.text}, None
        links = list(_connected_links(attached).get(slot, {}).values())
        if is_own and prefix[0] in attached.loopbacks.get(slot[0], ()):
            winner = "a loopback"
            yield place | source | _INSTALLED | {"resolution": _to("local")}
        for link in sorted(links, key=lambda each: not each.config.enabled):
            about = {"description": text} if (text := link.config.description) else {}
            if not link.config.enabled:
                verdict = _left_out("disabled", f"interface {link.name!r} is disabled")
            elif winner:
                verdict = _left_out("beaten", f"{winner} has the same prefix")
            else:
                verdict, winner = _INSTALLED, f"interface {link.name!r}"
            resolution = _to("local") if is_own else self._on_link(link.name)
            yield (
                place
                | {"interface": link.name}
                | about
                | source
                | verdict
                | {"resolution": resolution}
            )

    def _judge(self, candidate: Candidate, better: list[Row]) -> Row:
        resolution = self._rib.resolutions[candidate.paths]
        if problem := resolution.problem:
            is_disabled = all(part.endswith(" is disabled") for part in problem.split("; "))
            verdict = _left_out("disabled" if is_disabled else "unresolved", problem)
        elif resolution.drop and not candidate.paths.is_route:
            verdict = _left_out("unresolved", "the route to its next hop drops")
        elif winner := next((row["source"] for row in better if row["installed"]), None):
            what = "route" if candidate.paths.is_route else "entry"
            verdict = _left_out("beaten", f"the {winner} {what} is preferred")
        else:
            verdict = _INSTALLED
        found = self._resolution(candidate, resolution)
        if verdict is not _INSTALLED:
            found["next_hops"] = [hop | {"active": False} for hop in found["next_hops"]]
        return {"source": candidate.source.text, **verdict, "resolution": found}

    def _resolution(self, candidate: Candidate, resolution: Resolution) -> Row:
        _, entry, paths = candidate
        if resolution.lookup:
            return _to("lookup") | {"vrf": resolution.lookup}
        if resolution.interface:
            return self._on_link(resolution.interface)
        made = _to("replicate" if entry.replicate else "forward" if entry.hops else "pop")
        if resolution.drop:
            made |= {"action": "drop", "drop": resolution.drop}
        members = resolution.members(entry)
        if paths not in self._uses:
            self._uses[paths] = self._next_hops(members, bool(entry.replicate))
            self._beneath[paths] = list(self._rests_on(paths, set()))
        made["rests_on"] = self._beneath[paths]
        made["next_hops"] = [
            use | {"labels": list(member.hop.labels)}
            for use, member in zip(self._uses[paths], members, strict=True)
        ]
        return made

    def _on_link(self, interface: str) -> Row:
        (hop,) = self._next_hops([Member(Hop(Neighbor(interface, PEER)))], True)
        return _to("connected") | {"next_hops": [hop]}

    def _next_hops(self, members: Sequence[Member], all_carry: bool) -> list[Row]:
        """Without their labels, in which the routes of one path list differ."""
        rib, ways = self._rib, [member.hop.way for member in members]
        carriers: Set[int] = set(range(len(members)))
        if len(members) > 1 and not all_carry:
            dead = {each for way in ways for each in (way, *rib.exits(way)) if self._failure(each)}
            carriers = set(bucket_owners(rib, members, dead))
        return [
            {
                **_way(way),
                "labels": [],
                "weight": member.weight,
                "backup": member.backup,
                "active": index in carriers and rib.is_enabled(way),
                "trouble": self._trouble(way),
            }
            for index, (way, member) in enumerate(zip(ways, members, strict=True))
        ]

    def _trouble(self, way: Way) -> str | None:
        if not self._rib.is_enabled(way):
            return "disabled"
        if (failure := self._failure(way)) or isinstance(way, Neighbor):
            return failure
        failures = [self._failure(each) for each in sorted(self._rib.exits(way), key=str)]
        if not failures:
            return "no route to its far end"
        return failures[0] if all(failures) else None

    def _failure(self, way: Way) -> str | None:
        """Why a group would leave out a neighbour or a tunnel."""
        known = self._liveness
        bfd = "BFD is down" if way in known.failed else None
        if isinstance(way, str):
            return "shut by its breaker" if way in known.shut else bfd
        port = self._rib.attached.configured[way.interface].config.port
        if not known.ports.get(port, True):
            return f"port {port} is down"
        if way.interface in known.closed:
            return "PPP is not open"
        return bfd or ("gateway is silent" if way in known.silent else None)

    def _rests_on(self, paths: PathList, seen: set[Recursion]) -> Iterator[Row]:
        """Each recursive next hop with its route, and after it those that this rests on in turn."""
        resolution = self._rib.resolutions[paths]
        for index, hop in enumerate(paths.sample.hops):
            if not hop.recursive or (recursion := paths.recursion(hop)) in seen:
                continue
            seen.add(recursion)
            is_resolved = resolution.drop or any(resolution.paths[index : index + 1])
            row: Row = {"address": str(recursion.address), "vrf": recursion.vrf, "route": None}
            if not (is_resolved and (found := self._route_for(recursion))):
                yield row
                continue
            slot, candidate = found
            source = candidate.source if candidate else Source.CONNECTED
            route = {"vrf": slot[0], "prefix": str(prefix_of(slot)), "source": source.text}
            yield row | {"route": route}
            if candidate:
                yield from self._rests_on(candidate.paths, seen)

    def _route_for(
        self, recursion: Recursion, lookups: int = 0
    ) -> tuple[Slot, Candidate | None] | None:
        """The route that the resolver takes. A connected one has no candidate."""
        rib, (vrf, address, avoiding) = self._rib, recursion
        for slot in rib.lengths.covering(host_slot(vrf, address)):
            if slot in rib.attached.subnets:
                return slot, None
            for candidate in rib.route_table.slots.get(slot, ()) if slot != avoiding else ():
                entry = candidate.entry
                if isinstance(entry, Route) and entry.lookup and lookups < MAX_LOOKUPS:
                    return self._route_for(recursion._replace(vrf=entry.lookup), lookups + 1)
                if not (rib.resolutions[candidate.paths].problem or entry.replicate):
                    return slot, candidate
        return None


def listed_slots(rib: Rib) -> list[Slot]:
    """The prefixes that have rows, in no order, and some of them twice."""
    attached, slots = rib.attached, list(rib.route_table.slots)
    slots += attached.configured_subnets
    slots += (host_slot(vrf, a) for vrf, each in attached.loopbacks.items() for a in each)
    return slots


def _connected_links(attached: Attached) -> dict[Slot, dict[str, Link]]:
    """The interfaces, enabled or not, that have each subnet and each own address."""
    if (found := _connected.get(attached)) is None:
        found = _connected[attached] = {}
        for name, link in attached.configured.items():
            for address, subnet in link.routable:
                for slot in (slot_of(link.config.vrf, subnet), host_slot(link.config.vrf, address)):
                    found.setdefault(slot, {})[name] = link
    return found


def _left_out(state: str, reason: str) -> Row:
    return {"installed": False, "state": state, "reason": reason}


def _to(action: str) -> Row:
    return {"action": action, "rests_on": [], "next_hops": []}


def _way(way: Way) -> Row:
    if isinstance(way, str):
        return {"tunnel": way}
    via = {} if way.address in (PEER, ANY_GROUP) else {"via": str(way.address)}
    return via | {"interface": way.interface}
