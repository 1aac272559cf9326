"""The built-in switch with several threads, on interfaces. See in_namespace.py."""

import mmap
import os
import signal
import socket
import struct
from collections import defaultdict
from contextlib import contextmanager

import grpc
from finsy.proto import p4r, p4r_grpc

from offload_scenarios import ADDRESS, NOTHING_TO_DO, programmed, sender
from p4mpls.lab.isolation import add_veth_pairs
from p4mpls.p4runtime.codec import codec_for
from rig import (
    CORE,
    EAST,
    FAR_NET,
    SITE,
    TRANSIT,
    WEST,
    arriving,
    inbound,
    labelled,
    outbound,
    switch,
)
from support import planned, wait_for

_SOL_PACKET, _RX_RING, _ALL_PROTOCOLS = 263, 5, 3
_SLOTS, _SLOT_BYTES, _BLOCK_BYTES = 8192, 256, 1 << 16
_SLOT_HEADER = struct.Struct("LIIH")  # Its status, two lengths, and where its frame begins.
# In all, more frames than one thread's ring holds.
FLOWS, EACH = 50, 30


@contextmanager
def _recording(name):
    """Yields what lists the unicast frames that have arrived. A socket's queue would overflow."""
    size = _SLOTS * _SLOT_BYTES
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        ring = struct.pack("4I", _BLOCK_BYTES, size // _BLOCK_BYTES, _SLOT_BYTES, _SLOTS)
        tap.setsockopt(_SOL_PACKET, _RX_RING, ring)
        tap.bind((name, _ALL_PROTOCOLS))
        with mmap.mmap(tap.fileno(), size) as slots:

            def frames():
                found = []
                for at in range(0, size, _SLOT_BYTES):
                    status, _, length, start = _SLOT_HEADER.unpack_from(slots, at)
                    if status and not slots[at + start] & 1:
                        found.append(slots[at + start : at + start + length])
                return found

            yield frames


def _marked(frame, flow, number):
    return NOTHING_TO_DO + frame[:-4] + struct.pack("!HH", flow, number)


def _by_flow(frames):
    numbers = defaultdict(list)
    for flow, number in (struct.unpack("!HH", frame[-4:]) for frame in frames):
        numbers[flow].append(number)
    return numbers


def _counts(config):
    """The packets that came by the site's port, and those of each entry that has counted any."""
    port_in = codec_for(planned(config)[1]).counters["port_in"]
    wanted = [
        p4r.Entity(counter_entry={"counter_id": port_in, "index": {"index": SITE}}),
        p4r.Entity(direct_counter_entry={"table_entry": {}}),
    ]
    with grpc.insecure_channel(ADDRESS, [("grpc.enable_http_proxy", 0)]) as channel:
        stub = p4r_grpc.P4RuntimeStub(channel)
        replies = stub.Read(p4r.ReadRequest(device_id=1, entities=wanted))
        found = [getattr(e, e.WhichOneof("entity")) for reply in replies for e in reply.entities]
        return [each.data.packet_count for each in found if each.data.packet_count]


def flows_keep_their_order_and_nothing_is_miscounted(folder):
    """IPv4 and IPv6 enter a GRE tunnel with sequence numbers, and labelled frames go east."""
    add_veth_pairs({name: f"to-{name}" for name in ("site", "core", "west", "east")})
    ports = {SITE: "to-site", CORE: "to-core", WEST: "to-west", EAST: "to-east"}
    flows = [
        arriving(SITE, outbound(family, sport=1000 + n, size=80))
        for family in FAR_NET
        for n in range(FLOWS)
    ]
    transit = arriving(WEST, labelled([TRANSIT], 9, inbound(size=80)))
    config, in_order = switch("mpls-gre", sequence=True), list(range(EACH))
    with (
        programmed(folder, config, ports, "--threads", "3") as process,
        sender("site") as site,
        sender("west") as west,
        _recording("core") as at_core,
        _recording("east") as at_east,
    ):
        # So that all threads have work at once, and one thread alone would have lost frames.
        process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, process.pid, os.WSTOPPED)
        for number in in_order:
            west.send(_marked(transit, 0, number))
            for flow, frame in enumerate(flows):
                site.send(_marked(frame, flow, number))
        process.send_signal(signal.SIGCONT)
        total = len(flows) * EACH
        wait_for(lambda: len(at_core()) >= total and len(at_east()) >= EACH, "all frames", 30)
        assert _counts(config) == [total, EACH], _counts(config)
        assert _by_flow(at_core()) == dict.fromkeys(range(len(flows)), in_order)
        assert _by_flow(at_east()) == {0: in_order}
        assert [int.from_bytes(frame[38:42]) for frame in at_core()] == list(range(total))
