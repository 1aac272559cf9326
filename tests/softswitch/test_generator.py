"""The built-in switch on programs other than ours, which are written here as BMv2's JSON."""

import json
import operator
import random
import zlib

import pytest
from scapy.utils import checksum

from p4mpls.system.shipped import PREBUILT
from p4mpls_switch import compiler
from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import SwitchError
from p4mpls_switch.generator.program import generate
from p4mpls_switch.generator.shapes import Match, initial_entries
from p4mpls_switch.p4runtime.tables import install

OURS = (PREBUILT / "v1model/bmv2.json").read_text()
PARSED = json.loads(OURS)
WIDTHS = {"a": 3, "b": 64, "c": 128, "d": 20, "e": 33}
SIZE = sum(WIDTHS.values()) // 8


def field(name, header="in"):
    return {"type": "field", "value": [header, name]}


def constant(value):
    return {"type": "hexstr", "value": hex(value)}


def op(name, left, right, **more):
    return {"type": "expression", "value": {"op": name, "left": left, "right": right, **more}}


def store(index, value):
    return {"op": "assign", "parameters": [field(f"r{index}", "out"), value]}


def program(primitives, key=(), calculations=()):
    """It reads the header `in`, applies one table, and sends only `out`: a result a primitive."""
    ours = PARSED
    results = [[f"r{n}", 128, False] for n in range(len(primitives))]
    standard = [kind for kind in ours["header_types"] if kind["name"] == "standard_metadata"]
    extract = {"op": "extract", "parameters": [{"type": "regular", "value": "in"}]}
    add = {"op": "add_header", "parameters": [{"type": "header", "value": "out"}]}
    state = {"name": "start", "parser_ops": [extract], "transition_key": [], "transitions": []}
    table = {
        **{"name": "t", "type": "simple", "with_counters": False, "action_ids": [0]},
        "key": [{"name": name, "match_type": kind, "target": ["in", name]} for name, kind in key],
        "default_entry": {"action_id": 0, "action_const": True, "action_data": ["0x0"]},
        **{"next_tables": {}, "base_default_next": None},
    }
    return {
        **{name: [] for name, value in ours.items() if isinstance(value, list)},
        "errors": ours["errors"],
        "header_types": [
            *standard,
            {"name": "in", "fields": [[name, width, False] for name, width in WIDTHS.items()]},
            {"name": "out", "fields": results},
        ],
        "headers": [
            {"name": name, "header_type": name, "metadata": name == "standard_metadata"}
            for name in ("standard_metadata", "in", "out")
        ],
        "parsers": [{"init_state": "start", "parse_states": [state]}],
        "deparsers": [{"order": ["out"]}],
        "calculations": list(calculations),
        "actions": [
            {
                "id": 0,
                "name": "a",
                "runtime_data": [{"name": "x", "bitwidth": 70}],
                "primitives": [add, *primitives],
            }
        ],
        "pipelines": [
            {"name": "ingress", "init_table": "t", "tables": [table], "conditionals": []},
            {"name": "egress", "init_table": None, "tables": [], "conditionals": []},
        ],
    }


@pytest.fixture
def engine():
    made = Engine()
    yield made
    made.close()


def start(engine, document):
    made = generate(json.dumps(document).encode(), ["t"])
    engine.reset(made)
    for entry in initial_entries(made.tables["t"]):
        install(engine, made.tables["t"], *entry)
    engine.start(compiler.load(made.source, "a test program"))
    return made.tables["t"]


def joined(values, names):
    """These fields one after another, padded to whole bytes."""
    bits = "".join(f"{values[name]:0{WIDTHS[name]}b}" for name in names)
    bits += "0" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)


def results(engine, values, payload=b""):
    ((_, frame),) = engine.process(1, joined(values, WIDTHS) + payload).frames()
    return [int.from_bytes(frame[at : at + 16]) for at in range(0, len(frame) - len(payload), 16)]


def some_values(dice):
    return {
        name: dice.choice([0, 1, (1 << n) - 1, dice.getrandbits(n)]) for name, n in WIDTHS.items()
    }


OPERATORS = {
    **{"+": operator.add, "-": operator.sub, "*": operator.mul},
    **{"&": operator.and_, "|": operator.or_, "^": operator.xor},
    **{"==": operator.eq, "!=": operator.ne, "<": operator.lt, ">=": operator.ge},
    **{"<<": operator.lshift, ">>": operator.rshift},
    "usat_cast": lambda value, width: max(0, min(value, (1 << width) - 1)),
    "sat_cast": lambda value, width: max(-(1 << width - 1), min(value, (1 << width - 1) - 1)),
    "two_comp_mod": lambda value, width: (
        (value + (1 << width - 1)) % (1 << width) - (1 << width - 1)
    ),
    "~": lambda _, value: ~value,
}


def expression(dice, depth):
    """A random expression, and a function that works it out with Python's integers."""
    if depth == 0 or dice.random() < 0.15:
        name, number = dice.choice(list(WIDTHS)), dice.choice([0, 1, 255, -3, (1 << 64) - 1])
        return dice.choice(
            [(field(name), operator.itemgetter(name))] * 3 + [(constant(number), lambda _: number)]
        )
    name, count = dice.choice([*OPERATORS, "?"]), dice.randrange(1, 70)
    (left, of_left), (right, of_right), (test, of_test) = (
        expression(dice, depth - 1) for _ in range(3)
    )
    if name == "?":
        return op(name, left, right, cond=op("d2b", None, test)), lambda v: (
            of_left if of_test(v) else of_right
        )(v)
    if name in ("<<", ">>") and dice.random() < 0.5:
        right, of_right = op("&", right, constant(255)), lambda v, whole=of_right: whole(v) & 255
    elif name in ("<<", ">>", "usat_cast", "sat_cast", "two_comp_mod"):
        right, of_right = constant(count), lambda _: count
    return op(name, left, right), lambda v: int(OPERATORS[name](of_left(v), of_right(v)))


