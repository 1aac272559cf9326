"""Row T9: GRE's optional fields (RFC 4023 4, RFC 2890)."""

from itertools import product

from scapy.layers.l2 import GRE
from scapy.packet import Raw

from base import NO_ROOM, SwitchTest, rows
from icmp_rig import TOO_BIG, error
from rig import (
    CORE,
    FAMILIES,
    GATEWAY,
    HEADER,
    LABELS,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    arriving,
    carried,
    inbound,
    ip,
    labelled,
    outbound,
    switch,
)

KEY = 0xFEDCBA98


def in_gre(src, dst, payload, checksum=False, key=None, sequence=None, proto=LABELS, **header):
    fields = {"chksum_present": checksum, "proto": proto}
    fields |= {} if key is None else {"key_present": 1, "key": key}
    fields |= {} if sequence is None else {"seqnum_present": 1, "sequence_number": sequence}
    return ip(src, dst, proto=47, **header) / GRE(**fields) / Raw(bytes(payload))


def for_site(outer, size=101, **fields):
    return in_gre(REMOTE[outer], LOCAL[outer], labelled([OURS], 9, inbound(size=size)), **fields)


@rows("T9", "M1")
class T9Sent(SwitchTest):
    def runTest(self):
        for outer, checksum, key, sequence in product(FAMILIES, (0, 1), (None, KEY), (0, 1)):
            options = {"checksum": bool(checksum), "key": key, "sequence": bool(sequence)}
            self.configure(switch("mpls-gre", outer, **options))
            fields = 4 * (checksum + sequence + bool(key))
            mtu, first = 1500 - HEADER[outer] - 4 - fields - 4, None
            for count, (family, size) in enumerate(((4, 101), (6, 100), (4, mtu))):
                sent = self.forwarded(SITE, outbound(family, size=size), CORE)
                at = 14 + HEADER[outer] + fields
                first = int.from_bytes(sent[at : at + 4]) if first is None else first
                payload = carried("mpls-gre", outbound(family, size=size, ttl=63))
                number = first + count if sequence else None
                packet = in_gre(LOCAL[outer], REMOTE[outer], payload, checksum, key, number)
                if outer == 6:
                    packet.fl = int.from_bytes(sent[15:18]) & 0xFFFFF
                self.same(bytes(packet), sent[14:])
            large = outbound(size=mtu + 1)
            self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, mtu), too_big=1)


@rows("T9")
class T9Received(SwitchTest):
    lacking = NO_ROOM

    def runTest(self):
        delivered = inbound(size=101, ttl=8)
        for outer, key in product(FAMILIES, (None, 0, KEY)):
            self.configure(switch("mpls-gre", outer, key=key))
            for checksum, sequence in product((0, 1), (None, 9, 2)):
                arrives = for_site(outer, checksum=checksum, key=key, sequence=sequence)
                self.expect(CORE, arrives, SITE, delivered)
            for other in {None, 0, KEY, KEY ^ 1} - {key}:
                self.expect_drop(CORE, for_site(outer, key=other), "unknown_tunnel")
            frame = arriving(CORE, for_site(outer, checksum=1, key=key))
            self.expect(CORE, frame + b"\x5a" * 7, SITE, delivered)
            self.expect_drop(CORE, frame[:-1] + b"\xee", "bad_gre_checksum")
            for field in ("version", "routing_present", "strict_route_source"):
                arrives = for_site(outer, key=key)
                setattr(arrives[GRE], field, 1)
                self.expect_drop(CORE, arrives, "not_served")


@rows("T9")
class T9KeysTellTunnelsApart(SwitchTest):
    def runTest(self):
        config = switch("mpls-gre", key=1)
        config["tunnels"]["second"] = config["tunnels"]["t"] | {"key": 2}
        self.configure(config)

        def received():
            counts = self.traffic()["tunnels"]
            return [counts.get(name, {}).get("received", 0) for name in ("t", "second")]

        before = received()
        for key in (1, 2, 2):
            self.forwarded(CORE, for_site(4, key=key), SITE)
        self.assertEqual([before[0] + 1, before[1] + 2], received())
