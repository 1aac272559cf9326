"""Rows O1 and O2 in the compiled pipeline, on a clock of the test's."""

from itertools import pairwise

import pytest
from scapy.layers.inet import UDP
from scapy.layers.l2 import Ether

from bfd_rig import (
    ADMIN_DOWN,
    DOWN,
    FAST,
    INIT,
    THEIR_ID,
    UP,
    Peer,
    Running,
    by_neighbor,
    by_tunnel,
    control,
    far_end,
    guarded,
    neighbor,
)
from p4mpls.check.load import validate
from p4mpls.entries.plan import Plan
from p4mpls.model.bfd import Bfd
from p4mpls.model.dump import dump
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.protocols.bfd.sessions import (
    BGP_HOLD_SECONDS,
    CALM_SECONDS,
    GRACE_SECONDS,
    LISTEN_SECONDS,
)
from p4mpls.slowpath.punt import Effects
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    EAST,
    EAST_ROUTER,
    FAMILIES,
    KINDS,
    LOCAL,
    OURS,
    REMOTE,
    THEIRS,
    ip,
    labelled,
    leaving,
    switch,
    to_remote,
)
from support import SIMULATED, network_file, planned


def up_with_neighbor(family=4):
    running = Running(by_neighbor(family))
    return running, neighbor(running, family).come_up()


def as_sent(src, dst, frame, port=3784):
    """What scapy makes of the BFD packet at the end of a frame, from the same source port."""
    source = int.from_bytes(frame[-32:-30])
    assert source >= 49152
    return ip(src, dst, ttl=255, tos=0xC0) / UDP(sport=source, dport=port) / frame[-24:]


def fails_and_returns(running, peer):
    peer.keep_up(0.4)
    running.wait(0.149)
    assert running.exit_port() == CORE
    running.wait(0.002)
    assert [running.exit_port(family) for family in FAMILIES] == [EAST, EAST]
    said = running.last()
    assert (said.sta, said.diag, said.your_discriminator) == (DOWN, 1, 0)
    peer.come_up()
    assert running.exit_port() == CORE
    assert [each["event"] for each in running.slow_path.paths.latest] == ["left", "returned"]
    assert running.slow_path.paths.failovers == {"bfd": 1} and running.peering.flaps == 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_neighbor_that_falls_silent_loses_its_paths(family):
    running, peer = up_with_neighbor(family)
    peer.keep_up(0.1)
    frame = running.packets()[-1][2]
    assert frame == leaving(CORE, as_sent(CORE_SIDE[family], CORE_ROUTER[family], frame))
    fails_and_returns(running, peer)


@pytest.mark.parametrize("outer", FAMILIES)
@pytest.mark.parametrize("kind", KINDS)
def test_a_tunnel_that_falls_silent_loses_its_paths(kind, outer):
    """The ipip tunnel leads to the VRF red, which does not have the tunnel's addresses."""
    running = Running(by_tunnel(kind, outer))
    (peer := far_end(running, kind, outer).come_up()).keep_up(0.1)
    frame = running.packets()[-1][2]
    inner = as_sent(LOCAL[outer], REMOTE[outer], frame)
    inner = inner if kind == "ipip" else labelled([0 if outer == 4 else 2], 255, inner, tc=6)
    assert frame == leaving(CORE, to_remote(kind, outer, inner, frame, tos=0xC0))
    fails_and_returns(running, peer)


@pytest.mark.parametrize("target", SIMULATED)
def test_a_tofino_runs_sessions_too(target):
    config = switch(bfd=FAST)
    config["routes"][2]["bfd"] = FAST
    running = Running(config, target)
    assert running.slow_path.punt_setup()[0]["ingress_punts", Reason.FOR_SWITCH][0] == 1348
    peers = [make(running).come_up() for make in (neighbor, far_end)]
    for _ in range(5):
        for peer in peers:
            peer.keep_up(0.04)
    assert [each.session.state for each in running.bfd.peerings.values()] == [UP, UP]
    running.wait(0.2)
    assert [each.session.state for each in running.bfd.peerings.values()] == [DOWN, DOWN]


def test_the_pace_is_slow_until_up_and_then_the_agreed_one_less_jitter():
    def gaps():
        times = [at for at, _, _ in running.packets()]
        return sorted(later - earlier for earlier, later in pairwise(times))

    running = Running(by_neighbor())
    running.wait(20)
    assert {(p.sta, p.min_tx_interval) for _, p, _ in running.packets()} == {(DOWN, 1_000_000)}
    running.wait(20)
    assert 0.75 <= (slow := gaps())[0] < slow[-1] <= 1
    peer = neighbor(running).come_up()
    for asked, agreed in ((10_000, 0.05), (200_000, 0.2)):
        peer.keep_up(0.3, min_rx_interval=asked)
        running.packets()
        peer.keep_up(4, min_rx_interval=asked)
        assert 0.75 * agreed <= (fast := gaps())[0] < fast[-1] <= agreed


