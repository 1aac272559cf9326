"""`apply`, `diff` and `rollback`: what a change does, in words."""

import json
from collections.abc import Iterator
from typing import Any

from p4mpls.client.http import Client
from p4mpls.errors import P4mplsError
from p4mpls.trace.text import call, pairs

_SIGNS = {"insert": "+", "modify": "~", "delete": "-"}


def previous_revision(client: Client) -> int:
    revisions = client.call("GET", "/v1/revisions", limit=2)["items"]
    if len(revisions) < 2:
        raise P4mplsError("there is no earlier revision")
    return int(revisions[1]["revision"])


def describe(reply: dict[str, Any], with_entries: bool = False) -> str:
    if not reply["changes"]:
        return f"No change: the network stays at revision {reply['revision']}"
    return "\n".join(_preview(reply, with_entries) if reply["dry_run"] else _result(reply))


def _result(reply: dict[str, Any]) -> Iterator[str]:
    count = reply["changes"]
    yield f"Revision {reply['revision']}: {count:,} object{'s' * (count != 1)} changed"
    for name, switch in reply["switches"].items():
        why = "catching up" if switch["state"] == "ready" else switch["state"]
        yield f"{name}: {'has it' if switch['in_sync'] else f'does not have it yet ({why})'}"


def _preview(reply: dict[str, Any], with_entries: bool) -> Iterator[str]:
    for row in reply["objects"]:
        yield row["path"]
        for sign, side in (("-", "old"), ("+", "new")):
            if row[side] is not None:
                yield f"  {sign} {json.dumps(row[side])}"
    if more := reply["changes"] - len(reply["objects"]):
        yield f"and {more:,} more objects"
    for name, table in reply["tables"].items():
        yield f"{name}: table entries to " + ", ".join(f"{op} {table[op]:,}" for op in _SIGNS)
        for row in table["entries"] if with_entries else ():
            action = call(row["new"] or row["old"])
            yield f"  {_SIGNS[row['op']]} {row['table']:15} {pairs(row['key'])}  ->  {action}"
