"""The G rows."""

from itertools import product

from scapy.layers.inet import UDP
from scapy.layers.l2 import GRE
from scapy.packet import Raw

from base import SwitchTest, rows
from rig import (
    CORE,
    FAMILIES,
    HOST,
    KINDS,
    SITE,
    TRANSIT,
    WEST,
    arriving,
    datagram,
    for_our_site,
    inbound,
    outbound,
    stack,
    switch,
)


@rows("G4")
class G4EveryTruncation(SwitchTest):
    lacking = {"tofino": "a frame of under 60 bytes cannot reach its ports"}

    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(switch(kind, outer))
            family = 10 - outer
            frame = arriving(CORE, for_our_site(kind, outer, inbound(family, size=60)))
            whole_header = 14 + {4: 20, 6: 40}[outer]
            self.send(CORE, *(frame[:size] for size in range(14, len(frame))))
            self.collect({}, malformed=whole_header - 14, bad_ip_header=len(frame) - whole_header)
            self.expect(CORE, frame, SITE, inbound(family, size=60, ttl=63))
        no_bottom = stack([TRANSIT, 55, 56], 9)[:8]
        for size in range(len(no_bottom) + 1):
            self.expect_drop(WEST, Raw(no_bottom[:size]), "malformed")


@rows("G4")
class G4Malformed(SwitchTest):
    def runTest(self):
        self.configure(switch("mpls-udp"))
        for length in (0, 8, 111, 113):
            lie = for_our_site("mpls-udp", 4, inbound(), checksum=0)
            lie[UDP].len = length
            self.expect_drop(CORE, lie, "malformed")
        self.configure(switch("mpls-gre"))
        # The frame goes on, but the outer packet ends in the label, or in the inner packet.
        for length, reason in ((24, "malformed"), (27, "malformed"), (127, "bad_ip_header")):
            self.expect_drop(CORE, for_our_site("mpls-gre", 4, inbound(), len=length), reason)
        newer = for_our_site("mpls-gre", 4, inbound())
        newer[GRE].version = 1
        self.expect_drop(CORE, newer, "not_served")
        self.expect(CORE, for_our_site("mpls-gre", 4, inbound()), SITE, inbound(ttl=63))


@rows("G4")
class G4FramesForOthers(SwitchTest):
    def runTest(self):
        config = switch()
        del config["interfaces"]["west"]
        config["routes"].append({"prefix": "0.0.0.0/0", "vrf": "red", "push": [7], "tunnel": "t"})
        self.configure(config)
        frame = arriving(SITE, outbound())
        self.expect_drop(WEST, outbound(), "unknown_interface")
        self.expect_drop(SITE, b"\x04" + frame[1:], "wrong_mac")
        self.expect_drop(SITE, frame[:12] + b"\x88\xcc" + frame[14:], "unknown_ethertype")
        self.expect_drop(SITE, frame[:12] + b"\x81\x00\x00\x07" + frame[12:], "unknown_interface")
        for address in ("127.0.0.1", "0.1.2.3", "169.254.0.1"):
            self.expect_drop(SITE, datagram(HOST[4], address), "martian_address")
        for address in ("224.0.0.1", "255.255.255.255", "10.1.0.255"):
            self.expect_drop(SITE, datagram(HOST[4], address), "not_unicast")
