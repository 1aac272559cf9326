"""`expand` and what it returned, as views of a network's RIBs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, Network, Route, Switch, Tunnel
from p4mpls.model.peers import Peers
from p4mpls.rib.meshes import Labels
from p4mpls.rib.network import Ribs, ribs_of, spelt_out
from p4mpls.rib.rib import Rib
from p4mpls.rib.table import Source
from p4mpls.rib.vpn_source import routes_in_use


@dataclass
class Additions:
    """What VPNs add to one switch, and which VPN is to blame for each thing."""

    tunnels: dict[str, Tunnel] = field(default_factory=dict)
    labels: dict[int, LabelEntry] = field(default_factory=dict)
    routes: list[Route] = field(default_factory=list)
    blame: dict[KeyPath, str] = field(default_factory=dict, compare=False)


@dataclass
class Expansion:
    """A network's switches, with the tunnels, labels and routes that `vpns` stands for."""

    switches: dict[str, Switch]
    added: dict[str, Additions] = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    @cached_property
    def ribs(self) -> Ribs:
        return ribs_of(Network.model_construct(version=1, switches=self.switches))

    @cached_property
    def peers(self) -> Peers:
        return Peers(self.switches)

    def blame(self, fault: Fault) -> Fault:
        """A fault in what a VPN added is the VPN's."""
        switch, part = str(fault.path[1]), fault.path[2:4]
        if vpn := self.added.get(switch, Additions()).blame.get(part):
            return replace(fault, path=("vpns", vpn), cause=f"on {switch}, {fault.cause}")
        return fault


def expand(network: Network, allocated: Mapping[tuple[str, str], int]) -> Expansion:
    return expansion_of(ribs_of(network, dict(allocated)), network)


def expansion_of(ribs: Ribs, network: Network | None = None) -> Expansion:
    """Without the `network` that the RIBs came from, it is read back from them."""
    if network is None:
        switches = {name: _configured(rib) for name, rib in ribs.switches.items()}
        network = Network.model_construct(version=1, switches=switches)
    made = Expansion(spelt_out(network, ribs), {}, dict(ribs.meshes.labels), [*ribs.meshes.faults])
    made.ribs = ribs
    for name, share in ribs.meshes.shares.items():
        routes = list(routes_in_use(ribs.switches[name]).values())
        first = len(made.switches[name].routes) - len(routes)
        blame = {part: place[1] for part, place in share.blame.items()}
        blame |= {("routes", i): each.vrf for i, each in enumerate(routes, first)}
        made.added[name] = Additions(dict(share.tunnels), dict(share.labels), routes, blame)
    return made


def _configured(rib: Rib) -> Switch:
    routes = (rib.route_table.get(slot, Source.CONFIGURED) for slot in rib.route_table.slots)
    spaces: dict[str | None, dict[int, object]] = {n: {} for n in (None, *rib.switch.label_spaces)}
    for space, label in rib.labels:
        if found := rib.label_table.get((space, label), Source.CONFIGURED):
            spaces[space][label] = found.entry
    parts = {
        "tunnels": dict(rib.tunnel_sources[Source.CONFIGURED]),
        "routes": tuple(found.entry for found in routes if found),
        "labels": spaces.pop(None),
        "label_spaces": spaces,
    }
    return rib.switch.model_copy(update=parts)
