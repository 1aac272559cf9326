"""The M rows: packets that are too big (RFC 3032 3, RFC 4023 5.1)."""

from itertools import product

from base import SwitchTest, rows
from icmp_rig import TOO_BIG, error
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    HEADER,
    KINDS,
    REMOTE,
    SHIM,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    over_lsp,
    switch,
    to_remote,
)


class SizeTest(SwitchTest):
    def expect_limit(self, mtu, port, frame_payload):
        """A packet from the site of `mtu` bytes leaves whole, and a larger one is answered."""
        for family in FAMILIES:
            sent = self.forwarded(SITE, outbound(family, size=mtu), port)
            self.assertEqual(frame_payload, len(sent) - 14)
            large = outbound(family, size=mtu + 1)
            self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)


@rows("M1")
class M1TunnelMtu(SizeTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            label = 4 * (kind != "ipip")
            overhead = HEADER[outer] + SHIM[kind] + label
            self.configure(switch(kind, outer, mtu=9000))
            self.expect_limit(1500 - overhead, CORE, 1500)
            self.configure(switch(kind, outer, mtu=1400))
            self.expect_limit(1400 - label, CORE, 1400 - label + overhead)


@rows("M1")
class M1LinkMtu(SizeTest):
    def runTest(self):
        for labels, link, lsp, limit in (
            ([], 1500, None, 1500),
            ([21, 22, 23, 24], 1500, None, 1500),
            ([21], 1500, 1400, 1400),
            ([21], 1400, 1500, 1400),
            ([21, 22], 9000, None, 9000),
        ):
            config = over_lsp(switch(), labels, mtu=lsp)
            config["interfaces"]["east"]["mtu"] = link
            self.configure(config)
            self.expect_limit(limit - 4 * len(labels), EAST, limit)


@rows("M1")
class M1TunnelOverAnLsp(SizeTest):
    def runTest(self):
        config = switch("mpls-gre")
        config["routes"].append({"prefix": REMOTE[4], "push": [77, 78], **EASTWARD})
        self.configure(config)
        self.expect_limit(1500 - 8 - 20 - 4 - 4, EAST, 1500)


@rows("M1", "I3")
class M1InMidPath(SwitchTest):
    def runTest(self):
        config = switch(labels={TRANSIT: {"swap": [SWAPPED, 302], **EASTWARD}})
        config["interfaces"]["east"]["mtu"] = 1000
        self.configure(config)
        for family in FAMILIES:
            # It leaves with three labels. So does the error, which has to fit as well.
            fits, large = (inbound(family, size=size) for size in (988, 989))
            leaves = labelled([SWAPPED, 302, 55], [8, 8, 9], fits)
            self.expect(WEST, labelled([TRANSIT, 55], 9, fits), EAST, leaves)
            answer = error(TOO_BIG, WEST_SIDE, large, 988, largest={4: 576, 6: 988}[family])
            leaves = labelled([SWAPPED, 302, 55], 255, answer)
            self.expect(WEST, labelled([TRANSIT, 55], 9, large), EAST, leaves, too_big=1)


@rows("M1", "I3")
class M1AtTheTail(SwitchTest):
    def runTest(self):
        for kind, family in product(("mpls-gre", "ipip"), FAMILIES):
            config = switch(kind)
            config["interfaces"]["site"]["mtu"] = 1300
            self.configure(config)
            fits, large = (inbound(family, size=size) for size in (1300, 1301))
            self.expect(CORE, for_our_site(kind, 4, fits), SITE, inbound(family, size=1300, ttl=63))
            sent = self.forwarded(CORE, for_our_site(kind, 4, large), CORE, too_big=1)
            answer = error(TOO_BIG, GATEWAY, large, 1300)
            payload = answer if kind == "ipip" else labelled([THEIRS], 255, answer, tc=6)
            self.same(leaving(CORE, to_remote(kind, 4, payload, sent, tos=0xC0)), sent)


@rows("M8")
class M8OversizeAndNotIp(SwitchTest):
    def runTest(self):
        self.configure(switch(labels={400: {"swap": [401], "tunnel": "t"}}, mtu=1000))
        for first in (b"\0", b"\x45", b"\x60"):
            self.forwarded(WEST, labelled([400], 9, first.ljust(996, b"\x77")), CORE)
            self.expect_drop(WEST, labelled([400], 9, first.ljust(997, b"\x77")), "too_big")
