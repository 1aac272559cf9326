"""The table changes of a dry run, with names in place of ids."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from p4mpls.entries.plan import Plan
from p4mpls.reconciler import Update
from p4mpls.service.fleet import Fleet
from p4mpls.service.proposal import Proposal, differences
from p4mpls.trace import naming

MOST_LISTED = 1000


def table_changes(proposal: Proposal, fleet: Fleet) -> dict[str, Any]:
    """By switch: how many there are of each kind, and the first of them."""
    found = {
        step.agent.name: _rows(step.updates(), step.agent.plan, step.new) for step in proposal.steps
    }
    for name, (plan, _, _) in proposal.starts.items():
        old = fleet.agents[name].plan if name in fleet.agents else None
        found[name] = _rows(differences(old, plan), old or plan, plan)
    return {name: changes for name, changes in found.items() if changes["entries"]}


def _rows(updates: Iterable[Update], before: Plan, after: Plan) -> dict[str, Any]:
    counts = Counter({"insert": 0, "modify": 0, "delete": 0})
    rows: list[dict[str, Any]] = []
    for key, old, new in updates:
        counts[op := "modify" if old and new else "insert" if new else "delete"] += 1
        if len(rows) < MOST_LISTED:
            rows.append(
                {
                    "op": op,
                    "table": key.table,
                    "key": naming.fields(after if new else before, *key),
                    "old": naming.action(before, old),
                    "new": naming.action(after, new),
                }
            )
    return {**counts, "entries": rows}
