"""Ingress and egress: tables, their actions, and the conditions between them.

A control may return before its end, and go on from `resume` when it is called again. It does so
only for a packet that is `in_batch`: see runtime/v1model.h.
"""

import struct
from collections.abc import Container, Iterator
from itertools import count

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.expressions import Expressions, Value, constant, unsigned
from p4mpls_switch.generator.graph import in_order, uses_registers
from p4mpls_switch.generator.layout import Json, Layout, c_constant, number, pack
from p4mpls_switch.generator.primitives import Primitives
from p4mpls_switch.generator.shapes import (
    ActionShape,
    InitialEntry,
    Match,
    TableShape,
    initial_entries,
)

MAX_KEY_BITS = 512
_RANGE_TESTS = {"range": ">=", "range_end": "<="}


class Controls:
    """Generates the C functions for ingress and egress."""

    def __init__(
        self, program: Json, layout: Layout, calculations: Calculations, writable: Container[str]
    ) -> None:
        self._writable = writable
        self._layout = layout
        self._calculations = calculations
        self._actions = {number(action["id"]): action for action in program["actions"]}
        self._pipelines = {pipeline["name"]: pipeline for pipeline in program["pipelines"]}
        self._labels: dict[str | None, str] = {}
        self._place = ""
        self._names = count()
        self.tables: dict[str, TableShape] = {}

    def function(self, place: str) -> Iterator[str]:
        pipeline, self._place = self._pipelines[place], place
        tables = {table["name"]: table for table in pipeline["tables"]}
        conditions = {condition["name"]: condition for condition in pipeline["conditionals"]}
        order = in_order(pipeline)
        self._labels = {name: f"node_{i}" for i, name in enumerate(order)}
        ordered = {name for name, table in tables.items() if self._uses_registers(table)}
        pausing = (n for n in order if n in tables and (n in ordered or n in self._writable))
        stops = {name: number for number, name in enumerate(pausing, 1)}
        arguments = "struct engine *engine, struct phv *p, bool may_stop"
        yield f"INLINE enum progress {place}({arguments}) {{"
        yield from self._layout.locals(place)
        yield "(void)engine; if (may_stop) switch (p->resume) {"
        yield from (f"case {number}: {self._goto(name)}" for name, number in stops.items())
        yield f"}} {self._goto(pipeline['init_table'])}"
        for name in order:
            yield f"{self._labels[name]}: __attribute__((unused)); {{"
            if name in ordered:
                stop = f"p->resume = {stops[name]}; return NEEDS_TURN;"
                yield f"if (may_stop && p->in_batch) {{ {stop} }}"
            if name in tables:
                yield from self._table(tables[name], stops.get(name, 0))
            else:
                node = conditions[name]
                test = Expressions(self._layout)(node["expression"]).c
                yield f"if ({test}) {self._goto(node['true_next'])}"
                yield self._goto(node["false_next"])
            yield "}"
        yield "}"

    def _uses_registers(self, table: Json) -> bool:
        return uses_registers([self._actions[each] for each in table["action_ids"]])

    def _goto(self, node: str | None) -> str:
        return "return DONE;" if node is None else f"goto {self._labels[node]};"

    def _action(self, action: Json, parameters: list[Value]) -> Iterator[str]:
        """A condition within an action is a jump to a later step, or to the end."""
        value, steps = Expressions(self._layout, parameters), action["primitives"]
        primitive, name = Primitives(value, self._calculations, self._place), next(self._names)
        for index, step in enumerate(steps):
            yield f"step_{name}_{index}: __attribute__((unused));"
            if step["op"] in ("_jump", "_jump_if_zero"):
                *tested, target = step["parameters"]
                if (to := number(target["value"])) <= index:
                    raise Unsupported(f"a loop in the action {action['name']}")
                guard = f"if (!{value(tested[0]).c}) " if tested else ""
                yield f"{guard}goto step_{name}_{min(to, len(steps))};"
            else:
                yield primitive(step)
        yield f"step_{name}_{len(steps)}: __attribute__((unused));"

    def _table(self, table: Json, stop: int) -> Iterator[str]:
        name, following = table["name"], table["next_tables"]
        if table["type"] != "simple":
            raise Unsupported(f"the action profile of table {name}")
        if table.get("support_timeout"):
            raise Unsupported(f"the idle timeout of table {name}")
        actions = [self._actions[each] for each in table["action_ids"]]
        by_hit = "__HIT__" in following or "__MISS__" in following

        def after(case: str) -> str:
            return self._goto(following.get(case, table["base_default_next"]))

        shape, parts = self._shape(table, actions)
        if name not in self._writable:
            # No controller can change it, so its entries become a chain of tests.
            for match, action, arguments in sorted(initial_entries(shape), key=_precedence):
                yield f"if ({_matches(shape, parts, match) if match else 1}) {{"
                yield from self._action(self._actions[action.id], list(map(constant, arguments)))
                yield after(("__HIT__" if match else "__MISS__") if by_hit else action.name)
                yield "}"
            return

        self.tables[name] = shape
        words = ", ".join(word for word, _ in pack(parts)) or "0"
        yield f"const uint64_t key[] = {{{words}}};"
        yield f"struct table *table = &engine->tables[{shape.index}];"
        yield "if (may_stop && p->in_batch && table->count > MANY_ENTRIES) {"
        yield "if (p->prefetched < 2) {"
        yield f"table_prefetch(table, key, {shape.key_words}, p->prefetched++);"
        yield f"p->resume = {stop}; return WAITING; }}"
        yield "p->prefetched = 0; }"
        yield from _lookup(shape)
        yield f"if (__builtin_expect(!!engine->trace, 0)) engine->trace({shape.index}, key, hit);"
        yield "const struct entry *entry = hit ? hit : table->fallback;"
        if table["with_counters"]:
            yield "if (hit) count_hit(hit, p->ingress_length);"
        yield "switch (entry->action) {"
        for action in actions:
            yield f"case {number(action['id'])}:"
            yield from self._action(action, _stored_arguments(action, shape.key_words))
            yield "break;" if by_hit else after(action["name"])
        yield "}"
        yield f"if (hit) {after('__HIT__')} {after('__MISS__')}" if by_hit else "return DONE;"

    def _shape(self, table: Json, actions: list[Json]) -> tuple[TableShape, list[tuple[str, int]]]:
        key, parts = [], []
        for field in table["key"]:
            if field["match_type"] not in ("exact", "lpm", "ternary", "range"):
                raise Unsupported(f"the {field['match_type']} match in table {table['name']}")
            value = Expressions(self._layout).bits({"type": "field", "value": field["target"]})
            if field.get("mask"):
                value = value._replace(c=f"({value.c} & {c_constant(number(field['mask']))})")
            if field["match_type"] == "lpm" and value.high.bit_length() % 8:
                # BMv2 takes such a key, and counts its padding as part of each prefix.
                raise Unsupported(f"the lpm key of table {table['name']}: it is not whole bytes")
            for kind in [field["match_type"]] + ["range_end"] * (field["match_type"] == "range"):
                key.append((field.get("name", ""), kind, value.high.bit_length()))
                parts.append((value.c, value.high.bit_length()))
        if sum(width for _, width in parts) > MAX_KEY_BITS:
            raise Unsupported(f"the key of table {table['name']}: over {MAX_KEY_BITS} bits")
        shapes = {
            action["name"]: ActionShape(
                number(action["id"]),
                action["name"],
                tuple((each["name"], number(each["bitwidth"])) for each in action["runtime_data"]),
            )
            for action in actions
        }
        return TableShape(len(self.tables), tuple(key), shapes, table), parts


