"""`p4mpls show`: the controller's lists, as tables."""

import time
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import Any
from urllib.parse import quote

from p4mpls.client.http import Client
from p4mpls.errors import P4mplsError
from p4mpls.trace.text import from_peers, resolution

Row = dict[str, Any]


def _path(switch: str) -> str:
    return f"/v1/switches/{quote(switch, safe='', errors='replace')}"


def rows(
    client: Client,
    kind: str,
    switch: str | None,
    vrf: str | None = None,
    address: str | None = None,
    peer: str | None = None,
    installed: bool | None = None,
) -> list[Row]:
    """Routes may be only those of a `vrf`, or those that an `address` takes.

    BGP's routes may also be only those of a `peer`, and those that are `installed` or are not.
    """
    if (vrf, address) != (None, None) and kind not in ("routes", "bgp-routes"):
        cause = "apply only to routes and bgp-routes"
        raise P4mplsError(f"--vrf and an address {cause}, and not to {kind}")
    if (peer, installed) != (None, None) and kind != "bgp-routes":
        cause = "apply only to bgp-routes"
        raise P4mplsError(f"--peer, --installed and --not-installed {cause}, and not to {kind}")
    given = {"vrf": vrf, "address": address, "peer": peer, "installed": installed}
    query = {key: value for key, value in given.items() if value is not None}
    if kind == "revisions":
        return list(client.items("/v1/revisions"))
    names = [switch] if switch else [each["name"] for each in client.items("/v1/switches")]
    if kind == "switches":
        return [client.call("GET", f"{_path(name)}/status", tunnels=0) for name in names]
    if vrf is not None and not switch:
        names = _having(client, names, vrf)
    if peer is not None and not switch:
        names = _peering(client, names, peer)
    lists = ((name, _items(client, f"{_path(name)}/status/{kind}", query)) for name in names)
    return [{"switch": name, **row} for name, items in lists for row in items]


def _having(client: Client, switches: list[str], vrf: str) -> list[str]:
    from p4mpls.model.quoting import quoted
    from p4mpls.model.values import read_vrf

    try:
        vrf = read_vrf(vrf)
    except ValueError as error:
        raise P4mplsError(f"vrf: {error}") from None
    statuses = (client.call("GET", f"{_path(name)}/status", tunnels=0) for name in switches)
    if found := [each["name"] for each in statuses if vrf in each["vrfs"]]:
        return found
    raise P4mplsError(f"no switch has a VRF named {quoted(vrf)}")


def _peering(client: Client, switches: list[str], peer: str) -> list[str]:
    lists = ((name, _items(client, f"{_path(name)}/status/bgp", {})) for name in switches)
    if found := [name for name, peers in lists if any(row["name"] == peer for row in peers)]:
        return found
    raise P4mplsError(f"no switch has a BGP peer named {peer!r:.80}")


def _items(client: Client, path: str, query: dict[str, Any]) -> Iterator[Row]:
    while True:
        page = client.call("GET", path, limit=5000, **query)
        yield from page["items"]
        if page["next_cursor"] is None:
            return
        query = query | {"cursor": page["next_cursor"]}


def _hop(hop: Row) -> str:
    words = [f"{key} {_cell(hop[key])}" for key in ("push", "swap") if key in hop]
    words += ["pop"] * bool(hop.get("pop"))
    if beneath := hop.get("recursive"):
        words.append(
            f"recursive {' in '.join(beneath[k] for k in ('address', 'vrf') if k in beneath)}"
        )
    keys = ["tunnel", "via", "interface", "onlink", "drop", "lookup", "space", "mtu", "weight"]
    keys += ["backup", "upstream", "payload", "secured", "from"]
    words += [f"{key} {_cell(hop[key])}" for key in keys if key in hop]
    words += ["bfd"] * ("bfd" in hop)
    for key in ("paths", "replicate"):
        words += [f"{key}: {' | '.join(map(_path_hop, hop[key]))}"] if key in hop else []
    return ", ".join(words)


def _path_hop(hop: Row) -> str:
    return _hop(hop) + (f" ({_cell(hop['description'])})" if "description" in hop else "")


