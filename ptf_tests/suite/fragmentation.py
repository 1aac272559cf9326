"""Rows M2 to M6: fragments (RFC 3032 3, RFC 4023 5.1, RFC 2003 5.1)."""

from itertools import permutations, product

from scapy.layers.inet import IP, IPOption, IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrFragment
from scapy.packet import Raw

from base import NO_ROOM, WHOLE_PUNTS, SwitchTest, rows
from fragment_rig import pieces
from gre import in_gre
from icmp_rig import TOO_BIG, error
from neighbors import answer, question, without_neighbors
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    FAR,
    GATEWAY,
    HEADER,
    HOST,
    KINDS,
    LOCAL,
    MPLS_KINDS,
    OURS,
    REMOTE,
    SHIM,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    WEST_SIDE,
    carried,
    for_our_site,
    inbound,
    ip,
    labelled,
    leaving,
    outbound,
    over_lsp,
    own_mac,
    peer_mac,
    switch,
    to_remote,
)

FREE = {"flags": 0, "id": 77}


def with_mtu(config, **mtus):
    for name, mtu in mtus.items():
        config["interfaces"][name]["mtu"] = mtu
    return config


@rows("M2")
class M2OnALink(SwitchTest):
    def runTest(self):
        self.configure(with_mtu(over_lsp(switch(), [21, 22]), east=600))
        for size, count in ((592, 1), (593, 2), (1500, 3)):
            cut = pieces(outbound(size=size, ttl=63, tos=0xA0, **FREE), 592)
            self.assertEqual(count, len(cut))
            leave = [labelled([21, 22], 63, self.as_handed_in(piece), tc=5) for piece in cut]
            self.expect_all(SITE, outbound(size=size, tos=0xA0, **FREE), {EAST: leave})
        # In mid-path, the packet's own TTL is left alone. A fragment keeps its place in the whole.
        for flags, offset in ((0, 0), ("MF", 0), ("MF", 100), (0, 100)):
            packet = inbound(size=1020, flags=flags, frag=offset)
            leave = [labelled([SWAPPED, 55], [8, 9], piece) for piece in pieces(packet, 592)]
            self.expect_all(WEST, labelled([TRANSIT, 55], 9, packet), {EAST: leave})


@rows("M2")
class M2OnlyCopiedOptionsRepeat(SwitchTest):
    def runTest(self):
        self.configure(with_mtu(over_lsp(switch(), []), east=100))
        copied, once = IPOption(b"\x88\x04\x12\x34"), IPOption(b"\x07\x07\x04\0\0\0\0")
        body = bytes(range(200))

        def packet(options, ttl, data, **more):
            return ip(HOST[4], FAR[4], ttl, proto=253, id=77, options=options, **more) / Raw(data)

        every = [IPOption_NOP(), once, copied]
        leave = [
            packet(every, 63, body[:64], flags="MF"),
            packet([copied], 63, body[64:136], flags="MF", frag=8),
            packet([copied], 63, body[136:], flags=0, frag=17),
        ]
        self.expect_all(SITE, packet(every, 64, body, flags=0), {EAST: leave})


