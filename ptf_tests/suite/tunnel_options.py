"""What a tunnel's ends may copy between headers, tunnels that arrive wrapped, and loops."""

from itertools import product

from scapy.layers.inet6 import IPv6ExtHdrDestOpt, PadN

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import echo
from rig import (
    CORE,
    EAST,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    KINDS,
    LOCAL,
    MPLS_KINDS,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    carried,
    datagram,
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


@rows("T10")
class T10InheritedTtl(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer, ttl="inherit"))
            for ttl in (2, 200):
                sent = self.forwarded(SITE, outbound(outer, ttl=ttl), CORE)
                payload = carried(kind, outbound(outer, ttl=ttl - 1))
                self.same(leaving(CORE, to_remote(kind, outer, payload, sent, ttl=ttl - 1)), sent)
            if kind == "ipip":  # RFC 2003 3.1.
                self.expect(
                    CORE, for_our_site(kind, outer, inbound(), ttl=5), SITE, inbound(ttl=63)
                )
                continue
            for outside, expected in ((2, 1), (19, 18), (20, 19), (21, 19)):
                arrives = from_remote(kind, outer, labelled([TRANSIT], 20, inbound()), ttl=outside)
                self.expect(CORE, arrives, EAST, labelled([SWAPPED], expected, inbound()))
            arrives = from_remote(kind, outer, labelled([TRANSIT], 20, bytes(60)), ttl=1)
            self.expect_drop(CORE, arrives, "ttl_expired")


@rows("T11")
class T11UniformQos(SwitchTest):
    def runTest(self):
        for kind, outer, qos in product(KINDS, FAMILIES, ("pipe", "uniform")):
            self.configure(switch(kind, outer, qos=qos))
            if kind == "ipip":
                for family in FAMILIES:
                    arrives = for_our_site(kind, outer, inbound(family, tos=0x22), tos=46 << 2)
                    tos = 46 << 2 | 2 if qos == "uniform" else 0x22
                    self.expect(CORE, arrives, SITE, inbound(family, ttl=63, tos=tos))
            else:
                payload = labelled([TRANSIT, 55], 9, inbound(), tc=1)
                classes = [5 if qos == "uniform" else 1, 1]
                leaves = labelled([SWAPPED, 55], [8, 9], inbound(), tc=classes)
                self.expect(CORE, from_remote(kind, outer, payload, tos=46 << 2), EAST, leaves)


@rows("T13")
class T13LongDestinationOptions(SwitchTest):
    def runTest(self):
        for kind, padding in product(KINDS, (12, 250)):
            self.configure(switch(kind, 6))
            arrives = for_our_site(kind, 6, inbound())
            options = IPv6ExtHdrDestOpt(nh=arrives.nh, options=[PadN(optdata=bytes(padding))])
            arrives.nh, arrives.payload = 60, options / arrives.payload
            self.expect(CORE, arrives, SITE, inbound(ttl=63))


@rows("T1", "T6")
class T1TunnelsThatArriveWrapped(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            config = switch(kind, outer, labels={320: {"pop": True}})
            config["tunnels"]["carrier"] = {
                "type": "ipip",
                "local": LOCAL[4],
                "remote": "10.255.0.3",
            }
            self.configure(config)
            packet = for_our_site(kind, outer, inbound())
            for labels in ([320], [0 if outer == 4 else 2]):
                self.expect(WEST, labelled(labels, 1, packet), SITE, inbound(ttl=63))
            for _ in range(3):
                packet = tunnel("ipip", "10.255.0.3", LOCAL[4], packet)
                self.expect(CORE, packet, SITE, inbound(ttl=63))
            self.expect_drop(CORE, tunnel("ipip", "10.255.0.3", LOCAL[4], packet), "not_served")
            # The VRF red has no tunnel ends.
            stray = tunnel(kind, REMOTE[outer], GATEWAY[outer], carried(kind, inbound()))
            self.expect_drop(WEST, labelled([OURS], 9, stray), "not_served")


@rows("T15")
class T15Loops(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        for family in FAMILIES:
            self.configure(switch("ipip", family))
            for source in (GATEWAY[family], LOCAL[family], REMOTE[family]):
                self.expect_drop(SITE, datagram(source, FAR[family]), "tunnel_loop")
            self.forwarded(SITE, datagram(HOST[family], FAR[family]), CORE)
            ping = echo(FAR[family], GATEWAY[family])
            sent = self.forwarded(CORE, for_our_site("ipip", family, ping), CORE)
            reply = echo(GATEWAY[family], FAR[family], reply=True)
            self.same(leaving(CORE, to_remote("ipip", family, reply, sent)), sent)
        for kind in MPLS_KINDS:
            self.configure(switch(kind))
            self.forwarded(SITE, datagram(REMOTE[4], FAR[4]), CORE)
