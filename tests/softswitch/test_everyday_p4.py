"""Everyday P4 that our pipeline does not use. The same answers are expected of real BMv2.

everyday/ has the program, and p4c's output for it. Run this file to compile that again.
"""

import ctypes
import json
import random
import shutil
import subprocess
import tempfile
import time
from functools import reduce
from itertools import product
from operator import xor
from pathlib import Path

import pytest
from finsy.proto import p4i, p4r
from google.protobuf import json_format
from test_p4runtime_server import DELETE, INSERT, MODIFY, Client, connect
from test_shortcuts import Arrival

from p4mpls.p4runtime.externs import clone_session
from p4mpls_switch.engine import Batch, Engine
from p4mpls_switch.p4runtime.pipeline import Pipeline
from p4mpls_switch.p4runtime.values import encode
from pipeline import COMPILER, without_sources, write_json
from support import TARGETS

FOLDER = Path(__file__).parent / "everyday"
OUTPUTS = ("bmv2.json", "p4info.json")
P4INFO = json_format.Parse((FOLDER / "p4info.json").read_text(), p4i.P4Info())
CONFIG = {"p4info": P4INFO, "p4_device_config": (FOLDER / "bmv2.json").read_bytes()}
EXIT, VERIFY, STACK, OPTIONS, SIGNED, SHIFTS, MATCH, HASH, RANDOM, SPIN, EMPTY = range(1, 12)
CLONE, RESUBMIT, TRUNCATE, TIME, LOG, EQUAL = range(12, 18)
FINE, TOO_SHORT, OUT_OF_BOUNDS, HEADER_TOO_SHORT, TIMEOUT, ODD, LARGE = range(7)


def compile_into(folder):
    with tempfile.TemporaryDirectory() as scratch:
        program, p4info = (Path(scratch, name) for name in OUTPUTS)
        command = [COMPILER, "-o", program, "--p4runtime-files", p4info, "main.p4"]
        subprocess.run(command, cwd=FOLDER, check=True)
        for path in (program, p4info):
            document = without_sources(json.loads(path.read_text()))
            document.pop("program", None)
            write_json(folder / path.name, document)


@pytest.mark.skipif(not shutil.which(COMPILER), reason=f"needs {COMPILER} on PATH")
def test_the_compiled_program_is_that_of_the_source(tmp_path):
    compile_into(tmp_path)
    for name in OUTPUTS:
        assert (tmp_path / name).read_text() == (FOLDER / name).read_text()


class Everyday(Client):
    def load(self):
        self.stub.SetForwardingPipelineConfig(
            p4r.SetForwardingPipelineConfigRequest(
                action="VERIFY_AND_COMMIT", config=CONFIG, **self.ids
            )
        )

    def ask(self, topic, n, rest=b""):
        """The result, the parser's error, and what follows those in the frame that comes back."""
        self._outbox.put(
            p4r.StreamMessageRequest(packet={"payload": bytes([topic, n, 0, 0]) + rest})
        )
        return self.answer()

    def answer(self):
        frame = next(self.stream).packet.payload
        return frame[2], frame[3], frame[4:]

    @staticmethod
    def entry(table, match, action, *arguments, priority=0):
        table, action = (
            next(each.preamble.id for each in kind if each.preamble.alias == name)
            for kind, name in ((P4INFO.tables, table), (P4INFO.actions, action))
        )
        made = p4r.TableEntry(table_id=table, match=match, priority=priority)
        made.action.action.action_id = action
        for number, value in enumerate(arguments, 1):
            made.action.action.params.add(param_id=number, value=encode(value))
        return p4r.Entity(table_entry=made)


