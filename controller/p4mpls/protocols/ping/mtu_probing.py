"""Keeps the path MTU of each tunnel that has `probe_mtu`, by echo requests to its far end."""

import logging
from contextlib import suppress
from typing import Any, NamedTuple

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.network import Tunnel
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.protocols.ping.messages import Fec
from p4mpls.protocols.ping.mtu_search import MtuSearch
from p4mpls.protocols.ping.probes import Answer, Probes, Run, request
from p4mpls.rib.hops import Hop
from p4mpls.rib.rib import Rib
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import SoftState
from p4mpls.slowpath.timers import Timers

# How often the MTU in use is tried again; and a larger one (RFC 8899 5.1.1).
CONFIRM_SECONDS, RAISE_SECONDS = 30.0, 600.0
# After a search that got no answer. The wait doubles, up to CONFIRM_SECONDS.
FIRST_RETRY_SECONDS = 1.0
TIMEOUT_SECONDS = 1.0
# The far ends meter their punts, so only so many tunnels are probed at once.
MOST_SEARCHES = 4
FLOWS = 8


def bare_hop(name: str, tunnel: Tunnel) -> Hop:
    """The way to a tunnel's far end itself: under an explicit null, unless it takes no labels."""
    return Hop(name, () if tunnel.type == "ipip" else (0 if tunnel.local.version == 4 else 2,))


def flows_of(tunnel: Tunnel) -> int:
    """How many flows to probe. A core may send them by paths with different MTUs."""
    has_entropy = tunnel.entropy and (tunnel.type == "mpls-udp" or tunnel.local.version == 6)
    return FLOWS if has_entropy else 1


def most_for(rib: Rib, hop: Hop, learned: dict[str, int]) -> int:
    """The largest packet that a next hop would take, had its own tunnel learned nothing."""
    return rib.room(hop, {name: mtu for name, mtu in learned.items() if name != hop.way})


class _Search(NamedTuple):
    """A search under way. Only one that `may_raise` tries more than the MTU in use."""

    search: MtuSearch
    run: Run
    hop: Hop
    fec: Fec
    most: int
    may_raise: bool


class MtuProbing:
    """Probes one switch's tunnels. Without `probing`, it sends nothing."""

    def __init__(self, probes: Probes, state: SoftState, probing: bool) -> None:
        self._probes, self._state, self._probing = probes, state, probing
        self._timers = Timers[str]()
        self._searches: dict[str, _Search] = {}
        self._raise_at: dict[str, float] = {}
        # By tunnel: how many searches in a row have had no answer, or None before the first ends.
        self._failures: dict[str, int | None] = {}

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        """A tunnel that has changed, or whose route has, is searched anew."""
        self._rib = rib = plan.routing
        changed = (*delta.rib.tunnels, *delta.rib.underlays) if delta else rib.switch.tunnels
        for name in {*changed, *(() if delta else self._failures)}:
            if under_way := self._searches.pop(name, None):
                self._probes.close(under_way.run)
            self._raise_at.pop(name, None)
            if self._probing and rib.is_enabled(name) and rib.switch.tunnels[name].probe_mtu:
                self._failures.setdefault(name, None)
                self._timers.set(name, 0)
            else:
                self._failures.pop(name, None)
                self._timers.cancel(name)

    def handle(self, punt: Punt, now: float) -> Effects:
        raise Drop(punt.reason)

    def next_timer(self) -> float | None:
        dues = [each.search.due for each in self._searches.values()]
        if len(dues) < MOST_SEARCHES and (due := self._timers.next_due()) is not None:
            dues.append(due)
        return min(dues, default=None)

    def tick(self, now: float, effects: Effects) -> None:
        due = self._timers.expired(now)
        while len(self._searches) < MOST_SEARCHES and (name := next(due, None)) is not None:
            self._searches[name] = self._begin(name, now)
        for name, each in list(self._searches.items()):
            self._advance(each, now, effects)
            if each.search.is_done:
                self._probes.close(self._searches.pop(name).run)
                self._conclude(name, each, now, effects)

    def status(self, name: str) -> dict[str, Any]:
        if name not in self._failures:
            return {}
        failures = self._failures[name]
        state = "searching" if failures is None else "no_answer" if failures else "confirmed"
        return {"probe_mtu": state}

    def _begin(self, name: str, now: float) -> _Search:
        rib, learned = self._rib, self._state.path_mtus
        tunnel, may_raise = rib.switch.tunnels[name], now >= self._raise_at.get(name, 0)
        hop = bare_hop(name, tunnel)
        fec, in_use = Fec("nil", label=sum(hop.labels)), rib.room(hop, learned)
        most = most_for(rib, hop, learned) if may_raise else in_use
        least, hints = request(tunnel.local, fec)[1], (in_use, in_use + 1)
        search = MtuSearch(least, most, flows_of(tunnel), TIMEOUT_SECONDS, hints)

        def hear(answer: Answer) -> None:
            search.heard(answer.sequence, answer.time)

        run = self._probes.open(tunnel.underlay, tunnel.local, hear)
        return _Search(search, run, hop, fec, most, may_raise)

    def _advance(self, each: _Search, now: float, effects: Effects) -> None:
        def send(size: int, flow: int) -> int | None:
            with suppress(Drop):
                if each.most:  # Or there is no route.
                    body, _ = request(each.run.source, each.fec, size)
                    return self._probes.echo(each.run, each.hop, body, now, effects, flow=flow)
            return None

        each.search.advance(now, send)

    def _conclude(self, name: str, each: _Search, now: float, effects: Effects) -> None:
        failures = self._failures[name] or 0
        if (found := each.search.found) is None:
            if not failures:
                cause = "its far end does not answer the probes for its path MTU"
                effects.news.append((logging.WARNING, f"tunnel {name!r}: {cause}"))
            self._failures[name] = failures + 1
            self._raise_at.pop(name, None)  # It may come back by another path.
            wait = min(FIRST_RETRY_SECONDS * 2 ** min(failures, 8), CONFIRM_SECONDS)
            self._timers.set(name, now + wait)
            return
        mtu: int | None = None
        if found < each.most:
            framing = self._rib.switch.tunnels[name].framing
            mtu = framing.size_for(found + 4 * len(each.hop.labels))
        if each.may_raise:
            self._raise_at[name] = now + RAISE_SECONDS
        elif known := self._state.path_mtus.get(name):
            mtu = min(known, mtu or known)
        self._state.set_mtu(name, mtu, now, effects)
        self._failures[name] = 0
        self._timers.set(name, now + CONFIRM_SECONDS)
