"""The C rows: multicast and upstream-assigned labels (RFC 5332)."""

from itertools import product

from base import SwitchTest, rows
from fragment_rig import pieces
from gre import in_gre
from icmp_rig import TIME_EXCEEDED, TOO_BIG, error
from neighbors import answer, question, without_neighbors
from rig import (
    CORE,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    ETHERTYPE,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    LABELS,
    LOCAL,
    MPLS_KINDS,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    UPSTREAM,
    WEST,
    datagram,
    entropy,
    framed,
    from_remote,
    inbound,
    labelled,
    leaving,
    own_mac,
    peer_mac,
    stack,
    switch,
    to_remote,
    tunnel,
)

TREE, CONTEXT = 500, 600
GROUP = {4: "232.129.2.3", 6: "ff3e::8001:203"}
GROUPS = {4: "232.0.0.0/8", 6: "ff3e::/16"}
GROUP_MAC = {4: "01:00:5e:01:02:03", 6: "33:33:80:01:02:03"}
SPACES = {"label_spaces": {"up": {TRANSIT: {"swap": [777], **EASTWARD}}}}


def label_mac(label):
    return f"01:00:5e:8{label >> 16:x}:{label >> 8 & 255:02x}:{label & 255:02x}"


def to_all(port, ethertype, payload, mac=None):
    return framed(mac or label_mac(0), port, ethertype, payload, sender=peer_mac)


def ip_multicast(port, packet, sender=peer_mac):
    family = packet.version
    return framed(GROUP_MAC[family], port, ETHERTYPE[family], packet, sender=sender)


class MulticastTest(SwitchTest):
    """A test of multicast."""


@rows("C1", "C2")
class C1EachBranchItsOwnWay(MulticastTest):
    def runTest(self):
        branches = [
            {"swap": [501], "tunnel": "t"},
            {"swap": [502, 503], **EASTWARD},
            {"swap": [504], "interface": "west"},
            {"pop": True, "interface": "site"},
        ]
        for kind, family in product(MPLS_KINDS, FAMILIES):
            self.configure(switch(kind, family, {TREE: {"replicate": branches}}))
            before = self.traffic()["labels"].get(str(TREE), 0)
            packet, older = (datagram(FAR[family], GROUP[family], ttl=ttl) for ttl in (64, 8))
            self.send(WEST, labelled([TREE], 9, packet))
            frames = self.collect({SITE: 1, CORE: 1, WEST: 1, EAST: 1})
            (sent,) = frames[CORE]
            self.same(
                leaving(CORE, to_remote(kind, family, labelled([501], 8, packet), sent)), sent
            )
            self.same(leaving(EAST, labelled([502, 503], 8, packet)), frames[EAST][0])
            self.same(
                framed(label_mac(504), WEST, LABELS, labelled([504], 8, packet)), frames[WEST][0]
            )
            self.same(ip_multicast(SITE, older, own_mac), frames[SITE][0])
            self.assertEqual(before + 1, self.traffic()["labels"][str(TREE)])
        # One branch's trouble is no other's.
        for payload, reason in ((bytes(60), "not_ip"), (inbound(), "wrong_payload")):
            self.send(WEST, labelled([TREE], 9, payload))
            self.collect({CORE: 1, WEST: 1, EAST: 1}, **{reason: 1})
        self.expect_drop(WEST, labelled([TREE], 1, packet), "ttl_expired")


@rows("C1")
class C1IpMulticastEntersAnLsp(MulticastTest):
    def runTest(self):
        branches = [{"push": [501], **EASTWARD}, {"interface": "site"}, {"interface": "west"}]
        for family, source in product(FAMILIES, (None, "site")):
            config = switch()
            config["interfaces"]["west"]["vrf"] = "red"
            route = {"prefix": GROUPS[family], "vrf": "red", "replicate": branches, "from": source}
            config["routes"].append(route)
            self.configure(config)
            packet, older = (datagram(HOST[family], GROUP[family], ttl=ttl) for ttl in (2, 1))
            onward = {port: [ip_multicast(port, older, own_mac)] for port in (SITE, WEST)}
            into_lsp = {EAST: [labelled([501], 1, older)]}
            self.expect_all(SITE, ip_multicast(SITE, packet), into_lsp | {WEST: onward[WEST]})
            self.expect_drop(SITE, ip_multicast(SITE, older), "ttl_expired")
            if source:
                self.expect_drop(WEST, ip_multicast(WEST, packet), "wrong_interface")
            else:
                self.expect_all(WEST, ip_multicast(WEST, packet), into_lsp | {SITE: onward[SITE]})
                self.expect_all(WEST, labelled([OURS], 2, packet), into_lsp | onward)
            self.expect_drop(CORE, ip_multicast(CORE, packet), "not_unicast")
            self.expect_drop(SITE, ip_multicast(SITE, inbound(family)), "not_unicast")


