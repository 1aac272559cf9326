"""From the text of a path to the object that it names."""

import json
from collections.abc import Callable
from typing import Any
from urllib.parse import unquote

from p4mpls.model.faults import Fault
from p4mpls.model.network import read_incoming_label
from p4mpls.model.places import LabelPlace, RoutePlace
from p4mpls.model.quoting import quoted
from p4mpls.model.spellings import default_route
from p4mpls.model.values import read_name, read_prefix, read_vrf
from p4mpls.service.failures import Invalid, Missing
from p4mpls.service.objects import MODELS, NETWORK, Item, Ref, parse


def locate(path: str, body: Any = None) -> Ref:
    """The path may start with /v1/. Each of its steps may be percent-encoded.

    The `body` of a route says which family `routes/default` means.
    """
    match list(map(unquote, path.removeprefix("/").removeprefix("v1/").split("/"))):
        case ["network"]:
            return NETWORK
        case ["lab"]:
            return Ref("lab")
        case ["vpns" | "pseudowires" as kind, name]:
            return Ref(kind[:-1], name=_read("name", read_name, name))
        case ["switches", switch, *rest]:
            if ref := _in_switch(_read("switch", read_name, switch), rest, body):
                return ref
    raise Missing(f"{quoted(path)} is no object's path")


def _in_switch(switch: str, steps: list[str], body: Any) -> Ref | None:
    match steps:
        case []:
            return Ref("switch", switch)
        case ["interfaces" | "tunnels" as kind, name]:
            return Ref(kind[:-1], switch, _read("name", read_name, name))
        case ["bgp"]:
            return Ref("bgp", switch)
        case ["bgp", "peers", name]:
            return Ref("peer", switch, _read("name", read_name, name))
        case ["vrfs", vrf]:
            return Ref("vrf", switch, _read("vrf", read_vrf, vrf))
        case ["labels", label]:
            return Ref(
                "label", switch, LabelPlace(None, _read("label", read_incoming_label, label))
            )
        case ["label-spaces", space]:
            return Ref("space", switch, _read("space", read_name, space))
        case ["label-spaces", space, "labels", label]:
            place = _read("space", read_name, space), _read("label", read_incoming_label, label)
            return Ref("label", switch, LabelPlace(*place))
        case ["vrfs", vrf, "routes", *parts] if 0 < len(parts) <= 2:
            hops = body if isinstance(body, dict) else {}
            prefix = default_route(hops | {"prefix": "/".join(parts)}, {})["prefix"]
            where = _read("vrf", read_vrf, vrf), _read("prefix", read_prefix, prefix)
            return Ref("route", switch, RoutePlace(*where))
    return None


def _read(key: str, read: Callable[[str], Any], text: str) -> Any:
    try:
        return read(text)
    except ValueError as error:
        raise Invalid([Fault((key,), str(error))]) from None


def restore(path: str, text: str | None) -> tuple[Ref, Item | None]:
    """An object as the store has it."""
    steps, data = path.split("/"), text and json.loads(text)
    if text and steps[2:3] == ["vrfs"]:  # Most objects are routes, and theirs is the slowest path.
        route = parse("route", data)
        return Ref("route", unquote(steps[1]), RoutePlace(route.vrf, route.prefix)), Item(
            route, text
        )
    if steps[0] == "allocations":
        ref = Ref("allocation", name=tuple(map(unquote, steps[1:])))
    else:
        ref = Ref("description") if path == "description" else locate(path)
    if text is None:
        return ref, None
    return ref, Item(parse(ref.kind, data) if ref.kind in MODELS else data, text)
