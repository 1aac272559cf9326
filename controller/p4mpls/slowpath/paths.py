"""Takes a path out of its group while its port, its neighbour, its tunnel or its BFD is down."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Mapping, Set
from typing import Any

from p4mpls.entries.next_hops import BUCKET_BITS
from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.links import Neighbor
from p4mpls.p4runtime.tables import Call, Entries, Key, Match, key
from p4mpls.rib.hops import Group, Member
from p4mpls.slowpath.punt import Effects

Way = Neighbor | str

MOST_FAILOVERS_KEPT = 100


class Paths:
    """Which neighbours and tunnels are dead, and the ECMP entries that follow from that."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._overlay = plan, Overlay(plan.entries)
        # Whether each port is up, as far as the switch tells.
        self.ports: dict[int, bool] = {}
        self.on_ports_up: list[Callable[[Set[int]], None]] = []
        self._has_heard = False
        self.silent: set[Neighbor] = set()
        self.shut: set[str] = set()
        # The PPP links that are not open for all that the file wants of them.
        self.closed: set[str] = set()
        # The neighbours and tunnels whose BFD session is down.
        self.failed: set[Way] = set()
        self.dead: set[Way] = set()
        # How often paths have left, by cause; and the last times that any left or came back.
        self.failovers: Counter[str] = Counter()
        self.latest: deque[dict[str, Any]] = deque(maxlen=MOST_FAILOVERS_KEPT)

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        is_same, self._plan, overlay = plan is self._plan, plan, self._overlay
        overlay.adopt(plan.entries, delta.entries if delta and is_same else None, effects)
        self.silent = {neighbor for neighbor in self.silent if neighbor in plan.watched}
        tunnels = plan.routing.switch.tunnels
        self.shut = {name for name in self.shut if name in tunnels and tunnels[name].breaker}
        for name in {*self.shut, *(each for each in overlay.owned if isinstance(each, str))}:
            self._close(name, effects)
        if delta is None or delta.groups or delta.rib.interfaces or delta.rib.tunnels:
            groups = {each for each in overlay.owned if isinstance(each, Group)}
            groups.update(group for way in self.dead for group in plan.watched.get(way, ()))
            self._update(effects, groups & delta.groups if delta and is_same else groups)

    def set_silent(self, neighbor: Neighbor, is_silent: bool, effects: Effects) -> None:
        if neighbor in self._plan.watched and is_silent != (neighbor in self.silent):
            self.silent ^= {neighbor}
            self._update(effects)

    def set_failed(self, ways: Mapping[Way, bool], effects: Effects) -> None:
        if changed := {way for way, is_down in ways.items() if is_down != (way in self.failed)}:
            self.failed ^= changed
            self._update(effects)

    def left_out(self, found: Entries, suspects: Set[Way]) -> set[Way]:
        """Those of the suspects that an earlier controller had taken out of the entries found.

        One is cleared by a path in use that has no other way out.
        """
        plan, blamed, cleared = self._plan, set[Way](), set[Way]()
        for group in {group for way in suspects for group in plan.watched.get(way, ())}:
            if not (in_use := _next_hops_in(found, plan.group_id(group), _field_bits(plan))):
                continue
            used = [m for m in group.members if plan.next_hops.of(m.hop) in in_use]
            on_backup = all(member.backup for member in used)
            for member in group.members:
                if member in used:
                    cleared |= ways if len(ways := self._ways_of(member)) <= 2 else {member.hop.way}
                elif on_backup or not member.backup:
                    way = member.hop.way
                    blamed |= {way} if way in suspects else self._ways_of(member)
        return (blamed - cleared) & suspects

    def _ways_of(self, member: Member) -> set[Way]:
        return {member.hop.way, *self._plan.routing.exits(member.hop.way)}

    def set_closed(self, link: str, is_closed: bool, effects: Effects) -> None:
        if is_closed != (link in self.closed):
            self.closed ^= {link}
            self._update(effects)

    def set_ports(self, ports: Mapping[int, bool]) -> Effects:
        """Take the switch's port states.

        The same states again mean a new connection, and any port may have been down meanwhile.
        """
        before, self.ports = self.ports, dict(ports)
        if self._has_heard and before == self.ports:
            risen = set(self._plan.routing.ports())
        else:
            risen = {port for port, was_up in before.items() if not was_up}
        self._has_heard = True
        if risen := {port for port in risen if self.ports.get(port, True)}:
            for tell in self.on_ports_up:
                tell(risen)
        return self._update(Effects())

    def set_shut(self, tunnel: str, is_shut: bool) -> Effects:
        """The pipeline drops what is for a tunnel that has no way to its remote end."""
        (self.shut.add if is_shut else self.shut.discard)(tunnel)
        self._close(tunnel, effects := Effects())
        return self._update(effects)

    def _close(self, tunnel: str, effects: Effects) -> None:
        number = self._plan.tunnels.of(tunnel) if tunnel in self.shut else 0
        self._overlay.set(
            tunnel, {key("tunnel_path", tunnel=number): None} if number else {}, effects
        )

    def _cause(self, way: Way) -> str | None:
        """Why it is dead, if it is."""
        if isinstance(way, str):
            return "breaker" if way in self.shut else "bfd" if way in self.failed else None
        if not self.ports.get(self._plan.routing.attached.configured[way[0]].config.port, True):
            return "port"
        if way.interface in self.closed:
            return "ppp"
        return "bfd" if way in self.failed else "silent" if way in self.silent else None

    def _update(self, effects: Effects, stale: Set[Group] = frozenset()) -> Effects:
        plan = self._plan
        before, self.dead = self.dead, set(filter(self._cause, plan.watched))
        changed = (before ^ self.dead) & plan.watched.keys()
        for group in {*stale, *(group for way in changed for group in plan.watched[way])}:
            entries: dict[Key, Call | None] = {}
            if group in plan.groups.refs:
                healthy, now = (plan.member_entries(group, dead) for dead in (set(), self.dead))
                entries = {} if now == healthy else _over(healthy, now, _field_bits(plan))
            self._overlay.set(group, entries, effects)
        for way in changed:
            news = "are out of use" if way in self.dead else "are in use again"
            where = repr(way) if isinstance(way, str) else str(way)
            effects.news.append((logging.WARNING, f"the paths by {where} {news}"))
            self._record(way)
        return effects

    def _record(self, way: Way) -> None:
        if cause := self._cause(way):
            self.failovers[cause] += 1
        self.latest.append(
            {
                "time": round(time.time(), 3),
                "path": f"tunnel {way}" if isinstance(way, str) else str(way),
                "event": "left" if cause else "returned",
                "cause": cause,
                "groups": len(self._plan.watched[way]),
            }
        )


