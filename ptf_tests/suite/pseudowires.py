"""Rows P1 to P4: Ethernet pseudowires (RFC 4448, RFC 4385, RFC 6391)."""

from itertools import product

from scapy.layers.inet import IP, defragment
from scapy.packet import Raw

from base import rows
from esp_rig import IN, OUT, association, key_file, opened, sealed
from fragment_rig import pieces
from icmp_rig import TOO_BIG, error
from neighbors import answer
from pseudowire_rig import (
    MISLEADING_MACS,
    NEAR,
    PLAIN_MAC,
    THERE,
    WORD,
    PseudowireTest,
    frame,
    odd_frames,
    outer_tag,
    wired,
)
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    FAMILIES,
    HEADER,
    MPLS_KINDS,
    REMOTE,
    SHIM,
    SITE,
    WEST,
    entropy,
    from_remote,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    to_remote,
)
from service_rig import ByWorker


@rows("P1")
class P1AnyFrame(PseudowireTest):
    """The UDP checksum covers every header that the parser may have taken the frame apart into."""

    def runTest(self):
        for control_word in (True, False):
            self.use(outer=6, control_word=control_word)
            before = self.traffic().get("pseudowires", {}).get("site", {"sent": 0, "received": 0})
            self.goes(frames := odd_frames())
            self.comes(frames)
            after = {way: count + len(frames) for way, count in before.items()}
            self.assertEqual({"site": after}, self.traffic()["pseudowires"])


@rows("P1")
class P1EveryTunnel(PseudowireTest):
    def runTest(self):
        for kind, outer in product(MPLS_KINDS, FAMILIES):
            self.use(kind, outer)
            self.goes([frame()])
            self.comes([frame()])
        config = wired("mpls-gre")
        config["tunnels"]["t"]["type"] = "gre"
        self.configure(config)
        self.tunnel = "mpls-gre", 4
        self.goes([frame()])
        self.comes([frame()])


@rows("P1")
class P1OverAnLsp(PseudowireTest):
    def runTest(self):
        config = wired(push=[16002, THERE], **EASTWARD)
        config["labels"][16001] = {"pop": True}
        self.configure(config)
        self.expect(SITE, frame(), EAST, labelled([16002, THERE], 255, WORD + frame()))
        for above in ([], [16001], [0], [16001, 7, 5555]):
            self.expect(WEST, labelled([*above, NEAR], 9, WORD + frame()), SITE, frame())
        self.expect_drop(WEST, labelled([NEAR], 1, WORD + frame()), "ttl_expired")

        config = wired(push=[THERE], recursive=REMOTE[4])
        config["routes"].append({"prefix": REMOTE[4], "push": [16002], **EASTWARD})
        self.configure(config)
        self.expect(SITE, frame(), EAST, labelled([16002, THERE], 255, WORD + frame()))


@rows("P1", "T1")
class P1ATunnelUnderLabels(PseudowireTest):
    """The tunnel's packet is parsed again on its second pass, and at the tail before it."""

    def runTest(self):
        config = wired(control_word=False)
        config["routes"].append({"prefix": REMOTE[4], "push": [16002], **EASTWARD})
        config["labels"][16001] = {"pop": True}
        self.configure(config)
        for customer in (frame(dst=mac) for mac in (*MISLEADING_MACS, "ff:ff:ff:ff:ff:ff")):
            got = self.forwarded(SITE, customer, EAST)
            inner = to_remote("mpls-udp", 4, labelled([THERE], 255, customer), got[4:])
            self.same(leaving(EAST, labelled([16002], 64, inner)), got)
            back = from_remote("mpls-udp", 4, labelled([NEAR], 255, customer))
            self.expect(WEST, labelled([16001], 9, back), SITE, customer)


@rows("P1")
class P1Vlans(PseudowireTest):
    def runTest(self):
        for control_word in (True, False):
            macs = (PLAIN_MAC, *MISLEADING_MACS)
            self.use(vlan=7, control_word=control_word)
            bare = [frame(dst=mac, tags=own) for mac in macs for own in ([], [9])]
            tagged = [frame(dst=mac, tags=[7, *own]) for mac in macs for own in ([], [9])]
            self.goes(tagged, bare)
            self.comes(bare, tagged)
        for tags in ([], [8], [8, 7]):
            self.expect_drop(SITE, frame(tags=tags), "unknown_interface")
        self.expect_drop(SITE, frame(Raw(bytes(50)), 0x88B5), "not_service_port")

        self.use(vlan=[7, 8])
        self.goes([frame(tags=[outer_tag(7), 8, 9])], [frame(tags=[9])])
        self.comes([frame()], [frame(tags=[outer_tag(7), 8])])
        self.expect_drop(SITE, frame(tags=[7]), "unknown_interface")