@rows("C1")
class C1WhatStaysOnItsLink(MulticastTest):
    def runTest(self):
        config = switch()
        for prefix, interface in (
            ("224.0.0.0/4", "east"),
            ("ff00::/8", "east"),
            ("239.0.0.0/8", "site"),
        ):
            config["routes"].append(
                {"prefix": prefix, "vrf": "red", "replicate": {"interface": interface}}
            )
        self.configure(config)
        for family, near, far in ((4, "224.0.0.255", "224.0.1.0"), (6, "ff12::1", "ff13::1")):
            self.expect_drop(SITE, ip_multicast(SITE, datagram(HOST[family], near)), "not_unicast")
            self.forwarded(SITE, ip_multicast(SITE, datagram(HOST[family], far)), EAST)
        self.expect_drop(
            SITE, ip_multicast(SITE, datagram(HOST[4], "239.1.2.3")), "wrong_interface"
        )


@rows("C1", "M1", "M2", "I5")
class C1EachBranchItsOwnMtu(MulticastTest):
    def runTest(self):
        branches = [{"push": [501], "mtu": 1300, **EASTWARD}, {"interface": "west"}]
        config = switch()
        config["routes"] += [
            {"prefix": p, "vrf": "red", "replicate": branches} for p in GROUPS.values()
        ]
        self.configure(config)
        for family, header in ((4, {"flags": 0}), (4, {}), (6, {})):
            packet, older = (
                datagram(HOST[family], GROUP[family], 1297, ttl=ttl, **header) for ttl in (64, 63)
            )
            expected = {WEST: [ip_multicast(WEST, older, own_mac)]}
            if header:
                expected[EAST] = [labelled([501], 63, piece) for piece in pieces(older, 1296)]
            elif family == 6:
                expected[SITE] = [error(TOO_BIG, GATEWAY, packet, 1296)]
            drops = {} if header else {"too_big": 1}
            self.expect_all(SITE, ip_multicast(SITE, packet), expected, **drops)


@rows("C1", "I4")
class C1ABranchWaitsForItsNeighbour(MulticastTest):
    def runTest(self):
        branches = [{"swap": [501], "interface": "west"}, {"swap": [502], **EASTWARD}]
        self.configure(without_neighbors(switch(labels={TREE: {"replicate": branches}}), "east"))
        expected = {
            WEST: [framed(label_mac(501), WEST, LABELS, labelled([501], 8, inbound()))],
            EAST: [question(own_mac(EAST), "172.16.4.1", EAST_ROUTER)],
        }
        self.expect_all(WEST, labelled([TREE], 9, inbound()), expected)
        reply = answer(peer_mac(EAST), EAST_ROUTER, own_mac(EAST), "172.16.4.1")
        self.expect(EAST, reply, EAST, labelled([502], 8, inbound()))


@rows("C2", "C3")
class C2TheAddressComesFromTheSecondLabel(MulticastTest):
    def runTest(self):
        for branch, rest, leaves, ttls in (
            ({"swap": [0xFFFFF]}, [], [0xFFFFF], 8),
            ({"swap": [21, 0xABCDE, 23]}, [55], [21, 0xABCDE, 23, 55], [8, 8, 8, 9]),
            ({"swap": [21], "upstream": True}, [55, 56], [21, 55, 56], [8, 9, 9]),
            ({"pop": True, "upstream": True}, [55, 56, 57], [55, 56, 57], [8, 9, 9]),
            ({"pop": True}, [55], [55], 8),
        ):
            self.configure(switch(labels={TREE: {"replicate": {"interface": "east", **branch}}}))
            kind = UPSTREAM if "upstream" in branch else LABELS
            expected = framed(
                label_mac(leaves[:2][-1]), EAST, kind, labelled(leaves, ttls, inbound())
            )
            for label in (0, TREE, 0xFFFFF):
                arrives = to_all(
                    WEST, LABELS, labelled([TREE, *rest], 9, inbound()), label_mac(label)
                )
                self.expect(WEST, arrives, EAST, expected)
        for mac in ("01:00:5e:7f:ff:ff", "01:00:5e:90:00:00", "ff:ff:ff:ff:ff:ff"):
            self.expect_drop(
                WEST, to_all(WEST, LABELS, labelled([TREE], 9, inbound()), mac), "not_unicast"
            )
        self.expect_drop(
            CORE, to_all(CORE, LABELS, labelled([TREE], 9, inbound())), "mpls_disabled"
        )


