"""A switch's PPP links, and the entries that let packets cross those that are open."""

import logging
from collections import Counter
from typing import Any, NamedTuple

from p4mpls.entries import links
from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.links import Link
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames
from p4mpls.protocols.ppp.pppoe import Pppoe
from p4mpls.protocols.ppp.session import CARRIED
from p4mpls.rib.hops import NO_MTU
from p4mpls.slowpath import addresses
from p4mpls.slowpath.local import link_of
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import SoftState
from p4mpls.slowpath.timers import Timers

EVERYTHING = dict.fromkeys(CARRIED.values(), True)


class Agreed(NamedTuple):
    """What an open link has settled on."""

    session: int
    peer: bytes
    carries: dict[str, bool]
    mru: int = NO_MTU

    def arriving(self, link: Link, data: bytes) -> bytes:
        """The frame in which the peer would send this protocol and packet."""
        data = frames.pppoe(0, self.session, data)
        return (
            link.mac + self.peer + frames.on_link(link, self.peer, frames.PPPOE_SESSION, data)[12:]
        )


# For `replay` and `trace`, where a link is taken to be open.
ASSUMED = Agreed(1, bytes.fromhex("020000000000"), EVERYTHING)


class PppLinks:
    """Runs PPP on each interface that has it."""

    def __init__(
        self, paths: Paths, tunnels: SoftState, drops: Counter[str], probing: bool
    ) -> None:
        self._paths, self._tunnels, self._drops, self._probing = paths, tunnels, drops, probing
        self._ends: dict[str, Pppoe] = {}
        self._timers = Timers[str]()
        self._last_words: list[PacketOut] = []
        self.agreed: dict[str, Agreed] = {}
        self._overlay = Overlay({})
        self._plan: Plan
        self.next_timer = self._timers.next_due

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        """A link goes on unless something has changed that it negotiated, or is addressed by."""
        is_same = delta is not None and plan is self._plan
        self._overlay.adopt(plan.entries, delta.entries if delta and is_same else None, effects)
        self._plan = plan
        if delta and not (delta.rib.interfaces or delta.rib.settings):
            return
        old, self._ends, self.agreed = self._ends, {}, {}
        routing, news, narrowed = plan.routing, len(effects.news), list(plan.routing.mrus)
        routing.mrus.clear()
        for name, each in routing.links.items():
            if each.config.ppp:
                link = addresses.with_borrowed_ipv4(routing, each)
                is_kept = name in old and _basis(old[name].link) == _basis(link)
                fresh = Pppoe(routing.name, link, each.config.ppp, self._probing)
                self._ends[name] = old.pop(name) if is_kept else fresh
        for name, end in old.items():
            self._timers.cancel(name)
            self._overlay.set(name, {}, effects)
            self._paths.set_closed(name, False, effects)
            if not addresses.is_disabled(routing, end.link):
                end.hang_up(0)
                self._last_words += _sent(end)
        for name in self._ends:
            self._publish(name, effects)
        for name in (routing.links.keys() & narrowed) - routing.mrus.keys():
            self._follow_mtu(name, effects)
        del effects.news[news:]

    def resume(self, name: str, agreed: Agreed, now: float) -> Effects:
        session = self._ends[name].join(agreed.session, agreed.peer)
        session.resume(agreed.carries, agreed.mru, now)
        return self._publish(name, Effects())

    def handle(self, punt: Punt, now: float) -> Effects:
        return self.hear(link_of(self._plan, punt), punt.frame, now)

    def hear(self, link: Link, frame: bytes, now: float) -> Effects:
        if link.name not in self._ends:
            raise Drop(Reason.UNKNOWN_ETHERTYPE)
        try:
            self._ends[link.name].receive(frame, now)
        except Drop as drop:
            self._drops[drop.reason] += 1
        return self._speak(link.name, Effects())

    def tick(self, now: float, effects: Effects) -> None:
        effects.packets += self._last_words
        self._last_words = []
        for name in list(self._timers.expired(now)):
            self._ends[name].tick(now)
            self._speak(name, effects)

    def status(self, name: str) -> dict[str, Any]:
        end = self._ends[name]
        if end.session is None:
            return {"lcp": "no session"}
        above = {CARRIED[number]: each.state.value for number, each in end.session.above.items()}
        facts = {"session": end.number, "peer": end.peer.hex(":")}
        mtu = self._plan.routing.link_mtu(name)
        return {"lcp": end.session.lcp.state.value, **above, **facts, "mtu": mtu}

    def statuses(self) -> dict[str, dict[str, Any]]:
        return {name: self.status(name) for name in self._ends}

    def _speak(self, name: str, effects: Effects) -> Effects:
        effects.packets += _sent(self._ends[name])
        return self._publish(name, effects)

    def _publish(self, name: str, effects: Effects) -> Effects:
        plan, end, old = self._plan, self._ends[name], self.agreed.pop(name, None)
        if (due := end.due) is None:
            self._timers.cancel(name)
        else:
            self._timers.set(name, due)
        if end.session and end.session.lcp.is_open:
            self.agreed[name] = Agreed(end.number, end.peer, end.session.carries, end.session.mru)
        new = self.agreed.get(name)
        is_closed = new is None or (end.link.config.mpls and not new.carries["mpls"])
        self._paths.set_closed(name, is_closed, effects)
        if new == old:
            return effects
        if new:
            carried = ", ".join(kind for kind, is_open in new.carries.items() if is_open)
            effects.news.append((logging.INFO, f"PPP on {name!r} carries {carried or 'nothing'}"))
        else:
            effects.news.append((logging.WARNING, f"PPP on {name!r} is down"))
        before = plan.routing.link_mtu(name)
        plan.routing.mrus[name] = new.mru if new else NO_MTU
        self._follow_mtu(name, effects, plan.routing.link_mtu(name) != before)
        return effects

    def _follow_mtu(self, name: str, effects: Effects, has_changed: bool = True) -> None:
        """Write the link's entries, and those of the tunnels over it if its MTU `has_changed`."""
        entries = links.link_mtu_entries(self._plan, name) if name in self._ends else {}
        if new := self.agreed.get(name):
            entries |= links.ppp_entries(self._plan, name, new.session, new.peer, **new.carries)
        self._overlay.set(name, entries, effects)
        if has_changed:
            self._tunnels.link_changed(name, effects)


def _basis(link: Link) -> object:
    config = link.config
    return link.mac, link.addresses, config.port, config.vlan, config.mtu, config.mpls, config.ppp


def _sent(end: Pppoe) -> list[PacketOut]:
    made, end.outbox = end.outbox, []
    return [PacketOut(frame, Origin.DIRECT, end.link.config.port) for frame in made]
