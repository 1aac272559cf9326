"""Turns a TNA program into one that p4c-bm2-ss compiles, and the built-in switch runs.

`rewritten` takes the preprocessed source, and changes nothing but the uses of TNA's externs, which
become v1model's. It keeps each line's number, so p4c's errors name the true place. A use that it
does not know stays as it is, and p4c refuses it. `linked` then finishes p4c's JSON.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count
from typing import Any

Json = dict[str, Any]

_NAME = r"[A-Za-z_]\w*"
_PLACE = r"[A-Za-z_][\w.\[\]]*"
# The arguments of a call that is a whole statement.
_ARGUMENTS = r"\((?P<arguments>[^;]*)\)\s*;"
_COUNTED = {"PACKETS": "packets", "BYTES": "bytes", "PACKETS_AND_BYTES": "packets_and_bytes"}
_HASHES = {"CRC32": "crc32", "CRC16": "crc16", "IDENTITY": "identity"}
_JUNK = int.from_bytes(b"\xd5" * 16)
_BLOCKS = ("PARSER", "CONTROL", "DEPARSER")


class NotSimulated(Exception):
    """The source has a form that the simulation does not know."""


@dataclass(frozen=True)
class Rewritten:
    """The source, and the macros by which p4src/sim/pipe.p4 finds its blocks and types."""

    text: str
    macros: dict[str, str]
    # The gress and name of each field that the compiler is told to give a place of its own.
    not_overlaid: list[tuple[str, str]]


@dataclass
class _Text:
    """Source that is being changed."""

    text: str
    numbers: Iterator[int] = field(default_factory=count)

    def replace(self, pattern: str, make: Callable[[re.Match[str]], str]) -> list[re.Match[str]]:
        """Return what was replaced."""
        found = []

        def in_as_many_lines(match: re.Match[str]) -> str:
            found.append(match)
            made = make(match)
            return made + "\n" * (match[0].count("\n") - made.count("\n"))

        self.text = re.sub(pattern, in_as_many_lines, self.text)
        return found

    def calls(self, instance: str, method: str, make: str) -> None:
        """Replace `instance.method(arguments);`, or `result = instance.method(arguments);`.

        For a counter or a meter, `make` also gets the arguments as `index` and `less`.
        """
        start = rf"(?P<result>{_PLACE})\s*=\s*" if "{result}" in make else r"(?<![\w.])"
        pattern = rf"{start}{instance}\s*\.\s*{method}\s*{_ARGUMENTS}"

        def made(call: re.Match[str]) -> str:
            index, _, adjustment = call["arguments"].partition(",")
            index = re.sub(r"^\s*index\s*=(?!=)", "", index)
            adjustment = re.sub(r"^\s*adjust_byte_count\s*=", "", adjustment)
            less = f"sim_less({adjustment});" if adjustment else ""
            return make.format(**call.groupdict(), index=index, less=less)

        self.replace(pattern, made)


def rewritten(source: str) -> Rewritten:
    text = _Text(source)
    text.replace(r'("(?:\\.|[^"\\\n])*")|//.*|/\*(?s:.*?)\*/', lambda found: found[1] or " ")
    source = text.text
    instances = text.replace(
        rf"\bPipeline\s*\(([^;]*)\)\s*{_NAME}\s*;\s*Switch\s*\([^;]*;", lambda _: ""
    )
    names = re.findall(_NAME, instances[0][1]) if len(instances) == 1 else []
    if len(names) != 2 * len(_BLOCKS):
        raise NotSimulated("the program must end with one Pipeline of six blocks, and its Switch")
    macros = {"READS_PARSER_ERR": str(int(bool(re.search(r"\.\s*parser_err\s*[^\s\"]", source))))}
    for gress, blocks in (("INGRESS", names[:3]), ("EGRESS", names[3:])):
        macros |= {f"{gress}_{kind}": name for kind, name in zip(_BLOCKS, blocks, strict=True)}
        headers, metadata = list(_parameters(source, blocks[0]).values())[1:3]
        macros |= {f"{gress}_HEADERS": headers, f"{gress}_METADATA": metadata}
        _deparser(text, blocks[2], gress.lower())
    for step in (_counters, _meters, _registers, _hashes, _checksums):
        step(text)
    text.replace(
        rf"({_PLACE})\.ucast_egress_port\s*=(?!=)[^;]*;",
        lambda write: f"{{ {write[0]} {write[1]}.has_egress_port = 1; }}",
    )
    not_overlaid = re.findall(r'@pa_no_overlay\(\s*"(\w+)",\s*"\w+\.([^"]+)"', source)
    return Rewritten(text.text, macros, not_overlaid)


def _parameters(source: str, block: str) -> dict[str, str]:
    """Each one's type, by its name."""
    listed = re.search(rf"\b(?:parser|control)\s+{block}\s*\(([^)]*)\)", source)
    if listed is None:
        raise NotSimulated(f"the Pipeline names {block}, which is no parser or control")
    return {name: kind for kind, name in re.findall(rf"({_NAME})\s+({_NAME})\s*(?:,|$)", listed[1])}


