"""Row E2: the TCP MSS clamp (RFC 4459 3.2, RFC 6691)."""

from itertools import product

from scapy.layers.inet import TCP, IPOption
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, PadN
from scapy.packet import Raw

from base import SwitchTest, rows
from fragment_rig import pieces
from icmp_rig import TOO_BIG
from inside import from_the_core
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    FAR,
    HEADER,
    HOST,
    KINDS,
    LOCAL,
    REMOTE,
    SHIM,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    carried,
    for_our_site,
    ip,
    labelled,
    over_lsp,
    switch,
    to_remote,
    tunnel,
)

NOP, SCALE, SACK = b"\1", b"\3\3\7", b"\4\2"
EXPERIMENT = b"\xfe\x20" + b"\2\4\5\xb4" * 7 + bytes(2)  # Its data only looks like an MSS.
# What stands before the MSS, and after it.
FIRST, ODD, LAST = (b"", NOP * 2 + SACK), (SCALE, NOP), (NOP * 2 + SACK + EXPERIMENT, b"")


def syn(src, dst, mss=1460, place=FIRST, flags="S", extensions=(), data=b"", **header):
    options = place[0] + (b"\2\4" + mss.to_bytes(2) if mss else b"") + place[1]
    packet = ip(src, dst, **header)
    for each in extensions:
        packet /= each
    segment = TCP(sport=40000, dport=80, flags=flags, dataofs=5 + len(options) // 4)
    return packet / segment / Raw(options + data)


def out(family, *arguments, **options):
    return syn(HOST[family], FAR[family], *arguments, **options)


def back(family, *arguments, **options):
    return syn(FAR[family], HOST[family], *arguments, flags="SA", **options)


def clamped(config, **limits):
    for name, limit in limits.items():
        config["interfaces"][name]["tcp_mss"] = limit
    return config


class MssTest(SwitchTest):
    def into_tunnel(self, packet, expected, kind="mpls-udp", outer=4, **options):
        sent = self.forwarded(SITE, packet, CORE)
        payload = carried(kind, expected)
        self.same(bytes(to_remote(kind, outer, payload, sent, **options)), sent[14:])


@rows("E2")
class E2BothWays(MssTest):
    def runTest(self):
        for kind, outer in zip(KINDS, (4, 6, 6, 4), strict=True):
            self.configure(clamped(switch(kind, outer), site=1300))
            for family, place in product(FAMILIES, (FIRST, ODD, LAST)):
                for mss, wanted in ((1460, 1300), (1299, 1299)):
                    leaves = out(family, wanted, place, ttl=63)
                    self.into_tunnel(out(family, mss, place), leaves, kind, outer)
                arrives = for_our_site(kind, outer, back(family, 65535, place))
                self.expect(CORE, arrives, SITE, back(family, 1300, place, ttl=63))


@rows("E2")
class E2TheUsualSynNeedsNoController(MssTest):
    def runTest(self):
        self.configure(clamped(switch(udp_checksum=True), site=1300))
        before, long = self.agent.punts_served, IPv6ExtHdrDestOpt(options=PadN(optdata=bytes(20)))
        for family, more in (
            (4, {"data": b"fast open"}),
            (4, {"options": [IPOption(b"\x88\x04\x12\x34")]}),
            (6, {"extensions": [long]}),
            (6, {"extensions": [IPv6ExtHdrHopByHop()]}),
            (6, {"extensions": [IPv6ExtHdrHopByHop(), long]}),
            (6, {"extensions": [IPv6ExtHdrFragment(id=5)]}),
        ):
            self.into_tunnel(out(family, **more), out(family, 1300, ttl=63, **more), summed=True)
            arrives = for_our_site("mpls-udp", 4, back(family, **more))
            self.expect(CORE, arrives, SITE, back(family, 1300, ttl=63, **more))
        self.assertEqual(before, self.agent.punts_served)


@rows("E2")
class E2TheFirstFragmentOfASyn(MssTest):
    def runTest(self):
        self.configure(clamped(over_lsp(switch(), [THEIRS]), site=1300))
        for family, place in product(FAMILIES, (FIRST, ODD)):
            whole = [
                out(family, mss, place, data=bytes(range(200)), ttl=ttl)
                for mss, ttl in ((1460, 64), (1300, 63))
            ]
            if family == 4:
                for packet in whole:
                    packet[0].flags = 0
            for arrives, leaves in zip(*(pieces(each, 200) for each in whole), strict=True):
                self.expect(SITE, arrives, EAST, labelled([THEIRS], 63, leaves))


@rows("E2", "L11", "T6")
class E2NothingElseChanges(MssTest):
    def runTest(self):
        opaque = {400: {"swap": [SWAPPED], "payload": "opaque", **EASTWARD}}
        self.configure(clamped(switch(labels=opaque), site=1300, west=1300))
        for more in (
            {"flags": "A"},
            {"mss": 0, "place": (b"", b"")},
            {"mss": 0, "place": (b"", b""), "data": b"\2\4\5\xb4"},
            {"mss": 0},
            {"place": (b"\0\0\0\0", b"")},  # After the end of the list.
            {"place": (b"\x08\0\1\1", b"")},  # After an option of length 0.
        ):
            self.into_tunnel(out(4, **more), out(4, ttl=63, **more))
        self.expect(WEST, labelled([400], 9, back(4)), EAST, labelled([SWAPPED], 8, back(4)))
        passing = [tunnel("ipip", "172.16.3.2", REMOTE[4], back(4), ttl=ttl) for ttl in (9, 8)]
        self.expect(WEST, passing[0], CORE, passing[1])


@rows("E2")
class E2UnderLabelsAndTunnels(MssTest):
    def runTest(self):
        config = clamped(switch(), core=1200, east=1100, site=1300)
        self.configure(config)
        for place in (FIRST, ODD):
            self.into_tunnel(out(4, 1460, place), out(4, 1200, place, ttl=63))
            arrives = for_our_site("mpls-udp", 4, back(6, 1460, place))
            self.expect(CORE, arrives, SITE, back(6, 1200, place, ttl=63))
            arrives = labelled([TRANSIT, 55], 9, back(4, 1460, place))
            self.expect(WEST, arrives, EAST, labelled([SWAPPED, 55], [8, 9], back(4, 1100, place)))

        config["tunnels"]["t"]["type"] = "mpls-ip"
        config["routes"].append({"prefix": REMOTE[4], "push": [77], **EASTWARD})
        self.configure(config)
        payload = carried("mpls-ip", out(4, 1100, ttl=63))
        leaves = labelled([77], 64, tunnel("mpls-ip", LOCAL[4], REMOTE[4], payload))
        self.expect(SITE, out(4), EAST, leaves)


@rows("E2", "M7")
class E2Auto(MssTest):
    def runTest(self):
        for kind, outer in zip(KINDS, (4, 6, 4, 6), strict=True):
            self.configure(clamped(switch(kind, outer), site="auto"))
            for path_mtu in (1500, 1400):
                if path_mtu < 1500:
                    self.send(CORE, from_the_core(TOO_BIG, kind, outer, path_mtu))
                    self.collect({SITE: 1})
                for family, place in zip(FAMILIES, (FIRST, ODD), strict=True):
                    room = path_mtu - HEADER[outer] - SHIM[kind] - 4 * (kind != "ipip")
                    leaves = out(family, room - HEADER[family] - 20, place, ttl=63)
                    self.into_tunnel(out(family, 9000, place), leaves, kind, outer)

        self.configure(clamped(over_lsp(switch(), [16, 17], mtu=1400), site="auto", west="auto"))
        self.expect(SITE, out(4), EAST, labelled([16, 17], 63, out(4, 1352, ttl=63)))
        arrives = labelled([TRANSIT, 55], 9, back(4))
        self.expect(WEST, arrives, EAST, labelled([SWAPPED, 55], [8, 9], back(4, 1452)))


@rows("E2", "M5")
class E2ASynThatIsAlsoTooBig(MssTest):
    def runTest(self):
        self.configure(clamped(switch("mpls-ip", mtu=200, fragment="outer"), site=1300))
        for place in (FIRST, ODD):
            self.send(SITE, out(4, 1460, place, data=bytes(250)))
            sent = self.collect({CORE: 2})[CORE]
            leaves = carried("mpls-ip", out(4, 1300, place, data=bytes(250), ttl=63))
            self.same(bytes(leaves), b"".join(frame[34:] for frame in sent))
