"""The rules that tie switches to each other."""

from collections.abc import Collection, Iterator
from dataclasses import replace

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.lab_rules import lab_faults
from p4mpls.model.network import Network, Switch
from p4mpls.model.peers import Peers
from p4mpls.model.quoting import quoted
from p4mpls.model.rules import switch_faults
from p4mpls.model.security_rules import far_end_faults
from p4mpls.model.vpns import Expansion


def network_faults(
    network: Network, expansion: Expansion, only: Collection[str] | None = None
) -> Iterator[Fault]:
    """`only` names the switches that have changed since the network was found valid."""
    if not network.switches:
        yield Fault(("switches",), "there is no switch")
    yield from expansion.faults
    devices: dict[object, str] = {}
    for name, switch in expansion.switches.items():
        if only is None or name in only:
            yield from map(expansion.blame, faults_of_switch(name, switch, set()))
        reach = switch.p4runtime
        first = devices.setdefault((reach.address, reach.device_id), name)
        if reach.address and first != name:
            cause = f"switch {first!r} is device {reach.device_id} at {quoted(reach.address)} too"
            yield Fault(("switches", name, "p4runtime", "address"), cause)
    yield from _breakers(expansion.switches, expansion.peers)
    yield from map(expansion.blame, far_end_faults(expansion.switches, expansion.peers))
    if network.lab:
        yield from lab_faults(network, network.lab)


def faults_of_switch(name: str, switch: Switch, left_out: set[KeyPath]) -> Iterator[Fault]:
    for fault in switch_faults(name, switch, left_out):
        yield replace(fault, path=("switches", name, *fault.path))


def _breakers(switches: dict[str, Switch], peers: Peers) -> Iterator[Fault]:
    for name, switch in switches.items():
        for title, tunnel in switch.tunnels.items():
            if tunnel.breaker and tunnel.destination and not peers.far_end(tunnel):
                cause = (
                    "'breaker' needs the far end's counters, and no switch of this network has a"
                    f" tunnel like it from '{tunnel.destination}' to '{tunnel.local}'"
                )
                yield Fault(("switches", name, "tunnels", title, "breaker"), cause)
