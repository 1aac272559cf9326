"""The L rows: RFC 3032."""

from scapy.layers.inet import IPOption_NOP

from base import SwitchTest, rows
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    MPLS_KINDS,
    OURS,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    entropy,
    for_our_site,
    from_remote,
    inbound,
    labelled,
    leaving,
    outbound,
    over_lsp,
    switch,
    to_remote,
)

POP_ONWARD, POP_AGAIN = 310, 320
POPS = {POP_ONWARD: {"pop": True, **EASTWARD}, POP_AGAIN: {"pop": True}}
WIDE = [0xFFFFF, 0xAAAAA, 0x55555, 16]


@rows("L1", "L2")
class L1PushUpToFour(SwitchTest):
    def runTest(self):
        for count in (1, 2, 3, 4):
            self.configure(over_lsp(switch(), WIDE[:count]))
            for family in FAMILIES:
                pushed = labelled(WIDE[:count], 9, outbound(family, ttl=9))
                self.expect(SITE, outbound(family, ttl=10), EAST, pushed)


@rows("L1", "L2")
class L1SwapAndPush(SwitchTest):
    def runTest(self):
        swaps = {0xFFFF0 + n: {"swap": WIDE[:n], **EASTWARD} for n in (1, 2, 3, 4)}
        self.configure(switch(labels=swaps))
        for label, entry in swaps.items():
            new, packet = entry["swap"], inbound(ttl=77)
            self.expect(WEST, labelled([label], 9, packet), EAST, labelled(new, 8, packet))
            deeper = labelled([*new, 55], [8] * len(new) + [200], packet)
            self.expect(WEST, labelled([label, 55], [9, 200], packet), EAST, deeper)


@rows("L1", "L2")
class L1PopExposesALabel(SwitchTest):
    def runTest(self):
        self.configure(switch(labels={**POPS, 330: {"swap": [3], **EASTWARD}}))
        for top in (POP_ONWARD, 330):
            arrives = labelled([top, 55, 56], [9, 200, 201], inbound(), tc=[1, 2, 3])
            self.expect(WEST, arrives, EAST, labelled([55, 56], [8, 201], inbound(), tc=[2, 3]))


@rows("L2")
class L2OneHopForTunnelAndLabels(SwitchTest):
    def runTest(self):
        for kind in MPLS_KINDS:
            self.configure(switch(kind, labels=POPS))
            for family in FAMILIES:
                payload = labelled([POP_AGAIN, OURS], [30, 200], inbound(family, ttl=5))
                self.expect(
                    CORE, from_remote(kind, 4, payload, ttl=7), SITE, inbound(family, ttl=29)
                )


@rows("L3")
class L3LastHop(SwitchTest):
    def runTest(self):
        self.configure(switch(labels=POPS) | {"icmp": {"rate": 0}})
        for ttl in (0, 1):
            for family in FAMILIES:
                self.expect_drop(SITE, outbound(family, ttl=ttl), "ttl_expired")
            for labels in ([TRANSIT], [POP_ONWARD], [OURS], [POP_AGAIN, TRANSIT]):
                ttls = [ttl, 64][: len(labels)]
                self.expect_drop(WEST, labelled(labels, ttls, inbound()), "ttl_expired")
        self.expect(
            WEST, labelled([TRANSIT], 2, inbound()), EAST, labelled([SWAPPED], 1, inbound())
        )


