"""The rules that tie one part of a switch to another."""

from collections.abc import Iterator
from itertools import islice

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, NextHop, Route, Switch, Tunnel
from p4mpls.model.routing import Link, Routing
from p4mpls.model.tofino_rules import tofino_faults
from p4mpls.model.values import DEFAULT_VRF, is_host

Faults = Iterator[Fault]

# With more, a packet could need more passes through the pipeline than is sensible.
MAX_NESTING = 3


class SwitchRules:
    """Checks one switch. Paths are relative to it.

    `left_out` has the parts that were too faulty to read. Nothing is said of what may only
    follow from their absence.
    """

    def __init__(self, name: str, switch: Switch, left_out: set[KeyPath]) -> None:
        self.switch = switch
        self.routing = Routing(name, switch)
        self.left_out = left_out
        lost = {path[0] for path in left_out}
        self.addresses_known = not lost & {"interfaces", "loopbacks"}
        self.routes_known = self.addresses_known and "routes" not in lost
        self.used: set[str] = set()

    def faults(self) -> Faults:
        for link in self.routing.links.values():
            yield from self._interface(("interfaces", link.name), link)
        places = (i for i in range(1 << 62) if ("routes", i) not in self.left_out)
        for route, index in zip(self.switch.routes, places, strict=False):
            yield from self._route(("routes", index), route)
        for label, entry in self.switch.labels.items():
            yield from self._label(("labels", str(label)), entry)
        for name, tunnel in self.switch.tunnels.items():
            yield from self._tunnel(("tunnels", name), tunnel)
            yield from self._tunnel_path(("tunnels", name, "remote"), name, tunnel)
        yield from self._tunnel_pairs()
        yield from self._unprotected_labels()
        if self.switch.p4runtime.target == "tofino":
            yield from tofino_faults(self.switch)
        yield from self._lonely_vrfs()

    def _interface(self, at: KeyPath, link: Link) -> Faults:
        config = link.config
        if config.port == self.switch.p4runtime.punt_port:
            yield Fault((*at, "port"), f"{config.port} is the CPU port")
        elif (other := self.routing.by_port[config.port]) is not link:
            yield Fault((*at, "port"), f"interface {other.name!r} has port {config.port} too")
        for index, own in enumerate(config.addresses):
            first = self.routing.at(config.vrf, own.network)
            if isinstance(first, Link) and first is not link:
                cause = f"'{own}' shares its subnet with {first.name!r}, which gets the route"
                yield Fault((*at, "addresses", index), cause, warning=True)
        for address in config.neighbors:
            if not link.facing(address):
                cause = f"'{address}' is no other machine's address on a subnet of this interface"
                yield Fault((*at, "neighbors", str(address)), cause)

    def _route(self, at: KeyPath, route: Route) -> Faults:
        prefix, first = route.prefix, self.routing.at(route.vrf, route.prefix)
        where = (*at, "prefix")
        if prefix.is_multicast:
            yield Fault(where, f"'{prefix}' is multicast, and replicate is not built yet")
        elif prefix.is_link_local or not (is_host(prefix[0]) or prefix.prefixlen < _wide(route)):
            yield Fault(where, f"'{prefix}' is reserved, and is never routed")
        elif isinstance(first, Link):
            yield Fault(where, f"'{prefix}' is the subnet of interface {first.name!r}")
        elif first is not route:
            yield Fault(where, f"'{prefix}' already has a route in the VRF {route.vrf!r}")
        elif prefix.num_addresses == 1 and self.routing.owns(route.vrf, prefix[0]):
            yield Fault(where, f"'{prefix}' is the switch's own address")
        if route.via is None and route.tunnel is None:
            yield Fault(at, "a route needs a next hop: via or tunnel")
        yield from self._next_hop(at, route, "push")
        tunnel = self.switch.tunnels.get(route.tunnel or "")
        if tunnel and tunnel.type != "ipip" and not route.push:
            cause = f"{route.tunnel!r} is an {tunnel.type} tunnel, so the route needs push"
            yield Fault((*at, "tunnel"), cause)
        if route.mtu and not route.push:
            yield Fault((*at, "mtu"), f"{route.mtu} is an LSP's MTU, so the route needs push")

    def _label(self, at: KeyPath, entry: LabelEntry) -> Faults:
        if entry.pop == bool(entry.swap):
            yield Fault(at, "a label needs either swap or pop: true, and not both")
        elif entry.ends_here and entry.swap:
            yield Fault((*at, "swap"), f"{list(entry.swap)} needs a next hop: via or tunnel")
        if entry.ends_here and entry.mtu:
            yield Fault((*at, "mtu"), f"{entry.mtu} needs a next hop: via or tunnel")
        if not entry.ends_here and entry.vrf != DEFAULT_VRF:
            cause = f"{entry.vrf!r} is for a label that is popped and routed, with no next hop"
            yield Fault((*at, "vrf"), f"{cause}; name a next hop's interface instead")
        else:
            yield from self._next_hop(at, entry, "swap")

    def _next_hop(self, at: KeyPath, hop: NextHop, labels_key: str) -> Faults:
        if hop.via and hop.tunnel:
            yield Fault((*at, "via"), f"'{hop.via}' and tunnel {hop.tunnel!r}: give only one")
        elif hop.interface and not hop.via:
            yield Fault((*at, "interface"), f"{hop.interface!r} needs via")
        elif hop.interface and hop.interface not in self.routing.links:
            yield from self._unknown(at, "interface", hop.interface)
        elif hop.via and self.addresses_known:
            try:
                self.routing.neighbor(hop)
            except ValueError as error:
                yield Fault((*at, "via"), str(error))
        elif hop.tunnel and hop.tunnel not in self.switch.tunnels:
            yield from self._unknown(at, "tunnel", hop.tunnel)
        elif hop.tunnel:
            self.used.add(hop.tunnel)
            tunnel = self.switch.tunnels[hop.tunnel]
            if tunnel.destination is None:
                cause = f"{hop.tunnel!r} only receives, since its remote is a prefix"
                yield Fault((*at, "tunnel"), cause)
            if tunnel.type == "ipip" and hop.labels:
                cause = f"{list(hop.labels)} cannot go into {hop.tunnel!r}: ipip carries no labels"
                yield Fault((*at, labels_key), cause)

    def _unknown(self, at: KeyPath, kind: str, name: str) -> Faults:
        if not self.left_out & {(f"{kind}s", name), (f"{kind}s",)}:
            yield Fault((*at, kind), f"there is no {kind} named {name!r}")

    def _tunnel(self, at: KeyPath, tunnel: Tunnel) -> Faults:
        remote = tunnel.destination or tunnel.remote
        if self.addresses_known and not self.routing.owns(DEFAULT_VRF, tunnel.local):
            cause = f"'{tunnel.local}' is no routable address of this switch in the VRF 'default'"
            yield Fault((*at, "local"), cause)
        if tunnel.remote.version != tunnel.local.version:
            cause = f"'{remote}' is IPv{remote.version}, but local is IPv{tunnel.local.version}"
            yield Fault((*at, "remote"), cause)
        elif tunnel.destination and self.routing.owns(DEFAULT_VRF, tunnel.destination):
            yield Fault((*at, "remote"), f"'{remote}' is the switch's own address")
        elif tunnel.remote.is_link_local:
            yield Fault((*at, "remote"), f"'{remote}' is link-local, and is never routed")
        if tunnel.type != "ipip" and tunnel.vrf != DEFAULT_VRF:
            cause = f"{tunnel.vrf!r} is for ipip only; in an MPLS tunnel the label names the VRF"
            yield Fault((*at, "vrf"), cause)
        if tunnel.udp_checksum and tunnel.type != "mpls-udp":
            yield Fault((*at, "udp_checksum"), f"'true' is for mpls-udp, not {tunnel.type}")
        if _zero_checksum_mode(tunnel) and tunnel.destination is None:
            cause = f"'false' over IPv6 needs one address as remote, not '{remote}' (RFC 7510 3.1)"
            yield Fault((*at, "udp_checksum"), cause)
        if tunnel.fragment in ("inner", "outer"):
            cause = "fragmentation is not built yet: a packet that needs it is dropped and counted"
            yield Fault((*at, "fragment"), f"{tunnel.fragment!r}: {cause}", warning=True)

    def _tunnel_path(self, at: KeyPath, name: str, tunnel: Tunnel) -> Faults:
        carriers = list(islice(self.routing.carriers(name), MAX_NESTING))
        remote = tunnel.destination
        if name in carriers:
            way = " > ".join([name, *carriers[: carriers.index(name) + 1]])
            yield Fault(at, f"'{remote}' is routed through this tunnel itself: {way}")
        elif len(carriers) == MAX_NESTING:
            yield Fault(at, f"the way to '{remote}' nests more than {MAX_NESTING} tunnels")
        elif remote and name in self.used and self.routes_known and self._unrouted(tunnel):
            cause = f"the VRF 'default' has no route to '{remote}', so nothing can be sent"
            yield Fault(at, cause, warning=True)

    def _unrouted(self, tunnel: Tunnel) -> bool:
        return tunnel.remote.version == tunnel.local.version and not self.routing.underlay(tunnel)

    def _tunnel_pairs(self) -> Faults:
        ends: dict[object, str] = {}
        unsummed: dict[object, str] = {}
        for name, tunnel in self.switch.tunnels.items():
            first = ends.setdefault((tunnel.type, tunnel.local, tunnel.remote), name)
            if first != name:
                cause = f"{first!r} has the same type, local and remote"
                yield Fault(("tunnels", name), cause)
            elif _zero_checksum_mode(tunnel) and unsummed.setdefault(tunnel.local, name) != name:
                cause = (
                    f"{unsummed[tunnel.local]!r} also has no UDP checksum and uses"
                    f" '{tunnel.local}'; give each such tunnel an address of its own (RFC 7510 3.1)"
                )
                yield Fault(("tunnels", name, "local"), cause, warning=True)

    def _unprotected_labels(self) -> Faults:
        vpn = {route.tunnel for route in self.switch.routes if route.vrf != DEFAULT_VRF}
        for name, tunnel in self.switch.tunnels.items():
            if name in vpn and tunnel.type == "mpls-udp" and not tunnel.sums_udp:
                cause = (
                    "VPN labels travel with no UDP checksum, so a corrupt one can deliver a packet"
                    " to the wrong VPN; set udp_checksum: true (RFC 7510 6)"
                )
                yield Fault(("tunnels", name), cause, warning=True)

    def _lonely_vrfs(self) -> Faults:
        """Naming a VRF makes it, so a misspelt name shows only as a VRF that is of no use."""
        switch = self.switch
        attached = {DEFAULT_VRF, *(interface.vrf for interface in switch.interfaces.values())}
        ways_out = {route.vrf: ("routes", i) for i, route in enumerate(switch.routes)}
        ways_in: dict[str, KeyPath] = {t.vrf: ("tunnels", n) for n, t in switch.tunnels.items()}
        ways_in |= {entry.vrf: ("labels", str(label)) for label, entry in switch.labels.items()}
        for vrf in sorted((ways_in.keys() ^ ways_out.keys()) - attached):
            lacks = "no route" if vrf in ways_in else "no label or tunnel that leads into it"
            cause = f"the VRF {vrf!r} has no interface, and {lacks}"
            yield Fault((*(ways_in.get(vrf) or ways_out[vrf]), "vrf"), cause, warning=True)


def _wide(route: Route) -> int:
    """The prefix length below which a route that starts in a reserved block reaches beyond it."""
    if route.prefix.version == 6:
        return 16
    return 8 if route.prefix[0].packed[0] < 224 else 3


def _zero_checksum_mode(tunnel: Tunnel) -> bool:
    return tunnel.type == "mpls-udp" and tunnel.local.version == 6 and not tunnel.sums_udp
