"""Row R5: loopbacks in a VRF, and tunnels whose underlay is one."""

from itertools import product

from bare_gre import plain_gre, received, sent
from base import SwitchTest, rows
from certificates import Authority
from dtls import DtlsTest, FarEnd
from esp import EspTest
from esp_rig import IN, OUT, association, sealed, secured, with_esp
from everyday_headers import PORT, to_port, with_headers
from fragment_rig import pieces
from gre import in_gre
from icmp_rig import NO_ROUTE, PORT_UNREACHABLE, TOO_BIG, echo, error, icmp
from inside import from_the_core, overhead, relayed
from multicast import GROUP, ip_multicast
from neighbors import answer, question, without_neighbors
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
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    carried,
    datagram,
    for_our_site,
    from_remote,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
    to_remote,
    tunnel,
)
from route_rig import ANYWHERE, BEYOND, NARROW, RouteTest, routed, unrouted

MIDDLE = "10.255.0.3"


def over_wan(config):
    """The core and the tunnels move to the VRF wan. default keeps the same loopbacks."""
    config["vrfs"] = {"wan": {"loopbacks": list(LOCAL.values())}}
    config["interfaces"]["core"]["vrf"] = "wan"
    for each in config["tunnels"].values():
        each["underlay"] = "wan"
    for family in FAMILIES:
        routed(config, ANYWHERE[family], "wan", via=CORE_ROUTER[family])
    return unrouted(config, ANYWHERE.values())


class UnderlayTest(RouteTest):
    def both_ways(self, kind, outer, family=4):
        frame = self.forwarded(SITE, outbound(family), CORE)
        payload = carried(kind, outbound(family, ttl=63))
        self.same(leaving(CORE, to_remote(kind, outer, payload, frame)), frame)
        self.expect(CORE, for_our_site(kind, outer, inbound(family)), SITE, inbound(family, ttl=63))


@rows("R5", "I4", "I10")
class R5LoopbacksOfAVrf(RouteTest):
    def runTest(self):
        self.change(switch("ipip"))
        self.change(switch("ipip") | {"vrfs": {"red": {"loopbacks": list(BEYOND.values())}}})
        for family in FAMILIES:
            host, own = HOST[family], BEYOND[family]
            self.expect(SITE, echo(host, own), SITE, echo(own, host, reply=True))
            probe = datagram(host, own)
            self.expect(SITE, probe, SITE, error(PORT_UNREACHABLE, BEYOND, probe), not_served=1)
            frame = self.forwarded(CORE, from_remote("ipip", 4, echo(FAR[family], own)), CORE)
            self.same(bytes(echo(own, FAR[family], reply=True)), frame[34:])
            # In default it is anybody's address.
            self.expect(WEST, echo(FAR[family], own), CORE, echo(FAR[family], own, ttl=63))
        self.change(switch("ipip"))
        ping = echo(HOST[4], BEYOND[4])
        self.expect(SITE, ping, SITE, error(NO_ROUTE, GATEWAY, ping), no_route=1)


@rows("R5", "T1", "T2", "T6", "T13", "M7", "I7")
class R5EveryKindOfTunnel(UnderlayTest):
    def runTest(self):
        for (kind, outer), family in zip(product(KINDS, FAMILIES), (4, 6, 6, 4) * 2, strict=True):
            self.change(over_wan(switch(kind, outer)))
            self.both_ways(kind, outer, family)
            arrives = for_our_site(kind, outer, inbound(family))
            self.expect_drop(WEST, arrives, "unknown_tunnel")
            if outer == 6:
                self.expect(CORE, with_headers(arrives, 16, 8), SITE, inbound(family, ttl=63))
            inner = outbound(family, size=1400, ttl=63)
            report = from_the_core(TOO_BIG, kind, outer, 1380, inner)
            self.expect_drop(WEST, report, "unknown_error")
            room = 1380 - overhead(kind, outer)
            self.expect(CORE, report, SITE, relayed(TOO_BIG, kind, outer, inner, room))
            large = outbound(family, size=room + 1)
            self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, room), too_big=1)


@rows("R5", "M5", "M6", "I4")
class R5OuterFragments(UnderlayTest):
    def runTest(self):
        for kind, outer in (("mpls-udp", 6), ("mpls-gre", 4), ("ipip", 4)):
            config = over_wan(switch(kind, outer, fragment="outer", reassemble=True))
            self.change(config)
            self.send(SITE, outbound(size=1500, flags=0))
            self.collect({CORE: 2})
            header = {"flags": 0} if outer == 4 else {}
            first, last = pieces(for_our_site(kind, outer, inbound(size=1500), **header), 1400)
            if outer == 4:
                self.expect_drop(WEST, first, "needs_reassembly")
            self.absorbed(CORE, first)
            self.expect(CORE, last, SITE, inbound(size=1500, ttl=63))
            self.change(routed(config, REMOTE, "wan", push=41, **EASTWARD))
            self.send(SITE, outbound(size=1500, flags=0))
            self.collect({EAST: 2})
        # The whole packet is held, and starts again in its underlay.
        self.change(without_neighbors(config, "site"))
        self.absorbed(CORE, first)
        self.expect(CORE, last, SITE, question(own_mac(SITE), GATEWAY[4], HOST[4]))
        reply = answer(peer_mac(SITE), HOST[4], own_mac(SITE), GATEWAY[4])
        self.expect(SITE, reply, SITE, inbound(size=1500, ttl=63))