def _declared(kind: str, types: bool = True) -> str:
    """The pattern of an extern's instance."""
    generic = r"\s*<(?P<types>[^;(]*)>" if types else ""
    return rf"\b{kind}{generic}\s*\((?P<arguments>[^;{{]*?)\)\s*(?P<name>{_NAME})\s*"


def _last_word(arguments: str, known: dict[str, str]) -> str:
    word = arguments.rpartition(".")[2].strip()
    if word not in known:
        raise NotSimulated(f"{word} is not simulated; these are: {', '.join(known)}")
    return known[word]


def _size(declaration: re.Match[str]) -> str:
    return declaration["arguments"].partition(",")[0]


def _counters(text: _Text) -> None:
    def kind(each: re.Match[str]) -> str:
        return f"CounterType.{_last_word(each['arguments'], _COUNTED)}"

    text.replace(_declared("DirectCounter"), lambda c: f"direct_counter({kind(c)}) {c['name']}")
    for each in text.replace(
        _declared("Counter"), lambda c: f"counter({_size(c)}, {kind(c)}) {c['name']}"
    ):
        run = each["name"] + ".count((bit<32>)({index}));"
        text.calls(each["name"], "count", "{{ {less} " + run + " }}")


def _meters(text: _Text) -> None:
    """Red is 2 in v1model, and 3 on the chip."""
    for each in text.replace(
        _declared("Meter"),
        lambda m: (
            f"meter({_size(m)}, MeterType.{_last_word(m['arguments'], _COUNTED)}) {m['name']}"
        ),
    ):
        run = each["name"] + ".execute_meter((bit<32>)({index}), {result});"
        text.calls(
            each["name"], "execute", "{{ {less} " + run + " {result} = {result} | {result} >> 1; }}"
        )


def _registers(text: _Text) -> None:
    """A RegisterAction becomes an action around the body of its `apply`."""

    def register(each: re.Match[str]) -> str:
        return f"register<{each['types'].partition(',')[0]}>({each['arguments']}) {each['name']}"

    def action(each: re.Match[str]) -> str:
        array, value = each["arguments"], each["value"]
        return (
            f"@hidden action {each['name']}(in bit<32> sim_index, {each['output']}) {{"
            f" {each['kind']} {value}; {array}.read({value}, sim_index); {each['body']}"
            f" {array}.write(sim_index, {value}); }}"
        )

    text.replace(_declared("Register"), register)
    method = rf"=\s*\{{\s*void\s+apply\s*\(\s*inout\s+(?P<kind>\S+)\s+(?P<value>{_NAME})\s*,"
    method += r"(?P<output>[^)]*)\)\s*\{(?P<body>(?s:.*?))\}\s*\}\s*;"
    for each in text.replace(_declared("RegisterAction") + method, action):
        text.calls(each["name"], "execute", each["name"] + "((bit<32>)({arguments}), {result});")


def _hashes(text: _Text) -> None:
    """The result is the low bits of the hash."""
    for each in text.replace(_declared("Hash") + ";", lambda _: ""):
        algorithm = _last_word(each["arguments"], _HASHES)
        call = f"hash(sim_hash, HashAlgorithm.{algorithm}, 32w0, {{arguments}}, 64w1 << 32);"
        block = f"{each['types']} sim_hash; {call} {{result}} = sim_hash;"
        text.calls(each["name"], "get", "{{ " + block + " }}")


