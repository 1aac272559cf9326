"""The switch as a host: changes, timers and odd input, and then the kernel as its neighbour."""

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from as_host import ANYCAST, SITE_GROUPS, ping
from fragment_rig import pieces
from host_rig import (
    ALLOW,
    BLOCK,
    IS_EXCLUDE,
    IS_INCLUDE,
    TO_EXCLUDE,
    TO_INCLUDE,
    announcement,
    igmp_leave,
    igmp_query,
    igmp_report,
    link_local,
    mld_done,
    mld_query,
    mld_report,
    old_igmp_report,
    old_mld_report,
)
from icmp_rig import echo
from neighbors import question
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import frames, packets
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.slowpath import group_messages, membership, reassembly
from p4mpls.slowpath.punt import Drop
from rig import (
    CORE,
    CORE_ROUTER,
    GATEWAY,
    HOST,
    LOCAL,
    REMOTE,
    SITE,
    arriving,
    datagram,
    own_mac,
    peer_mac,
    switch,
)
from support import in_namespace, needs_namespaces, planned

GROUP, SPECIFIC = "239.1.2.3", "232.1.2.3"
V4, V6 = f"{GATEWAY[4]}/24", f"{GATEWAY[6]}/64"


def plan(*addresses, trees=(), **interface):
    """One interface, and a tunnel for each pair of a group and a remote end in `trees`."""
    lan = {"port": SITE, "mac": own_mac(SITE), "addresses": list(addresses), **interface}
    tunnels = {
        f"t{n}": {"type": "mpls-udp", "local": group, "remote": remote}
        for n, (group, remote) in enumerate(trees)
    }
    return planned({"interfaces": {"lan": lan}, "tunnels": tunnels})[0]


class Live:
    """A slow path that speaks unprompted, and its clock."""

    def __init__(self, first):
        self.slow, self.now = SlowPath(first, probing=True), 0.0
        self.at_start = self.sends()

    def sends(self, seconds=5):
        sent = []
        for _ in range(10 * seconds):
            self.now += 0.1
            sent += [packet.frame for packet in self.slow.tick(self.now).packets]
        return sent

    def after(self, new):
        self.slow.adopt(new)
        return self.sends()

    def answer(self, *queries):
        for query in queries:
            assert not self.slow.handle(heard(query), self.now).packets
        return self.sends(1)


def heard(frame):
    return Punt(bytes(frame), Reason.NEIGHBOR_DISCOVERY, port=SITE)


def once(*sent):
    return list(map(bytes, sent))


def twice(*sent):
    return once(*sent) * 2


def igmp(*records):
    return igmp_report(SITE, GATEWAY[4], *records)


def test_e13_only_what_is_new_is_announced():
    live = Live(plan(V4))
    assert live.at_start == twice(announcement(own_mac(SITE), GATEWAY[4]))
    assert live.after(plan(V4, mtu=1400)) == []
    assert live.after(plan(V4, "10.7.0.1/24")) == twice(announcement(own_mac(SITE), "10.7.0.1"))
    mac = "02:00:00:00:99:01"
    assert live.after(plan(V4, mac=mac)) == twice(announcement(mac, GATEWAY[4]))
    (tagged, _) = live.after(plan(V4, mac=mac, vlan=7))
    assert Ether(tagged).vlan == 7 and live.slow.next_timer() is None


def test_e12_e13_a_port_that_comes_up_and_a_new_connection():
    live = Live(plan(V4, V6))
    assert len(live.at_start) == 2 * 4
    for is_up, expected in ((True, []), (False, []), (True, live.at_start), (True, live.at_start)):
        live.slow.paths.set_ports({SITE: is_up})
        assert live.sends() == expected


