"""Picks the best of the received paths for each prefix, and puts it into the RIB."""

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from typing import NamedTuple

from p4mpls.entries.plan import RESERVED
from p4mpls.entries.room import ROUTE_TABLES
from p4mpls.model.network import MAX_PATHS, MAX_PUSH
from p4mpls.model.targets import TOFINO_MAX_PUSH, chip_of
from p4mpls.model.values import IMPLICIT_NULL, MAX_LABEL
from p4mpls.protocols.bgp.attributes import AS_SEQUENCE
from p4mpls.protocols.bgp.received import Path, Prefixes, Received
from p4mpls.protocols.bgp.ways import Lead, Way, lead_of
from p4mpls.rib import bgp_source
from p4mpls.rib.delta import Delta
from p4mpls.rib.learned import Recipe, learned_route, recipe_of
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import BITS, Slot, SlotIndex
from p4mpls.rib.table import Source

# The paths that each of some slots' routes is made of.
Choices = dict[Slot, tuple[Path, ...]]

_BGP = Source.BGP
_RESERVED = Prefixes(RESERVED)
# The first bytes of IPv4 addresses that are all routable.
_ORDINARY = frozenset(range(1, 224)) - {127, 169}
_FIRST_FREE_LABEL = 16
_NULLS = (0, 2)


class Lack(NamedTuple):
    """What there is too little of for a route, and the peer whose route that is."""

    what: str
    peer: str


