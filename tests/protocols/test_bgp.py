"""Rows B1 to B7, with BIRD as the reflector and FRR as the far PE, and the other way round."""

import copy
import os
import signal
import subprocess

import pytest
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import GRE, Ether

from bgp_peers import Offer, needs_peers
from bgp_rig import RED, SIZES, running_rig
from p4mpls.service.failures import Conflict, Invalid
from rig import (
    CORE,
    EAST,
    EAST_ROUTER,
    FAR_NET,
    LOCAL,
    SITE,
    arriving,
    datagram,
    inbound,
    labelled,
    outbound,
    tunnel,
)
from support import wait_for

pytestmark = needs_peers

FAR4, FAR6 = FAR_NET.values()
GRE_CODES, UDP_CODE, LSP_CODE, VXLAN_CODE = (2, 11), 13, 10, 8
TAIL, TO_2 = "mpls-udp from 10.255.0.0/24", "mpls-udp to 10.255.0.2"
LSP = {"push": [16002], "via": EAST_ROUTER}


@pytest.fixture(scope="module", params=["bird-frr", "frr-bird"])
def shared(request, tmp_path_factory):
    with running_rig(tmp_path_factory.mktemp("bgp"), *request.param.split("-")) as made:
        yield made


@pytest.fixture
def rig(shared):
    shared.clear()
    return shared


def ways(ours, *packets):
    """How each packet from the site leaves: the tunnel's type or `lsp`, its end, and its labels."""
    found = []
    for port, frame in ours.forward(SITE, *(arriving(SITE, each) for each in packets)):
        if port != SITE:
            read = Ether(frame)
            layers = (read.getlayer(MPLS, n) for n in (1, 2, 3))
            labels = tuple(each.label for each in layers if each)
            if port == EAST:
                found.append(("lsp", None, labels))
            else:
                kind = {GRE: "mpls-gre", UDP: "mpls-udp"}[type(read[IP].payload)]
                found.append((kind, read[IP].dst, labels))
    return found


def to(address):
    return datagram("10.1.0.1", address)


def is_delivered(ours, kind, source, family=4):
    packet = tunnel(kind, source, LOCAL[4], labelled([RED["label"]], 64, inbound(family)))
    return [port for port, _ in ours.forward(CORE, arriving(CORE, packet))] == [SITE]


def heard_from_red(rig, family):
    found = rig.far.heard(family).items()
    return {name.split()[1]: each for name, each in found if name.startswith("65000:1 ")}


def test_b1_a_vrf_announces_its_routes_and_withdraws_what_goes(rig):
    ours = rig.ours
    ours.change("vrfs/red/routes/10.9.0.0/24", {"via": "10.1.0.1"})
    ours.change("vrfs/red/routes/10.8.0.0/24", {"recursive": "10.77.0.1"})
    wait_for(lambda: set(heard_from_red(rig, "vpnv4")) == {"10.1.0.0/24", "10.9.0.0/24"}, "routes")
    wait_for(lambda: set(heard_from_red(rig, "vpnv6")) == {"2001:db8:1::/64"}, "the IPv6 subnet")
    for each in (heard_from_red(rig, "vpnv4") | heard_from_red(rig, "vpnv6")).values():
        assert each[:4] == (LOCAL[4], RED["label"], ("65000:100",), (UDP_CODE,))
    blue = wait_for(lambda: rig.far.heard("vpnv4").get("65000:11 10.1.0.0/24"), "blue's subnet")
    assert blue.label == ours.ask(ours.learner.summary)["labels"]["blue"] != RED["label"]
    assert is_delivered(ours, "mpls-udp", "10.255.0.2", 4)
    assert is_delivered(ours, "mpls-udp", "10.255.0.2", 6)

    flaps = ours.peer("reflector")["flaps"]
    ours.change("vrfs/red/routes/10.9.0.0/24")
    ours.change("vrfs/red", RED | {"export": ["192.0.2.1:7"], "label": 101})
    ours.change("bgp", ours.config["bgp"] | {"tunnel": {"type": "mpls-gre", "local": LOCAL[4]}})
    wanted = {"10.1.0.0/24": (LOCAL[4], 101, ("192.0.2.1:7",), (2,), ())}
    wait_for(lambda: heard_from_red(rig, "vpnv4") == wanted, "the new attributes")
    ours.change("vrfs/red")
    wait_for(lambda: not heard_from_red(rig, "vpnv4") | heard_from_red(rig, "vpnv6"), "none")
    assert ours.peer("reflector")["flaps"] == flaps


