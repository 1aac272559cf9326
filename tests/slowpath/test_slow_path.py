"""Limits and odd input. The PTF suite has what the slow path says, byte for byte."""

from collections import Counter
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.utils import checksum as scapy_checksum

from fragmentation import cut_up
from icmp_rig import echo
from neighbors import answer, question, without_neighbors
from p4mpls.model.links import Neighbor
from p4mpls.model.values import read_host
from p4mpls.p4runtime.codes import PUNTS, Origin, Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import frames, packets
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.rib.hops import Hop
from p4mpls.slowpath import neighbors, reassembly
from p4mpls.slowpath.budget import Budget
from p4mpls.slowpath.timers import Timers
from rig import (
    CORE,
    FAR,
    GATEWAY,
    HOST,
    SITE,
    THEIRS,
    TRANSIT,
    WEST,
    arriving,
    datagram,
    for_our_site,
    inbound,
    labelled,
    outbound,
    own_mac,
    peer_mac,
    switch,
)
from support import planned

PLAN, _ = planned(switch())
RED = PLAN.vrfs.of("red")


def wide_site():
    config = without_neighbors(without_neighbors(switch(), "site"), "core")
    config["interfaces"]["site"]["addresses"] = [f"{GATEWAY[4]}/16"]
    plan, _ = planned(config)
    return plan, SlowPath(plan)


def for_host(address, sport=1):
    frame = arriving(SITE, datagram(FAR[4], address, sport=sport))
    return Punt(frame, Reason.NEIGHBOR_UNRESOLVED, port=SITE, vrf=RED)


def heard(frame):
    return Punt(bytes(frame), Reason.NEIGHBOR_DISCOVERY, port=SITE, vrf=RED)


def host_answers():
    return heard(answer(peer_mac(SITE), HOST[4], own_mac(SITE), GATEWAY[4]))


@given(st.binary() | st.sampled_from([b"", b"\0\0", b"\xff\xff", b"\xff\xff" * 3, b"\xff"]))
def test_checksum(data):
    assert packets.checksum(data) == scapy_checksum(data)


def test_a_flood_of_one_error_leaves_room_for_another():
    budget, sent = Budget(10), Counter()
    for millisecond in range(10_000):
        sent["flood"] += budget.take("flood", millisecond / 1000)
        if millisecond % 1000 == 555:
            sent["rare"] += budget.take("rare", millisecond / 1000)
    assert sent["rare"] == 5  # Every second try: the first only joins the queue.
    assert 100 <= sent.total() <= 110


def test_only_a_few_packets_are_held():
    _, slow = wide_site()
    punts = [for_host(HOST[4], n) for n in range(neighbors.MAX_HELD + 5)]
    assert sum(len(slow.handle(punt, 0).packets) for punt in punts) == 1
    released = slow.handle(host_answers(), 0).packets
    assert [packet.frame for packet in released] == [punt.frame for punt in punts[:-5]]
    assert slow.drops == {"neighbor_queue_full": 5}


def test_a_scan_does_not_keep_a_gateway_from_being_found():
    plan, slow = wide_site()
    for n in range(neighbors.MAX_PENDING + 10):
        slow.handle(for_host(f"10.1.{1 + n // 200}.{1 + n % 200}"), 0)
    assert slow.drops == {"neighbor_queue_full": 10}
    gateway = plan.neighbors.of(Neighbor("core", read_host("172.16.2.2")))
    (asked,) = slow.handle(replace(for_host(FAR[4]), neighbor=gateway), 0).packets
    assert asked.port == CORE


def test_the_oldest_host_makes_room(monkeypatch):
    monkeypatch.setattr(neighbors, "MAX_HOSTS", 2)
    _, slow = wide_site()
    first, second, again, third = (
        slow.handle(heard(question(peer_mac(SITE), f"10.1.0.{n}", GATEWAY[4])), 0)
        for n in (1, 2, 1, 3)
    )
    assert first.put and not again.put and set(third.remove) == set(second.put)
    assert [str(neighbor.address) for neighbor in slow.neighbors.learned] == [
        "10.1.0.1",
        "10.1.0.3",
    ]
    assert slow.status()["neighbors_evicted"] == 1


def test_held_packets_have_a_bound_in_bytes(monkeypatch):
    monkeypatch.setattr(neighbors, "MAX_HELD_BYTES", 3 * 114)
    _, slow = wide_site()
    for n in range(1, 6):
        slow.handle(for_host(f"10.1.0.{n}"), 0)
    assert (slow.status()["held"], slow.drops) == (3, {"neighbor_queue_full": 2})


def test_without_probing_a_neighbour_is_forgotten_in_silence():
    _, slow = wide_site()
    learned = slow.handle(heard(question(peer_mac(SITE), HOST[4], GATEWAY[4])), 0).put
    assert slow.next_timer() == neighbors.UNPROBED_SECONDS
    effects = slow.tick(neighbors.UNPROBED_SECONDS)
    assert (effects.packets, set(effects.remove), slow.next_timer()) == ([], set(learned), None)


