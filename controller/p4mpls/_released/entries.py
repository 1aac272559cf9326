"""`Edits`, and the parts of the planner that planned a whole switch, by way of RIB and plan."""

from collections import Counter
from collections.abc import Iterable

from p4mpls._released import routing as released_routing
from p4mpls.check.checking import Checking
from p4mpls.check.switch_rules import rib_faults
from p4mpls.entries import guards
from p4mpls.entries.names import Names
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.entries.spelling import spell
from p4mpls.errors import DoesNotFit
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.network import LabelEntry, Route
from p4mpls.model.places import LabelPlace, RoutePlace
from p4mpls.model.values import DEFAULT_VRF, Subnet, broadcast_of
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.tables import Call, Entries, Key, call
from p4mpls.rib.delta import Delta
from p4mpls.rib.hops import Group
from p4mpls.rib.path_lists import Entry, PathList
from p4mpls.rib.resolver import Resolver
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import slot_of

Place = RoutePlace | LabelPlace


class Edits:
    """Changes routes and labels in a plan and its RIB, and can take the changes back."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._done: list[tuple[Place, Entry | None]] = []
        self._before: dict[Key, Call | None] = {}
        # What the plan has gone through, for an agent to follow.
        self.deltas: list[PlanDelta] = []
        # The next hops that came and went, by the text of their key: the id, or None.
        self.numbers: dict[str, int | None] = {}

    def make(self, place: Place, old: Entry | None, new: Entry | None) -> bool:
        """Return False if the change is faulty or does not fit. Then `undo` all of them."""
        rib = self._plan.routing
        if isinstance(place, RoutePlace):
            found = rib.route_table.slots.get(slot_of(*place))
        elif place.space is None or place.space in rib.switch.label_spaces:
            found = rib.label_table.slots.get(place)
        else:
            return False
        if (found[0].entry if found else None) != old:
            return False
        rib.take_delta()  # The plan has all that came before, such as the load itself.
        delta = self._put(place, new)
        if not all(fault.warning for fault in rib_faults(Checking(rib, set(), delta))):
            self._put(place, old)
            return False
        self._follow(delta)
        self._done.append((place, old))
        try:
            self._plan.require_room()
        except DoesNotFit:
            return False
        return True

    def undo(self) -> None:
        while self._done:
            self._follow(self._put(*self._done.pop()))

    def touched(self) -> Iterable[tuple[Key, Call | None, Call | None]]:
        """Each entry as it was at first, and as it is now."""
        return ((key, old, self._plan.entries.get(key)) for key, old in self._before.items())

    def _put(self, place: Place, entry: Entry | None) -> Delta:
        rib = self._plan.routing
        if isinstance(place, RoutePlace):
            assert not isinstance(entry, LabelEntry)
            released_routing.set_route(rib, *place, entry)
        else:
            assert not isinstance(entry, Route)
            released_routing.set_label(rib, *place, entry)
        return rib.take_delta()

    def _follow(self, delta: Delta) -> None:
        ids = self._plan.next_hops
        self.deltas.append(made := self._plan.update(delta, (), ()))
        for key, old in made.entries.items():
            self._before.setdefault(key, old)
            if key.table == "next_hop" and isinstance(number := key.match[0][1], int):
                hop = ids.key(number)
                self.numbers[spell(hop)] = number if hop in ids.refs else None


def _way_users(plan: Plan) -> Counter[Neighbor | str]:
    """The plan counts the users of neighbours; a tunnel's are its next hops and its riders."""
    rib = plan.routing
    ways = [hop.way for hop in plan.next_hops.refs if isinstance(hop.way, str)]
    ways += (carrier for name in rib.switch.tunnels for carrier in rib.carriers(name))
    return Counter[Neighbor | str]([*ways, *Counter(plan.neighbors.refs).elements()])


hop_users = property(lambda plan: Counter(plan.next_hops.refs))
way_users = property(_way_users)
vrf_users = property(lambda plan: released_routing.vrf_users(plan.routing))


def group_of(routing: Rib, entry: Route | LabelEntry) -> Group:
    """Raises ValueError if a next hop leads nowhere."""
    resolution = Resolver(routing).path_list(PathList(None, entry))
    if resolution.problem:
        raise ValueError(resolution.problem)
    members = tuple(resolution.members(entry))
    return Group(members, bool(entry.replicate), getattr(entry, "source", None))


def boundary_entries(names: Names, endpoints: Iterable[Subnet | int]) -> Entries:
    entries: Entries = {}
    if (subnets := guards.boundary_subnets(names.routing)) is not None:
        for each in endpoints:
            endpoint = each if isinstance(each, int) else slot_of(DEFAULT_VRF, each)
            entries |= guards.endpoint_entries(endpoint, subnets)
    return entries


def loop_entries(names: Names) -> Entries:
    entries: Entries = {}
    for name, tunnel in names.routing.switch.tunnels.items():
        if tunnel.enabled and tunnel.carries_ip and tunnel.destination:
            entries |= guards.tunnel_end_entries(names, name, tunnel)
    return entries | guards.own_address_entries(names) if entries else {}


def subnet_entries(names: Names, link: Link, to_hosts: Call) -> Entries:
    entries, vrf = Entries(), link.config.vrf
    for _, subnet in link.routable:
        entries[names.route(vrf, subnet)] = to_hosts
        if broadcast := broadcast_of(subnet):
            entries[names.route(vrf, broadcast)] = call("discard", reason=Reason.NOT_UNICAST)
    return entries