def test_e12_e13_replay_only_answers():
    slow = SlowPath(plan(V4))
    slow.adopt(plan(V4, V6))
    for is_up in (False, True):
        slow.paths.set_ports({SITE: is_up})
    assert slow.next_timer() is None and not slow.tick(100).packets
    (answer,) = slow.handle(heard(mld_query(SITE)), 100).packets
    assert answer.frame == bytes(mld_report(SITE, *((IS_EXCLUDE, g) for g in SITE_GROUPS)))


def test_e12_joins_and_leaves():
    live = Live(plan(V4))
    assert live.after(plan(V4, trees=[(GROUP, REMOTE[4])])) == twice(igmp((TO_EXCLUDE, GROUP)))
    assert live.after(plan(V4)) == twice(igmp((TO_INCLUDE, GROUP)))
    assert live.answer(igmp_query(SITE)) == []
    assert live.after(plan(V4, trees=[(GROUP, REMOTE[4])], vrf="red")) == []

    # A group stays while any address needs it.
    live = Live(plan(V6, "2001:db8:7::fe/64", "2001:db8:8::8/64"))
    assert live.after(plan(V6)) == twice(mld_report(SITE, (TO_INCLUDE, "ff02::1:ff00:8")))


def test_e12_a_source_specific_group():
    one, other, wide = ((SPECIFIC, remote) for remote in ("10.5.0.1", "10.5.0.2", "10.6.0.0/16"))
    live = Live(plan(V4))
    assert live.after(plan(V4, trees=[one])) == twice(igmp((ALLOW, *one)))
    assert live.answer(igmp_query(SITE)) == once(igmp((IS_INCLUDE, *one)))
    assert live.answer(igmp_query(SITE, SPECIFIC, [other[1]])) == []
    assert live.after(plan(V4, trees=[other])) == twice(igmp((ALLOW, *other), (BLOCK, *one)))
    assert live.after(plan(V4, trees=[wide, other])) == twice(igmp((TO_EXCLUDE, SPECIFIC)))
    asked = (igmp_query(SITE, SPECIFIC, [source]) for _, source in (one, other))
    assert live.answer(*asked) == once(igmp((IS_INCLUDE, *one, other[1])))
    assert live.after(plan(V4, trees=[one])) == twice(igmp((TO_INCLUDE, *one)))


@pytest.mark.parametrize("version", [1, 2])
def test_e12_an_older_igmp_querier(version):
    member = plan(V4, trees=[(GROUP, REMOTE[4])])
    live, report = Live(member), old_igmp_report(SITE, GATEWAY[4], GROUP, version)
    assert live.answer(igmp_query(SITE, version=version), igmp_query(SITE)) == once(report)
    leaves = twice(igmp_leave(SITE, GATEWAY[4], GROUP)) if version == 2 else []
    assert live.after(plan(V4)) == leaves
    assert live.after(member) == twice(report)
    live.now += membership.OLDER_QUERIER_SECONDS
    assert live.answer(igmp_query(SITE)) == once(igmp((IS_EXCLUDE, GROUP)))


def test_e12_an_older_mld_querier():
    live, group = Live(plan(V6, "2001:db8:1::8/64")), "ff02::1:ff00:8"
    assert live.answer(mld_query(SITE, group, old=True)) == once(old_mld_report(SITE, group))
    assert live.after(plan(V6)) == twice(mld_done(SITE, group))


def test_e12_reports_fit_the_link():
    live = Live(plan(*(f"2001:db8:1::1:{n:x}/64" for n in range(100)), mtu=1280))
    own = [f"ff02::1:ff01:{n:x}" for n in range(100)]
    records = [(IS_EXCLUDE, group) for group in ("ff02::2", *own, *SITE_GROUPS[2:])]
    live.sends()
    # 61 records of 20 bytes, and 56 bytes of headers, are the most that fit.
    expected = mld_report(SITE, *records[:61]), mld_report(SITE, *records[61:])
    assert live.answer(mld_query(SITE)) == once(*expected)


