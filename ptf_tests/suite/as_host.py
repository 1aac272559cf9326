"""Rows E1, E6, E7, E12 and E13: the switch as a host on its links."""

import time
from itertools import product

from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.l2 import Ether

from base import PATIENCE_SECONDS, SwitchTest, rows
from fragment_rig import pieces
from host_rig import (
    IS_EXCLUDE,
    TO_EXCLUDE,
    announcement,
    igmp_query,
    igmp_report,
    link_local,
    mld_query,
    mld_report,
    old_igmp_report,
    old_mld_report,
    to_group,
)
from icmp_rig import PORT_UNREACHABLE, TIME_EXCEEDED, echo, error
from neighbors import question
from rig import (
    CORE,
    CORE_SIDE,
    EAST,
    FAMILIES,
    FAR,
    GATEWAY,
    HEADER,
    HOST,
    LOCAL,
    REMOTE,
    SHIM,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    datagram,
    for_our_site,
    inbound,
    labelled,
    leaving,
    over_lsp,
    own_mac,
    peer_mac,
    stack,
    switch,
    to_remote,
)

ANYCAST = "2001:db8:1::"
SITE_GROUPS = ("ff02::2", "ff02::1:ff00:fe", "ff02::1:ff00:101", "ff02::1:ff00:0")
REASSEMBLY_EXPIRED = {4: (11, 1), 6: (3, 1)}


def ping(src, dst, size, reply=False, **header):
    """Of `size` bytes in all. In IPv4 it may be fragmented."""
    data = bytes(n % 251 for n in range(size - 8 - HEADER[6 if ":" in src else 4]))
    return echo(src, dst, reply, data, **({} if ":" in src else {"flags": 0, **header}))


def reply_in_pieces(src, dst, size, most, like):
    """Only the identification is taken from `like`, a fragment that the switch did send."""
    number = int.from_bytes(like[44:48] if ":" in src else like[4:6])
    return pieces(ping(src, dst, size, reply=True, id=number), most, number)


@rows("E1")
class E1ALargePing(SwitchTest):
    def runTest(self):
        self.configure(switch())
        ends = [(HOST[f], GATEWAY[f]) for f in FAMILIES] + [("fe80::9", link_local(SITE))]
        for host, own in ends:
            self.send(SITE, *reversed(pieces(ping(host, own, 4000), 1400)))
            frames = self.collect({SITE: 3})[SITE]
            wanted = reply_in_pieces(own, host, 4000, 1500, frames[0][14:])
            for piece, sent in zip(wanted, frames, strict=True):
                self.same(leaving(SITE, piece), sent)


@rows("E1")
class E1AReplyFitsItsTunnelOrLsp(SwitchTest):
    def runTest(self):
        for kind, family in product(("mpls-udp", "ipip"), FAMILIES):
            self.configure(switch(kind, mtu=1300, fragment="never"))
            request, labels = ping(FAR[family], GATEWAY[family], 2000), 4 * (kind != "ipip")
            self.send(CORE, *(for_our_site(kind, 4, piece) for piece in pieces(request, 1280)))
            frames = self.collect({CORE: 2})[CORE]
            like = frames[0][34 + SHIM[kind] + labels :]
            wanted = reply_in_pieces(GATEWAY[family], FAR[family], 2000, 1300 - labels, like)
            for piece, sent in zip(wanted, frames, strict=True):
                payload = labelled([THEIRS], 64, piece) if labels else piece
                self.same(leaving(CORE, to_remote(kind, 4, payload, sent)), sent)
        self.configure(over_lsp(switch(), [7001, 7002], mtu=1300))
        for family in FAMILIES:
            self.send(SITE, ping(FAR[family], GATEWAY[family], 1400))
            frames = self.collect({EAST: 2})[EAST]
            wanted = reply_in_pieces(GATEWAY[family], FAR[family], 1400, 1292, frames[0][22:])
            for piece, sent in zip(wanted, frames, strict=True):
                self.same(leaving(EAST, labelled([7001, 7002], 64, piece)), sent)


