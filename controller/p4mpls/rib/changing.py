"""The half of the RIB that sources write to, and that keeps its resolutions up."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from copy import copy
from typing import Any, Self

from p4mpls.model.links import Link
from p4mpls.model.network import Interface, LabelEntry, Route, Switch, Tunnel
from p4mpls.rib import circuits
from p4mpls.rib.attached import Attached
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.delta import Delta, TooLarge
from p4mpls.rib.dependents import Dependent, Dependents, among_gateways
from p4mpls.rib.path_lists import Entry, PathList, Resolution, label_key, route_key
from p4mpls.rib.resolver import Resolver, Underlay
from p4mpls.rib.slots import LabelSlot, Slot, host_slot, slot_of
from p4mpls.rib.table import Candidate, Lengths, Source, Table

_PARTS: dict[str, Any] = {"routes": (), "labels": {}}
_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.
_COPIED = (
    *("route_table", "label_table", "lengths", "dependents", "resolutions", "underlays"),
    *("pushed", "by_ends", "receivers", "endpoints", "vrfs", "_path_lists", "_circuits"),
)


class Changing:
    """A RIB's content, and the methods that change it.

    A source calls the `put_` methods, where None withdraws, and then `resolve`.

    `switch` has the settings, interfaces, tunnels and the names of the label spaces, but no routes
    and no labels. Whatever is put in is taken, valid or not: the rules judge it afterwards.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.switch = Switch().model_copy(update={"tunnels": {}, "label_spaces": {}})
        self.attached = Attached(name, self.switch, {})
        self.route_table, self.label_table = Table[Slot](), Table[LabelSlot]()
        self.lengths = Lengths()
        self.resolutions: dict[PathList, Resolution] = {}
        self.underlays: dict[str, Underlay] = {}
        self.dependents = Dependents()
        # The slots that have each path list, and how many of their candidates do.
        self.users: dict[PathList, dict[Any, int]] = {}
        # How many routes push each label stack, by path list and the number of the path.
        self.pushed: Counter[tuple[PathList, int, tuple[int, ...]]] = Counter()
        self.tunnel_sources: dict[Source, dict[str, Tunnel]] = {each: {} for each in Source}
        # The label that BGP announces for each VRF. It is replaced, and never changed.
        self.bgp_labels: Mapping[str, int] = {}
        self._circuits: dict[tuple[LabelSlot, Source], Circuit] = {}
        self._by_interface: dict[str, Circuit] | None = None
        # The tunnels by their two ends, and those of them that only receive.
        self.by_ends: dict[tuple[Slot, Slot], tuple[str, ...]] = {}
        self.receivers: dict[str, Tunnel] = {}
        # How many tunnels have each address or prefix as an end, or use each unusual UDP port.
        self.endpoints: Counter[Slot | int] = Counter()
        self.vrfs: Counter[str] = Counter(self.attached.vrfs)
        self.delta = Delta(vrfs=set(self.vrfs), settings=True)
        # How many more dependents a change may reach; and how to take back what it has done.
        self.budget: int | None = None
        self._journal: list[tuple[Callable[..., None], tuple[Any, ...]]] | None = None
        self._path_lists: dict[Hashable, PathList] = {}
        # What must be resolved again. The second kind reads the results of the first.
        self._direct: dict[PathList, None] = {}
        self._indirect: dict[Dependent, None] = {}

    @property
    def circuits(self) -> Mapping[str, Circuit]:
        """The pseudowires of every source, by interface."""
        if self._by_interface is None:
            self._by_interface = {each.name: each for each in self._circuits.values()}
        return self._by_interface

    def put_settings(self, switch: Switch) -> None:
        """Take all of a switch but its interfaces, tunnels, label spaces, routes and labels."""
        kept = {key: getattr(self.switch, key) for key in ("interfaces", "tunnels", "label_spaces")}
        self._attach(switch.model_copy(update=_PARTS | kept))
        self._mark_settings()

    def put_interfaces(self, changes: Mapping[str, Interface | None]) -> None:
        merged = {**self.switch.interfaces, **changes}
        interfaces = {name: config for name, config in merged.items() if config}
        self._attach(self.switch.model_copy(update={"interfaces": interfaces}))

    def put_space(self, name: str, exists: bool) -> None:
        self._touch(self.dependents.of(("space", name)))
        self._note(self.put_space, name, name in self.switch.label_spaces)
        _set(self.switch.label_spaces, name, {} if exists else None)
        self.delta.spaces.add(name)

    def put_tunnel(
        self, name: str, tunnel: Tunnel | None, source: Source = Source.CONFIGURED
    ) -> None:
        self._touch(self.dependents.of(("tunnel", name)))
        self._touch(self.dependents.of(("carrier", name)))
        self._reroute([name])
        self._note(self.put_tunnel, name, self.tunnel_sources[source].get(name), source)
        _set(self.tunnel_sources[source], name, tunnel)
        old = self.switch.tunnels.get(name)
        new = next((each[name] for each in self.tunnel_sources.values() if name in each), None)
        _set(self.switch.tunnels, name, new)
        _set(self.receivers, name, new if new and new.destination is None else None)
        self.delta.tunnels.setdefault(name, old)
        for each, step in ((old, -1), (new, 1)):
            if each:
                ends = ends_of(each)
                names = tuple(other for other in self.by_ends.get(ends, ()) if other != name)
                _set(self.by_ends, ends, (names + (name,) * (step > 0)) or None)
                _count(self.endpoints, endpoints_of(each), step)
                self._count_vrfs((each.vrf, each.underlay), step)

    def put_route(
        self, slot: Slot, route: Route | None, source: Source = Source.CONFIGURED
    ) -> None:
        table = self.route_table
        old = table.get(slot, source) if (was_used := slot in table.slots) else None
        if not (old or route):
            return
        for dependents in self.dependents.within(slot):
            self._touch(dependents)
        if self._journal is not None:
            self._note(self.put_route, slot, old and old.entry, source)
        new = None
        if route:
            new = _new(Candidate, (source, route, self._use(route_key(route, slot), route, slot)))
            self._count_pushed(new, 1)
        table.put(slot, source, new)
        if old:
            self._count_pushed(old, -1)
            self._leave(old.paths, slot)
        if step := (slot in table.slots) - was_used:
            self.lengths.count(slot, step)
        self.delta.routes[slot] = None

    def put_label(
        self, slot: LabelSlot, entry: LabelEntry | None, source: Source = Source.CONFIGURED
    ) -> None:
        old = self.label_table.get(slot, source)
        if self._journal is not None:
            self._note(self.put_label, slot, old and old.entry, source)
        new = None
        if entry:
            new = _new(Candidate, (source, entry, self._use(label_key(entry), entry, slot)))
        self.label_table.put(slot, source, new)
        if old:
            self._leave(old.paths, slot)
        if type(entry) is Circuit or (old and type(old.entry) is Circuit):
            _set(self._circuits, (slot, source), entry if type(entry) is Circuit else None)
            self._by_interface = None
        self.delta.labels[slot] = None

    def put_bgp_labels(self, labels: Mapping[str, int]) -> None:
        self._note(self.put_bgp_labels, self.bgp_labels)
        self.bgp_labels = labels

    def put_switch(self, switch: Switch) -> None:
        """Add all that a switch has. Of two routes for one prefix, the first counts."""
        self.put_settings(switch)
        self.put_interfaces(switch.interfaces)
        for name in switch.label_spaces:
            self.put_space(name, True)
        for name, tunnel in switch.tunnels.items():
            self.put_tunnel(name, tunnel)
        taken = self.route_table.slots
        for route in switch.routes:
            if (slot := slot_of(route.vrf, route.prefix)) not in taken:
                self.put_route(slot, route)
        for space, label, entry in switch.all_labels():
            self.put_label((space, label), entry)

    def resolve(self) -> None:
        """Bring up to date every resolution that what was put in may have changed."""
        while self._direct or self._indirect:
            waiting: dict[Any, None] = self._direct or self._indirect
            dependent = waiting.popitem()[0]
            try:
                if isinstance(dependent, str):
                    self._resolve_underlay(dependent)
                elif dependent in self.users:
                    self._resolve_path_list(dependent)
            except TooLarge:
                waiting[dependent] = None
                raise

    def take_delta(self) -> Delta:
        self.resolve()
        taken, self.delta = self.delta, Delta()
        return taken

    def everything(self) -> Delta:
        """The delta that leads from an empty RIB to this one."""
        self.resolve()
        own = (host_slot(vrf, each) for vrf, known in self.attached.own.items() for each in known)
        return Delta(
            dict.fromkeys(self.route_table.slots) | dict.fromkeys((*self.attached.subnets, *own)),
            dict.fromkeys(self.label_table.slots),
            dict.fromkeys(self.attached.configured),
            dict.fromkeys(self.switch.tunnels),
            dict.fromkeys(self.users),
            dict.fromkeys(self.switch.tunnels),
            set(self.switch.tunnels),
            set(self.switch.label_spaces),
            set(self.vrfs),
            settings=True,
        )

    def begin(self, budget: int | None) -> None:
        """From now on, keep what `undo` needs."""
        self._journal, self.budget = [], budget

    def commit(self) -> None:
        self._journal = self.budget = None

    def undo(self) -> None:
        """Put back all that was there at `begin`. That is a change too, with a delta."""
        journal = self._journal or []
        self.commit()
        for put, arguments in reversed(journal):
            put(*arguments)
        self.resolve()

    def copy(self) -> Self:
        """One that can be changed in another thread. There must be no change under way."""
        made = copy(self)
        for name in _COPIED:
            setattr(made, name, getattr(self, name).copy())
        made.users = {paths: slots.copy() for paths, slots in self.users.items()}
        made.tunnel_sources = {key: each.copy() for key, each in self.tunnel_sources.items()}
        own = {key: dict(getattr(self.switch, key)) for key in ("tunnels", "label_spaces")}
        made.switch = self.switch.model_copy(update=own)
        made.delta, made._direct, made._indirect = Delta(), {}, {}
        return made

    def _mark_settings(self) -> None:
        self._note(self._mark_settings)
        self.delta.settings = True

    def _attach(self, switch: Switch) -> None:
        old, new = self.attached, Attached(self.name, switch, self.attached.configured)
        names = {*old.configured, *new.configured}
        names = {n for n in names if old.configured.get(n) is not new.configured.get(n)}
        slots = set(_route_changes(old, new))
        vrfs = {slot[0] for slot in slots}
        near = slots | (old.addresses ^ new.addresses)
        for name in names:
            was, now = old.configured.get(name), new.configured.get(name)
            vrfs |= {link.config.vrf for link in (was, now) if link}
            for link in filter(None, (was, now)):
                near.update(slot_of(link.config.vrf, own.network) for own in link.addresses)
            self._touch(self.dependents.of(("interface", name)))
            if _carrying(was) != _carrying(now):
                self._touch(dependents := self.dependents.of(("link", name)))
                self._reroute([each for each in dependents if isinstance(each, str)])
        for slot in old.addresses ^ new.addresses:
            self._touch(self.dependents.of(("own", slot)))
        for vrf in vrfs:
            self._touch(self.dependents.of(("subnets", vrf)))
        for slot in (*slots, *map(among_gateways, near)):
            for dependents in self.dependents.within(slot):
                self._touch(dependents)
        if switch.p4runtime.target != self.switch.p4runtime.target:
            self._touch(self.resolutions)
        self._note(self._attach, self.switch)
        self.switch, self.attached = switch, new
        for label, circuit in circuits.changes(old.configured, new.configured):
            self.put_label((None, label), circuit, Source.PSEUDOWIRE)
        for slot in old.configured_subnets.keys() ^ new.configured_subnets.keys():
            self.lengths.count(slot, 1 if slot in new.configured_subnets else -1)
        self._count_vrfs(new.vrfs - old.vrfs, 1)
        self._count_vrfs(old.vrfs - new.vrfs, -1)
        self.delta.routes |= dict.fromkeys(sorted(slots))
        for name in (each for each in (*old.configured, *new.configured) if each in names):
            self.delta.interfaces.setdefault(name, old.configured.get(name))

    def _use(self, key: Hashable, entry: Entry, slot: Hashable) -> PathList:
        if (paths := self._path_lists.get(key)) is None:
            paths = self._path_lists[key] = PathList(key, entry)
            self.users[paths] = {}
            self._count_vrfs(paths.vrfs(), 1)
            self._mark(paths)
        users = self.users[paths]
        users[slot] = users.get(slot, 0) + 1
        return paths

    def _leave(self, paths: PathList, slot: Hashable) -> None:
        users = self.users[paths]
        _set(users, slot, users[slot] - 1 or None)
        if not users:
            del self.users[paths], self._path_lists[paths.key]
            self.resolutions.pop(paths, None)
            self.delta.path_lists.pop(paths, None)
            self.dependents.forget(paths)
            self._count_vrfs(paths.vrfs(), -1)

    def _count_pushed(self, candidate: Candidate, step: int) -> None:
        pushed = self.pushed
        for index, hop in enumerate(candidate.entry.hops):
            if hop.tunnel or hop.recursive:
                key = candidate.paths, index, hop.labels
                if count := pushed.get(key, 0) + step:
                    pushed[key] = count
                else:
                    pushed.pop(key)

    def _count_vrfs(self, names: Iterable[str], step: int) -> None:
        for name in names:
            was_there = name in self.vrfs
            _count(self.vrfs, [name], step)
            if was_there != (name in self.vrfs):
                self.delta.vrfs.add(name)

    def _resolve_path_list(self, paths: PathList) -> None:
        resolver, old = Resolver(self), self.resolutions.get(paths)
        if (new := resolver.path_list(paths)) != old:
            self._touch(self.dependents.of(paths))
        self.resolutions[paths] = new
        self.dependents.track(paths, resolver.reads)
        self.delta.path_lists.setdefault(paths, old)

    def _resolve_underlay(self, name: str) -> None:
        if (tunnel := self.switch.tunnels.get(name)) is None:
            self.underlays.pop(name, None)
            self.dependents.forget(name)
            return
        resolver = Resolver(self)
        if (new := resolver.underlay(tunnel)) != self.underlays.get(name):
            self._reroute([name], is_resolved=True)
        self.underlays[name] = new
        self.delta.looked_at.add(name)
        self.dependents.track(name, resolver.reads)

    def _reroute(self, tunnels: list[str], is_resolved: bool = False) -> None:
        """These tunnels' packets may leave another way now, and so may those of all inside them."""
        for name in tunnels:
            if not is_resolved:
                self._touch([name])
            if name not in self.delta.underlays:
                self.delta.underlays[name] = None
                inside = self.dependents.of(("carrier", name))
                self._reroute([each for each in inside if isinstance(each, str)])

    def _touch(self, dependents: Collection[Dependent]) -> None:
        """This comes before the change that it is about, so that TooLarge leaves all consistent."""
        if self.budget is not None:
            self.budget -= len(dependents)
            if self.budget < 0:
                raise TooLarge
        for dependent in dependents:
            self._mark(dependent)

    def _mark(self, dependent: Dependent) -> None:
        if isinstance(dependent, str) or dependent.is_recursive:
            self._indirect[dependent] = None
        else:
            self._direct[dependent] = None

    def _note(self, put: Callable[..., None], *arguments: Any) -> None:
        if self._journal is not None:
            self._journal.append((put, arguments))


