"""The T rows on what a tunnel's head sends and its tail accepts: RFC 4023, 7510 and 2003."""

from itertools import product

from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import HBHOptUnknown, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import TOO_BIG, error
from rig import (
    CORE,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    KINDS,
    LOCAL,
    MPLS_KINDS,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    arriving,
    carried,
    for_our_site,
    from_remote,
    inbound,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
    tunnel,
)

INTO_TUNNEL = {400: {"swap": [401], "tunnel": "t"}, 410: {"pop": True, "tunnel": "t"}}


class TunnelTest(SwitchTest):
    def expect_tunnelled(self, port, packet, kind, outer, payload, **header):
        sent = self.forwarded(port, packet, CORE)
        self.same(leaving(CORE, to_remote(kind, outer, payload, sent, **header)), sent)


@rows("T1", "T2")
class T1HeadAndTail(TunnelTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            for family, size in product(FAMILIES, (100, 101)):
                payload = carried(kind, outbound(family, size=size, ttl=63))
                self.expect_tunnelled(SITE, outbound(family, size=size), kind, outer, payload)
                arrives = for_our_site(kind, outer, inbound(family, size=size), ttl=5)
                self.expect(CORE, arrives, SITE, inbound(family, size=size, ttl=63))


@rows("T1")
class T1LabelledPackets(TunnelTest):
    def runTest(self):
        packet = inbound()
        for kind, outer in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, outer, INTO_TUNNEL, ttl=17))
            for top, left in ((400, [401, 55]), (410, [55])):
                arrives, payload = (
                    labelled([top, 55], 9, packet),
                    labelled(left, [8, 9][: len(left)], packet),
                )
                self.expect_tunnelled(WEST, arrives, kind, outer, payload, ttl=17)
            arrives = from_remote(kind, outer, labelled([TRANSIT], 9, packet))
            self.expect(CORE, arrives, EAST, labelled([SWAPPED], 8, packet))
            if self.lacks(NO_ROOM):  # The other targets follow row E4.
                self.expect_drop(WEST, labelled([410], 9, packet), "wrong_payload")


@rows("T1", "T2")
class T1FromOneTunnelIntoAnother(TunnelTest):
    def runTest(self):
        ways = list(product(MPLS_KINDS, FAMILIES))
        for kind, outer in ways:
            config = switch(kind, outer, INTO_TUNNEL)
            for other, family in product(KINDS, FAMILIES):
                if (other, family) != (kind, outer):
                    ends = {"local": LOCAL[family], "remote": REMOTE[family]}
                    vrf = {"vrf": "red"} if other == "ipip" else {}
                    config["tunnels"][f"{other}{family}"] = {"type": other, **ends, **vrf}
            self.configure(config)
            for way in ways:
                arrives = from_remote(*way, labelled([400], 9, inbound()))
                self.expect_tunnelled(CORE, arrives, kind, outer, labelled([401], 8, inbound()))
            arrives = from_remote("ipip", 6, outbound())
            self.expect_tunnelled(CORE, arrives, kind, outer, carried(kind, outbound(ttl=63)))


@rows("T1")
class T1TunnelOverAnLsp(SwitchTest):
    def runTest(self):
        config = switch("mpls-udp", 6)
        config["routes"].append({"prefix": REMOTE[6], "push": [77], **EASTWARD})
        self.configure(config)
        sent = self.forwarded(SITE, outbound(), EAST)
        inner = to_remote("mpls-udp", 6, carried("mpls-udp", outbound(ttl=63)), sent[4:])
        self.same(leaving(EAST, labelled([77], 64, inner)), sent)


@rows("T1", "M1")
class T1TunnelInATunnel(SwitchTest):
    def runTest(self):
        config = switch("mpls-gre", 6)
        config["tunnels"]["under"] = {"type": "ipip", "local": LOCAL[4], "remote": REMOTE[4]}
        config["routes"].append({"prefix": REMOTE[6], "tunnel": "under"})
        self.configure(config)
        mtu = 1500 - 20 - 40 - 4 - 4
        sent = self.forwarded(SITE, outbound(size=mtu), CORE)
        payload = carried("mpls-gre", outbound(size=mtu, ttl=63))
        inner = to_remote("mpls-gre", 6, payload, sent[20:])
        self.same(leaving(CORE, to_remote("ipip", 4, inner, sent)), sent)
        large = outbound(size=mtu + 1)
        self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)


