"""The rules for pseudowires and their attachment circuits. entry_rules.py has their next hops."""

from collections.abc import Iterable
from dataclasses import replace

from p4mpls.check.checking import Checking, Faults, label_path, route_path
from p4mpls.model.dump import dump
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.links import Link
from p4mpls.model.network import Interface
from p4mpls.model.targets import chip_of
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.rib import Rib
from p4mpls.rib.table import Source

_ROUTED_KEYS = (
    *("addresses", "unnumbered", "vrf", "mpls", "space"),
    *("boundary", "tcp_mss", "neighbors", "ppp"),
)
_FIRST_UNRESERVED = 16


def pseudowire_faults(check: Checking) -> Faults:
    """Those of a pseudowire itself are under its label, until `relocated` moves them."""
    rib, delta = check.routing, check.delta
    if not rib.circuits:
        return
    slots = ((None, each.config.label) for each in rib.circuits.values())
    if delta.settings or delta.interfaces or any(slot in delta.labels for slot in slots):
        on_port: dict[int, list[Link]] = {}
        for link in rib.attached.configured.values():
            on_port.setdefault(link.config.port, []).append(link)
        yield from _shared_labels(rib)
        for circuit in rib.circuits.values():
            yield from _own_faults(check, circuit)
            yield from _neighbours(circuit, on_port[circuit.port])
    for name in rib.circuits:
        yield from _used_for_routing(rib, name)


def relocated(rib: Rib, faults: Iterable[Fault]) -> Faults:
    """A fault of a label that an interface's `pseudowire` stands for is that key's."""
    written = {
        label_path((None, wire.label)): name
        for name, interface in (rib.switch.interfaces.items() if rib.circuits else ())
        if (wire := interface.pseudowire)
        and not rib.label_table.get((None, wire.label), Source.CONFIGURED)
    }
    for fault in faults:
        name = written.get(fault.path[:2])
        yield replace(fault, path=(*_place(name), *fault.path[2:])) if name else fault


def _push_faults(at: KeyPath, labels: tuple[int, ...]) -> Faults:
    if not labels:
        yield Fault(at, "a pseudowire needs push, with the far end's label last")
    elif labels[-1] < _FIRST_UNRESERVED:
        cause = f"{list(labels)} ends in a reserved label; the last must be the far end's"
        yield Fault((*at, "push"), cause)


def _place(interface: str) -> KeyPath:
    return "interfaces", interface, "pseudowire"


def _shared_labels(rib: Rib) -> Faults:
    first: dict[int, str] = {}
    for name, interface in rib.switch.interfaces.items():
        if wire := interface.pseudowire:
            at, slot = (*_place(name), "label"), (None, wire.label)
            if (other := first.setdefault(wire.label, name)) != name:
                yield Fault(at, f"{wire.label} is the label of the pseudowire on {other!r} too")
            elif rib.label_table.get(slot, Source.CONFIGURED):
                yield Fault(at, f"{wire.label} is in labels too")


def _own_faults(check: Checking, circuit: Circuit) -> Faults:
    interface = check.switch.interfaces[circuit.name]
    for key in _ROUTED_KEYS:
        if getattr(interface, key) != Interface.model_fields[key].default:
            cause = f"{key!r} is for a routed interface, and this one's frames go into a pseudowire"
            yield Fault(("interfaces", circuit.name, key), cause)
    at, paths = label_path((None, circuit.config.label)), circuit.config.paths
    for index, path in enumerate(paths):
        yield from _push_faults((*at, "paths", index), path.push)
    yield from () if paths else _push_faults(at, circuit.config.push)
    if chip_of(check.switch.p4runtime.target):
        cause = "a pseudowire is not in the Tofino pipelines; use the target builtin or bmv2"
        yield Fault(at, cause)


def _neighbours(circuit: Circuit, on_port: list[Link]) -> Faults:
    """The far end could send frames with the tags of any interface that lay within a circuit."""
    depth = len(circuit.tags)
    for link in on_port:
        if len(tags := link.config.tags) > depth and tags[:depth] == circuit.tags:
            whose = f"vlan {circuit.tags[0]} of port" if depth else "port"
            cause = (
                f"{dump(link.config.vlan)} lies within the pseudowire on {circuit.name!r}, which"
                f" takes every frame of {whose} {circuit.port}, whatever tags follow"
            )
            yield Fault(("interfaces", link.name, "vlan"), cause)


def _used_for_routing(rib: Rib, name: str) -> Faults:
    """Nothing but its pseudowire may send on an attachment circuit, or expect packets from it."""
    places: list[KeyPath] = []
    for user in rib.dependents.of(("interface", name)):
        if isinstance(user, str):
            places.append(("tunnels", user, "interface"))
        elif not user.is_learned:
            places += (route_path(s) if user.is_route else label_path(s) for s in rib.users[user])
    for at in sorted(places):
        yield Fault(at, f"{name!r} has a pseudowire, so nothing is routed by it")
