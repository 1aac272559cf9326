"""Row R1: routes that drop."""

import time
from itertools import product

from base import SwitchTest, rows
from fragment_rig import pieces
from icmp_rig import echo, error
from rig import (
    CORE,
    EAST,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    OURS,
    REMOTE,
    SITE,
    THEIRS,
    WEST,
    arriving,
    datagram,
    for_our_site,
    labelled,
    leaving,
    outbound,
    over_lsp,
    switch,
    to_remote,
)
from route_rig import ANYWHERE, NARROW, PROHIBITED, UNREACHABLE, routed

ANSWERS = {"unreachable": (UNREACHABLE, "unreachable"), "prohibit": (PROHIBITED, "prohibited")}
INSIDE = {4: "10.1.0.128/25", 6: "2001:db8:1:0:8000::/65"}
HIDDEN = {4: "10.1.0.129", 6: "2001:db8:1:0:8000::1"}


@rows("R1", "I5")
class R1EachKind(SwitchTest):
    def runTest(self):
        self.configure(routed(switch("mpls-gre"), NARROW, "red", drop="blackhole"))
        for family, ttl in product(FAMILIES, (1, 64)):
            self.expect_drop(SITE, outbound(family, ttl=ttl), "blackhole")
        self.forwarded(SITE, datagram(HOST[4], "10.2.0.129"), CORE)
        for drop, (kinds, reason) in ANSWERS.items():
            self.configure(routed(switch(), NARROW, "red", drop=drop))
            for family in FAMILIES:
                packet = outbound(family, size=1500)
                self.expect(SITE, packet, SITE, error(kinds, GATEWAY, packet), **{reason: 1})
                an_error = error(kinds, HOST, datagram(FAR[family], HOST[family]))
                self.expect_drop(SITE, an_error, reason)
                self.expect_drop(SITE, pieces(packet, 1280)[1], reason)


@rows("R1", "I3")
class R1UnderLabelsAndInTunnels(SwitchTest):
    """The route is longer than the subnet that it lies in, and the error takes the way back."""

    def runTest(self):
        for kind, outer, drop in (("mpls-gre", 4, "unreachable"), ("ipip", 6, "prohibit")):
            self.configure(routed(switch(kind, outer), INSIDE, "red", drop=drop))
            kinds, reason = ANSWERS[drop]
            for family in FAMILIES:
                packet = datagram(FAR[family], HIDDEN[family])
                sent = self.forwarded(CORE, for_our_site(kind, outer, packet), CORE, **{reason: 1})
                told = error(kinds, GATEWAY, packet)
                payload = told if kind == "ipip" else labelled([THEIRS], 255, told, tc=6)
                self.same(leaving(CORE, to_remote(kind, outer, payload, sent, tos=0xC0)), sent)
        self.configure(routed(over_lsp(switch(), [7]), INSIDE, "red", drop="prohibit"))
        for family in FAMILIES:
            packet = datagram(FAR[family], HIDDEN[family])
            told = labelled([7], 255, error(PROHIBITED, GATEWAY, packet), tc=6)
            self.expect(WEST, labelled([OURS], 9, packet), EAST, told, prohibited=1)


@rows("R1")
class R1TheSwitchsOwnPackets(SwitchTest):
    def runTest(self):
        config = routed(switch("mpls-gre"), ANYWHERE, "red", drop="prohibit")
        self.configure(routed(config, REMOTE, drop="blackhole"))
        self.expect_drop(SITE, outbound(), "tunnel_unreachable")
        for stranger, gateway in (("10.9.0.1", GATEWAY[4]), ("2001:db8:9::1", GATEWAY[6])):
            self.expect_drop(SITE, echo(stranger, gateway), "prohibited")
            self.send(SITE, datagram(stranger, stranger))
            self.collect({}, prohibited=2)  # Its error meets the same route, and ends there.


@rows("R1", "I9")
class R1ErrorsObeyTheRate(SwitchTest):
    RATE, FLOOD = 5, 48

    def runTest(self):
        for drop, (_, reason) in ANSWERS.items():
            config = switch() | {"icmp": {"rate": self.RATE}}
            self.configure(routed(config, NARROW, "red", drop=drop))
            start, flood = time.monotonic(), [arriving(SITE, outbound())] * self.FLOOD
            self.send(SITE, *flood, echo(HOST[4], GATEWAY[4]))
            answers, reply = 0, leaving(SITE, echo(GATEWAY[4], HOST[4], reply=True))
            while (heard := self.poll(5)) and heard[1] != reply:
                answers += 1
            allowed = self.RATE * (1 + time.monotonic() - start) + 1
            self.assertIsNotNone(heard, "the ping was not answered")
            self.assertTrue(self.RATE <= answers <= allowed, f"{answers} errors")
            self.assertLessEqual(self.agent.punts_served, allowed + 1)
            self.collect({}, **{reason: self.FLOOD})