def _label(row: Row) -> str:
    entry = row["entry"]
    return _hop(entry) + (f", vrf {entry['vrf']}" if "vrf" in entry else "")


def _state(row: Row) -> str:
    return _cell(row["state"] + (f": {row['reason']}" if row.get("reason") else ""))


def _interfaces(row: Row) -> str:
    disabled = row.get("disabled", ())
    return _cell([name + "(disabled)" * (name in disabled) for name in row["interfaces"]])


def _description(row: Row) -> str:
    """A label's is in its entry, and a port has those of its interfaces."""
    texts = row.get("descriptions", {})
    if len(row.get("interfaces", ())) > 1:
        return _cell("; ".join(f"{name}: {text}" for name, text in texts.items()))
    return _cell("".join(texts.values()) or row.get("entry", row).get("description", ""))


def _uptime(row: Row) -> str:
    if row["uptime"] is None:
        return "-"
    days, seconds = divmod(int(row["uptime"]), 86400)
    return f"{days}d " * bool(days) + time.strftime("%H:%M:%S", time.gmtime(seconds))


def _attributes(row: Row) -> str:
    """Of a route from BGP."""
    names = ("labels", "encapsulations", "targets", "as_path", "origin", "local_pref", "med")
    given = ((name, row[name]) for name in (*names, "communities"))
    return ", ".join(
        f"{name.replace('_', '-')} {_cell(value)}" for name, value in given if value or value == 0
    )


def _outcome(row: Row) -> str:
    text = "installed" if row["installed"] else f"not installed: {row['reason']}"
    return _cell("stale, " * row["stale"] + text)


_COLUMNS = {
    "switches": "name state in_sync address entries gnmi trouble",
    "ports": "switch port interfaces up received sent lost",
    "tunnels": "switch name type local remote path_mtu tunnel_mtu health received sent",
    "labels": "switch space label action packets source status resolution",
    "routes": "switch vrf prefix next_hop source status resolution",
    "neighbors": "switch interface address mac state",
    "ppp": "switch interface lcp mpls ipv4 ipv6 session peer mtu",
    "bfd": "switch kind over remote state seconds tx_ms detection_ms flaps diagnostic",
    "failovers": "switch at path event cause groups",
    "pseudowires": "switch interface label status resolution largest_frame received sent",
    "drops": "switch reason packets",
    "losses": "switch port cause packets",
    "bgp": "switch name address as vrf state uptime received accepted installed announced"
    " last_error",
    "bgp-routes": "switch peer family rd prefix vrf next_hop outcome attributes",
    "revisions": "revision time changes note",
}
_PLURALS = {"bfd": "BFD sessions", "bgp": "BGP peers", "bgp-routes": "such routes from BGP"}
_WORKED_OUT: dict[str, Callable[[Row], str]] = {
    "tunnel_mtu": lambda row: _cell(row.get("mtu")),
    "description": _description,
    "action": _label,
    "next_hop": lambda row: _cell(row["next_hop"]) if "next_hop" in row else _hop(row) or "-",
    "source": lambda row: _cell(row["source"] + from_peers(row) if "source" in row else None),
    "uptime": _uptime,
    "attributes": _attributes,
    "outcome": _outcome,
    "at": lambda row: datetime.fromtimestamp(row["time"]).isoformat(" ", "milliseconds"),
    "interfaces": _interfaces,
    "status": lambda row: _state(row) if "state" in row else "-",
    "resolution": lambda row: _cell(resolution(row) if "resolution" in row else None),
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
        return f"There are no {_PLURALS.get(kind, kind)}"
    names = _COLUMNS[kind].split()
    if kind == "bgp":
        names[-1:-1] = [name for name in ("no_room", "stale") if any(row[name] for row in found)]
    names += ["underlay"] * any(row.get("underlay", "default") != "default" for row in found)
    names += ["author"] * any("author" in row for row in found)
    names += ["description"] * any(map(_description, found))
    lines = [[name.replace("_", " ").upper() for name in names]]
    lines += [
        [_WORKED_OUT[n](row) if n in _WORKED_OUT else _cell(row.get(n)) for n in names]
        for row in found
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)