def _field_bits(plan: Plan) -> int:
    """The width of the field in which a `member` entry matches the bucket. Tofino's is a byte."""
    return 16 if "group" in plan.sizes else 8


def _over(healthy: Entries, now: Entries, width: int) -> dict[Key, Call | None]:
    """The member entries `now`, to lie on top of the `healthy` ones.

    Where one would cover several of those, they are changed instead. So traffic moves with the
    first writes, and does not wait for deletions.
    """
    entries: dict[Key, Call | None] = dict.fromkeys(healthy)
    tiles = [where.match for where in healthy if where.table == "member"]
    for where, action in now.items():
        start, end = _buckets(where.match, width)
        covered = [t for t in tiles if start <= (at := _buckets(t, width))[0] and at[1] <= end]
        entries |= {Key(where.table, match): action for match in covered or [where.match]}
    return entries


def _buckets(match: tuple[tuple[str, Match], ...], width: int) -> tuple[int, int]:
    prefix = dict(match)["buckets"]
    assert isinstance(prefix, tuple)
    return prefix[0], prefix[0] + (1 << width - prefix[1])


def _next_hops_in(found: Entries, group: int, width: int) -> set[int]:
    """Those that own some of a group's buckets in the entries found."""
    hops, start, most = set[int](), 0, min(BUCKET_BITS, width)
    while start < 1 << most:
        sizes = (1 << bits for bits in range(most + 1) if not start % (1 << bits))
        for size in sizes:
            buckets = start, width + 1 - size.bit_length()
            if action := found.get(key("member", group=group, buckets=buckets)):
                hops.add(dict(action.arguments)["next_hop"])
                break
        start += size
    return hops
