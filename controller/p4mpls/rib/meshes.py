"""Works out the tunnels and labels that join the sites of each VPN in `vpns`."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import CircuitEnd, Joining, LabelEntry, Site, Tunnel, Vpn
from p4mpls.model.security import Esp
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.rib.rib import Rib
from p4mpls.rib.table import Source

LABELS = range(900_000, 1_000_000)

# By VPN and switch.
Labels = dict[tuple[str, str], int]

_WRITTEN = (Source.CONFIGURED, Source.PSEUDOWIRE)
_SAME_TUNNEL = ("type", "vrf", "key", "upstream", "underlay", "other_port")
# A tunnel may leave these keys out, and then has the value of this attribute.
_IN_EFFECT = {"udp_checksum": "sums_udp", "fragment": "fragments"}


class Peer(NamedTuple):
    """How one site reaches another: the tunnel's name, and the far site's label if it has one."""

    tunnel: str
    label: int | None


# By site, and then by the site that it leads to.
Mesh = dict[str, dict[str, Peer]]


@dataclass
class Share:
    """What VPNs add to one switch. The first VPN to need each thing is to blame for its faults."""

    tunnels: dict[str, Tunnel] = field(default_factory=dict)
    labels: dict[int, LabelEntry] = field(default_factory=dict)
    blame: dict[KeyPath, tuple[str, str]] = field(default_factory=dict)
    # The names of its tunnels, by their two ends.
    by_ends: dict[tuple[Address, Address], list[str]] = field(default_factory=dict)
    # The VPN that has given a key, by the tunnel's name and that key.
    givers: dict[tuple[str, str], str] = field(default_factory=dict)


@dataclass
class Meshes:
    """The mesh of each valid VPN, each switch's share in them, and the faults of the others."""

    vpns: dict[str, Mesh] = field(default_factory=dict)
    shares: dict[str, Share] = field(default_factory=dict)
    labels: Labels = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)
    # The addresses at which the tunnels of VPNs end.
    ends: set[Address] = field(default_factory=set)
    # By switch and interface: the name in `pseudowires` that has it as an end, and the other end.
    wires: dict[tuple[str, str], tuple[str, CircuitEnd]] = field(default_factory=dict)


def meshes_of(vpns: Mapping[str, Vpn], ribs: Mapping[str, Rib], allocated: Labels) -> Meshes:
    """Labels that are `allocated` already stay. A new one follows from the VPN's name."""
    made = Meshes()
    # Those with ESP come first, so that the others share their tunnels.
    for name in sorted(vpns, key=lambda name: (not vpns[name].esp, name)):
        builder = Builder(ribs, name, vpns[name], made)
        if builder.is_valid():
            builder.add(allocated)
    return made