@pytest.mark.parametrize("fields", [{"min_rx_interval": 0}, {"flags": "D"}])
def test_a_peer_may_ask_for_no_packets(fields):
    running, peer = up_with_neighbor()
    peer.say(UP, **fields)
    running.packets()
    peer.keep_up(1, **fields)
    assert running.packets() == []
    peer.keep_up(0.2)
    assert running.last().sta == UP


def test_the_detection_time_is_the_peers_multiplier_times_the_slower_interval():
    running, peer = up_with_neighbor()
    peer.say(UP, detect_mult=5, min_tx_interval=100_000, flags="P")
    assert running.last().flags == "F"
    running.wait(0.499)
    assert running.exit_port() == CORE
    running.wait(0.002)
    assert running.exit_port() == EAST


def test_a_slower_pace_waits_for_the_peers_final():
    running = Running(by_tunnel())
    peer, slow = far_end(running).come_up(), Bfd(interval=500)
    tunnel = running.box.plan.routing.switch.tunnels["t"].model_copy(update={"bfd": slow})
    running.change(lambda rib: rib.put_tunnel("t", tunnel))
    peer.keep_up(0.4)
    said = [packet for _, packet, _ in running.packets()]
    assert len(said) >= 8 and said[-1].flags == "P" and said[-1].min_tx_interval == 500_000
    peer.say(UP, flags="F")
    peer.keep_up(1.2)
    assert [int(packet.flags) for _, packet, _ in running.packets()] in ([0, 0], [0, 0, 0])
    assert running.peering.flaps == 0


def test_a_peer_that_says_down_loses_its_paths_and_one_that_is_shut_does_not():
    running, peer = up_with_neighbor()
    peer.say(ADMIN_DOWN, diag=7)
    running.wait(2 * GRACE_SECONDS)
    assert (running.last().sta, running.exit_port()) == (DOWN, CORE)
    peer.come_up().say(DOWN, diag=1, your_discriminator=0)
    assert (running.last().diag, running.exit_port()) == (3, EAST)


def test_a_session_that_never_comes_up_loses_its_paths_after_a_while():
    running = Running(by_neighbor())
    running.wait(GRACE_SECONDS - 0.1)
    assert running.exit_port() == CORE
    running.wait(0.2)
    assert running.exit_port() == EAST


@pytest.mark.parametrize("update, farewell", [({"bfd": None}, True), ({"enabled": False}, False)])
def test_the_peer_hears_admin_down_only_if_the_path_stays(update, farewell):
    running = Running(by_tunnel())
    far_end(running).come_up()
    running.packets()
    tunnel = running.box.plan.routing.switch.tunnels["t"].model_copy(update=update)
    running.change(lambda rib: rib.put_tunnel("t", tunnel))
    running.wait(5)
    assert [(p.sta, p.diag) for _, p, _ in running.packets()] == [(ADMIN_DOWN, 7)] * farewell
    plan = running.box.plan
    assert not running.bfd.peerings and "BFD in t" not in plan.vrfs.refs
    assert plan.entries == Plan(plan.routing, plan.sizes, (), plan.numbering()).entries


def test_a_stall_of_the_controller_is_not_held_against_the_peer():
    running, _ = up_with_neighbor()
    running.jump(2)
    running.wait(0.09)
    assert running.peering.session.state == UP
    running.wait(0.06)
    assert running.exit_port() == EAST


def test_a_packet_that_waits_among_the_punts_still_counts():
    running, peer = up_with_neighbor()
    effects = Effects()
    while running.box.now < 100.5:  # Nothing gets to the switch or back, a marker neither.
        running.box.now = running.bfd.next_timer()
        running.bfd.step(running.box.now, effects)
    assert any(each.origin == Origin.OWN for each in effects.packets)
    peer.say(UP)
    running.box.carry_out(effects)
    assert (running.peering.flaps, running.exit_port()) == (0, CORE)
    while running.peering.session.state == UP:
        running.box.now = running.bfd.next_timer()
        running.bfd.step(running.box.now, Effects())
    assert 103.5 < running.box.now < 104


