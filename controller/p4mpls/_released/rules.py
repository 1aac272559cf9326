"""The functions that judged a whole switch or network, by way of the rules for a change."""

from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import replace
from typing import TypeVar

from p4mpls._released.vpns import Expansion
from p4mpls.check import load, tofino_rules
from p4mpls.check.black_holes import most_labels_on_ipv6
from p4mpls.check.checking import Checking, Faults, label_path
from p4mpls.check.network_rules import change_faults
from p4mpls.check.security_rules import far_end_fault
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Network, Switch
from p4mpls.model.peers import Peers
from p4mpls.rib.network import Change, Ribs
from p4mpls.rib.rib import Rib

T = TypeVar("T")


def network_faults(
    network: Network, expansion: Expansion, only: Collection[str] | None = None
) -> Iterator[Fault]:
    """`only` names the switches that have changed since the network was found valid."""
    (change := Change(Ribs())).load(network, expansion.labels)
    faults, known = list(change_faults(change)), list[Fault]()
    for name, switch in network.switches.items():
        faults = load._by_position(faults, name, switch, change.after.switches[name], set())
        if only is not None and name not in only:
            known += map(expansion.blame, faults_of_switch(name, expansion.switches[name], set()))
    return (fault for fault in faults if fault not in known)


def faults_of_switch(name: str, switch: Switch, left_out: set[KeyPath]) -> Iterator[Fault]:
    return iter(load.switch_faults(name, switch, left_out))


def switch_faults(name: str, switch: Switch, left_out: set[KeyPath]) -> list[Fault]:
    """Their paths are relative to the switch."""
    return [replace(each, path=each.path[2:]) for each in faults_of_switch(name, switch, left_out)]


def far_end_faults(switches: Mapping[str, Switch], peers: Peers) -> Faults:
    ribs = Expansion(dict(switches)).ribs
    for name, switch in switches.items():
        for title, tunnel in switch.tunnels.items():
            if fault := far_end_fault(("switches", name, "tunnels", title), tunnel, ribs):
                yield fault


def tofino_faults(switch: Switch) -> Iterator[Fault]:
    yield from tofino_rules.settings_faults(switch)
    for index, route in enumerate(switch.routes):
        yield from tofino_rules.entry_faults(switch, ("routes", index), route)
    for space, label, entry in switch.all_labels():
        yield from tofino_rules.entry_faults(switch, label_path((space, label)), entry)
    for name, tunnel in switch.tunnels.items():
        yield from tofino_rules.tunnel_faults(name, tunnel)


def labels_on_ipv6(routing: Rib) -> dict[str, int]:
    counts = {name: most_labels_on_ipv6(routing, name) for name in routing.switch.tunnels}
    return {name: count for name, count in counts.items() if count is not None}


def once(
    self: Checking,
    kind: Hashable,
    rule: Callable[[Checking, KeyPath, T], Faults],
    at: KeyPath,
    item: T,
) -> Faults:
    """Apply a rule, unless another item of this kind has passed it. None is no kind."""
    passed = vars(self).setdefault("_passed", set())
    faults = [] if kind in passed else list(rule(self, at, item))
    if not faults and kind is not None:
        passed.add(kind)
    return iter(faults)


def _used_tunnels(self: Checking) -> set[str]:
    used = {name for name in self.switch.tunnels if self.routing.path_lists_into(name)}
    vars(self)["used_tunnels"] = used
    return used


used_tunnels = property(_used_tunnels)
