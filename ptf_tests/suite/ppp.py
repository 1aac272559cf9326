"""PPP links (RFC 3032 4, RFC 5332 5)."""

from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6NDOptDstLLAddr

from base import SwitchTest, rows
from icmp_rig import TIME_EXCEEDED, TOO_BIG, echo, error
from ppp_rig import (
    AC_NAME,
    ACK,
    ALL,
    CODE_REJECT,
    COOKIE,
    ECHO,
    ECHO_REPLY,
    HOST_UNIQUE,
    IPCP,
    IPV6CP,
    LCP,
    MPLSCP,
    NAK,
    PADI,
    PADO,
    PADR,
    PADS,
    PADT,
    PROTOCOL_REJECT,
    REJECT,
    REQUEST,
    SERVICE,
    TERMINATE,
    TERMINATED,
    carrying,
    control,
    discovery,
    in_ppp,
    option,
    with_ppp,
)
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EAST_ROUTER,
    FAMILIES,
    FAR,
    GATEWAY,
    KINDS,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    carried,
    datagram,
    for_our_site,
    inbound,
    ip,
    labelled,
    outbound,
    over_lsp,
    own_mac,
    switch,
    to_remote,
)

EAST_SIDE = "172.16.4.1"
IN_TRANSIT = labelled([TRANSIT], 9, outbound())
SWAPPED_ON = labelled([SWAPPED], 8, outbound())
FOR_US = labelled([OURS], 9, inbound())


class PppTest:
    link = {}

    def say(self, protocol, data):
        self.send(EAST, in_ppp(protocol, data, **self.link))

    def hear(self, count, **drops):
        """Each packet's protocol, code, identifier and data."""
        frames, found = self.collect({EAST: count}, **drops)[EAST], []
        for frame in frames:
            data = frame[20 + 4 * ("vlan" in self.link) :]
            protocol, end = int.from_bytes(data[:2]), 2 + int.from_bytes(data[4:6])
            if frame[12 + 4 * ("vlan" in self.link) :][:2] == b"\x88\x64":
                self.same(in_ppp(protocol, data[2:end], is_sent=True, **self.link), frame)
                found.append((protocol, data[2], data[3], data[6:end]))
        return found

    def dial(self, config):
        """Return the switch's first LCP packet."""
        self.configure(config)
        self.send(EAST, discovery(PADR, 0, (SERVICE, b""), **self.link))
        return self.hear(2)[0]

    def open_lcp(self, request, mru=1492):
        """Return the requests of the protocols above."""
        self.say(LCP, control(ACK, *request[2:]))
        self.say(LCP, control(REQUEST, 7, option(1, mru.to_bytes(2))))
        ack, *above = self.hear(4 if self.agent.plan.routing.links["east"].config.mpls else 3)
        self.assertEqual((LCP, ACK, 7, option(1, mru.to_bytes(2))), ack)
        return {each[0]: each for each in above}

    def open(self, request):
        self.say(request[0], control(ACK, *request[2:]))
        self.say(request[0], control(REQUEST, 9))
        self.assertEqual([(request[0], ACK, 9, b"")], self.hear(1))

    def open_all(self, config, **options):
        for request in self.open_lcp(self.dial(config), **options).values():
            self.open(request)

    def sent(self, packet):
        return carrying(packet, is_sent=True, **self.link)

    def labels_pass(self):
        self.expect(WEST, IN_TRANSIT, EAST, self.sent(SWAPPED_ON))
        self.expect(EAST, carrying(FOR_US, **self.link), SITE, inbound(ttl=8))

    def labels_do_not_pass(self):
        self.send(WEST, IN_TRANSIT)
        self.send(EAST, carrying(FOR_US, **self.link))
        self.collect({}, ppp_closed=2)


