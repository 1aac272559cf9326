"""Row B5: which packets pass between the ports and a VRF's BGP speaker, and on which meter."""

import pytest
from scapy.layers.inet import TCP, UDP, fragment
from scapy.packet import Raw

from in_process import in_process
from p4mpls.p4runtime.codes import Reason
from p4mpls.slowpath.punt import Effects
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    LOCAL,
    SITE,
    arriving,
    for_our_site,
    ip,
    leaving,
    switch,
)
from support import on_bench, planned

STRANGER = {4: "10.1.0.9", 6: "2001:db8:1::9"}


class Stack:
    def __init__(self):
        self.got = []

    def configure(self, addresses, sources):
        self.addresses = set(map(str, addresses))
        self.sources = {str(peer): str(source) for peer, source in sources.items()}

    def write(self, packet):
        self.got.append(packet)


def config(**changed):
    peers = {f"ce{v}": {"address": HOST[v], "as": 65001, "vrf": "red"} for v in FAMILIES}
    peers["far"] = {"address": FAR[4], "as": 65001, "vrf": "red", "multihop": 5, "port": 1179}
    peers["core"] = {"address": CORE_ROUTER[4], "as": 65000, "vrf": "default"}
    peers["rr"] = {"address": "192.0.2.9", "as": 65000, "vrf": "default"}
    for name, keys in changed.items():
        peers[name] |= keys
    return switch() | {"bgp": {"as": 65000, "router_id": LOCAL[4], "peers": peers}}


def segment(src, dst, sport=40000, dport=179, **header):
    return ip(src, dst, **{"ttl": 1, **header}) / TCP(sport=sport, dport=dport, flags="A")


def rig(**changed):
    box, stacks = in_process(config(**changed)), {"red": Stack(), "default": Stack()}
    for vrf, stack in stacks.items():
        box.slow_path.peerings.attach(vrf, stack)
    box.punts.clear()
    return box, stacks["red"], stacks["default"]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("ports", [(40000, 179), (179, 40000)])
def test_a_session_passes_both_ways_whoever_connected(family, ports):
    box, red, default = rig()
    packet = segment(HOST[family], GATEWAY[family], *ports)
    assert box.receive(SITE, arriving(SITE, packet) + bytes(10)) == []
    assert (red.got, default.got, box.punts) == ([bytes(packet)], [], {Reason.BGP: 1})
    answer = segment(GATEWAY[family], HOST[family], *ports[::-1])
    out = box.slow_path.peerings.outgoing("red", bytes(answer))
    assert box.carry_out(Effects([out])) == [(SITE, leaving(SITE, answer))]


@pytest.mark.parametrize("family", FAMILIES)
def test_nothing_else_reaches_the_speaker_or_leaves_it(family):
    box, red, default = rig()
    own, peer = GATEWAY[family], HOST[family]
    box.receive(SITE, arriving(SITE, segment(STRANGER[family], own)))
    box.receive(SITE, arriving(SITE, ip(peer, own) / UDP(dport=179) / Raw(bytes(20))))
    # The peer's address, in another VRF than its own.
    box.receive(CORE, arriving(CORE, segment(peer, CORE_SIDE[family])))
    assert box.punts == {Reason.FOR_SWITCH: 3}
    box.receive(SITE, arriving(SITE, segment(peer, own, dport=22)))
    box.receive(SITE, arriving(SITE, ip(peer, own, proto=6) / Raw(b"\x9c\x40\x00\xb3")))
    assert red.got == default.got == [] and box.slow_path.drops["not_served"] == 5
    leavers = segment(own, STRANGER[family]), segment(own, peer, 22, 22), segment(FAR[family], peer)
    for packet in (*leavers, b"", b"\x45"):
        assert box.slow_path.peerings.outgoing("red", bytes(packet)) is None


def test_a_peer_beyond_a_tunnel_and_one_in_fragments():
    box, red, _ = rig()
    packet = segment(FAR[4], GATEWAY[4], 1179, 40000, ttl=9)
    box.receive(CORE, arriving(CORE, for_our_site("mpls-udp", 4, packet)))
    assert red.got == [bytes(packet)] and box.punts == {Reason.BGP: 1}
    large = segment(HOST[4], GATEWAY[4], flags=0, id=7) / Raw(bytes(1000))
    for piece in fragment(large, 400):
        box.receive(SITE, arriving(SITE, piece))
    assert red.got[1:] == [bytes(large)]


def test_a_disabled_peer_is_a_stranger_and_a_missing_speaker_is_counted():
    box, red, default = rig(ce4={"enabled": False})
    box.receive(SITE, arriving(SITE, segment(HOST[4], GATEWAY[4])))
    assert red.got == [] and box.punts == {Reason.FOR_SWITCH: 1} and HOST[4] not in red.sources
    box.slow_path.peerings.detach("default", default)
    box.receive(CORE, arriving(CORE, segment(CORE_ROUTER[4], CORE_SIDE[4])))
    assert default.got == [] and box.slow_path.drops["no_bgp_speaker"] == 1


@pytest.mark.parametrize("seconds", [0, 600])
def test_a_removed_peer_can_be_told_so_for_a_while_and_is_not_heard(monkeypatch, seconds):
    monkeypatch.setattr("p4mpls.slowpath.peerings.FAREWELL_SECONDS", seconds)
    box, red, _ = rig()
    box.slow_path.adopt(planned(config(ce4={"enabled": False}))[0])
    out = box.slow_path.peerings.outgoing("red", bytes(segment(GATEWAY[4], HOST[4])))
    assert bool(out) == (HOST[4] in red.sources) == bool(seconds)
    box.receive(SITE, arriving(SITE, segment(HOST[4], GATEWAY[4])))
    assert red.got == []


def test_the_stack_follows_addresses_and_peers():
    box, red, default = rig()
    assert red.addresses == set(GATEWAY.values())
    assert red.sources == {HOST[4]: GATEWAY[4], HOST[6]: GATEWAY[6], FAR[4]: GATEWAY[4]}
    assert default.sources == {CORE_ROUTER[4]: CORE_SIDE[4], "192.0.2.9": LOCAL[4]}
    changed = config(rr={"local": CORE_SIDE[4]})
    changed["interfaces"]["site"]["enabled"] = False
    box.slow_path.adopt(planned(changed)[0])
    assert (red.addresses, red.sources) == (set(), {})
    assert default.sources["192.0.2.9"] == CORE_SIDE[4]


def test_neither_a_stranger_nor_another_ports_peer_starves_a_session():
    async def work(bench, sent):
        stacks = {"red": Stack(), "default": Stack()}
        for vrf, stack in stacks.items():
            bench.agent.slow_path.peerings.attach(vrf, stack)
        strange, own = (arriving(SITE, segment(a, GATEWAY[4])) for a in (STRANGER[4], HOST[4]))
        core = arriving(CORE, segment(CORE_ROUTER[4], CORE_SIDE[4]))
        floods = [(1.0, SITE, strange)] * 1100 + [(1.0, SITE, own)] * 3100
        await bench.play([*floods, (1.0, CORE, core)])
        return [len(each.got) for each in stacks.values()], await bench.agent.drops()

    got, drops = on_bench(config(), work)
    assert got == [1000, 1]
    assert drops == {"not_served": 1000, "for_switch_rate": 100, "bgp_rate": 2100}
