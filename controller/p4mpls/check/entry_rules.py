"""The rules for routes and labels, and for their next hops, paths and branches."""

from ipaddress import IPv4Address
from typing import Any

from p4mpls.check import bfd_rules, tofino_rules
from p4mpls.check.checking import Checking, Faults, label_path, route_path
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.links import Link
from p4mpls.model.network import (
    LabelBranch,
    LabelEntry,
    NextHop,
    Pushing,
    Route,
    RouteBranch,
    Swapping,
)
from p4mpls.model.targets import chip_of
from p4mpls.model.values import DEFAULT_VRF, broadcast_of, is_host, is_link_scoped
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.path_lists import PathList
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source, Table

_BRANCHES = (RouteBranch, LabelBranch)
# The first bytes of IPv4 addresses that are all unicast and routable.
_ORDINARY = frozenset(range(1, 224)) - {127, 169}
_OF_ONE_HOP = (
    *("via", "interface", "onlink", "tunnel", "recursive", "mtu", "push", "swap", "pop"),
    "bfd",
)


def entry_faults(check: Checking) -> Faults:
    """Of the routes and labels that were touched. A path list that is valid is so for all."""
    rib, is_tofino = check.routing, chip_of(check.switch.p4runtime.target)
    routes, subnets = rib.route_table.slots, rib.attached.subnets
    for slot in check.delta.routes:
        is_ordinary = slot[1] == 4 and slot[2] >> 24 in _ORDINARY and slot[3] < 32
        for source, route, _ in routes.get(slot, ()):
            is_plain = is_ordinary and not (route.replicate or slot in subnets)
            if not is_plain and source is not Source.BGP and isinstance(route, Route):
                yield from _prefix_faults(check, route_path(slot), route, source)

    def faults_of(at: KeyPath, entry: Route | LabelEntry, paths: PathList) -> Faults:
        if isinstance(entry, Route):
            yield from _route_faults(check, at, entry)
            if entry.lookup and (circle := rib.resolutions[paths].problem):
                yield Fault((*at, "lookup"), f"{entry.lookup!r}: {circle}")
        elif isinstance(entry, Circuit):
            yield from _pseudowire_faults(check, at, entry)
            return
        else:
            yield from label_faults(check, at, entry)
        if is_tofino:
            yield from tofino_rules.entry_faults(check.switch, at, entry)

    users: list[tuple[PathList, Any]] = []
    for paths in check.delta.path_lists:
        faults = list(faults_of((), paths.sample, paths))
        if paths.is_recursive and check.routes_known and all(each.warning for each in faults):
            yield from _unresolved(check, paths)
        if faults:
            users += ((paths, slot) for slot in rib.users[paths])
    # Routes by VRF and prefix, and then labels, in whatever order they were resolved.
    users.sort(key=lambda each: (not each[0].is_route, each[1][0] or "", each[1][1:]))
    for paths, slot in users:
        table: Table[Any] = rib.route_table if paths.is_route else rib.label_table
        at = route_path(slot) if paths.is_route else label_path(slot)
        for each in table.slots[slot]:
            yield from faults_of(at, each.entry, paths) if each.paths is paths else ()


def _unresolved(check: Checking, paths: PathList) -> Faults:
    """One warning stands for all the entries that share a path list, which may be a whole table."""
    rib, entry = check.routing, paths.sample
    resolution, users = rib.resolutions[paths], rib.users[paths]
    is_dropped = resolution.drop and not paths.is_route
    cause = "the route to its address drops" if is_dropped else resolution.problem
    if cause and users and not getattr(entry, "lookup", None):
        slot, more = next(iter(users)), len(users) - 1
        at = route_path(slot) if paths.is_route else label_path(slot)
        others = f", nor {'is' if more == 1 else 'are'} {more:,} more like it" * bool(more)
        where = *at, "recursive" if entry.recursive else "paths"
        yield Fault(where, f"it is not installed{others}: {cause}", warning=True)


