"""The top-level `pseudowires` as a source of the RIBs: a tunnel and a label for each end."""

from collections.abc import Mapping
from typing import Any

from p4mpls.model.faults import Fault
from p4mpls.model.network import CircuitEnd, Pseudowire, Switch, Wire
from p4mpls.rib.circuits import Circuit, circuit_of
from p4mpls.rib.meshes import Builder, Labels, Meshes, Share
from p4mpls.rib.rib import Rib


def add_wires(
    made: Meshes, wires: Mapping[str, Wire], ribs: Mapping[str, Rib], allocated: Labels
) -> Meshes:
    """They share tunnels, and the range of labels, with the VPNs that `made` has."""
    taken: dict[tuple[str, str], str] = {}
    for name in sorted(wires, key=lambda name: (not wires[name].esp, name)):
        builder = _WireBuilder(ribs, name, wires[name], made, taken)
        if builder.is_valid():
            builder.add(allocated)
    return made


def spelt_out(switch: Switch, share: Share) -> dict[str, Any]:
    """A switch's `labels` and `interfaces`, with its share of the labels written into them."""
    labels, interfaces = dict(switch.labels), dict(switch.interfaces)
    for label, entry in share.labels.items():
        if isinstance(entry, Circuit):
            written = {"pseudowire": entry.config}
            interfaces[entry.name] = interfaces[entry.name].model_copy(update=written)
        else:
            labels[label] = entry
    return {"labels": labels, "interfaces": interfaces}


class _WireBuilder(Builder):
    """Checks one pseudowire, and adds its tunnels and labels to the meshes."""

    kind, noun, parts = "pseudowires", "pseudowire", "ends"

    def __init__(
        self,
        ribs: Mapping[str, Rib],
        name: str,
        wire: Wire,
        made: Meshes,
        taken: dict[tuple[str, str], str],
    ) -> None:
        super().__init__(ribs, name, wire, made)
        self._wire, self._taken = wire, taken
        # No VPN's name has a space, so the two may have the same name and a label each.
        self._holder = f"pseudowire {name}"

    def is_valid(self) -> bool:
        at, wire, faults = (self.kind, self._name), self._wire, list[Fault]()
        if wire.esp and not wire.esp.is_automatic:
            cause = "a pseudowire has automatic keys; only a tunnel takes others"
            faults.append(Fault((*at, "esp"), cause))
        if len(wire.ends) != 2:
            cause = f"the list has {len(wire.ends)} ends, and needs two, as in [pe1.site, pe2.site]"
            faults.append(Fault((*at, "ends"), cause))
        for index, end in enumerate(wire.ends[:2]):
            if problem := self._add_end(end):
                faults.append(Fault((*at, "ends", index), problem))
        self._made.faults += faults
        return not faults

    def _add_end(self, end: CircuitEnd) -> str | None:
        if (rib := self._ribs.get(end.switch)) is None:
            return f"there is no switch named {end.switch!r}"
        if end.switch in self._ends:
            return f"{end.switch!r} is repeated; a pseudowire joins two switches"
        if (interface := rib.switch.interfaces.get(end.interface)) is None:
            return f"{end.switch!r} has no interface named {end.interface!r}"
        if interface.pseudowire:
            return f"{end.interface!r} of {end.switch!r} has a pseudowire of its own"
        if (first := self._taken.setdefault((end.switch, end.interface), self._name)) != self._name:
            return f"{end.interface!r} of {end.switch!r} is an end of {first!r} too"
        return self._choose_address(rib, end.local)

    def add(self, allocated: Labels) -> None:
        wire, made = self._wire, self._made
        labels = {site: self._label(site, allocated) for site in self._ends}
        made.ends.update(self._ends.values())
        for end, far in (wire.ends, wire.ends[::-1]):
            tunnel, label = self._tunnel(end.switch, far.switch, False), labels[end.switch]
            config: dict[str, Any] = {"tunnel": tunnel, "push": labels[far.switch], "label": label}
            config |= {"control_word": wire.control_word, "flow_label": wire.flow_label}
            config |= {"secured": True, "from": tunnel} if wire.esp else {}
            interface = self._ribs[end.switch].switch.interfaces[end.interface]
            written = Pseudowire.model_validate(config)
            made.shares[end.switch].labels[label] = circuit_of(end.interface, interface, written)
            made.wires[end.switch, end.interface] = self._name, far
