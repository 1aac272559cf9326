"""The statements of which actions are made."""

from collections.abc import Callable

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.expressions import Expressions, assign, unsigned
from p4mpls_switch.generator.layout import Array, Field, Header, Json, c_constant, number

_PURE = ("assign", "assign_VL", "assign_header", "add_header", "remove_header")
_EGRESS_ONLY = ("clone_egress_pkt_to_egress", "recirculate")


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
        if (self._place == "parser" and op not in _PURE) or (
            self._place != "egress" and op in _EGRESS_ONLY
        ):
            raise Unsupported(f"the primitive {op} in the {self._place}")
        return method(*primitive["parameters"])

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
        cell = f"engine->{kind}[{array.start} + i]"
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

    def _op_remove_header(self, node: Json) -> str:
        header = self._header(node)
        shrink = f"p->packet_length -= {header.size};"
        return f"if ({header.valid}) {{ {header.valid} = false; {shrink} }}"

    def _op_mark_to_drop(self, _: Json) -> str:
        return "STD(p, egress_spec) = DROP_PORT; STD(p, mcast_grp) = 0;"

    def _op_count(self, array: Json, index: Json) -> str:
        statement = (
            "add_count(&CELL, p->ingress_length, may_stop && p->in_batch ? &p->owed : NULL);"
        )
        return self._cell("counters", self._layout.counters[array["value"]], index, statement)

    def _op_execute_meter(self, array: Json, index: Json, target: Json) -> str:
        meters = self._layout.meters[array["value"]]
        amount = "1" if meters.json["type"] == "packets" else "p->ingress_length"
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

    def _op_recirculate(self, kept: Json) -> str:
        return f"p->recirculate_list = {number(kept['value']) + 1};"