def route_faults(check: Checking, at: KeyPath, route: Route) -> Faults:
    yield from _prefix_faults(check, at, route, Source.CONFIGURED)
    yield from _route_faults(check, at, route)


def _route_faults(check: Checking, at: KeyPath, route: Route) -> Faults:
    if route.source and not route.replicate:
        yield Fault((*at, "from"), f"{route.source!r} is for a route with replicate")
    yield from check.named((*at, "from"), "interface", route.source)
    link = check.switch.interfaces.get(route.source or "")
    if link and link.vrf != route.vrf:
        cause = f"{route.source!r} is in the VRF {link.vrf!r}, and the route in {route.vrf!r}"
        yield Fault((*at, "from"), cause)
    if route.drop or route.lookup:
        yield from _no_next_hop(at, route)
        return
    yield from _one_form(at, route)
    for where, hop in zip(_places(at, route), route.hops, strict=True):
        yield from _pushing(check, where, hop, route.vrf)


def label_faults(check: Checking, at: KeyPath, entry: LabelEntry) -> Faults:
    yield from check.named((*at, "space"), "label space", entry.space)
    if entry.ends_here:
        yield from _ending(at, entry)
        return
    for key, value in (("vrf", entry.vrf != DEFAULT_VRF and entry.vrf), ("space", entry.space)):
        if value:
            cause = f"{value!r} is for a label that is popped and looked past, with no next hop"
            cure = "recursive: {address, vrf}" if entry.recursive else "a next hop's interface"
            yield Fault((*at, key), cause + f"; name {cure} instead" * (key == "vrf"))
            return
    yield from _one_form(at, entry)
    for where, hop in zip(_places(at, entry), entry.hops, strict=True):
        yield from _swap_or_pop(where, hop)
        yield from _next_hop(check, where, hop, DEFAULT_VRF, "swap")


def _pseudowire_faults(check: Checking, at: KeyPath, entry: Circuit) -> Faults:
    config = entry.config
    if config.paths and config.push:
        yield Fault((*at, "push"), "'push' belongs in each path, and not beside them")
    yield from _one_form(at, entry.model_copy(update={"swap": ()}))
    if entry.ends_here:
        yield Fault(at, "a pseudowire needs a next hop: via, tunnel, recursive or paths")
    for where, hop in zip(_places(at, entry), entry.hops, strict=False):
        yield from _next_hop(check, where, hop, DEFAULT_VRF, "push")


def _prefix_faults(check: Checking, at: KeyPath, route: Route, source: Source) -> Faults:
    prefix, at, attached = route.prefix, (*at, "prefix"), check.routing.attached
    start = prefix.network_address
    is_ordinary = isinstance(start, IPv4Address) and int(start) >> 24 in _ORDINARY
    if (route.replicate or not is_ordinary) and (cause := _special_prefix_fault(route)):
        yield Fault(at, cause)
    elif source is not Source.CONFIGURED:
        return
    elif prefix.prefixlen == prefix.max_prefixlen and attached.owns(route.vrf, start):
        yield Fault(at, f"'{prefix}' is the switch's own address")
    elif link := attached.subnets.get(slot_of(route.vrf, prefix)):
        cause = f"'{prefix}' is the subnet of interface {link.name!r}"
        yield Fault(at, f"{cause}, so this route counts only while that is disabled", warning=True)


def _special_prefix_fault(route: Route) -> str | None:
    prefix, start = route.prefix, route.prefix.network_address
    if start.is_multicast and prefix.is_multicast:
        if is_link_scoped(prefix):
            return f"'{prefix}' stays on one link, and is never routed"
        if not route.replicate:
            return f"'{prefix}' is multicast, so the route needs replicate"
    elif route.replicate:
        return f"'{prefix}' is not multicast, so the route cannot have replicate"
    elif (start.is_link_local and prefix.is_link_local) or not (
        is_host(start) or prefix.prefixlen < _wide(route)
    ):
        return f"'{prefix}' is reserved, and is never routed"
    return None


