"""Updates that no real router would send, and peers that misbehave or restart."""

import random
import socket
from contextlib import closing, suppress
from ipaddress import ip_address

import pytest

import bgp_by_hand as hand
from bgp_by_hand import LABELLED4, VPN6, ByHand, attribute, nlri, reach, unreach, usual, vpn
from bgp_peers import Offer, free_port, needs_peers
from bgp_rig import ODD, REFLECTOR, US, Ours, pe, reflector
from p4mpls.protocols.bgp.requests import path_message
from p4mpls.service.failures import Invalid, Missing
from rig import CORE_ROUTER, EAST_ROUTER, LOCAL, SITE, arriving, outbound
from support import wait_for

pytestmark = needs_peers

GOOD, MARK = Offer("10.2.0.0/24"), "10.99.0.0/24"
FAMILIES = ["vpnv4", "vpnv6", "ipv4", "ipv6", "ipv4-labeled"]


class Bench:
    """BIRD has given us one good route, which nothing that the odd peer does may disturb."""

    def __init__(self, ours, bird, port):
        self.ours, self.bird, self.port = ours, bird, port

    def connect(self):
        """A peer that is added afresh takes a connection at once."""

        def attempt():
            with suppress(ConnectionError):
                return ByHand(ODD, US, self.port)

        with suppress(Missing):
            self.ours.change("bgp/peers/odd")
        speaker = self.ours.learner.speakers[None]
        wait_for(lambda: "odd" not in speaker.states | speaker._added, "the peer to go")
        peer = {"address": ODD, "as": 65000, "passive": True, "families": FAMILIES}
        self.ours.change("bgp/peers/odd", peer)
        made = wait_for(attempt, "the speaker to take a connection")
        self.ours.up("odd")
        return made

    def after(self, peer, *updates):
        """Return the odd peer's rows once all the updates have been taken in."""
        self.count = getattr(self, "count", 1000) + 1
        for each in (*updates, usual() + reach(vpn(MARK, self.count))):
            peer.update(*each) if isinstance(each, tuple) else peer.update(each)
        wait_for(lambda: [r["labels"] for r in self.ours.rows(MARK)] == [[self.count]], "the mark")
        self.ours.settled()
        return [row for row in self.ours.rows() if row["peer"] == "odd" and row["prefix"] != MARK]

    def assert_undisturbed(self):
        assert self.ours.verdicts(GOOD.prefix) == [None]
        assert self.ours.forward(SITE, arriving(SITE, outbound()))
        assert not self.ours.service.fleet.supervisor.failures


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder, port = tmp_path_factory.mktemp("odd"), free_port(US)
    with (
        Ours(folder, pe(port, reflector={"address": REFLECTOR})) as ours,
        reflector("bird", folder / "bird", free_port(REFLECTOR), port) as bird,
    ):
        yield Bench(ours, bird, port)


@pytest.fixture
def bench(shared):
    shared.ours.restore()
    shared.bird.offer(GOOD)
    wait_for(lambda: [row["stale"] for row in shared.ours.rows()] == [False], "just one route")
    return shared


@pytest.fixture
def peer(bench):
    with closing(bench.connect()) as made:
        yield made


def plain(prefix, next_hop):
    return usual() + attribute(3, socket.inet_aton(next_hop)), nlri(prefix)


def test_b4_each_odd_route_is_listed_with_its_cause(bench, peer):
    def with_tunnel(prefix, *parts):
        return usual() + hand.tunnel_attribute(parts) + reach(vpn(prefix))

    def labelled(prefix):
        return usual() + reach(nlri(prefix, [30]), family=LABELLED4)

    over_ipv6 = reach(vpn("2001:db8:7::/48"), "2001:db8::3", VPN6)
    elsewhere = hand.endpoint("10.254.0.9")
    cases = {
        "is reserved, and is never routed": usual() + reach(vpn("127.1.0.0/16")),
        "10.255.0.1 is the switch's own address": usual() + reach(vpn("10.3.0.0/24"), LOCAL[4]),
        "it is the switch's own address": usual() + reach(vpn("10.1.0.254/32")),
        "the connected route is preferred": usual() + reach(vpn("10.1.0.0/24")),
        "its label, 3, is reserved": usual() + reach(vpn("10.4.0.0/24", 3)),
        "its label, 1, is reserved": usual() + reach(vpn("10.5.0.0/24", 300, 1)),
        "the switch's own AS": usual(path=(65001, 65000)) + reach(vpn("10.6.0.0/24")),
        "2001:db8::3 is not in bgp.remotes": usual() + over_ipv6,
        "10.254.0.9 is not in bgp.remotes": with_tunnel("10.7.0.0/24", 13, elsewhere),
        "UDP port 99": with_tunnel("10.8.0.0/24", 13, (8, b"\0c")),
        "the GRE key 5": with_tunnel("10.9.0.0/24", 2, (1, b"\0\0\0\5")),
        "type 999, is unknown": with_tunnel("10.10.0.0/24", 999, hand.endpoint("10.255.0.8")),
        "the route to its own next hop": labelled("10.255.0.3/32"),
        "no tunnel of BGP's may carry": labelled("10.255.0.2/32"),
        "is a broadcast address": plain("10.11.0.0/24", "172.16.4.255"),
    }
    tables = bench.ours.tables()
    rows = bench.after(peer, *cases.values())
    assert len(rows) == len(cases) and [row for row in rows if row["installed"]] == []
    for cause in cases:
        assert any(cause in each["reason"] for each in rows), (cause, rows)
    assert tables.items() <= bench.ours.tables().items()
    bench.assert_undisturbed()


