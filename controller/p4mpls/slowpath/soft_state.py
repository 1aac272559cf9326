"""What probes, and ICMP errors from inside each tunnel, have said of it (RFC 2003 5, RFC 1191)."""

import logging
from typing import Any

from p4mpls.check import black_holes
from p4mpls.entries import tunnels
from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.slowpath.icmp import Error
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.timers import Timers

MTU_SECONDS = 600.0
# For all the rest. While the trouble lasts, the packets that are still sent bring new errors.
TROUBLE_SECONDS = 10.0
LEAST_MTU = {4: 576, 6: 1280}

MTU, UNREACHABLE, TTL_EXCEEDED, CONGESTED = "mtu", "unreachable", "ttl_exceeded", "congested"


class SoftState:
    """What is known of each tunnel's path. It holds at most one fact of each kind for each."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._facts = Timers[tuple[str, str]]()
        self.path_mtus: dict[str, int] = {}
        # What to tell those who send into a tunnel that is unreachable.
        self.warnings: dict[str, Error] = {}
        self.ever_warned = False
        self.next_timer = self._facts.next_due
        self._overlay = Overlay(plan.entries)
        # The addresses that each tunnel had when something was learned of it.
        self._ends: dict[str, object] = {}

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        """What was learned of a tunnel holds for as long as its addresses stay the same."""
        is_same, self._plan, overlay = plan is self._plan, plan, self._overlay
        overlay.adopt(plan.entries, delta.entries if delta and is_same else None, effects)
        if delta and not delta.rib.underlays:
            return
        for name in [name for name, ends in self._ends.items() if ends != self._ends_of(name)]:
            del self._ends[name]
            self.path_mtus.pop(name, None)
            self.warnings.pop(name, None)
            overlay.set((name, UNREACHABLE), {}, effects)
            for kind in (MTU, UNREACHABLE, TTL_EXCEEDED, CONGESTED):
                self._facts.cancel((name, kind))
        for name in {*self.path_mtus, *(each for each in overlay.owned if isinstance(each, str))}:
            self._write_mtu(name, effects)
        for name in self.warnings:
            overlay.set((name, UNREACHABLE), tunnels.warning_entries(plan, name), effects)

    def mtu_expiry(self, name: str) -> float:
        return self._facts.due((name, MTU))

    def lower_mtu(
        self, name: str, mtu: int, now: float, effects: Effects, seconds: float = MTU_SECONDS
    ) -> None:
        routing = self._plan.routing
        mtu = max(mtu, LEAST_MTU[routing.switch.tunnels[name].local.version])
        if mtu < routing.path_mtu(name, self.path_mtus):
            self.set_mtu(name, mtu, now, effects, seconds)

    def set_mtu(
        self, name: str, mtu: int | None, now: float, effects: Effects, seconds: float = MTU_SECONDS
    ) -> None:
        """Only a probe may raise it. None says that the path takes all that the link does."""
        routing, before = self._plan.routing, self.path_mtus.pop(name, None)
        if mtu is None:
            self._facts.cancel((name, MTU))
        else:
            mtu = max(mtu, LEAST_MTU[routing.switch.tunnels[name].local.version])
            self.path_mtus[name], self._ends[name] = mtu, self._ends_of(name)
            self._facts.set((name, MTU), now + seconds)
        if mtu != before:
            self._write_mtu(name, effects)
            mtu = routing.path_mtu(name, self.path_mtus)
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
        self._ends[name] = self._ends_of(name)
        self._facts.set((name, trouble), now + TROUBLE_SECONDS)

    def out_of_reach(self, name: str, error: Error, now: float, effects: Effects) -> None:
        if name not in self.warnings:
            entries = tunnels.warning_entries(self._plan, name)
            self._overlay.set((name, UNREACHABLE), entries, effects)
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
                self._overlay.set((name, UNREACHABLE), {}, effects)

    def status(self, name: str) -> dict[str, Any]:
        routing = self._plan.routing
        has_way = routing.is_enabled(name) and bool(routing.hops_under(name))
        status = {
            "path_mtu": routing.path_mtu(name, self.path_mtus),
            "mtu": routing.tunnel_mtu(name, self.path_mtus),
            "reachable": has_way and name not in self.warnings,
            TTL_EXCEEDED: (name, TTL_EXCEEDED) in self._facts,
            CONGESTED: (name, CONGESTED) in self._facts,
        }
        return status | ({"warning": cause} if (cause := self._black_hole(name)) else {})

    def _ends_of(self, name: str) -> object:
        tunnel = self._plan.routing.switch.tunnels.get(name)
        return tunnel and tunnel.enabled and (tunnel.local, tunnel.remote, tunnel.underlay)

    def _write_mtu(self, name: str, effects: Effects) -> None:
        plan, routing = self._plan, self._plan.routing
        sends = routing.is_enabled(name) and routing.switch.tunnels[name].destination
        entries = tunnels.mtu_entries(plan, name, self.path_mtus) if sends else {}
        self._overlay.set(name, {} if entries.items() <= plan.entries.items() else entries, effects)
        for rider in routing.riders(name):
            self._write_mtu(rider, effects)

    def _black_hole(self, name: str) -> str | None:
        return black_holes.of_tunnel(self._plan.routing, name, self.path_mtus)
