"""The methods that `Routing` had and a RIB has not. compat.py attaches them to `Rib`."""

from collections import Counter

from p4mpls.model.links import ANY_GROUP, Link, Neighbor
from p4mpls.model.network import LabelEntry, NextHop, Route, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Subnet
from p4mpls.rib.hops import NO_MTU, Hop
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source

# How often `set_route` and `set_label` were called. They keep the count in the RIB itself.
edits = property(lambda self: 0)


def set_route(self: Rib, vrf: str, prefix: Subnet, route: Route | None) -> None:
    """A prefix had one route, so this replaces those of all sources."""
    for source in Source:
        own = route if source is Source.CONFIGURED else None
        self.put_route(slot_of(vrf, prefix), own, source)
    _edited(self)


def set_label(self: Rib, space: str | None, label: int, entry: LabelEntry | None) -> None:
    for source in Source:
        self.put_label((space, label), entry if source is Source.CONFIGURED else None, source)
    _edited(self)


def _edited(rib: Rib) -> None:
    rib.resolve()
    vars(rib)["edits"] = vars(rib).get("edits", 0) + 1


def vrf_users(self: Rib) -> Counter[str]:
    users: list[Tunnel | Route | LabelEntry] = [*self.switch.tunnels.values(), *self.routes()]
    users += self.labels.values()
    return Counter([DEFAULT_VRF, *self.attached.in_vrf, *(user.vrf for user in users)])


def hop(self: Rib, hop: NextHop, vrf: str) -> Hop:
    way: Neighbor | str
    if hop.tunnel or hop.via:
        way = hop.tunnel or self.attached.neighbor(hop, vrf)
    else:
        way = self.attached.configured[hop.interface or ""].neighbor(ANY_GROUP)
    return Hop(way, hop.labels, hop.mtu or NO_MTU)


def neighbor(self: Rib, hop: NextHop, vrf: str) -> Neighbor:
    return self.attached.neighbor(hop, vrf)


def has_remote_in(self: Rib, prefix: Subnet) -> bool:
    ends = (tunnel.destination for tunnel in self.switch.tunnels.values())
    return any(end in prefix for end in ends if end)


def underlay(self: Rib, tunnel: Tunnel) -> Route | Link | None:
    if tunnel.remote.is_multicast:
        return self.links.get(tunnel.interface or "")
    return self.lookup(tunnel.underlay, tunnel.destination) if tunnel.destination else None
