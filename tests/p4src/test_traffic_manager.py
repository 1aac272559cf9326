"""The simulated chip does what docs/tofino.md says of it, shown by a small program: probe.p4."""

import json
import shutil
from pathlib import Path

import pytest

import pipeline as script
from p4mpls_switch import compiler
from p4mpls_switch.engine import CLONE_SESSIONS, Engine
from p4mpls_switch.generator.program import generate

pytestmark = pytest.mark.skipif(
    not shutil.which(script.COMPILER), reason="needs p4c-bm2-ss on PATH"
)

PROBE = Path(__file__).with_name("probe.p4")
MIRROR_PORT, JUNK = 9, 0xD5
FLAGS = {"ingress_drop": 29, "egress_drop": 26, "copy_to_cpu": 25, "ingress_mirror": 23}
FLAGS |= {"egress_mirror": 22, "strip": 21, "read_long": 20, "group": 0}


def frame(port=None, size=100, **orders):
    order = sum(value << FLAGS[name] for name, value in orders.items())
    order |= 0 if port is None else 1 << 24 | port << 8
    return order.to_bytes(4) + bytes(4) + bytes(range(1, size - 7))


def report(pkt_length, rid=0):
    return rid.to_bytes(2) + pkt_length.to_bytes(2) + bytes([JUNK])


class Chip:
    def __init__(self, number, folder):
        program = generate(json.dumps(script.simulated(str(PROBE), number, folder)[0]).encode(), ())
        self.number, self.engine, self._counters = number, Engine(), program.layout.counters
        self.cpu, self.recirculation = {1: (320, 68), 2: (0, 6)}[number]
        self.engine.reset(program)
        self.engine.start(compiler.load(program.source, "the probe"))
        self.engine.set_replicas(1, [(MIRROR_PORT, 0)])
        self.engine.set_replicas(CLONE_SESSIONS + 5, [(2, 7), (3, 8)])

    def run(self, data, port=1):
        return self.engine.process(port, data).frames()

    def take_count(self, name, index=0):
        cell = self._counters[name].start + index
        count = self.engine.counter(cell=cell)
        self.engine.counter(cell=cell, set_to=(0, 0))
        return count


@pytest.fixture(params=(1, 2), scope="module")
def chip(request, tmp_path_factory):
    yield (made := Chip(request.param, tmp_path_factory.mktemp("probe")))
    made.engine.close()


def test_egress_is_told_the_length_at_ingress_with_the_check_sequence(chip):
    whole, stripped = frame(2), frame(2, strip=1)
    assert chip.run(whole) == [(2, report(104) + whole)]
    assert chip.run(stripped) == [(2, report(104) + stripped[:4] + stripped[8:])]


def test_counters_see_what_their_parser_does(chip):
    cells = ("In.came", 0), ("Out.left", 0), ("Out.left", 1)
    for cell in cells:
        chip.take_count(*cell)
    chip.run(frame(2, strip=1))
    assert [chip.take_count(*cell) for cell in cells] == [(1, 104), (1, 100), (1, 96)]


def test_a_mac_pads_and_so_does_the_sdk(chip):
    out, up = frame(2, 20), frame(size=20, copy_to_cpu=1, strip=1)
    for port in (1, chip.cpu):
        assert chip.run(out, port) == [(2, report(64) + out.ljust(60, b"\0"))]
    assert chip.run(out, chip.recirculation) == [(2, (report(24) + out).ljust(60, b"\0"))]
    assert chip.run(up, chip.recirculation) == [(chip.cpu, report(24) + up[:4] + up[8:])]


def test_each_bit_of_drop_ctl(chip):
    def ports(**orders):
        return sorted(port for port, _ in chip.run(frame(4, **orders)))

    everything = {"copy_to_cpu": 1, "ingress_mirror": 1, "group": 5}
    assert ports(**everything) == sorted([2, 3, 4, MIRROR_PORT, chip.cpu])
    assert ports(**everything, ingress_drop=1) == sorted([MIRROR_PORT, chip.cpu])
    assert ports(**everything, ingress_drop=2) == [2, 3, 4, MIRROR_PORT]
    assert ports(**everything, ingress_drop=4) == sorted([2, 3, 4, chip.cpu])
    assert ports(egress_mirror=1, egress_drop=1) == [MIRROR_PORT]
    assert ports(egress_mirror=1, egress_drop=4) == [4]


def test_a_frame_with_no_port_that_exists_is_dropped(chip):
    assert chip.run(frame()) == chip.run(frame(72)) == []
    assert [port for port, _ in chip.run(frame(128))] == [128]


def test_each_copy_has_its_replication_id(chip):
    sent = frame(group=5)
    assert chip.run(sent) == [(2, report(104, 7) + sent), (3, report(104, 8) + sent)]


def test_a_mirror_image_has_its_own_length(chip):
    """Ingress mirrors a frame as it came. Egress mirrors it as it leaves, but on Tofino 2 only if
    the program asks for that."""
    sent = frame(ingress_mirror=1, strip=1)
    assert chip.run(sent) == [(MIRROR_PORT, report(108) + b"\0\0\0\x11" + sent)]
    sent = frame(2, egress_mirror=1, egress_drop=1)
    image = b"\0\0\0\x22" + report(104) * (chip.number == 1) + sent
    assert chip.run(sent) == [(MIRROR_PORT, report(len(image) + 4) + image)]


def test_a_header_that_breaks_off(chip):
    fits, short = frame(2, 68, read_long=1), frame(2, 67, read_long=1)
    assert chip.run(fits) == [(2, report(72) + fits)]  # It ends in the frame check sequence.
    with_error = short[:7] + b"\x02" + short[8:]
    assert chip.run(short) == [(2, report(71) + with_error + b"\0" * (chip.number == 1))]


def test_a_frame_that_recirculates_for_ever_is_given_up(chip):
    chip.take_count("In.came")
    assert chip.run(frame(chip.recirculation)) == []
    assert chip.take_count("In.came") == (10_000, 10_000 * 104)


@pytest.mark.parametrize(
    "old, new, words",
    [
        ("came.count(0);", "came.count(chip.ingress_mac_tstamp[7:0]);", "ingress_mac_tstamp"),
        ("Mirror() mirror;", "Mirror() mirror; Resubmit() again;", "Resubmit"),
        (
            "CounterType_t.PACKETS_AND_BYTES) came",
            "CounterType_t.ALL) came",
            "ALL is not simulated",
        ),
        ("Switch(pipe) main;", "", "one Pipeline of six blocks"),
    ],
)
def test_what_is_not_simulated_is_refused(tmp_path, old, new, words):
    (tmp_path / "p.p4").write_text(PROBE.read_text().replace(old, new))
    with pytest.raises(SystemExit, match=words):
        script.simulated(str(tmp_path / "p.p4"), 1, tmp_path)