@pytest.mark.parametrize("config, make", [(by_neighbor(), neighbor), (by_tunnel(), far_end)])
def test_a_restart_moves_no_traffic(config, make):
    running = Running(config)
    peer = make(running).come_up()
    assert running.bfd.set_parting(True)
    running.wait(0)
    parting = running.last()
    assert (parting.sta, parting.detect_mult * parting.min_tx_interval) == (UP, 60_000_000)
    assert running.restart() == set()
    running.wait(LISTEN_SECONDS - 0.1)
    assert running.packets() == []
    peer.keep_up(0.2)
    said = {(p.sta, p.my_discriminator, p.detect_mult) for _, p, _ in running.packets()}
    assert said == {(UP, peer.ours, 255)} and not running.slow_path.paths.latest
    running.jump(1)
    peer.keep_up(CALM_SECONDS - 0.2)
    assert running.last().detect_mult == 255
    peer.keep_up(0.4)
    assert running.last().detect_mult == 3
    running.wait(1)
    assert running.restart() == set()
    running.wait(3 * GRACE_SECONDS)
    assert running.exit_port() == EAST
    peer.come_up()
    assert running.exit_port() == CORE


def bad(**fields):
    return lambda peer: peer.frame(control(DOWN, peer.ours, **{"diag": 1} | fields))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "reason, make",
    [
        ("bfd_malformed", bad(version=0)),
        ("bfd_malformed", bad(len=23)),
        ("bfd_malformed", bad(len=25)),
        ("bfd_malformed", bad(detect_mult=0)),
        ("bfd_malformed", bad(flags="M")),
        ("bfd_malformed", bad(my_discriminator=0)),
        ("bfd_malformed", bad(sta=INIT, your_discriminator=0)),
        ("bfd_malformed", lambda peer: peer.frame(bytes(control(DOWN, peer.ours))[:23])),
        ("bfd_malformed", lambda peer: peer.frame(control(DOWN, peer.ours), chksum=1)),
        ("bfd_authenticated", lambda p: p.frame(b"\x20\x44\3\x1c" + b"\0\0\0\1" * 5 + b"\1\4\1x")),
        ("bfd_wrong_discriminator", bad(your_discriminator=7)),
        ("bfd_wrong_discriminator", bad(your_discriminator=0, my_discriminator=THEIR_ID + 1)),
        ("bfd_stale", bad(your_discriminator=0, diag=0)),
        ("bfd_bad_ttl", lambda peer: peer.frame(control(DOWN, peer.ours), ttl=254)),
    ],
)
def test_a_bad_packet_is_dropped_and_counted(family, reason, make):
    running, peer = up_with_neighbor(family)
    running.sent.clear()
    running.receive(make(peer))
    assert running.slow_path.drops == {reason: 1}
    assert running.sent == [] and running.peering.session.state == UP


def test_a_peer_that_has_rebooted_is_believed_once_it_is_overdue():
    running, peer = up_with_neighbor()
    running.wait(0.07)
    peer.say(DOWN, your_discriminator=0, my_discriminator=THEIR_ID + 1)
    assert running.exit_port() == EAST


def test_only_a_sessions_own_packets_pass_its_meter():
    config = by_tunnel()
    config["routes"][2]["bfd"] = FAST
    running, reasons = Running(config), []
    near, far = neighbor(running).come_up(), far_end(running).come_up()
    running.box.on_punt = lambda punt, effects: reasons.append(punt.reason)
    near.say(UP)
    far.say(UP)
    assert reasons == [Reason.BFD] * 2
    down = control(DOWN, far.ours, diag=1)
    forged = [
        near.frame(down, ttl=254),
        far.frame(down, ttl=254),
        Peer(running, "172.16.2.3", CORE_SIDE[4]).frame(down),
        Peer(running, REMOTE[4], LOCAL[4]).frame(down),
        Peer(running, CORE_ROUTER[4], CORE_SIDE[4], port=4784).frame(down),
    ]
    for frame in forged:
        running.receive(frame)
    assert reasons[2:] == [Reason.FOR_SWITCH] * len(forged)
    running.receive(far_end(running, labels=[OURS]).frame(down))
    assert running.slow_path.drops == {"bfd_bad_ttl": 2, "bfd_unknown_peer": 4}
    assert [each.session.state for each in running.bfd.peerings.values()] == [UP, UP]
    rates = running.slow_path.punt_setup()[0]
    assert sorted(r[0] for (m, _), r in rates.items() if m == "bfd_punts") == [74, 74, 200]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("is_multihop", [False, True])
