"""Ingress and egress: tables, their actions, and the conditions between them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.expressions import Expressions, Value, unsigned
from p4mpls_switch.generator.graph import require_no_cycle
from p4mpls_switch.generator.layout import Json, Layout, number, pack
from p4mpls_switch.generator.primitives import Primitives

MAX_KEY_BITS = 512


@dataclass(frozen=True)
class ActionShape:
    id: int
    name: str
    parameters: tuple[tuple[str, int], ...]

    def words(self, arguments: list[int]) -> list[int]:
        """An entry's action data: a word for each argument, or two for a wide one."""
        result = []
        for argument, (_, width) in zip(arguments, self.parameters, strict=True):
            result += [argument >> 64, argument & (1 << 64) - 1] if width > 64 else [argument]
        return result


@dataclass(frozen=True)
class TableShape:
    """What the server must know to make entries that the generated code can read."""

    index: int
    key: tuple[tuple[str, str, int], ...]  # Name, kind of match and width.
    actions: dict[str, ActionShape]
    json: Json

    @cached_property
    def key_words(self) -> int:
        return (sum(width for _, _, width in self.key) + 63) // 64

    @cached_property
    def data_words(self) -> int:
        return max(len(a.words([0] * len(a.parameters))) for a in self.actions.values())


class Controls:
    def __init__(self, program: Json, layout: Layout, calculations: Calculations) -> None:
        self._layout = layout
        self._calculations = calculations
        self._actions = {number(action["id"]): action for action in program["actions"]}
        self._pipelines = {pipeline["name"]: pipeline for pipeline in program["pipelines"]}
        self._labels: dict[str | None, str] = {}
        self._place = ""
        self.tables: dict[str, TableShape] = {}

    def function(self, place: str) -> Iterator[str]:
        pipeline, self._place = self._pipelines[place], place
        tables = {table["name"]: table for table in pipeline["tables"]}
        conditions = {condition["name"]: condition for condition in pipeline["conditionals"]}
        edges = {name: [c["true_next"], c["false_next"]] for name, c in conditions.items()}
        edges |= {name: _successors(table) for name, table in tables.items()}
        order = require_no_cycle(pipeline["init_table"], edges, "a loop in a control")
        self._labels = {name: f"node_{i}" for i, name in enumerate(order)}
        yield f"INLINE void {place}(struct engine *engine, struct phv *p) {{"
        yield f"(void)engine; (void)p; {self._goto(pipeline['init_table'])}"
        for name in order:
            yield f"{self._labels[name]}: __attribute__((unused)); {{"
            if name in tables:
                yield from self._table(tables[name])
            else:
                node = conditions[name]
                test = Expressions(self._layout)(node["expression"]).c
                yield f"if ({test}) {self._goto(node['true_next'])}"
                yield self._goto(node["false_next"])
            yield "}"
        yield "}"

    def _goto(self, node: str | None) -> str:
        return "return;" if node is None else f"goto {self._labels[node]};"

    def _action(self, action: Json, first_word: int) -> Iterator[str]:
        parameters: list[Value] = []
        for parameter in action["runtime_data"]:
            width, word = number(parameter["bitwidth"]), f"entry->words[{first_word}]"
            if width > 128:
                raise Unsupported(f"the parameter {parameter['name']} of {width} bits")
            if width > 64:
                word = f"((u128){word} << 64 | entry->words[{first_word + 1}])"
            parameters.append(unsigned(word, width))
            first_word += 1 + (width > 64)
        value = Expressions(self._layout, parameters)
        return map(Primitives(value, self._calculations, self._place), action["primitives"])

    def _table(self, table: Json) -> Iterator[str]:
        name, following = table["name"], table["next_tables"]
        if table["type"] != "simple":
            raise Unsupported(f"the action profile of table {name}")
        if table.get("support_timeout"):
            raise Unsupported(f"the idle timeout of table {name}")
        actions = [self._actions[each] for each in table["action_ids"]]
        by_hit = "__HIT__" in following or "__MISS__" in following

        def after(case: str) -> str:
            return self._goto(following.get(case, table["base_default_next"]))

        default = table["default_entry"]
        if not table["key"] and default["action_const"] and not default["action_data"]:
            action = self._actions[default["action_id"]]
            yield from self._action(action, 0)
            yield after("__MISS__" if by_hit else action["name"])
            return

        shape, parts = self._shape(table, actions)
        words = ", ".join(word for word, _ in pack(parts)) or "0"
        yield f"const uint64_t key[] = {{{words}}};"
        yield f"struct table *table = &engine->tables[{shape.index}];"
        yield f"struct entry *hit = table_lookup(table, key, {shape.key_words});"
        yield "const struct entry *entry = hit ? hit : table->fallback;"
        if table["with_counters"]:
            yield "if (hit) { hit->packets++; hit->bytes += p->ingress_length; }"
        yield "switch (entry->action) {"
        for action in actions:
            yield f"case {number(action['id'])}:"
            yield from self._action(action, shape.key_words)
            yield "break;" if by_hit else after(action["name"])
        yield "}"
        yield f"if (hit) {after('__HIT__')} {after('__MISS__')}" if by_hit else "return;"

    def _shape(self, table: Json, actions: list[Json]) -> tuple[TableShape, list[tuple[str, int]]]:
        key, parts = [], []
        for field in table["key"]:
            if field["match_type"] not in ("exact", "lpm", "ternary"):
                raise Unsupported(f"the {field['match_type']} match in table {table['name']}")
            value = Expressions(self._layout)({"type": "field", "value": field["target"]})
            if field.get("mask"):
                raise Unsupported(f"the masked or sliced key of table {table['name']}")
            key.append((field.get("name", ""), field["match_type"], value.high.bit_length()))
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
        self.tables[table["name"]] = TableShape(len(self.tables), tuple(key), shapes, table)
        return self.tables[table["name"]], parts


def _successors(table: Json) -> list[str | None]:
    return [*table["next_tables"].values(), table["base_default_next"]]