def test_b2_a_route_enters_each_vrf_that_imports_it(rig):
    ours, revision = rig.ours, rig.ours.service.store.revision
    both, neither = ("65000:100", "65000:200"), ("65000:999",)
    rig.far.offer(Offer(FAR4, targets=both), Offer(FAR6), Offer("10.3.0.0/24", targets=neither))
    assert ours.verdicts(FAR4, 2) == [None, None] and ours.verdicts(FAR6) == [None]
    assert {row["vrf"] for row in ours.rows(FAR4)} == {"red", "blue"}
    assert ours.verdicts("10.3.0.0/24") == ["no VRF imports any of its targets"]
    way = "mpls-udp", "10.255.0.2", (200,)
    assert ways(ours, outbound(4), outbound(6), to("10.3.0.1")) == [way, way]
    counts = ours.peer("reflector")
    assert [counts[key] for key in ("received", "accepted", "installed")] == [3, 2, 2]
    assert ours.service.store.revision == revision
    assert len(ours.ask(lambda: ours.learner.keys(only_left_out=True))) == 1
    ours.change("vrfs/blue/routes/" + FAR4, {"via": "10.1.0.1"})
    assert sorted(map(bool, ours.verdicts(FAR4, 2))) == [False, True]
    assert len(ours.ask(lambda: ours.learner.keys(only_left_out=True))) == 2

    ours.change("vrfs/red", RED | {"import": ["65000:999"]})
    assert ways(ours, outbound(4), outbound(6), to("10.3.0.1")) == [way]
    assert ours.verdicts("10.3.0.0/24") == [None]


def test_b2_equally_good_routes_share_flows(rig):
    ours, flows = rig.ours, [outbound(sport=port) for port in range(1000, 1032)]
    first, second = Offer(FAR4), Offer(FAR4, "10.255.0.3", 300, "65000:3")
    rig.far.offer(first, second, Offer(FAR4, "10.255.0.4", 400, "65000:4", preference=50))
    assert sorted(map(bool, ours.verdicts(FAR4, 3))) == [False, False, True]
    assert {way[1:] for way in ways(ours, *flows)} == {
        ("10.255.0.2", (200,)),
        ("10.255.0.3", (300,)),
    }

    # A next hop that cannot be reached is no match for a worse one that can.
    for address in ("10.255.0.2", "10.255.0.3"):
        ours.change(f"vrfs/default/routes/{address}/32", {"drop": "blackhole"})
    assert {way[1:] for way in ways(ours, *flows)} == {("10.255.0.4", (400,))}
    ours.change("vrfs/red/routes/" + FAR4, {"via": "10.1.0.1"})
    assert "the configured route is preferred" in ours.verdicts(FAR4, 3)
    assert ours.peer("reflector")["installed"] == 0


def test_b3_the_encapsulation_picks_the_tunnel(rig):
    ours, codes = rig.ours, (*GRE_CODES, UDP_CODE, LSP_CODE)
    offers = [Offer(f"10.2.{code}.0/24", encapsulations=(code,)) for code in codes]
    rig.bird.offer(*offers, Offer("10.2.99.0/24", encapsulations=(VXLAN_CODE, UDP_CODE)))
    wait_for(lambda: ours.peer("reflector")["received"] == 5, "the routes")
    gre, udp = (("mpls-" + kind, "10.255.0.2", (200,)) for kind in ("gre", "udp"))
    packets = (to(f"10.2.{code}.1") for code in (*codes, 99))
    assert ways(ours, *packets) == [gre, gre, udp, udp]
    assert is_delivered(ours, "mpls-gre", "10.255.0.2")
    assert "no labelled route" in ours.verdicts(f"10.2.{LSP_CODE}.0/24")[0]
    ours.change("vrfs/default/routes/10.255.0.2/32", LSP)
    assert ways(ours, to(f"10.2.{LSP_CODE}.1")) == [("lsp", None, (16002, 200))]


def test_b3_a_tunnel_comes_with_the_first_route_and_goes_with_the_last(rig):
    ours, before = rig.ours, rig.ours.tables()
    rig.far.offer(Offer(FAR4), Offer(FAR6))
    assert ours.verdicts(FAR4) == ours.verdicts(FAR6) == [None] and ours.tunnels() == {TAIL, TO_2}
    ours.change("vrfs/default/routes/10.255.0.2/32", LSP)
    assert ways(ours, outbound()) == [("lsp", None, (16002, 200))] and ours.tunnels() == {TAIL}
    ours.change("vrfs/default/routes/10.255.0.2/32")
    rig.far.offer(Offer(FAR6))
    assert ours.verdicts(FAR4, 0) == [] and ours.tunnels() == {TAIL, TO_2}
    rig.far.offer()
    assert ours.verdicts(FAR6, 0) == [] and ours.tables() == before