@rows("M2")
class M2AtTheTail(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(with_mtu(switch(kind, outer), site=600))
            arrives = for_our_site(kind, outer, inbound(size=1000, **FREE))
            self.expect_all(CORE, arrives, {SITE: pieces(inbound(size=1000, ttl=63, **FREE), 600)})
        if not self.lacks(NO_ROOM):
            self.configure(with_mtu(switch("mpls-gre", key=5), site=600))
            payload = labelled([OURS], 9, inbound(size=1000, **FREE))
            arrives = in_gre(REMOTE[4], LOCAL[4], payload, checksum=True, key=5, sequence=3)
            self.expect_all(CORE, arrives, {SITE: pieces(inbound(size=1000, ttl=8, **FREE), 600)})


@rows("M3")
class M3SmallIpv6WithAFragmentHeader(SwitchTest):
    def runTest(self):
        self.configure(with_mtu(switch(), east=1000))

        def piece(data, offset, more):
            header = IPv6ExtHdrFragment(nh=17, id=9, offset=offset, m=more)
            return ip(FAR[6], HOST[6], proto=44) / header / Raw(data)

        body = bytes(n % 251 for n in range(1232))
        for offset, more in ((0, 0), (0, 1), (200, 0)):
            cut = piece(body[:944], offset, 1), piece(body[944:], offset + 118, more)
            leave = [labelled([SWAPPED], 8, each) for each in cut]
            self.expect_all(WEST, labelled([TRANSIT], 9, piece(body, offset, more)), {EAST: leave})
        for large in (piece(body + b"!", 0, 0), inbound(6, size=1280)):
            refusal = labelled([SWAPPED], 255, error(TOO_BIG, WEST_SIDE, large, 996, largest=996))
            self.expect(WEST, labelled([TRANSIT], 9, large), EAST, refusal, too_big=1)


class IntoTunnelTest(SwitchTest):
    def expect_inside(self, kind, outer, packet, cut):
        self.send(SITE, packet)
        frames = self.collect({CORE: len(cut)})[CORE]
        for piece, sent in zip(map(self.as_handed_in, cut), frames, strict=True):
            self.same(leaving(CORE, to_remote(kind, outer, carried(kind, piece), frames[0])), sent)


@rows("M4")
class M4MaxInitiallyLabeled(IntoTunnelTest):
    def runTest(self):
        setting = {"max_initially_labeled": 600}
        for kind, outer in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, outer) | setting)
            for size in (600, 601, 1500):
                cut = pieces(outbound(size=size, ttl=63, **FREE), 600)
                self.expect_inside(kind, outer, outbound(size=size, **FREE), cut)
            for family in FAMILIES:
                whole = outbound(family, size=1000, ttl=63)
                self.expect_inside(kind, outer, outbound(family, size=1000), [whole])
        self.configure(over_lsp(switch(), [21, 22]) | setting)
        leave = [labelled([21, 22], 63, p) for p in pieces(outbound(size=601, ttl=63, **FREE), 600)]
        self.expect_all(SITE, outbound(size=601, **FREE), {EAST: leave})
        # Neither a packet that has labels already, nor one that gets none.
        packet = inbound(size=1000, **FREE)
        self.expect(WEST, labelled([TRANSIT], 9, packet), EAST, labelled([SWAPPED], 8, packet))
        self.expect(WEST, labelled([OURS], 9, packet), SITE, inbound(size=1000, ttl=8, **FREE))


@rows("M5", "T3")
class M5NeverOrInner(IntoTunnelTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            mtu = 1500 - HEADER[outer] - SHIM[kind] - 4 * (kind != "ipip")
            large = outbound(size=mtu + 1, **FREE)
            self.configure(switch(kind, outer, fragment="never" if kind == "ipip" else None))
            self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)
            self.configure(switch(kind, outer, fragment=None if kind == "ipip" else "inner"))
            if is_cut := self.lacks(WHOLE_PUNTS):
                self.expect_drop(SITE, outbound(size=4000, **FREE), "cut_short")
            for size in (mtu, mtu + 1, 2000 if is_cut else 4000):
                cut = pieces(outbound(size=size, ttl=63, **FREE), mtu)
                self.expect_inside(kind, outer, outbound(size=size, **FREE), cut)
            for family in FAMILIES:
                large = outbound(family, size=mtu + 1)
                self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)


@rows("M5", "M9")
class M5Outer(SwitchTest):
    def expect_outside(self, port, packet, kind, outer, payload, most):
        count = len(pieces(to_remote(kind, outer, payload, bytes(80)), most))
        self.send(port, packet)
        frames = self.collect({CORE: count})[CORE]
        first = frames[0]
        if outer == 4:
            whole = to_remote(kind, 4, payload, first, flags=0, id=IP(first[14:]).id)
            number = whole.id
        else:
            whole = to_remote(
                kind, 6, payload, first[:20] + first[54:55] + first[21:54] + first[62:]
            )
            number = int.from_bytes(first[58:62])
        for piece, sent in zip(pieces(whole, most, number), frames, strict=True):
            self.same(leaving(CORE, piece), sent)
        return number

    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            labels = {400: {"swap": [401], "tunnel": "t"}} if kind != "ipip" else {}
            self.configure(with_mtu(switch(kind, outer, labels, fragment="outer"), core=1280))
            most = 1900 if self.lacks(WHOLE_PUNTS) else 3000
            inner = [(4, 1500, FREE), (6, 1280, {})] + [(4, most, {}), (6, 1500, {})] * bool(labels)
            numbers = set()
            for family, size, header in inner:
                payload = carried(kind, outbound(family, size=size, ttl=63, **header))
                packet = outbound(family, size=size, **header)
                numbers.add(self.expect_outside(SITE, packet, kind, outer, payload, 1280))
            self.assertEqual(len(inner), len(numbers))
            if labels:
                arrives, payload = (labelled([n], t, bytes(1400)) for n, t in ((400, 9), (401, 8)))
                self.expect_outside(WEST, arrives, kind, outer, payload, 1280)
                continue
            for family, size, mtu in (
                (4, 1281 - HEADER[outer], 1280 - HEADER[outer]),
                (6, 1281, 1280),
            ):
                large = outbound(family, size=size)
                self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)

        self.configure(switch("mpls-gre", fragment="outer", mtu=1000))
        payload = carried("mpls-gre", outbound(6, size=1280, ttl=63))
        self.expect_outside(SITE, outbound(6, size=1280), "mpls-gre", 4, payload, 1024)
        # What lies beyond the tunnel has an MTU too.
        config = switch("mpls-gre", fragment="outer", mtu=1000)
        config["routes"][0]["mtu"] = 1400
        self.configure(config)
        large = outbound(size=1397)
        self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, 1396), too_big=1)


