"""Reserved labels (RFC 3032 2.1, RFC 4182, RFC 6790), and the pipe model (RFC 3443)."""

from itertools import product

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import TIME_EXCEEDED, TOO_BIG, error
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    MPLS_KINDS,
    OURS,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    from_remote,
    inbound,
    labelled,
    leaving,
    outbound,
    over_lsp,
    stack,
    switch,
    to_remote,
)

POP_ONWARD, POP_AGAIN, INTO_TUNNEL = 310, 320, 400
MORE = {
    POP_ONWARD: {"pop": True, **EASTWARD},
    POP_AGAIN: {"pop": True},
    INTO_TUNNEL: {"swap": [401], "tunnel": "t"},
}
NULL = {4: 0, 6: 2}


def west_in_red(kind="mpls-udp", outer=4):
    config = switch(kind, outer, MORE)
    config["interfaces"]["west"]["vrf"] = "red"
    return config


@rows("L8")
class L8NullAtTheBottom(SwitchTest):
    def runTest(self):
        self.configure(west_in_red())
        for family in FAMILIES:
            packet, right, wrong = inbound(family), NULL[family], NULL[10 - family]
            for labels in ([right], [wrong, right], [POP_AGAIN, OURS, right]):
                self.expect(WEST, labelled(labels, 9, packet), SITE, inbound(family, ttl=8))
            self.expect_drop(WEST, labelled([wrong], 9, packet), "not_ip")
            self.expect_drop(WEST, labelled([right], 9, bytes(60)), "not_ip")
            # That label leads into the VRF default, whose routes go to the core.
            self.expect(WEST, labelled([POP_AGAIN, right], 9, packet), CORE, inbound(family, ttl=8))


@rows("L8")
class L8NullAboveOtherLabels(SwitchTest):
    def runTest(self):
        for kind, outer in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, outer, MORE))
            for null in (0, 2):
                arrives = from_remote(kind, outer, labelled([null, OURS], [9, 99], inbound(outer)))
                self.expect(CORE, arrives, SITE, inbound(outer, ttl=8))
        for labels in ([0, TRANSIT], [2, 0, TRANSIT], [POP_AGAIN, 2, TRANSIT]):
            self.expect(
                WEST, labelled(labels, 9, inbound()), EAST, labelled([SWAPPED], 8, inbound())
            )
        # Under a label that goes on, it is not this switch's business.
        leaves = labelled([SWAPPED, 0], [8, 9], inbound(6))
        self.expect(WEST, labelled([TRANSIT, 0], 9, inbound(6)), EAST, leaves)


@rows("L7", "L8", "L10")
class L8ReservedLabelsUseNoLookup(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        self.configure(west_in_red())
        packet = inbound()
        for above in ([0, 2, 0], [POP_AGAIN, 7, 1], [0, POP_AGAIN, 7, 7, 2, POP_AGAIN], [0] * 6):
            self.expect(WEST, labelled([*above, OURS], 9, packet), SITE, inbound(ttl=8))
            arrives = labelled([*above, POP_ONWARD, 55, 56], 9, packet, tc=3)
            self.expect(WEST, arrives, EAST, labelled([55, 56], [8, 9], packet, tc=3))
            arrives = labelled([*above, TRANSIT, 55], 9, packet)
            self.expect(WEST, arrives, EAST, labelled([SWAPPED, 55], [8, 9], packet))
        self.expect_drop(WEST, labelled([0] * 7 + [OURS], 9, packet), "too_many_pops")
        for family, labels in product(FAMILIES, ([7, 54321], [OURS, 7, 54321])):
            self.expect(WEST, labelled(labels, 9, inbound(family)), SITE, inbound(family, ttl=8))


@rows("L10")
class L10EntropyAndUnassigned(SwitchTest):
    def runTest(self):
        self.configure(west_in_red())
        for family in FAMILIES:
            arrives = labelled([7, TRANSIT, OURS], [9, 0, 99], inbound(family))
            self.expect(WEST, arrives, SITE, inbound(family, ttl=8))
        leaves = labelled([7, 54321, 55], [8, 0, 9], inbound())
        self.expect(
            WEST, labelled([POP_ONWARD, 7, 54321, 55], [9, 9, 0, 9], inbound()), EAST, leaves
        )
        self.expect_drop(WEST, labelled([7], 9, inbound()), "unknown_label")
        for label, rest in product((3, 4, 5, 6, *range(8, 16)), ([], [OURS])):
            self.expect_drop(WEST, labelled([label, *rest], 9, inbound()), "unknown_label")


@rows("L9")
class L9RouterAlert(SwitchTest):
    def runTest(self):
        for kind, outer in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, outer, MORE))
            arrives = from_remote(kind, outer, labelled([1, OURS], [9, 99], inbound(outer)))
            self.expect(CORE, arrives, SITE, inbound(outer, ttl=8))
        self.expect(WEST, labelled([1, POP_ONWARD], 9, inbound()), EAST, inbound(ttl=8))
        self.expect_drop(WEST, labelled([1], 9, inbound()), "unknown_label")
        self.expect_drop(WEST, labelled([1, 999], 9, inbound()), "unknown_label")
        alerts = self.agent.slow_path.status()["router_alerts"]
        recorded = [alert["labels"] for alert in alerts["latest"]]
        self.assertEqual([[1, OURS], [1, POP_ONWARD], [1, 999]], recorded)


