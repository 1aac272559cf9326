"""Rows G1 to G3: the edge of the network, and rate limits (RFC 4023 8.2, RFC 7510 5)."""

from itertools import product

from scapy.layers.inet import UDP
from scapy.packet import Raw

from base import WHOLE_PUNTS, SwitchTest, rows
from fragment_rig import pieces
from rig import (
    CORE,
    EAST,
    FAMILIES,
    FAR,
    HOST,
    KINDS,
    LOCAL,
    NOWHERE,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    datagram,
    for_our_site,
    inbound,
    ip,
    labelled,
    outbound,
    switch,
)


def with_boundary(config, name):
    config["interfaces"][name]["boundary"] = True
    return config


@rows("G1")
class G1NoEndpointComesIn(SwitchTest):
    def runTest(self):
        for kind, family in product(KINDS, FAMILIES):
            config = with_boundary(switch(kind, family), "west")
            many = {4: "10.8.0.0/16", 6: "2001:db8:8::/48"}[family]
            config["tunnels"]["many"] = {"type": kind, "local": LOCAL[family], "remote": many}
            self.configure(config)
            packet, other = for_our_site(kind, family, inbound()), NOWHERE[family]
            self.expect_drop(WEST, packet, "boundary")
            self.expect(CORE, packet, SITE, inbound(ttl=63))
            last_of_many = {4: "10.8.255.255", 6: "2001:db8:8:ffff::1"}[family]
            for end in (LOCAL[family], REMOTE[family], last_of_many):
                for ends in ((end, other), (other, end)):
                    self.expect_drop(WEST, datagram(*ends, ttl=1), "boundary")
                    self.expect_drop(WEST, labelled([TRANSIT], 9, datagram(*ends)), "boundary")
            self.expect(
                WEST, datagram(other, FAR[family]), CORE, datagram(other, FAR[family], ttl=63)
            )
            self.forwarded(WEST, labelled([TRANSIT], 9, inbound(family)), EAST)


@rows("G2")
class G2NoTunnelPortGoesOut(SwitchTest):
    def runTest(self):
        self.configure(with_boundary(with_boundary(switch("mpls-gre"), "site"), "east"))
        for family, port in product(FAMILIES, (6634, 6635, 6636, 6637)):
            header = {"flags": 0} if family == 4 else {}
            packet = (
                ip(FAR[family], HOST[family], **header)
                / UDP(sport=6635, dport=port)
                / Raw(bytes(80))
            )
            first, later = pieces(packet, 104)
            for each in (packet, first):
                for way_in, arrives in (
                    (WEST, labelled([OURS], 9, each)),
                    (CORE, for_our_site("mpls-gre", 4, each)),
                    (SITE, each),
                ):
                    if port in (6635, 6636):
                        self.expect_drop(way_in, arrives, "boundary")
                    else:
                        self.forwarded(way_in, arrives, SITE)
            self.forwarded(WEST, labelled([OURS], 9, later), SITE)
            # Under a label, it is somebody else's.
            self.expect(WEST, labelled([TRANSIT], 9, packet), EAST, labelled([SWAPPED], 8, packet))

        for kind, outer in product(KINDS, FAMILIES):
            self.configure(with_boundary(switch(kind, outer), "core"))
            if kind == "mpls-udp":
                self.expect_drop(SITE, outbound(), "boundary")
            else:
                self.forwarded(SITE, outbound(), CORE)


@rows("G3")
class G3RateLimit(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            # At 125 bytes a second, only the burst gets through: three frames like this.
            config = switch(kind, outer, rate_limit=0.001)
            config["interfaces"]["core"]["mtu"] = 9000
            if kind == "mpls-udp" and self.lacks(WHOLE_PUNTS):  # Or the controller makes each sum.
                config["tunnels"]["t"]["udp_checksum"] = False
            self.configure(switch())
            self.configure(config)
            for _ in range(3):
                self.forwarded(SITE, outbound(size=4500), CORE)
            self.expect_drop(SITE, outbound(size=4500), "rate_limit")
            self.expect(CORE, for_our_site(kind, outer, inbound()), SITE, inbound(ttl=63))
        config["tunnels"]["t"]["rate_limit"] = 1000
        self.configure(config)
        for _ in range(8):
            self.forwarded(SITE, outbound(size=4500), CORE)
