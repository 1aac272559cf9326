"""The little that per-packet work must know of a switch. A worker gets it from the controller."""

from collections.abc import Callable, Mapping
from ipaddress import ip_address
from typing import TYPE_CHECKING, NamedTuple, Protocol

from p4mpls.model.network import Tunnel
from p4mpls.rib.hops import RecursiveHop
from p4mpls.slowpath.ends import protocols_of

if TYPE_CHECKING:  # A worker starts sooner without it.
    from p4mpls.entries.plan import Plan


class Head(NamedTuple):
    """A tunnel that packets enter."""

    name: str
    tunnel: Tunnel
    underlay: int
    # The size of its largest packet, with all its headers.
    most: int


class Push(NamedTuple):
    """What a next hop does to a packet's size: the bytes of labels it adds, and its LSP's MTU."""

    label_bytes: int
    mtu: int
    max_initially_labeled: int


class Facts(Protocol):
    """Answers by the ids that a punt has. None says that there is no such thing."""

    def head(self, tunnel: int, /) -> Head | None: ...

    def port(self, neighbor: int, /) -> int | None: ...

    def push(self, next_hop: int, recursive: int, /) -> Push | None: ...

    def path_mtu(self, tunnel: str, /) -> int | None: ...


class PlanFacts:
    """The facts, as the plan and the `path_mtus` that tunnels have learned say."""

    def __init__(self, plan: "Callable[[], Plan]", path_mtus: Mapping[str, int]) -> None:
        self._plan, self._path_mtus = plan, path_mtus

    def head(self, tunnel: int, /) -> Head | None:
        plan = self._plan()
        routing, name = plan.routing, plan.tunnels.key(tunnel) or ""
        if not routing.is_enabled(name):
            return None
        config = routing.switch.tunnels[name]
        most = config.framing.size_for(routing.tunnel_mtu(name, self._path_mtus))
        return Head(name, config, plan.vrfs.of(config.underlay), most)

    def port(self, neighbor: int, /) -> int | None:
        plan = self._plan()
        found = plan.neighbors.key(neighbor)
        link = plan.routing.links.get(found.interface) if found else None
        return link.config.port if link else None

    def push(self, next_hop: int, recursive: int, /) -> Push | None:
        plan = self._plan()
        if (hop := plan.next_hops.key(next_hop)) is None:
            return None
        labels, mtu = len(hop.labels), hop.mtu
        if isinstance(own := plan.next_hop(recursive), RecursiveHop):
            labels, mtu = labels + len(own.labels), min(mtu, own.mtu)
        return Push(4 * labels, mtu, plan.routing.switch.max_initially_labeled)

    def path_mtu(self, tunnel: str, /) -> int | None:
        routing = self._plan().routing
        return routing.path_mtu(tunnel, self._path_mtus) if routing.is_enabled(tunnel) else None

    def reassembles(self, vrf: int, addresses: bytes, protocol: int, /) -> bool:
        """Whether some tunnels may have sent such a fragment, and all of those reassemble."""
        plan, half = self._plan(), len(addresses) // 2
        ends = ip_address(addresses[:half]), ip_address(addresses[half:])
        tunnels = plan.routing.tunnels_from(*ends, plan.vrfs.key(vrf) or "").values()
        return {each.reassemble for each in tunnels if protocol in protocols_of(each)} == {True}