def test_b3_the_tunnel_attribute_picks_the_type_and_the_end(bench, peer):
    attributes = usual() + hand.tunnel_attribute((8,), (11, hand.endpoint("10.255.0.8")))
    assert bench.after(peer, attributes + reach(vpn("10.3.0.0/24")))[0]["installed"]
    assert "mpls-gre to 10.255.0.8" in bench.ours.tunnels()


def test_one_update_may_withdraw_and_announce_in_several_families(bench, peer):
    many = b"".join(vpn(f"10.3.{n}.0/24") for n in range(20))
    assert len(bench.after(peer, usual() + reach(many))) == 20
    attributes, routes = plain("10.4.0.0/24", EAST_ROUTER)
    mixed = attributes + reach(vpn("10.5.0.0/24")) + unreach(many + vpn("10.77.0.0/24"))
    rows = bench.after(peer, (mixed, routes))
    assert {(row["prefix"], row["next_hop"], row["installed"]) for row in rows} == {
        ("10.4.0.0/24", EAST_ROUTER, True),
        ("10.5.0.0/24", "10.255.0.3", True),
    }


def test_a_route_goes_when_a_reflector_replaces_it_by_our_own(bench, peer):
    route = reach(vpn("10.3.0.0/24"))
    assert bench.after(peer, usual() + route)[0]["installed"]
    peer.update(usual() + attribute(9, socket.inet_aton(LOCAL[4]), 0x80) + route)
    assert bench.ours.verdicts("10.3.0.0/24", 0) == []


def test_learned_routes_make_no_circle_of_tunnels_and_hide_none(bench, peer):
    ours, ends = bench.ours, {"type": "mpls-ip", "local": LOCAL[4]}
    ours.change("tunnels/t", ends | {"remote": "10.50.0.1"})
    ours.change("vrfs/default/routes/10.60.0.0/24", {"tunnel": "t", "push": 60})
    # Each leads through the other's next hop, and the last takes a tunnel's end into that tunnel.
    circle = plain("10.70.0.0/24", "10.71.0.1"), plain("10.71.0.0/24", "10.70.0.1")
    rows = bench.after(peer, *circle, plain("10.50.0.1/32", "10.60.0.1"))
    assert sum("leads back" in str(row["reason"]) for row in rows) == 2, rows
    assert ours.ask(lambda: ours.agent.plan.routing.carriers("t")) == []
    bench.assert_undisturbed()

    bench.after(peer, plain("10.50.0.1/32", CORE_ROUTER[4]))
    with pytest.raises(Invalid, match="without what BGP has learned"):
        ours.change("vrfs/default/routes/10.50.0.0/24", {"tunnel": "t", "push": 60})


def test_odd_routes_are_passed_on_or_not_and_end_no_session(bench, peer, monkeypatch, caplog):
    ours, families = bench.ours, ["ipv4", "ipv6", "ipv6-labeled"]
    other = {"address": "127.0.0.4", "as": 65001, "passive": True, "families": families}
    ours.change("bgp/peers/other", other)
    flaps, speaker = ours.peer("reflector")["flaps"], ours.learner.speakers[None]
    hop, origin = attribute(3, socket.inet_aton(EAST_ROUTER)), attribute(1, b"\2")
    start = origin + hop + attribute(5, bytes(4))
    paths = {
        "20.1.0.0/16": b"\1\2" + bytes([0, 0, 0, 7]) * 2,
        "20.2.0.0/16": (b"\2\xff" + bytes([0, 0, 0, 7]) * 255) * 3,
        "20.3.0.0/16": b"\2\1" + bytes(4),
        "0.0.0.0/1": b"",
    }
    updates = [(start + attribute(2, path), nlri(prefix)) for prefix, path in paths.items()]
    communities = attribute(8, b"".join(n.to_bytes(4) for n in range(1000)), 0xC0)
    updates.append((usual() + hop + communities, nlri("20.4.0.0/16")))
    for prefix in ("::/1", "::ffff:0:0/96", "::ffff:20.5.0.0/112", "::20.6.0.0/112"):
        updates.append(usual() + reach(nlri(prefix), CORE_ROUTER[6], hand.PLAIN6))

    # One route is made such that gobgpd refuses it.
    def spoilt(name, where, *rest):
        made = path_message(name, where, *rest)
        if where[1] == int(ip_address("20.1.0.0")):
            made.nlri.kind = "nonsense"
        return made

    monkeypatch.setattr("p4mpls.protocols.bgp.requests.path_message", spoilt)
    rows = bench.after(peer, *updates)
    assert len(rows) == len(updates) and sum(row["installed"] for row in rows) >= 6, rows
    wait_for(lambda: "cannot announce 20.1.0.0/16" in caplog.text and not speaker._unsent, "all")
    ours.change("vrfs/red/routes/10.9.0.0/24", {"via": "10.1.0.1"})
    wait_for(lambda: "65000:1 10.9.0.0/24" in bench.bird.heard("vpnv4"), "a later route")
    assert ours.peer("reflector")["flaps"] == flaps
    bench.assert_undisturbed()


