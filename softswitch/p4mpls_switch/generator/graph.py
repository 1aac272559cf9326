"""Orders the nodes of a parser or a control."""

from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter

from p4mpls_switch.errors import Unsupported


def require_no_cycle(
    start: str | None, edges: Mapping[str, Iterable[str | None]], cycle: str
) -> list[str]:
    """The nodes that `start` leads to, each before those that it leads to."""
    reached: dict[str, list[str]] = {}
    waiting = [start] if start else []
    while waiting:
        if (node := waiting.pop()) not in reached:
            reached[node] = [after for after in edges[node] if after]
            waiting += reached[node]
    try:
        return list(TopologicalSorter(reached).static_order())[::-1]
    except CycleError as error:
        raise Unsupported(f"{cycle}, through {error.args[1][0]}") from None
