"""Puts a whole program together."""

import json
from collections.abc import Container, Iterator
from dataclasses import dataclass

from p4mpls_switch.errors import SwitchError, Unsupported
from p4mpls_switch.generator import expressions
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.controls import Controls
from p4mpls_switch.generator.layout import Json, Layout, number
from p4mpls_switch.generator.parser import Parser, deparser
from p4mpls_switch.generator.scratch import scratch_fields
from p4mpls_switch.generator.shapes import TableShape
from p4mpls_switch.generator.tna import traffic_manager

_ABSENT = {
    "header_unions": "header union",
    "parse_vsets": "parser value set",
    "learn_lists": "digest",
    "extern_instances": "extern",
}


@dataclass(frozen=True)
class Program:
    """A program's C source, with what the server must know of its layout and tables."""

    source: str
    layout: Layout
    tables: dict[str, TableShape]


def generate(device_config: bytes, writable: Container[str]) -> Program:
    """`writable` names the tables that a controller can see. The others are fixed."""
    try:
        return _generate(json.loads(device_config), writable)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise SwitchError(f"the device config is not p4c's JSON for BMv2 ({cause})") from None


def _generate(program: Json, writable: Container[str]) -> Program:
    for section, what in _ABSENT.items():
        for item in program.get(section, ()):
            raise Unsupported(f"the {what} {item['name']}")
    layout = Layout(program, scratch_fields(program, writable))
    calculations = Calculations(program, layout)
    controls = Controls(program, layout, calculations, writable)
    code = [
        *expressions.PRELUDE,
        *calculations.functions(),
        *Parser(program, layout, calculations).function(),
        *controls.function("ingress"),
        *controls.function("egress"),
        *deparser(program, layout),
        *_copies(program, layout),
        *(traffic_manager(program, layout) or ['#include "v1model.h"']),
    ]
    lines = ['#include "bits.h"', '#include "engine.h"', *layout.declarations(), *code]
    return Program("\n".join(lines) + "\n", layout, controls.tables)


def _copies(program: Json, layout: Layout) -> Iterator[str]:
    """What a cloned or recirculated packet keeps. Lists are numbered from 1, as 0 means none."""
    yield "INLINE void reset_metadata(struct phv *p) {"
    for header in layout.headers.values():
        if header.metadata:
            yield f"memset(&p->{header.member}, 0, sizeof p->{header.member});"
    yield "}"
    yield "INLINE void keep_fields(struct phv *to, const struct phv *p, uint32_t list) {"
    yield "(void)to; (void)p; (void)list;"
    for kept in program["field_lists"]:
        yield f"if (list == {number(kept['id']) + 1}) {{"
        for element in kept["elements"]:
            if element["type"] != "field":
                raise Unsupported(f"an element of type {element['type']} in a field list")
            field = layout.field(element["value"])
            yield f"to->{field.member} = {field.c};"
        yield "}"
    yield "}"
