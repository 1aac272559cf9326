"""The T rows on MPLS in UDP: entropy and checksums (RFC 7510 3)."""

from itertools import product

from scapy.layers.inet import TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrFragment
from scapy.packet import Raw

from base import SwitchTest, rows
from rig import (
    CORE,
    FAMILIES,
    FAR,
    HOST,
    OURS,
    SITE,
    THEIRS,
    WEST,
    arriving,
    entropy,
    for_our_site,
    from_remote,
    inbound,
    ip,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
    tunnel,
)

INTO_TUNNEL = {400: {"swap": [401], "tunnel": "t"}}
FLOWS = 50


class EntropyTest(SwitchTest):
    def entropies(self, port, packets):
        self.send(port, *packets)
        return [entropy(frame) for frame in self.collect({CORE: len(packets)})[CORE]]


@rows("T3")
class T3EveryPartOfAFlowCounts(EntropyTest):
    def runTest(self):
        self.configure(switch(outer=6, labels=INTO_TUNNEL))
        numbers = range(2, 2 + FLOWS)
        ways = [(WEST, [labelled([400, 1000 + n], 9, b"\0" * 60) for n in numbers])]
        for family in FAMILIES:
            src, dst = HOST[family], FAR[family]
            for packets in (
                [ip(src, dst) / UDP(sport=n, dport=9) for n in numbers],
                [ip(src, dst) / TCP(sport=9, dport=n) for n in numbers],
                [ip(f"{src[:-1]}{n}", dst) / TCP() for n in numbers],
                [ip(src, f"{dst[:-1]}{n}") / TCP() for n in numbers],
                [ip(src, dst, proto=150 + n) / Raw(b"\0" * 30) for n in numbers],
            ):
                ways += [(SITE, packets), (WEST, [labelled([400, 55], 9, p) for p in packets])]
        for port, packets in ways:
            ports, flows = zip(*self.entropies(port, packets), strict=True)
            self.assertGreaterEqual(min(ports), 0xC000)
            self.assertNotIn(0, flows)
            self.assertGreaterEqual(min(len(set(ports)), len(set(flows))), FLOWS - 3)


@rows("T3")
class T3AFlowKeepsItsPort(EntropyTest):
    def runTest(self):
        self.configure(switch(outer=6, labels=INTO_TUNNEL))
        six = ip(HOST[6], FAR[6])
        forms = ({}, {"ttl": 9}, {"tos": 0xB9}, {"size": 333})
        options = outbound(options=[IPOption_NOP()] * 8, id=5)
        later = ip(HOST[4], FAR[4], proto=17, flags=0, frag=9) / Raw(b"x" * 40)
        pieces = [
            IPv6ExtHdrFragment(nh=17, m=1 - n, offset=9 * n) / Raw([b"a", b"b"][n] * 40)
            for n in (0, 1)
        ]
        flows = [
            (SITE, [*(outbound(4, **form) for form in forms), options]),
            (SITE, [outbound(6, **form) for form in forms]),
            (SITE, [outbound(flags="MF"), later]),
            (SITE, [six / piece for piece in pieces]),
            (WEST, [labelled([400, 55], 9 + n, inbound(ttl=5 + n), tc=n) for n in range(3)]),
            (WEST, [labelled([400], 9, bytes([0x45]) + bytes([n]) * 60) for n in range(3)]),
        ]
        # Twice, so that each flow also follows packets that had other headers.
        first, second = (
            [set(self.entropies(*flow)) for flow in order] for order in (flows, flows[::-1])
        )
        self.assertEqual([1] * len(flows), [len(each) for each in first])
        self.assertEqual(first, second[::-1])


