"""A network as a set of objects, each with a path. They are what is stored, diffed and served."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, final

from pydantic import ValidationError

from p4mpls.check.load import explain
from p4mpls.model.bgp import BgpPeer
from p4mpls.model.dump import dump
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.lab import Lab
from p4mpls.model.network import (
    Bgp,
    Interface,
    LabelEntry,
    LabelSpace,
    Network,
    Route,
    Switch,
    Tunnel,
    Vpn,
    VrfSettings,
    Wire,
    description_of,
)
from p4mpls.model.places import LabelPlace, RoutePlace, encoded
from p4mpls.model.section import Section
from p4mpls.rib.meshes import Labels
from p4mpls.service.failures import Invalid

MODELS: dict[str, type[Section]] = {
    "network": Network,
    "switch": Switch,
    "interface": Interface,
    "tunnel": Tunnel,
    "label": LabelEntry,
    "route": Route,
    "vpn": Vpn,
    "pseudowire": Wire,
    "lab": Lab,
    "bgp": Bgp,
    "peer": BgpPeer,
    "vrf": VrfSettings,
}
# The kinds of object that are parts of a switch's settings, and are stored with those.
SETTINGS = ("bgp", "peer", "vrf")
_EMPTIED: dict[str, Any] = {
    "interfaces": {},
    "tunnels": {},
    "labels": {},
    "label_spaces": {},
    "routes": (),
}


class Ref(NamedTuple):
    """The name of one object.

    As an object, a switch is just its own settings, and a label space just its name.

    An `allocation` is the label that a VPN was given on a switch. It is in no document.
    A `description` is that of the whole network.
    """

    kind: str
    switch: str = ""
    name: Any = None

    @property
    def path(self) -> str:
        kind, switch, name = self.kind, encoded(self.switch), self.name
        match kind:
            case "network":
                return ""
            case "lab" | "description":
                return kind
            case "vpn" | "pseudowire":
                return f"{kind}s/{encoded(name)}"
            case "allocation":
                return f"allocations/{encoded(name[0])}/{encoded(name[1])}"
            case "switch":
                return f"switches/{switch}"
            case "bgp":
                return f"switches/{switch}/bgp"
            case "peer":
                return f"switches/{switch}/bgp/peers/{encoded(name)}"
            case "space":
                return f"switches/{switch}/label-spaces/{encoded(name)}"
            case "route":
                return f"switches/{switch}/vrfs/{encoded(name.vrf)}/routes/{name.prefix}"
            case "label":
                space = "" if name.space is None else f"/label-spaces/{encoded(name.space)}"
                return f"switches/{switch}{space}/labels/{name.label}"
        return f"switches/{switch}/{kind}s/{encoded(name)}"


@final
class Item:
    """An object's model, and its one spelling in JSON.

    Without a `text`, that is worked out each time, which spares a large network's memory.
    """

    __slots__ = ("_text", "model")

    def __init__(self, model: Any, text: str | None = None) -> None:
        self.model, self._text = model, text

    @property
    def text(self) -> str:
        return self._text or _compact(dump(self.model))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.model, self.text))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Item | tuple) and tuple(self) == tuple(other)

    def __hash__(self) -> int:
        return hash(tuple(self))


_compact = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode

NETWORK = Ref("network")
# None deletes.
Changes = dict[Ref, Item | None]


def item(model: Any) -> Item:
    return Item(model, _compact(dump(model)))


def setting(switch: Item | None, ref: Ref) -> Item | None:
    """One part of a switch's settings."""
    if switch is None:
        return None
    found = switch.model.vrfs.get(ref.name) if ref.kind == "vrf" else switch.model.bgp
    found = found.peers.get(ref.name) if found and ref.kind == "peer" else found
    return item(found) if found else None


def with_setting(switch: Item, ref: Ref, new: Section | None) -> Item:
    """A switch's settings with one part replaced, or without it."""

    def changed(known: Mapping[str, Any]) -> dict[str, Any]:
        return {name: each for name, each in {**known, ref.name: new}.items() if each}

    model = switch.model
    if ref.kind == "vrf":
        return item(model.model_copy(update={"vrfs": changed(model.vrfs)}))
    if ref.kind == "peer":
        new = model.bgp.model_copy(update={"peers": changed(model.bgp.peers)})
    return item(model.model_copy(update={"bgp": new}))


def parse(kind: str, data: Any) -> Any:
    try:
        return MODELS[kind].model_validate(data)
    except ValidationError as error:
        raise Invalid(map(explain, error.errors())) from None