def test_expressions_are_exact_or_refused(engine):
    dice, accepted = random.Random(1), []
    while len(accepted) < 250:
        tree, function = expression(dice, 3)
        try:
            generate(json.dumps(program([store(0, tree)])).encode(), [])
            accepted.append((tree, function))
        except SwitchError as error:
            assert "more than 128 bits" in str(error)
    start(engine, program([store(n, tree) for n, (tree, _) in enumerate(accepted)]))
    for values in (some_values(dice) for _ in range(100)):
        for (tree, function), actual in zip(accepted, results(engine, values), strict=True):
            assert actual == function(values) % (1 << 128), (tree, values)


def test_hashes_and_sums_at_every_alignment(engine):
    lists = ["a", "d", "ad", "ac", "eb", "abcde", "dcad", "ddc"]
    cases = [(algorithm, names) for algorithm in ("csum16", "crc32") for names in lists]
    cases += [("csum16", f"{names}+") for names in lists] + [("crc32", "abcde+")]
    calculations, primitives = [], []
    for n, (algorithm, names) in enumerate(cases):
        inputs = [{"type": "payload"} if name == "+" else field(name) for name in names]
        calculations.append({"name": f"c{n}", "algo": algorithm, "input": inputs})
        arguments = [field(f"r{n}", "out"), constant(0), {"value": f"c{n}"}, constant(1 << 32)]
        primitives.append({"op": "modify_field_with_hash_based_offset", "parameters": arguments})
    start(engine, program(primitives, calculations=calculations))
    dice, functions = random.Random(2), {"csum16": checksum, "crc32": zlib.crc32}
    for size in [*range(12), 1501]:
        values, payload = some_values(dice), dice.choice([dice.randbytes(size), b"\xff" * size])
        assert results(engine, values, payload) == [
            functions[algorithm](joined(values, names.strip("+")) + payload * ("+" in names))
            for algorithm, names in cases
        ]


@pytest.mark.parametrize("kind", ["exact", "lpm", "ternary"])
def test_lookups_while_entries_come_and_go(engine, kind):
    table = start(
        engine,
        program([store(0, {"type": "runtime_data", "value": 0})], [("a", "exact"), ("c", kind)]),
    )
    dice, model, ones = random.Random(3), {}, (1 << 128) - 1
    points = [dice.getrandbits(128) for _ in range(10)]
    points += [point ^ 1 << dice.randrange(128) for point in points * 9]
    masks = {
        "exact": [ones],
        "lpm": [ones << n & ones for n in range(0, 129, 4)],
        "ternary": points[:20],
    }
    for step in range(1, 2000):
        mask = dice.choice(masks[kind])
        values = (dice.randrange(2), dice.choice(points) & mask)
        match = Match(values, (7, mask), dice.randrange(1, 10**9) * (kind == "ternary"))
        if model and dice.random() < 0.3:
            gone = dice.choice(list(model))
            engine.delete(table, model.pop(gone)[0], gone.masks)
        elif match not in model:
            model[match] = (
                install(engine, table, match, table.actions["a"], [step << 55]),
                step << 55,
            )
        a, c = dice.randrange(2), dice.choice(points)
        hits = [each for each in model if each.values == (a, c & each.masks[1])]
        best = max(hits, key=lambda each: each.priority or each.masks[1], default=None)
        assert results(engine, dict.fromkeys(WIDTHS, 0) | {"a": a, "c": c}) == [
            model[best][1] if best else 0
        ]


@pytest.mark.parametrize(
    "old, new, words",
    [
        ('"op":"mark_to_drop"', '"op":"assume"', "the primitive assume"),
        ('"algo":"crc32"', '"algo":"xxh64"', "the hash algorithm xxh64"),
        ('"match_type":"lpm","name"', '"match_type":"valid","name"', "the valid match"),
        ('"type":"simple"', '"type":"indirect_ws"', "action profile"),
        ('"op":"usat_cast"', '"op":"valid_union"', "the operator valid_union"),
        ('"op":"advance"', '"op":"shift"', "the parser operation shift"),
        ('["standard_metadata","egress_port"]', '["standard_metadata","enq_qdepth"]', "enq_qdepth"),
        ('"learn_lists": []', '"learn_lists": [{"name": "macs"}]', "the digest macs"),
        ('"headers"', '"footers"', "not p4c's JSON"),
        ('"value":"0xffff"', '"value":"0); exit(0"', "not p4c's JSON"),
    ],
)
def test_the_rest_is_refused_by_name(old, new, words):
    assert old in OURS
    with pytest.raises(SwitchError, match=words):
        generate(OURS.replace(old, new).encode(), [])


def test_a_jump_backwards_is_refused():
    jump = {"op": "_jump", "parameters": [{"type": "hexstr", "value": "0x0"}]}
    with pytest.raises(SwitchError, match="a loop in the action"):
        generate(json.dumps(program([jump])).encode(), [])


def test_a_prefix_key_that_is_not_whole_bytes_is_refused():
    with pytest.raises(SwitchError, match="lpm key of table t: it is not whole bytes"):
        generate(json.dumps(program([], [("d", "lpm")])).encode(), ["t"])


def test_no_name_reaches_the_c_source():
    odd = OURS.replace("_ethernet", '\\"; */ #error').replace("node_", "}\\n#error ")
    assert generate(odd.encode(), []).source == generate(OURS.encode(), []).source
