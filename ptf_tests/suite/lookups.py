"""Row R4: routes that look in another VRF."""

from itertools import product

from as_host import ping, reply_in_pieces
from base import rows
from everyday_headers import PORT, to_port
from fragment_rig import pieces
from icmp_rig import (
    HOST_UNREACHABLE,
    NO_ROUTE,
    PORT_UNREACHABLE,
    TIME_EXCEEDED,
    TOO_BIG,
    echo,
    error,
)
from inside import from_the_core
from links import tagged
from mss import FIRST, ODD, clamped, out
from neighbors import answer, question, without_neighbors
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    EAST,
    EASTWARD,
    FAMILIES,
    FAR,
    FAR_NET,
    GATEWAY,
    HEADER,
    HOST,
    KINDS,
    LOCAL,
    NOWHERE,
    OURS,
    SITE,
    THEIRS,
    WEST,
    arriving,
    carried,
    datagram,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    over_lsp,
    own_mac,
    peer_mac,
    stack,
    switch,
    to_remote,
)
from route_rig import (
    ANYWHERE,
    BEYOND,
    PROHIBITED,
    SITE_NET,
    RouteTest,
    resting_on,
    routed,
    to_far_site,
    unrouted,
)


def leaking(config=None):
    """What red has no route for is looked up in default, which has no way back."""
    return routed(config or switch(), ANYWHERE, "red", lookup="default")


@rows("R4", "L2", "T14")
class R4OneDecrementInAll(RouteTest):
    def runTest(self):
        config = switch()
        config["interfaces"]["tagged"] = {"port": SITE, "vlan": 7, "mac": own_mac(SITE), "vrf": "a"}
        for vrf, onward in (("a", "red"), ("red", "b"), ("b", "c"), ("c", "default")):
            routed(config, ANYWHERE, vrf, lookup=onward)
        self.change(config)
        for family in FAMILIES:
            ends = HOST[family], NOWHERE[family]
            packet, leaves = (datagram(*ends, HEADER[family] + 9, ttl=ttl) for ttl in (2, 1))
            self.expect(SITE, packet, CORE, leaves)
            self.expect(SITE, tagged(arriving(SITE, packet), 7) + b"\xee" * 20, CORE, leaves)
            self.expect(WEST, labelled([OURS], 2, datagram(*ends, len(packet))), CORE, leaves)
        spoilt = datagram(HOST[4], NOWHERE[4], chksum=1)
        self.expect_drop(SITE, spoilt, "bad_ip_header")
        self.expect_drop(SITE, datagram(HOST[4], "172.16.2.255"), "not_unicast")
        self.expect_drop(SITE, datagram("127.0.0.1", NOWHERE[4]), "martian_address")


@rows("R4", "R7")
class R4ACircleThatOpensLater(RouteTest):
    """`check` lets it pass, since the subnet breaks it while its interface is enabled."""

    def runTest(self):
        config = routed(leaking(), SITE_NET, lookup="red")
        self.change(config)
        for family in FAMILIES:
            self.expect(CORE, inbound(family), SITE, inbound(family, ttl=63))
        config["interfaces"]["site"]["enabled"] = False
        self.change(config)
        for family in FAMILIES:
            self.expect_drop(CORE, inbound(family), "lookup_loop")


@rows("R4", "T1", "T2", "E8")
class R4OutOfATunnelAndIntoOne(RouteTest):
    def runTest(self):
        for kind, outer in zip(KINDS, (4, 6, 6, 4), strict=True):
            config = switch(kind, outer, **({"udp_port": PORT} if kind == "mpls-udp" else {}))
            config["interfaces"]["site"]["vrf"] = "blue"
            routed(config, SITE_NET, "red", lookup="blue")
            self.change(routed(config, FAR_NET, "blue", lookup="red"))
            ported = to_port if kind == "mpls-udp" else lambda packet: packet
            for family in FAMILIES:
                arrives = ported(for_our_site(kind, outer, inbound(family)))
                self.expect(CORE, arrives, SITE, inbound(family, ttl=63))
                sent = self.forwarded(SITE, outbound(family), CORE)
                leaves = to_remote(kind, outer, carried(kind, outbound(family, ttl=63)), sent)
                self.same(leaving(CORE, ported(leaves)), sent)
                # The switch's own packets take such routes too.
                self.forwarded(CORE, ported(for_our_site(kind, outer, pinging(family))), CORE)


def pinging(family):
    return echo(FAR[family], GATEWAY[family])