def split_network(network: Network) -> Iterator[tuple[Ref, Item]]:
    for name, switch in network.switches.items():
        yield from split_switch(name, switch, ("switches", name))
    for name, vpn in network.vpns.items():
        yield Ref("vpn", name=name), item(vpn)
    for name, wire in network.pseudowires.items():
        yield Ref("pseudowire", name=name), item(wire)
    if network.lab:
        yield Ref("lab"), item(network.lab)
    if network.description:
        yield Ref("description"), item(network.description)


def split_switch(name: str, switch: Switch, at: KeyPath = ()) -> Iterator[tuple[Ref, Item]]:
    yield Ref("switch", name), item(switch.model_copy(update=_EMPTIED))
    for title, interface in switch.interfaces.items():
        yield Ref("interface", name, title), item(interface)
    for title, tunnel in switch.tunnels.items():
        yield Ref("tunnel", name, title), item(tunnel)
    places = set()
    for index, route in enumerate(switch.routes):
        if (place := RoutePlace(route.vrf, route.prefix)) in places:
            cause = f"'{route.prefix}' already has a route in the VRF {route.vrf!r}"
            raise Invalid([Fault((*at, "routes", index, "prefix"), cause)])
        places.add(place)
        yield Ref("route", name, place), item(route)
    for space, table in switch.label_spaces.items():
        about = description_of(table)
        yield Ref("space", name, space), item({"description": about} if about else {})
    for where, label, entry in switch.all_labels():
        yield Ref("label", name, LabelPlace(where, label)), item(entry)


def digest(texts: Iterable[tuple[str, str]]) -> str:
    """Of paths and their texts: the same for two networks that mean the same."""
    return digest_in_order(sorted(texts))


def digest_in_order(texts: Iterable[tuple[str, str]]) -> str:
    """The same, if they come in the order of their paths."""
    lines = (f"{path} {text}" for path, text in texts if not path.startswith("allocations/"))
    made = hashlib.sha256(next(lines, "").encode())
    for line in lines:
        made.update(f"\n{line}".encode())
    return made.hexdigest()


class Objects:
    """All of a network's objects.

    They are grouped by switch, so that work on one switch looks at no other. The rest is under "".
    """

    def __init__(self, items: Iterable[tuple[Ref, Item]] = ()) -> None:
        self.groups: dict[str, dict[Ref, Item]] = {"": {}}
        self.change(dict(items))

    def get(self, ref: Ref) -> Item | None:
        if ref[0] in SETTINGS:
            return setting(self.get(Ref("switch", ref[1])), ref)
        group = self.groups.get(ref[1])
        return group.get(ref) if group else None

    def all(self) -> Iterator[tuple[Ref, Item]]:
        return (each for group in self.groups.values() for each in group.items())

    def change(self, changes: Mapping[Ref, Item | None]) -> None:
        for ref, new in changes.items():
            if new:
                self.groups.setdefault(ref.switch, {})[ref] = new
            else:
                self.groups.get(ref.switch, {}).pop(ref, None)
        for name in {ref.switch for ref in changes}:
            if name and not self.groups.get(name):
                self.groups.pop(name, None)

    def with_changes(self, changes: Changes) -> "Objects":
        made, touched = Objects(), {ref.switch for ref in changes}
        made.groups = {
            k: dict(group) if k in touched else group for k, group in self.groups.items()
        }
        made.change(changes)
        return made

    def switch(self, name: str) -> Switch:
        parts: dict[str, Any] = {key: {} for key in _EMPTIED} | {"routes": []}
        for (kind, _, title), each in self.groups[name].items():
            model = each.model
            if kind == "route":
                parts["routes"].append(model)
            elif kind == "space":
                labels = parts["label_spaces"].setdefault(title, {})
                if model:
                    parts["label_spaces"][title] = LabelSpace(model["description"], labels)
            elif kind == "label" and title.space is not None:
                parts["label_spaces"].setdefault(title.space, {})[title.label] = model
            elif kind == "label":
                parts["labels"][title.label] = model
            elif kind != "switch":
                parts[f"{kind}s"][title] = model
        settings: Switch = self.groups[name][Ref("switch", name)].model
        return settings.model_copy(update=parts | {"routes": tuple(parts["routes"])})

    def network(self) -> Network:
        rest = self.groups[""]
        about = rest.get(Ref("description"))
        return Network.model_construct(
            version=1,
            description=about.model if about else "",
            switches={name: self.switch(name) for name in self.groups if name},
            vpns={ref.name: each.model for ref, each in rest.items() if ref.kind == "vpn"},
            pseudowires={r.name: each.model for r, each in rest.items() if r.kind == "pseudowire"},
            lab=next((each.model for ref, each in rest.items() if ref.kind == "lab"), None),
        )

    def allocations(self) -> Labels:
        return {
            ref.name: each.model
            for ref, each in self.groups[""].items()
            if ref.kind == "allocation"
        }
