"""Turns the expressions of BMv2's JSON into C.

BMv2 computes with integers of any size, and p4c adds the masks that P4's widths call for. Here the
range of every subexpression is worked out, and it is computed in a C type that holds that range.
If none does, only its low 128 bits are computed. That is enough wherever a mask follows.
"""

from collections.abc import Sequence
from typing import NamedTuple

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.layout import Field, Json, Layout, c_constant, number

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
# The most that p4c allows for BMv2.
_LONGEST_SHIFT = 256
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


def _fitting_type(*bounds: int) -> str | None:
    fitting = (name for name, low, high in _TYPES if low <= min(bounds) and max(bounds) <= high)
    return next(fitting, None)


def _type_for(op: str, *bounds: int) -> str:
    """For an operator that needs all the bits of its operands."""
    if kind := _fitting_type(*bounds):
        return kind
    raise Unsupported(f"the operator {op} on a value of more than 128 bits")


def _from_low_bits(c: str, low: int, high: int) -> Value:
    return Value(f"(({_fitting_type(low, high) or 'u128'}){c})", low, high)


def _bitwise_range(op: str, a: Value, b: Value) -> tuple[int, int]:
    if op == "&" and (a.low >= 0 or b.low >= 0):
        return 0, min(side.high for side in (a, b) if side.low >= 0)
    span = 1 << max(abs(bound).bit_length() for bound in (a.low, a.high, b.low, b.high))
    return (0 if a.low >= 0 and b.low >= 0 else -span), span - 1


def _shift(op: str, a: Value, count: Value) -> Value:
    if count.low < 0 or count.high > _LONGEST_SHIFT:
        raise Unsupported(f"the operator {op} with a count that may be above {_LONGEST_SHIFT}")
    counts, is_fixed = (count.low, count.high), count.low == count.high < 128
    if op == "<<":
        if is_fixed:
            return _binary("*", a, constant(1 << count.low))
        corners = [x << n for x in (a.low, a.high) for n in counts]
        return _from_low_bits(f"shift_left({a.c}, {count.c})", min(corners), max(corners))
    corners = [x >> n for x in (a.low, a.high) for n in counts]
    if is_fixed and (kind := _fitting_type(a.low, a.high, 1 << count.low)):
        return Value(f"(({kind}){a.c} >> {count.low})", min(corners), max(corners))
    function = "shift_right" if _type_for(op, a.low, a.high) == "u128" else "shift_right_signed"
    return _from_low_bits(f"{function}({a.c}, {count.c})", min(corners), max(corners))


def _binary(op: str, a: Value, b: Value) -> Value:
    bounds = (a.low, a.high, b.low, b.high)
    if op in _COMPARISONS:
        exact = _type_for(op, *bounds)
        # As a call, a comparison that is always true draws no warning from the compiler.
        return Value(f"(compare_{exact}({a.c}, {b.c}) {op} 0)", 0, 1)
    if op in ("<<", ">>"):
        return _shift(op, a, b)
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
    kind = _fitting_type(*((0, a.high, b.high) if op == "&" and low == 0 else bounds), low, high)
    if kind is None:
        return _from_low_bits(f"((u128){a.c} {op} (u128){b.c})", low, high)
    return Value(f"(({kind}){a.c} {op} ({kind}){b.c})", low, high)


def constant(value: int) -> Value:
    kind = _fitting_type(value, abs(value))
    if kind is None:
        return _from_low_bits(c_constant(value % (1 << 128)), value, value)
    return Value(f"({'-' * (value < 0)}({kind}){c_constant(abs(value))})", value, value)


def _choice(condition: str, a: Value, b: Value) -> Value:
    low, high = min(a.low, b.low), max(a.high, b.high)
    kind = _fitting_type(low, high) or "u128"
    return Value(f"({condition} ? ({kind}){a.c} : ({kind}){b.c})", low, high)


def _with_sign(value: Value, width: int) -> Value:
    """The low `width` bits, read as two's complement."""
    if not 0 < width <= 128:
        raise Unsupported(f"a signed value of more than 128 bits: it has {width}")
    half = 1 << width - 1
    return _from_low_bits(f"sign_extend({value.c}, {width})", -half, half - 1)


def _saturated(value: Value, low: int, high: int) -> Value:
    least, most = constant(low), constant(high)
    capped = _choice(_binary(">", value, most).c, most, value)
    return Value(_choice(_binary("<", value, least).c, least, capped).c, low, high)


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
        if kind == "stack_field":
            stack, name = value
            return self._in_stack(stack, self.last_index(stack), name)
        if kind != "field":
            raise Unsupported(f"an operand of type {kind}")
        if value[1] == "$valid$":
            return Value(self.layout.headers[value[0]].valid, 0, 1)
        field = self.layout.field(value)
        if field.varbit:
            raise Unsupported(f"the varbit field {'.'.join(value)} in an expression")
        bits = unsigned(field.c, field.width)
        return _with_sign(bits, field.width) if field.signed else bits

    def bits(self, node: Json) -> Value:
        """An operand without its sign, as a key has it."""
        value = self(node)
        if value.low < 0:
            return _binary("&", value, constant(value.high - value.low))
        return value

    def last_index(self, stack: str) -> Value:
        raise Unsupported(f"{stack}.last outside the parser")

    def element(self, node: Json) -> tuple[str, Value]:
        """The stack and the index, of a header whose index is known only with the packet."""
        while "op" not in node:
            node = node["value"]
        if node["op"] != "dereference_header_stack":
            raise Unsupported(f"the operator {node['op']}")
        return node["left"]["value"], self(node["right"])

    def cases(self, stack: str, index: Value) -> list[tuple[str, str]]:
        """Each header of a stack, after the condition that the index is its own."""
        names = self.layout.stacks[stack].names
        return [(_binary("==", index, constant(i)).c, name) for i, name in enumerate(names)]

    def field_name(self, stack: str, position: int) -> str:
        return [*self.layout.headers[self.layout.stacks[stack].names[0]].fields][position]

    def _in_stack(self, stack: str, index: Value, name: str) -> Value:
        """Beyond the stack, P4 leaves the value undefined. Here it is 0."""
        result = constant(0)
        for condition, header in self.cases(stack, index):
            result = _choice(condition, self({"type": "field", "value": [header, name]}), result)
        return result

    def _varbit(self, node: Json) -> str | None:
        if node.get("type") != "field" or node["value"][1] == "$valid$":
            return None
        field = self.layout.field(node["value"])
        return field.c if field.varbit else None

    def _operation(self, node: Json) -> Value:
        if (op := node["op"]) == "access_field":
            stack, index = self.element(node["left"])
            return self._in_stack(stack, index, self.field_name(stack, node["right"]))
        if op in ("==", "!="):
            a, b = self._varbit(node["left"]), self._varbit(node["right"])
            if a and b:
                return Value(f"(spans_equal({a}, {b}) {op} 1)", 0, 1)
        right = self(node["right"])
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
            return _saturated(left, 0, (1 << right.high) - 1)
        if op == "sat_cast":
            return _saturated(left, -(1 << right.high - 1), (1 << right.high - 1) - 1)
        if op == "two_comp_mod":
            return _with_sign(left, right.high)
        return _binary(op, left, right)