@rows("L14")
class L14LabelsOnlyOnceOpen(PppTest, SwitchTest):
    def runTest(self):
        request = self.dial(with_ppp())
        self.assertEqual(
            (LCP, REQUEST, option(1, (1492).to_bytes(2)) + b"\5\6"), (*request[:2], request[3][:6])
        )
        self.labels_do_not_pass()
        self.expect_drop(EAST, in_ppp(MPLSCP, control(REQUEST, 1)), "ppp_closed")
        above = self.open_lcp(request)
        self.assertEqual((REQUEST, b""), above[MPLSCP][1::2])
        self.open(above[IPCP])
        self.labels_do_not_pass()
        self.say(MPLSCP, control(REQUEST, 2))
        self.assertEqual([(MPLSCP, ACK, 2, b"")], self.hear(1))
        self.labels_do_not_pass()
        self.absorbed(EAST, in_ppp(MPLSCP, control(ACK, *above[MPLSCP][2:])))
        self.labels_pass()

        self.say(MPLSCP, control(TERMINATE, 3))
        self.assertEqual([(MPLSCP, TERMINATED, 3, b"")], self.hear(1))
        self.labels_do_not_pass()
        ping = echo(EAST_ROUTER, EAST_SIDE)
        self.expect(EAST, carrying(ping), EAST, self.sent(echo(EAST_SIDE, EAST_ROUTER, reply=True)))
        self.say(MPLSCP, control(REQUEST, 4))
        again, _ = self.hear(2)
        self.absorbed(EAST, in_ppp(MPLSCP, control(ACK, *again[2:])))
        self.labels_pass()
        self.say(LCP, control(TERMINATE, 5))
        self.assertEqual([(LCP, TERMINATED, 5, b"")], self.hear(2))
        self.labels_do_not_pass()


@rows("L14")
class L14MplscpCodesAndOptions(PppTest, SwitchTest):
    def runTest(self):
        above = self.open_lcp(self.dial(with_ppp()))
        self.open(above[IPCP]), self.open(above[IPV6CP])
        request = above[MPLSCP]
        self.say(MPLSCP, control(REQUEST, 1, option(1, b"ab")))
        self.assertEqual([(MPLSCP, REJECT, 1, option(1, b"ab"))], self.hear(1))
        self.expect_drop(EAST, in_ppp(MPLSCP, control(ACK, request[2] + 1)), "ppp_unexpected")
        for code in (NAK, REJECT):
            self.say(MPLSCP, control(code, request[2]))
            (request,) = self.hear(1)
            self.assertEqual((REQUEST, b""), request[1::2])
        self.open(request)
        for code in (0, 8, 9, 10, 11, 255):
            self.say(MPLSCP, unknown := control(code, 1, b"abcd"))
            self.assertEqual((CODE_REJECT, unknown), self.hear(1)[0][1::2])
        self.absorbed(EAST, in_ppp(MPLSCP, control(CODE_REJECT, 1, control(200, 1))))
        self.labels_pass()
        self.say(MPLSCP, control(TERMINATED, 1))
        (request,) = self.hear(1)
        self.labels_do_not_pass()
        self.let_pass(3)
        (request,) = self.hear(1)
        self.open(request)
        self.absorbed(EAST, in_ppp(MPLSCP, control(CODE_REJECT, 1, control(REQUEST, 1))))
        self.labels_do_not_pass()


