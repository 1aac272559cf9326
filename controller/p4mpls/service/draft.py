"""Changes that have been asked for, on top of the objects as they are."""

import hashlib
import json
from collections.abc import Iterable
from typing import Any

from p4mpls.check.load import validate_form
from p4mpls.model.dump import dump
from p4mpls.model.faults import Fault
from p4mpls.model.json_text import in_parts
from p4mpls.model.spellings import bare, vias
from p4mpls.service.failures import Invalid, Missing, Stale
from p4mpls.service.objects import (
    NETWORK,
    SETTINGS,
    Changes,
    Item,
    Objects,
    Ref,
    item,
    parse,
    setting,
    split_network,
    split_switch,
    with_setting,
)

_SORTED = json.JSONEncoder(sort_keys=True)


def document(objects: Objects, ref: Ref) -> Any:
    """The object as the network file would have it."""
    if ref == NETWORK:
        return dump(objects.network())
    if (found := objects.get(ref)) is None:
        raise Missing(f"there is no /v1/{ref.path}")
    if ref.kind == "space":
        return dump(objects.switch(ref.switch).label_spaces[ref.name])
    return dump(objects.switch(ref.switch)) if ref.kind == "switch" else json.loads(found.text)


def etag(data: Any) -> str:
    made = hashlib.sha256()
    for part in in_parts(data, _SORTED):
        made.update(part.encode())
    return f'"{made.hexdigest()[:24]}"'


class Draft:
    """A change that is being put together, and has not been checked or stored."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._staged: Changes = {}
        self.only_deletes = True

    def changes(self) -> Changes:
        """Those that change something."""

        def differs(ref: Ref, new: Item | None) -> bool:
            old = self._objects.get(ref)
            return (old and old.text) != (new and new.text)

        return {ref: new for ref, new in self._staged.items() if differs(ref, new)}

    def exists(self, ref: Ref) -> bool:
        if ref.kind in SETTINGS:
            return setting(self._get(Ref("switch", ref.switch)), ref) is not None
        return ref == NETWORK or self._get(ref) is not None

    def require(self, ref: Ref, if_match: str | None, if_none_match: str | None = None) -> None:
        """Both conditions are about the object as it was before any of the changes."""
        exists = ref == NETWORK or self._objects.get(ref) is not None
        if if_match is None and if_none_match is None:
            return
        tags = {"*", etag(document(self._objects, ref))} if exists else set()
        if if_match is not None and not tags & set(map(str.strip, if_match.split(","))):
            state = "has changed" if exists else "does not exist"
            raise Stale(f"/v1/{ref.path or 'network'} {state}; read it again")
        if if_none_match is not None and tags & set(map(str.strip, if_none_match.split(","))):
            raise Stale(f"/v1/{ref.path or 'network'} exists already")

    def put(self, ref: Ref, data: Any) -> None:
        if ref == NETWORK:
            network, faults = validate_form(data)
            if network is None:
                raise Invalid(faults)
            self.replace(NETWORK, split_network(network))
        elif ref.kind == "switch":
            self.replace(ref, split_switch(ref.switch, parse("switch", data)))
        else:
            if ref.switch and not self.exists(Ref("switch", ref.switch)):
                raise Missing(f"there is no switch named {ref.switch!r}")
            self.set(self._parts(ref, data), within=ref if ref.kind == "space" else None)

    def delete(self, ref: Ref) -> None:
        if ref == NETWORK:
            raise Invalid([Fault((), "the network cannot be deleted")])
        if not self.exists(ref):
            raise Missing(f"there is no /v1/{ref.path}")
        self._staged |= (
            self._with_setting(ref, None)
            if ref.kind in SETTINGS
            else dict.fromkeys(self._beneath(ref))
        )

    def replace(self, ref: Ref, parts: Iterable[tuple[Ref, Item]]) -> None:
        self.set(parts, within=ref)

    def set(self, parts: Iterable[tuple[Ref, Item | None]], within: Ref | None = None) -> None:
        """Whatever else lies `within` an object is deleted."""
        given = dict(parts)
        self._staged |= dict.fromkeys(self._beneath(within) if within else ()) | given
        self.only_deletes = False

    def _get(self, ref: Ref) -> Item | None:
        return self._staged.get(ref, self._objects.get(ref))

    def _with_setting(self, ref: Ref, new: Any) -> dict[Ref, Item]:
        settings = self._get(switch := Ref("switch", ref.switch))
        assert settings is not None
        if ref.kind == "peer" and not settings.model.bgp:
            raise Missing(f"there is no /v1/{switch.path}/bgp")
        return {switch: with_setting(settings, ref, new)}

    def _parts(self, ref: Ref, data: Any) -> Iterable[tuple[Ref, Item]]:
        if ref.kind in SETTINGS:
            return self._with_setting(ref, parse(ref.kind, data)).items()
        if ref.kind == "space":
            switch = parse("switch", {"label_spaces": {ref.name: data}})
            return list(split_switch(ref.switch, switch))[1:]
        if ref.kind == "route":
            return [(ref, item(_route(ref, data)))]
        parts = [(ref, item(parse(ref.kind, data)))]
        if ref.kind == "label" and ref.name.space is not None:
            space = Ref("space", ref.switch, ref.name.space)
            if not self.exists(space):
                parts.insert(0, (space, item({})))
        return parts

    def _beneath(self, ref: Ref) -> list[Ref]:
        if ref == NETWORK:
            everything = (*(each for each, _ in self._objects.all()), *self._staged)
            return [each for each in everything if each.kind != "allocation"]
        if ref.kind not in ("switch", "space"):
            return [ref]
        refs = [*self._objects.groups.get(ref.switch, ()), *self._staged]
        refs = [each for each in refs if each.switch == ref.switch]
        if ref.kind == "switch":
            return refs
        return [
            ref,
            *(each for each in refs if each.kind == "label" and each.name.space == ref.name),
        ]


def _route(ref: Ref, data: Any) -> Any:
    """The body may leave out what the path says."""
    if isinstance(data, dict):
        given = {str(key).strip().lower() for key in data}
        data = data | {key: value for key, value in ref.name._asdict().items() if key not in given}
        if not ref.name.prefix.prefixlen and not vias(data):  # Then only the path has the family.
            keys = [key for key in data if str(key).strip().lower() == "prefix"]
            data |= {key: ref.name.prefix for key in keys if bare(str(data[key])) == "default"}
    route = parse("route", data)
    for key, value in ref.name._asdict().items():
        if (other := getattr(route, key)) != value:
            raise Invalid([Fault((key,), f"'{other}' is not the path's, which is '{value}'")])
    return route
