"""The parser and the deparser."""

from collections.abc import Iterator

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.calculations import Calculations
from p4mpls_switch.generator.expressions import Expressions, Value, unsigned
from p4mpls_switch.generator.graph import reachable
from p4mpls_switch.generator.layout import Json, Layout, c_constant, number, pack, unpack
from p4mpls_switch.generator.primitives import Primitives

# A parser with a loop ends with ParserTimeout after so many states, where BMv2 would never end.
MAX_STATES = 1 << 18


class _ParserExpressions(Expressions):
    """Adds lookahead and the last header of a stack, and notes what must be there for them."""

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self.needed = 0
        self.not_empty: list[str] = []

    def last_index(self, stack: str) -> Value:
        next_index = self.layout.stacks[stack].next_index
        self.not_empty.append(next_index)
        return unsigned(f"({next_index} - 1)", 32)

    def __call__(self, node: Json) -> Value:
        if node.get("op") == "last_stack_index":
            next_index = self.layout.stacks[node["right"]["value"]].next_index
            return unsigned(f"({next_index} - 1)", 32)
        if node.get("type") != "lookahead":
            return super().__call__(node)
        offset, width = map(number, node["value"])
        if not 0 < width <= 128 or offset < 0:
            raise Unsupported(f"a lookahead of {width} bits")
        size = (offset + width + 7) // 8
        self.needed = max(self.needed, size)
        return unsigned(unpack("rest.data", offset, width, size), width)