class Importer:
    """Keeps a RIB's BGP routes equal to the best of what was `received`.

    It asks the RIB what that has, so it may go on with a copy, or with one that has lost routes.
    `has_groups` says whether the pipeline can share flows among several paths. One that `is_trial`
    leaves the paths and their counts alone.
    """

    def __init__(self, received: Received, has_groups: bool = True, is_trial: bool = False) -> None:
        self._is_trial = is_trial
        self.received, self.has_groups = received, has_groups
        # The slots to look at again.
        self.due: dict[Slot, None] = {}
        # What the switch forwards by.
        self.installed: Choices = {}
        # The slots whose routes found no room, by what there is too little of; and the reverse.
        self.waiting: dict[str, dict[Slot, None]] = {}
        self.lacks: dict[Slot, Lack] = {}
        # How many of them each peer has.
        self.left_out: Counter[str] = Counter()
        # What there may be more of by now.
        self.hopeful: set[str] = set()
        # The slots whose routes are to be taken out, for lack of something.
        self.barred: dict[Slot, str] = {}
        self._leads: dict[Way, Lead] = {}
        self._looked_up, self._vrfs_looked_in = SlotIndex(), set[str]()
        self._most_leads = 0
        self._remotes: object = None

    @property
    def has_work(self) -> bool:
        return bool(self.due or self.received.changed or self.hopeful)

    def next_slots(self, most: int) -> list[Slot]:
        if not self.due:
            self.due, self.received.changed = self.received.changed, {}
        if due := self.due:
            return [due.popitem()[0] for _ in range(min(most, len(due)))]
        self.hopeful &= self.waiting.keys()
        return list(islice(self.waiting[min(self.hopeful)], most)) if self.hopeful else []

    def put(
        self, rib: Rib, slots: Iterable[Slot], room: dict[str, int]
    ) -> tuple[Choices, dict[Slot, Lack]]:
        """Return what was chosen, and what each of the others lacks. `room` is counted down."""
        chosen, lacking = Choices(), dict[Slot, Lack]()
        offers, known, own = self.received.offers, rib.route_table.slots, rib.tunnel_sources[_BGP]
        left: set[str | None] = set()
        for slot in slots:
            candidates = known.get(slot)
            old = candidates[-1].entry if candidates and candidates[-1].source is _BGP else None
            paths = self.best(rib, slot, offers[slot]) if slot in offers else ()
            leads = [self._leads[path.shared.way] for path in paths]
            if paths:
                new = [each for each in leads if each.tunnel and each.keys["tunnel"] not in own]
                table = ROUTE_TABLES[slot[1]]
                if lack := (
                    self.barred.get(slot)
                    or (table if room[table] <= 0 and not candidates else None)
                    or ("tunnel" if new and room["tunnel"] < len(new) else None)
                ):
                    lacking[slot], paths = Lack(lack, paths[0].shared.table.name), ()
                else:
                    room[table] -= not candidates
                    room["tunnel"] -= len(new)
                    for each in new:
                        rib.put_tunnel(each.keys["tunnel"], each.tunnel, _BGP)
            chosen[slot] = paths
            recipe = _recipe(paths, leads) if paths else None
            if recipe != (was := recipe_of(old) if old else None):
                rib.put_route(slot, learned_route(slot, recipe) if recipe else None, _BGP)
                for keys, _ in was[0] if was else ():
                    left.add(keys.get("tunnel"))
        bgp_source.drop_unused(rib, filter(None, left))
        return chosen, lacking

    def confirm(self, rib: Rib, chosen: Choices, lacking: dict[Slot, Lack]) -> None:
        """What `put` has done stays."""
        installed, known, resolutions = self.installed, rib.route_table.slots, rib.resolutions
        for slot, paths in () if self._is_trial else chosen.items():
            if paths:
                candidates = known[slot]
                if len(candidates) > 1 or slot in rib.attached.subnets:
                    paths = paths if rib.best(slot) is candidates[-1] else ()
                elif resolutions[candidates[0].paths].problem or slot in rib.attached.addresses:
                    paths = ()
            for path in installed.pop(slot, ()):
                path.uses -= 1
                path.shared.table.installed -= not path.uses
            if paths:
                installed[slot] = paths
                for path in paths:
                    path.shared.table.installed += not path.uses
                    path.uses += 1
        for slot in chosen if self.lacks or self.barred else ():
            self.barred.pop(slot, None)
            if (lack := self.lacks.pop(slot, None)) is not None:
                self.left_out[lack.peer] -= 1
                del self.waiting[lack.what][slot]
                if not self.waiting[lack.what]:
                    del self.waiting[lack.what]
        for slot, lack in lacking.items():
            self.lacks[slot], self.waiting.setdefault(lack.what, {})[slot] = lack, None
            self.left_out[lack.peer] += 1
            self.hopeful.discard(lack.what)

    def follow(self, rib: Rib, delta: Delta | None, is_own: bool = False) -> None:
        """Note what must be looked at again after a change of the RIB; after None, everything."""
        if delta is None:
            self.due |= dict.fromkeys((*bgp_source.learned_slots(rib), *self.received.offers))
            self._set_leads({})
            self._remotes = rib.switch.bgp and rib.switch.bgp.remotes
            return
        offers = self.received.offers
        if not is_own:
            self.due |= {slot: None for slot in delta.routes if slot in offers}
        is_moved = bool(delta.settings or delta.interfaces or (delta.tunnels and not is_own))
        for paths, old in delta.path_lists.items():
            if old is not None and old != (new := rib.resolutions.get(paths)) and new:
                is_moved |= paths.vrf in self._vrfs_looked_in
                if paths.is_route and bool(old.problem) != bool(new.problem):
                    self.due |= {slot: None for slot in rib.users[paths] if slot in offers}
        near = (slot for slot in delta.routes if slot[0] in self._vrfs_looked_in)
        if is_moved or any(map(self._looked_up.within, near)):
            self._lead_again(rib)
        elif len(self._leads) > self._most_leads:
            live = self._live_ways()
            self._set_leads({way: lead for way, lead in self._leads.items() if way in live})

    def best(self, rib: Rib, slot: Slot, offered: tuple[Path, ...]) -> tuple[Path, ...]:
        """RFC 4271 9.1.2.2, as far as the step that asks for an IGP's cost."""
        if len(offered) == 1:
            return () if self.problem(rib, slot, offered[0]) else offered
        paths = [path for path in offered if not self.problem(rib, slot, path)]
        rank = min((path.shared.rank for path in paths), default=None)
        paths = [path for path in paths if path.shared.rank == rank]
        least: dict[int, int] = {}
        for neighbor, med in map(_med, paths):
            least[neighbor] = min(med, least.get(neighbor, med))
        paths = [path for path in paths if _med(path) in least.items()]
        paths = [path for path in paths if not path.shared.is_internal] or paths
        paths.sort(key=lambda p: (p.shared.attributes.next_hop, p.nlri, p.shared.table.name))
        each: dict[str, Path] = {}
        for path in paths:
            each.setdefault(path.shared.attributes.next_hop, path)
        return tuple(each.values())[: MAX_PATHS if self.has_groups else 1]

    def problem(self, rib: Rib, slot: Slot, path: Path) -> str | None:
        """Why a path cannot be used."""
        if (lead := self._leads.get(way := path.shared.way)) is None:
            self._add_lead(way, lead := lead_of(rib, way))
        if lead.problem:
            return lead.problem
        vrf, version, start, length = slot
        if (version == 6 or start >> 24 not in _ORDINARY) and _RESERVED.hold(*slot[1:]):
            return "its prefix is reserved, and is never routed"
        labels, family = path.labels, way[1]
        is_usual = len(labels) == 1 and _FIRST_FREE_LABEL <= labels[0] <= MAX_LABEL
        is_in_doubt = family.has_labels and (lead.labels or not is_usual)
        if is_in_doubt and (problem := _label_problem(rib, labels, family.is_vpn, lead)):
            return problem
        if lead.depth and (address := lead.address) and address[0] == vrf:
            spare, bgp = BITS[version] - length, rib.switch.bgp
            is_around = address[1] == version and address[2] >> spare == start >> spare
            if is_around and length >= lead.length:
                return "it would be the route to its own next hop"
            if "tunnel" in lead.keys and bgp and Prefixes(bgp.remotes).hold(*slot[1:]):
                return "it leads to bgp.remotes, which no tunnel of BGP's may carry"
        return None

    def _add_lead(self, way: Way, lead: Lead) -> None:
        self._leads[way] = lead
        if lead.address:
            self._looked_up.add(lead.address)
            self._vrfs_looked_in.add(lead.address[0])

    def _set_leads(self, leads: dict[Way, Lead]) -> None:
        self._leads, self._looked_up, self._vrfs_looked_in = {}, SlotIndex(), set()
        self._most_leads = 2 * len(leads) + 256
        for way, lead in leads.items():
            self._add_lead(way, lead)

    def _live_ways(self) -> set[Way]:
        tables = self.received.tables.values()
        return {shared.way for table in tables for shared in table.shared.values()}

    def _lead_again(self, rib: Rib) -> None:
        remotes = rib.switch.bgp.remotes if rib.switch.bgp else ()
        is_all = remotes != self._remotes
        leads = {way: lead_of(rib, way) for way in self._leads}
        moved: Collection[Way] = {way for way in leads if leads[way] != self._leads[way]}
        self._set_leads(leads)
        self._remotes = remotes
        if is_all:
            self.due |= dict.fromkeys(self.received.offers)
        elif moved:
            tables = self.received.tables.values()
            hit = {each for table in tables for each in table.shared.values() if each.way in moved}
            for table in {shared.table for shared in hit}:
                found = [path for path in table.paths.values() if path.shared in hit]
                version = table.kind.version
                self.due |= {(v, version, *p.nlri[1:]): None for p in found for v in p.vrfs}