def ends_of(tunnel: Tunnel) -> tuple[Slot, Slot]:
    """A tunnel's `local` and `remote`, as slots with no VRF."""
    return host_slot("", tunnel.local), slot_of("", tunnel.remote)


def endpoints_of(tunnel: Tunnel) -> tuple[Slot | int, ...]:
    """What a boundary keeps in: a tunnel's ends, and its UDP port if that is not the usual one."""
    return (*ends_of(tunnel), tunnel.other_port) if tunnel.other_port else ends_of(tunnel)


def _carrying(link: Link | None) -> object:
    """All of an interface that matters to a tunnel that leaves by it."""
    if link is None:
        return None
    config = link.config
    return config.enabled, config.packet_mtu, bool(config.ppp), config.tcp_mss


def _route_changes(old: Attached, new: Attached) -> Iterator[Slot]:
    """The connected routes and own addresses that have come, gone or changed."""
    for kind in ("subnets", "configured_subnets"):
        before, after = getattr(old, kind), getattr(new, kind)
        for slot in {*before, *after}:
            was, now = before.get(slot), after.get(slot)
            if was is not now and (
                not (was and now) or (was.name, _carrying(was)) != (now.name, _carrying(now))
            ):
                yield slot
    for vrf in {*old.own, *new.own}:
        for address in old.own.get(vrf, {}).keys() ^ new.own.get(vrf, {}).keys():
            yield host_slot(vrf, address)


def _set(mapping: dict[Any, Any], key: Hashable, value: Any) -> None:
    if value is None:
        mapping.pop(key, None)
    else:
        mapping[key] = value


def _count(counts: Counter[Any], keys: Iterable[Hashable], step: int) -> None:
    for key in keys:
        _set(counts, key, counts[key] + step or None)
