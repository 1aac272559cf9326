"""What ICMP errors from inside each tunnel have said of it (RFC 2003 5, RFC 1191)."""

import logging
from typing import Any

from p4mpls.entries import tunnels
from p4mpls.entries.plan import Plan
from p4mpls.model import black_holes
from p4mpls.model.network import MAX_PUSH
from p4mpls.slowpath.icmp import Error
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.timers import Timers

MTU_SECONDS = 600.0
# For all the rest. While the trouble lasts, the packets that are still sent bring new errors.
TROUBLE_SECONDS = 10.0
LEAST_MTU = {4: 576, 6: 1280}

MTU, UNREACHABLE, TTL_EXCEEDED, CONGESTED = "mtu", "unreachable", "ttl_exceeded", "congested"


class SoftState:
    """It holds at most one fact of each kind for each tunnel of the file."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._facts = Timers[tuple[str, str]]()
        self.path_mtus: dict[str, int] = {}
        # What to tell those who send into a tunnel that is unreachable.
        self.warnings: dict[str, Error] = {}
        self.ever_warned = False
        self.next_timer = self._facts.next_due
        self.adopt(plan, Effects())

    def adopt(self, plan: Plan, effects: Effects) -> None:
        """What was learned of a tunnel holds for as long as its addresses stay the same."""
        old, new, self._plan = self._plan.routing.switch.tunnels, plan.routing.switch.tunnels, plan
        for name, was in old.items():
            if name not in new or (new[name].local, new[name].remote) != (was.local, was.remote):
                self.path_mtus.pop(name, None)
                self.warnings.pop(name, None)
                for kind in (MTU, UNREACHABLE, TTL_EXCEEDED, CONGESTED):
                    self._facts.cancel((name, kind))
        self._labels_on_ipv6: tuple[int, dict[str, int]] = (-1, {})
        self._riders: dict[str, list[str]] = {}
        for name in new:
            for carrier in plan.routing.carriers(name):
                self._riders.setdefault(carrier, []).append(name)
        for name in self.path_mtus:
            self._write_mtu(name, effects)
        for name in self.warnings:
            effects.change(tunnels.warning_entries(plan, name))

    def mtu_expiry(self, name: str) -> float:
        return self._facts.due((name, MTU))

    def lower_mtu(
        self, name: str, mtu: int, now: float, effects: Effects, seconds: float = MTU_SECONDS
    ) -> None:
        routing = self._plan.routing
        mtu = max(mtu, LEAST_MTU[routing.switch.tunnels[name].local.version])
        if mtu < routing.path_mtu(name, self.path_mtus):
            self.path_mtus[name] = mtu
            self._facts.set((name, MTU), now + seconds)
            self._write_mtu(name, effects)
            effects.news.append((logging.INFO, f"tunnel {name!r}: the path MTU is {mtu}"))
            if cause := self._black_hole(name):
                effects.news.append((logging.WARNING, f"tunnel {name!r}: {cause}"))

    def link_changed(self, link: str, effects: Effects) -> None:
        """Its MTU did, and so may that of each tunnel that leaves by it."""
        routing = self._plan.routing
        for name, tunnel in routing.switch.tunnels.items():
            if tunnel.destination and any(way.interface == link for way in routing.exits(name)):
                self._write_mtu(name, effects)

    def note(self, name: str, trouble: str, now: float) -> None:
        self._facts.set((name, trouble), now + TROUBLE_SECONDS)

    def out_of_reach(self, name: str, error: Error, now: float, effects: Effects) -> None:
        if name not in self.warnings:
            effects.change(tunnels.warning_entries(self._plan, name))
            effects.news.append((logging.WARNING, f"tunnel {name!r}: its far end is unreachable"))
        self.warnings[name], self.ever_warned = error, True
        self.note(name, UNREACHABLE, now)

    def tick(self, now: float, effects: Effects) -> None:
        for name, kind in self._facts.expired(now):
            if kind == MTU:
                del self.path_mtus[name]
                self._write_mtu(name, effects)
            elif kind == UNREACHABLE:
                del self.warnings[name]
                effects.change({}, tunnels.warning_entries(self._plan, name))

    def status(self, name: str) -> dict[str, Any]:
        routing = self._plan.routing
        status = {
            "path_mtu": routing.path_mtu(name, self.path_mtus),
            "mtu": routing.tunnel_mtu(name, self.path_mtus),
            "reachable": bool(routing.hops_under(name)) and name not in self.warnings,
            TTL_EXCEEDED: (name, TTL_EXCEEDED) in self._facts,
            CONGESTED: (name, CONGESTED) in self._facts,
        }
        return status | ({"warning": cause} if (cause := self._black_hole(name)) else {})

    def _write_mtu(self, name: str, effects: Effects) -> None:
        effects.change(tunnels.mtu_entries(self._plan, name, self.path_mtus))
        for rider in self._riders.get(name, ()):
            self._write_mtu(rider, effects)

    def _black_hole(self, name: str) -> str | None:
        routing = self._plan.routing
        if not black_holes.describe(routing, name, MAX_PUSH, self.path_mtus):
            return None
        if self._labels_on_ipv6[0] != routing.edits:
            self._labels_on_ipv6 = routing.edits, black_holes.labels_on_ipv6(routing)
        if (labels := self._labels_on_ipv6[1].get(name)) is None:
            return None
        return black_holes.describe(routing, name, labels, self.path_mtus)
