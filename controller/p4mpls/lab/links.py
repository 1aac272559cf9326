"""Takes a Linux machine's interface down and up, and puts back what Linux removes meanwhile.

An interface that goes down loses its IPv6 addresses and every route through it.
"""

import json
from typing import Any, NamedTuple

from p4mpls.lab.isolation import run_tool

_Route = dict[str, Any]  # As `ip -json route` prints it.
_FAMILIES = ("-4", "-6")
_ATTRIBUTES = {"prefsrc": "src", "metric": "metric", "table": "table", "scope": "scope"}


class _Key(NamedTuple):
    """What tells one Linux route from another."""

    family: str
    table: str
    prefix: str
    metric: int


class _NextHop(NamedTuple):
    """One next hop of a Linux route."""

    device: str
    gateway: str | None
    weight: int
    onlink: bool


class _Saved(NamedTuple):
    """The addresses and routes to put back when an interface comes up."""

    addresses: list[str]
    routes: dict[_Key, _Route]


class LinkKeeper:
    """One machine's saved addresses and routes. Call it inside that machine's namespace."""

    def __init__(self) -> None:
        self._saved: dict[str, _Saved] = {}

    def save(self, *devices: str) -> None:
        routes, interfaces = _routes(), _interfaces()
        for device in devices:
            if "UP" in interfaces.get(device, {}).get("flags", ()):
                found = interfaces[device]["addr_info"]
                self._saved[device] = _Saved(
                    [f"{it['local']}/{it['prefixlen']}" for it in found if it["family"] == "inet6"],
                    {
                        key: route
                        for key, route in routes.items()
                        if any(hop.device == device for hop in _next_hops(route))
                    },
                )

    def restore(self, device: str) -> None:
        """The interface has just come up. A route that someone has set meanwhile is left alone."""
        addresses, routes = self._saved.get(device, _Saved([], {}))
        # Linux lists the newest address first, and prefers it as a source.
        lines = [f"address replace {own} dev {device} nodad" for own in reversed(addresses)]
        run_tool("ip", "-batch", "-", lines=lines)
        current = _routes()
        up = {name for name, interface in _interfaces().items() if "UP" in interface["flags"]}
        # A gateway may be reached by a route that has none.
        for key, route in sorted(routes.items(), key=lambda item: "gateway" in item[1]):
            now = _next_hops(current[key]) if key in current else []
            copies = (saved.routes[key] for saved in self._saved.values() if key in saved.routes)
            if set(now) <= {hop for copy in copies for hop in _next_hops(copy)}:
                hops = [hop for hop in dict.fromkeys(_next_hops(route) + now) if hop.device in up]
                run_tool("ip", key.family, "route", "replace", *_words(route, hops))


def is_up(device: str) -> bool:
    return "UP" in _interfaces().get(device, {}).get("flags", ())


def has_carrier(device: str) -> bool:
    return bool(_interfaces().get(device, {}).get("operstate") == "UP")


def _interfaces() -> dict[str, Any]:
    return {it["ifname"]: it for it in json.loads(run_tool("ip", "-json", "address"))}


def _routes() -> dict[_Key, _Route]:
    """The routes that Linux would not make again by itself."""
    return {
        _Key(family, route.get("table", "main"), route["dst"], route.get("metric", 0)): route
        for family in _FAMILIES
        for route in json.loads(run_tool("ip", "-json", family, "route", "show", "table", "all"))
        if route.get("protocol") not in ("kernel", "ra") and "type" not in route
    }


def _next_hops(route: _Route) -> list[_NextHop]:
    return [
        _NextHop(hop["dev"], hop.get("gateway"), hop.get("weight", 1), "onlink" in hop["flags"])
        for hop in route.get("nexthops", [route])
        if "dev" in hop
    ]


def _words(route: _Route, hops: list[_NextHop]) -> list[str]:
    words = [route["dst"]]
    words += [w for key, name in _ATTRIBUTES.items() if key in route for w in (name, route[key])]
    for metrics in route.get("metrics", ()):
        words += [w for key in ("mtu", "advmss") if key in metrics for w in (key, metrics[key])]
    for hop in hops:
        way = [*(["via", hop.gateway] if hop.gateway else []), "dev", hop.device]
        words += ["nexthop", *way, "weight", hop.weight] if len(hops) > 1 else way
        words += ["onlink"] * hop.onlink
    return list(map(str, words))
