"""The statements of which actions are made."""

from collections.abc import Callable, Iterable, Sequence
from itertools import zip_longest

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.expressions import Expressions, assign, unsigned
from p4mpls_switch.generator.layout import Array, Field, Header, Json, Stack, c_constant, number

_PURE = (
    *("assign", "assign_VL", "assign_header", "add_header", "remove_header", "set_valid"),
    *("assign_header_stack", "push", "pop", "modify_field_with_hash_based_offset", "log_msg"),
)
_ONLY_IN = {
    "clone_ingress_pkt_to_egress": "ingress",
    "resubmit": "ingress",
    "clone_egress_pkt_to_egress": "egress",
    "recirculate": "egress",
}


def _operand(header: str) -> Json:
    return {"type": "header", "value": header}


class Primitives:
    """Generates C for the statements of an action.

    A method `_op_NAME` for each primitive. `place` is parser, ingress or egress.
    """

    def __init__(self, value: Expressions, calculations: Calculations, place: str) -> None:
        self._value = value
        self._layout = value.layout
        self._calculations = calculations
        self._place = place

    def __call__(self, primitive: Json) -> str:
        op = primitive["op"]
        method: Callable[..., str] | None = getattr(self, f"_op_{op}".lower(), None)
        if method is None:
            raise Unsupported(f"the primitive {op}")
        is_misplaced = _ONLY_IN.get(op, self._place) != self._place
        if is_misplaced or (self._place == "parser" and op not in _PURE):
            raise Unsupported(f"the primitive {op} in the {self._place}")
        parameters = primitive["parameters"]
        for at, operand in enumerate(parameters):
            if (at == 0 or op != "assign") and (cases := self._cases(operand)):
                before, after = parameters[:at], parameters[at + 1 :]
                return " else ".join(
                    f"if ({test}) {{ {self({'op': op, 'parameters': [*before, one, *after]})} }}"
                    for test, one in cases
                )
        return method(*parameters)

    def _cases(self, node: Json) -> list[tuple[str, Json]]:
        """What a header or field in a stack may be, if only the packet tells its index.

        Each comes after its condition. Beyond the stack none holds, and nothing is done.
        """
        value, name = self._value, None
        while node.get("type") == "expression":
            node = node["value"]
        if node.get("type") == "stack_field":
            stack, name = node["value"]
            index = value.last_index(stack)
        elif node.get("op") == "access_field":
            stack, index = value.element(node["left"])
            name = value.field_name(stack, node["right"])
        elif node.get("op") == "dereference_header_stack":
            stack, index = value.element(node)
        else:
            return []
        return [
            (test, {"type": "field", "value": [header, name]} if name else _operand(header))
            for test, header in value.cases(stack, index)
        ]

    def _field(self, node: Json, varbit: bool = False) -> Field:
        if node["type"] != "field" or node["value"][1] == "$valid$":
            raise Unsupported(f"assignment to {node['type']} {node['value']}")
        field = self._layout.field(node["value"])
        if field.varbit != varbit:
            raise Unsupported(f"assignment between varbit and fixed fields at {node['value']}")
        return field

    def _header(self, node: Json) -> Header:
        header = self._layout.headers[node["value"]]
        if node["type"] != "header" or header.metadata:
            raise Unsupported(f"a header operation on {node['type']} {node['value']}")
        return header

    def _cell(self, kind: str, array: Array, index: Json, statement: str) -> str:
        """As in BMv2, an index beyond the array does nothing."""
        block = "registers_of(engine)" if kind == "registers" else f"engine->{kind}"
        cell = f"{block}[{array.start} + i]"
        guard = f"u128 i = {self._value(index).c}; if (i + 1 <= {array.size} && i + 1)"
        return f"{{ {guard} {{ {statement.replace('CELL', cell)} }} }}"

    def _op_assign(self, target: Json, source: Json) -> str:
        return assign(self._field(target), self._value(source))

    def _op_assign_vl(self, target: Json, source: Json) -> str:
        return f"{self._field(target, True).c} = {self._field(source, True).c};"

    def _op_assign_header(self, target: Json, source: Json) -> str:
        to, original = self._header(target), self._header(source)
        pairs = zip(to.fields.values(), original.fields.values(), strict=True)
        copies = "".join(f"{a.c} = {b.c}; " for a, b in pairs)
        return f"{to.valid} = {original.valid}; if ({to.valid}) {{ {copies}}}"

    def _op_add_header(self, node: Json) -> str:
        header = self._header(node)
        reset = f"memset(&p->{header.member}, 0, sizeof p->{header.member});"
        grow = f"p->packet_length += {header.fixed_bytes};"
        return f"if (!{header.valid}) {{ {reset} {header.valid} = true; {grow} }}"

    def _op_set_valid(self, node: Json) -> str:
        """As add_header, but the fields stay as they are. Only the simulated Tofino has it."""
        return f"{self._header(node).valid} = true;"

    def _op_remove_header(self, node: Json) -> str:
        header = self._header(node)
        shrink = f"p->packet_length -= {header.size};"
        return f"if ({header.valid}) {{ {header.valid} = false; {shrink} }}"

    def _copy_headers(self, pairs: Iterable[tuple[str, str]]) -> str:
        return " ".join(self._op_assign_header(_operand(a), _operand(b)) for a, b in pairs)

    def _op_assign_header_stack(self, target: Json, source: Json) -> str:
        to, original = (self._layout.stacks[each["value"]] for each in (target, source))
        copies = self._copy_headers(zip(to.names, original.names, strict=True))
        return copies + self._set_next_index(to, original.next_index)

    def _op_push(self, node: Json, count: Json) -> str:
        stack = self._layout.stacks[node["value"]]
        by, index, size = number(count["value"]), stack.next_index, len(stack.names)
        moved = f"{index} + {by} < {size} ? {index} + {by} : {size}"
        return self._move_down(stack.names[::-1], by) + self._set_next_index(stack, moved)

    def _op_pop(self, node: Json, count: Json) -> str:
        stack = self._layout.stacks[node["value"]]
        by, index = number(count["value"]), stack.next_index
        moved = f"{index} > {by} ? {index} - {by} : 0"
        return self._move_down(stack.names, by) + self._set_next_index(stack, moved)

    def _move_down(self, names: Sequence[str], by: int) -> str:
        """As in BMv2, this leaves `packet_length` as it is."""
        emptied = names[max(0, len(names) - by) :]
        copies = self._copy_headers(zip(names, names[by:], strict=False))
        return copies + "".join(f" {self._layout.headers[name].valid} = false;" for name in emptied)

    def _set_next_index(self, stack: Stack, value: str) -> str:
        return f" {stack.next_index} = {value};" if self._place == "parser" else ""

    def _op_exit(self) -> str:
        return "return DONE;"

    def _op_modify_field_rng_uniform(self, target: Json, low: Json, high: Json) -> str:
        drawn = f"random_between((uint64_t){self._value(low).c}, (uint64_t){self._value(high).c})"
        return assign(self._field(target), unsigned(drawn, 64))

    def _op_mark_to_drop(self, _: Json) -> str:
        return "STD(p, egress_spec) = DROP_PORT; STD(p, mcast_grp) = 0;"

    def _length(self, less: Json | None) -> str:
        """The bytes that are counted or metered. Only a program for Tofino gives `less`."""
        return (
            f"p->ingress_length - (uint32_t){self._value(less).c}" if less else "p->ingress_length"
        )

    def _op_count(self, array: Json, index: Json, less: Json | None = None) -> str:
        owed = "NULL" if less else "may_stop && p->in_batch ? &p->owed : NULL"
        statement = f"add_count(&CELL, {self._length(less)}, {owed});"
        return self._cell("counters", self._layout.counters[array["value"]], index, statement)

    def _op_execute_meter(
        self, array: Json, index: Json, target: Json, less: Json | None = None
    ) -> str:
        meters = self._layout.meters[array["value"]]
        amount = "1" if meters.json["type"] == "packets" else self._length(less)
        color = unsigned(f"meter_execute(engine, &CELL, {amount})", 2)
        return self._cell("meters", meters, index, assign(self._field(target), color))

    def _op_register_read(self, target: Json, array: Json, index: Json) -> str:
        statement = assign(self._field(target), unsigned("CELL", 64))
        return self._cell("registers", self._layout.registers[array["value"]], index, statement)

    def _op_register_write(self, array: Json, index: Json, source: Json) -> str:
        registers = self._layout.registers[array["value"]]
        mask = c_constant((1 << number(registers.json["bitwidth"])) - 1)
        statement = f"CELL = (uint64_t){self._value(source).c} & {mask};"
        return self._cell("registers", registers, index, statement)

    def _op_modify_field_with_hash_based_offset(
        self, target: Json, base: Json, calculation: Json, size: Json
    ) -> str:
        digest = self._calculations.call(calculation["value"])
        result = unsigned(f"({digest} % (size ? size : 1) + (uint64_t){self._value(base).c})", 64)
        statement = assign(self._field(target), result)
        return f"{{ uint64_t size = (uint64_t){self._value(size).c}; {statement} }}"

    def _op_clone_egress_pkt_to_egress(self, session: Json, kept: Json) -> str:
        chosen = f"p->clone_session = (uint32_t){self._value(session).c};"
        return f"{chosen} p->clone_list = {number(kept['value']) + 1};"

    def _op_clone_ingress_pkt_to_egress(self, session: Json, kept: Json) -> str:
        self._layout.options.add("REPEATS_INGRESS")
        return self._op_clone_egress_pkt_to_egress(session, kept)

    def _op_resubmit(self, kept: Json) -> str:
        self._layout.options.add("REPEATS_INGRESS")
        return f"p->resubmit_list = {number(kept['value']) + 1};"

    def _op_truncate(self, length: Json) -> str:
        """Of several lengths, the least counts."""
        self._layout.options.add("TRUNCATES")
        return (
            f"{{ uint32_t most = (uint32_t){self._value(length).c};"
            " if (!p->is_truncated || most < p->truncated_length) p->truncated_length = most;"
            " p->is_truncated = true; }"
        )

    def _op_log_msg(self, text: Json, given: Json | None = None) -> str:
        """Each `{}` stands for a value. The text reaches the C source only as numbers."""
        self._layout.options.add("LOGS")
        values = [self._value(each) for each in (given["value"] if given else ())]
        pieces = (text["value"] + "\n").split("{}")
        if len(pieces) != len(values) + 1:
            raise Unsupported(f"log_msg with {len(values)} values for {len(pieces) - 1} places")
        calls = []
        for piece, value in zip_longest(pieces, values):
            escaped = "".join(f"\\x{byte:02x}" for byte in piece.encode())
            calls.append(f'fputs("{escaped}", stderr);')
            if value:
                calls.append(f"log_{'signed' if value.low < 0 else 'unsigned'}({value.c});")
        return f"flockfile(stderr); {' '.join(calls)} funlockfile(stderr);"

    def _op_recirculate(self, kept: Json) -> str:
        return f"p->recirculate_list = {number(kept['value']) + 1};"