@rows("T3")
class T3AnySourcePortIsAccepted(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for sport in (0, 53, 6635, 65535):
            self.expect(
                CORE, for_our_site("mpls-udp", 4, inbound(), sport=sport), SITE, inbound(ttl=63)
            )


@rows("T8")
class T8NoEntropy(EntropyTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(switch(outer=outer, entropy=False))
            found = self.entropies(SITE, [outbound(sport=n) for n in range(1, 21)])
            ((port, flow_label),) = set(found)
            self.assertEqual((0xC000, 0), (port & 0xC000, flow_label))


@rows("T4")
class T4ChecksumSent(SwitchTest):
    def runTest(self):
        # The sum has to cover every header that the parser took apart.
        foreign = tunnel("mpls-udp", HOST[4], FAR[4], labelled(list(range(20, 30)), 9, inbound()))
        nested = tunnel(
            "mpls-gre", HOST[6], FAR[6], labelled([20], 9, inbound(options=[IPOption_NOP()] * 4))
        )
        packets = [
            outbound(size=101),
            outbound(6),
            outbound(options=[IPOption_NOP()] * 12),
            foreign,
            nested,
        ]
        for outer, summed in product(FAMILIES, (True, False)):
            self.configure(switch(outer=outer, udp_checksum=summed))
            for packet in packets:
                sent, older = self.forwarded(SITE, packet, CORE), packet.copy()
                setattr(older, "ttl" if packet.version == 4 else "hlim", 63)
                expected = to_remote("mpls-udp", outer, labelled([THEIRS], 63, older), sent, summed)
                self.same(leaving(CORE, expected), sent)


@rows("T4")
class T4ZeroIsSentAsAllOnes(SwitchTest):
    def runTest(self):
        for outer, at in ((4, 40), (6, 60)):
            self.configure(switch(outer=outer, labels=INTO_TUNNEL, udp_checksum=True))
            checksum = b"\0\0"
            # A packet that ends in its own checksum sums to 0.
            for _ in range(2):
                sent = self.forwarded(WEST, labelled([400], 9, b"\0" * 58 + checksum), CORE)
                checksum = sent[at : at + 2]
            self.assertEqual(b"\xff\xff", checksum)


@rows("T4")
class T4ChecksumVerified(SwitchTest):
    def runTest(self):
        for outer, setting in product(FAMILIES, (True, False)):
            self.configure(switch(outer=outer, udp_checksum=setting))
            good = arriving(CORE, for_our_site("mpls-udp", outer, inbound(size=101)))
            self.expect(CORE, good, SITE, inbound(size=101, ttl=63))
            # The source port, the label, the inner header and the last byte.
            for at in (-113, -103, -93, -1):
                bad = bytearray(good)
                bad[at] ^= 0x10
                self.expect_drop(CORE, bytes(bad), "bad_udp_checksum")
            payload = labelled([OURS], 64, inbound())
            sum_at_port_0 = bytes(from_remote("mpls-udp", outer, payload, sport=0))[-106:-104]
            ones = from_remote("mpls-udp", outer, payload, sport=int.from_bytes(sum_at_port_0))
            self.assertEqual(b"\xff\xff", bytes(ones)[-106:-104])
            self.expect(CORE, ones, SITE, inbound(ttl=63))


@rows("T7")
class T7ZeroChecksum(SwitchTest):
    def runTest(self):
        def counted():
            return self.traffic()["tunnels"].get("t", {}).get("zero_checksum", 0)

        unsummed = {
            outer: for_our_site("mpls-udp", outer, inbound(), checksum=0) for outer in FAMILIES
        }
        self.configure(switch(outer=6))
        before = counted()
        self.expect_drop(CORE, unsummed[6], "zero_udp_checksum")
        self.configure(switch(outer=4, udp_checksum=True))
        self.expect(CORE, unsummed[4], SITE, inbound(ttl=63))
        self.configure(switch(outer=6, udp_checksum=False))
        self.expect(CORE, for_our_site("mpls-udp", 6, inbound()), SITE, inbound(ttl=63))
        self.expect(CORE, unsummed[6], SITE, inbound(ttl=63))
        self.assertEqual(before + 1, counted())
