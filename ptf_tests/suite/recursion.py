"""Row R2: recursive routes and labels."""

from itertools import product

from base import NO_ROOM, SwitchTest, rows
from fragment_rig import pieces
from icmp_rig import HOST_UNREACHABLE, TIME_EXCEEDED, TOO_BIG, echo, error, icmp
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
    GATEWAY,
    HEADER,
    HOST,
    LOCAL,
    MPLS_KINDS,
    REMOTE,
    SHIM,
    SITE,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    stack,
    switch,
    to_remote,
    tunnel,
)
from route_rig import (
    BEYOND,
    NARROW,
    PROHIBITED,
    RouteTest,
    resting_on,
    routed,
    to_far_site,
    unrouted,
)

OWN, ABOVE = list(range(201, 209)), list(range(16001, 16009))


def recursive(own, above, config=None, family=4, way=EASTWARD, **more):
    """The far site and the label TRANSIT rest on a route to BEYOND, which pushes `above`."""
    config, hop = config or switch(), resting_on(BEYOND[family]) | more
    config["labels"][TRANSIT] = hop | ({"swap": own} if own else {"pop": True})
    return routed(to_far_site(config, push=own, **hop), BEYOND[family], push=above, **way)


def under(labels, ttl, packet, tc=0):
    return labelled(labels, ttl, packet, tc) if labels else packet


@rows("R2", "E9")
class R2FromNoLabelsToEight(RouteTest):
    def runTest(self):
        counts = [(n, 8 - n) for n in range(9)] + [(0, 0), (1, 0), (0, 1), (1, 1), (2, 3)]
        for (own, above), family in zip(counts, FAMILIES * 7, strict=True):
            self.change(recursive(OWN[:own], ABOVE[:above], family=10 - family))
            labels, inner = ABOVE[:above] + OWN[:own], outbound(family)
            leaves = under(labels, 63, outbound(family, ttl=63, tos=0xA0), tc=5)
            self.expect(SITE, outbound(family, tos=0xA0), EAST, leaves)
            leaves = labelled([*labels, 55], [8] * len(labels) + [20 if labels else 8], inner)
            self.expect(WEST, labelled([TRANSIT, 55], [9, 20], inner), EAST, leaves)
            leaves = under(labels, 8, inner if labels else outbound(family, ttl=8), tc=3)
            self.expect(WEST, labelled([TRANSIT], 9, inner, tc=3), EAST, leaves)
        self.change(recursive(OWN[:4], ABOVE[:5]))
        packet = outbound()
        self.forwarded(SITE, packet, SITE, no_route=1)
        self.expect_drop(WEST, labelled([TRANSIT], 9, packet), "unknown_label")


@rows("R2", "L6", "L9", "L11")
class R2PipeModeAlertsAndOtherPayloads(RouteTest):
    def runTest(self):
        self.change(recursive(OWN[:2], ABOVE[:1]) | {"ttl_mode": "pipe"})
        labels, frame = ABOVE[:1] + OWN[:2], bytes(range(0x45, 0x95))
        for family in FAMILIES:
            leaves = labelled(labels, 255, outbound(family, ttl=63))
            self.expect(SITE, outbound(family), EAST, leaves)
        self.expect(WEST, labelled([TRANSIT], 9, frame), EAST, labelled(labels, 8, frame))
        kept = labels if self.lacks(NO_ROOM) else [1, *labels]  # Tofino puts no alert back.
        self.expect(WEST, labelled([1, TRANSIT], 9, frame), EAST, labelled(kept, 8, frame))
        # A pop is a swap to the labels of the route beneath, whether that has one path or several.
        config = recursive([], ABOVE[:1]) | {"ttl_mode": "pipe"}
        for way in ({"push": 31, **EASTWARD}, {"paths": [{"push": 31, **EASTWARD}] * 2}):
            self.change(routed(config, BEYOND[4], **way))
            for payload in (frame, outbound()):
                self.expect(WEST, labelled([TRANSIT], 9, payload), EAST, labelled([31], 8, payload))


@rows("R2")
class R2FollowsTheRouteBeneath(SwitchTest):
    """Tofino has this much: there the controller joins the two label stacks."""

    def runTest(self):
        config = recursive([THEIRS], [16001], switch("mpls-gre"))
        self.configure(config)
        for family in FAMILIES:
            leaves = labelled([16001, THEIRS], 63, outbound(family, ttl=63))
            self.expect(SITE, outbound(family), EAST, leaves)
        self.configure(unrouted(config, [BEYOND[4]]))
        self.expect(SITE, outbound(), CORE, labelled([THEIRS], 63, outbound(ttl=63)))


