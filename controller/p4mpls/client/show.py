"""`p4mpls show`: the controller's lists, as tables."""

from collections.abc import Callable
from typing import Any

from p4mpls.client.http import Client

Row = dict[str, Any]


def rows(client: Client, kind: str, switch: str | None) -> list[Row]:
    if kind == "revisions":
        return list(client.items("/v1/revisions"))
    names = [switch] if switch else [each["name"] for each in client.items("/v1/switches")]
    if kind == "switches":
        return [client.call("GET", f"/v1/switches/{name}/status", tunnels=0) for name in names]
    lists = ((name, client.items(f"/v1/switches/{name}/status/{kind}")) for name in names)
    return [{"switch": name, **row} for name, items in lists for row in items]


def _hop(hop: Row) -> str:
    words = [f"{key} {_cell(hop[key])}" for key in ("push", "swap") if key in hop]
    words += ["pop"] * bool(hop.get("pop"))
    keys = ["tunnel", "via", "interface", "space", "mtu", "weight", "upstream", "payload"]
    keys += ["secured", "from"]
    words += [f"{key} {_cell(hop[key])}" for key in keys if key in hop]
    for key in ("paths", "replicate"):
        words += [f"{key}: {' | '.join(map(_hop, hop[key]))}"] if key in hop else []
    return ", ".join(words)


def _label(row: Row) -> str:
    entry = row["entry"]
    return _hop(entry) + (f", vrf {entry['vrf']}" if "vrf" in entry else "")


def _health(row: Row) -> str:
    if "reachable" not in row:
        return "receives only"
    troubles = {
        "shut": row["shut"],
        "unreachable": not row["reachable"],
        "black hole": "warning" in row,
    }
    troubles |= {"ttl exceeded": row["ttl_exceeded"], "congested": row["congested"]}
    if security := row.get("security"):
        troubles[security["trouble"] or "no session"] = security["trouble"] or not security["ready"]
    return ", ".join(name for name, holds in troubles.items() if holds) or "ok"


_COLUMNS = {
    "switches": "name state in_sync address entries trouble",
    "ports": "switch port interfaces up received sent",
    "tunnels": "switch name type local remote path_mtu mtu health received sent",
    "labels": "switch space label action packets",
    "routes": "switch vrf prefix next_hop",
    "neighbors": "switch interface address mac state",
    "ppp": "switch interface lcp mpls ipv4 ipv6 session peer mtu",
    "drops": "switch reason packets",
    "revisions": "revision time changes note",
}
_WORKED_OUT: dict[str, Callable[[Row], str]] = {
    "health": _health,
    "action": _label,
    "next_hop": _hop,
}


def _cell(value: Any) -> str:
    if isinstance(value, list):
        return " ".join(map(str, value))
    text = (
        {None: "-", True: "yes", False: "no"}[value]
        if value is None or isinstance(value, bool)
        else str(value)
    )
    return text if text.isprintable() else repr(text)


def table(kind: str, found: list[Row]) -> str:
    """Nothing is cut or wrapped, so that a line can be searched for."""
    if not found:
        return f"There are no {kind}"
    names = _COLUMNS[kind].split()
    lines = [[name.replace("_", " ").upper() for name in names]]
    lines += [
        [_WORKED_OUT[n](row) if n in _WORKED_OUT else _cell(row.get(n)) for n in names]
        for row in found
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