@rows("R5", "R4", "T16")
class R5SecondPasses(UnderlayTest):
    def runTest(self):
        for kind, outer in (("mpls-udp", 4), ("mpls-gre", 6)):
            config = over_wan(switch(kind, outer, {400: {"pop": True, "vrf": "wan"}}))
            routed(config, REMOTE, push=41, **EASTWARD)
            payload = carried(kind, outbound(ttl=63))
            for way, label in (({"push": 42, **EASTWARD}, 42), ({"lookup": "default"}, 41)):
                self.change(routed(config, REMOTE, "wan", **way))
                frame = self.forwarded(SITE, outbound(), EAST)
                packet = to_remote(kind, outer, payload, frame[4:])
                self.same(leaving(EAST, labelled([label], 64, packet)), frame)
            arrives = for_our_site(kind, outer, inbound())
            self.expect(WEST, labelled([400], 9, arrives), SITE, inbound(ttl=63))
            self.expect_drop(WEST, labelled([2 * (outer == 6)], 9, arrives), "unknown_tunnel")
            paths = [{"via": CORE_ROUTER[outer]}, {"push": 42, **EASTWARD}]
            self.change(routed(config, REMOTE, "wan", paths=paths))
            self.assertEqual({CORE, EAST}, set(self.flows()))
            # The outer headers of all flows are alike here, so the inner one must choose.
            config["tunnels"]["t"]["entropy"] = False
            paths[0] |= {"push": 43, "interface": "core"}
            self.change(
                routed(routed(config, REMOTE, paths=paths), REMOTE, "wan", lookup="default")
            )
            self.assertEqual({CORE, EAST}, set(self.flows()))


@rows("R5", "T1", "M7", "M2")
class R5OneUnderlayInsideAnother(UnderlayTest):
    def runTest(self):
        config = over_wan(switch("mpls-gre", 6, fragment="inner"))
        config["tunnels"]["t"]["underlay"] = "middle"
        config["vrfs"]["middle"] = {"loopbacks": LOCAL[6]}
        ends = {"local": LOCAL[4], "remote": MIDDLE}
        config["tunnels"]["carrier"] = {"type": "ipip", "vrf": "middle", "underlay": "wan", **ends}
        config["interfaces"]["site"]["mtu"] = 1000
        self.change(routed(config, REMOTE[6], "middle", tunnel="carrier"))
        frame = self.forwarded(SITE, outbound(), CORE)
        packet = to_remote("mpls-gre", 6, carried("mpls-gre", outbound(ttl=63)), frame[20:])
        self.same(leaving(CORE, tunnel("ipip", LOCAL[4], MIDDLE, packet)), frame)

        def nested(packet):
            return tunnel("ipip", MIDDLE, LOCAL[4], for_our_site("mpls-gre", 6, packet))

        self.expect(CORE, nested(inbound(6)), SITE, inbound(6, ttl=63))
        made = pieces(inbound(size=1200, flags=0, ttl=63), 1000)
        self.expect_all(CORE, nested(inbound(size=1200, flags=0)), {SITE: made})
        self.absorbed(CORE, from_the_core(TOO_BIG, "ipip", 4, 1400, quoted=8, far={4: MIDDLE}))
        self.assertEqual(1380, self.status()["path_mtu"])
        report = from_the_core(TOO_BIG, "mpls-gre", 6, 1300, quoted=8)
        self.absorbed(CORE, tunnel("ipip", MIDDLE, LOCAL[4], report))
        self.assertEqual(1300, self.status()["path_mtu"])


@rows("R5", "T6", "M6", "I8")
class R5TheSameEndsInTwoUnderlays(UnderlayTest):
    def runTest(self):
        for outer in FAMILIES:
            config = over_wan(switch("ipip", outer, reassemble=True))
            config["tunnels"]["u"] = config["tunnels"]["t"] | {"underlay": "default", "vrf": "blue"}
            routed(config, REMOTE, **EASTWARD)
            routed(config, ANYWHERE, "blue", push=43, **EASTWARD)
            self.change(routed(config, "10.2.0.128/25", "red", tunnel="u"))
            self.both_ways("ipip", outer)
            self.forwarded(SITE, datagram(HOST[4], "10.2.0.129"), EAST)
            arrives = from_remote("ipip", outer, inbound(), **({"flags": 0} if outer == 4 else {}))
            self.expect(EAST, arrives, EAST, labelled([43], 63, inbound(ttl=63)))
            first, last = pieces(arrives, 104)
            self.absorbed(CORE, first)
            self.absorbed(EAST, last)
            self.forwarded(EAST, first, EAST)
            self.forwarded(CORE, last, SITE)
            self.absorbed(EAST, from_the_core(TOO_BIG, "ipip", outer, 1300, quoted=8))
            self.absorbed(CORE, from_the_core(NO_ROUTE, "ipip", outer, quoted=8))
            facts = [(self.status(n)["path_mtu"], self.status(n)["reachable"]) for n in "tu"]
            self.assertEqual([(1500, False), (1300, True)], facts)