@rows("P1")
class P1WhatIsRefused(PseudowireTest):
    def runTest(self):
        self.use()
        for first in (b"\x20", b"\x45", b"\x60", b"\xf0"):
            self.expect_drop(CORE, self.from_afar(first + WORD[1:] + frame()), "malformed")
        self.expect_drop(CORE, self.from_afar(WORD + frame()[:13]), "malformed")
        self.expect_drop(CORE, self.from_afar(WORD + frame(), [NEAR, 5555]), "wrong_payload")
        # The rest of a control word is not looked at.
        self.expect(CORE, self.from_afar(b"\x0f\xff\xff\xff" + frame()), SITE, frame())


@rows("P1", "R7")
class P1Down(PseudowireTest):
    def runTest(self):
        config = wired(push=[THERE], **EASTWARD)
        config["interfaces"]["east"]["enabled"] = False
        self.configure(config)
        self.expect_drop(SITE, frame(dst=own_mac(SITE)), "pseudowire_down")
        self.expect_drop(WEST, labelled([NEAR], 9, WORD + frame()), "unknown_label")

        config = wired()
        config["interfaces"]["site"]["enabled"] = False
        self.configure(config)
        self.expect_drop(SITE, frame(), "unknown_interface")
        self.expect_drop(WEST, labelled([NEAR], 9, WORD + frame()), "unknown_label")


@rows("P1", "I4")
class P1WaitsForItsNeighbour(PseudowireTest):
    def runTest(self):
        config = wired(push=[THERE], **EASTWARD)
        config["interfaces"]["east"]["neighbors"] = {}
        self.configure(config)
        customer = frame(outbound(size=33)) + b"padding and more"
        self.assertEqual(b"\x08\x06", self.forwarded(SITE, customer, EAST)[12:14])
        reply = answer(peer_mac(EAST), EAST_ROUTER, own_mac(EAST), "172.16.4.1")
        self.expect(EAST, reply, EAST, labelled([THERE], 255, WORD + customer))


@rows("P1", "G5")
class P1UnderEsp(PseudowireTest):
    def runTest(self):
        spis, folder = {"send": OUT, "receive": IN}, self.folder()
        keys = {way: key_file(folder, "aes-gcm", spi) for way, spi in spis.items()}
        self.use("mpls-gre", tunnel={"esp": keys}, secured=True, **{"from": "t"})
        arrives = sealed(association("aes-gcm", IN), self.from_afar(WORD + frame()))
        self.expect(CORE, arrives, SITE, frame())
        self.expect_drop(WEST, labelled([NEAR], 9, WORD + frame()), "clear_text")
        got = self.forwarded(SITE, frame(), CORE)
        wanted = to_remote("mpls-gre", 4, labelled([THERE], 255, WORD + frame()), got)
        self.same(bytes(wanted), opened(association("aes-gcm", OUT), got))


FLOWS = 16


def flows():
    """Two frames each, of some flows of each family and of some that are not IP."""
    for number, size in product(range(FLOWS), (100, 101)):
        mac = f"02:00:00:{size:02x}:aa:01"
        yield frame(outbound(4, sport=number, size=size, ttl=size), src=mac, tags=[size])
    for number, size in product(range(FLOWS), (100, 101)):
        yield frame(outbound(6, sport=number, size=size))
    for number, size in product(range(FLOWS), (100, 101)):
        yield frame(Raw(bytes([size]) * size), 0x9000, src=f"02:00:00:00:bb:{number:02x}")


@rows("P2")
class P2FlowLabels(PseudowireTest):
    def runTest(self):
        self.use(flow_label=True)
        self.send(SITE, *flows())
        sent = self.collect({CORE: 6 * FLOWS})[CORE]
        labels = [int.from_bytes(got[46:49]) >> 4 for got in sent]
        for customer, label, got in zip(flows(), labels, sent, strict=True):
            self.same(bytes(labelled([THERE, label], [255, 1], WORD + customer)), got[42:])
        self.assertGreaterEqual(min(labels), 16)
        for values in (labels, [entropy(got)[0] for got in sent]):
            self.assertEqual(values[::2], values[1::2])
            self.assertGreaterEqual(len(set(values)), 3 * FLOWS - 2)

        for stack in ([NEAR, 16], [NEAR, 0xFFFFF], [NEAR], [0, NEAR, NEAR]):
            self.expect(CORE, self.from_afar(WORD + frame(), stack), SITE, frame())
        for stack in ([NEAR, 13], [NEAR, 0], [NEAR, 16, 17], [NEAR, *range(16, 26)]):
            self.expect_drop(CORE, self.from_afar(WORD + frame(), stack), "wrong_payload")