@pytest.fixture(params=TARGETS, scope="module")
def switch(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("p4rt")
    for channel in connect(request.param, folder):
        client = Everyday(channel, 5)
        client.target, client.log = request.param, folder / "log"
        assert client.status() == "OK"
        client.load()
        yield client
        client.close()


def bits(*fields):
    """Pairs of a value and its width, as bytes."""
    joined = "".join(f"{value % (1 << width):0{width}b}" for value, width in fields)
    return int(joined, 2).to_bytes(len(joined) // 8)


def edgy(dice, width):
    half = 1 << width - 1
    return dice.choice([0, 1, half - 1, half, 2 * half - 1, *[dice.getrandbits(width)] * 3])


def signed(value, width):
    return (value + (1 << width - 1)) % (1 << width) - (1 << width - 1)


def tags(*values):
    return bytes(value << 1 | (at == len(values)) for at, value in enumerate(values, 1))


def test_exit_ends_its_own_control(switch):
    results = [switch.ask(EXIT, n)[0] for n in range(4)]
    assert results == [0b11101, 0b11001, 0b11011, 0b01101]


def test_verify_ends_the_parser_with_its_error(switch):
    assert switch.ask(VERIFY, 0, b"\x02xy") == (1, FINE, b"\x02xy")
    assert switch.ask(VERIFY, 1, b"\x02xy") == (0, ODD, b"\x02xy")
    assert switch.ask(VERIFY, 0, b"\x80xy") == (0, LARGE, b"\x80xy")
    assert switch.ask(VERIFY, 0) == (0, TOO_SHORT, b"")


def test_a_loop_fills_a_stack(switch):
    for depth in range(1, 5):
        stack = tags(*range(10, 10 + depth)) + b"rest"
        assert switch.ask(STACK, 0, stack) == (9 + depth + depth - 1, FINE, stack)
    assert switch.ask(STACK, 0, tags(1, 2, 3, 4, 5)) == (0, OUT_OF_BOUNDS, tags(1, 2, 3, 4, 5))
    assert switch.ask(STACK, 0, b"\x02\x04") == (0, TOO_SHORT, b"\x02\x04")


def test_a_stack_is_pushed_popped_copied_and_indexed(switch):
    three = tags(1, 2, 3)
    assert [switch.ask(STACK, n, three + b"z")[2] for n in range(1, 7)] == [
        bytes([99 << 1]) + three[:2] + b"z",
        three[1:] + b"z",
        three + three + b"z",
        tags(2, 2, 3) + b"z",
        tags(1, 3, 3) + b"z",
        tags(1, 2, 4) + b"z",
    ]


def test_a_stack_holds_headers_of_varying_length(switch):
    for options, result, fault in [
        (b"\x00rest", 1, FINE),
        (b"\x03abc\x00rest", 2, FINE),
        (b"\x01a\x02bc\x00", 2, OUT_OF_BOUNDS),
        (b"\x01a\x05bcdef", 1, HEADER_TOO_SHORT),
        (b"\x01a\x04bc", 1, TOO_SHORT),
    ]:
        assert switch.ask(OPTIONS, 0, options) == (result, fault, options)


def test_a_loop_need_not_read(switch):
    assert switch.ask(SPIN, 200) == (100, FINE, b"")


@pytest.mark.parametrize("switch", ["builtin"], indirect=True)
def test_what_would_hang_or_crash_bmv2_is_harmless(switch):
    assert switch.ask(SPIN, 1)[1] == TIMEOUT
    switch._outbox.put(p4r.StreamMessageRequest(packet={"payload": bytes([RESUBMIT, 255, 0, 0])}))
    assert switch.ask(EMPTY, 0) == (0, OUT_OF_BOUNDS, b"")
    assert switch.ask(STACK, 200, tags(1, 2, 3, 4))[2] == tags(1, 2, 3, 4)


def test_signed_fields(switch):
    minus_two = switch.entry("by_sign", [{"field_id": 1, "exact": {"value": b"\x0e"}}], "leave")
    assert switch.write((INSERT, minus_two)) == ["OK"]
    dice = random.Random(1)
    for c in [*range(-8, 8)] * 6:
        a, b, wide = (signed(edgy(dice, width), width) for width in (8, 12, 128))
        n, given = dice.choice([0, 1, 7, 8, 100, 127, 128, 255]), [(a, 8), (b, 12), (c, 4)]
        capped, less = max(-128, min(127, a - signed(b, 8))), -1 if a < b else 1
        results = [(a + c, 8), (capped, 8), (a >> n, 8), (less, 8), (a * b, 32)]
        assert switch.ask(SIGNED, n, bits(*given, (0, 64), (wide, 128))) == (
            {3: 3, -2: 2}.get(c, 0),
            FINE,
            bits(*given, *results, (-(wide >> n), 128)),
        )


def test_shifts_by_a_field_and_wide_arithmetic(switch):
    dice = random.Random(2)
    for n in [0, 1, 5, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255] * 6:
        a, b = edgy(dice, 32), edgy(dice, 128)
        narrow = [(a, 32), (b, 128), (a << n, 32), (a >> n, 32)]
        wide = [(b << n, 128), (b >> n, 128), (b * 3 - a, 128)]
        expected = bits(*narrow, *wide)
        assert switch.ask(SHIFTS, n, expected[:20] + bytes(56))[2] == expected


def looked_up(switch, a, b, c=0, d=0):
    return switch.ask(MATCH, 0, bits((a, 12), (b, 4), (c, 72), (d, 8), (0, 16)))[2][-2:]


def test_constant_ranges(switch):
    for a, b in product([0, 99, 100, 149, 150, 200, 201, 4095], range(3)):
        expected = 1 if 100 <= a <= 200 and b == 1 else 2 if a >= 150 else 3 * (b == 2)
        assert looked_up(switch, a, b)[0] == expected


def between(field, low, high):
    return {"field_id": field, "range": {"low": encode(low), "high": encode(high)}}


def test_ranges_and_optional_and_masked_keys_come_and_go(switch):
    dice, model = random.Random(3), {}
    small = [1, 255, 256, 257, 4000]
    large = [1, (1 << 48) - 1, 1 << 48, (1 << 64) + 5, (1 << 71) + 1]

    def rule(priority):
        match, tests = [], []
        for field, points in ((1, small), (2, None), (3, large), (4, None)):
            if dice.random() < 0.4:
                tests.append(lambda _: True)
            elif points:
                low, high = sorted(dice.choices(points, k=2))
                match.append(between(field, low, high))
                tests.append(lambda value, low=low, high=high: low <= value <= high)
            elif field == 2:
                match.append({"field_id": 2, "optional": {"value": b"\x01"}})
                tests.append(lambda value: value == 1)
            else:
                match.append({"field_id": 4, "ternary": {"value": b"\x04", "mask": b"\x0f"}})
                tests.append(lambda value: value & 0x0C == 4)
        return switch.entry("written", match, "write", priority, priority=priority), tests

    for priority in dice.sample(range(1, 256), 40):
        model[priority] = rule(priority)
        assert switch.write((INSERT, model[priority][0])) == ["OK"]
        assert switch.write((MODIFY, model[priority][0])) == ["OK"]
        if len(model) > 8:
            assert switch.write((DELETE, model.pop(dice.choice(list(model)))[0])) == ["OK"]
        for _ in range(6):
            a, c = (dice.choice(points) + dice.randint(-1, 1) for points in (small, large))
            values = a, dice.randrange(2), c, dice.randrange(256)
            hits = [
                priority
                for priority, (_, tests) in model.items()
                if all(test(value) for test, value in zip(tests, values, strict=True))
            ]
            assert looked_up(switch, *values)[1] == max(hits, default=0)
    table_id = model[max(model)][0].table_entry.table_id
    read = switch.read(p4r.Entity(table_entry={"table_id": table_id}))
    for each in read if switch.target == "bmv2" else ():
        # Against P4Runtime 9.1.1, BMv2 spells out a whole range that is not whole bytes.
        if (whole := p4r.FieldMatch(**between(1, 0, 4095))) in each.table_entry.match:
            each.table_entry.match.remove(whole)
    assert {each.table_entry.priority: each for each in read} == {
        priority: entry for priority, (entry, _) in model.items()
    }


@pytest.mark.parametrize("switch", ["builtin"], indirect=True)
def test_a_range_that_is_backwards_or_whole_or_too_wide_is_refused(switch):
    for low, high in [(5, 4), (0, 4095), (0, 4096)]:
        entry = switch.entry("written", [between(1, low, high)], "write", 1, priority=1)
        assert switch.write((INSERT, entry)) == ["INVALID_ARGUMENT"]


def crc16(data):
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return crc


def test_hashes(switch):
    assert crc16(b"123456789") == 0xBB3D
    dice = random.Random(4)
    for _ in range(30):
        a, c = edgy(dice, 4), edgy(dice, 80)
        data, given = bits((c, 80), (a << 12, 16)), [(a, 4), (9, 4), (c, 80)]
        folded = reduce(xor, (int.from_bytes(data[at : at + 2]) for at in range(0, 12, 2)))
        results = [(crc16(data[:11]), 16), (folded, 16), ((c >> 16) % 1000003, 32)]
        assert switch.ask(HASH, 0, bits(*given, (0, 64)))[2] == bits(*given, *results)


def test_random_numbers_fill_their_range(switch):
    assert {switch.ask(RANDOM, 10)[0] for _ in range(150)} == {10, 11, 12, 13}


def test_an_ingress_clone_is_the_frame_as_it_came(switch):
    assert switch.write((INSERT, clone_session(1, 255))) == ["OK"]
    both = {switch.ask(CLONE, 7, b"whole"), switch.answer()}
    assert both == {(7, 1, b"whole"), (14, 0, b"w")}


def test_a_resubmitted_frame_starts_again_with_the_fields_that_are_kept(switch):
    results = [switch.ask(RESUBMIT, n, b"x") for n in (0, 1, 3)]
    assert results == [(result, FINE, b"x") for result in (0, 0x16, 0x36)]


def test_the_shortest_truncation_counts(switch):
    assert [switch.ask(TRUNCATE, n, b"abcdefgh")[2] for n in (6, 11)] == [b"ab", b"abcdef"]
    assert switch.ask(TRUNCATE, 9, b"abc")[2] == b"abc"


def test_timestamps_are_in_microseconds(switch):
    def stamps():
        before, (_, _, times) = time.monotonic(), switch.ask(TIME, 0)
        return before, int.from_bytes(times[:6]), int.from_bytes(times[6:]), time.monotonic()

    start, first, first_egress, first_end = stamps()
    time.sleep(0.01)
    second_start, second, _, end = stamps()
    assert first <= first_egress <= second
    assert 0.9 * (second_start - first_end) <= (second - first) / 1e6 <= 1.1 * (end - start)


def test_varbit_fields_are_compared(switch):
    pairs = [b"\2ab\2ab", b"\2ab\2ac", b"\2ab\3abc", b"\1a\0"]
    assert [switch.ask(EQUAL, 0, options)[0] for options in pairs] == [1, 0, 0, 0]


@pytest.mark.parametrize("switch", ["builtin"], indirect=True)
def test_a_message_goes_to_the_log(switch):
    switch.ask(LOG, 100)
    assert f'n is 100, 100% "sure"; -100 and {100 << 120}\n' in switch.log.read_text()


def test_frames_in_a_batch_fare_as_they_do_alone():
    """A large table makes the built-in switch take frames in batches."""
    engine, out = Engine(), Batch()
    loaded = Pipeline(p4r.ForwardingPipelineConfig(**CONFIG), engine)
    loaded.commit()
    entries = [
        Everyday.entry("written", [between(1, n, n)], "write", n % 256, priority=1)
        for n in range(2100)
    ]
    updates = [p4r.Update(type=INSERT, entity=each) for each in (*entries, clone_session(1, 3))]
    assert loaded.write_all(updates) == {}
    topics = [EXIT, STACK, MATCH, CLONE, RESUBMIT, TRUNCATE]
    frames = [bytes([topic, n, 0, 0]) + bytes([n] * 20) for n in range(7) for topic in topics]
    alone = [each for frame in frames for each in engine.process(1, frame).frames()]
    burst = (Arrival * len(frames))(*((frame, len(frame), 1) for frame in frames))
    loaded._library.program(ctypes.c_void_p(engine.pointer), ctypes.byref(out), burst, len(frames))
    assert out.frames() == alone and len(alone) == len(frames) + 7
    engine.c.batch_free(ctypes.byref(out))
    engine.close()


if __name__ == "__main__":
    compile_into(FOLDER)