def test_b3_a_configured_tunnel_is_used_as_it_is(rig, monkeypatch):
    ours, ends = rig.ours, {"local": LOCAL[4], "remote": "10.255.0.2"}
    rig.far.offer(Offer(FAR4))
    assert ours.verdicts(FAR4) == [None]
    ours.change("tunnels/mine", {"type": "mpls-udp", "ttl": 7, **ends})
    assert [Ether(frame).ttl for _, frame in ours.forward(SITE, arriving(SITE, outbound()))] == [7]
    assert ours.tunnels() == {TAIL}

    for name in ("OUT", "IN"):
        monkeypatch.setenv(name, name.encode().hex().ljust(40, "0"))
    keys = {"send": {"spi": 256, "env": "OUT"}, "receive": {"spi": 257, "env": "IN"}}
    ours.change("tunnels/mine", {"type": "mpls-gre", "esp": keys, **ends})
    sent = ours.forward(SITE, arriving(SITE, outbound()))
    assert [Ether(frame).proto for _, frame in sent] == [50]
    assert not is_delivered(ours, "mpls-gre", "10.255.0.2")
    ours.change("tunnels/mine")  # A learned route does not keep it in use.
    assert ways(ours, outbound()) == [("mpls-udp", "10.255.0.2", (200,))]


def test_b4_only_remotes_get_tunnels_and_are_decapsulated(rig):
    ours = rig.ours
    rig.far.offer(Offer(FAR4), Offer("10.3.0.0/24", "10.254.0.2"), Offer("10.4.0.0/24", label=7))
    assert ours.verdicts("10.3.0.0/24") == ["the next hop 10.254.0.2 is not in bgp.remotes"]
    assert ours.verdicts("10.4.0.0/24") == ["its label, 7, is reserved"]
    rig.bird.offer(*rig.bird.offers, Offer("10.5.0.0/24", encapsulations=(VXLAN_CODE,)))
    assert ours.verdicts("10.5.0.0/24") == ["its encapsulation, type 8, is unknown"]
    assert ours.verdicts(FAR4) == [None] and ours.tunnels() == {TAIL, TO_2}
    assert len(ways(ours, *(to(f"10.{n}.0.1") for n in (2, 3, 4, 5)))) == 1
    assert is_delivered(ours, "mpls-udp", "10.255.0.77")
    assert not is_delivered(ours, "mpls-udp", "10.254.0.2")

    ours.change("bgp", ours.config["bgp"] | {"remotes": ["10.254.0.0/24"]})
    assert ways(ours, outbound(), to("10.3.0.1")) == [("mpls-udp", "10.254.0.2", (200,))]
    assert not is_delivered(ours, "mpls-udp", "10.255.0.2")


def test_b5_accept_and_announce_hold_without_a_new_session(rig):
    ours, peer = rig.ours, rig.ours.config["bgp"]["peers"]["reflector"]
    rig.far.offer(Offer(FAR4), Offer("10.3.0.0/24"))
    assert ours.verdicts(FAR4) == ours.verdicts("10.3.0.0/24") == [None]
    wait_for(lambda: heard_from_red(rig, "vpnv6"), "the IPv6 subnet")
    flaps = ours.peer("reflector")["flaps"]
    ours.change("bgp/peers/reflector", peer | {"accept": "10.2.0.0/16", "announce": "10.0.0.0/8"})
    assert ours.verdicts("10.3.0.0/24") == ["its prefix is not in the peer's accept"]
    assert len(ways(ours, outbound(), to("10.3.0.1"))) == 1
    wait_for(lambda: not heard_from_red(rig, "vpnv6"), "the IPv6 subnet to go")
    assert set(heard_from_red(rig, "vpnv4")) == {"10.1.0.0/24"}
    ours.change("bgp/peers/another", {"address": "127.0.0.4", "as": 65000, "passive": True})
    ours.restore()
    wait_for(lambda: heard_from_red(rig, "vpnv6"), "the IPv6 subnet to return")
    assert ours.verdicts("10.3.0.0/24") == [None] and ours.peer("reflector")["flaps"] == flaps