@rows("R4", "I1", "I2", "I6", "M1", "M2", "R1")
class R4ErrorsGoBackByTheFirstVrf(RouteTest):
    def runTest(self):
        config = leaking(over_lsp(switch(), [THEIRS]))
        config["interfaces"]["core"]["mtu"] = 1400
        self.change(routed(config, BEYOND, drop="prohibit"))
        for family in FAMILIES:
            ends = HOST[family], NOWHERE[family]
            for packet, kinds, mtu, reason in (
                (datagram(*ends, ttl=1), TIME_EXCEEDED, 0, "ttl_expired"),
                (datagram(*ends, 1401), TOO_BIG, 1400, "too_big"),
                (datagram(HOST[family], BEYOND[family]), PROHIBITED, 0, "prohibited"),
            ):
                self.expect(SITE, packet, SITE, error(kinds, GATEWAY, packet, mtu), **{reason: 1})
            packet = datagram(FAR[family], NOWHERE[family])
            told = error(TIME_EXCEEDED, GATEWAY, packet, labels=stack([OURS], 1))
            leaves = labelled([THEIRS], 255, told, tc=6)
            self.expect(WEST, labelled([OURS], 1, packet), EAST, leaves, ttl_expired=1)
        large = [datagram(HOST[4], NOWHERE[4], 1500, flags=0, ttl=ttl) for ttl in (64, 63)]
        self.expect_all(SITE, large[0], {CORE: pieces(large[1], 1400)})
        self.change(unrouted(config, ANYWHERE.values()))
        for packet in (datagram(HOST[f], NOWHERE[f]) for f in FAMILIES):
            self.expect(SITE, packet, SITE, error(NO_ROUTE, GATEWAY, packet), no_route=1)


@rows("R4", "I4")
class R4AHostInTheSecondVrf(RouteTest):
    def runTest(self):
        ours, theirs = own_mac(CORE), peer_mac(CORE)
        config = leaking(without_neighbors(switch(), "core")) | {"tunnels": {}}
        self.change(unrouted(unrouted(config, FAR_NET.values(), "red"), ANYWHERE.values()))
        self.stop_the_clock()
        for family in FAMILIES:
            host, own = CORE_ROUTER[family], CORE_SIDE[family]
            packet, leaves = (datagram(HOST[family], host, ttl=ttl) for ttl in (64, 63))
            self.expect(SITE, packet, CORE, question(ours, own, host))
            self.expect(CORE, answer(theirs, host, ours, own), CORE, leaves)
            self.expect(SITE, packet, CORE, leaves)
            absent = datagram(HOST[family], host + "7")
            self.forwarded(SITE, absent, CORE)
            for _ in range(2):
                self.let_pass(1)
                self.collect({CORE: 1})
            self.let_pass(1)
            (told,) = self.collect({SITE: 1}, neighbor_unresolved=1)[SITE]
            self.same(leaving(SITE, error(HOST_UNREACHABLE, GATEWAY, absent)), told)


@rows("R4", "I4", "I10", "E1", "T6")
class R4TheSwitchsAddressInTheSecondVrf(RouteTest):
    def runTest(self):
        self.change(leaking(switch("mpls-ip")))
        for family, own in product(FAMILIES, (LOCAL, CORE_SIDE)):
            host = HOST[family]
            self.expect(SITE, echo(host, own[family], ttl=1), SITE, echo(own[family], host, True))
            probe = datagram(host, own[family])
            self.expect(SITE, probe, SITE, error(PORT_UNREACHABLE, own, probe), not_served=1)
            self.send(SITE, *pieces(ping(host, own[family], 2000), 1400))
            frames = self.collect({SITE: 2})[SITE]
            wanted = reply_in_pieces(own[family], host, 2000, 1500, frames[0][14:])
            self.same(leaving(SITE, wanted[0]), frames[0])
        # It is no way into a tunnel's tail, nor to its path MTU.
        self.expect_drop(SITE, for_our_site("mpls-ip", 4, inbound()), "unknown_tunnel")
        wrapped = labelled([OURS], 9, for_our_site("mpls-ip", 4, inbound()))
        self.expect_drop(WEST, wrapped, "not_served")
        self.expect_drop(SITE, from_the_core(TOO_BIG, "mpls-ip", 4, 900), "not_served")


@rows("R4", "R2", "T16", "E2")
class R4ToARecursiveRouteWithPaths(RouteTest):
    def runTest(self):
        config = clamped(to_far_site(switch(), lookup="blue"), site="auto")
        routed(config, FAR_NET, "blue", push=THEIRS, **resting_on(BEYOND[4]))
        self.change(routed(config, BEYOND[4], push=31, **EASTWARD))
        for family, place in product(FAMILIES, (FIRST, ODD)):
            leaves = out(family, 1500 - 8 - HEADER[family] - 20, place, ttl=63)
            self.expect(SITE, out(family, 1460, place), EAST, labelled([31, THEIRS], 63, leaves))
        self.change(routed(config, BEYOND[4], paths=[EASTWARD, {"via": CORE_ROUTER[4]}]))
        self.assertEqual({CORE, EAST}, set(self.flows()))
