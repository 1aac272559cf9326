"""The RIBs of all of a network's switches, and one change to them."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from p4mpls.model.lab import Lab
from p4mpls.model.network import Network, Switch, Tunnel, Vpn, Wire
from p4mpls.rib import bgp_source, pseudowire_source, vpn_source
from p4mpls.rib.delta import Delta, TooLarge
from p4mpls.rib.meshes import Labels, Meshes, meshes_of
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot, host_slot, slot_of
from p4mpls.rib.table import Source


@dataclass(frozen=True)
class Ribs:
    """A network as the controller runs it. A change makes another, which shares what it can."""

    switches: dict[str, Rib] = field(default_factory=dict)
    vpns: dict[str, Vpn] = field(default_factory=dict)
    lab: Lab | None = None
    # The labels that VPNs were given before this change.
    allocated: Labels = field(default_factory=dict)
    meshes: Meshes = field(default_factory=Meshes)
    wires: dict[str, Wire] = field(default_factory=dict)
    # On a node of a cluster: its own switches. The others' RIBs have only what bears on those.
    served: frozenset[str] | None = None
    # After `indexed`: the switches that have a tunnel at each address.
    ending: dict[Slot, dict[str, Rib]] | None = None

    def indexed(self) -> "Ribs":
        """For one walk through many tunnels: `far_end` then looks at few switches for each."""
        ending: dict[Slot, dict[str, Rib]] = {}
        for name, rib in self.switches.items():
            for local, _ in rib.by_ends:
                ending.setdefault(local, {})[name] = rib
        return replace(self, ending=ending)

    def serves(self, name: str) -> bool:
        return self.served is None or name in self.served

    @property
    def endpoints(self) -> "Endpoints":
        return Endpoints(self.switches)

    def far_end(self, tunnel: Tunnel) -> tuple[str, str] | None:
        """The switch, and its tunnel that receives from this one and no other."""
        if tunnel.destination is None:
            return None
        # Each switch has its own names for VRFs, so the underlay only decides among several.
        ends: dict[str, tuple[str, str]] = {}
        at = host_slot("", tunnel.destination)
        for name, rib in (
            self.switches if self.ending is None else self.ending.get(at, {})
        ).items():
            for title, far in rib.tunnels_between(tunnel.destination, tunnel.local).items():
                is_alike = (far.carrier, far.key) == (tunnel.carrier, tunnel.key)
                if is_alike and title not in rib.tunnel_sources[Source.BGP]:
                    ends.setdefault(far.underlay, (name, title))
        return ends.get(tunnel.underlay) or next(iter(ends.values()), None)


class Endpoints(Collection[Slot | int]):
    """The ends and the unusual UDP ports of all of a network's tunnels."""

    def __init__(self, switches: Mapping[str, Rib]) -> None:
        self._switches = switches

    def __contains__(self, endpoint: object) -> bool:
        return any(endpoint in rib.endpoints for rib in self._switches.values())

    def __iter__(self) -> Iterator[Slot | int]:
        return iter({each: None for rib in self._switches.values() for each in rib.endpoints})

    def __len__(self) -> int:
        return sum(1 for _ in self)


