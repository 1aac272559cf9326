"""Takes a path out of its group while its link is down, its neighbour silent or its tunnel shut."""

import logging
from collections.abc import Callable, Mapping, Set

from p4mpls.entries.plan import Plan
from p4mpls.model.routing import Neighbor
from p4mpls.slowpath.punt import Effects
from p4mpls.tables import Key, key


class Paths:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        # Whether each port is up, as far as the switch tells.
        self.ports: dict[int, bool] = {}
        self.on_ports_up: list[Callable[[Set[int]], None]] = []
        self._has_heard = False
        self.silent: set[Neighbor] = set()
        self.shut: set[str] = set()
        # The PPP links that are not open for all that the file wants of them.
        self.closed: set[str] = set()
        self.dead: set[Neighbor | str] = set()

    def adopt(self, plan: Plan, effects: Effects) -> None:
        self._plan, self.dead, tunnels = plan, set(), plan.routing.switch.tunnels
        self.silent = {neighbor for neighbor in self.silent if neighbor in plan.watched}
        self.shut = {name for name in self.shut if name in tunnels and tunnels[name].breaker}
        effects.change({}, map(self._way_into, self.shut))
        self._update(effects)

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
        effects, way = Effects(), self._way_into(tunnel)
        if is_shut:
            self.shut.add(tunnel)
            effects.change({}, [way])
        else:
            self.shut.discard(tunnel)
            effects.change({way: self._plan.entries[way]} if way in self._plan.entries else {})
        return self._update(effects)

    def _way_into(self, tunnel: str) -> Key:
        return key("tunnel_path", tunnel=self._plan.tunnels.of(tunnel))

    def _is_dead(self, way: Neighbor | str) -> bool:
        if isinstance(way, str):
            return way in self.shut
        port = self._plan.routing.links[way.interface].config.port
        return way in self.silent or way.interface in self.closed or not self.ports.get(port, True)

    def _update(self, effects: Effects) -> Effects:
        plan = self._plan
        before, self.dead = self.dead, set(filter(self._is_dead, plan.watched))
        changed = before ^ self.dead
        for group in {group for way in changed for group in plan.watched[way]}:
            old, new = (plan.member_entries(group, dead) for dead in (before, self.dead))
            effects.change(new, old.keys() - new.keys())
        for way in changed:
            news = "are out of use" if way in self.dead else "are in use again"
            where = repr(way) if isinstance(way, str) else str(way)
            effects.news.append((logging.WARNING, f"the paths by {where} {news}"))
        return effects
