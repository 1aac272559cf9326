"""Row E3: IP in GRE, with and without labels (RFC 2784, RFC 7676)."""

from itertools import product

from scapy.layers.inet import IP

from base import SwitchTest, rows
from esp_rig import IN, OUT, association, key_file, opened, sealed
from fragment_rig import pieces
from gre import KEY, in_gre
from icmp_rig import HOST_UNREACHABLE, TIME_EXCEEDED, TOO_BIG, echo, error
from rig import (
    CORE,
    CORE_ROUTER,
    ETHERTYPE,
    FAMILIES,
    FAR,
    GATEWAY,
    HEADER,
    HOST,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    THEIRS,
    WEST,
    arriving,
    datagram,
    inbound,
    labelled,
    outbound,
    switch,
)

LABELLED_FAR = "10.3.0.1"


def plain_gre(outer=4, **tunnel):
    """The far site is behind `t` with no label, LABELLED_FAR with one, and label 400 is popped."""
    config = switch("ipip", outer, {400: {"pop": True, "tunnel": "t"}}, entropy=False, **tunnel)
    config["tunnels"]["t"]["type"] = "gre"
    config["routes"].append({"prefix": LABELLED_FAR, "vrf": "red", "push": THEIRS, "tunnel": "t"})
    return config


def sent(outer, packet, **fields):
    return in_gre(LOCAL[outer], REMOTE[outer], packet, proto=ETHERTYPE[packet.version], **fields)


def received(outer, packet, **fields):
    return in_gre(REMOTE[outer], LOCAL[outer], packet, proto=ETHERTYPE[packet.version], **fields)


class GreTest(SwitchTest):
    """A test of `type: gre`."""


@rows("E3", "T9")
class E3BareAndLabelled(GreTest):
    def runTest(self):
        for outer, fields in product(FAMILIES, ({}, {"key": KEY, "checksum": True})):
            self.configure(plain_gre(outer, **fields))
            for family in FAMILIES:
                leaves = sent(outer, outbound(family, size=101, ttl=63), **fields)
                self.expect(SITE, outbound(family, size=101), CORE, leaves)
                arrives = received(outer, inbound(family), sequence=5, **fields)
                self.expect(CORE, arrives, SITE, inbound(family, ttl=63))
            payload = labelled([THEIRS], 63, datagram(HOST[4], LABELLED_FAR, ttl=63))
            leaves = in_gre(LOCAL[outer], REMOTE[outer], payload, **fields)
            self.expect(SITE, datagram(HOST[4], LABELLED_FAR), CORE, leaves)
            arrives = in_gre(REMOTE[outer], LOCAL[outer], labelled([OURS], 9, inbound()), **fields)
            self.expect(CORE, arrives, SITE, inbound(ttl=8))
            leaves = sent(outer, outbound(ttl=8), **fields)
            self.expect(WEST, labelled([400], 9, outbound()), CORE, leaves)
            leaves = in_gre(LOCAL[outer], REMOTE[outer], labelled([55], 8, outbound()), **fields)
            self.expect(WEST, labelled([400, 55], 9, outbound()), CORE, leaves)


@rows("E3", "T6", "T9")
class E3Refused(GreTest):
    def runTest(self):
        self.configure(plain_gre(key=KEY))
        self.expect_drop(CORE, received(4, inbound()), "unknown_tunnel")
        self.expect_drop(CORE, received(4, inbound(), key=1), "unknown_tunnel")
        frame = arriving(CORE, received(4, inbound(), key=KEY, checksum=True))
        self.expect_drop(CORE, frame[:-1] + b"\xff", "bad_gre_checksum")
        mislabelled = in_gre(REMOTE[4], LOCAL[4], inbound(4), key=KEY, proto=ETHERTYPE[6])
        self.expect_drop(CORE, mislabelled, "bad_ip_header")
        for kind in ("mpls-gre", "ipip"):
            self.configure(switch(kind))
            self.expect_drop(CORE, received(4, inbound()), "unknown_tunnel")