@rows("R5", "E3", "E8", "G1", "G2", "L8")
class R5GreOtherPortsAndBoundaries(UnderlayTest):
    def runTest(self):
        for outer in FAMILIES:
            self.change(over_wan(plain_gre(outer)))
            self.expect(SITE, outbound(), CORE, sent(outer, outbound(ttl=63)))
            self.expect(CORE, received(outer, inbound(6)), SITE, inbound(6, ttl=63))
            asks, back = (in_gre(LOCAL[outer], REMOTE[outer], b"", proto=0, ttl=n) for n in (9, 8))
            self.expect(CORE, received(outer, asks), CORE, back)

            config = over_wan(switch("mpls-udp", outer, udp_port=PORT))
            self.change(routed(config, NARROW, **EASTWARD))
            arrives = to_port(for_our_site("mpls-udp", outer, inbound()))
            self.expect(CORE, arrives, SITE, inbound(ttl=63))
            self.expect_drop(WEST, arrives, "unknown_tunnel")
            # An MPLS tunnel leads into default, whatever its underlay.
            null = to_port(from_remote("mpls-udp", outer, labelled([0], 9, outbound())))
            self.expect(CORE, null, EAST, outbound(ttl=8))
            config["interfaces"]["core"]["boundary"] = True
            self.change(config)
            self.expect_drop(CORE, arrives, "boundary")
            self.expect_drop(SITE, outbound(), "boundary")


@rows("R5", "C5", "M7")
class R5ToAndFromAGroup(UnderlayTest):
    def runTest(self):
        for outer in FAMILIES:
            config = switch(labels={400: {"swap": [401], "tunnel": "out"}})
            both, group = {"type": "mpls-ip", "upstream": False}, GROUP[outer]
            out = both | {"local": LOCAL[outer], "remote": group, "interface": "core"}
            config |= {"routes": [], "tunnels": {"out": out}}
            self.change(over_wan(config))
            frame = self.forwarded(WEST, labelled([400], 9, inbound()), CORE)
            self.assertEqual(bytes(labelled([401], 8, inbound())), frame[-104:])
            body = (1300).to_bytes(4) + frame[14:]
            self.absorbed(CORE, icmp(CORE_ROUTER[outer], LOCAL[outer], *TOO_BIG[outer], body))
            self.assertEqual(1300, self.status("out")["path_mtu"])

            config["tunnels"]["in"] = both | {"local": group, "remote": REMOTE[outer]}
            config["tunnels"]["in"]["reassemble"] = True
            self.change(over_wan(config))
            payload, header = labelled([TRANSIT], 9, inbound()), {"flags": 0} if outer == 4 else {}
            packet = tunnel("mpls-ip", REMOTE[outer], group, payload, **header)
            leaves = labelled([SWAPPED], 8, inbound())
            self.expect(CORE, ip_multicast(CORE, packet), EAST, leaves)
            self.expect_drop(WEST, ip_multicast(WEST, packet), "not_unicast")
            first, last = (ip_multicast(CORE, piece) for piece in pieces(packet, 104))
            self.absorbed(CORE, first)
            self.expect(CORE, last, EAST, leaves)


@rows("R5", "G5")
class R5Esp(EspTest, SwitchTest):
    def runTest(self):
        for kind, outer in (("mpls-ip", 4), ("mpls-gre", 6)):
            config = over_wan(with_esp(self.folder(), kind, outer))
            self.configure(config)
            out, back = association("aes-gcm", OUT), association("aes-gcm", IN)
            self.expect_sealed(out, kind, outer)
            arrives = sealed(back, for_our_site(kind, outer, inbound()))
            self.expect_drop(WEST, arrives, "unknown_tunnel")
            self.expect_opened(arrives)
            self.expect_drop(CORE, for_our_site(kind, outer, inbound()), "clear_text")
            self.configure(
                routed(without_neighbors(config, "site"), REMOTE, "wan", push=41, **EASTWARD)
            )
            self.forwarded(SITE, outbound(), EAST)
            self.expect(CORE, arrives, SITE, question(own_mac(SITE), GATEWAY[4], HOST[4]))
            reply = answer(peer_mac(SITE), HOST[4], own_mac(SITE), GATEWAY[4])
            self.expect(SITE, reply, SITE, inbound(ttl=63))


@rows("R5", "G6")
class R5Dtls(DtlsTest, SwitchTest):
    def runTest(self):
        for self.outer, role in ((4, "server"), (6, "client")):
            authority = Authority(self.folder())
            own = authority.issue("own", LOCAL[self.outer]) | {"role": role}
            self.configure(over_wan(secured(switch("mpls-udp", self.outer, dtls=own))))
            far = self.shake(FarEnd(authority.issue("far", REMOTE[self.outer]), role == "server"))
            self.both_ways(far)
            arrives = self.datagram(far.seal(labelled([OURS], 64, inbound())))
            self.expect_drop(WEST, arrives, "unknown_tunnel")