def _wide(route: Route) -> int:
    """The prefix length below which a route that starts in a reserved block reaches beyond it."""
    if route.prefix.version == 6:
        return 16
    return 8 if route.prefix[0].packed[0] < 224 else 3


def _places(at: KeyPath, entry: Route | LabelEntry) -> list[KeyPath]:
    key = "paths" if entry.paths else "replicate" if entry.replicate else None
    return [(*at, key, index) for index in range(len(entry.hops))] if key else [at]


def _no_next_hop(at: KeyPath, route: Route) -> Faults:
    kind = "drop" if route.drop else "lookup"
    for key in (*_OF_ONE_HOP, "paths", "replicate", *["lookup"] * bool(route.drop)):
        if getattr(route, key, None):
            yield Fault((*at, key), f"{key!r} and {kind!r}: give only one")


def _one_form(at: KeyPath, entry: Route | LabelEntry) -> Faults:
    if entry.paths and entry.replicate:
        yield Fault((*at, "replicate"), "'replicate' and 'paths': give only one")
    elif entry.paths or entry.replicate:
        each = "path" if entry.paths else "branch"
        for key in _OF_ONE_HOP:
            if getattr(entry, key, None):
                yield Fault((*at, key), f"{key!r} belongs in each {each}, and not beside them")
        if entry.paths and all(path.backup for path in entry.paths):
            yield Fault((*at, "paths"), "every path is a backup; one at least must not be")


def _pushing(check: Checking, at: KeyPath, hop: Pushing, vrf: str) -> Faults:
    yield from _next_hop(check, at, hop, vrf, "push")
    tunnel = check.switch.tunnels.get(hop.tunnel or "")
    if tunnel and not tunnel.carries_ip and not hop.push:
        cause = f"{hop.tunnel!r} is an {tunnel.type} tunnel, so the route needs push"
        yield Fault((*at, "tunnel"), cause)
    if hop.mtu and not hop.push:
        yield Fault((*at, "mtu"), f"{hop.mtu} is an LSP's MTU, so the route needs push")
    if isinstance(hop, RouteBranch) and hop.upstream and not hop.push:
        yield Fault((*at, "upstream"), "'true' is about the top label, so the branch needs push")


def _swap_or_pop(at: KeyPath, hop: Swapping) -> Faults:
    if hop.pop == bool(hop.swap):
        yield Fault(at, "a label needs either swap or pop: true, and not both")


def _ending(at: KeyPath, entry: LabelEntry) -> Faults:
    yield from _swap_or_pop(at, entry)
    if entry.swap and not entry.pop:
        yield Fault((*at, "swap"), f"{list(entry.swap)} needs a next hop: via or tunnel")
    if entry.mtu:
        yield Fault((*at, "mtu"), f"{entry.mtu} needs a next hop: via or tunnel")
    if entry.bfd:
        yield Fault((*at, "bfd"), "'bfd' needs a next hop: via or tunnel")
    if entry.onlink:
        yield Fault((*at, "onlink"), "'true' needs both via and interface")
    if entry.space and entry.vrf != DEFAULT_VRF:
        yield Fault((*at, "vrf"), f"{entry.vrf!r} and space {entry.space!r}: give only one")


