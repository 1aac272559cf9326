"""Announces the switch's addresses by gratuitous ARP and unsolicited neighbour advertisements."""

from collections.abc import Hashable, Set
from itertools import islice

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.slowpath import addresses, discovery
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.timers import Timers

# RFC 5227 2.3. These also keep within RFC 4861 7.2.6.
ANNOUNCEMENTS = 2
INTERVAL_SECONDS = 2.0
# So that a switch with thousands of addresses does not overrun its neighbours' ARP limits.
MOST_A_TICK = 24

# A port, a VLAN, a MAC address, and the IP address that is there.
_Binding = tuple[int, Hashable, bytes, Address]


class Announcements:
    """Tells neighbours of each address that is new, has a new MAC, or is on a port that came up.

    Without `probing` it sends nothing.
    """

    def __init__(self, plan: Plan, paths: Paths, probing: bool) -> None:
        self._paths, self._probing = paths, probing
        self._links: dict[_Binding, Link] = {}
        self._left: dict[_Binding, int] = {}
        self._timers = Timers[_Binding]()
        self.next_timer = self._timers.next_due
        self.adopt(plan)

    def adopt(self, plan: Plan) -> None:
        if not self._probing:
            return
        before = self._links
        self._links = {
            (link.config.port, link.config.vlan, link.mac, address): link
            for link in plan.routing.links.values()
            if not link.config.ppp
            for address in addresses.unicast_on(plan.routing, link)
        }
        for binding in before.keys() - self._links.keys():
            self._left.pop(binding, None)
            self._timers.cancel(binding)
        for binding in self._links:
            if binding not in before:
                self._start(binding)

    def ports_came_up(self, ports: Set[int]) -> None:
        for binding, link in self._links.items():
            if link.config.port in ports:
                self._start(binding)

    def tick(self, now: float, effects: Effects) -> None:
        for binding in islice(self._timers.expired(now), MOST_A_TICK):
            link, left = self._links[binding], self._left.pop(binding) - 1
            if not self._paths.ports.get(link.config.port, True):
                continue
            frame = discovery.announcement(link, binding[-1])
            effects.packets.append(PacketOut(frame, Origin.DIRECT, link.config.port))
            if left:
                self._left[binding] = left
                self._timers.set(binding, now + INTERVAL_SECONDS)

    def _start(self, binding: _Binding) -> None:
        self._left[binding] = ANNOUNCEMENTS
        self._timers.set(binding, 0)
