"""Row E10: the built-in switch finishes what hosts leave to their network cards."""

import shutil

import pytest
from scapy.layers.inet import ICMP
from scapy.layers.l2 import GRE, Dot1Q
from scapy.layers.sctp import SCTP, SCTPChunkData

from offload_scenarios import HAS_TAPS
from support import in_namespace, needs_namespaces
from unfinished import (
    NEEDS_SUM,
    OFFLOAD,
    SCTP_PACKETS,
    SHAPES,
    TCP_V4,
    UDP_FRAGMENTS,
    data_chunks,
    finished,
    link,
    on_the_wire,
    sctp_frame,
    tcp,
    udp,
    unfinished,
    v4,
    v6,
)

every_shape = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


def changed(offload, **changes):
    names = ("flags", "kind", "hint", "step", "start", "offset")
    return OFFLOAD.pack(
        *(dict(zip(names, OFFLOAD.unpack(offload), strict=True)) | changes).values()
    )


@every_shape
def test_e10_a_large_frame_is_cut_up(shape):
    for size, step in ((2897, 1448), (999, 333), (5, 100), (0, 100)):
        assert finished(*unfinished(shape, size, step)) == on_the_wire(shape, size, step)


@every_shape
def test_e10_a_checksum_is_finished(shape):
    for size in (0, 1, 255, 256, 1401):
        assert finished(*unfinished(shape, size)) == on_the_wire(shape, size)


@pytest.mark.parametrize(
    "shape, size, step",
    [
        (link() / v4() / tcp("FPA"), 65535 - 40, 1460),
        (link() / Dot1Q() / v6() / udp(), 65535 - 8, 9000),
        (link() / v4() / tcp("FPAC"), 130, 1),
        (link() / v4() / tcp("NAC"), 300, 100),
    ],
    ids=["longest ipv4", "longest ipv6", "several bursts", "accurate ecn"],
)
def test_e10_extremes(shape, size, step):
    assert finished(*unfinished(shape, size, step)) == on_the_wire(shape, size, step)


@pytest.mark.parametrize("name", ["tcp over ipv4", "extension headers", "udp over ipv6", "vxlan"])
def test_e10_a_frame_that_a_card_merged_has_no_checksum_to_start_from(name):
    offload, frame = unfinished(SHAPES[name], 250, 100)
    field = sum(OFFLOAD.unpack(offload)[4:])
    merged = (
        changed(offload, flags=2, start=0, offset=0),
        frame[:field] + b"??" + frame[field + 2 :],
    )
    assert finished(*merged) == on_the_wire(SHAPES[name], 250, 100)


@pytest.mark.parametrize("step", [0, 100])
@pytest.mark.parametrize("last, at, zero", [(udp(), 40, b"\xff\xff"), (tcp(), 50, b"\0\0")])
def test_e10_only_udp_spells_a_zero_checksum_with_ones(last, at, zero, step):
    shape = link() / v4() / last
    cancelling = bytes(shape / bytes(2))[at : at + 2]
    (frame,) = finished(*unfinished(shape, 2, step, cancelling))
    assert frame[at : at + 2] == zero


@pytest.mark.parametrize("head", [link() / v4(), link() / Dot1Q() / v6()], ids=["ipv4", "ipv6"])
def test_e10_sctp_gets_its_crc(head):
    chunk = SCTPChunkData(data=b"some words")
    offload = OFFLOAD.pack(NEEDS_SUM, 0, 0, 0, len(head), 8)
    assert finished(offload, bytes(head / SCTP(chksum=0) / chunk)) == [bytes(head / SCTP() / chunk)]


def test_e10_the_chunks_of_a_large_sctp_frame_are_bundled_anew():
    def cut(chunks, mtu=1500):
        offload = OFFLOAD.pack(0, SCTP_PACKETS, 0, mtu, 0, 0)
        return finished(offload, sctp_frame(link() / v4(id=0), chunks, chksum=0))

    def packets(*bundles):
        return [sctp_frame(link() / v4(id=n), bundle) for n, bundle in enumerate(bundles)]

    a, b, c, d = chunks = data_chunks(1400, 608, 607, 1)
    assert cut(chunks) == packets([a], [b, c], [d])
    assert cut(chunks, 9000) == packets(chunks)
    assert cut([a] * 40) == packets(*[[a]] * 40)
    auth = b"\x0f\0\0\x1c" + bytes(24)
    assert cut([auth, a, auth, d, b, c]) == packets([auth, a], [auth, d, b, c])
    assert cut([a, bytes(4), a]) == cut([a, a[:-4]]) == []


def test_what_cannot_be_finished_is_refused():
    offload, frame = unfinished(link() / v4() / tcp(), 300, 100)
    assert len(finished(offload, frame)) == 3
    for changes in ({"step": 0}, {"start": 36}, {"kind": UDP_FRAGMENTS}, {"kind": 0, "start": 337}):
        assert finished(changed(offload, **changes), frame) == []
    assert finished(offload, frame[:-1]) == []
    for shape in (
        link() / v4(flags="MF") / tcp(),
        link() / v4() / tcp(dataofs=4),
        link() / v4() / GRE(seqnum_present=1) / v4() / tcp(),
        link() / v4() / ICMP(),
    ):
        assert finished(OFFLOAD.pack(0, TCP_V4, 0, 100, 0, 0), bytes(shape / bytes(300))) == []


@needs_namespaces
@pytest.mark.skipif(not shutil.which("ethtool"), reason="needs ethtool, to have Linux do the work")
@pytest.mark.parametrize("scenario", ["frames_leave_as_if_linux_had_finished_them", "hosts_talk"])
def test_e10_with_linux(scenario):
    in_namespace(f"offload_scenarios.{scenario}")


@needs_namespaces
@pytest.mark.skipif(not HAS_TAPS, reason="needs /dev/net/tun")
def test_e10_a_port_outlives_what_the_kernel_cannot_describe_and_then_takes_large_sctp():
    in_namespace("offload_scenarios.sctp_gets_a_ring_of_its_own")