def _next_hop(check: Checking, at: KeyPath, hop: NextHop, vrf: str, labels_key: str) -> Faults:
    links = check.routing.attached.configured
    is_branch, link = isinstance(hop, _BRANCHES), links.get(hop.interface or "")
    # A PPP link has one neighbour. An interface that is not known is reported as such.
    is_connected = isinstance(hop, Route) and not hop.push
    stands_alone = is_branch or is_connected or link is None or link.config.ppp
    if isinstance(hop, _BRANCHES) and hop.upstream and (hop.via or hop.tunnel):
        cause = "'true' is for a branch with interface and no via; a tunnel has its own upstream"
        yield Fault((*at, "upstream"), cause)
    if hop.bfd:
        yield from bfd_rules.hop_faults(check, at, hop, vrf)
    if hop.onlink and not (hop.via and hop.interface):
        yield Fault((*at, "onlink"), "'true' needs both via and interface")
    elif hop.recursive:
        yield from _recursive(at, hop)
    elif hop.via and hop.tunnel:
        yield Fault((*at, "via"), f"'{hop.via}' and tunnel {hop.tunnel!r}: give only one")
    elif hop.interface and not hop.via and (hop.tunnel or not stands_alone):
        yield Fault((*at, "interface"), f"{hop.interface!r} needs via")
    elif hop.interface and hop.interface not in links:
        yield from check.named((*at, "interface"), "interface", hop.interface)
    elif hop.via and check.addresses_known:
        try:
            link = links[check.routing.attached.neighbor(hop, vrf).interface]
        except ValueError as error:
            yield Fault((*at, "via"), str(error))
        if hop.onlink and link and any(hop.via == broadcast_of(net) for _, net in link.routable):
            yield Fault((*at, "via"), f"'{hop.via}' is the broadcast address of {link.name!r}")
    elif hop.tunnel:
        yield from _into_tunnel(check, at, hop, hop.tunnel, labels_key)
    elif not hop.via and not hop.interface:
        what = "a route" if isinstance(hop, Route) else "a branch" if is_branch else "a path"
        ways = "via, tunnel or interface" if is_branch else "via or tunnel"
        others = "; or else recursive, interface, lookup or drop" * isinstance(hop, Route)
        yield Fault(at, f"{what} needs a next hop: {ways}{others}")
    elif is_connected and link and not (hop.via or link.config.ppp) and link.config.vrf != vrf:
        cause = f"{link.name!r} is in the VRF {link.config.vrf!r}; use lookup: {link.config.vrf}"
        yield Fault((*at, "interface"), cause)
    elif isinstance(hop, Route) and link and not (hop.via or link.config.ppp):
        yield from _askable(check, (*at, "interface"), hop, link)
    if link and link.config.ppp:
        if hop.labels and not link.config.mpls:
            cause = f"{list(hop.labels)} needs MPLSCP, so {link.name!r} needs mpls: true"
            yield Fault((*at, labels_key), cause)
        if isinstance(hop, _BRANCHES) and hop.upstream:
            cause = f"'true' cannot be said on {link.name!r}: PPP has one code for all labels"
            yield Fault((*at, "upstream"), f"{cause} (RFC 5332 5)")


def _askable(check: Checking, at: KeyPath, route: Route, link: Link) -> Faults:
    """ARP and neighbour discovery need an address of the switch's own to ask from."""
    version, own = route.prefix.version, check.routing.own.get(route.vrf, ())
    can_ask = any(each.version == version for each in (*link.addresses, *own))
    if check.addresses_known and link.config.enabled and not can_ask:
        cause = f"{link.name!r} reaches only its listed neighbors, since the VRF {route.vrf!r} has"
        yield Fault(at, f"{cause} no IPv{version} address to ask from", warning=True)


def _recursive(at: KeyPath, hop: NextHop) -> Faults:
    assert hop.recursive is not None
    for key in ("via", "interface", "tunnel"):
        if getattr(hop, key):
            yield Fault((*at, key), f"{key!r} and 'recursive': give only one")
    if isinstance(hop, _BRANCHES):
        yield Fault((*at, "recursive"), "'recursive' is for routes, labels and paths, not branches")
    elif (address := hop.recursive.address).is_link_local:
        yield Fault((*at, "recursive"), f"'{address}' is link-local; give via and interface")


def _into_tunnel(check: Checking, at: KeyPath, hop: NextHop, name: str, labels_key: str) -> Faults:
    yield from check.named((*at, "tunnel"), "tunnel", name)
    if tunnel := check.switch.tunnels.get(name):
        if tunnel.destination is None:
            why = "its local is a group" if tunnel.local.is_multicast else "its remote is a prefix"
            yield Fault((*at, "tunnel"), f"{name!r} only receives, since {why}")
        if tunnel.type == "ipip" and hop.labels:
            cause = f"{list(hop.labels)} cannot go into {name!r}: ipip carries no labels"
            yield Fault((*at, labels_key), cause)
