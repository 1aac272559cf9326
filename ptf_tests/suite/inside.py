"""ICMP errors from inside a tunnel (RFC 2003 4 and 5, RFC 4023 5.1)."""

from itertools import product

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import (
    HOST_UNREACHABLE,
    NO_ROUTE,
    PORT_UNREACHABLE,
    TIME_EXCEEDED,
    TOO_BIG,
    error,
    icmp,
)
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    FAMILIES,
    FAR_NET,
    GATEWAY,
    HEADER,
    KINDS,
    LOCAL,
    MPLS_KINDS,
    NOWHERE,
    REMOTE,
    SHIM,
    SITE,
    THEIRS,
    WEST,
    carried,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
    tunnel,
)

NO_PROTOCOL = {4: (3, 2), 6: (4, 1)}
BAD_FIELD = {4: (12, 0), 6: (4, 0)}


def from_the_core(kinds, kind, outer, word=0, inner=None, quoted=None, to=LOCAL, far=REMOTE):
    """An error about the tunnel's packet, of which `quoted` bytes follow its IP header."""
    inner = outbound(size=1400, ttl=63) if inner is None else inner
    about = bytes(tunnel(kind, LOCAL[outer], far[outer], carried(kind, inner)))
    quote = about[: HEADER[outer] + quoted if quoted else 500]
    return icmp(CORE_ROUTER[outer], to[outer], *kinds[outer], word.to_bytes(4) + quote)


def overhead(kind, outer):
    return HEADER[outer] + SHIM[kind] + 4 * (kind != "ipip")


def relayed(kinds, kind, outer, inner, word=0):
    """It quotes as much of the inner packet as the error from the core did."""
    quoted = 500 - overhead(kind, outer)
    return error(kinds, GATEWAY, inner, word, largest=HEADER[inner.version] + 8 + quoted)


class InsideTest(SwitchTest):
    def expect_limit(self, mtu):
        self.forwarded(SITE, outbound(size=mtu), CORE)
        large = outbound(size=mtu + 1)
        self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)