@rows("M5")
class M5OuterFragmentsOverAnLsp(SwitchTest):
    def runTest(self):
        config = switch("mpls-ip", fragment="outer")
        config["routes"].append({"prefix": REMOTE[4], "push": [77], **EASTWARD})
        self.configure(config)
        self.send(SITE, outbound(size=1500))
        frames = self.collect({EAST: 2})[EAST]
        payload = carried("mpls-ip", outbound(size=1500, ttl=63))
        whole = to_remote("mpls-ip", 4, payload, bytes(80), flags=0, id=IP(frames[0][18:]).id)
        for piece, sent in zip(pieces(whole, 1496), frames, strict=True):
            self.same(leaving(EAST, labelled([77], 64, piece)), sent)


def cut_up(kind, outer, most=600, number=7, size=1400):
    header = {"flags": 0, "id": number} if outer == 4 else {}
    return pieces(for_our_site(kind, outer, inbound(size=size), **header), most, number)


@rows("M6")
class M6Reassembly(SwitchTest):
    def runTest(self):
        orders = list(permutations(range(3)))
        for n, (kind, outer) in enumerate(product(KINDS, FAMILIES)):
            self.configure(switch(kind, outer, reassemble=True))
            ours, others = cut_up(kind, outer), cut_up(kind, outer, number=8)
            *first, last = (ours[index] for index in orders[n % 6])
            for piece in (*first, others[2]):
                self.absorbed(CORE, piece)
            self.expect_drop(CORE, first[0], "duplicate_fragment")
            self.expect(CORE, last, SITE, inbound(size=1400, ttl=63))
            self.configure(switch(kind, outer))
            self.send(CORE, *ours)
            self.collect({}, needs_reassembly=3)


@rows("M6")
class M6OverlapsAndTime(SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(switch("mpls-ip", outer, reassemble=True))
            first, second, third = cut_up("mpls-ip", outer)
            self.absorbed(CORE, first)
            self.send(CORE, cut_up("mpls-ip", outer, most=592)[1])
            self.collect({}, bad_fragment=2)

            self.absorbed(CORE, second)
            self.absorbed(CORE, third)
            self.let_pass(25)
            self.expect(CORE, first, SITE, inbound(size=1400, ttl=63))
            self.absorbed(CORE, first)
            self.absorbed(CORE, second)
            self.let_pass(30)
            self.collect({}, reassembly_timeout=2)
            self.absorbed(CORE, third)
            # Only this tunnel's own fragments are kept.
            self.expect_drop(CORE, cut_up("mpls-gre", outer)[0], "needs_reassembly")
            stranger = first.copy()
            stranger.src = FAR[outer]
            self.expect_drop(CORE, stranger, "needs_reassembly")


@rows("M6", "M2", "I4")
class M6AReassembledPacketGoesThroughTheControllerAgain(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            config = with_mtu(switch(kind, outer, reassemble=True), site=1000)
            self.configure(without_neighbors(config, "site"))
            packet = for_our_site(
                kind, outer, inbound(size=1400, **FREE), **({} if outer == 6 else FREE)
            )
            first, last = pieces(packet, 800)
            self.absorbed(CORE, first)
            self.expect(CORE, last, SITE, question(own_mac(SITE), GATEWAY[4], HOST[4]))
            reply = answer(peer_mac(SITE), HOST[4], own_mac(SITE), GATEWAY[4])
            self.expect_all(SITE, reply, {SITE: pieces(inbound(size=1400, ttl=63, **FREE), 1000)})
