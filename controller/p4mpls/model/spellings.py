"""Values as routers spell them. Each function gives the plain form, or leaves the value alone.

The readers of `values` then judge the plain form.
"""

import re
from ipaddress import IPv4Address
from typing import Any

from p4mpls.model.quoting import quoted

# RFC 3032 2.1.
LABEL_NAMES = {
    **dict.fromkeys(("explicit-null", "exp-null", "ipv4-explicit-null", "exp-null-v4"), 0),
    "router-alert": 1,
    **dict.fromkeys(("ipv6-explicit-null", "exp-null-v6"), 2),
    **dict.fromkeys(("implicit-null", "imp-null", "impl-null"), 3),
}
# RFC 2474, 2597, 3246, 5865 and 8622.
DSCP_NAMES = {
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
    **{"ef": 46, "voice-admit": 44, "va": 44, "le": 1, "be": 0, "df": 0, "default": 0},
}
KEYWORDS = {
    **{f"mpls-{how}-{it}": f"mpls-{it}" for how in ("in", "over") for it in ("ip", "gre", "udp")},
    **{f"mplso{it}": f"mpls-{it}" for it in ("ip", "gre", "udp")},
    **dict.fromkeys(("ip-in-ip", "ip-over-ip"), "ipip"),
    **dict.fromkeys(("discard", "null0"), "blackhole"),
    "reject": "unreachable",
    "prohibited": "prohibit",
}

_DEFAULTS = {"default6": "::/0", "default4": "0.0.0.0/0"}
_QUAD = r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
_MASKED = re.compile(rf"({_QUAD})\s+(?:(?:net)?mask\s+)?({_QUAD})", re.IGNORECASE)
_ABBREVIATED = re.compile(r"([0-9]{1,3}(?:\.[0-9]{1,3}){0,2})/([0-9]{1,2})")
# A capital B would mean bytes.
_RATE = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) ?([kKmMgG])(?:bps|b/s|bit|bit/s)?")
_POWERS = {"k": -3, "m": 0, "g": 3}


def bare(word: str) -> str:
    """A word without what vendors disagree on: letter case, and what joins its parts."""
    return re.sub(r"[-_\s]", "", word.lower())


_LABELS = {bare(name): number for name, number in LABEL_NAMES.items()}
_DSCPS = {bare(name): number for name, number in DSCP_NAMES.items()}


def label(value: Any) -> Any:
    return _LABELS.get(bare(value), value) if isinstance(value, str) else value


def stack(value: Any) -> Any:
    """`100/200` is two labels, top first. A single value is a list of one."""
    items = value if isinstance(value, list | tuple) else () if value is None else (value,)
    for item in items:
        if type(item) is str and "/" in item:
            return [part for it in items for part in (it.split("/") if type(it) is str else (it,))]
    return items


def dscp(value: Any) -> Any:
    return _DSCPS.get(bare(value), value) if isinstance(value, str) else value


def dotted_number(value: Any) -> Any:
    """32 bits written like an IPv4 address, as a GRE key may be."""
    try:
        return int(IPv4Address(value.strip())) if isinstance(value, str) else value
    except ValueError:
        return value


def megabits(value: Any) -> Any:
    """A rate with its unit, such as `500k` or `1 Gbit/s`."""
    if isinstance(value, str) and (found := _RATE.fullmatch(value.strip())):
        return float(f"{found[1]}e{_POWERS[found[2].lower()]}")
    return value


def with_length(text: str) -> str:
    """An address and its netmask. Raises ValueError for a mask that is no netmask."""
    if not (found := _MASKED.fullmatch(text)):
        return "/".join(part.strip() for part in text.split("/"))
    try:
        mask = int(IPv4Address(found[2]))
    except ValueError:
        return text
    hosts = mask ^ 0xFFFFFFFF
    if not hosts & (hosts + 1):
        return f"{found[1]}/{32 - hosts.bit_length()}"
    if not mask & (mask + 1):
        cause = f"write the netmask {IPv4Address(hosts)}, or /{32 - mask.bit_length()}"
        raise ValueError(f"{quoted(text)} has a wildcard mask; {cause}")
    raise ValueError(f"{quoted(text)} has a netmask whose ones are not contiguous")


def whole_prefix(text: str) -> str:
    """`0/0` and `172.16/12` leave out octets that the length does not reach."""
    if found := _ABBREVIATED.fullmatch(text):
        octets = found[1].count(".") + 1
        if int(found[2]) <= 8 * octets:
            return f"{found[1]}{'.0' * (4 - octets)}/{found[2]}"
    return text


def default_route(route: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
    """`prefix: default` takes its family from the route's next hops."""
    written = route.get("prefix")
    if type(written) is not str or "/" in written:
        return route
    if (word := bare(written)) in _DEFAULTS:
        return route | {"prefix": _DEFAULTS[word]}
    if word != "default":
        return route
    is_six = {":" in str(via).partition("%")[0] for via in vias(route)}
    if len(is_six) == 2:
        causes["prefix"] = (
            f"{quoted(written)} has next hops of both families; say 0.0.0.0/0 or ::/0"
        )
    return route | {"prefix": "::/0" if is_six == {True} else "0.0.0.0/0"}


def vias(route: dict[Any, Any]) -> list[Any]:
    """The `via`s and recursive addresses of a route and its paths, as they are written."""
    found: list[Any] = []
    for written, value in route.items():
        key, items = str(written).strip().lower(), value if isinstance(value, list) else [value]
        if key == "via":
            found += (item for item in items if item is not None)
        elif key == "recursive":
            keys = value if isinstance(value, dict) else {"address": value}
            found += (a for k, a in keys.items() if bare(str(k)) == "address" and a is not None)
        elif key == "paths":
            found += (via for path in items if isinstance(path, dict) for via in vias(path))
    return found


def zone(hop: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
    """`via: fe80::1%core` is that address, with `interface: core`."""
    via = hop.get("via")
    if type(via) is not str or "%" not in via:
        return hop
    address, _, interface = via.strip().partition("%")
    if not interface:
        return hop
    if (given := hop.get("interface")) is not None and str(given).strip() != interface:
        causes["via"] = f"{quoted(via)} names another interface than {quoted(given)}"
    return hop | {"via": address, "interface": interface}
