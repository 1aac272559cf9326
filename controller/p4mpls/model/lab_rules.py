"""The rules that tie a lab's machines and links to each other and to the switches."""

import re
from collections.abc import Iterator, Mapping

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.lab import Lab, Machine, split_end
from p4mpls.model.network import Network, Switch
from p4mpls.model.quoting import quoted

# These become Linux interface names, and words at the Mininet prompt.
_NODE = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,9}")
_DEVICE = re.compile(r"(?!lo$|all$|default$)[A-Za-z][A-Za-z0-9_-]{0,14}")


def lab_faults(network: Network, lab: Lab) -> Iterator[Fault]:
    nodes: dict[str, set[str]] = {}
    places: dict[str, KeyPath] = {}
    groups: dict[str, Mapping[str, Switch | Machine]] = {
        "switches": network.switches,
        "hosts": lab.hosts,
        "routers": lab.routers,
    }
    for group, members in groups.items():
        for name, node in members.items():
            at: KeyPath = (group, name) if group == "switches" else ("lab", group, name)
            if name in nodes:
                yield Fault(at, f"another node is named {quoted(name)}")
            elif not _NODE.fullmatch(name):
                cause = "in a lab, a node's name is a letter and up to 9 letters, digits, - or _"
                yield Fault(at, f"{quoted(name)}: {cause}")
            nodes.setdefault(name, set(node.interfaces))
            places.setdefault(name, at)
            if isinstance(node, Machine):
                yield from _machine(at, node)

    ports: dict[tuple[str, int], str] = {}
    linked: set[tuple[str, str]] = set()
    for index, link in enumerate(lab.links):
        at = ("lab", "links", index)
        if len(link) != 2:
            yield Fault(at, f"{quoted(list(link))} is not two ends, such as [h1.eth0, pe1.site]")
        for end in link:
            name, interface = split_end(end)
            if name not in nodes:
                yield Fault(
                    at, f"{quoted(end)}: there is no switch, host or router named {quoted(name)}"
                )
            elif interface not in nodes[name]:
                yield Fault(at, f"{quoted(end)}: {name} has no interface named {quoted(interface)}")
            elif (name, interface) in linked:
                yield Fault(at, f"{quoted(end)} is in more than one link")
            elif name in network.switches:
                port = network.switches[name].interfaces[interface].port
                if (other := ports.setdefault((name, port), interface)) != interface:
                    cause = (
                        f"{quoted(end)} shares port {port} with {other!r}, which has a link already"
                    )
                    yield Fault(at, cause)
            linked.add((name, interface))
    for end in lab.mtus:
        if split_end(end) not in linked:
            yield Fault(("lab", "mtus", end), f"{quoted(end)} is no end of a link")
    for name, machine in lab.machines.items():
        for interface in machine.interfaces:
            if (name, interface) not in linked:
                yield Fault((*places[name], "interfaces", interface), "no link has this interface")


def _machine(at: KeyPath, machine: Machine) -> Iterator[Fault]:
    for name in machine.interfaces:
        if not _DEVICE.fullmatch(name):
            yield Fault((*at, "interfaces", name), f"{quoted(name)} cannot name a Linux interface")
    if machine.groups and not machine.interfaces:
        yield Fault((*at, "groups"), "a machine needs an interface to join a group")
    addresses = [own for group in machine.interfaces.values() for own in group]
    for index, route in enumerate(machine.routes):
        here = (*at, "routes", index)
        if not route.via:
            yield Fault((*here, "via"), "has no value")
        for via in route.via:
            if via.version != route.prefix.version:
                yield Fault((*here, "via"), f"'{via}' is of another family than '{route.prefix}'")
            elif not any(via in own.network for own in addresses):
                yield Fault((*here, "via"), f"'{via}' is on no connected subnet")
        if route.source and not any(route.source == own.ip for own in addresses):
            yield Fault((*here, "source"), f"'{route.source}' is not this machine's address")
