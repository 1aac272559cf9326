"""All the routes that a switch's peers have sent, and the VRFs that each is offered to."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple, TypeVar
from weakref import WeakValueDictionary

from p4mpls.model.bgp import FAMILIES, BgpPeer
from p4mpls.model.network import Switch
from p4mpls.model.values import Subnet
from p4mpls.protocols.bgp.attributes import DEFAULT_PREFERENCE, Attributes
from p4mpls.rib.bgp_source import router_id
from p4mpls.rib.slots import BITS, Slot

T = TypeVar("T")

# A route's name within one peer and family: its RD, which may be "", first address and length.
Nlri = tuple[str, int, int]
# A route's name with its labels.
Labelled = tuple[Nlri, tuple[int, ...]]


class Prefixes:
    """A list of prefixes, which holds every prefix that lies within one of them."""

    def __init__(self, prefixes: Iterable[Subnet]) -> None:
        self._starts: dict[tuple[int, int], set[int]] = {}
        for prefix in prefixes:
            start = int(prefix.network_address) >> BITS[prefix.version] - prefix.prefixlen
            self._starts.setdefault((prefix.version, prefix.prefixlen), set()).add(start)

    def hold(self, version: int, start: int, length: int) -> bool:
        for (kind, bits), starts in self._starts.items():
            if kind == version and bits <= length and start >> BITS[version] - bits in starts:
                return True
        return False


class Table:
    """The routes of one family from one peer.

    Those that came before the present `epoch` are stale: they are kept while a session restarts.
    """

    def __init__(self, name: str, family: str, peer: BgpPeer) -> None:
        self.name, self.family, self.kind, self.peer = name, family, FAMILIES[family], peer
        self.address, self.identity = str(peer.address), identity(peer)
        self.accept: Prefixes | None = None
        self.paths: dict[Nlri, Path] = {}
        self.epoch = self.fresh = self.accepted = self.installed = 0
        # When the stale routes go at the latest; and whether it is this end that restarts.
        self.deadline: float | None = None
        self.is_own_restart = False
        self.shared: WeakValueDictionary[Attributes, Shared] = WeakValueDictionary()

    @property
    def stale(self) -> int:
        return len(self.paths) - self.fresh

    def make_stale(self, seconds: float, is_own_restart: bool) -> None:
        """Restarts that follow each other do not keep routes for longer."""
        if self.fresh or self.deadline is None:
            self.deadline = time.monotonic() + seconds
        self.epoch, self.fresh, self.is_own_restart = self.epoch + 1, 0, is_own_restart


class Shared:
    """What many routes of one table have in common, and what the policy makes of that."""

    __slots__ = ("__weakref__", "attributes", "is_internal", "refusal", "table", "vrfs", "way")

    def __init__(self, table: Table, attributes: Attributes) -> None:
        self.table, self.attributes, kind = table, attributes, table.kind
        self.vrfs: tuple[str, ...] = ()
        self.refusal: str | None = None
        self.is_internal = False
        # All that decides how packets reach the next hop.
        self.way = None if kind.is_vpn else table.peer.table, kind, attributes[0], attributes[7]

    @property
    def rank(self) -> tuple[int, int, int]:
        """The first steps of RFC 4271 9.1. The lowest is the best."""
        preference = self.attributes.preference if self.is_internal else None
        preference = DEFAULT_PREFERENCE if preference is None else preference
        return -preference, self.attributes.path_length, self.attributes.origin


class Path:
    """One route from one peer. `uses` counts the VRFs that forward by it."""

    __slots__ = ("epoch", "labels", "nlri", "shared", "uses", "vrfs")

    def __init__(self, shared: Shared, nlri: Nlri, labels: tuple[int, ...], epoch: int) -> None:
        self.shared, self.nlri, self.labels, self.epoch = shared, nlri, labels, epoch
        self.vrfs: tuple[str, ...] = ()
        self.uses = 0


class Update(NamedTuple):
    """Routes of one table that came with the same attributes; without any, that went."""

    table: Table
    attributes: Attributes | None
    routes: list[Labelled]


class Received:
    """One switch's Adj-RIBs-In, after its import policy.

    `offers` has the paths for each prefix of each VRF, and `changed` the slots in which that has
    changed. `journal` has what is not in the store yet.
    """

    def __init__(self) -> None:
        self.tables: dict[tuple[str, str], Table] = {}
        self.offers: dict[Slot, tuple[Path, ...]] = {}
        self.changed: dict[Slot, None] = {}
        self.journal: list[Update] = []
        self._importers: dict[str, list[str]] = {}
        self._asn, self._id = 0, ""

    def configure(self, switch: Switch) -> Iterator[None]:
        """Follow the switch's peers and policy. It yields after each lot of routes."""
        bgp, importers = switch.bgp, dict[str, list[str]]()
        for name, settings in sorted(switch.vrfs.items()):
            for target in settings.imports:
                importers.setdefault(target, []).append(name)
        policy = importers, bgp.asn if bgp else 0, str(router_id(switch))
        is_new = policy != (self._importers, self._asn, self._id)
        self._importers, self._asn, self._id = policy
        peers = bgp.peers.items() if bgp else ()
        wanted = {(name, f): peer for name, peer in peers if peer.enabled for f in peer.spoken}
        for place, table in list(self.tables.items()):
            if place not in wanted or identity(wanted[place]) != table.identity:
                del self.tables[place]
                table.make_stale(0, is_own_restart=False)
                yield from self.sweep(table)
        for place, peer in wanted.items():
            is_known = place in self.tables
            table = self.tables.setdefault(place, Table(*place, peer))
            before, table.peer = table.peer, peer
            if is_new or not is_known or before.accept != peer.accept:
                table.accept = None if peer.accept is None else Prefixes(peer.accept)
                yield from self._judge_again(table)

    def snapshot(self) -> "Received":
        """Its offers as they are now, for another thread."""
        made = Received()
        made.offers = self.offers.copy()
        return made

    def take(self, update: Update) -> None:
        table, attributes, routes = update
        self.journal.append(update)
        paths, epoch = table.paths, table.epoch
        if attributes is None:
            for nlri, _ in routes:
                if old := paths.pop(nlri, None):
                    table.fresh -= old.epoch == epoch
                    self._unlist(table, old)
            return
        if (shared := table.shared.get(attributes)) is None:
            shared = table.shared[attributes] = Shared(table, attributes)
            self._judge(shared)
        for nlri, labels in routes:
            old = paths.get(nlri)
            table.fresh += not (old and old.epoch == epoch)
            if old and old.shared is shared and old.labels == labels:
                old.epoch = epoch
                continue
            if old:
                self._unlist(table, old)
            path = paths[nlri] = Path(shared, nlri, labels, epoch)
            self._list(table, path)

    def sweep(self, table: Table) -> Iterator[None]:
        """Withdraw the stale routes. It yields after each lot."""
        epoch, table.deadline = table.epoch, None
        for lot in in_lots(list(table.paths)):
            found = (table.paths.get(nlri) for nlri in lot)
            if stale := [(path.nlri, path.labels) for path in found if path and path.epoch < epoch]:
                self.take(Update(table, None, stale))
            yield

    def _judge(self, shared: Shared) -> None:
        table, attributes = shared.table, shared.attributes
        shared.is_internal, shared.refusal = table.peer.asn == self._asn, None
        shared.vrfs = (table.peer.table,)
        if table.kind.is_vpn:
            found = (vrf for each in attributes.targets for vrf in self._importers.get(each, ()))
            shared.vrfs = tuple(dict.fromkeys(found))
        if self._asn in attributes.as_numbers:
            shared.vrfs, shared.refusal = (), f"its AS path has {self._asn}, the switch's own AS"
        elif shared.is_internal and attributes.originator == self._id:
            shared.vrfs, shared.refusal = (), "it is the switch's own route, reflected"
        elif not shared.vrfs:
            shared.refusal = "no VRF imports any of its targets"

    def _judge_again(self, table: Table) -> Iterator[None]:
        for lot in in_lots(list(table.shared.values())):
            for shared in lot:
                self._judge(shared)
            yield
        for names in in_lots(list(table.paths)):
            for path in filter(None, map(table.paths.get, names)):
                self._unlist(table, path)
                self._list(table, path)
            yield

    def _list(self, table: Table, path: Path) -> None:
        version, (_, start, length), offers = table.kind[0], path.nlri, self.offers
        is_accepted = table.accept is None or table.accept.hold(version, start, length)
        path.vrfs = vrfs = path.shared.vrfs if is_accepted else ()
        table.accepted += bool(vrfs)
        for vrf in vrfs:
            slot = vrf, version, start, length
            offers[slot] = (*offers.get(slot, ()), path)
            self.changed[slot] = None

    def _unlist(self, table: Table, path: Path) -> None:
        version, (_, start, length), offers = table.kind[0], path.nlri, self.offers
        table.accepted -= bool(path.vrfs)
        for vrf in path.vrfs:
            if len(known := offers[slot := (vrf, version, start, length)]) == 1:
                del offers[slot]
            else:
                offers[slot] = tuple(each for each in known if each is not path)
            self.changed[slot] = None


def identity(peer: BgpPeer) -> str:
    """A peer with another is another router, whatever its name."""
    return f"{peer.address} {peer.asn} {peer.vrf}"


def in_lots(items: list[T], size: int = 500) -> Iterator[list[T]]:
    return (items[start : start + size] for start in range(0, len(items), size))
