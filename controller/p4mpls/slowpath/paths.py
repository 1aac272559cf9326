"""Takes a path out of its group while its port is down or its neighbour is silent."""

import logging

from p4mpls.entries.plan import Plan
from p4mpls.model.routing import Neighbor
from p4mpls.slowpath.punt import Effects


class Paths:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._ports_down: set[int] = set()
        self.silent: set[Neighbor] = set()
        self.dead: set[Neighbor] = set()

    def set_silent(self, neighbor: Neighbor, is_silent: bool, effects: Effects) -> None:
        if neighbor in self._plan.watched and is_silent != (neighbor in self.silent):
            self.silent ^= {neighbor}
            self._update(effects)

    def set_port(self, port: int, is_up: bool) -> Effects:
        (self._ports_down.discard if is_up else self._ports_down.add)(port)
        return self._update(Effects())

    def forget_ports(self) -> Effects:
        self._ports_down.clear()
        return self._update(Effects())

    def _update(self, effects: Effects) -> Effects:
        plan, links = self._plan, self._plan.routing.links
        cut_off = (n for n in plan.watched if links[n.interface].config.port in self._ports_down)
        before, self.dead = self.dead, self.silent.union(cut_off)
        changed = before ^ self.dead
        for group in {group for neighbor in changed for group in plan.watched[neighbor]}:
            old, new = (plan.member_entries(group, dead) for dead in (before, self.dead))
            effects.change(new, old.keys() - new.keys())
        for neighbor in changed:
            news = "are out of use" if neighbor in self.dead else "are in use again"
            where = f"{neighbor.address} on {neighbor.interface!r}"
            effects.news.append((logging.WARNING, f"the paths by {where} {news}"))
        return effects