def _stored_arguments(action: Json, first_word: int) -> list[Value]:
    values = []
    for parameter in action["runtime_data"]:
        width, word = number(parameter["bitwidth"]), f"entry->words[{first_word}]"
        if width > 128:
            raise Unsupported(f"the parameter {parameter['name']} of {width} bits")
        if width > 64:
            word = f"((u128){word} << 64 | entry->words[{first_word + 1}])"
        values.append(unsigned(word, width))
        first_word += 1 + (width > 64)
    return values


def _precedence(entry: InitialEntry) -> int:
    return -entry[0].precedence if entry[0] else 1


def _lookup(shape: TableShape) -> Iterator[str]:
    places, words, spare = [], shape.key_words, 64 * shape.key_words
    for _, kind, width in shape.key:
        spare -= width
        if kind in _RANGE_TESTS:
            place = ((1 << width) - 1 << spare).to_bytes(8 * words)
            places += [c_constant(word) for word in struct.unpack(f">{words}Q", place)]
    if places:
        ranges = len(places) // (2 * words)
        yield f"static const uint64_t places[] = {{{', '.join(places)}}};"
        yield f"struct entry *hit = table_lookup_ranges(table, key, {words}, places, {ranges});"
    else:
        yield f"struct entry *hit = table_lookup(table, key, {words});"


def _matches(shape: TableShape, parts: list[tuple[str, int]], match: Match) -> str:
    fields = zip(shape.key, parts, match.values, match.masks, strict=True)
    return " && ".join(
        f"compare_u128({part}, {c_constant(value)}) {_RANGE_TESTS[kind]} 0"
        if kind in _RANGE_TESTS
        else f"({part} & {c_constant(mask)}) == {c_constant(value)}"
        for (_, kind, _), (part, _), value, mask in fields
    )
