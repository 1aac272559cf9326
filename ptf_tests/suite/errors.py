"""The I rows on ICMP errors."""

import time
from itertools import product

from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrFragment
from scapy.packet import Raw

from base import SwitchTest, rows
from icmp_rig import NO_ROUTE, PORT_UNREACHABLE, TIME_EXCEEDED, TOO_BIG, echo, error, icmp
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    KINDS,
    NOWHERE,
    OURS,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    arriving,
    datagram,
    from_remote,
    inbound,
    ip,
    labelled,
    leaving,
    outbound,
    stack,
    switch,
    to_remote,
)


@rows("I1")
class I1TimeExceeded(SwitchTest):
    def runTest(self):
        self.configure(switch())
        packets = [outbound(f, ttl=t, size=s) for f in FAMILIES for t in (0, 1) for s in (61, 1400)]
        for packet in [*packets, outbound(ttl=1, options=[IPOption_NOP()] * 8)]:
            expected = error(TIME_EXCEEDED, GATEWAY, packet)
            self.expect(SITE, arriving(SITE, packet) + b"pad", SITE, expected, ttl_expired=1)


@rows("I2", "I3")
class I2StackFollowsTheLsp(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for family, size, depth in product(FAMILIES, (61, 1400), (1, 3, 12)):
            rest, packet = list(range(50, 49 + depth)), inbound(family, size=size)
            labels = stack([TRANSIT, *rest], [1] + [7] * len(rest), tc=2)
            answer = error(TIME_EXCEEDED, WEST_SIDE, packet, labels=labels)
            expected = labelled([SWAPPED, *rest], 255, answer, tc=2)
            self.expect(WEST, Raw(labels + bytes(packet)), EAST, expected, ttl_expired=1)


@rows("I2")
class I2ExtensionsOff(SwitchTest):
    def runTest(self):
        self.configure(switch() | {"icmp": {"extensions": False}})
        expected = labelled([SWAPPED], 255, error(TIME_EXCEEDED, WEST_SIDE, inbound()))
        self.expect(WEST, labelled([TRANSIT], 1, inbound()), EAST, expected, ttl_expired=1)


@rows("I3")
class I3BackThroughTheTunnel(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            for family in FAMILIES:
                packet, labels = inbound(family, ttl=1), b"" if kind == "ipip" else stack([OURS], 1)
                arrives = from_remote(kind, outer, labels + bytes(packet))
                sent = self.forwarded(CORE, arrives, CORE, ttl_expired=1)
                answer = error(TIME_EXCEEDED, GATEWAY, packet, labels=labels)
                payload = answer if kind == "ipip" else labelled([THEIRS], 255, answer, tc=6)
                self.same(leaving(CORE, to_remote(kind, outer, payload, sent, tos=0xC0)), sent)


@rows("I3")
class I3PenultimateHopAndTransitRoute(SwitchTest):
    def runTest(self):
        config = switch(labels={310: {"pop": True, **EASTWARD}})
        for transit, port in (("lsp", EAST), ("route", CORE)):
            self.configure(config | {"icmp": {"transit": transit}})
            for packet in map(inbound, FAMILIES):
                expected = error(TIME_EXCEEDED, WEST_SIDE, packet, labels=stack([310], 1))
                self.expect(WEST, labelled([310], 1, packet), port, expected, ttl_expired=1)


@rows("I5")
class I5Silence(SwitchTest):
    def runTest(self):
        self.configure(switch())
        quote, six = b"\0" * 4 + bytes(inbound())[:48], ip(HOST[6], FAR[6], ttl=1)
        errors = [icmp(HOST[4], FAR[4], kind, 0, quote, ttl=1) for kind in (3, 4, 5, 11, 12)]
        errors += [icmp(HOST[6], FAR[6], kind, 0, quote, ttl=1) for kind in (1, 2, 3, 4, 100, 137)]
        for packet in (
            *errors,
            six / IPv6ExtHdrDestOpt(nh=58) / Raw(bytes(errors[-3])[40:]),
            outbound(ttl=1, flags=0, frag=9),
            six / IPv6ExtHdrFragment(nh=17, offset=9) / Raw(b"x" * 40),
            datagram("10.1.0.255", FAR[4], ttl=1),
            datagram(GATEWAY[4], FAR[4], ttl=1),
        ):
            self.expect_drop(SITE, packet, "ttl_expired")
        for many in ("224.0.0.9", "255.255.255.255", "10.1.0.255", "ff05::9"):
            packet = datagram(HOST[6 if ":" in many else 4], many, ttl=1)
            self.expect_drop(SITE, packet, "not_unicast")
            if many != "10.1.0.255":  # In mid-path, the switch knows no subnets.
                self.expect_drop(WEST, labelled([TRANSIT], 1, packet), "ttl_expired")
        for source in ("0.0.0.0", "127.0.0.1", "224.0.0.1", "255.255.255.255", "::", "ff02::1"):
            packet = datagram(source, FAR[6 if ":" in source else 4], ttl=1)
            self.expect_drop(SITE, packet, "martian_address")
            self.expect_drop(WEST, labelled([TRANSIT], 1, packet), "ttl_expired")
        for payload in (
            inbound(chksum=1),
            bytes(inbound())[:-1],
            bytes(inbound(6))[:-1],
            b"\0" * 60,
        ):
            self.expect_drop(WEST, labelled([TRANSIT], 1, payload), "ttl_expired")
        self.expect_drop(SITE, b"\xff" * 6 + arriving(SITE, outbound(ttl=1))[6:], "not_unicast")


@rows("I5")
class I5WhatIsAnswered(SwitchTest):
    def runTest(self):
        self.configure(switch(labels={400: {"swap": [401], "mtu": 1400, **EASTWARD}}))
        first = ip(HOST[6], FAR[6], ttl=1) / IPv6ExtHdrFragment(nh=17, m=1) / Raw(b"x" * 40)
        for packet in (
            *(echo(HOST[f], FAR[f], ttl=1) for f in FAMILIES),
            outbound(ttl=1, flags="MF"),
            first,
        ):
            self.expect(SITE, packet, SITE, error(TIME_EXCEEDED, GATEWAY, packet), ttl_expired=1)
        group = datagram(FAR[6], "ff05::9", size=1400)
        expected = labelled([401], 255, error(TOO_BIG, WEST_SIDE, group, 1396))
        self.expect(WEST, labelled([400], 9, group), EAST, expected, too_big=1)
        self.expect_drop(
            WEST, labelled([400], 9, datagram(FAR[4], "232.0.0.9", size=1400)), "too_big"
        )


@rows("I6")
class I6NoRouteAndBadHeader(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for family in FAMILIES:
            lost = datagram(HOST[family], NOWHERE[family])
            self.expect(SITE, lost, SITE, error(NO_ROUTE, GATEWAY, lost), no_route=1)
        for fault in ({"chksum": 1}, {"version": 5}, {"ihl": 4}, {"len": 19}, {"len": 101}):
            self.expect_drop(SITE, outbound(**fault), "bad_ip_header")


@rows("I9")
class I9AFloodStarvesNothingElse(SwitchTest):
    RATE, FLOOD = 5, 60

    def runTest(self):
        self.configure(switch() | {"icmp": {"rate": self.RATE}})
        start = time.monotonic()
        self.send(SITE, *[arriving(SITE, outbound(ttl=1))] * self.FLOOD, echo(HOST[4], GATEWAY[4]))
        answers, reply = 0, leaving(SITE, echo(GATEWAY[4], HOST[4], reply=True))
        while (heard := self.poll(5)) and heard[1] != reply:
            answers += 1
        allowed = self.RATE * (1 + time.monotonic() - start) + 1
        self.assertIsNotNone(heard, "the ping was not answered")
        self.assertTrue(self.RATE <= answers <= allowed, f"{answers} errors")
        # The pipeline, and not the controller, shed the rest.
        if self.lacks({"tofino": "its meters go in steps of up to 12 a second"}):
            allowed += 12 * (time.monotonic() - start)
        self.assertLessEqual(self.agent.punts_served, allowed + 1)
        self.collect({}, ttl_expired=self.FLOOD)


@rows("I9")
class I9Unlimited(SwitchTest):
    def runTest(self):
        self.configure(switch() | {"icmp": {"rate": 1}})
        self.configure(switch() | {"icmp": {"rate": "unlimited"}})
        self.send(SITE, *[arriving(SITE, outbound(ttl=1))] * 50)
        self.collect({SITE: 50}, ttl_expired=50)


@rows("I10")
class I10PortUnreachable(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for family in FAMILIES:
            probe = datagram(HOST[family], GATEWAY[family], ttl=1)
            self.expect(SITE, probe, SITE, error(PORT_UNREACHABLE, GATEWAY, probe), not_served=1)
            probe.dport = 6636
            self.expect_drop(SITE, probe, "not_served")