@rows("E3", "T5", "T11", "T12", "T15")
class E3TheRowsOfIpip(GreTest):
    def runTest(self):
        self.configure(plain_gre(qos="uniform", ttl="inherit"))
        leaves = sent(4, outbound(tos=0xBA, ttl=63), tos=0xBA, ttl=63)
        self.expect(SITE, outbound(tos=0xBA), CORE, leaves)
        arrives = received(4, inbound(tos=2), tos=0x2B, ttl=3)
        self.expect(CORE, arrives, SITE, inbound(tos=0x2B, ttl=63))
        self.expect_drop(CORE, received(4, inbound(), tos=3), "ecn_violation")
        self.expect_drop(SITE, datagram(REMOTE[4], FAR[4]), "tunnel_loop")
        answer = sent(4, echo(GATEWAY[4], FAR[4], reply=True))
        got = self.forwarded(CORE, received(4, echo(FAR[4], GATEWAY[4])), CORE)
        self.same(bytes(answer)[44:], got[14 + 44 :])

        self.configure(plain_gre())
        expired = inbound(ttl=1)
        leaves = sent(4, error(TIME_EXCEEDED, GATEWAY, expired), tos=0xC0)
        self.expect(CORE, received(4, expired), CORE, leaves, ttl_expired=1)


@rows("E3", "M1", "M5")
class E3Size(GreTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(plain_gre(outer))
            mtu = 1500 - HEADER[outer] - 4
            self.expect(SITE, outbound(size=mtu), CORE, sent(outer, outbound(size=mtu, ttl=63)))
            big = outbound(size=mtu + 1)
            self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu), too_big=1)
            cut = [sent(outer, each) for each in pieces(outbound(size=1500, flags=0, ttl=63), mtu)]
            self.expect_all(SITE, outbound(size=1500, flags=0), {CORE: cut})
            # Under labels it is an MPLS tunnel, whose default is `never`.
            big = datagram(HOST[4], LABELLED_FAR, 1500, flags=0)
            self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu - 4), too_big=1)

        self.configure(plain_gre(fragment="outer", reassemble=True))
        big = outbound(size=1500)
        self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, 1476), too_big=1)
        self.send(SITE, outbound(size=1500, flags=0))
        self.assertEqual([1500, 44], [IP(f[14:]).len for f in self.collect({CORE: 2})[CORE]])
        self.send(CORE, *pieces(received(4, inbound(size=1500), flags=0), 1000))
        self.same(bytes(inbound(size=1500, ttl=63)), self.collect({SITE: 1})[SITE][0][14:])


@rows("E3", "I7", "M7")
class E3ErrorsAreRelayed(GreTest):
    def runTest(self):
        self.configure(plain_gre(key=KEY))
        lost = outbound(ttl=63)
        about = sent(4, lost, key=KEY)
        news = error(TOO_BIG, CORE_ROUTER, about, 1400)
        self.expect(CORE, news, SITE, error(TOO_BIG, GATEWAY, lost, 1372))
        self.assertEqual(1372, self.status()["mtu"])
        news = error(TIME_EXCEEDED, CORE_ROUTER, about)
        self.expect(CORE, news, SITE, error(HOST_UNREACHABLE, GATEWAY, lost))


@rows("E3")
class E3Keepalive(GreTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(plain_gre(outer, key=KEY))
            asks, answer = (
                in_gre(LOCAL[outer], REMOTE[outer], b"", key=KEY, proto=0, ttl=ttl)
                for ttl in (255, 254)
            )
            self.expect(CORE, received(outer, asks, key=KEY), CORE, answer)
            # Any other packet stays in the tunnel's VRF.
            stray = in_gre(LOCAL[outer], HOST[outer], b"", proto=0)
            leaves = in_gre(LOCAL[outer], HOST[outer], b"", proto=0, ttl=63)
            self.expect(CORE, received(outer, stray, key=KEY), SITE, leaves)
            leak = received(outer, datagram(LOCAL[outer], REMOTE[outer]), key=KEY)
            self.send(CORE, leak)
            self.collect({}, no_route=2)  # Nor has its error a route there.


@rows("E3", "G5")
class E3UnderEsp(GreTest):
    def runTest(self):
        spis, folder = {"send": OUT, "receive": IN}, self.folder()
        keys = {way: key_file(folder, "aes-gcm", spi) for way, spi in spis.items()}
        self.configure(plain_gre(esp=keys))
        arrives = sealed(association("aes-gcm", IN), received(4, inbound()))
        self.expect(CORE, arrives, SITE, inbound(ttl=63))
        self.expect_drop(CORE, received(4, inbound()), "clear_text")
        frame = self.forwarded(SITE, outbound(), CORE)
        self.same(bytes(sent(4, outbound(ttl=63))), opened(association("aes-gcm", OUT), frame))
