import gzip
import struct

import pytest

from p4mpls.errors import P4mplsError
from p4mpls.replay.capture import read_capture

FRAMES = [(1_500_000_000, b"a" * 61), (2_250_000_000, b"b" * 14)]


def pcap(order="<", magic=0xA1B2C3D4, unit=1000, link=1, cut=0, trailer=b""):
    data = struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 65535, link)
    for time, frame in FRAMES:
        size = len(frame + trailer)
        data += struct.pack(order + "IIII", time // 10**9, time % 10**9 // unit, size, size + cut)
        data += frame + trailer
    return data


def pcapng(order="<", resolution=None, ticks=10**6, link=1):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(order + "I", len(body) + 12)
        return struct.pack(order + "I", kind) + size + body + size

    options = b"" if resolution is None else struct.pack(order + "HHB3x", 9, 1, resolution)
    data = block(0x0A0D0D0A, struct.pack(order + "IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack(order + "HHI", 101, 0, 0))  # An interface that saw nothing.
    data += block(1, struct.pack(order + "HHI", link, 0, 0) + options) + block(0xBAD, b"custom")
    for time, frame in FRAMES:
        stamp = divmod(time * ticks // 10**9, 1 << 32)
        data += block(6, struct.pack(order + "IIIII", 1, *stamp, len(frame), len(frame)) + frame)
    return data


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "in.pcap").write_bytes(data)
        return list(read_capture(tmp_path / "in.pcap"))

    return read


FORMS = {
    "pcap": pcap(),
    "big-endian": pcap(">"),
    "nanoseconds": pcap(magic=0xA1B23C4D, unit=1),
    "frame check sequence": pcap(link=0x24000001, trailer=b"1234"),
    "gzip": gzip.compress(pcap(), mtime=0),
    "pcapng": pcapng(),
    "pcapng big-endian in nanoseconds": pcapng(">", 9, 10**9),
    "pcapng in binary fractions": pcapng("<", 0x88, 256),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(read, form):
    assert read(FORMS[form]) == FRAMES


def test_each_pcapng_section_has_its_own_order_and_interfaces(read):
    assert read(pcapng() + pcapng(">", 9, 10**9)) == FRAMES * 2


@pytest.mark.parametrize(
    "data, words",
    [
        (b"", "empty"),
        (b"version: 1\n", "not a pcap or pcapng file"),
        (pcap()[:10], "truncated before"),
        (pcap()[:-1], "truncated after frame 1"),
        (pcap()[:-20], "truncated after frame 1"),
        (pcapng()[:-1], "truncated after frame 1"),
        (FORMS["gzip"][:-12], "truncated"),
        (pcap(link=9), r"link type 9 \(PPP\) needs an interface with ppp"),
        (pcapng(link=147), "link type 147"),
        (pcap(cut=5), "frame 1: truncated to 61 of 66 bytes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults(read, data, words):
    with pytest.raises(P4mplsError, match=f"in.pcap.*{words}"):
        read(data)


@pytest.mark.parametrize("form", ["pcap", "pcapng", "gzip"])
def test_damage_anywhere_is_read_or_explained(read, form):
    data, explained = FORMS[form], 0
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0xFF]) + data[at + 1 :]):
            try:
                assert len(read(damaged)) <= len(FRAMES)
            except P4mplsError:
                explained += 1
    assert explained > len(data)