def _recipe(paths: tuple[Path, ...], leads: list[Lead]) -> Recipe:
    if len(paths) == 1:
        (path,), (lead,) = paths, leads
        return ((lead.keys, _pushed(path, lead)),), lead.depth, path.shared.way[1].has_labels
    hops = tuple((lead.keys, _pushed(path, lead)) for path, lead in zip(paths, leads, strict=True))
    has_labels = all(path.shared.way[1].has_labels for path in paths)
    return hops, max(lead.depth for lead in leads), has_labels


def _pushed(path: Path, lead: Lead) -> tuple[int, ...]:
    """An MPLS tunnel needs a label, so there implicit null becomes explicit."""
    if path.labels != (IMPLICIT_NULL,):
        return path.labels
    return (_NULLS[path.shared.table.kind.version == 6],) if "tunnel" in lead.keys else ()


def _label_problem(rib: Rib, labels: tuple[int, ...], is_vpn: bool, lead: Lead) -> str | None:
    """Labelled unicast may ask for a null, which is how an LSP ends (RFC 3032 2.1)."""
    if not labels or max(labels) > MAX_LABEL:
        return "it has no label"
    is_null = not is_vpn and len(labels) == 1 and labels[0] in (*_NULLS, IMPLICIT_NULL)
    if min(labels) < _FIRST_FREE_LABEL and not is_null:
        return f"its label, {min(labels)}, is reserved"
    most = TOFINO_MAX_PUSH if chip_of(rib.switch.p4runtime.target) else MAX_PUSH
    if (count := len(labels) + lead.labels - (labels == (IMPLICIT_NULL,))) > most:
        return f"it needs {count} labels, and the most is {most}"
    return None


def _med(path: Path) -> tuple[int, int]:
    """The AS that a path comes from, and its MED, which counts only within that."""
    attributes = path.shared.attributes
    first = next((each for each in attributes.as_path if each[0] == AS_SEQUENCE and each[1:]), None)
    return first[1] if first else 0, attributes.med or 0