@rows("L14")
class L14Lcp(PppTest, SwitchTest):
    def runTest(self):
        request = self.dial(with_ppp())
        magic, unwanted = (
            request[3][-4:],
            option(2, bytes(4)) + option(3, b"\xc0\x23") + b"\7\2\x08\2",
        )
        self.say(LCP, control(REQUEST, 1, option(5, b"abcd") + unwanted))
        self.assertEqual([(LCP, REJECT, 1, unwanted)], self.hear(1))
        self.say(LCP, control(REQUEST, 2, option(5, magic)))
        ((_, code, _, other),) = self.hear(1)
        self.assertTrue(code == NAK and other[:2] == b"\5\6" and other[2:] != magic)
        self.expect_drop(EAST, in_ppp(LCP, control(REQUEST, 3, b"\1\1")), "malformed")
        above = self.open_lcp(request)
        self.assertEqual(option(3, bytes([172, 16, 4, 1])), above[IPCP][3])
        self.assertEqual(b"\1\x0a", above[IPV6CP][3][:2])
        self.say(LCP, control(ECHO, 4, bytes(4) + b"hi"))
        self.assertEqual([(LCP, ECHO_REPLY, 4, magic + b"hi")], self.hear(1))
        # RFC 5332 5 has withdrawn 0x0283.
        self.say(0x0283, bytes(FOR_US))
        (rejection,) = self.hear(1, ppp_unknown_protocol=1)
        self.assertEqual((PROTOCOL_REJECT, b"\x02\x83" + bytes(FOR_US)), rejection[1::2])
        self.open(above[MPLSCP])
        self.absorbed(EAST, in_ppp(LCP, control(PROTOCOL_REJECT, 5, b"\x02\x81")))
        self.labels_do_not_pass()


@rows("L14")
class L14Discovery(PppTest, SwitchTest):
    def runTest(self):
        self.configure(with_ppp())
        tags = (SERVICE, b""), (HOST_UNIQUE, b"me")
        offer = discovery(PADO, 0, (AC_NAME, b"dut"), *tags, is_sent=True)
        self.expect(EAST, discovery(PADI, 0, *tags, to=ALL), EAST, offer)
        self.send(EAST, discovery(PADR, 0, *tags))
        self.same(discovery(PADS, 1, *tags, is_sent=True), self.collect({EAST: 2})[EAST][0])

        self.configure(with_ppp("client"))
        self.let_pass(1)
        self.send(EAST, discovery(PADO, 0, (SERVICE, b""), (AC_NAME, b"x"), (COOKIE, b"crumbs")))
        asked = discovery(PADR, 0, (SERVICE, b""), (COOKIE, b"crumbs"), is_sent=True)
        while (frame := self.poll(10)[1])[15] == PADI:
            self.same(discovery(PADI, 0, (SERVICE, b""), is_sent=True, to=ALL), frame)
        self.same(asked, frame)
        self.link = {"session": 0xABCD}
        self.send(EAST, discovery(PADS, 0xABCD, (SERVICE, b"")))
        self.open(self.open_lcp(self.hear(1)[0])[MPLSCP])
        self.labels_pass()
        self.stop_the_clock()
        self.expect_drop(EAST, discovery(PADT, 1), "ppp_unexpected")
        self.absorbed(EAST, discovery(PADT, 0xABCD))
        self.labels_do_not_pass()


@rows("L14")
class L14OnlyThePeersSession(PppTest, SwitchTest):
    def runTest(self):
        self.open_all(with_ppp())
        good = carrying(FOR_US)
        self.send(EAST, carrying(FOR_US, session=2), good[:11] + b"\x99" + good[12:])
        self.send(EAST, FOR_US, inbound())
        self.send(WEST, carrying(FOR_US, to="02:00:00:00:03:01"))
        self.collect({}, ppp_closed=2, unknown_ethertype=3)
        for packet, change, reason in (
            (FOR_US, 1, "malformed"),
            (FOR_US, -1, "bad_ip_header"),
            (datagram(FAR[4], CORE_ROUTER[4]), -1, "malformed"),
        ):
            frame, length = carrying(packet), len(packet) + 2 + change
            self.expect_drop(EAST, frame[:18] + length.to_bytes(2) + frame[20:], reason)
        # Padding is left behind.
        padded = carrying(labelled([TRANSIT], 9, b"\1\2")) + bytes(40)
        self.expect(EAST, padded, EAST, self.sent(labelled([SWAPPED], 8, b"\1\2")))


