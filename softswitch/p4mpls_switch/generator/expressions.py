"""Turns the expressions of BMv2's JSON into C.

BMv2 computes with integers of any size, and p4c adds the masks that P4's widths call for. Here the
range of every subexpression is worked out, and it is computed in a C type that holds that range.
"""

from collections.abc import Sequence
from typing import NamedTuple

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.layout import Field, Json, Layout, c_constant, number

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
_TYPES = (
    ("int64_t", -(1 << 63), (1 << 63) - 1),
    ("i128", -(1 << 127), (1 << 127) - 1),
    ("u128", 0, (1 << 128) - 1),
)


class Value(NamedTuple):
    """A C expression, and the range that its value lies in."""

    c: str
    low: int
    high: int


def unsigned(c: str, width: int) -> Value:
    return Value(c, 0, (1 << width) - 1)


def assign(field: Field, value: Value) -> str:
    """As in BMv2, a value that is too wide for the field loses its top bits."""
    most = (1 << field.width) - 1
    if 0 <= value.low <= value.high <= most:
        return f"{field.c} = {value.c};"
    return (
        f"{field.c} = ({'u128' if field.width > 64 else 'uint64_t'}){value.c} & {c_constant(most)};"
    )


def _type_for(op: str, *bounds: int) -> str:
    for name, low, high in _TYPES:
        if low <= min(bounds) and max(bounds) <= high:
            return name
    raise Unsupported(f"the operator {op} with a result of more than 128 bits")


def _bitwise_range(op: str, a: Value, b: Value) -> tuple[int, int]:
    if op == "&" and (a.low >= 0 or b.low >= 0):
        return 0, min(side.high for side in (a, b) if side.low >= 0)
    span = 1 << max(abs(bound).bit_length() for bound in (a.low, a.high, b.low, b.high))
    return (0 if a.low >= 0 and b.low >= 0 else -span), span - 1


def _binary(op: str, a: Value, b: Value) -> Value:
    bounds = (a.low, a.high, b.low, b.high)
    if op in _COMPARISONS:
        kind = _type_for(op, *bounds)
        # As a call, a comparison that is always true draws no warning from the compiler.
        return Value(f"(compare_{kind}({a.c}, {b.c}) {op} 0)", 0, 1)
    if op in ("<<", ">>"):
        if not 0 <= b.low == b.high < 128:
            raise Unsupported(f"the operator {op} with a count that varies, or is above 127")
        if op == "<<":
            return _binary("*", a, constant(1 << b.low))
        kind = _type_for(op, a.low, a.high, 1 << b.low)
        return Value(f"(({kind}){a.c} >> {b.low})", a.low >> b.low, a.high >> b.low)
    if op == "+":
        low, high = a.low + b.low, a.high + b.high
    elif op == "-":
        low, high = a.low - b.high, a.high - b.low
    elif op == "*":
        corners = [x * y for x in (a.low, a.high) for y in (b.low, b.high)]
        low, high = min(corners), max(corners)
    elif op in ("&", "|", "^"):
        low, high = _bitwise_range(op, a, b)
    else:
        raise Unsupported(f"the operator {op}")
    # A mask that is not negative makes the other side's sign irrelevant.
    kind = _type_for(op, *((0, a.high, b.high) if op == "&" and low == 0 else bounds), low, high)
    return Value(f"(({kind}){a.c} {op} ({kind}){b.c})", low, high)


def constant(value: int) -> Value:
    kind = _type_for("constant", value, abs(value))
    return Value(f"({'-' * (value < 0)}({kind}){c_constant(abs(value))})", value, value)


def _choice(condition: str, a: Value, b: Value) -> Value:
    low, high = min(a.low, b.low), max(a.high, b.high)
    kind = _type_for("?", low, high)
    return Value(f"({condition} ? ({kind}){a.c} : ({kind}){b.c})", low, high)


PRELUDE = [
    f"INLINE int compare_{kind}({kind} a, {kind} b) {{ return a < b ? -1 : a != b; }}"
    for kind, _, _ in _TYPES
]


class Expressions:
    """Generates C for expressions.

    `parameters` are those of the action in which the expressions stand.
    """

    def __init__(self, layout: Layout, parameters: Sequence[Value] = ()) -> None:
        self.layout = layout
        self._parameters = parameters

    def __call__(self, node: Json) -> Value:
        if "op" in node:
            return self._operation(node)
        kind, value = node["type"], node["value"]
        if kind == "expression":
            return self(value)
        if kind in ("hexstr", "bool"):
            return constant(number(value))
        if kind in ("runtime_data", "local"):
            return self._parameters[value]
        if kind != "field":
            raise Unsupported(f"an operand of type {kind}")
        if value[1] == "$valid$":
            return Value(self.layout.headers[value[0]].valid, 0, 1)
        field = self.layout.field(value)
        if field.varbit:
            raise Unsupported(f"the varbit field {'.'.join(value)} in an expression")
        return unsigned(field.c, field.width)

    def _operation(self, node: Json) -> Value:
        op, right = node["op"], self(node["right"])
        if op in ("d2b", "b2d", "not"):
            test = "==" if op == "not" else "!="
            return _binary(test, right, constant(0))
        if op == "~":
            return _binary("-", constant(-1), right)
        left = constant(0) if node["left"] is None and op == "-" else self(node["left"])
        if op in ("and", "or"):
            return Value(f"({left.c} {'&&' if op == 'and' else '||'} {right.c})", 0, 1)
        if op == "?":
            return _choice(self(node["cond"]).c, left, right)
        if op == "usat_cast":
            zero, most = constant(0), constant((1 << right.high) - 1)
            capped = _choice(_binary(">", left, most).c, most, left)
            return Value(_choice(_binary("<", left, zero).c, zero, capped).c, 0, most.high)
        return _binary(op, left, right)