@rows("R2", "R1")
class R2AsTheRoutesBeneathChange(RouteTest):
    def runTest(self):
        config = routed(switch("mpls-gre"), NARROW, "red", push=201, recursive=BEYOND[4])

        def leaves(port, labels):
            self.change(config)
            for family in FAMILIES:
                packet = labelled(labels, 63, outbound(family, ttl=63))
                sent = self.forwarded(SITE, outbound(family), port)
                packet = to_remote("mpls-gre", 4, packet, sent) if port == CORE else packet
                self.same(leaving(port, packet), sent)

        leaves(CORE, [THEIRS])  # Unresolved, so the shorter prefix applies.
        routed(config, "10.99.0.0/16", "red", push=31, **EASTWARD)
        leaves(EAST, [31, 201])
        routed(config, "10.99.0.0/24", "red", push=[32, 33], tunnel="t")
        leaves(CORE, [32, 33, 201])
        routed(config, BEYOND[4], "red", push=34, **resting_on(BEYOND[6]))
        routed(config, BEYOND[6], push=35, **resting_on(HOST[6], "red"))
        leaves(SITE, [35, 34, 201])  # Two more recursive routes, two VRFs, and a connected host.
        routed(config, BEYOND[6], **resting_on(BEYOND[4], "red"))
        self.change(config)  # A circle: none of them is installed, and nothing loops.
        self.forwarded(SITE, outbound(), CORE)
        routed(routed(config, BEYOND[4], "red", lookup="default"), BEYOND[4], push=36, **EASTWARD)
        leaves(EAST, [36, 201])
        self.change(routed(config, BEYOND[4], drop="prohibit"))
        for packet in map(outbound, FAMILIES):
            self.expect(SITE, packet, SITE, error(PROHIBITED, GATEWAY, packet), prohibited=1)
        for family in FAMILIES:
            routed(config, NARROW[family], "red", push=201, recursive=FAR[family])
        leaves(CORE, [THEIRS, 201])  # Its address lies in its own prefix.


@rows("R2", "T16")
class R2OverEqualCostPaths(RouteTest):
    def runTest(self):
        paths = [{"push": [31, 32], **EASTWARD}, {"via": CORE_ROUTER[6]}]
        config = routed(recursive(OWN[:2], []), BEYOND[4], paths=paths)
        recursion = resting_on(BEYOND[4])
        for is_nested in (False, True):
            if is_nested:
                here = {"via": HOST[4], "interface": "site"}
                to_far_site(config, paths=[{"push": OWN[:2], **w} for w in (recursion, here)])
                config["labels"][TRANSIT] = {
                    "paths": [{"swap": OWN[:2], **way} for way in (recursion, here)]
                }
            self.change(config)
            for frames in (self.flows(), self.flows(TRANSIT)):
                self.assertEqual({CORE, EAST, *[SITE] * is_nested}, set(frames))
                for port, each in frames.items():
                    labels = stack([31, 32] * (port == EAST) + OWN[:2], 63)
                    self.assertEqual({labels}, {frame[14 : 14 + len(labels)] for frame in each})


@rows("R2", "M1", "M2", "E1")
class R2TooBigOnALink(RouteTest):
    def runTest(self):
        above = ABOVE[: 1 if self.lacks(NO_ROOM) else 2]  # Tofino pushes four labels in all.
        labels = above + OWN[:3]
        for own, beneath in (({}, {}), ({"mtu": 1400}, {"mtu": 1450}), ({}, {"mtu": 1400})):
            self.change(recursive(OWN[:3], above, way=EASTWARD | beneath, **own))
            room = (1400 if beneath else 1500) - 4 * len(labels)
            for family in FAMILIES:
                self.forwarded(SITE, outbound(family, size=room), EAST)
                large = outbound(family, size=room + 1)
                self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, room), too_big=1)
            made = pieces(outbound(size=1500, flags=0, ttl=63), room)
            expected = {EAST: [labelled(labels, 63, self.as_handed_in(piece)) for piece in made]}
            self.expect_all(SITE, outbound(size=1500, flags=0), expected)
        large = outbound(size=room + 1)
        told = labelled(labels, 255, error(TOO_BIG, WEST_SIDE, large, room))
        self.expect(WEST, labelled([TRANSIT], 9, large), EAST, told, too_big=1)
        self.send(SITE, echo(FAR[6], GATEWAY[6], data=bytes(1400)))
        self.assertLessEqual(max(map(len, self.collect({EAST: 2})[EAST])), 14 + 1400)


