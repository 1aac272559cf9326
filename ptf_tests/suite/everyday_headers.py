"""Rows E4 to E9: explicit null, two tags, hop-by-hop options, UDP ports, deep pushes."""

from itertools import product

from scapy.layers.inet import UDP
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrHopByHop, PadN
from scapy.packet import Raw

from base import NO_ROOM, SwitchTest, rows
from fragment_rig import pieces
from icmp_rig import PORT_UNREACHABLE, TIME_EXCEEDED, TOO_BIG, error
from multicast import GROUP, ip_multicast
from neighbors import answer, question
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EASTWARD,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    KINDS,
    LOCAL,
    MPLS_KINDS,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    WEST_SIDE,
    arriving,
    carried,
    datagram,
    entropy,
    for_our_site,
    inbound,
    ip,
    labelled,
    leaving,
    outbound,
    over_lsp,
    own_mac,
    peer_mac,
    switch,
    to_remote,
    tunnel,
)

NULL = {4: 0, 6: 2}
POP_INTO_TUNNEL = {400: {"pop": True, "tunnel": "t"}}
PORT = 51234


@rows("E4")
class E4ExplicitNull(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        for kind, mode in zip(MPLS_KINDS, ("uniform", "pipe", "uniform"), strict=True):
            self.configure(switch(kind, 6, POP_INTO_TUNNEL) | {"ttl_mode": mode})
            for family, beneath in product(FAMILIES, ([], [55])):
                sent = self.forwarded(WEST, labelled([400, *beneath], 9, outbound(family), 5), CORE)
                payload = labelled(beneath or [NULL[family]], 8, outbound(family), 5)
                self.same(leaving(CORE, to_remote(kind, 6, payload, sent, tos=0xA0)), sent)
            self.expect_drop(WEST, labelled([400], 9, Raw(bytes(60))), "not_ip")


@rows("E4", "M1", "M5")
class E4TheNullCountsInTheSize(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        self.configure(switch("mpls-ip", 4, POP_INTO_TUNNEL, mtu=1000))
        self.forwarded(WEST, labelled([400], 9, outbound(size=996)), CORE)
        big = outbound(size=997)
        sent = self.forwarded(WEST, labelled([400], 9, big), CORE, too_big=1)
        self.same(bytes(labelled([0], 255, error(TOO_BIG, WEST_SIDE, big, 996))), sent[34:])

        self.configure(switch("mpls-ip", 4, POP_INTO_TUNNEL, mtu=1000, fragment="outer"))
        self.send(WEST, labelled([400], 9, big))
        sent = self.collect({CORE: 2})[CORE]
        joined = b"".join(frame[34 : 14 + int.from_bytes(frame[16:18])] for frame in sent)
        self.same(bytes(labelled([0], 8, big)), joined)


def two_tags(frame, outer, inner, kind=0x88A8):
    tags = (kind, outer, 0x8100, inner)
    return bytes(frame)[:12] + b"".join(each.to_bytes(2) for each in tags) + bytes(frame)[12:]


@rows("E5", "L12")
class E5TwoTags(SwitchTest):
    def runTest(self):
        config = switch()
        interfaces = config["interfaces"]
        interfaces["single"] = {"port": WEST, "mac": own_mac(WEST), "vlan": 10}
        interfaces["west"]["vlan"], interfaces["east"]["vlan"] = [10, 4094], [4094, 1]
        self.configure(config)
        frame = arriving(WEST, labelled([TRANSIT], 9, inbound()))
        leaves = two_tags(leaving(EAST, labelled([SWAPPED], 8, inbound())), 4094, 1)
        for kind in (0x88A8, 0x8100):
            self.expect(WEST, two_tags(frame, 0xA00A, 4094, kind), EAST, leaves)
        frame = arriving(WEST, labelled([OURS], 9, inbound(size=1400)))
        self.expect(WEST, two_tags(frame, 10, 4094), SITE, inbound(size=1400, ttl=8))
        for tags in ((10, 20), (11, 4094), (4094, 10)):
            self.expect_drop(WEST, two_tags(frame, *tags), "unknown_interface")
        self.expect_drop(WEST, frame[:12] + b"\x81\0\0\x0a" + frame[12:], "mpls_disabled")


@rows("E5", "I4")
class E5WhatTheControllerSends(SwitchTest):
    def runTest(self):
        config = over_lsp(switch(), [16])
        config["interfaces"]["site"] |= {"vlan": [10, 20], "neighbors": {}}
        config["interfaces"]["east"]["mtu"] = 1004
        self.configure(config)

        def tagged(frame, kind=0x88A8):
            return two_tags(frame, 10, 20, kind)

        for family in FAMILIES:
            host, gateway = HOST[family], GATEWAY[family]
            asks = tagged(question(own_mac(SITE), gateway, host))
            self.expect(WEST, labelled([OURS], 9, inbound(family)), SITE, asks)
            reply = tagged(answer(peer_mac(SITE), host, own_mac(SITE), gateway), 0x8100)
            self.expect(SITE, reply, SITE, tagged(leaving(SITE, inbound(family, ttl=8))))
            asks = tagged(question(peer_mac(SITE), host, gateway), 0x8100)
            self.assertEqual(tagged(bytes(12))[12:], self.forwarded(SITE, asks, SITE)[12:20])
            expired = outbound(family, ttl=1)
            leaves = tagged(leaving(SITE, error(TIME_EXCEEDED, GATEWAY, expired)))
            self.expect(SITE, tagged(arriving(SITE, expired)), SITE, leaves, ttl_expired=1)
        cut = [labelled([16], 63, p) for p in pieces(outbound(size=1400, flags=0, ttl=63), 1000)]
        self.expect_all(SITE, tagged(arriving(SITE, outbound(size=1400, flags=0))), {EAST: cut})


@rows("E6")
class E6AReportFromAMappedAddressIsRouted(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        self.configure(switch())
        source = "::ffff:172.16.3.2"
        report = error(TIME_EXCEEDED, {6: source}, outbound(6))
        leaves = report.copy()
        leaves.hlim = 8
        self.expect(WEST, labelled([OURS], 9, report), SITE, leaves)
        self.expect_drop(WEST, labelled([OURS], 9, datagram(source, HOST[6])), "martian_address")


def with_headers(packet, *sizes):
    """A hop-by-hop header of the first size, and destination options of each of the others."""
    whole = IPv6(bytes(packet))
    kinds = [IPv6ExtHdrHopByHop] + [IPv6ExtHdrDestOpt] * len(sizes)
    made = IPv6(src=whole.src, dst=whole.dst)
    for kind, size in zip(kinds, sizes, strict=False):
        made /= kind(options=PadN(optdata=bytes(size - 4)))
    made.lastlayer().nh = whole.nh
    return made / Raw(bytes(packet)[40:])


@rows("E7", "T13")
class E7HopByHopAtTheTail(SwitchTest):
    def runTest(self):
        for kind in KINDS:
            self.configure(switch(kind, 6))
            for sizes in ((8,), (200,), (8, 8), (24, 16), (8, 8, 8)):
                before = self.agent.punts_served
                arrives = with_headers(for_our_site(kind, 6, inbound()), *sizes)
                self.expect(CORE, arrives, SITE, inbound(ttl=63))
                if len(sizes) < 3 and not self.lacks(NO_ROOM):
                    self.assertEqual(before, self.agent.punts_served)


@rows("E7", "T4")
class E7HopByHopTravelsOn(SwitchTest):
    def runTest(self):
        self.configure(switch("mpls-udp", 6))
        for sizes in ((8,), (24, 16)):
            arrives = with_headers(outbound(6), *sizes)
            sent, leaves = self.forwarded(SITE, arrives, CORE), arrives.copy()
            leaves.hlim = 63
            wanted = to_remote("mpls-udp", 6, carried("mpls-udp", leaves), sent)
            self.same(leaving(CORE, wanted), sent)


def to_port(packet, port=PORT):
    packet[UDP].dport = port
    return packet


@rows("E8", "T4")
class E8BothWays(SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(switch("mpls-udp", outer, udp_port=PORT, reassemble=True))
            sent = self.forwarded(SITE, outbound(), CORE)
            wanted = to_remote("mpls-udp", outer, carried("mpls-udp", outbound(ttl=63)), sent)
            self.same(leaving(CORE, to_port(wanted)), sent)

            before, packet = self.traffic(), for_our_site("mpls-udp", outer, inbound())
            self.expect_drop(CORE, packet, "unknown_tunnel")
            self.expect(CORE, to_port(packet), SITE, inbound(ttl=63))
            after = self.traffic()
            counted = (each["tunnels"].get("t", {}).get("received", 0) for each in (after, before))
            self.assertEqual(1, next(counted) - next(counted))
            self.expect_drop(CORE, arriving(CORE, packet)[:-1] + b"\xff", "bad_udp_checksum")
            self.expect(WEST, labelled([NULL[outer]], 9, packet), SITE, inbound(ttl=63))
            if outer == 4:
                packet[0].flags = 0
            self.send(CORE, *pieces(packet, 120))
            self.same(leaving(SITE, inbound(ttl=63)), self.collect({SITE: 1})[SITE][0])

            lost = outbound(ttl=63)
            news = error(TOO_BIG, CORE_ROUTER, wanted, 1400)
            mtu = 1400 - len(wanted) + len(lost)
            self.expect(CORE, news, SITE, error(TOO_BIG, GATEWAY, lost, mtu))


@rows("E8")
class E8TwoTunnelsBetweenTheSameEnds(SwitchTest):
    def runTest(self):
        config = switch(udp_port=PORT, qos="uniform")
        config["tunnels"]["usual"] = {"type": "mpls-udp", "local": LOCAL[4], "remote": REMOTE[4]}
        self.configure(config)
        for port, tc in ((PORT, 5), (6635, 0)):
            payload = labelled([TRANSIT], 9, inbound())
            arrives = ip(REMOTE[4], LOCAL[4], tos=0xA0) / UDP(dport=port) / payload
            self.expect(CORE, arrives, EAST, labelled([SWAPPED], 8, inbound(), tc))


@rows("E8", "C5")
class E8FromAGroup(SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            config, keys = switch(), {"type": "mpls-udp", "upstream": False, "udp_port": PORT}
            config["tunnels"]["in"] = keys | {"local": GROUP[outer], "remote": REMOTE[outer]}
            self.configure(config)
            packet = tunnel("mpls-udp", REMOTE[outer], GROUP[outer], labelled([OURS], 9, inbound()))
            self.expect_drop(CORE, ip_multicast(CORE, packet), "not_unicast")
            self.expect(CORE, ip_multicast(CORE, to_port(packet)), SITE, inbound(ttl=8))


@rows("E8", "G2", "I10")
class E8GuardsKnowThePort(SwitchTest):
    def runTest(self):
        config = switch(udp_port=PORT)
        config["interfaces"]["site"]["boundary"] = True
        ends = {"type": "mpls-udp", "local": "10.255.0.8", "remote": "10.255.0.9"}
        other = {"loopbacks": ends["local"], "tunnels": {"u": ends | {"udp_port": 4000}}}
        self.configure(config, other=other)
        for family in FAMILIES:
            for port in (PORT, 4000, 6635):
                packet = labelled([OURS], 9, to_port(inbound(family), port))
                self.expect_drop(WEST, packet, "boundary")
            packet = labelled([OURS], 9, to_port(inbound(family), PORT + 1))
            self.expect(WEST, packet, SITE, to_port(inbound(family, ttl=8), PORT + 1))

            probe = ip(CORE_ROUTER[family], LOCAL[family]) / UDP(dport=PORT) / Raw(bytes(8))
            self.expect_drop(CORE, probe, "unknown_tunnel")
            in_red = ip(HOST[family], GATEWAY[family]) / UDP(dport=PORT) / Raw(bytes(8))
            self.expect_drop(SITE, in_red, "not_served")
            closed = error(PORT_UNREACHABLE, LOCAL, to_port(probe, PORT + 1))
            self.expect(CORE, probe, CORE, closed, not_served=1)


@rows("E9", "L1", "M1")
class E9UpToEightLabels(SwitchTest):
    def runTest(self):
        for count in range(5, 9):
            labels = [0xFFFFF - n for n in range(count)]
            self.configure(over_lsp(switch(labels={400: {"swap": labels, **EASTWARD}}), labels))
            mtu = 1500 - 4 * count
            leaves = labelled(labels, 63, outbound(size=mtu, ttl=63))
            self.expect(SITE, outbound(size=mtu), EAST, leaves)
            big = outbound(size=mtu + 1)
            self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu), too_big=1)
            leaves = labelled([*labels, 55], [8] * count + [9], inbound())
            self.expect(WEST, labelled([400, 55], 9, inbound()), EAST, leaves)


@rows("E9", "T3", "T4")
class E9InATunnel(SwitchTest):
    def runTest(self):
        ports = set()
        for last in (23, 24):
            config, labels = switch("mpls-udp", 6), [*range(16, 23), last]
            config["routes"][0] = {"prefix": FAR[4], "vrf": "red", "tunnel": "t", "push": labels}
            self.configure(config)
            sent = self.forwarded(SITE, outbound(), CORE)
            payload = labelled(labels, 63, outbound(ttl=63))
            self.same(leaving(CORE, to_remote("mpls-udp", 6, payload, sent)), sent)
            ports.add(entropy(sent))
        self.assertEqual(2, len(ports))