@rows("P2", "T16", "R3")
class P2Paths(PseudowireTest):
    def runTest(self):
        paths = [{"tunnel": "t", "push": [THERE]}, {"push": [16002, THERE], **EASTWARD}]
        self.configure(wired(paths=paths))
        self.send(SITE, *flows())
        ports = {}
        while len(ports) < 6 * FLOWS and (heard := self.poll(10)):
            ports[heard[1][26 if heard[0] == EAST else 50 :]] = heard[0]
        taken = [ports[customer] for customer in flows()]
        self.assertEqual(taken[::2], taken[1::2])
        self.assertGreater(min(map(taken.count, (CORE, EAST))), FLOWS)

        paths[1]["backup"] = True
        for is_enabled, port in ((True, CORE), (False, EAST)):
            self.configure(wired(paths=paths, tunnel={"enabled": is_enabled}))
            self.send(SITE, *list(flows())[:FLOWS])
            self.collect({port: FLOWS})


@rows("P3")
class P3AtTheHead(PseudowireTest):
    def runTest(self):
        for kind, outer, flow_label in (("mpls-udp", 4, False), ("mpls-gre", 6, True)):
            self.use(kind, outer, flow_label=flow_label, vlan=7)
            size = 1500 - HEADER[outer] - SHIM[kind] - 4 - 4 * flow_label - 4 - 14
            got = self.forwarded(SITE, frame(outbound(size=size), tags=[7]), CORE)
            self.assertEqual(1514, len(got))
            for big in (outbound(size=size + 1), outbound(size=size + 1, flags=0)):
                self.expect_drop(SITE, frame(big, tags=[7]), "frame_too_big")
            self.expect_drop(SITE, frame(outbound(size=size), tags=[7]) + b"\0", "frame_too_big")

        self.configure(wired(push=[THERE], mtu=1000, **EASTWARD))
        self.assertEqual(1014, len(self.forwarded(SITE, frame(outbound(size=978)), EAST)))
        self.expect_drop(SITE, frame(outbound(size=979)), "frame_too_big")


@rows("P3", "M7")
class P3APathMtuIsLearned(PseudowireTest):
    def runTest(self):
        self.use()
        big = frame(outbound(size=1400))
        self.absorbed(
            CORE, error(TOO_BIG, CORE_ROUTER, IP(self.forwarded(SITE, big, CORE)[14:]), 1400)
        )
        self.expect_drop(SITE, big, "frame_too_big")
        self.goes([frame(outbound(size=1350))])


@rows("P3")
class P3AtTheTail(PseudowireTest):
    def runTest(self):
        for control_word in (True, False):
            config = wired(control_word=control_word)
            config["interfaces"]["site"]["mtu"] = 1000
            self.configure(config)
            self.tunnel, self.word = ("mpls-udp", 4), WORD * control_word
            macs = PLAIN_MAC, *MISLEADING_MACS[::3]
            for mac, tags in product(macs, ([], [5], [outer_tag(5), 6])):
                self.comes([frame(outbound(size=1000), dst=mac, tags=tags)])
                big = self.word + frame(outbound(size=1001), dst=mac, tags=tags)
                self.expect_drop(CORE, self.from_afar(big), "frame_too_big")


@rows("P3", "M5", "M6")
class P3OuterFragments(PseudowireTest):
    def runTest(self):
        keys = {"fragment": "outer", "reassemble": True, "udp_checksum": True}
        self.use(tunnel=keys)
        big = frame(outbound(size=1500))
        self.send(SITE, big)
        (whole,) = defragment([IP(each[14:]) for each in self.collect({CORE: 2})[CORE]])
        payload = labelled([THERE], 255, WORD + big)
        wanted = to_remote("mpls-udp", 4, payload, bytes(14) + bytes(whole), summed=True)
        self.same(bytes(wanted)[20:], bytes(whole)[20:])
        self.send(
            CORE,
            *pieces(from_remote("mpls-udp", 4, labelled([NEAR], 9, WORD + big), flags=0), 1000),
        )
        self.same(big, self.collect({SITE: 1})[SITE][0])

        self.use(tunnel=keys, mtu=1500)
        self.expect_drop(SITE, big, "frame_too_big")


@rows("P3")
class P3OuterFragmentsByAWorker(ByWorker, P3OuterFragments):
    """The same, with a service port."""


@rows("P4")
class P4TheAssociatedChannel(PseudowireTest):
    def runTest(self):
        self.use(flow_label=True)
        for message, labels in product((b"", frame()), ([NEAR], [NEAR, 5555])):
            before = self.agent.punts_served
            packet = self.from_afar(b"\x10\0\0\x21" + message, labels)
            self.expect_drop(CORE, packet, "associated_channel")
            self.assertEqual(before + 1, self.agent.punts_served)
        self.expect_drop(CORE, self.from_afar(WORD + frame(), [1, NEAR]), "associated_channel")

        # With no control word, that nibble is the start of a MAC address.
        self.use(control_word=False)
        self.comes([frame(dst="10:00:00:21:00:02")])
