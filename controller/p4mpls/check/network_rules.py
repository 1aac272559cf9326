"""The rules for a whole change: each switch's own, and those that tie switches to each other."""

from collections.abc import Iterator
from dataclasses import replace

from p4mpls.check.checking import Checking, route_path
from p4mpls.check.security_rules import far_end_fault
from p4mpls.check.service_rules import shared_cable_faults
from p4mpls.check.switch_rules import rib_faults
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.lab_rules import lab_faults
from p4mpls.model.network import Network, Tunnel
from p4mpls.model.quoting import quoted
from p4mpls.rib.network import Change, Ribs
from p4mpls.rib.rib import Rib
from p4mpls.rib.table import Source


def change_faults(change: Change) -> Iterator[Fault]:
    """All the faults of a network that was valid before, and the warnings of what was touched."""
    ribs, deltas = change.after, change.deltas
    if not ribs.switches:
        yield Fault(("switches",), "there is no switch")
    yield from ribs.meshes.faults
    for name, delta in deltas.items():
        if ribs.serves(name):
            rib = ribs.switches[name]
            yield from _blamed(ribs, rib, rib_faults(Checking(rib, set(), delta)))
    if any(delta.settings for delta in deltas.values()):
        yield from _devices(ribs)
        yield from shared_cable_faults(ribs)
    for (name, title), tunnel in _tunnels_with_far_ends(change).items():
        yield from _blamed(ribs, ribs.switches[name], list(_far_end(ribs, title, tunnel)))
    if ribs.lab and (change.is_structural or any(each.interfaces for each in deltas.values())):
        switches = {name: rib.switch for name, rib in ribs.switches.items()}
        yield from lab_faults(Network.model_construct(version=1, switches=switches), ribs.lab)


def _blamed(ribs: Ribs, rib: Rib, faults: list[Fault]) -> Iterator[Fault]:
    """Start each path at the top of the file. A fault in what a VPN added is the VPN's."""
    share = ribs.meshes.shares.get(rib.name)
    blame: dict[KeyPath, tuple[str, str]] = dict(share.blame) if share and faults else {}
    if share and any(fault.path[0] == "routes" for fault in faults):
        for slot, candidates in rib.route_table.slots.items():
            if candidates[0].source is Source.VPN:
                blame[route_path(slot)] = "vpns", slot[0]
    told: set[tuple[KeyPath, str]] = set()
    for fault in faults:
        if vpn := blame.get(fault.path[:2]):
            if (vpn, fault.cause) not in told:  # A site's tunnels are all alike.
                told.add((vpn, fault.cause))
                asker = (ribs.vpns if vpn[0] == "vpns" else ribs.wires)[vpn[1]]
                key = fault.path[2:] if fault.path[-1] in asker.tunnel_keys else ()
                yield replace(fault, path=(*vpn, *key), cause=f"on {rib.name}, {fault.cause}")
        else:
            yield replace(fault, path=("switches", rib.name, *fault.path))


def _devices(ribs: Ribs) -> Iterator[Fault]:
    devices: dict[object, str] = {}
    for name, rib in ribs.switches.items():
        address, device = rib.switch.p4runtime.address, rib.switch.p4runtime.device_id
        if (first := devices.setdefault((address, device), name)) != name and address:
            cause = f"switch {first!r} is device {device} at {quoted(address)} too"
            yield Fault(("switches", name, "p4runtime", "address"), cause)


def _tunnels_with_far_ends(change: Change) -> dict[tuple[str, str], Tunnel]:
    """The tunnels that need a far end, and that have changed or whose far end may have."""
    switches, found = change.after.switches, {}
    gone = [rib for name, rib in change.before.switches.items() if name not in switches]
    changed = [tunnel for rib in gone for tunnel in rib.switch.tunnels.values()]
    for name, delta in change.deltas.items():
        for title, old in delta.tunnels.items():
            if new := switches[name].switch.tunnels.get(title):
                found[name, title] = new
            changed += filter(None, (old, new))
    # When all switches are new, all their tunnels are here already.
    for tunnel in changed if change.before.switches else ():
        for name, rib in switches.items() if tunnel.destination else ():
            mirrored = rib.tunnels_between(tunnel.remote.network_address, tunnel.local)
            found |= {(name, title): far for title, far in mirrored.items()}
    return {
        (name, title): tunnel
        for (name, title), tunnel in found.items()
        if (tunnel.breaker or tunnel.security)
        and title not in switches[name].tunnel_sources[Source.BGP]
    }


def _far_end(ribs: Ribs, name: str, tunnel: Tunnel) -> Iterator[Fault]:
    if tunnel.breaker and tunnel.destination and not ribs.far_end(tunnel):
        cause = (
            "'breaker' needs the far end's counters, and no switch of this network has a"
            f" tunnel like it from '{tunnel.destination}' to '{tunnel.local}'"
        )
        yield Fault(("tunnels", name, "breaker"), cause)
    if fault := far_end_fault(("tunnels", name), tunnel, ribs):
        yield fault