class Parser:
    """Generates the C function that parses a frame."""

    def __init__(self, program: Json, layout: Layout, calculations: Calculations) -> None:
        (self._parser,) = program["parsers"]
        self._layout = layout
        self._value = _ParserExpressions(layout)
        self._primitive = Primitives(self._value, calculations, "parser")
        self._states = {state["name"]: state for state in self._parser["parse_states"]}
        self._labels = {name: f"state_{i}" for i, name in enumerate(self._states)}

    def function(self) -> Iterator[str]:
        """It returns the parser's error. What was not read is the payload, error or not."""
        start = self._parser["init_state"]
        edges = {k: [t["next_state"] for t in v["transitions"]] for k, v in self._states.items()}
        yield "INLINE uint32_t parse(struct phv *p, struct span rest) {"
        yield f"uint32_t error = {self._layout.errors['NoError']};"
        yield from self._layout.locals("parser")
        for stack in self._layout.stacks.values():
            yield f"uint32_t {stack.next_index} __attribute__((unused)) = 0;"
        order, looping = reachable(start, edges)
        if looping:
            yield "uint32_t states = 0;"
        yield self._goto(start)
        for name in order:
            yield f"{self._labels[name]}: {{"
            if looping:
                yield self._fail_if(f"++states > {MAX_STATES}", "ParserTimeout")
            for op in self._states[name]["parser_ops"]:
                yield from self._guarded(list(self._operation(op)))
            yield from self._guarded(list(self._select(self._states[name])))
            yield "}"
        yield "done: p->payload = rest; return error; }"

    def _goto(self, state: str | None) -> str:
        return f"goto {'done' if state is None else self._labels[state]};"

    def _fail_if(self, condition: str, error: str) -> str:
        return f"if ({condition}) {{ error = {self._layout.errors[error]}; goto done; }}"

    def _guarded(self, lines: list[str]) -> Iterator[str]:
        """These lines, after the tests that their expressions have called for."""
        while self._value.not_empty:
            yield self._fail_if(f"!{self._value.not_empty.pop()}", "StackOutOfBounds")
        if self._value.needed:
            yield self._fail_if(f"rest.length < {self._value.needed}", "PacketTooShort")
            self._value.needed = 0
        yield from lines

    def _operation(self, op: Json) -> Iterator[str]:
        name, parameters = op["op"], op["parameters"]
        if name == "set":
            yield self._primitive({"op": "assign", "parameters": parameters})
        elif name == "primitive":
            yield self._primitive(parameters[0])
        elif name in ("extract", "extract_VL"):
            yield from self._extract(*parameters)
        elif name == "verify":
            condition, error = (self._value(each).c for each in parameters)
            yield f"if (!{condition}) {{ error = (uint32_t){error}; goto done; }}"
        elif name == "advance":
            yield f"{{ u128 bits = {self._value(parameters[0]).c};"
            yield self._fail_if("bits % 8", "ParserInvalidArgument")
            yield self._fail_if("rest.length < bits / 8", "PacketTooShort")
            yield "rest.data += bits / 8; rest.length -= bits / 8; }"
        else:
            raise Unsupported(f"the parser operation {name}")

    def _extract(self, target: Json, varying: Json | None = None) -> Iterator[str]:
        if target["type"] == "stack":
            stack = self._layout.stacks[target["value"]]
            yield self._fail_if(f"{stack.next_index} == {len(stack.names)}", "StackOutOfBounds")
            yield f"switch ({stack.next_index}) {{"
            for index, name in enumerate(stack.names):
                yield from (f"case {index}:", *self._extract_header(name, varying), "break;")
            yield f"}} {stack.next_index}++;"
        elif target["type"] != "regular":
            raise Unsupported(f"extraction into a {target['type']}")
        elif not isinstance(target["value"], str):
            raise Unsupported("extraction into a stack at an index that varies")
        else:
            yield from self._extract_header(target["value"], varying)

    def _extract_header(self, name: str, varying: Json | None) -> Iterator[str]:
        header = self._layout.headers[name]
        if header.metadata:
            raise Unsupported(f"extraction into the metadata {name}")
        fixed, offset = header.fixed_bytes, 0
        yield f"{{ u128 bits = {self._value(varying).c if varying else 0};"
        yield self._fail_if("bits % 8", "ParserInvalidArgument")
        yield self._fail_if(f"rest.length < {fixed} + bits / 8", "PacketTooShort")
        for field in header.fields.values():
            if field.varbit:
                yield self._fail_if(f"bits > {field.width}", "HeaderTooShort")
                yield f"{field.c} = (struct span){{rest.data + {fixed}, (uint32_t)bits / 8}};"
            elif offset + field.width > 8 * fixed:
                raise Unsupported(f"the header {name}, which is not whole bytes")
            else:
                yield f"{field.c} = {unpack('rest.data', offset, field.width, fixed)};"
                offset += field.width
        yield f"{header.valid} = true;"
        yield f"rest.data += {fixed} + bits / 8; rest.length -= {fixed} + bits / 8; }}"

    def _select(self, state: Json) -> Iterator[str]:
        """In a transition's value, each part of the key is padded to whole bytes."""
        keys = [self._value.bits(key) for key in state["transition_key"]]
        for transition in state["transitions"]:
            jump = self._goto(transition["next_state"])
            if transition.get("type") == "default" or transition["value"] == "default":
                yield jump
                return
            if transition.get("type", "hexstr") != "hexstr":
                raise Unsupported(f"a transition of type {transition['type']}")
            value, tests = number(transition["value"]), ["1"]
            mask = -1 if transition["mask"] is None else number(transition["mask"])
            for key in reversed(keys):
                bits = (key.high.bit_length() + 7) // 8 * 8
                care = mask & (1 << bits) - 1
                tests.append(f"({key.c} & {c_constant(care)}) == {c_constant(value & care)}")
                value, mask = value >> bits, mask >> bits
            yield f"if ({' && '.join(tests)}) {jump}"
        # BMv2 accepts a packet that matches no transition.
        yield self._goto(None)


def deparser(program: Json, layout: Layout) -> Iterator[str]:
    (described,) = program["deparsers"]
    if described.get("primitives"):
        raise Unsupported("statements in the deparser")
    headers = [layout.headers[name] for name in described["order"]]
    yield "INLINE uint32_t deparsed_length(const struct phv *p) { return p->payload.length"
    yield from (f"+ {header.valid} * {header.size}" for header in headers)
    yield "; }"
    yield "static void deparse(const struct phv *p, uint8_t *to) {"
    for header in headers:
        fields = header.fields.values()
        yield f"if ({header.valid}) {{"
        for word, bits in pack([(field.c, field.width) for field in fields if not field.varbit]):
            yield f"store(to, {word}, {bits // 8}); to += {bits // 8};"
        yield from (f"to = append(to, {field.c});" for field in fields if field.varbit)
        yield "}"
    yield "append(to, p->payload); }"