@rows("E1")
class E1AnErrorFitsItsTunnel(SwitchTest):
    def runTest(self):
        for family, mtu in ((4, 576), (6, 1280)):
            self.configure(switch("mpls-ip", mtu=mtu))
            probe = datagram(FAR[family], GATEWAY[family], size=1300)
            self.send(CORE, for_our_site("mpls-ip", 4, probe))
            frames = self.collect({CORE: 2}, not_served=1)[CORE]
            whole = error(PORT_UNREACHABLE, GATEWAY, probe)
            number = int.from_bytes(frames[0][82:86] if family == 6 else frames[0][42:44])
            if family == 4:
                whole.flags, whole.id = 0, number
            for piece, sent in zip(pieces(whole, mtu - 4, number), frames, strict=True):
                payload = labelled([THEIRS], 255, self.as_handed_in(piece), tc=6)
                self.same(leaving(CORE, to_remote("mpls-ip", 4, payload, sent, tos=0xC0)), sent)


@rows("E1")
class E1OverlapsAndTime(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for family in FAMILIES:
            request = ping(HOST[family], GATEWAY[family], 2000)
            first, last = pieces(request, 1400)
            self.absorbed(SITE, first)
            self.send(SITE, pieces(request, 1200)[1])
            self.collect({}, bad_fragment=2)

            self.absorbed(SITE, last)
            self.let_pass(30)
            self.collect({}, reassembly_timeout=1)
            self.absorbed(SITE, first)
            self.let_pass(30)
            (sent,) = self.collect({SITE: 1}, reassembly_timeout=1)[SITE]
            self.same(leaving(SITE, error(REASSEMBLY_EXPIRED, GATEWAY, first)), sent)


@rows("E6")
class E6AnIpv4MappedSource(SwitchTest):
    def runTest(self):
        config = switch()
        interfaces = {name: config["interfaces"][name] for name in ("west", "east")}
        interfaces["west"]["addresses"] = [f"{WEST_SIDE[4]}/24"]
        self.configure({"interfaces": interfaces, "labels": {TRANSIT: config["labels"][TRANSIT]}})
        source, labels = {6: f"::ffff:{WEST_SIDE[4]}"}, stack([TRANSIT], 1)
        expected = labelled([SWAPPED], 255, error(TIME_EXCEEDED, source, inbound(6), labels=labels))
        self.expect(WEST, labelled([TRANSIT], 1, inbound(6)), EAST, expected, ttl_expired=1)


@rows("E7")
class E7PingsToAllNodesAndAllRouters(SwitchTest):
    def runTest(self):
        self.configure(switch())
        ends = ("fe80::9", link_local(SITE)), (HOST[6], GATEWAY[6])
        for group, (host, own) in product(("ff02::1", "ff02::2"), ends):
            request = to_group(peer_mac(SITE), echo(host, group, ttl=1))
            self.expect(SITE, request, SITE, echo(own, host, reply=True))
        cut = pieces(ping(HOST[6], "ff02::1", 2000), 1400)
        self.send(SITE, *(to_group(peer_mac(SITE), piece) for piece in cut))
        frames = self.collect({SITE: 2})[SITE]
        wanted = reply_in_pieces(GATEWAY[6], HOST[6], 2000, 1500, frames[0][14:])
        self.assertEqual([leaving(SITE, piece) for piece in wanted], frames)
        # Not other groups, though one has the same MAC; nor on an interface without IPv6.
        for port, group in ((SITE, "ff02::5"), (SITE, "ff3e::1"), (EAST, "ff02::1")):
            self.expect_drop(port, to_group(peer_mac(port), echo(HOST[6], group)), "not_unicast")


@rows("E7")
class E7SubnetRouterAnycast(SwitchTest):
    def runTest(self):
        self.configure(switch())
        found = IPv6(src=GATEWAY[6], dst=HOST[6], hlim=255)
        found /= ICMPv6ND_NA(R=1, S=1, O=0, tgt=ANYCAST)
        found /= ICMPv6NDOptDstLLAddr(lladdr=own_mac(SITE))
        asked = question(peer_mac(SITE), HOST[6], f"{ANYCAST}0")
        self.expect(SITE, asked, SITE, found)
        self.expect(SITE, echo(HOST[6], ANYCAST), SITE, echo(GATEWAY[6], HOST[6], reply=True))
        sent = self.forwarded(CORE, for_our_site("mpls-udp", 4, echo(FAR[6], ANYCAST)), CORE)
        reply = labelled([THEIRS], 64, echo(GATEWAY[6], FAR[6], reply=True))
        self.same(leaving(CORE, to_remote("mpls-udp", 4, reply, sent)), sent)

        config = switch()
        config["interfaces"]["site"] |= {"addresses": [f"{HOST[6]}/127"], "neighbors": {}}
        self.configure(config)
        self.send(SITE, question(peer_mac(SITE), "fe80::9", f"{ANYCAST}0"))
        self.collect({})


class ListeningTest(SwitchTest):
    hears_unprompted = True

    def hear(self, port, *expected):
        """Wait until each of these frames has left by the port, whatever else does."""
        missing = [bytes(frame).ljust(60, b"\0") for frame in expected]
        deadline = time.monotonic() + PATIENCE_SECONDS
        while missing:
            self.assertLess(time.monotonic(), deadline, [Ether(frame) for frame in missing])
            heard, frame = self.poll(0.1) or (None, b"")
            if heard == port and (frame := frame.ljust(60, b"\0")) in missing:
                missing.remove(frame)


@rows("E12")
class E12SolicitedNodeGroups(ListeningTest):
    def runTest(self):
        self.configure(switch())
        self.hear(SITE, mld_report(SITE, *((TO_EXCLUDE, group) for group in SITE_GROUPS)))
        self.send(SITE, mld_query(SITE))
        self.hear(SITE, mld_report(SITE, *((IS_EXCLUDE, group) for group in SITE_GROUPS)))
        for group in SITE_GROUPS[:2]:
            self.send(SITE, mld_query(SITE, group))
            self.hear(SITE, mld_report(SITE, (IS_EXCLUDE, group)))
        self.send(SITE, mld_query(SITE, old=True))
        self.hear(SITE, *(old_mld_report(SITE, group) for group in SITE_GROUPS))
        self.assertEqual({}, self.new_drops())


@rows("E12")
class E12ATunnelsGroup(ListeningTest):
    def runTest(self):
        config, groups = switch(), {4: "239.1.2.3", 6: "ff0e::123"}
        for family, group in groups.items():
            ends = {"local": group, "remote": REMOTE[family]}
            config["tunnels"][f"tree{family}"] = {"type": "mpls-udp", **ends}
        self.configure(config)
        self.hear(CORE, igmp_report(CORE, CORE_SIDE[4], (TO_EXCLUDE, groups[4])))
        for asked in ("0.0.0.0", groups[4]):
            self.send(CORE, igmp_query(CORE, asked))
            self.hear(CORE, igmp_report(CORE, CORE_SIDE[4], (IS_EXCLUDE, groups[4])))
        self.send(CORE, mld_query(CORE, groups[6]))
        self.hear(CORE, mld_report(CORE, (IS_EXCLUDE, groups[6])))
        self.send(CORE, igmp_query(CORE, version=2))
        self.hear(CORE, old_igmp_report(CORE, CORE_SIDE[4], groups[4]))
        self.assertEqual({}, self.new_drops())

        # Other multicast does not come to the controller, even with the MAC of a query.
        served = self.agent.punts_served
        for packet in (datagram(LOCAL[4], "239.0.0.1"), datagram(LOCAL[6], "ff02::1")):
            self.send(CORE, to_group(peer_mac(CORE), packet))
        self.hears_unprompted = False
        self.collect({}, not_unicast=2)
        self.assertEqual(served, self.agent.punts_served)


@rows("E13")
class E13AnnouncesItsAddresses(ListeningTest):
    def runTest(self):
        self.configure(switch())
        own = [announcement(own_mac(SITE), each) for each in (*GATEWAY.values(), link_local(SITE))]
        self.hear(SITE, *own)
        self.let_pass(2)
        self.hear(SITE, *own)
