"""Turns `vpns` into the tunnels, labels and routes that join each VPN's sites."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelEntry, Network, Route, Site, Switch, Tunnel, Vpn
from p4mpls.model.peers import Peers
from p4mpls.model.values import DEFAULT_VRF, Address, Subnet

LABELS = range(900_000, 1_000_000)

# By VPN and switch.
Labels = dict[tuple[str, str], int]


@dataclass
class Additions:
    """What VPNs add to one switch. The first VPN to need each thing is to blame for its faults."""

    tunnels: dict[str, Tunnel] = field(default_factory=dict)
    labels: dict[int, LabelEntry] = field(default_factory=dict)
    routes: list[Route] = field(default_factory=list)
    blame: dict[KeyPath, str] = field(default_factory=dict, compare=False)


@dataclass
class Expansion:
    switches: dict[str, Switch]
    added: dict[str, Additions] = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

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
    """Labels that are `allocated` already stay. A new one follows from the VPN's name."""
    made = Expansion(dict(network.switches))
    # Those with ESP come first, so that the others share their tunnels.
    for name in sorted(network.vpns, key=lambda name: (not network.vpns[name].esp, name)):
        mesh = _Mesh(network.switches, name, network.vpns[name], made)
        if mesh.is_valid():
            mesh.add(allocated)
    for name, added in made.added.items():
        switch = made.switches[name]
        made.switches[name] = switch.model_copy(
            update={
                "tunnels": switch.tunnels | added.tunnels,
                "labels": switch.labels | added.labels,
                "routes": (*switch.routes, *added.routes),
            }
        )
    return made


class _Mesh:
    def __init__(self, switches: dict[str, Switch], name: str, vpn: Vpn, made: Expansion) -> None:
        self._switches, self._name, self._vpn, self._made = switches, name, vpn, made
        self._ends: dict[str, Address] = {}

    def is_valid(self) -> bool:
        at, faults, before = ("vpns", self._name), self._made.faults, len(self._made.faults)
        if self._name.lower() == DEFAULT_VRF:
            faults.append(Fault(at, f"{self._name!r} is the core's VRF; choose another name"))
        if not self._vpn.sites:
            faults.append(Fault((*at, "sites"), "has no value"))
        if self._vpn.esp and not self._vpn.esp.is_automatic:
            faults.append(
                Fault((*at, "esp"), "a VPN has automatic keys; only a tunnel takes others")
            )
        for index, site in enumerate(self._vpn.sites):
            if cause := self._add_site(site):
                faults.append(Fault((*at, "sites", index), cause))
        return len(faults) == before

    def _add_site(self, site: Site) -> str | None:
        if (switch := self._switches.get(site.switch)) is None:
            return f"there is no switch named {site.switch!r}"
        if site.switch in self._ends:
            return f"{site.switch!r} is repeated"
        if not any(interface.vrf == self._name for interface in switch.interfaces.values()):
            return f"{site.switch!r} has no interface with vrf: {self._name}"
        versions = {end.version for end in self._ends.values()} or {4, 6}
        choices = [site.local] if site.local else switch.loopbacks
        if not (end := next((each for each in choices if each.version in versions), None)):
            family = f"IPv{min(versions)} " * (len(versions) == 1)
            return f"{site.switch!r} needs an {family}address for its tunnels: a loopback, or local"
        self._ends[site.switch] = end
        return None

    def add(self, allocated: Mapping[tuple[str, str], int]) -> None:
        labels = (
            {} if self._vpn.type == "ipip" else {s: self._label(s, allocated) for s in self._ends}
        )
        offers: dict[Subnet, list[str]] = {}
        taken: dict[str, set[Subnet]] = {}
        for site in sorted(self._ends):
            offered, taken[site] = self._prefixes(self._switches[site])
            for prefix in offered:
                offers.setdefault(prefix, []).append(site)
        for site in self._ends:
            added = self._made.added.setdefault(site, Additions())
            hops: dict[str, dict[str, Any]] = {
                peer: {"tunnel": self._tunnel(site, peer), "push": labels.get(peer)}
                for peer in self._ends
                if peer != site
            }
            for prefix, peers in offers.items():
                if prefix not in taken[site]:
                    way = (
                        hops[peers[0]]
                        if len(peers) == 1
                        else {"paths": [hops[p] for p in peers[:64]]}
                    )
                    index = len(self._switches[site].routes) + len(added.routes)
                    added.blame["routes", index] = self._name
                    added.routes.append(
                        Route.model_validate({"prefix": prefix, "vrf": self._name, **way})
                    )

    def _prefixes(self, switch: Switch) -> tuple[list[Subnet], set[Subnet]]:
        """What a site offers the others, and all that it has a route of its own for."""
        interfaces = (each for each in switch.interfaces.values() if each.vrf == self._name)
        offered = [o.network for i in interfaces for o in i.addresses if not o.is_link_local]
        routes = [route for route in switch.routes if route.vrf == self._name]
        offered += (r.prefix for r in routes if not r.replicate and all(h.via for h in r.hops))
        return list(dict.fromkeys(offered)), {*offered, *(route.prefix for route in routes)}

    def _label(self, site: str, allocated: Mapping[tuple[str, str], int]) -> int:
        added, written = self._made.added.setdefault(site, Additions()), self._switches[site].labels
        if (label := allocated.get((self._name, site))) is None:
            kept = {number for (_, switch), number in allocated.items() if switch == site}
            start = zlib.crc32(self._name.encode())
            choices = (LABELS[(start + step) % len(LABELS)] for step in range(len(LABELS)))
            free = (
                n for n in choices if n not in written and n not in added.labels and n not in kept
            )
            label = next(free, LABELS[0])
        if label in written:
            cause = f"{label} is the label of the VPN {self._name!r}"
            self._made.faults.append(Fault(("switches", site, "labels", str(label)), cause))
        self._made.labels[self._name, site] = label
        added.labels[label] = LabelEntry(pop=True, vrf=self._name, secured=bool(self._vpn.esp))
        added.blame["labels", str(label)] = self._name
        return label

    def _tunnel(self, site: str, peer: str) -> str:
        """VPNs share an MPLS tunnel with each other, and with one that the file has already."""
        kind, added = self._vpn.type, self._made.added[site]
        wanted: dict[str, Any] = {
            "type": kind,
            "local": self._ends[site],
            "remote": self._ends[peer],
        }
        # RFC 7510 6: a checksum keeps a corrupt label from leading into the wrong VPN.
        wanted |= {"udp_checksum": True} if kind == "mpls-udp" else {}
        wanted |= {"esp": self._vpn.esp} if self._vpn.esp else {}
        tunnel = Tunnel.model_validate(wanted | ({"vrf": self._name} if kind == "ipip" else {}))
        known = self._switches[site].tunnels | added.tunnels
        for name, other in known.items():
            is_same = all(getattr(other, key) == getattr(tunnel, key) for key in _SAME_TUNNEL)
            if is_same and (other.security or not tunnel.esp):
                return name
        name = f"{kind}-to-{peer}"[:55]
        if name in known:
            name += f"-{zlib.crc32(f'{tunnel.local} {tunnel.remote} {tunnel.vrf}'.encode()):08x}"
        added.tunnels[name], added.blame["tunnels", name] = tunnel, self._name
        return name


_SAME_TUNNEL = ("type", "local", "remote", "vrf", "key", "upstream")