def _checksums(text: _Text) -> None:
    """`verify` is true for a wrong sum."""
    for name in dict.fromkeys(
        each["name"]
        for each in text.replace(
            _declared("Checksum", types=False) + ";",
            lambda c: f"InternetChecksum() {c['name']}; bit<32> {c['name']}_total = 0;",
        )
    ):
        part = f"sim_part{next(text.numbers)}"
        add = f"bit<16> {part}; {name}.add({part}, {{arguments}});"
        text.calls(name, "add", f"{{{{ {add} {name}_total = {name}_total + (bit<32>)~{part}; }}}}")
        folded = f"({name}_total & 0xFFFF) + ({name}_total >> 16)"
        text.calls(name, "verify", f"{{result}} = {folded} != 0xFFFF;")
        text.calls(name, "update", f"{name}.add({{result}}, {{arguments}});")


def _deparser(text: _Text, name: str, gress: str) -> None:
    """It becomes a plain control, which fills in the mirror's header and says what it emits."""
    scope = _parameters(text.text, name)
    packet = next(iter(scope))
    start = re.search(rf"\bcontrol\s+{name}\s*\(", text.text)
    assert start
    end = _end_of_block(text.text, start.start())
    block, mirrors = _Text(text.text[start.start() : end], text.numbers), list[str]()

    def send(*headers: str) -> str:
        return " ".join(f"sim.send({next(text.numbers)}, {header});" for header in headers)

    def mirror(call: re.Match[str]) -> str:
        header = f"sim_mirrors.h{len(mirrors)}"
        mirrors.append(f"{call['kind']} h{len(mirrors)};")
        return (
            f"{{ {header}.setValid(); {header} = {call['fields']}; {send(header)}"
            f" sim_traffic.mirror_bytes = (bit<16>){header}.minSizeInBytes();"
            f" sim_traffic.mirror_session = (bit<16>)({call['session']}); }}"
        )

    for each in block.replace(_declared("Mirror", types=False) + ";", lambda _: ""):
        call = rf"\b{each['name']}\.emit\s*<(?P<kind>\w+)>\s*\((?P<session>[^,]*),"
        block.replace(call + r"(?P<fields>[^;]*)\)\s*;", mirror)
    block.replace(
        rf"\b{packet}\.emit\s*\(\s*({_PLACE})\s*\)\s*;",
        lambda emit: f"{{ {send(*_headers_in(emit[1], scope, text.text))} }}",
    )
    added = f"inout sim_traffic_h sim_traffic, inout sim_{gress}_mirrors_t sim_mirrors"
    block.replace(rf"\bpacket_out\s+{packet}\b", lambda _: added)
    block.text = block.text.replace("{", "{ SimDeparsed() sim;", 1)
    struct = f"struct sim_{gress}_mirrors_t {{ {' '.join(mirrors)} }} "
    text.text = text.text[: start.start()] + struct + block.text + text.text[end:]


def _end_of_block(source: str, start: int) -> int:
    depth = 0
    for brace in re.compile(r"[{}]").finditer(source, start):
        depth += 1 if brace[0] == "{" else -1
        if not depth:
            return brace.end()
    raise NotSimulated("a control has no end")


def _headers_in(place: str, scope: dict[str, str], source: str) -> list[str]:
    """The headers of a header, a stack or a struct, in their order."""

    def members(kind: str) -> dict[str, str]:
        body = re.search(rf"\bstruct\s+{re.escape(kind)}\s*\{{([^}}]*)\}}", source)
        found = re.findall(rf"({_NAME}(?:\[\d+\])?)\s+({_NAME})\s*;", body[1] if body else "")
        return {member: its_kind for its_kind, member in found}

    def expand(place: str, kind: str) -> list[str]:
        if (stack := re.fullmatch(r"\w+\[(\d+)\]", kind)) and not place.endswith("]"):
            return [f"{place}[{index}]" for index in range(int(stack[1]))]
        inner = [
            each for name, its in members(kind).items() for each in expand(f"{place}.{name}", its)
        ]
        return inner or [place]

    kind = ""
    for name in re.sub(r"\[\d+\]", "", place).split("."):
        if name not in scope:
            raise NotSimulated(f"cannot tell the type of {place}, which a deparser emits")
        kind = scope[name]
        scope = members(kind)
    return expand(place, kind)