def test_b5_unicast_is_exchanged_and_max_prefixes_holds(rig):
    """BIRD's is labelled, with IPv6 over the IPv4 core. FRR's is plain."""
    ours, is_labelled = rig.ours, rig.far is rig.bird
    loopback = Offer("10.255.0.2/32", EAST_ROUTER, 16002 if is_labelled else None, rd=None)
    rig.far.offer(Offer(FAR4), loopback)
    assert ours.verdicts(loopback.prefix) == ours.verdicts(FAR4) == [None]
    ((port, frame),) = ours.forward(SITE, arriving(SITE, outbound()))
    assert port == EAST and Ether(frame).type == (0x8847 if is_labelled else 0x0800)
    own = wait_for(lambda: rig.far.heard("ipv4").get("10.255.0.1/32"), "our loopback")
    assert own.label == ours.ask(ours.learner.summary)["labels"].get("default")
    assert loopback.prefix not in rig.far.heard("ipv4")
    if is_labelled:
        assert ways(ours, outbound()) == [("lsp", None, (16002, 200))]
        rig.far.offer(loopback, Offer("2001:db8:7::/64", label=700, rd=None))
        assert ours.verdicts("2001:db8:7::/64") == [None]
        packet = arriving(CORE, datagram("2001:db8:c2::2", "2001:db8:7::1"))
        ((_, frame),) = ours.forward(CORE, packet)
        assert [Ether(frame).getlayer(MPLS, n).label for n in (1, 2)] == [16002, 700]
        assert rig.far.heard("ipv6")["2001:db8:c2::/64"][:2] == (LOCAL[4], own.label)

    flaps = ours.peer("far")["flaps"]
    ours.change("bgp/peers/far", ours.config["bgp"]["peers"]["far"] | {"max_prefixes": 2})
    rig.far.offer(*(loopback._replace(prefix=f"10.7.{n}.0/24") for n in range(3)))
    wait_for(lambda: "too many prefixes" in str(ours.peer("far")["last_error"]), "the limit")
    wait_for(lambda: not ours.rows(), "its routes to go")
    assert ours.peer("far")["flaps"] > flaps and ours.peer("reflector")["state"] == "established"


def test_b6_routes_keep_forwarding_while_the_speaker_or_the_controller_restarts(rig, monkeypatch):
    ours = rig.ours
    if b" 3.10." not in subprocess.check_output(["gobgpd", "--version"]):
        # Later ones tell only their first peer that forwarding has gone on, as the manual says.
        monkeypatch.setattr(ours, "config", copy.deepcopy(ours.config))
        ours.config["bgp"]["peers"]["far"]["enabled"] = False
        ours.restore()
    # So many labels make the ids of some next hops collide.
    kept = [Offer(f"10.2.{n}.0/24", label=200 + n) for n in range(40)]
    rig.far.offer(*kept, Offer(FAR6))
    wait_for(lambda: ours.peer("reflector")["installed"] == 41, "the routes")
    wait_for(lambda: len(rig.far.heard("vpnv4") | rig.far.heard("vpnv6")) == 3, "our subnets")
    tables, writes, flaps = ours.tables(), ours.agent.reconciler.writes, ours.peer("reflector")
    assert ours.ask(ours.agent.plan.next_hops.all_displaced)

    withdrawals = rig.withdrawals()

    def is_back():
        now = ours.peer("reflector")
        return now["state"] == "established" and not now["stale"] and now

    os.kill(ours.speaker(), signal.SIGKILL)
    wait_for(lambda: ours.peer("reflector")["flaps"] > flaps["flaps"], "the speaker to be missed")
    wait_for(is_back, "the routes again")
    assert ours.tables() == tables and ours.agent.reconciler.writes == writes

    ours.stop()
    rig.far.offer(*kept)
    ours.start()
    assert wait_for(is_back, "the routes again")["installed"] >= 40
    assert ours.verdicts(FAR6, 0) == []
    gone = tables.keys() - ours.tables().keys()
    assert {key.table for key in gone} == {"route_v6"} and ours.agent.reconciler.writes == 1
    assert heard_from_red(rig, "vpnv4") and rig.withdrawals() == withdrawals


