"""A trace, as lines for a terminal."""

from collections.abc import Iterator
from typing import Any


def describe(journey: dict[str, Any]) -> str:
    lines = [line for hop in journey["hops"] for line in _hop(hop)]
    if not journey["complete"]:
        lines.append(f"It goes on, but the trace stops after {len(journey['hops'])} hops.")
    return "\n".join(lines).rstrip()


def pairs(fields: dict[str, Any]) -> str:
    """What is 0 or absent says little, and is left out. So is the usual underlay."""
    told = (each for each in fields.items() if each != ("underlay", "default"))
    return " ".join(f"{name}={value}" for name, value in told if value or name == "label")


def call(action: dict[str, Any] | None) -> str:
    return f"{action['name']} {pairs(action['arguments'])}".rstrip() if action else "miss"


def resolution(row: dict[str, Any]) -> str:
    """Where a route or a label leads in the end, and the routes that it rests on."""
    found = row["resolution"]
    words = {
        "local": "the switch itself",
        "reserved": "not routed",
        "drop": f"drop {found.get('drop')}",
        "lookup": f"look up in {found.get('vrf')}",
        "pop": "pop and look again",
        "pseudowire": f"pseudowire to {found.get('interface')}",
    }
    hops = found["next_hops"]
    text = words.get(found["action"]) or " | ".join(_next_hop(hop) for hop in hops)
    text = {"connected": "directly ", "replicate": "copies: "}.get(found["action"], "") + text
    return "; ".join(filter(None, (text, *map(_rests_on, found["rests_on"]))))


def from_peers(row: dict[str, Any]) -> str:
    """The BGP peers that a route came from, to follow its source."""
    return f" from {' and '.join(row['peers'])}" if row.get("peers") else ""


def _next_hop(hop: dict[str, Any]) -> str:
    if "tunnel" in hop:
        text = f"tunnel {hop['tunnel']}"
    else:
        text = f"{hop.get('via', '')} on {hop['interface']}".lstrip()
    text += f", labels {' '.join(map(str, hop['labels']))}" * bool(hop["labels"])
    role = hop["backup"] and ("backup, in use" if hop["active"] else "backup")
    notes = ", ".join(filter(None, (role, hop["trouble"])))
    return f"{text} ({notes})" if notes else text


def _rests_on(step: dict[str, Any]) -> str:
    if (route := step["route"]) is None:
        return f"{step['address']} is unresolved in {step['vrf']}"
    return f"{step['address']} by {route['source']} {route['prefix']} in {route['vrf']}"


def _explanation(event: dict[str, Any]) -> Iterator[str]:
    def title(row: dict[str, Any]) -> str:
        return f"{row['source']} {row.get('prefix') or row['label']}{from_peers(row)}"

    if route := event.get("route"):
        yield f"{title(route)}: {resolution(route)}"
    for row in event.get("passed_over", ()):
        yield f"{title(row)} is not installed: {row['reason']}"


def _hop(hop: dict[str, Any]) -> Iterator[str]:
    origin = f", from hop {hop['from']}" if hop["from"] else ""
    across = ", if the IP network between them delivers it" * hop["assumed"]
    yield f"{hop['number']}. {hop['switch']} receives on {hop['interface']}{origin}{across}"
    if not hop["from"]:
        yield from _headers(hop["headers"])
    # A packet that waited for a neighbour starts again. What it repeats is not shown twice.
    repeats = False
    for index, event in enumerate(hop["events"]):
        if repeats and "table" in event and event in hop["events"][:index]:
            continue
        repeats = "assumed" in event
        if "table" in event:
            yield f"   {event['table']:15} {pairs(event['key'])}  ->  {call(event['action'])}"
            yield from (f"   {'':16}{line}" for line in _explanation(event))
        else:
            assumed = f" (assumed: {event['assumed']})" if "assumed" in event else ""
            yield f"   {'to controller':16}{event['punt']}{assumed}"
    yield from (f"   NOTE: {note}" for note in hop.get("notes", ()))
    for reason, count in hop["drops"].items():
        yield f"   DROPPED: {reason}" + f", {count} times" * (count > 1)
    for sent in hop["sent"]:
        onward = f", to {' and '.join(sent['reaches'])}" if sent["reaches"] else ""
        down = ", whose port is DOWN" * sent["port_is_down"]
        yield f"   sends on {sent['interface']}{onward}{down}"
        yield from _headers(sent["headers"])
    yield ""


def _headers(headers: list[dict[str, str]]) -> Iterator[str]:
    return (f"     {header['name']:10}{header['fields']}" for header in headers)