def _drop_stand_ins(steps: list[Json]) -> None:
    """What `sim_less` says becomes a last parameter of the count or the meter that follows it.

    Conditions jump to steps by number, so a step that goes leaves a jump to the next in its place.
    """
    less = []
    for following, step in enumerate(steps, 1):
        if step["op"] == "sim_less":
            less = step["parameters"]
        elif step["op"] in ("count", "execute_meter"):
            step["parameters"], less = step["parameters"] + less, []
        if step["op"] in ("sim_less", "_SimDeparsed_send"):
            step |= {"op": "_jump", "parameters": [{"type": "hexstr", "value": hex(following)}]}


def _junk(program: Json, not_overlaid: list[tuple[str, str]]) -> Iterator[Json]:
    """Parser operations that spoil the fields of every header, before anything is extracted.

    The Tofino compiler may lend an absent header's place to other fields, and `setValid` clears
    nothing. So a program that reads or sends a field that it never wrote goes wrong here too.
    """
    types = {kind["name"]: kind["fields"] for kind in program["header_types"]}
    # p4c flattens hdr.ingress.mpls[0] to _ingress_mpls22[0], with a number of its own.
    spared = []
    for gress, name in not_overlaid:
        path, _, member = name.rpartition(".")
        stem, bracket, index = path.replace(".", "_").partition("[")
        spared.append(rf"_{gress}_{stem}\d+{re.escape(bracket + index)}\.{member}")
    for header in program["headers"]:
        if header["metadata"] or not header["name"].startswith(("_ingress_", "_egress_")):
            continue
        for name, width, *_ in types[header["header_type"]]:
            place = f"{header['name']}.{name}"
            if width != "*" and not any(re.fullmatch(each, place) for each in spared):
                target = {"type": "field", "value": [header["name"], name]}
                value = {"type": "hexstr", "value": hex(_JUNK % (1 << width))}
                yield {"op": "set", "parameters": [target, value]}


def linked(program: Json, source: Rewritten, chip: int) -> Json:
    """p4c's JSON, with plain v1model in the place of the calls of the stand-in's externs."""
    types = {kind["name"]: kind for kind in program["header_types"]}
    headers = {header["name"]: types[header["header_type"]] for header in program["headers"]}
    sent: dict[int, str] = {}

    def inputs(data: Any) -> list[Json]:
        if isinstance(data, list):
            return data
        if data["type"] != "header":
            return inputs(data["value"])
        names = (each[0] for each in headers[data["value"]]["fields"])
        return [{"type": "field", "value": [data["value"], name]} for name in names]

    def replace(step: Json) -> None:
        if step["op"] == "_SimDeparsed_send":
            _, place, header = step["parameters"]
            sent[int(place["value"], 16)] = header["value"]
        elif step["op"] == "add_header":
            step["op"] = "set_valid"
        elif step["op"] == "_InternetChecksum_add":
            _, result, data = step["parameters"]
            number = len(calculations := program["calculations"])
            name = f"sum_{number}"
            calculations.append(
                {"name": name, "id": number, "algo": "csum16", "input": inputs(data)}
            )
            base, size = ({"type": "hexstr", "value": each} for each in ("0x0", "0x10000"))
            step["op"] = "modify_field_with_hash_based_offset"
            step["parameters"] = [result, base, {"type": "calculation", "value": name}, size]

    (parser,) = program["parsers"]
    for state in parser["parse_states"]:
        if state["name"] == parser["init_state"]:
            state["parser_ops"][:0] = _junk(program, source.not_overlaid)
        for operation in state["parser_ops"]:
            if operation["op"] == "primitive":
                replace(operation["parameters"][0])
    for action in program["actions"]:
        for step in action["primitives"]:
            replace(step)
        _drop_stand_ins(action["primitives"])
    program["deparsers"][0]["order"] = [sent[place] for place in sorted(sent)]
    (traffic,) = (name for name, kind in headers.items() if kind["name"] == "sim_traffic_h")
    return program | {"extern_instances": [], "tna": {"chip": chip, "traffic": traffic}}
