"""The rules that tie one part of a switch to another."""

from p4mpls.model import black_holes
from p4mpls.model.checking import Checking, Faults
from p4mpls.model.dump import dump
from p4mpls.model.entry_rules import label_faults, route_faults
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Switch
from p4mpls.model.routing import Link, Routing
from p4mpls.model.security_rules import security_faults
from p4mpls.model.tofino_rules import tofino_faults
from p4mpls.model.tunnel_rules import all_tunnel_faults
from p4mpls.model.values import DEFAULT_VRF


def switch_faults(name: str, switch: Switch, left_out: set[KeyPath]) -> list[Fault]:
    check = Checking(Routing(name, switch), left_out)
    faults = list(_faults(check))
    if not left_out and all(fault.warning for fault in faults):
        faults += _black_holes(check.routing)
    return faults


def _label_path(space: str | None, label: int) -> KeyPath:
    return ("labels", str(label)) if space is None else ("label_spaces", space, str(label))


def _faults(check: Checking) -> Faults:
    switch = check.switch
    if (tls := switch.p4runtime.tls) and bool(tls.cert) != bool(tls.key):
        yield Fault(("p4runtime", "tls"), "'cert' and 'key' go together: give both, or neither")
    for link in check.routing.links.values():
        yield from _interface(check, ("interfaces", link.name), link)
    places = (i for i in range(1 << 62) if ("routes", i) not in check.left_out)
    for route, index in zip(switch.routes, places, strict=False):
        yield from route_faults(check, ("routes", index), route)
    for space, label, entry in switch.all_labels():
        yield from label_faults(check, _label_path(space, label), entry)
    yield from all_tunnel_faults(check)
    yield from security_faults(check)
    if switch.p4runtime.target == "tofino":
        yield from tofino_faults(switch)
    yield from _lonely_vrfs(switch)


def _interface(check: Checking, at: KeyPath, link: Link) -> Faults:
    config, routing = link.config, check.routing
    if config.port == check.switch.p4runtime.punt_port:
        yield Fault((*at, "port"), f"{config.port} is the CPU port")
    elif (other := routing.by_port[config.port, config.vlan_key]) is not link:
        vlan = f" and vlan {dump(config.vlan)}" if config.vlan else ""
        yield Fault((*at, "port"), f"interface {other.name!r} has port {config.port}{vlan} too")
    for index, own in enumerate(config.addresses):
        first = routing.at(config.vrf, own.network)
        if isinstance(first, Link) and first is not link:
            cause = f"'{own}' shares its subnet with {first.name!r}, which gets the route"
            yield Fault((*at, "addresses", index), cause, warning=True)
    for address in config.neighbors:
        if not link.facing(address):
            cause = f"'{address}' is no other machine's address on a subnet of this interface"
            yield Fault((*at, "neighbors", str(address)), cause)
    yield from check.named((*at, "space"), "label space", config.space)
    for key in ("space", "neighbors") if config.ppp else ():
        if getattr(config, key):
            yield Fault((*at, key), f"{key!r} is for Ethernet, and this is a PPP link")
    if config.space and not config.mpls:
        cause = f"{config.space!r} is of no use, since without mpls: true no labels are accepted"
        yield Fault((*at, "space"), cause, warning=True)


def _black_holes(routing: Routing) -> Faults:
    for name, labels in black_holes.labels_on_ipv6(routing).items():
        if cause := black_holes.describe(routing, name, labels, {}):
            yield Fault(("tunnels", name), cause, warning=True)


def _lonely_vrfs(switch: Switch) -> Faults:
    """Naming a VRF makes it, so a misspelt name shows only as a VRF that is of no use."""
    attached = {DEFAULT_VRF, *(interface.vrf for interface in switch.interfaces.values())}
    ways_out = {route.vrf: ("routes", i) for i, route in enumerate(switch.routes)}
    ways_in: dict[str, KeyPath] = {t.vrf: ("tunnels", n) for n, t in switch.tunnels.items()}
    ways_in |= {entry.vrf: _label_path(space, n) for space, n, entry in switch.all_labels()}
    for vrf in sorted((ways_in.keys() ^ ways_out.keys()) - attached):
        lacks = "no route" if vrf in ways_in else "no label or tunnel that leads into it"
        cause = f"the VRF {vrf!r} has no interface, and {lacks}"
        yield Fault((*(ways_in.get(vrf) or ways_out[vrf]), "vrf"), cause, warning=True)
