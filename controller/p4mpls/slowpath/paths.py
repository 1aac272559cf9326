"""Takes a path out of its group while its link is down, its neighbour silent or its tunnel shut."""

import logging
from collections.abc import Callable, Mapping, Set

from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.links import Neighbor
from p4mpls.p4runtime.tables import Call, Key, key
from p4mpls.rib.hops import Group
from p4mpls.slowpath.punt import Effects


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
        self.dead: set[Neighbor | str] = set()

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

    def _is_dead(self, way: Neighbor | str) -> bool:
        if isinstance(way, str):
            return way in self.shut
        port = self._plan.routing.attached.configured[way.interface].config.port
        return way in self.silent or way.interface in self.closed or not self.ports.get(port, True)

    def _update(self, effects: Effects, stale: Set[Group] = frozenset()) -> Effects:
        plan = self._plan
        before, self.dead = self.dead, set(filter(self._is_dead, plan.watched))
        changed = (before ^ self.dead) & plan.watched.keys()
        for group in {*stale, *(group for way in changed for group in plan.watched[way])}:
            entries: dict[Key, Call | None] = {}
            if group in plan.groups.refs:
                healthy, now = (plan.member_entries(group, dead) for dead in (set(), self.dead))
                entries = {} if now == healthy else dict.fromkeys(healthy) | now
            self._overlay.set(group, entries, effects)
        for way in changed:
            news = "are out of use" if way in self.dead else "are in use again"
            where = repr(way) if isinstance(way, str) else str(way)
            effects.news.append((logging.WARNING, f"the paths by {where} {news}"))
        return effects