def test_e12_faulty_queries_and_other_members_reports():
    live = Live(plan(V4, V6, trees=[(GROUP, REMOTE[4])]))
    from_afar, routable, unsummed = mld_query(SITE), mld_query(SITE), bytes(igmp_query(SITE))
    from_afar[IPv6].hlim, routable[IPv6].src = 2, HOST[6]
    assert live.answer(from_afar, routable, unsummed[:-1] + b"\1") == []
    assert live.answer(mld_report(CORE, (TO_EXCLUDE, "ff02::2")), igmp((IS_EXCLUDE, GROUP))) == []
    assert live.slow.drops == {"malformed": 3}


@given(st.sampled_from([4, 6]), st.binary(max_size=60) | st.integers(0, 60).map(bytes))
def test_e12_no_query_breaks_the_reader(family, rest):
    seed = packets.read_ip(frames.payload(bytes({4: igmp_query, 6: mld_query}[family](SITE))))
    message = seed.payload[:2] + bytes(2) + rest
    pseudo = packets.pseudo_header(seed.src, seed.dst, 58, len(message)) * (family == 6)
    message = message[:2] + packets.checksum(pseudo + message).to_bytes(2) + rest
    try:
        query = group_messages.read_query(
            packets.read_ip(packets.with_payload(seed.header, message))
        )
    except Drop as drop:
        assert drop.reason == "malformed"
    else:
        assert query.group is None or query.group.is_multicast


def test_e7_an_anycast_address_that_a_neighbour_has():
    slow = SlowPath(plan(V6, neighbors={ANYCAST: peer_mac(SITE)}))
    assert not slow.handle(heard(question(peer_mac(SITE), HOST[6], f"{ANYCAST}0")), 0).packets
    slow = SlowPath(plan(V6))
    asked = Punt(arriving(SITE, echo("fe80::9", "fe80::")), Reason.FOR_SWITCH, port=SITE)
    (reply,) = slow.handle(asked, 0).packets
    assert reply.frame[14:] == bytes(echo(link_local(SITE), "fe80::9", reply=True))


def fragment(packet, vrf=0):
    return Punt(arriving(CORE, packet), Reason.REASSEMBLY, port=CORE, vrf=vrf)


def test_e1_fragments_of_two_vrfs_do_not_mix():
    both = planned(switch())[0]
    slow, (first, last) = SlowPath(both), pieces(ping(HOST[4], GATEWAY[4], 2000), 1400)
    assert not slow.handle(fragment(first, both.vrfs.of("red")), 0).packets
    assert not slow.handle(fragment(last), 0).packets
    assert len(slow.handle(fragment(last, both.vrfs.of("red")), 0).packets) == 2


def test_e1_pings_share_the_bounds_of_m6(monkeypatch):
    monkeypatch.setattr(reassembly, "MAX_BYTES", 10_000)
    slow = SlowPath(planned(switch())[0])
    for number in range(10):
        slow.handle(fragment(pieces(ping(CORE_ROUTER[4], LOCAL[4], 2000, id=number), 1400)[0]), 0)
    assert (slow.status()["held"], slow.drops) == (3, {"reassembly_full": 7})


def test_e1_a_tunnels_far_end_may_send_other_udp_in_fragments():
    slow = SlowPath(planned(switch())[0])
    probe = datagram(REMOTE[4], LOCAL[4], size=2000, flags=0)
    *_, (answer,) = (slow.handle(fragment(piece), 0).packets for piece in pieces(probe, 1400))
    assert frames.read_frame(answer.frame, False).datagram.payload[:2] == b"\3\3"


@needs_namespaces
@pytest.mark.parametrize(
    "scenario",
    [
        "pings_and_a_new_mac",
        "a_port_comes_up",
        "behind_a_snooping_bridge 2 1",
        "behind_a_snooping_bridge 3 2",
    ],
)
def test_e1_e7_e12_e13_with_linux(scenario):
    in_namespace(*f"with_linux_hosts.{scenario}".split())
