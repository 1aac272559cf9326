"""The rules that tie one part of a switch to another."""

from p4mpls.check import black_holes, pseudowire_rules, tofino_rules
from p4mpls.check.bfd_rules import bfd_faults
from p4mpls.check.bgp_rules import bgp_faults
from p4mpls.check.checking import Checking, Faults, label_path, route_path
from p4mpls.check.entry_rules import entry_faults
from p4mpls.check.security_rules import security_faults
from p4mpls.check.service_rules import service_port_faults
from p4mpls.check.tunnel_rules import all_tunnel_faults
from p4mpls.model.dump import dump
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.targets import chip_of
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.rib.path_lists import PathList
from p4mpls.rib.slots import slot_of


def rib_faults(check: Checking) -> list[Fault]:
    faults = list(pseudowire_rules.relocated(check.routing, _faults(check)))
    if not check.left_out and all(fault.warning for fault in faults):
        faults += _black_holes(check)
    return faults


def _faults(check: Checking) -> Faults:
    switch, delta = check.switch, check.delta
    is_local = delta.settings or delta.interfaces or delta.spaces
    tls = switch.p4runtime.tls
    if delta.settings and tls and bool(tls.cert) != bool(tls.key):
        yield Fault(("p4runtime", "tls"), "'cert' and 'key' go together: give both, or neither")
    links = check.routing.attached.configured.values() if is_local else ()
    last = {link.place: link for link in links}
    for link in links:
        yield from _interface(check, ("interfaces", link.name), link, last[link.place])
    yield from entry_faults(check)
    yield from pseudowire_rules.pseudowire_faults(check)
    yield from all_tunnel_faults(check)
    yield from security_faults(check)
    yield from bgp_faults(check)
    yield from bfd_faults(check)
    yield from service_port_faults(check) if is_local else ()
    if chip_of(switch.p4runtime.target):
        yield from tofino_rules.settings_faults(switch) if is_local else ()
        for name, tunnel in check.tunnels.items():
            yield from tofino_rules.tunnel_faults(name, tunnel, switch)
    yield from _lonely_vrfs(check)
    yield from _unused_vrfs(check) if delta.settings else ()


def _interface(check: Checking, at: KeyPath, link: Link, other: Link) -> Faults:
    """`other` is the last interface with the same port and tags."""
    config, routing = link.config, check.routing
    if config.port == check.switch.p4runtime.punt_port:
        yield Fault((*at, "port"), f"{config.port} is the CPU port")
    elif other is not link:
        vlan = f" and vlan {dump(config.vlan)}" if config.vlan else ""
        yield Fault((*at, "port"), f"interface {other.name!r} has port {config.port}{vlan} too")
    for index, own in enumerate(config.addresses):
        first = routing.attached.subnets.get(slot_of(config.vrf, own.network))
        if first and first is not link and config.enabled:
            cause = f"'{own}' shares its subnet with {first.name!r}, which gets the route"
            yield Fault((*at, "addresses", index), cause, warning=True)
    for address in config.neighbors:
        if not (link.facing(address) or _is_reached_off_subnet(check, link, address)):
            cause = f"'{address}' is no other machine's address on a subnet of this interface"
            is_own = link.owns(address) or routing.is_broadcast(config.vrf, address)
            cause += ", and no route leads to it by onlink or interface" * (not is_own)
            yield Fault((*at, "neighbors", str(address)), cause, warning=not is_own)
    if config.unnumbered:
        yield from _unnumbered(check, (*at, "unnumbered"), link)
    yield from check.named((*at, "space"), "label space", config.space)
    for key in ("space", "neighbors") if config.ppp else ():
        if getattr(config, key):
            yield Fault((*at, key), f"{key!r} is for Ethernet, and this is a PPP link")
    if config.space and not config.mpls:
        cause = f"{config.space!r} is of no use, since without mpls: true no labels are accepted"
        yield Fault((*at, "space"), cause, warning=True)


def _is_reached_off_subnet(check: Checking, link: Link, address: Address) -> bool:
    users = check.routing.dependents.of(("interface", link.name))
    hops = (hop for paths in users if isinstance(paths, PathList) for hop in paths.sample.hops)
    is_gateway = any(h.onlink and (h.via, h.interface) == (address, link.name) for h in hops)
    return is_gateway or check.routing.is_on_link(Neighbor(link.name, address))


def _unnumbered(check: Checking, at: KeyPath, link: Link) -> Faults:
    vrf = link.config.vrf
    if link.routable:
        yield Fault(at, f"'true' and the address '{link.routable[0][0]}': give only one")
    elif check.addresses_known and not check.routing.attached.loopbacks.get(vrf):
        cause = f"the VRF {vrf!r} has no loopback, so this interface has only a link-local address"
        yield Fault(at, cause, warning=True)


def _black_holes(check: Checking) -> Faults:
    for name in check.tunnels:
        if cause := black_holes.of_tunnel(check.routing, name, {}):
            yield Fault(("tunnels", name), cause, warning=True)


def _unused_vrfs(check: Checking) -> Faults:
    """A name that only `vrfs` has is probably misspelt."""
    rib = check.routing
    unused = check.switch.vrfs.keys() - rib.attached.in_vrf.keys() - {DEFAULT_VRF}
    if unused and not check.left_out:
        unused -= {vrf for t in check.switch.tunnels.values() for vrf in (t.vrf, t.underlay)}
        for vrf in sorted(unused.difference(*(paths.vrfs() for paths in rib.users))):
            cause = f"no interface, tunnel, route or label names the VRF {vrf!r}"
            yield Fault(("vrfs", vrf), cause, warning=True)


def _lonely_vrfs(check: Checking) -> Faults:
    """Naming a VRF makes it, so a misspelt name shows only as a VRF that is of no use."""
    rib = check.routing
    if not (lonely := (check.delta.vrfs & rib.vrfs.keys()) - rib.attached.vrfs):
        return
    ways_in: dict[str, KeyPath] = {}
    ways_out: dict[str, KeyPath] = {}
    for name, tunnel in check.switch.tunnels.items():
        ways_in[tunnel.vrf] = "tunnels", name, "vrf"
    for paths, users in rib.users.items():
        entry, slot = paths.sample, next(reversed(users))
        at = route_path(slot) if paths.is_route else label_path(slot)
        (ways_out if paths.is_route else ways_in)[entry.vrf] = *at, "vrf"
        for vrf in paths.vrfs() - {entry.vrf}:
            ways_in[vrf] = *at, "lookup" if getattr(entry, "lookup", None) else "recursive"
    for vrf in sorted((ways_in.keys() ^ ways_out.keys()) & lonely):
        lacks = "no route" if vrf in ways_in else "no label or tunnel that leads into it"
        cause = f"the VRF {vrf!r} has no interface, and {lacks}"
        yield Fault(ways_in.get(vrf) or ways_out[vrf], cause, warning=True)