class Change:
    """Leads from `before` to `after`. Loading a network is a change to one that is empty.

    With a `budget`, the RIBs are changed in place, and TooLarge is raised once more than that
    many things must be resolved again in one of them; `undo` then takes it back. Without one,
    those that it touches are copied first, so that it may run in a thread and `before` stays good.
    """

    def __init__(self, before: Ribs, budget: int | None = None) -> None:
        self.before, self._budget = before, budget
        self.after = replace(before, switches=dict(before.switches), vpns=dict(before.vpns))
        self.after = replace(self.after, wires=dict(before.wires))
        self.opened: dict[str, Rib] = {}
        # By switch, for those that were opened and are still there.
        self.deltas: dict[str, Delta] = {}
        # Whether a VPN, the lab or the set of switches has changed.
        self.is_structural = False

    def load(self, network: Network, allocated: Labels | None = None) -> None:
        for name, switch in network.switches.items():
            self.open(name).put_switch(switch)
        self.after = replace(
            self.after, vpns=dict(network.vpns), lab=network.lab, allocated=allocated or {}
        )
        self.after.wires.update(network.pseudowires)
        self.is_structural = True
        self._finish()

    def apply(self, changes: Mapping[Any, Any]) -> None:
        """`changes` has each object's new model, or None, by its kind, switch and name."""
        interfaces: dict[str, dict[str, Any]] = {}
        gone = {place[1] for place, new in changes.items() if place[0] == "switch" and not new}
        allocated, lab = dict(self.before.meshes.labels), self.before.lab
        for (kind, switch, name), new in changes.items():
            if switch in gone:
                continue
            if kind == "route":
                self.open(switch).put_route(slot_of(*name), new)
            elif kind == "label":
                self.open(switch).put_label(tuple(name), new)
            elif kind == "tunnel":
                self.open(switch).put_tunnel(name, new)
            elif kind == "interface":
                interfaces.setdefault(switch, {})[name] = new
            elif kind == "space":
                self.open(switch).put_space(name, new is not None)
            elif kind == "switch":
                self.open(switch).put_settings(new)
            elif kind == "lab":
                self.is_structural, lab = True, new
            elif kind in ("vpn", "pseudowire", "allocation"):
                self.is_structural = True
                named = {"vpn": self.after.vpns, "pseudowire": self.after.wires}
                known: Any = named.get(kind, allocated)
                known.pop(name, None) if new is None else known.update({name: new})
        for switch, each in interfaces.items():
            self.open(switch).put_interfaces(each)
        for name in gone & self.after.switches.keys():
            self.is_structural = True
            del self.after.switches[name]
        self.after = replace(self.after, lab=lab, allocated=allocated)
        self._finish()

    def serve(self, names: frozenset[str]) -> None:
        """Have `apply` complete the RIBs of these switches, and of no others."""
        self.after = replace(self.after, served=names)
        for name, rib in self.before.switches.items():
            if self.before.serves(name) != (name in names):
                self.evict(name, bgp_source.learned_slots(rib))

    def evict(self, name: str, slots: Collection[Slot]) -> None:
        """Take learned routes out, to make room for what `apply` will bring."""
        bgp_source.withdraw(rib := self.open(name), slots)
        rib.delta.evicted = slots

    def open(self, name: str) -> Rib:
        """A switch's RIB, ready to be changed."""
        if (rib := self.opened.get(name)) is None:
            if (rib := self.before.switches.get(name)) is None:
                rib, self.is_structural = Rib(name), True
            elif self._budget is None:
                rib = rib.copy()
            else:
                rib.begin(self._budget)
            self.opened[name] = self.after.switches[name] = rib
        return rib

    def commit(self) -> None:
        for rib in self.opened.values():
            rib.commit()

    def undo(self) -> dict[str, Delta]:
        """For a change in place. Return the deltas that lead back."""
        for rib in self.opened.values():
            rib.undo()
        return {name: rib.take_delta() for name, rib in self.opened.items()}

    def _finish(self) -> None:
        """The configuration is in. `vpns` and `bgp` follow it, as further sources."""
        for rib in self.opened.values():
            rib.resolve()
        before, after = self.before, self.after
        if after.vpns or after.wires or before.meshes.vpns or before.wires or after.allocated:
            self._follow_with_vpns()
        for rib in self.opened.values():
            bgp_source.follow(rib)
        self.deltas = {name: rib.take_delta() for name, rib in self.opened.items()}

    def _follow_with_vpns(self) -> None:
        old, ribs = self.before.meshes, self.after.switches
        new, slots = old, dict[Slot, None]()
        if self.is_structural or any(
            vpn_source.bears_on_meshes(old, rib, rib.delta) for rib in self.opened.values()
        ):
            new = meshes_of(self.after.vpns, ribs, self.after.allocated)
            pseudowire_source.add_wires(new, self.after.wires, ribs, self.after.allocated)
            self.after = replace(self.after, meshes=new)
        for vpns in (new.vpns,) if new is old else (old.vpns, new.vpns):
            for rib in self.opened.values():
                slots |= dict.fromkeys(vpn_source.changed_offers(rib, rib.delta, vpns))
        serves = self.after.serves
        moved = {name for name in self.opened if self.before.serves(name) != serves(name)}
        for vpn in old.vpns | new.vpns if moved or new is not old else ():
            was, now = old.vpns.get(vpn, {}), new.vpns.get(vpn, {})
            if was != now or not moved.isdisjoint(now):
                for site in was | now:
                    rib = ribs.get(site) or self.before.switches[site]
                    slots |= dict.fromkeys(vpn_source.offered(rib, vpn))
        if self._budget is not None and len(slots) > self._budget:
            raise TooLarge
        for slot in slots:
            mesh = new.vpns.get(slot[0], {})
            sites = [site for site in old.vpns.get(slot[0], {}) | mesh if site in ribs]
            vpn_source.put_routes(slot, mesh, filter(serves, sites), ribs, self.open)
            if given_up := [site for site in moved if not serves(site)]:
                vpn_source.put_routes(slot, {}, given_up, ribs, self.open)
        if new is not old:
            vpn_source.put_shares(old, new, list(ribs), self.open)


def ribs_of(network: Network, allocated: Labels | None = None) -> Ribs:
    """The network need not be valid."""
    change = Change(Ribs())
    change.load(network, allocated)
    return change.after


def spelt_out(network: Network, ribs: Ribs) -> dict[str, Switch]:
    """The network's switches, with the tunnels, labels and routes of `vpns` and `pseudowires`."""
    switches = dict(network.switches)
    for name, share in ribs.meshes.shares.items():
        switch, added = switches[name], vpn_source.routes_in_use(ribs.switches[name])
        routes = [each for each in switch.routes if slot_of(each.vrf, each.prefix) not in added]
        parts = {
            "tunnels": switch.tunnels | share.tunnels,
            **pseudowire_source.spelt_out(switch, share),
        }
        switches[name] = switch.model_copy(update=parts | {"routes": (*routes, *added.values())})
    return switches
