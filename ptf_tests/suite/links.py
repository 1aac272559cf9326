"""Row L12: 802.1Q tags and LLC/SNAP (RFC 3032 5)."""

from itertools import product

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import TOO_BIG, echo, error
from neighbors import answer, question
from rig import (
    CORE,
    EAST,
    ETHERTYPE,
    FAMILIES,
    GATEWAY,
    HOST,
    KINDS,
    LABELS,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    arriving,
    carried,
    for_our_site,
    framed,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
    to_remote,
)


def tagged(frame, vlan):
    frame = bytes(frame)
    return frame[:12] + b"\x81\x00" + vlan.to_bytes(2) + frame[12:]


def with_vlans(config, **vlans):
    for name, vlan in vlans.items():
        config["interfaces"][name]["vlan"] = vlan
    return config


@rows("L12")
class L12LabelsUnderATag(SwitchTest):
    def runTest(self):
        config = with_vlans(switch(), east=4094)
        config["interfaces"]["seven"] = {
            "port": WEST,
            "vlan": 7,
            "mac": own_mac(WEST),
            "mpls": True,
        }
        config["interfaces"]["eight"] = {"port": WEST, "vlan": 8, "mac": own_mac(WEST)}
        self.configure(config)
        for size in (100, 1496):  # The tag does not count against the MTU.
            frame = arriving(WEST, labelled([TRANSIT], 9, inbound(size=size)))
            leaves = tagged(leaving(EAST, labelled([SWAPPED], 8, inbound(size=size))), 4094)
            # VLAN 0 is no VLAN, and a priority does not change which one it is.
            for arrives in (frame, tagged(frame, 7), tagged(frame, 0xE007), tagged(frame, 0xA000)):
                self.expect(WEST, arrives, EAST, leaves)
        self.expect_drop(WEST, tagged(frame, 8), "mpls_disabled")
        self.expect_drop(WEST, tagged(frame, 9), "unknown_interface")
        # No interface has these two tags, and Tofino does not read the second.
        reason = "unknown_ethertype" if self.lacks(NO_ROOM) else "unknown_interface"
        self.expect_drop(WEST, tagged(tagged(frame, 7), 7), reason)


@rows("L12", "M1")
class L12TunnelsBetweenVlans(SwitchTest):
    def runTest(self):
        for kind, outer in product(KINDS, FAMILIES):
            self.configure(with_vlans(switch(kind, outer, mtu=1400), site=10, core=20))
            mtu, family = 1400 - 4 * (kind != "ipip"), 10 - outer
            sent = self.forwarded(
                SITE, tagged(arriving(SITE, outbound(family, size=mtu)), 10), CORE
            )
            payload = carried(kind, outbound(family, size=mtu, ttl=63))
            packet = to_remote(kind, outer, payload, sent[:12] + sent[16:])
            self.same(tagged(leaving(CORE, packet), 20), sent)

            large = outbound(family, size=mtu + 1)
            refusal = tagged(leaving(SITE, error(TOO_BIG, GATEWAY, large, mtu)), 10)
            self.expect(SITE, tagged(arriving(SITE, large), 10), SITE, refusal, too_big=1)
            arrives = tagged(arriving(CORE, for_our_site(kind, outer, inbound(family))), 20)
            self.expect(CORE, arrives, SITE, tagged(leaving(SITE, inbound(family, ttl=63)), 10))


@rows("L12", "I4")
class L12NeighboursOnAVlan(SwitchTest):
    def runTest(self):
        config = with_vlans(switch(), site=10)
        del config["interfaces"]["site"]["neighbors"]
        self.configure(config)
        ours, theirs = own_mac(SITE), peer_mac(SITE)
        for family in FAMILIES:
            host, gateway = HOST[family], GATEWAY[family]
            asked = tagged(question(ours, gateway, host), 10)
            self.expect(SITE, tagged(arriving(SITE, echo(host, gateway)), 10), SITE, asked)
            reply = framed(theirs, SITE, ETHERTYPE[family], echo(gateway, host, reply=True), 10)
            self.expect(SITE, tagged(answer(theirs, host, ours, gateway), 10), SITE, reply)
            answered = tagged(answer(ours, gateway, theirs, host), 10)
            self.expect(SITE, tagged(question(theirs, host, gateway), 10), SITE, answered)


@rows("L12")
class L12Snap(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        config = switch()
        config["interfaces"]["seven"] = {
            "port": WEST,
            "vlan": 7,
            "mac": own_mac(WEST),
            "mpls": True,
        }
        self.configure(config)
        snap = bytes.fromhex("aaaa03000000") + LABELS.to_bytes(2)

        def frame(payload, vlan=None, extra=0, llc=snap):
            data = llc + bytes(labelled([TRANSIT], 9, payload))
            return framed(own_mac(WEST), WEST, len(data) + extra, data, vlan, peer_mac)

        for payload, vlan in product((inbound(), inbound(6, size=1488), b"\1" * 50), (None, 7)):
            leaves = labelled([SWAPPED], 8, payload)
            self.expect(WEST, frame(payload, vlan), EAST, leaves)
        # The length says where the padding begins.
        self.expect(WEST, frame(payload) + b"\x5a" * 9, EAST, leaves)
        self.expect_drop(WEST, frame(payload, extra=1), "malformed")
        self.expect_drop(WEST, frame(payload, llc=b"\x42" + snap[1:]), "unknown_ethertype")
