"""Orders the nodes of a parser or a control."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from p4mpls_switch.errors import Unsupported

Json = dict[str, Any]


def reachable(
    start: str | None, edges: Mapping[str, Iterable[str | None]]
) -> tuple[list[str], str | None]:
    """The nodes that `start` leads to, and one that lies on a cycle, if any does.

    Without a cycle, each node comes before those that it leads to.
    """
    reached: dict[str, list[str]] = {}
    waiting = [start] if start else []
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached[node] = [after for after in edges[node] if after]
            waiting += reached[node]
    try:
        return list(TopologicalSorter(reached).static_order())[::-1], None
    except CycleError as error:
        return list(reached), error.args[1][0]


def require_no_cycle(
    start: str | None, edges: Mapping[str, Iterable[str | None]], cycle: str
) -> list[str]:
    """The nodes that `start` leads to, each before those that it leads to."""
    order, looping = reachable(start, edges)
    if looping:
        raise Unsupported(f"{cycle}, through {looping}")
    return order


def in_order(pipeline: Json) -> dict[str, Json]:
    """A control's tables and conditions by name, each before all that may follow it."""
    nodes = {node["name"]: node for node in (*pipeline["tables"], *pipeline["conditionals"])}
    edges = {c["name"]: [c["true_next"], c["false_next"]] for c in pipeline["conditionals"]}
    for table in pipeline["tables"]:
        edges[table["name"]] = [*table["next_tables"].values(), table["base_default_next"]]
    order = require_no_cycle(pipeline["init_table"], edges, "a loop in a control")
    return {name: nodes[name] for name in order}


def uses_registers(actions: list[Json]) -> bool:
    steps = (step for action in actions for step in action["primitives"])
    return any(step["op"].startswith("register_") for step in steps)