def test_a_bgp_peer_is_lost_for_a_while(family, is_multihop):
    ends = (REMOTE, LOCAL) if is_multihop else (CORE_ROUTER, CORE_SIDE)
    (far, near), port = (each[family] for each in ends), 4784 if is_multihop else 3784
    written = {"address": far, "local": near, "as": 1, "vrf": "default", "bfd": FAST}
    running, told = Running(switch() | {"bgp": {"as": 1, "peers": {"p": written}}}), []
    running.bfd.on_peer_lost = lambda: told.append(running.bfd.lost_peers(running.box.now))
    running.wait(2 * GRACE_SECONDS)
    assert not running.bfd.lost_peers(running.box.now)
    peer = Peer(running, far, near, port=port).come_up()
    running.receive(peer.frame(control(UP, peer.ours), ttl=250))
    assert running.slow_path.drops == ({} if is_multihop else {"bfd_bad_ttl": 1})
    running.wait(0.2)
    frame = running.packets()[-1][2]
    assert Ether(frame).payload.original == bytes(as_sent(near, far, frame, port))
    assert told == [{"p"}]
    running.wait(BGP_HOLD_SECONDS)
    assert not running.bfd.lost_peers(running.box.now)


@pytest.mark.parametrize("backup", [True, False])
@pytest.mark.parametrize("routes", [10, 2000])
def test_a_failure_costs_one_write_however_many_routes_there_are(routes, backup):
    """Half of them have labels of their own, and rest on one route that has the paths."""
    config = switch()
    paths = [{"via": CORE_ROUTER[4], "bfd": FAST}, {"via": EAST_ROUTER, "backup": backup}]
    config["routes"] += [{"prefix": "192.0.2.1/32", "paths": paths}] + [
        {"prefix": f"11.{n >> 8}.{n & 255}.0/24"}
        | ({"paths": paths} if n % 2 else {"recursive": "192.0.2.1", "push": [1000 + n]})
        for n in range(routes)
    ]
    running = Running(config)
    neighbor(running).come_up()
    before = dict(running.box._entries)
    running.wait(0.2)
    after = running.box._entries
    assert after.keys() == before.keys()
    assert [key.table for key in after if after[key] != before[key]] == ["member"]


def test_one_session_serves_all_that_ask_and_the_fastest_wish_counts():
    config = guarded({"tunnel": "t", "push": [THEIRS], "bfd": FAST}, switch(bfd=True))
    config["labels"][301] = {"swap": [16], "via": CORE_ROUTER[4], "bfd": {"interval": "1 s"}}
    config["routes"][2]["bfd"] = "yes"
    config["routes"][3]["bfd"] = False
    wire = {"label": 900, "paths": [{"via": EAST_ROUTER, "push": [20], "bfd": {"interval": 70}}]}
    config["interfaces"]["circuit"] = {"port": 7, "pseudowire": wire}
    found = {str(peer): each.interval for peer, each in planned(config)[0].bfd.items()}
    assert found == {"t": 50, "172.16.2.2 on core": 300, "172.16.4.2 on east": 70}
    network = network_file(config).network
    assert validate(dump(network))[0] == network


BRANCH = {"prefix": "239.1.1.1/32", "replicate": [{"interface": "east", "bfd": True}]}
TO_NET = {"prefix": "192.0.2.0/24", "bfd": True}


@pytest.mark.parametrize(
    "more, words",
    [
        (switch(bfd={"interval": 5}), "milliseconds from 10 to 60000"),
        (switch(bfd={"interval": "50us"}), "milliseconds from 10 to 60000"),
        (switch(bfd={"multiplier": 0}), "from 1 to 255"),
        (switch(bfd=50), "neither true, false nor {interval"),
        (switch(bfd=None), "has no value"),
        (switch(bfd=True, remote="10.255.0.0/24") | {"routes": []}, "no single far end"),
        (switch("ipip", bfd=True) | {"p4runtime": {"target": "tofino"}}, "only in the underlay's"),
        ({"routes": [BRANCH]}, "a branch has no other"),
        ({"routes": [TO_NET | {"recursive": "10.9.9.9"}]}, "the route beneath"),
        ({"routes": [TO_NET | {"interface": "east"}]}, "give via or tunnel"),
        ({"routes": [TO_NET | {"drop": "blackhole"}]}, "give only one"),
        ({"routes": [TO_NET | {"paths": [{"via": EAST_ROUTER}]}]}, "belongs in each path"),
        ({"labels": {500: {"pop": True, "bfd": True}}}, "needs a next hop"),
        ({"bgp": {"as": 1, "peers": {"p": {"address": "1.1.1.1", "as": 1, "bfd": True}}}}, "vrf"),
    ],
)
def test_a_misplaced_or_faulty_key_is_refused(more, words):
    _, faults = validate({"version": 1, "switches": {"s": switch() | more}})
    assert any("bfd" in each.path and words in each.cause for each in faults), faults