class Builder:
    """Checks one VPN, and adds its tunnels and labels to the meshes."""

    kind, noun, parts = "vpns", "VPN", "sites"

    def __init__(self, ribs: Mapping[str, Rib], name: str, vpn: Joining, made: Meshes) -> None:
        self._ribs, self._name, self._vpn, self._made = ribs, name, vpn, made
        self._ends: dict[str, Address] = {}
        # The name under which its labels are allocated.
        self._holder = name
        self._keys, self._refused = vpn.tunnel_keys, set[str]()

    def is_valid(self) -> bool:
        assert isinstance(self._vpn, Vpn)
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
        if (rib := self._ribs.get(site.switch)) is None:
            return f"there is no switch named {site.switch!r}"
        if site.switch in self._ends:
            return f"{site.switch!r} is repeated"
        if self._name not in rib.attached.in_vrf:
            return f"{site.switch!r} has no interface with vrf: {self._name}"
        return self._choose_address(rib, site.local)

    def _choose_address(self, rib: Rib, local: Address | None) -> str | None:
        versions = {end.version for end in self._ends.values()} or {4, 6}
        choices = [local] if local else rib.attached.loopbacks[DEFAULT_VRF]
        if not (end := next((each for each in choices if each.version in versions), None)):
            family = f"IPv{min(versions)} " * (len(versions) == 1)
            return f"{rib.name!r} needs an {family}address for its tunnels: a loopback, or local"
        self._ends[rib.name] = end
        return None

    def add(self, allocated: Labels) -> None:
        is_bare = self._vpn.type in ("ipip", "gre")
        labels = {} if is_bare else {site: self._label(site, allocated) for site in self._ends}
        self._made.ends.update(self._ends.values())
        mesh = self._made.vpns[self._name] = {
            site: {
                peer: Peer(self._tunnel(site, peer, is_bare), labels.get(peer))
                for peer in self._ends
                if peer != site
            }
            for site in self._ends
        }
        for site, label in labels.items():
            entry: dict[str, Any] = {"pop": True, "vrf": self._name}
            if self._vpn.esp:  # Only this VPN's own sites may send into it.
                entry |= {"secured": True, "from": sorted(p.tunnel for p in mesh[site].values())}
            self._made.shares[site].labels[label] = LabelEntry.model_validate(entry)

    def _label(self, site: str, allocated: Labels) -> int:
        share, table = self._made.shares.setdefault(site, Share()), self._ribs[site].label_table

        def is_written(label: int) -> bool:
            return any(table.get((None, label), each) for each in _WRITTEN)

        if (label := allocated.get((self._holder, site))) is None:
            kept = {number for (_, switch), number in allocated.items() if switch == site}
            start = zlib.crc32(self._holder.encode())
            choices = (LABELS[(start + step) % len(LABELS)] for step in range(len(LABELS)))
            free = (n for n in choices if not (is_written(n) or n in share.labels or n in kept))
            label = next(free, LABELS[0])
        if is_written(label):
            cause = f"{label} is the label of the {self.noun} {self._name!r}"
            self._made.faults.append(Fault(("switches", site, "labels", str(label)), cause))
        self._made.labels[self._holder, site] = label
        share.blame["labels", str(label)] = self.kind, self._name
        return label

    def _tunnel(self, site: str, peer: str, is_bare: bool) -> str:
        """VPNs share an MPLS tunnel with each other, and with one that the file has already."""
        share, rib = self._made.shares.setdefault(site, Share()), self._ribs[site]
        kind, ends = self._vpn.type, (self._ends[site], self._ends[peer])
        vrf = self._name if is_bare else None
        tunnel = _new_tunnel(kind, *ends, vrf, self._vpn.esp, tuple(self._keys.items()))
        written = rib.tunnel_sources[Source.CONFIGURED]
        known = {name: each for name, each in rib.tunnels_between(*ends).items() if name in written}
        known |= {name: share.tunnels[name] for name in share.by_ends.get(ends, ())}
        for name, other in known.items():
            is_same = all(getattr(other, key) == getattr(tunnel, key) for key in _SAME_TUNNEL)
            if is_same and (other.security or not tunnel.esp):
                self._give_keys(site, name, other)
                return name
        name = f"{kind}-to-{peer}"[:55]
        if name in written or name in share.tunnels:
            marks = (f" {self._keys[key]}" for key in ("key", "udp_port") if key in self._keys)
            text = f"{tunnel.local} {tunnel.remote} {tunnel.vrf}{''.join(marks)}"
            name += f"-{zlib.crc32(text.encode()):08x}"
        share.tunnels[name], share.blame["tunnels", name] = tunnel, (self.kind, self._name)
        share.by_ends.setdefault(ends, []).append(name)
        self._give_keys(site, name, tunnel)
        return name

    def _give_keys(self, site: str, name: str, tunnel: Tunnel) -> None:
        """A key holds for all who share the tunnel, so none of them may give it another value."""
        share, title = self._made.shares[site], f"the {self.noun} {self._name!r}"
        for key, value in self._keys.items():
            giver = share.givers.setdefault((name, key), title)
            if getattr(tunnel, _IN_EFFECT.get(key, key)) == value:
                continue
            if name in share.tunnels and giver == title:
                share.tunnels[name] = tunnel = tunnel.model_copy(update={key: value})
                share.blame["tunnels", name] = self.kind, self._name
            elif key not in self._refused:
                self._refused.add(key)
                owner = giver if name in share.tunnels else f"the tunnel {name!r}"
                cause = (
                    f"on {site}, {owner} has the same type and ends, and another {key};"
                    f" give both the same, or give this {self.noun}'s {self.parts} another local"
                )
                self._made.faults.append(Fault((self.kind, self._name, key), cause))


@lru_cache(maxsize=1 << 16)
def _new_tunnel(
    kind: str,
    local: Address,
    remote: Address,
    vrf: str | None,
    esp: Esp | None,
    keys: tuple[tuple[str, Any], ...],
) -> Tunnel:
    wanted: dict[str, Any] = {"type": kind, "local": local, "remote": remote}
    # RFC 7510 6: a checksum keeps a corrupt label from leading into the wrong VPN.
    wanted |= {"udp_checksum": True} if kind == "mpls-udp" else {}
    wanted |= {"esp": esp} if esp else {}
    return Tunnel.model_validate(wanted | dict(keys) | ({"vrf": vrf} if vrf else {}))
