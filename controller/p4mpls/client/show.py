"""`p4mpls show`: the controller's lists, as tables."""

from collections.abc import Callable
from typing import Any
from urllib.parse import quote

from p4mpls.client.http import Client

Row = dict[str, Any]


def _path(switch: str) -> str:
    return f"/v1/switches/{quote(switch, safe='', errors='replace')}"


def rows(client: Client, kind: str, switch: str | None) -> list[Row]:
    if kind == "revisions":
        return list(client.items("/v1/revisions"))
    names = [switch] if switch else [each["name"] for each in client.items("/v1/switches")]
    if kind == "switches":
        return [client.call("GET", f"{_path(name)}/status", tunnels=0) for name in names]
    lists = ((name, client.items(f"{_path(name)}/status/{kind}")) for name in names)
    return [{"switch": name, **row} for name, items in lists for row in items]


def _hop(hop: Row) -> str:
    words = [f"{key} {_cell(hop[key])}" for key in ("push", "swap") if key in hop]
    words += ["pop"] * bool(hop.get("pop"))
    keys = ["tunnel", "via", "interface", "space", "mtu", "weight", "upstream", "payload"]
    keys += ["secured", "from"]
    words += [f"{key} {_cell(hop[key])}" for key in keys if key in hop]
    for key in ("paths", "replicate"):
        words += [f"{key}: {' | '.join(map(_path_hop, hop[key]))}"] if key in hop else []
    return ", ".join(words)


def _path_hop(hop: Row) -> str:
    return _hop(hop) + (f" ({_cell(hop['description'])})" if "description" in hop else "")


def _label(row: Row) -> str:
    entry = row["entry"]
    return _hop(entry) + (f", vrf {entry['vrf']}" if "vrf" in entry else "")


def _description(row: Row) -> str:
    """A label's is in its entry, and a port has those of its interfaces."""
    texts = row.get("descriptions", {})
    if len(row.get("interfaces", ())) > 1:
        return _cell("; ".join(f"{name}: {text}" for name, text in texts.items()))
    return _cell("".join(texts.values()) or row.get("entry", row).get("description", ""))


_COLUMNS = {
    "switches": "name state in_sync address entries gnmi trouble",
    "ports": "switch port interfaces up received sent lost",
    "tunnels": "switch name type local remote path_mtu tunnel_mtu health received sent",
    "labels": "switch space label action packets",
    "routes": "switch vrf prefix next_hop",
    "neighbors": "switch interface address mac state",
    "ppp": "switch interface lcp mpls ipv4 ipv6 session peer mtu",
    "drops": "switch reason packets",
    "losses": "switch port cause packets",
    "revisions": "revision time changes note",
}
_WORKED_OUT: dict[str, Callable[[Row], str]] = {
    "tunnel_mtu": lambda row: _cell(row.get("mtu")),
    "description": _description,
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
    names = _COLUMNS[kind].split() + ["description"] * any(map(_description, found))
    lines = [[name.replace("_", " ").upper() for name in names]]
    lines += [
        [_WORKED_OUT[n](row) if n in _WORKED_OUT else _cell(row.get(n)) for n in names]
        for row in found
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