@rows("L9", "M1")
class L9RouterAlertIsPutBack(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        config = switch("mpls-udp", 6, MORE)
        config["interfaces"]["east"]["mtu"] = 1000
        self.configure(config)
        packet = inbound()
        for arrives, leaves, ttls in (
            ([1, TRANSIT], [1, SWAPPED], 8),
            ([POP_AGAIN, 1, TRANSIT, 55], [1, SWAPPED, 55], [8, 8, 9]),
            ([1, POP_ONWARD, 55], [1, 55], 8),
            ([TRANSIT, 1, 55], [SWAPPED, 1, 55], [8, 9, 9]),
        ):
            self.expect(WEST, labelled(arrives, 9, packet), EAST, labelled(leaves, ttls, packet))
        sent = self.forwarded(WEST, labelled([1, INTO_TUNNEL], 9, packet, tc=[5, 2]), CORE)
        payload = labelled([1, 401], 8, packet, tc=[5, 2])
        self.same(leaving(CORE, to_remote("mpls-udp", 6, payload, sent, tos=0xA0)), sent)

        fits, large = inbound(size=992), inbound(size=993)
        self.expect(WEST, labelled([1, TRANSIT], 9, fits), EAST, labelled([1, SWAPPED], 8, fits))
        answer = labelled([1, SWAPPED], 255, error(TOO_BIG, WEST_SIDE, large, 992))
        self.expect(WEST, labelled([1, TRANSIT], 9, large), EAST, answer, too_big=1)


@rows("L6")
class L6PipeModel(SwitchTest):
    def runTest(self):
        for kind, family in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, family, MORE) | {"ttl_mode": "pipe"})
            sent = self.forwarded(SITE, outbound(family, ttl=2), CORE)
            payload = labelled([THEIRS], 255, outbound(family, ttl=1))
            self.same(leaving(CORE, to_remote(kind, family, payload, sent)), sent)
            arrives = from_remote(kind, family, labelled([OURS], 2, inbound(family, ttl=10)))
            self.expect(CORE, arrives, SITE, inbound(family, ttl=9))

        self.configure(over_lsp(switch(labels=MORE), [21, 22]) | {"ttl_mode": "pipe"})
        for family in FAMILIES:
            leaves = labelled([21, 22], 255, outbound(family, ttl=63))
            self.expect(SITE, outbound(family), EAST, leaves)
            last = inbound(family, ttl=1)
            self.expect(WEST, labelled([POP_ONWARD], 9, last), EAST, last)
            self.expect(WEST, labelled([POP_ONWARD, 55], 9, last), EAST, labelled([55], 8, last))
            self.expect(WEST, labelled([TRANSIT], 9, last), EAST, labelled([SWAPPED], 8, last))
            # Either TTL can run out.
            for ttl, packet in ((200, last), (1, inbound(family))):
                answer = error(TIME_EXCEEDED, GATEWAY, packet, labels=stack([OURS], ttl))
                leaves = labelled([21, 22], 255, answer, tc=6)
                self.expect(WEST, labelled([OURS], ttl, packet), EAST, leaves, ttl_expired=1)
