"""Changes routes and labels in a plan, at a cost that does not grow with the plan.

Only a change that affects no entry beyond its own and its next hop's is made here. For any other,
the switch is planned again.
"""

from collections.abc import Iterable
from typing import NamedTuple

from p4mpls.entries import labels, next_hops
from p4mpls.entries.plan import RESERVED, Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.checking import Checking
from p4mpls.model.entry_rules import label_faults, route_faults
from p4mpls.model.network import LabelEntry, Route
from p4mpls.model.routing import Hop, Routing
from p4mpls.model.tofino_rules import TOFINO_PUSH
from p4mpls.model.values import DEFAULT_VRF, Subnet
from p4mpls.tables import Call, Entries, Key, call

Entry = Route | LabelEntry


class RoutePlace(NamedTuple):
    vrf: str
    prefix: Subnet


class LabelPlace(NamedTuple):
    space: str | None
    label: int


Place = RoutePlace | LabelPlace


class Edits:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._done: list[tuple[Place, Entry | None, Entry | None]] = []
        self._before: dict[Key, Call | None] = {}
        # The next hops that came and went, by the text of their key: the id, or None.
        self.numbers: dict[str, int | None] = {}

    def make(self, place: Place, old: Entry | None, new: Entry | None) -> bool:
        """Return False if the change is faulty or reaches further. Then `undo` all of them."""
        if not self._stands_alone(place, old, new):
            return False
        try:
            self._swap(place, old, new)
            self._done.append((place, old, new))
            self._plan.require_room()
        except P4mplsError:
            return False
        if old and not self._plan.vrf_users[old.vrf]:
            return False
        # A neighbour must stay a gateway, and its host route must keep its next hop.
        hop = self._hop(old)
        if hop is None or isinstance(hop.way, str) or hop in self._plan.hop_users:
            return True
        return bool(hop.labels) and self._plan.way_users[hop.way] > 0

    def undo(self) -> None:
        while self._done:
            place, old, new = self._done.pop()
            self._swap(place, new, old)

    def touched(self) -> Iterable[tuple[Key, Call | None, Call | None]]:
        """Each entry as it was at first, and as it is now."""
        return ((key, old, self._plan.entries.get(key)) for key, old in self._before.items())

    def _stands_alone(self, place: Place, old: Entry | None, new: Entry | None) -> bool:
        plan, routing = self._plan, self._plan.routing
        if any(entry and (entry.paths or entry.replicate) for entry in (old, new)):
            return False
        if isinstance(place, RoutePlace):
            if routing.at(*place) != old or _matters_to_others(routing, place):
                return False
        elif routing.labels.get(place) != old or (
            place.space is not None and place.space not in routing.switch.label_spaces
        ):
            return False
        if new is None:
            return True
        is_plain = isinstance(new, Route) or not (new.space or new.secured or new.payload != "ip")
        is_plain = is_plain and len(new.labels) <= TOFINO_PUSH
        if routing.switch.p4runtime.target == "tofino" and not is_plain:
            return False
        self._put(place, new)
        check = Checking(routing, set())
        faults = (
            route_faults(check, (), new) if isinstance(new, Route) else label_faults(check, (), new)
        )
        is_valid = next(faults, None) is None
        self._put(place, old)
        if not is_valid or not plan.vrf_users[new.vrf]:
            return False
        hop = self._hop(new)
        if hop is None or isinstance(hop.way, str) or hop in plan.hop_users:
            return True
        return bool(hop.labels) and hop.way in plan.gateways

    def _hop(self, entry: Entry | None) -> Hop | None:
        if entry is None or not entry.hops:
            return None
        return self._plan.routing.hop(entry, entry.vrf if isinstance(entry, Route) else DEFAULT_VRF)

    def _put(self, place: Place, entry: Entry | None) -> None:
        if isinstance(place, RoutePlace):
            assert not isinstance(entry, LabelEntry)
            self._plan.routing.set_route(*place, entry)
        else:
            assert not isinstance(entry, Route)
            self._plan.routing.set_label(*place, entry)

    def _swap(self, place: Place, old: Entry | None, new: Entry | None) -> None:
        """The first step is the only one that can fail."""
        plan, old_hop, new_hop = self._plan, self._hop(old), self._hop(new)
        if new_hop:
            self._use(new_hop)
        if old:
            self._write(dict.fromkeys(self._entries(place, old, old_hop)))
            plan.vrf_users[old.vrf] -= 1
        if new:
            self._write(dict(self._entries(place, new, new_hop)))
            plan.vrf_users[new.vrf] += 1
        if old_hop:
            self._leave(old_hop)
        self._put(place, new)

    def _entries(self, place: Place, entry: Entry, hop: Hop | None) -> Entries:
        plan = self._plan
        number = plan.next_hops.of(hop) if hop else 0
        if isinstance(place, RoutePlace):
            return {plan.route(*place): call("forward", next_hop=number)}
        assert isinstance(entry, LabelEntry)
        return labels.label_entries(plan, *place, entry, number)

    def _use(self, hop: Hop) -> None:
        plan = self._plan
        if hop not in plan.hop_users:
            self.numbers[repr(hop)] = plan.next_hops.of(hop)
            self._write(dict(next_hops.hop_entries(plan, hop)))
            plan.way_users[hop.way] += 1
        plan.hop_users[hop] += 1

    def _leave(self, hop: Hop) -> None:
        plan = self._plan
        plan.hop_users[hop] -= 1
        if not plan.hop_users[hop]:
            del plan.hop_users[hop]
            plan.way_users[hop.way] -= 1
            self._write(dict.fromkeys(next_hops.hop_entries(plan, hop)))
            number, self.numbers[repr(hop)] = plan.next_hops.of(hop), None
            plan.next_hops.release(hop)
            plan.next_hops.reserve({repr(hop): number})

    def _write(self, entries: dict[Key, Call | None]) -> None:
        plan = self._plan
        for key, action in entries.items():
            old = plan.entries.pop(key, None)
            self._before.setdefault(key, old)
            plan.used[key.table] += (action is not None) - (old is not None)
            if action:
                plan.entries[key] = action


def _matters_to_others(routing: Routing, place: RoutePlace) -> bool:
    """Whether the prefix may stand in for another entry's, or lead to a tunnel's remote end."""
    vrf, prefix = place
    links = (link for link in routing.links.values() if link.config.vrf == vrf)
    subnets = (own.network for link in links for own in link.addresses)
    if prefix in RESERVED or any(
        prefix.prefixlen >= subnet.prefixlen and prefix.network_address in subnet
        for subnet in subnets
    ):
        return True
    return vrf == DEFAULT_VRF and routing.has_remote_in(prefix)
