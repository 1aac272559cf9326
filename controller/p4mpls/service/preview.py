"""The table changes of a dry run, with names in place of ids."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from p4mpls.entries import naming
from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.reconciler import Update

MOST_LISTED = 1000


def differences(old: Plan | None, new: Plan) -> Iterator[Update]:
    before, after = old.entries if old else {}, new.entries
    yield from (
        Update(k, before.get(k), call) for k, call in after.items() if before.get(k) != call
    )
    yield from (Update(key, call, None) for key, call in before.items() if key not in after)


def rows(updates: Iterable[Update], before: Plan, after: Plan) -> dict[str, Any]:
    """How many changes there are of each kind, and the first of them."""
    counts = Counter({"insert": 0, "modify": 0, "delete": 0})
    listed: list[dict[str, Any]] = []
    for key, old, new in updates:
        counts[op := "modify" if old and new else "insert" if new else "delete"] += 1
        if len(listed) < MOST_LISTED:
            listed.append(
                {
                    "op": op,
                    "table": key.table,
                    "key": naming.fields(after if new else before, *key),
                    "old": naming.action(before, old),
                    "new": naming.action(after, new),
                }
            )
    return {**counts, "entries": listed}