@rows("L3")
class L3OuterTtlOfOneAtTheTail(SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(switch("mpls-gre", outer))
            self.expect(
                CORE, for_our_site("mpls-gre", outer, inbound(), ttl=1), SITE, inbound(ttl=63)
            )


@rows("L4")
class L4LastPop(SwitchTest):
    def runTest(self):
        self.configure(switch(labels=POPS))
        forms = [{"family": 6}, {}] + [{"options": [IPOption_NOP()] * n} for n in (4, 40)]
        for label, port in ((POP_ONWARD, EAST), (OURS, SITE)):
            for form in forms:
                self.expect(
                    WEST, labelled([label], 9, inbound(**form)), port, inbound(ttl=8, **form)
                )
            for first in (0x00, 0x55, 0x75, 0xF0):
                self.expect_drop(WEST, labelled([label], 9, bytes([first]) * 60), "not_ip")
            # Writing a new checksum would hide the damage.
            self.expect_drop(WEST, labelled([label], 9, inbound(chksum=0x1234)), "bad_ip_header")


@rows("L5")
class L5UnknownLabelOrInterface(SwitchTest):
    def runTest(self):
        self.configure(switch(labels=POPS))
        for labels in ([999], [999, OURS], [POP_AGAIN, 999], [TRANSIT + (1 << 19)]):
            self.expect_drop(WEST, labelled(labels, 9, inbound()), "unknown_label")
        self.expect_drop(
            CORE, from_remote("mpls-udp", 4, labelled([999], 9, inbound())), "unknown_label"
        )
        for port in (SITE, CORE):
            self.expect_drop(port, labelled([TRANSIT], 9, inbound()), "mpls_disabled")


@rows("L7")
class L7ThreeLookups(SwitchTest):
    def runTest(self):
        self.configure(switch(labels=POPS))
        packet, ttls = inbound(), [9, 100, 101, 102]
        for rest, port, expected in (
            ([OURS], SITE, inbound(ttl=8)),
            ([TRANSIT], EAST, labelled([SWAPPED], 8, packet)),
            ([TRANSIT, 55], EAST, labelled([SWAPPED, 55], [8, 102], packet)),
            ([POP_ONWARD, 55], EAST, labelled([55], 8, packet)),
        ):
            labels = [POP_AGAIN, POP_AGAIN, *rest]
            self.expect(WEST, labelled(labels, ttls[: len(labels)], packet), port, expected)
        self.expect_drop(WEST, labelled([POP_AGAIN] * 3 + [OURS], 9, packet), "too_many_pops")


@rows("L7")
class L7DeepStack(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for depth in (7, 8, 9, 30):
            rest = list(range(1000, 999 + depth))
            expected = labelled([SWAPPED, *rest], [8] + [9] * len(rest), inbound())
            self.expect(WEST, labelled([TRANSIT, *rest], 9, inbound()), EAST, expected)


@rows("L11")
class L11PayloadsThatLookLikeIp(SwitchTest):
    def runTest(self):
        self.configure(switch("mpls-ip", labels={400: {"swap": [401], "tunnel": "t"}}))
        payloads = [
            bytes([b]) + b"\x11" * n for b in (0x40, 0x45, 0x4F, 0x60) for n in (41, 44, 99)
        ]
        # This one's length says that it ends before the frame does.
        payloads.append(bytes(inbound(size=60)) + b"\x77" * 30)
        if self.lacks({"tofino1": "its parser cannot leave a header that breaks off"}):
            payloads = [each for each in payloads if each[0] != 0x4F or len(each) >= 60]
        for payload in payloads:
            self.expect(
                WEST, labelled([TRANSIT], 9, payload), EAST, labelled([SWAPPED], 8, payload)
            )
            sent = self.forwarded(WEST, labelled([400], 9, payload), CORE)
            self.same(
                leaving(CORE, to_remote("mpls-ip", 4, labelled([401], 8, payload), sent)), sent
            )


@rows("L13")
class L13TrafficClass(SwitchTest):
    def runTest(self):
        self.configure(over_lsp(switch(labels=POPS), [THEIRS, 201]))
        for family in FAMILIES:
            for dscp in (7, 8, 46, 63):
                arrives, leaves = (outbound(family, tos=dscp << 2 | 1, ttl=t) for t in (9, 8))
                self.expect(SITE, arrives, EAST, labelled([THEIRS, 201], 8, leaves, tc=dscp >> 3))
        packet = inbound(tos=0xE0)
        arrives = labelled([POP_AGAIN, TRANSIT], 9, packet, tc=[1, 5])
        self.expect(WEST, arrives, EAST, labelled([SWAPPED], 8, packet, tc=5))


@rows("L11", "M8", "I5")
class L11OpaquePayloads(SwitchTest):
    def runTest(self):
        opaque = {"payload": "opaque"}
        labels = {
            400: {"swap": [401], "tunnel": "t", **opaque},
            410: {"pop": True, **EASTWARD, **opaque},
            420: {"pop": True, "vrf": "red", **opaque},
        }
        self.configure(switch(labels=labels, mtu=1000, fragment="inner"))
        self.send(WEST, *(labelled([400], 9, inbound(sport=n)) for n in range(1, 9)))
        self.assertEqual(1, len({entropy(frame) for frame in self.collect({CORE: 8})[CORE]}))
        self.expect_drop(WEST, labelled([400], 1, inbound()), "ttl_expired")
        for flags in ("DF", 0):
            self.expect_drop(WEST, labelled([400], 9, inbound(size=1200, flags=flags)), "too_big")
        for stack_in in ([410], [420], [420, OURS]):
            self.expect_drop(WEST, labelled(stack_in, 9, inbound()), "not_ip")
        self.expect(WEST, labelled([410, 55], 9, inbound()), EAST, labelled([55], 8, inbound()))