@rows("T2")
class T2IpInIp(TunnelTest):
    def runTest(self):
        for outer in FAMILIES:
            config = switch("ipip", outer, {410: INTO_TUNNEL[410]}) | {"icmp": {"rate": 0}}
            self.configure(config)
            for family, ttl in product(FAMILIES, (0, 1)):
                self.expect_drop(
                    CORE, from_remote("ipip", outer, inbound(family, ttl=ttl)), "ttl_expired"
                )
            self.expect(
                CORE, from_remote("ipip", outer, inbound(ttl=2), ttl=1), SITE, inbound(ttl=1)
            )
            self.expect_tunnelled(
                WEST, labelled([410], 9, inbound()), "ipip", outer, inbound(ttl=8)
            )
            self.expect_drop(WEST, labelled([410, 55], 9, inbound()), "wrong_payload")
            # Protocol 4 says IPv4.
            lie = from_remote("ipip", outer, inbound(6))
            setattr(lie, "proto" if outer == 4 else "nh", 4)
            self.expect_drop(CORE, lie, "bad_ip_header")


@rows("T5")
class T5DontFragment(TunnelTest):
    def runTest(self):
        for kind in KINDS:
            self.configure(switch(kind))
            self.expect_tunnelled(
                SITE, outbound(flags=0), kind, 4, carried(kind, outbound(flags=0, ttl=63))
            )
            self.configure(switch(kind, fragment="outer"))
            identifications = set()
            for flags in (0, 0, 0, "DF"):
                sent = self.forwarded(SITE, outbound(flags=flags), CORE)
                header = {
                    "id": int.from_bytes(sent[18:20]),
                    "flags": flags if kind == "ipip" else 0,
                }
                payload = carried(kind, outbound(flags=flags, ttl=63))
                self.same(leaving(CORE, to_remote(kind, 4, payload, sent, **header)), sent)
                identifications.add(header["id"])
            self.assertEqual(4, len(identifications))


@rows("T6")
class T6OnlyTheConfiguredTunnel(SwitchTest):
    def runTest(self):
        payload, stranger = labelled([OURS], 64, inbound()), {4: "10.255.0.3", 6: "2001:db8:ff::3"}
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer) | {"icmp": {"rate": 0}})
            for other in KINDS:
                inside = inbound() if other == "ipip" else payload
                source = stranger[outer] if other == kind else REMOTE[outer]
                self.expect_drop(
                    CORE, tunnel(other, source, LOCAL[outer], inside), "unknown_tunnel"
                )
            # In the VRF red, the tunnel's address is nobody's.
            self.expect_drop(SITE, for_our_site(kind, outer, inbound()), "no_route")


@rows("T6")
class T6OtherRoutersTunnels(SwitchTest):
    def runTest(self):
        self.configure(switch())
        for kind in KINDS:
            inside = inbound() if kind == "ipip" else labelled([OURS], 1, inbound())
            # Not even a wrong UDP checksum is this router's business.
            both = [tunnel(kind, REMOTE[4], EAST_ROUTER, inside, checksum=1, ttl=t) for t in (9, 8)]
            self.expect(CORE, both[0], EAST, both[1])


@rows("T6")
class T6RemotePrefix(SwitchTest):
    def runTest(self):
        config = switch()
        config["tunnels"]["many"] = {"type": "mpls-gre", "local": LOCAL[4], "remote": "10.8.0.0/23"}
        self.configure(config)
        payload = labelled([OURS], 64, inbound())
        self.expect(
            CORE, tunnel("mpls-gre", "10.8.1.255", LOCAL[4], payload), SITE, inbound(ttl=63)
        )
        self.expect_drop(CORE, tunnel("mpls-gre", "10.8.2.0", LOCAL[4], payload), "unknown_tunnel")


@rows("T6")
class T6FragmentsAreNotOpened(SwitchTest):
    def runTest(self):
        self.configure(switch("mpls-ip", 4))
        self.expect_drop(
            CORE, for_our_site("mpls-ip", 4, inbound(), flags="MF"), "needs_reassembly"
        )
        self.configure(switch("mpls-ip", 6))
        piece = for_our_site("mpls-ip", 6, inbound())
        piece.nh, piece.payload = 44, IPv6ExtHdrFragment(nh=137, m=1) / piece.payload
        self.expect_drop(CORE, piece, "needs_reassembly")


