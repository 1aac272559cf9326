"""Works out what the switch announces, and to which of its peers."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from p4mpls.model.bgp import FAMILIES
from p4mpls.model.links import Link
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.protocols.bgp.attributes import (
    NO_ADVERTISE,
    NO_EXPORT,
    NO_EXPORT_SUBCONFED,
    TUNNEL_TYPES,
    Attributes,
    Encapsulation,
)
from p4mpls.protocols.bgp.received import Nlri, Path, Prefixes
from p4mpls.rib import bgp_source
from p4mpls.rib.delta import Delta
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot, host_slot
from p4mpls.rib.table import Candidate, Source

# GoBGP puts the session's own address in the place of these.
_SELF = {4: "0.0.0.0", 6: "::"}
_INCOMPLETE = 2


class Announcement(NamedTuple):
    """One route as a speaker announces it, to all of its peers but those that are `barred`."""

    attributes: Attributes
    labels: tuple[int, ...]
    barred: tuple[str, ...]


class _Listener(NamedTuple):
    """A peer, as far as it matters here."""

    name: str
    is_internal: bool
    takes: Prefixes | None


class _Outlet(NamedTuple):
    """One family of one speaker, through which a VRF announces its routes."""

    speaker: str | None
    family: str
    rd: str
    labels: tuple[int, ...]
    # The next hop, targets and encapsulations.
    own: Attributes
    listeners: tuple[_Listener, ...]


# A speaker, by its VRF; a family; and a route's name.
Place = tuple[str | None, str, Nlri]


class Exporter:
    """Follows a RIB, and says what must be announced and withdrawn.

    `installed` has the paths that the switch forwards by.
    """

    def __init__(self) -> None:
        self.due: dict[Slot, None] = {}
        self._outlets: dict[tuple[str, int], list[_Outlet]] = {}
        self._said: dict[Slot, tuple[Place, ...]] = {}
        # The slot that each place was last given to. An RD may pass from one VRF to another.
        self._owners: dict[Place, Slot] = {}
        self._basis: object = None
        self._remotes = Prefixes(())
        # The VRFs with peers of their own. In no other does a learned route bear on anything here.
        self._with_peers: set[str] = set()

    def follow(self, rib: Rib, delta: Delta | None, is_learned: bool = False) -> None:
        basis = rib.switch.bgp, rib.switch.vrfs, rib.bgp_labels, rib.attached.own
        if not is_learned and (delta is None or basis != self._basis):
            self._basis = basis
            self._configure(rib)
            loopbacks = rib.attached.loopbacks.items()
            own = (host_slot(vrf, address) for vrf, each in loopbacks for address in each)
            slots = (*self._said, *own, *rib.attached.subnets, *rib.route_table.slots)
            self.due |= dict.fromkeys(slots)
            return
        assert delta is not None
        vrfs = self._with_peers if is_learned else {vrf for vrf, _ in self._outlets}
        if vrfs:
            self.due |= {slot: None for slot in delta.routes if slot[0] in vrfs}
        for paths, old in delta.path_lists.items():
            new = rib.resolutions.get(paths)
            if old and new and paths.is_route and bool(old.problem) != bool(new.problem):
                self.due |= dict.fromkeys(rib.users[paths])

    def note(self, slots: Iterable[Slot]) -> None:
        """These may have other paths now, even if they forward as they did."""
        if vrfs := self._with_peers:
            self.due |= {slot: None for slot in slots if slot[0] in vrfs}

    def changes(
        self, rib: Rib, installed: Mapping[Slot, tuple[Path, ...]], most: int
    ) -> Iterator[tuple[Place, Announcement | None]]:
        for _ in range(min(most, len(self.due))):
            slot = self.due.popitem()[0]
            new = dict(self._announcements(rib, slot, installed.get(slot, ())))
            for place in self._said.pop(slot, ()):
                if place not in new and self._owners.get(place) == slot:
                    del self._owners[place]
                    yield place, None
            if new:
                self._said[slot] = tuple(new)
                self._owners.update(dict.fromkeys(new, slot))
                yield from new.items()

    def _announcements(
        self, rib: Rib, slot: Slot, paths: tuple[Path, ...]
    ) -> Iterator[tuple[Place, Announcement]]:
        if not (outlets := self._outlets.get(slot[:2])):
            return
        loopbacks = rib.attached.loopbacks.get(slot[0], ())
        is_own = slot in rib.attached.addresses
        best = None if is_own else rib.best(slot)
        if isinstance(best, Link) or (is_own and any(int(a) == slot[2] for a in loopbacks)):
            source = Attributes()
        elif best and best.source is Source.CONFIGURED and not best.entry.replicate:
            source = Attributes(origin=_INCOMPLETE)
        elif best and best.source is Source.BGP and paths:
            source = paths[0].shared.attributes
        else:
            return
        # The VRF's label ends an LSP here, so it must draw none that has further to go.
        is_transit = (
            slot[0] == DEFAULT_VRF
            and isinstance(best, Candidate)
            and (any(path.labels for path in paths) or self._remotes.hold(*slot[1:]))
        )
        for outlet in outlets:
            family = FAMILIES[outlet.family]
            if family.is_vpn and any(path.shared.table.kind.is_vpn for path in paths):
                continue
            if family.has_labels and is_transit:
                continue
            barred = [
                each.name for each in outlet.listeners if not _may_hear(each, outlet, slot, paths)
            ]
            if len(barred) < len(outlet.listeners):
                attributes = outlet.own._replace(
                    origin=source.origin, as_path=source.as_path, communities=source.communities
                )
                if family.is_vpn and paths:
                    attributes = attributes._replace(
                        med=source.med, preference=-paths[0].shared.rank[0]
                    )
                made = Announcement(attributes, outlet.labels, tuple(barred))
                yield (outlet.speaker, outlet.family, (outlet.rd, *slot[2:])), made

    def _configure(self, rib: Rib) -> None:
        switch, self._outlets, self._with_peers = rib.switch, {}, set()
        if (bgp := switch.bgp) is None:
            return
        self._remotes = Prefixes(bgp.remotes)
        groups: dict[tuple[str | None, str], list[_Listener]] = {}
        for name, peer in bgp.peers.items():
            takes = None if peer.announce is None else Prefixes(peer.announce)
            for spoken in peer.spoken if peer.enabled else ():
                listener = _Listener(name, peer.asn == bgp.asn, takes)
                groups.setdefault((peer.vrf, spoken), []).append(listener)
        codes = [
            code for code, kind in TUNNEL_TYPES.items() if bgp.tunnel and kind == bgp.tunnel.type
        ]
        tunnel, addresses = tuple(map(Encapsulation, codes[:1])), bgp_source.own_addresses(switch)
        for (speaker, name), listeners in groups.items():
            family, table = FAMILIES[name], speaker or DEFAULT_VRF
            if family.is_vpn:
                sources = [(vrf, it.rd, it.exports) for vrf, it in switch.vrfs.items() if it.rd]
            else:
                sources = [(table, "", ())]
                self._with_peers.add(table)
            # Labelled IPv6 may cross an IPv4 core (RFC 4659 3.2.1.2, RFC 4798).
            fitting = [a for a in addresses if a.version == family.version or family.has_labels]
            if family.is_vpn or speaker is None:
                own = Attributes(str(fitting[0])) if fitting else None
            elif family.has_labels or any(
                a.version == family.version for a in rib.own.get(table, ())
            ):
                own = Attributes(_SELF[family.version])
            else:
                own = None
            for vrf, rd, targets in sources if own else ():
                assert own is not None
                is_tunnelled = family.is_vpn or (family.has_labels and speaker is None)
                own = own._replace(targets=targets, encapsulations=tunnel if is_tunnelled else ())
                labels = (rib.bgp_labels[vrf],) if family.has_labels else ()
                outlet = _Outlet(speaker, name, rd, labels, own, tuple(listeners))
                self._outlets.setdefault((vrf, family.version), []).append(outlet)


def _may_hear(peer: _Listener, outlet: _Outlet, slot: Slot, paths: tuple[Path, ...]) -> bool:
    if peer.takes and not peer.takes.hold(*slot[1:]):
        return False
    if not paths:
        return True
    shared = paths[0].shared
    communities = shared.attributes.communities
    if NO_ADVERTISE in communities or any(p.shared.table.name == peer.name for p in paths):
        return False
    if not peer.is_internal:
        return NO_EXPORT not in communities and NO_EXPORT_SUBCONFED not in communities
    # RFC 4271 9.2: the switch is no reflector. A route may still pass between a VPN and a site.
    return not shared.is_internal or shared.table.kind.is_vpn != FAMILIES[outlet.family].is_vpn