def piece(packet):
    return Punt(arriving(CORE, packet), Reason.REASSEMBLY, port=CORE)


def reassembling():
    return SlowPath(planned(switch("mpls-ip", reassemble=True))[0])


@pytest.mark.parametrize("bound, value", [("MAX_PACKETS", 4), ("MAX_BYTES", 4 * 596)])
def test_the_oldest_fragments_make_room(monkeypatch, bound, value):
    monkeypatch.setattr(reassembly, bound, value)
    slow = reassembling()
    for number in range(10):
        slow.handle(piece(cut_up("mpls-ip", 4, number=number)[0]), 0)
    assert (slow.status()["held"], slow.drops) == (4, {"reassembly_full": 6})
    rest = [slow.handle(piece(each), 0) for each in cut_up("mpls-ip", 4, number=9)[1:]]
    assert len(rest[-1].packets) == 1


def test_a_packet_of_too_many_fragments():
    slow, cut = reassembling(), cut_up("mpls-ip", 4, most=28)[: reassembly.MAX_PIECES]
    assert not any(slow.handle(piece(each), 0).packets for each in cut)
    assert (slow.status()["held"], slow.drops) == (0, {"reassembly_full": len(cut)})


@pytest.mark.parametrize("marks, whole", [((2, 3, 2), 3), ((1, 1, 1), 1), ((0, 3, 0), None)])
def test_a_congestion_mark_survives_reassembly(marks, whole):
    slow, cut = reassembling(), cut_up("mpls-ip", 4)
    for each, mark in zip(cut, marks, strict=True):
        each.tos = mark
        sent = slow.handle(piece(each), 0).packets
    assert [packet.frame[15] for packet in sent] == ([] if whole is None else [whole])


def test_timers_take_no_more_memory_for_being_set_again():
    timers = Timers()
    for step in range(10_000):
        timers.set(step % 3, 10_000 - step)
    assert len(timers._heap) < 100 and list(timers.expired(2)) == [0, 2]


def test_what_is_not_learned():
    _, slow = wide_site()
    asking = [
        ("10.9.0.1", GATEWAY[4]),
        ("0.0.0.0", GATEWAY[4]),
        (GATEWAY[4],) * 2,
        (HOST[4], "10.1.0.2"),
    ]
    for punt in [host_answers(), *(heard(question(peer_mac(SITE), *ends)) for ends in asking)]:
        assert not slow.handle(punt, 0).put
    assert (
        not SlowPath(PLAN).handle(heard(question("02:00:00:00:00:99", HOST[4], GATEWAY[4])), 0).put
    )


def test_a_punt_that_the_answer_overtook_is_sent_once():
    _, slow = wide_site()
    slow.handle(for_host(HOST[4], 1), 0)
    slow.handle(host_answers(), 0)
    assert [len(slow.handle(for_host(HOST[4], 2), 0).packets) for _ in range(2)] == [1, 0]


def test_an_error_needs_an_address_of_its_family():
    slow = SlowPath(planned({"interfaces": {"a": {"port": 1, "addresses": "10.0.0.1/24"}}})[0])
    assert not slow.handle(Punt(arriving(SITE, outbound(6)), Reason.NO_ROUTE, port=1), 0).packets
    assert (slow.drops, slow.errors.counts) == ({"no_route": 1}, {"no_source_address": 1})


SEEDS = [
    arriving(SITE, packet)
    for family in (4, 6)
    for packet in (
        outbound(family, size=1500),
        echo(HOST[family], GATEWAY[family]),
        question(peer_mac(SITE), HOST[family], GATEWAY[family]),
        labelled([TRANSIT, *range(200)], 1, inbound(family)),
        for_our_site("mpls-udp", family, inbound(family)),
    )
]


@pytest.mark.parametrize("reason", PUNTS)
@given(st.data())
def test_no_punt_breaks_it_and_no_error_answers_an_error(reason, data):
    frame = bytearray(data.draw(st.sampled_from(SEEDS)))
    for at, value in data.draw(
        st.lists(st.tuples(st.integers(12, 41), st.integers(0, 255)), max_size=2)
    ):
        frame[at] = value
    frame = frame[: data.draw(st.sampled_from([None, None, 14, 30, 50, 70]))]
    flags = {name: data.draw(st.integers(0, 1)) for name in ("tunnel_in", "pops", "switched")}
    slow, hop = SlowPath(PLAN), PLAN.next_hops.of(Hop("t", (THEIRS,)))
    effects = slow.handle(
        Punt(bytes(frame), reason, port=WEST, vrf=RED, room=500, next_hop=hop, **flags), 0
    )
    assert slow.drops.total() <= 1
    for sent in effects.packets if slow.errors.counts["sent"] else ():
        made = frames.read_frame(sent.frame, False).datagram
        assert len(made.data) <= {4: 576, 6: 1280}[made.version] and made.payload_sum_ok
        # As another switch would meet it, on its last hop.
        again = Punt(sent.frame, Reason.TTL_EXPIRED, Origin.WIRE, WEST, switched=True)
        assert not slow.handle(again, 0).packets