@rows("L14", "M1", "I2")
class L14SizesAndErrors(PppTest, SwitchTest):
    def runTest(self):
        for mru, mtu in ((1500, 1492), (1400, 1400)):
            self.open_all(with_ppp(config=over_lsp(switch(), [21, 22])), mru=mru)
            for family in FAMILIES:
                fits = labelled([21, 22], 63, outbound(family, size=mtu - 8, ttl=63))
                self.expect(SITE, outbound(family, size=mtu - 8), EAST, self.sent(fits))
                big = outbound(family, size=mtu - 7)
                self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu - 8), too_big=1)
        expired = labelled([TRANSIT], 1, outbound())
        answer = error(TIME_EXCEEDED, {4: EAST_SIDE}, outbound(), labels=bytes(expired)[:4])
        self.expect(
            EAST,
            carrying(expired),
            EAST,
            self.sent(labelled([SWAPPED], 255, answer)),
            ttl_expired=1,
        )
        # Each fragment starts again in the frame that the packet came in.
        self.send(EAST, carrying(labelled([TRANSIT], 9, outbound(size=1480, flags=0))))
        self.assertEqual(
            [1400 + 22, 20 + 84 + 4 + 22], list(map(len, self.collect({EAST: 2})[EAST]))
        )


@rows("L14", "T1", "L12")
class L14TunnelsAndTags(PppTest, SwitchTest):
    link = {"vlan": 12}

    def runTest(self):
        for kind, outer in zip(KINDS * 2, (4, 4, 4, 4, 6, 6, 6, 6), strict=True):
            config = with_ppp(config=switch(kind, outer), vlan=12)
            config["routes"].append({"prefix": REMOTE[outer], "interface": "east"})
            self.open_all(config, mru=1400)
            self.assertEqual(1400, self.status()["path_mtu"])
            frame = self.forwarded(SITE, outbound(), EAST)
            packet = to_remote(kind, outer, carried(kind, outbound(ttl=63)), frame[12:])
            self.same(self.sent(packet), frame)
            self.expect(
                EAST, carrying(for_our_site(kind, outer, inbound()), vlan=12), SITE, inbound(ttl=63)
            )


@rows("L14", "C1", "I10")
class L14BranchesAndPaths(PppTest, SwitchTest):
    def runTest(self):
        by_ppp, by_core = {"swap": 41, "interface": "east"}, {"swap": 42, "via": CORE_ROUTER[4]}
        labels = {500: {"replicate": [by_ppp, by_core]}, 501: {"paths": [by_ppp, by_core]}}
        config = with_ppp(config=switch(labels=labels))
        flows = [labelled([501], 9, outbound(sport=n)) for n in range(16)]
        self.configure(config)
        self.send(WEST, *flows)
        self.collect({CORE: 16})
        self.open_all(config)
        copies = {
            EAST: [self.sent(labelled([41], 8, outbound()))],
            CORE: [labelled([42], 8, outbound())],
        }
        self.expect_all(EAST, carrying(labelled([500], 9, outbound())), copies)
        self.send(WEST, *flows)
        self.assertEqual({EAST, CORE}, {self.poll(10)[0] for _ in flows})


@rows("L14", "I4")
class L14SolicitationsAreAnsweredInPpp(PppTest, SwitchTest):
    def runTest(self):
        self.open_all(with_ppp(addresses=[f"{EAST_SIDE}/24", "fe80::1/64"]))
        self.send(EAST, carrying(ip("fe80::2", "fe80::1", ttl=255) / ICMPv6ND_NS(tgt="fe80::1")))
        answer = ip("fe80::1", "fe80::2", ttl=255) / ICMPv6ND_NA(tgt="fe80::1", S=1)
        answer /= ICMPv6NDOptDstLLAddr(lladdr=own_mac(EAST))
        self.same(self.sent(answer), self.collect({EAST: 1})[EAST][0])
        pong = self.sent(echo("fe80::1", "fe80::2", reply=True))
        self.expect(EAST, carrying(echo("fe80::2", "fe80::1")), EAST, pong)