@rows("M7")
class M7PathMtuIsLearnedAndForgotten(InsideTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            least = {4: 576, 6: 1280}[outer]
            for reported, believed in (
                (1501, 1500),
                (1400, 1400),
                (1401, 1400),
                (least - 1, least),
            ):
                self.absorbed(CORE, from_the_core(TOO_BIG, kind, outer, reported, quoted=8))
                self.expect_limit(believed - overhead(kind, outer))
            self.let_pass(595)
            self.assertEqual(least, self.status()["path_mtu"])
            self.let_pass(5)
            self.expect_limit(1500 - overhead(kind, outer))


@rows("M7")
class M7PlateausAndStrangers(InsideTest):
    def runTest(self):
        config = switch("mpls-ip")
        config["routes"].append({"prefix": "0.0.0.0/0", "vrf": "red", "push": [7], "tunnel": "t"})
        self.configure(config)
        for wrong in ({"far": NOWHERE}, {"to": CORE_SIDE}, {"quoted": 7}):
            self.expect_drop(
                CORE, from_the_core(TOO_BIG, "mpls-ip", 4, 900, **wrong), "unknown_error"
            )
        self.expect_drop(CORE, from_the_core(TOO_BIG, "mpls-gre", 4, 900), "unknown_error")
        self.expect_drop(SITE, from_the_core(TOO_BIG, "mpls-ip", 4, 900, to=GATEWAY), "not_served")
        corrupt = from_the_core(TOO_BIG, "mpls-ip", 4, 900)
        corrupt.load = corrupt.load[:-1] + b"!"
        self.expect_drop(CORE, corrupt, "malformed")
        self.expect_limit(1500 - 24)
        for size, plateau in ((1500, 1492), (1492, 1006), (1006, 576)):
            inner = outbound(size=size - 24)
            self.absorbed(CORE, from_the_core(TOO_BIG, "mpls-ip", 4, 0, inner, quoted=8))
            self.expect_limit(plateau - 24)


@rows("M7", "M1")
class M7ReachesATunnelInside(InsideTest):
    def runTest(self):
        config, middle = switch("mpls-gre"), {4: "10.255.0.3"}
        config["tunnels"]["carrier"] = {"type": "ipip", "local": LOCAL[4], "remote": middle[4]}
        config["routes"].append({"prefix": REMOTE[4], "tunnel": "carrier"})
        self.configure(config)
        self.absorbed(CORE, from_the_core(TOO_BIG, "ipip", 4, 1300, quoted=8, far=middle))
        self.expect_limit(1300 - 20 - 28)


@rows("M9")
class M9StatusNamesABlackHole(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            enough = 1280 + overhead(kind, outer)
            for fragment, mtu, is_hole in (
                ("never", enough, 0),
                ("inner", enough - 1, 1),
                ("outer", 1280, 0),
            ):
                self.configure(switch(kind, outer, fragment=fragment))
                self.absorbed(CORE, from_the_core(TOO_BIG, kind, outer, mtu, quoted=8))
                self.assertEqual(is_hole, "fragment: outer" in self.status().get("warning", ""))


@rows("I7")
class I7Relayed(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            for family, (heard, told) in product(
                FAMILIES,
                (
                    (NO_ROUTE, NO_ROUTE),
                    (NO_PROTOCOL, NO_ROUTE),
                    (HOST_UNREACHABLE, HOST_UNREACHABLE),
                    (TIME_EXCEEDED, HOST_UNREACHABLE),
                    (TOO_BIG, TOO_BIG),
                ),
            ):
                inner, word = outbound(family, size=1400, ttl=63), 1380 * (heard is TOO_BIG)
                answer = relayed(told, kind, outer, inner, word and word - overhead(kind, outer))
                self.expect(CORE, from_the_core(heard, kind, outer, word, inner), SITE, answer)


@rows("I7")
class I7NotRelayed(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            self.absorbed(CORE, from_the_core(PORT_UNREACHABLE, kind, outer))
            for other in ((3, 5), (4, 0), (5, 1)) if outer == 4 else ():
                self.absorbed(CORE, from_the_core({4: other}, kind, 4))
            # The inner header and 8 bytes more are enough, and less is not.
            enough = overhead(kind, outer) - HEADER[outer] + 28
            self.absorbed(CORE, from_the_core(NO_ROUTE, kind, outer, quoted=enough - 1))
            self.forwarded(CORE, from_the_core(NO_ROUTE, kind, outer, quoted=enough), SITE)
            about_an_error = error(NO_ROUTE, {4: outbound().src}, outbound(size=200))
            self.absorbed(CORE, from_the_core(NO_ROUTE, kind, outer, inner=about_an_error))
        for kind in MPLS_KINDS:
            config = switch(kind)
            config["routes"].append({"prefix": FAR_NET[4], "push": [THEIRS], "tunnel": "t"})
            self.configure(config)
            self.absorbed(CORE, from_the_core(NO_ROUTE, kind, 4))


@rows("I7")
class I7ParameterProblem(SwitchTest):
    def runTest(self):
        for outer, family in product(FAMILIES, FAMILIES):
            self.configure(switch("ipip", outer))
            inner, shift = outbound(family, size=1400, ttl=63), {4: 24, 6: 0}
            traffic_class, source = {4: 1, 6: 0}, {4: 12, 6: 8}
            for at, there in (
                (traffic_class[outer], traffic_class[family]),
                (HEADER[outer] + 5, 5),
            ):
                heard = from_the_core(BAD_FIELD, "ipip", outer, at << shift[outer], inner)
                answer = relayed(BAD_FIELD, "ipip", outer, inner, there << shift[family])
                self.expect(CORE, heard, SITE, answer)
            self.absorbed(
                CORE, from_the_core(BAD_FIELD, "ipip", outer, source[outer] << shift[outer])
            )


@rows("I8")
class I8SoftStateAges(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            healthy = self.status()
            for heard, changes in (
                (NO_ROUTE, {"reachable": False}),
                (TIME_EXCEEDED, {"reachable": False, "ttl_exceeded": True}),
                (PORT_UNREACHABLE, {"reachable": kind != "mpls-udp"}),
                *[({4: (4, 0)}, {"congested": True})] * (outer == 4),
            ):
                self.absorbed(CORE, from_the_core(heard, kind, outer, quoted=8))
                self.let_pass(8)
                self.assertEqual(healthy | changes, self.status())
                self.let_pass(2)
                self.assertEqual(healthy, self.status())


@rows("I8")
class I8SendersAreWarned(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            for family, news in ((4, NO_ROUTE), (6, HOST_UNREACHABLE)):
                self.absorbed(CORE, from_the_core(news, kind, outer, quoted=8))
                self.send(SITE, outbound(family))
                frames = self.collect({CORE: 1, SITE: 1})
                (sent,), payload = frames[CORE], carried(kind, outbound(family, ttl=63))
                self.same(leaving(CORE, to_remote(kind, outer, payload, sent)), sent)
                self.same(leaving(SITE, error(news, GATEWAY, outbound(family))), frames[SITE][0])
            self.let_pass(10)
            self.forwarded(SITE, outbound(), CORE)

        self.configure(switch(labels={400: {"swap": [401], "tunnel": "t"}}, ttl="inherit"))
        self.absorbed(CORE, from_the_core(TIME_EXCEEDED, "mpls-udp", 4, quoted=8))
        self.forwarded(SITE, outbound(), CORE)
        self.absorbed(CORE, from_the_core(NO_ROUTE, "mpls-udp", 4, quoted=8))
        self.forwarded(WEST, labelled([400], 9, outbound()), CORE)
