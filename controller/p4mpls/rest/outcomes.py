"""The reply to a change."""

import json
from typing import Any

from pydantic import BaseModel

from p4mpls.rest.replies import Cause, Open, Reply
from p4mpls.service.core import Outcome, Service
from p4mpls.service.preview import MOST_LISTED
from p4mpls.service.store import Delta


class SwitchState(BaseModel):
    """Whether a switch is connected, and has the change."""

    state: str
    in_sync: bool


class Changed(Open):
    """What a change has done.

    A dry run also has `objects` and `tables`, which list the first 1,000 changes.
    """

    revision: int
    changes: int
    dry_run: bool
    switches: dict[str, SwitchState]
    warnings: list[Cause]


def delta_row(delta: Delta) -> dict[str, Any]:
    old, new = (text and json.loads(text) for text in (delta.old, delta.new))
    return {"path": f"/v1/{delta.path}", "old": old, "new": new}


def changed(service: Service, outcome: Outcome, dry_run: bool) -> Reply:
    agents = service.fleet.agents
    reply: dict[str, Any] = {
        "revision": outcome.revision,
        "changes": len(outcome.deltas),
        "dry_run": dry_run,
        "switches": outcome.switches
        or {name: {"state": a.state, "in_sync": a.in_sync} for name, a in agents.items()},
        "warnings": [
            {"key": each.key, "cause": each.cause} for each in outcome.warnings[:MOST_LISTED]
        ],
    }
    if dry_run:
        reply["objects"] = list(map(delta_row, outcome.deltas[:MOST_LISTED]))
        reply["tables"] = outcome.tables
    return Reply(reply)
