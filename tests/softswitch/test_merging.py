"""The built-in switch merges TCP segments for a host, but only if that can be undone exactly."""

import shutil

import pytest
from scapy.layers.l2 import Dot1Q

from support import in_namespace, needs_namespaces
from unfinished import SHAPES, link, merged, on_the_wire, tcp, undone, unfinished, v4, v6

MERGEABLE = ["tcp over ipv4", "tcp over ipv6", "tcp with options", "a tag"]


def sizes(frames, mtu=1500):
    """How many segments each frame that is sent stands for."""
    made = [undone(each) for each in merged(frames, mtu)]
    assert [frame for each in made for frame in each] == frames
    return [len(each) for each in made]


@pytest.mark.parametrize("name", MERGEABLE)
def test_segments_become_the_frame_that_a_host_would_have_given_its_card(name):
    for size, step in ((2801, 1400), (999, 333), (64, 1)):
        ((offload, frame),) = merged(on_the_wire(SHAPES[name], size, step))
        expected = unfinished(SHAPES[name], size, step)
        assert frame == expected.frame
        assert offload[:2] + offload[4:] == expected.offload[:2] + expected.offload[4:]


@pytest.mark.parametrize("name", sorted(SHAPES.keys() - {*MERGEABLE, "tcp with flags"}))
def test_tunnels_and_all_else_stay_as_they_are(name):
    assert sizes(on_the_wire(SHAPES[name], 300, 100)) == [1, 1, 1]


def test_flags_end_a_run_or_keep_a_segment_out():
    assert sizes(on_the_wire(SHAPES["tcp with flags"], 400, 100)) == [1, 3]
    assert sizes(on_the_wire(link() / v4() / tcp("PA"), 200, 100) * 2) == [2, 2]
    for flags in ("S", "RA", "UA", "NA"):
        assert sizes(on_the_wire(link() / v4() / tcp(flags), 200, 100)) == [1, 1]


@pytest.mark.parametrize("head", [link() / v4(), link() / Dot1Q() / v6()], ids=["ipv4", "ipv6"])
def test_a_segment_with_any_bit_changed_goes_by_itself(head):
    frames = on_the_wire(head / tcp(), 50, 10)
    for index, expected in ((0, [1, 4]), (2, [2, 1, 2]), (4, [4, 1])):
        for bit in range(8 * len(frames[index])):
            damaged = (int.from_bytes(frames[index]) ^ 1 << bit).to_bytes(len(frames[index]))
            assert sizes([*frames[:index], damaged, *frames[index + 1 :]]) == expected, bit


def test_gaps_padding_and_limits_end_a_run():
    a, b, c, d = frames = on_the_wire(link() / v4() / tcp(), 350, 100)
    assert sizes([a, c, d]) == sizes([b, a, b]) == [1, 2]
    assert sizes([a, b, c, d + b"\0\0"]) == [3, 1]
    assert sizes(frames, 140) == [4]
    assert sizes(frames, 139) == [1, 1, 1, 1]
    assert sizes(on_the_wire(link() / v4() / tcp(), 69000, 8000), 9000) == [8, 1]


@needs_namespaces
@pytest.mark.skipif(not shutil.which("ethtool"), reason="needs ethtool, to have Linux do the work")
def test_linux_cuts_merged_frames_into_those_that_the_pipeline_sent():
    in_namespace("offload_scenarios.merged_frames_are_undone_by_linux")


@needs_namespaces
@pytest.mark.skipif(not shutil.which("ethtool"), reason="needs ethtool, to have Linux do the work")
def test_hosts_talk_through_ports_that_merge_in_two_threads():
    in_namespace("offload_scenarios.hosts_talk", "--merge=1", "--merge=3", "--threads=2")
