"""Where a program's headers, fields and arrays live in C."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from p4mpls_switch.errors import Unsupported

Json = dict[str, Any]

MAX_CELLS = 1 << 24
STANDARD = "standard_metadata"
# The standard metadata that behaves as on BMv2. Queues have no counterpart here.
STANDARD_FIELDS = (
    "ingress_port",
    "egress_spec",
    "egress_port",
    "instance_type",
    "packet_length",
    "mcast_grp",
    "egress_rid",
    "checksum_error",
    "parser_error",
)
_TIMESTAMPS = ("ingress_global_timestamp", "egress_global_timestamp")
# What only some programs need, so that others do not pay for it. Each is a macro for v1model.h, and
# may add to a packet's state.
_OPTIONS = {
    "LOGS": "",
    "REPEATS_INGRESS": "struct span frame; uint32_t resubmit_list; uint16_t first_port;",
    "TIMESTAMPS": "",
    "TRUNCATES": "bool is_truncated; uint32_t truncated_length;",
}


def number(value: Any) -> int:
    """A JSON number or hexadecimal string."""
    return int(value, 16) if isinstance(value, str) else int(value)


def c_type(width: int) -> str:
    return next((f"uint{bits}_t" for bits in (8, 16, 32, 64) if width <= bits), "u128")


def c_constant(value: int) -> str:
    if value < 1 << 64:
        return f"{value:#x}ull"
    return f"((u128){value >> 64:#x}ull << 64 | {value & (1 << 64) - 1:#x}ull)"


@dataclass(frozen=True)
class Field:
    """One field of a header, as a member of a C struct."""

    member: str
    width: int  # For a varbit, the most that it holds.
    varbit: bool = False
    # The function whose local variable it is, if it is no part of the packet's state.
    local_to: str = ""
    # It is stored as its bits, like any other. Only expressions see the sign.
    signed: bool = False

    @property
    def c(self) -> str:
        return self.member.replace(".", "_") if self.local_to else f"p->{self.member}"


@dataclass(frozen=True)
class Header:
    """One header, or block of metadata, as a C struct."""

    member: str
    metadata: bool
    fields: dict[str, Field]

    @property
    def valid(self) -> str:
        return "1" if self.metadata else f"p->{self.member}.valid"

    @property
    def fixed_bytes(self) -> int:
        return sum(field.width for field in self.fields.values() if not field.varbit) // 8

    @property
    def size(self) -> str:
        varying = (f"{field.c}.length" for field in self.fields.values() if field.varbit)
        return f"({' + '.join([str(self.fixed_bytes), *varying])})"


@dataclass(frozen=True)
class Stack:
    """A header stack. Only a parser can see its next index, so that is a local variable there."""

    next_index: str
    names: tuple[str, ...]


@dataclass(frozen=True)
class Array:
    """Counters, meters or registers: `size` cells of a block that all of a kind share."""

    start: int
    size: int
    json: Json


class Layout:
    """The C structs and arrays of one program."""

    def __init__(self, program: Json, scratch: Mapping[tuple[str, str], str] = {}) -> None:
        types = {kind["name"]: kind for kind in program["header_types"]}
        self.headers = {
            header["name"]: _header(f"h{i}", header, types[header["header_type"]])
            for i, header in enumerate(program["headers"])
        }
        for (header, name), function in scratch.items():
            fields = self.headers[header].fields
            if name in fields and not fields[name].varbit:
                fields[name] = replace(fields[name], local_to=function)
        names = {header.get("id"): header["name"] for header in program["headers"]}
        self.stacks = {
            stack["name"]: Stack(f"next_{i}", tuple(names[each] for each in stack["header_ids"]))
            for i, stack in enumerate(program.get("header_stacks", ()))
        }
        self.counters = _arrays([c for c in program["counter_arrays"] if not c.get("is_direct")])
        self.meters = _arrays(program["meter_arrays"])
        self.registers = _arrays(program["register_arrays"])
        self.errors = {name: number(code) for name, code in program["errors"]}
        # The options that the code generated so far needs. So `declarations` must come last.
        self.options: set[str] = set()

    def field(self, reference: Sequence[str]) -> Field:
        header, name = reference
        if header == STANDARD and name in _TIMESTAMPS:
            self.options.add("TIMESTAMPS")
        elif header == STANDARD and name not in STANDARD_FIELDS:
            raise Unsupported(f"{STANDARD}.{name}")
        return self.headers[header].fields[name]

    def locals(self, function: str) -> Iterator[str]:
        for header in self.headers.values():
            for field in header.fields.values():
                if field.local_to == function:
                    yield f"{c_type(field.width)} {field.c} __attribute__((unused)) = 0;"

    def declarations(self) -> Iterator[str]:
        options = sorted(self.options)
        yield from (f"#define {option}" for option in options)
        if "LOGS" in options:
            yield '#include "log.h"'
        yield "struct phv {"
        for header in self.headers.values():
            yield "struct {"
            stored = (field for field in header.fields.values() if not field.local_to)
            for field in sorted(stored, key=lambda field: -field.width):
                kind = "struct span" if field.varbit else c_type(field.width)
                yield f"{kind} {field.member.partition('.')[2]};"
            yield f"bool valid; }} {header.member};"
        yield "struct span payload;"
        yield "uint32_t ingress_length, packet_length;"
        yield "uint32_t clone_session, clone_list, recirculate_list;"
        yield "uint32_t resume; uint16_t port; uint8_t prefetched, phase; bool in_batch;"
        yield "struct owed owed;"
        yield from (_OPTIONS[option] for option in options)
        yield "};"
        yield "#define STD(p, field) (p)->STD_##field"
        for name in STANDARD_FIELDS + _TIMESTAMPS * ("TIMESTAMPS" in options):
            yield f"#define STD_{name} {self.field((STANDARD, name)).member}"


def cells(arrays: dict[str, Array]) -> int:
    return sum(array.size for array in arrays.values())


def _header(member: str, header: Json, kind: Json) -> Header:
    fields = {}
    for i, (name, width, *flags) in enumerate(kind["fields"]):
        if any(flags[1:]):
            raise Unsupported(f"the saturating field {header['name']}.{name}")
        if width == "*" and i != len(kind["fields"]) - 1:
            raise Unsupported(f"the varbit field {header['name']}.{name}, which is not the last")
        if width == "*":
            fixed = sum(number(other[1]) for other in kind["fields"][:-1])
            fields[name] = Field(f"{member}.f{i}", 8 * number(kind["max_length"]) - fixed, True)
        elif 0 < number(width) <= 128:
            fields[name] = Field(f"{member}.f{i}", number(width), signed=any(flags))
        else:
            raise Unsupported(f"the field {header['name']}.{name} of {width} bits")
    return Header(member, bool(header["metadata"]), fields)


def _arrays(arrays: list[Json]) -> dict[str, Array]:
    result: dict[str, Array] = {}
    for array in arrays:
        if array.get("is_direct"):
            raise Unsupported(f"the direct meter {array['name']}")
        if array.get("bitwidth", 0) > 64:
            raise Unsupported(f"the register {array['name']}, which is wider than 64 bits")
        result[array["name"]] = Array(cells(result), number(array["size"]), array)
        if number(array["size"]) < 0 or cells(result) > MAX_CELLS:
            raise Unsupported(f"more than {MAX_CELLS:,} cells, as {array['name']} needs")
    return result


def pack(parts: Sequence[tuple[str, int]]) -> list[tuple[str, int]]:
    """Join values of the given widths into 64-bit words. Each comes with its count of bits."""
    total, words = sum(width for _, width in parts), []
    for start in range(0, total, 64):
        pieces, end = [], 0
        for value, width in parts:
            end += width
            if end > start and end - width < start + 64:
                shift = start + 64 - end
                moved = f"{value} << {shift}" if shift >= 0 else f"({value} >> {-shift})"
                pieces.append(f"(uint64_t){moved}")
        words.append((" | ".join(pieces), min(64, total - start)))
    return words


def unpack(source: str, offset: int, width: int, size: int) -> str:
    """The `width` bits at bit `offset` of the `size` bytes at `source`."""
    pieces, end = [], offset + width
    for start in range(offset // 64 * 64, end, 64):
        word, shift = (
            f"load({source} + {start // 8}, {min(8, size - start // 8)})",
            start + 64 - end,
        )
        kind = "u128" if width > 64 else "uint64_t"
        pieces.append(f"({word} >> {shift})" if shift >= 0 else f"(({kind}){word} << {-shift})")
    return f"(({' | '.join(pieces)}) & {c_constant((1 << width) - 1)})"