def test_no_mangled_update_disturbs_another_route(bench):
    """Most of these end the session, or are taken as withdrawals."""
    chance = random.Random(15)
    tunnel = hand.tunnel_attribute((13, hand.endpoint("10.255.0.8")))
    good = usual(path=(65001,)) + tunnel + reach(vpn("10.3.0.0/24") + vpn("10.4.0.0/16", 16, 17))
    for _ in range(12):
        with closing(bench.connect()) as peer, suppress(ConnectionError):
            for _ in range(20):
                mangled = bytearray(good)
                mangled[chance.randrange(len(good))] ^= 1 << chance.randrange(8)
                peer.update(bytes(mangled))
        wait_for(lambda: bench.ours.peer("odd")["state"] != "established", "the session to end")
    wait_for(lambda: len(bench.ours.rows()) == 1, "its routes to go")
    bench.assert_undisturbed()


def test_a_peer_that_flaps_leaves_nothing_behind(bench):
    ours = bench.ours

    def held():
        plan, importer = ours.agent.plan, ours.learner.importer
        sizes = len(importer.installed), len(ours.learner.received.offers), len(plan.routing.users)
        return plan.numbering(), sizes

    bench.connect().close()  # A peer with labelled unicast gives the core's VRF a label.
    tables, before = ours.tables(), ours.ask(held)
    for turn in range(3):
        with closing(bench.connect()) as peer:
            routes = b"".join(vpn(f"10.3.{n}.0/24", 100 * turn + n + 16) for n in range(20))
            bench.after(peer, usual() + reach(routes, f"10.255.0.{10 + turn}"))
        wait_for(lambda: len(ours.rows()) == 1, "its routes to go")
    assert ours.tables() == tables and ours.ask(held) == before
    assert ours.peer("odd")["last_error"] == "the connection was lost"


def test_b6_a_peer_that_restarts_gracefully_keeps_its_routes(bench):
    ours, bird = bench.ours, bench.bird
    bird.offer(GOOD, Offer("10.3.0.0/24"))
    assert ours.verdicts("10.3.0.0/24") == [None]
    writes = ours.agent.reconciler.writes
    bird.kill()
    wait_for(lambda: ours.peer("reflector")["stale"] == 2, "the routes to be stale")
    bird.offers = [GOOD]
    bird.config = bird.config.replace("protocol device", "graceful restart wait 1; protocol device")
    bird.start("-R")
    assert ours.verdicts("10.3.0.0/24", 0) == [] and ours.agent.reconciler.writes == writes + 1
    bench.assert_undisturbed()


def test_a_session_with_a_password_opens_only_with_it(bench):
    ours, bird, usual_config = bench.ours, bench.bird, bench.bird.config
    peer, file = ours.config["bgp"]["peers"]["reflector"], ours.folder / "md5.txt"
    ours.change("bgp/peers/reflector", peer | {"password": {"file": file.name}})
    wait_for(lambda: "no such file" in str(ours.peer("reflector")["last_error"]), "the error")
    file.write_text("hunter2\n")
    ours.change("bgp/peers/reflector", peer | {"password": {"file": file.name}, "description": "x"})
    wait_for(lambda: ours.peer("reflector")["state"] == "active", "the peer to be added")
    with pytest.raises(TimeoutError):
        socket.create_connection((US, bench.port), 0.5, (REFLECTOR, 0))
    bird.config = usual_config.replace("rr client;", 'rr client; password "hunter2";')
    bird.offer(GOOD)
    assert ours.verdicts(GOOD.prefix) == [None]
    stored = b"".join(each.read_bytes() for each in (ours.folder / "state").iterdir())
    assert b"hunter2" not in stored and "hunter2" not in str(ours.peer("reflector"))

    ours.restore()
    wait_for(lambda: not ours.rows(), "the session to end")
    bird.config = usual_config
    bird.offer(GOOD)
    assert ours.verdicts(GOOD.prefix) == [None]


def test_a_missing_gobgpd_is_a_clear_error(bench, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(Invalid, match="apt-get install gobgpd"):
        bench.ours.change("bgp/peers/new", {"address": ODD, "as": 65000, "passive": True})
    bench.ours.change("bgp")
    host = ip_address("10.2.0.1")
    assert not bench.ours.service.bgp and not bench.ours.tunnels()
    assert not bench.ours.ask(lambda: bench.ours.agent.plan.routing.lookup("red", host))
    wait_for(lambda: not bench.bird.heard("vpnv4"), "the reflector to drop our routes")
