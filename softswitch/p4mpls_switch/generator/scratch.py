"""Finds the metadata that can be local variables in C, and so need no room in a packet's state.

p4c makes hundreds of temporaries. Clearing and storing them would take a tenth of a packet's time.
"""

from collections import defaultdict
from collections.abc import Container, Iterator
from typing import Any

from p4mpls_switch.generator.graph import Json, in_order, uses_registers

Reference = tuple[str, str]
# A function of the generated C, and how often that may have stopped before it comes to a node.
_Stretch = tuple[str, int]
_ELSEWHERE = ("", 0)


def scratch_fields(program: Json, writable: Container[str]) -> dict[Reference, str]:
    """Those that are used in just one stretch of one function, each with that function's name."""
    actions = {action["id"]: action for action in program["actions"]}
    inputs = {each["name"]: each["input"] for each in program["calculations"]}
    stretches: dict[Reference, set[_Stretch]] = defaultdict(set)

    def note(part: Any, stretch: _Stretch) -> None:
        for kind, value in _operands(part):
            if kind == "calculation":
                note(inputs[value], stretch)
            else:
                stretches[value[0], value[1]].add(stretch)

    note(program["parsers"], ("parser", 0))
    note([program["field_lists"], program["checksums"]], _ELSEWHERE)
    note([inputs[each["calculation"]] for each in program["checksums"]], _ELSEWHERE)
    for checksum in program["checksums"]:
        note({"type": "field", "value": checksum["target"]}, _ELSEWHERE)
    for pipeline in program["pipelines"]:
        stops = 0
        for node in in_order(pipeline).values():
            own = [actions[number] for number in node.get("action_ids", ())]
            stops += bool(own) and (node["name"] in writable or uses_registers(own))
            keys = [{"type": "field", "value": key["target"]} for key in node.get("key", ())]
            note([node.get("expression"), keys, own], (pipeline["name"], stops))
    return {
        field: next(iter(where))[0]
        for field, where in stretches.items()
        if field[0] == "scalars" and len(where) == 1 and _ELSEWHERE not in where
    }


def _operands(part: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(part, dict) and part.get("type") in ("field", "calculation"):
        yield part["type"], part["value"]
    elif isinstance(part, dict | list):
        for each in part.values() if isinstance(part, dict) else part:
            yield from _operands(each)