def test_b6_routes_go_when_the_restart_time_ends(rig):
    ours = rig.ours
    rig.far.offer(Offer(FAR4))
    assert ours.verdicts(FAR4) == [None]
    ours.stop()
    rig.reflector.process.send_signal(signal.SIGSTOP)
    try:
        config = ours.config
        ours.start()
        assert [row["stale"] for row in ours.rows()] == [True] and ways(ours, outbound())
        ours.stop()
        ours.config = config | {"bgp": config["bgp"] | {"restart_time": 1}}
        ours.start()
        assert ours.verdicts(FAR4, 0) == [] and not ways(ours, outbound())
    finally:
        ours.config = config
        ours.restore()
        rig.reflector.process.send_signal(signal.SIGCONT)


def test_b7_routes_that_do_not_fit_wait_and_displace_nothing(rig):
    ours = rig.ours
    first = [Offer(f"10.2.{n}.0/24") for n in range(30)]
    more = [Offer(f"10.3.{n}.0/24") for n in range(SIZES["route_v4"] - 30)]

    def counts(received):
        wait_for(lambda: ours.peer("reflector")["received"] == received, f"{received} routes")
        ours.settled()
        peer = ours.peer("reflector")
        assert peer["installed"] + peer["no_room"] == received
        return peer["installed"]

    rig.far.offer(*first)
    assert counts(30) == 30
    tables = ours.tables()
    rig.far.offer(*first, *more)
    full = counts(SIZES["route_v4"])
    assert 30 < full < SIZES["route_v4"]
    assert tables.items() <= ours.tables().items()
    reasons = {row["reason"] for row in ours.rows()}
    assert reasons == {None, "there is no room for it in the pipeline (route_v4)"}

    # The configuration comes first, by one route or by many.
    ours.change("vrfs/red/routes/10.9.0.0/24", {"via": "10.1.0.1"})
    assert counts(SIZES["route_v4"]) == full - 1
    routes = [{"prefix": f"10.9.{n}.0/24", "drop": "blackhole"} for n in range(200)]
    tables, usual = ours.tables(), ours.config["routes"]
    with pytest.raises(Conflict, match="route_v4 needs"):
        ours.change("", ours.config | {"routes": routes})
    ours.change("", ours.config | {"routes": usual + routes[:20]}, dry_run=True)
    assert ours.tables() == tables
    ours.change("", ours.config | {"routes": usual + routes[:20]})
    assert counts(SIZES["route_v4"]) == full - 20
    ours.restore()
    assert counts(SIZES["route_v4"]) == full
    rig.far.offer(*more[:full])
    assert counts(full) == full and ways(ours, to(f"10.3.{full - 1}.1"))


def test_b7_tunnels_that_do_not_fit_wait_too(rig):
    ours, count = rig.ours, SIZES["tunnel"] + 4
    offers = [Offer(f"10.2.{n}.0/24", f"10.255.0.{n + 2}") for n in range(count)]
    rig.far.offer(*offers)
    wait_for(lambda: ours.peer("reflector")["received"] == count, "the routes")
    ours.settled()
    assert len(ours.tunnels()) == SIZES["tunnel"] - 1 and ours.peer("reflector")["no_room"] == 6
    ours.change("tunnels/mine", {"type": "mpls-ip", "local": LOCAL[4], "remote": "10.254.0.1"})
    ours.tables()
    assert ours.peer("reflector")["no_room"] == 7
    waiting = {row["prefix"] for row in ours.rows() if row["reason"]}
    rig.far.offer(*(each for each in offers if each.prefix in waiting))
    wait_for(lambda: ours.peer("reflector")["received"] == 7, "the others to go")
    assert len(ways(ours, *(to(prefix.replace(".0/24", ".1")) for prefix in waiting))) == 7


def test_learned_routes_outlast_copies_and_reloads_of_the_rib(rig, monkeypatch):
    ours = rig.ours
    rig.far.offer(Offer(FAR4))
    assert ours.verdicts(FAR4) == [None]
    tables = ours.tables()
    labels = {n: {"pop": True} for n in range(1000, 1200)}
    ours.change("", ours.config | {"labels": labels})
    assert tables.items() < ours.tables().items()
    with pytest.raises(Invalid, match="is in use as another label"):
        ours.change("labels/100", {"pop": True})
    ours.restore()

    writes = ours.agent.reconciler.writes
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(
            "p4mpls.service.proposal._require_valid", lambda *_, **__: patch.undo() or 1 / 0
        )
        ours.change("labels/999", {"pop": True})
    assert ours.tables() == tables and ours.agent.reconciler.writes == writes
    rig.far.offer()
    assert ours.verdicts(FAR4, 0) == [] and not ways(ours, outbound())