@rows("R2", "M4")
class R2FragmentedBeforeItIsLabelled(RouteTest):
    def runTest(self):
        self.change(recursive(OWN[:1], []) | {"max_initially_labeled": 600})
        made = pieces(outbound(size=1000, flags=0, ttl=63), 600)
        expected = {EAST: [labelled(OWN[:1], 63, piece) for piece in made]}
        self.expect_all(SITE, outbound(size=1000, flags=0), expected)


@rows("R2", "M1", "M5", "I7")
class R2IntoATunnel(RouteTest):
    def runTest(self):
        labels = [*ABOVE[:1], *OWN[:2]]
        for kind, outer in zip(MPLS_KINDS, (4, 6, 4), strict=True):
            config = recursive(OWN[:2], ABOVE[:1], switch(kind, outer), way={"tunnel": "t"})
            self.change(config)
            room = 1500 - HEADER[outer] - SHIM[kind] - 12
            for family in FAMILIES:
                sent = self.forwarded(SITE, outbound(family, size=room), CORE)
                payload = labelled(labels, 63, outbound(family, size=room, ttl=63))
                self.same(leaving(CORE, to_remote(kind, outer, payload, sent)), sent)
                large = outbound(family, size=room + 1)
                self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, room), too_big=1)
            for fragment in ("inner", "outer"):
                config["tunnels"]["t"]["fragment"] = fragment
                self.change(config)
                self.send(SITE, outbound(size=room + 1, flags=0))
                self.assertLessEqual(max(map(len, self.collect({CORE: 2})[CORE])), 1514)
        inner = outbound(size=200, ttl=63)
        quote = bytes(tunnel(kind, LOCAL[4], REMOTE[4], labelled(labels, 63, inner)))
        report = icmp(CORE_ROUTER[4], LOCAL[4], *TOO_BIG[4], (1400).to_bytes(4) + quote)
        self.expect(CORE, report, SITE, error(TOO_BIG, GATEWAY, inner, 1400 - 28 - 12))


@rows("R2", "T1")
class R2UnderATunnel(RouteTest):
    def runTest(self):
        for kind, outer in (("mpls-udp", 4), ("ipip", 6)):
            config = routed(switch(kind, outer), REMOTE, push=41, recursive=BEYOND[4])
            self.change(routed(config, BEYOND[4], push=42, **EASTWARD))
            inner = outbound(ttl=63)
            sent = self.forwarded(SITE, outbound(), EAST)
            payload = inner if kind == "ipip" else labelled([THEIRS], 63, inner)
            packet = to_remote(kind, outer, payload, sent[8:])
            self.same(leaving(EAST, labelled([42, 41], 64, packet)), sent)
            self.assertEqual(1492, self.status()["path_mtu"])


@rows("R2", "I2", "I3", "E2")
class R2ExpiryAndTheMssClamp(RouteTest):
    def runTest(self):
        self.change(clamped(recursive(OWN[:2], ABOVE[:3]), site="auto"))
        labels = ABOVE[:3] + OWN[:2]
        for family, place in product(FAMILIES, (FIRST, ODD)):
            leaves = out(family, 1500 - 20 - HEADER[family] - 20, place, ttl=63)
            self.expect(SITE, out(family, 1460, place), EAST, labelled(labels, 63, leaves))
        for family in FAMILIES:
            packet = outbound(family, ttl=1)
            self.expect(SITE, packet, SITE, error(TIME_EXCEEDED, GATEWAY, packet), ttl_expired=1)
            told = error(TIME_EXCEEDED, WEST_SIDE, packet, labels=stack([TRANSIT, 55], 1))
            leaves = labelled([*labels, 55], 255, told)
            self.expect(WEST, labelled([TRANSIT, 55], 1, packet), EAST, leaves, ttl_expired=1)


@rows("R2", "I4")
class R2AsksForAConnectedAddress(SwitchTest):
    def runTest(self):
        ours, theirs = own_mac(CORE), peer_mac(CORE)
        for family in FAMILIES:
            config = without_neighbors(switch(), "core") | {"tunnels": {}}
            router, own = CORE_ROUTER[family], CORE_SIDE[family]
            self.configure(to_far_site(config, push=THEIRS, **resting_on(router)))
            self.stop_the_clock()
            asked = question(ours, own, router)
            self.expect(SITE, outbound(), CORE, asked)
            for _ in range(2):
                self.let_pass(1)
                self.collect({CORE: 1})
            self.let_pass(1)
            (told,) = self.collect({SITE: 1}, neighbor_unresolved=1)[SITE]
            self.same(leaving(SITE, error(HOST_UNREACHABLE, GATEWAY, outbound())), told)
            self.expect(SITE, outbound(6), CORE, asked)
            leaves = labelled([THEIRS], 63, outbound(6, ttl=63))
            self.expect(CORE, answer(theirs, router, ours, own), CORE, leaves)