@rows("T11")
class T11OuterDscp(TunnelTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            for setting, dscp in (("inherit", 46 if kind == "ipip" else 40), (11, 11)):
                self.configure(switch(kind, outer, dscp=setting))
                payload = carried(kind, outbound(tos=46 << 2, ttl=63), tc=5)
                self.expect_tunnelled(
                    SITE, outbound(tos=46 << 2), kind, outer, payload, tos=dscp << 2
                )
        self.configure(switch("mpls-ip", 4, INTO_TUNNEL))
        arrives, payload = (
            labelled([410, 55], 9, inbound(), [1, 6]),
            labelled([55], 8, inbound(), 6),
        )
        self.expect_tunnelled(WEST, arrives, "mpls-ip", 4, payload, tos=48 << 2)


@rows("T12")
class T12Ecn(TunnelTest):
    # RFC 6040 figure 4: by inner ECN, and then by outer.
    DECAPSULATED = ((0, 0, 0, None), (1, 1, 1, 3), (2, 1, 2, 3), (3, 3, 3, 3))

    def runTest(self):
        for outer, family in ((4, 6), (6, 4)):
            self.configure(switch("ipip", outer))
            for inner, row in enumerate(self.DECAPSULATED):
                payload = outbound(family, tos=inner, ttl=63)
                self.expect_tunnelled(
                    SITE, outbound(family, tos=inner), "ipip", outer, payload, tos=inner
                )
                for mark, result in enumerate(row):
                    arrives = from_remote("ipip", outer, inbound(family, tos=inner), tos=mark)
                    if result is None:
                        self.expect_drop(CORE, arrives, "ecn_violation")
                    else:
                        self.expect(CORE, arrives, SITE, inbound(family, tos=result, ttl=63))
        self.configure(switch("mpls-ip"))
        self.expect_tunnelled(
            SITE, outbound(tos=3), "mpls-ip", 4, carried("mpls-ip", outbound(tos=3, ttl=63))
        )


@rows("T13")
class T13OuterOptions(SwitchTest):
    def runTest(self):
        limit = IPv6ExtHdrDestOpt(options=[HBHOptUnknown(otype=4, optdata=b"\x04")])
        for kind in KINDS:
            self.configure(switch(kind, 4))
            for count in (4, 40):
                arrives = for_our_site(kind, 4, inbound(), options=[IPOption_NOP()] * count)
                self.expect(CORE, arrives, SITE, inbound(ttl=63))
            self.configure(switch(kind, 6))
            arrives = for_our_site(kind, 6, inbound())
            limit.nh = arrives.nh
            arrives.nh, arrives.payload = 60, limit / arrives.payload
            self.expect(CORE, arrives, SITE, inbound(ttl=63))


@rows("T14")
class T14LengthsAgree(TunnelTest):
    def runTest(self):
        junk = b"\x5a" * 19
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            sent = self.forwarded(SITE, arriving(SITE, outbound(size=28)) + junk, CORE)
            payload = bytes(carried(kind, outbound(size=28, ttl=63))) + junk * sent.endswith(junk)
            self.same(leaving(CORE, to_remote(kind, outer, payload, sent)), sent)
            arrives = arriving(CORE, for_our_site(kind, outer, bytes(inbound()) + junk)) + junk
            delivered = leaving(SITE, inbound(ttl=63))
            self.same(delivered, self.forwarded(CORE, arrives, SITE)[: len(delivered)])


@rows("T14")
class T14PaddingIsLeftBehind(TunnelTest):
    lacking = {"tofino": "the chip cannot shorten a frame, so padding travels on"}

    def runTest(self):
        junk = b"\x5a" * 19
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            for family, size in ((4, 28), (4, 29), (6, 48), (4, 1400)):
                padded = arriving(SITE, outbound(family, size=size)) + junk
                payload = carried(kind, outbound(family, size=size, ttl=63))
                self.expect_tunnelled(SITE, padded, kind, outer, payload)
                packet, delivered = (inbound(family, size=size, ttl=ttl) for ttl in (64, 63))
                for slack, padding in ((junk, b""), (b"", junk), (junk, junk)):
                    arrives = for_our_site(kind, outer, bytes(packet) + slack)
                    self.expect(CORE, arriving(CORE, arrives) + padding, SITE, delivered)