@rows("C3")
class C3LabelSpaces(MulticastTest):
    def runTest(self):
        config = switch(labels={CONTEXT: {"pop": True, "space": "inner"}})
        config["interfaces"]["west"]["space"] = "up"
        config["label_spaces"] = {
            "up": {
                TRANSIT: {"swap": [777], **EASTWARD},
                CONTEXT: {"pop": True, "space": "inner"},
                320: {"pop": True},
            },
            "inner": {TRANSIT: {"swap": [888], **EASTWARD}, 17: {"pop": True, "vrf": "red"}},
        }
        self.configure(config)
        packet = inbound()
        for kind, labels, out in (
            (UPSTREAM, [TRANSIT], 777),
            (LABELS, [TRANSIT], SWAPPED),
            (UPSTREAM, [CONTEXT, TRANSIT], 888),
            (LABELS, [CONTEXT, TRANSIT], 888),
            (UPSTREAM, [320, TRANSIT], SWAPPED),
            (UPSTREAM, [320, CONTEXT, TRANSIT], 888),
        ):
            arrives = to_all(WEST, kind, labelled(labels, 9, packet))
            self.expect(WEST, arrives, EAST, labelled([out], 8, packet))
        self.expect(WEST, labelled([CONTEXT, 17], 9, packet), SITE, inbound(ttl=8))
        for labels in ([OURS], [CONTEXT], [CONTEXT, OURS]):
            self.expect_drop(
                WEST, to_all(WEST, UPSTREAM, labelled(labels, 9, packet)), "unknown_label"
            )
        payload = labelled([TRANSIT], 9, packet)
        self.expect_drop(WEST, to_all(WEST, UPSTREAM, payload, own_mac(WEST)), "unknown_ethertype")
        self.expect_drop(EAST, to_all(EAST, UPSTREAM, payload), "no_label_space")


@rows("C3", "C4", "I3")
class C4UpstreamLabelsToAUnicastAddress(MulticastTest):
    def runTest(self):
        for kind, outer in product(("mpls-ip", "mpls-gre"), FAMILIES):
            into = {400: {"swap": [401], "tunnel": "t"}}
            self.configure(switch(kind, outer, into, upstream=True, space="up") | SPACES)
            packet = inbound()
            sent = self.forwarded(WEST, labelled([400], 9, packet), CORE)
            self.same(leaving(CORE, to_remote(kind, outer, labelled([401], 8, packet), sent)), sent)
            arrives = from_remote(kind, outer, labelled([TRANSIT], 9, packet))
            self.expect(CORE, arrives, EAST, labelled([777], 8, packet))
        wrong = in_gre(REMOTE[6], LOCAL[6], labelled([TRANSIT], 9, packet), proto=UPSTREAM)
        self.expect_drop(CORE, wrong, "unknown_tunnel")
        # The error's label is looked up where the packet's was.
        expired = error(TIME_EXCEEDED, {4: "172.16.2.1"}, packet, labels=stack([TRANSIT], 1))
        arrives = from_remote(kind, 6, labelled([TRANSIT], 1, packet))
        self.expect(CORE, arrives, EAST, labelled([777], 255, expired), ttl_expired=1)


@rows("C4", "C5")
class C5TunnelsToAndFromAGroup(MulticastTest):
    def runTest(self):
        for kind, outer, upstream in product(MPLS_KINDS, FAMILIES, (True, False)):
            group, config = GROUP[outer], switch(labels={400: {"swap": [401], "tunnel": "out"}})
            both = {"type": kind, "upstream": None if upstream and kind == "mpls-udp" else upstream}
            config["tunnels"] |= {
                "out": both | {"local": LOCAL[outer], "remote": group, "interface": "core"},
                "in": both
                | {"local": group, "remote": REMOTE[outer], "space": "up" if upstream else None},
            }
            self.configure(config | SPACES)

            def wrapped(source, labels, ttl, says, like=bytes(80), kind=kind, outer=outer):
                payload, (port, flow) = labelled(labels, ttl, inbound()), entropy(like)
                packet = tunnel(
                    kind, source, GROUP[outer], payload, port, None if outer == 6 else 0, flow
                )
                if kind == "mpls-gre" and says:
                    packet.payload.proto = UPSTREAM
                return packet

            sent = self.forwarded(WEST, labelled([400], 9, inbound()), CORE)
            self.same(
                ip_multicast(CORE, wrapped(LOCAL[outer], [401], 8, upstream, sent), own_mac), sent
            )
            arrives = ip_multicast(CORE, wrapped(REMOTE[outer], [TRANSIT], 9, upstream))
            self.expect(CORE, arrives, EAST, labelled([777 if upstream else SWAPPED], 8, inbound()))
            stranger = wrapped(FAR[outer], [TRANSIT], 9, upstream)
            self.expect_drop(CORE, ip_multicast(CORE, stranger), "not_unicast")
            if kind == "mpls-gre":
                wrong = wrapped(REMOTE[outer], [TRANSIT], 9, not upstream)
                self.expect_drop(CORE, ip_multicast(CORE, wrong), "not_unicast")
