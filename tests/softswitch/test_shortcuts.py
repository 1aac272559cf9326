"""Each quick way for large networks gives just what the plain way does."""

import ctypes
import random
from ipaddress import IPv4Address, ip_network

import pytest
from finsy.proto import p4r
from google.protobuf.message import DecodeError
from hypothesis import given
from hypothesis import strategies as st

from generated import good_frames, mutated, network
from p4mpls.check.load import validate
from p4mpls.model.values import read_prefix
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.tables import NOT_TABLES, call, key
from p4mpls.p4runtime.updates import Encoder, fill_update
from p4mpls.trace.sandbox import CPU_PORT, Sandbox
from p4mpls_switch.engine import Batch
from p4mpls_switch.errors import Refusal
from rig import LOCAL, SITE, arriving, outbound, switch
from support import planned


class Arrival(ctypes.Structure):
    _fields_ = (("frame", ctypes.c_char_p), ("length", ctypes.c_uint32), ("port", ctypes.c_uint32))


def enlarged(config):
    """So many entries that packets wait in company for their lookups."""
    for n in range(2100):
        ends = {"local": LOCAL[4], "remote": str(IPv4Address("198.18.0.1") + n)}
        config["tunnels"][f"x{n}"] = {"type": "mpls-gre", **ends, "sequence": True}
        way = {"tunnel": f"x{n}"}
        config["labels"][50_000 + n] = {"swap": [60_000 + n], **way}
        prefix = f"{IPv4Address('11.0.0.0') + 256 * n}/24"
        config["routes"].append({"prefix": prefix, "vrf": "red", "push": 70_000 + n, **way})
    return config


def everything(sandbox):
    """Entries, with their counts, and all counters."""
    wanted = [p4r.Entity(table_entry={"counter_data": {}})]
    counters = sandbox._codec.counters.values()
    wanted += [p4r.Entity(counter_entry={"counter_id": number}) for number in counters]
    found = (each for entity in wanted for each in sandbox._switch.read(entity))
    return sorted(
        each.SerializeToString()
        for each in found
        if each.HasField("table_entry") or each.counter_entry.data.packet_count
    )


@pytest.mark.parametrize("seed", range(2))
def test_packets_in_company_fare_as_they_do_alone(seed):
    plan, pipeline = planned(enlarged(network(seed)))
    dice, frames = random.Random(seed), good_frames(seed)
    frames += [(port, mutated(frame, dice)) for port, frame in dice.choices(frames, k=2000)]
    for n in range(20):
        packet = outbound()
        packet.dst = f"11.0.{n % 3}.1"
        frames += [(SITE, arriving(SITE, packet))] * 20
    dice.shuffle(frames)
    alone, together, out = Sandbox(pipeline), Sandbox(pipeline), Batch()
    alone.load(plan), together.load(plan)
    expected = [each for frame in frames for each in alone.engine.process(*frame).frames()]
    burst = (Arrival * len(frames))(*((frame, len(frame), port) for port, frame in frames))
    engine = ctypes.c_void_p(together.engine.pointer)
    together._switch._library.program(engine, ctypes.byref(out), burst, len(frames))
    assert out.frames() == expected and len(expected) > 1000
    assert sum(frame[23] == 47 and frame[34] == 0x10 for _, frame in expected) >= 400
    assert everything(together) == everything(alone)


def insertions(config):
    plan, pipeline = planned(config)
    entries = plan.entries.items()
    return [Update(k, None, new) for k, new in entries if k.table not in NOT_TABLES], pipeline


@pytest.mark.parametrize("seed", range(3))
def test_a_stencil_writes_what_the_codec_does(seed):
    updates, pipeline = insertions(network(seed))
    updates += [
        Update(key("label", label=1 << 24), None, call("end_lsp", vrf=1, opaque=0, secured=0))
    ]
    updates += [
        Update(key("label", label=99), None, call("end_lsp", vrf=1 << 16, opaque=0, secured=0))
    ]
    codec, request = codec_for(pipeline), p4r.WriteRequest()
    Encoder(codec, CPU_PORT).fill(request, updates)
    entries = [update.entity.table_entry for update in request.updates]
    assert [Update(codec.key(each), None, codec.call(each)) for each in entries] == updates
    fill_update(plain := p4r.Update(), updates[0], codec, CPU_PORT)
    assert plain != request.updates[0]  # Its values are padded, so the stencil was used.


def test_a_stencil_deletes_what_the_codec_does():
    updates, pipeline = insertions(network(0))
    updates = [Update(where, new, None) for where, _, new in updates]
    codec, request = codec_for(pipeline), p4r.WriteRequest()
    Encoder(codec, CPU_PORT).fill(request, updates)
    padded = 0
    for update, written in zip(updates, request.updates, strict=True):
        fill_update(plain := p4r.Update(), update, codec, CPU_PORT)
        entry = written.entity.table_entry
        assert (written.type, codec.key(entry)) == (plain.type, update.key)
        assert not entry.HasField("action")
        padded += written != plain
    assert padded  # So the stencil was used.


def test_the_server_takes_a_repeat_just_as_any_other_insertion():
    updates, pipeline = insertions(network(1))
    Encoder(codec_for(pipeline), CPU_PORT).fill(request := p4r.WriteRequest(), updates)
    dice, given = random.Random(1), list(request.updates)
    for original in dice.choices(list(request.updates), k=8000):
        data = bytearray(original.SerializeToString())
        data[dice.randrange(len(data))] ^= 1 << dice.randrange(8)
        try:
            given.append(p4r.Update.FromString(bytes(data)))
        except DecodeError:
            given.append(original)
    plain, quick, expected = Sandbox(pipeline), Sandbox(pipeline), {}
    for index, update in enumerate(given):
        try:
            plain._switch.write(update)
        except Refusal as refusal:
            expected[index] = refusal.code
    slow, write = [], quick._switch.write
    quick._switch.write = lambda update: slow.append(update) or write(update)
    assert {i: each.code for i, each in quick._switch.write_all(given).items()} == expected
    assert len(given) - len(slow) > 500 and len(expected) > 500
    for port, frame in good_frames(1):
        assert (
            quick.engine.process(port, frame).frames() == plain.engine.process(port, frame).frames()
        )
    assert everything(quick) == everything(plain)


def test_a_kind_of_entry_that_passed_excuses_no_faulty_one():
    config, good = switch(), {"vrf": "red", "tunnel": "t", "push": 16}
    changes = [{}, {"push": []}, {"via": "10.1.0.1"}, {"from": "site"}, {"interface": "site"}]
    config["routes"] += [good | c | {"prefix": f"11.0.{n}.0/24"} for n, c in enumerate(changes * 2)]
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    assert {f.path[3] - 4 for f in faults if not f.warning} == set(range(10)) - {0, 5}


OCTET = st.sampled_from(["0", "00", "1", "01", "128", "255", "256", ""])


@given(
    st.lists(OCTET, min_size=3, max_size=5), st.sampled_from(["", "/0", "/1", "/24", "/32", "/33"])
)
def test_prefixes_are_read_as_the_library_reads_them(octets, length):
    try:
        expected = ip_network(text := ".".join(octets) + length)
    except ValueError:
        with pytest.raises(ValueError):
            read_prefix(text)
    else:
        found = read_prefix(text)
        assert (found, str(found), hash(found)) == (expected, str(expected), hash(expected))
