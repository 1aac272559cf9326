"""Hashes and checksums over lists of fields. As in BMv2, fields of invalid headers are skipped."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from p4mpls_switch.errors import Unsupported
from p4mpls_switch.generator.expressions import Expressions, assign, unsigned
from p4mpls_switch.generator.layout import Field, Json, Layout, c_constant, c_type, number, pack


@dataclass
class _Run:
    """Inputs that follow each other and are there or not together; or else one span of bytes."""

    condition: str
    parts: list[tuple[str, int]] = field(default_factory=list)
    span: str | None = None


def _runs(layout: Layout, inputs: list[Json]) -> list[_Run]:
    runs: list[_Run] = []
    for item in inputs:
        if item["type"] == "payload":
            continue
        if item["type"] == "hexstr":
            condition, width = "1", number(item["bitwidth"])
            if width > 128:
                raise Unsupported("a constant of more than 128 bits in a hash or checksum")
            value = c_constant(number(item["value"]) % (1 << width))
            part = (f"(u128){value}", width)
        elif item["type"] == "field":
            condition, source = layout.headers[item["value"][0]].valid, layout.field(item["value"])
            if source.varbit:
                runs.append(_Run(condition, span=source.c))
                continue
            part = (source.c, source.width)
        else:
            raise Unsupported(f"an input of type {item['type']} in a hash or checksum")
        if not runs or runs[-1].span or runs[-1].condition != condition:
            runs.append(_Run(condition))
        runs[-1].parts.append(part)
    if any(item["type"] == "payload" for item in inputs):
        runs.append(_Run("1", span="p->payload"))
    return runs


def _csum16(runs: list[_Run]) -> Iterator[str]:
    yield "struct sum sum = {0, 0};"
    for run in runs:
        yield f"if ({run.condition}) {{"
        if run.span == "p->payload":
            yield "sum.bits = (sum.bits + 7) & ~7u;"
        if run.span:
            yield f"sum_span(&sum, {run.span});"
        yield from (f"sum_word(&sum, {word}, {bits});" for word, bits in pack(run.parts))
        yield "}"
    yield "return sum_result(&sum);"


@dataclass(frozen=True)
class _ByBytes:
    """A hash that takes its input byte by byte. bits.h has its NAME_word and NAME_span."""

    name: str
    start: str
    result: str

    def __call__(self, runs: list[_Run]) -> Iterator[str]:
        if any(sum(width for _, width in run.parts) % 8 for run in runs[:-1]):
            raise Unsupported("a hash over parts of several headers that are not whole bytes")
        yield self.start
        for run in runs:
            yield f"if ({run.condition}) {{"
            if run.span:
                yield f"state = {self.name}_span(state, {run.span});"
            for word, bits in pack(run.parts):
                yield f"state = {self.name}_word(state, {word}, {(bits + 7) // 8});"
            yield "}"
        yield f"return {self.result};"


_CRC16 = _ByBytes("crc16", "uint16_t state = 0;", "state")
_CRC32 = _ByBytes("crc", "uint32_t state = 0xFFFFFFFF;", "state ^ 0xFFFFFFFF")
# The custom ones keep BMv2's default polynomials, since P4Runtime cannot set others.
_ALGORITHMS: dict[str, Callable[[list[_Run]], Iterator[str]]] = {
    "csum16": _csum16,
    "crc16": _CRC16,
    "crc16_custom": _CRC16,
    "crc32": _CRC32,
    "crc32_custom": _CRC32,
    "identity": _ByBytes("identity", "struct sum state = {0, 0};", "state.total"),
    "xor16": _ByBytes("xor16", "struct sum state = {0, 0};", "state.total"),
}


class Calculations:
    """Generates a C function for each hash or checksum that a program uses."""

    def __init__(self, program: Json, layout: Layout) -> None:
        self._program = program
        self._layout = layout
        self._index = {each["name"]: i for i, each in enumerate(program["calculations"])}

    def call(self, name: str) -> str:
        given = "".join(f", {each.c}" for each in self._locals(self._index[name]))
        return f"calculation_{self._index[name]}(p{given})"

    def _locals(self, index: int) -> list[Field]:
        """The inputs that are local variables of the caller."""
        inputs = self._program["calculations"][index]["input"]
        fields = (self._layout.field(each["value"]) for each in inputs if each["type"] == "field")
        return [each for each in dict.fromkeys(fields) if each.local_to]

    def functions(self) -> Iterator[str]:
        for i, calculation in enumerate(self._program["calculations"]):
            algorithm = _ALGORITHMS.get(calculation["algo"])
            if algorithm is None:
                raise Unsupported(f"the hash algorithm {calculation['algo']}")
            given = "".join(f", {c_type(each.width)} {each.c}" for each in self._locals(i))
            yield f"INLINE uint64_t calculation_{i}(const struct phv *p{given}) {{ (void)p;"
            yield from algorithm(_runs(self._layout, calculation["input"]))
            yield "}"
        yield "INLINE bool verify_checksums(const struct phv *p) { (void)p;"
        for checksum, condition in self._checksums("verify"):
            valid = self._layout.headers[checksum["target"][0]].valid
            stored = self._layout.field(checksum["target"]).c
            computed = self.call(checksum["calculation"])
            yield f"if ({valid} && {condition} && {stored} != {computed}) return false;"
        yield "return true; }"
        yield "INLINE void update_checksums(struct phv *p) { (void)p;"
        for checksum, condition in self._checksums("update"):
            value = unsigned(self.call(checksum["calculation"]), 64)
            yield f"if ({condition}) {assign(self._layout.field(checksum['target']), value)}"
        yield "}"

    def _checksums(self, use: str) -> Iterator[tuple[Json, str]]:
        for checksum in self._program["checksums"]:
            if checksum["type"] != "generic":
                raise Unsupported(f"the checksum type {checksum['type']}")
            if checksum.get(use, True):
                condition = checksum.get("if_cond")
                yield checksum, Expressions(self._layout)(condition).c if condition else "1"
