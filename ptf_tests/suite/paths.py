"""Equal-cost paths, and neighbours that fall silent."""

import time
from collections import Counter
from itertools import product

from base import SwitchTest, rows
from neighbors import answer, question, without_neighbors
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    FAMILIES,
    FAR_NET,
    GATEWAY,
    HOST,
    KINDS,
    REMOTE,
    SITE,
    TRANSIT,
    WEST,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
)

FLOWS = 160


class PathsTest(SwitchTest):
    def ports_by_flow(self, port, make, count=FLOWS):
        """Send one packet of each flow, whose number is its last two bytes."""
        self.send(port, *(make(n) for n in range(count)))
        found, deadline = {}, time.monotonic() + 10
        while len(found) < count and time.monotonic() < deadline:
            if (heard := self.poll(0.1)) and heard[1][12:14] != b"\x08\x06":
                found[int.from_bytes(heard[1][-2:])] = heard
        self.assertEqual(count, len(found))
        self.frames = {n: frame for n, (_, frame) in found.items()}
        return {n: out for n, (out, _) in found.items()}

    def expect_share(self, ports, port, share):
        self.assertAlmostEqual(share, Counter(ports.values())[port] / len(ports), delta=0.12)


def flow(n, family=4, **header):
    packet = outbound(family, sport=1 + n, **header)
    packet.lastlayer().load = packet.lastlayer().load[:-2] + n.to_bytes(2)
    return packet


@rows("T16")
class T16Weights(PathsTest):
    def runTest(self):
        paths = [{"push": [21], **EASTWARD}, {"push": [22], "tunnel": "t", "weight": 3}]
        config = switch()
        config["routes"][:2] = [
            {"prefix": n, "vrf": "red", "paths": paths} for n in FAR_NET.values()
        ]
        self.configure(config)
        for family in FAMILIES:
            ports = self.ports_by_flow(SITE, lambda n, f=family: flow(n, f))
            self.expect_share(ports, EAST, 1 / 4)
            for n in (n for n, port in ports.items() if port == EAST):
                leaves = labelled([21], 63, flow(n, family, ttl=63))
                self.same(leaving(EAST, leaves), self.frames[n])
            again = self.ports_by_flow(
                SITE, lambda n, f=family: flow(n, f, ttl=9, tos=32, size=300)
            )
            self.assertEqual(ports, again)


@rows("T16")
class T16OnePathSwapsAndOnePops(PathsTest):
    def runTest(self):
        paths = [{"swap": [31, 32], **EASTWARD}, {"pop": True, "via": CORE_ROUTER[4]}]
        self.configure(switch(labels={TRANSIT: {"paths": paths}}))
        ports = self.ports_by_flow(WEST, lambda n: labelled([TRANSIT], 9, flow(n)))
        self.expect_share(ports, EAST, 1 / 2)
        for n, port in ports.items():
            leaves = labelled([31, 32], 8, flow(n)) if port == EAST else flow(n, ttl=8)
            self.same(leaving(port, leaves), self.frames[n])


@rows("T16", "M1")
class T16PathsUnderATunnel(PathsTest):
    def runTest(self):
        for (kind, outer), push in zip(
            product(KINDS, FAMILIES), [[], [77], [77], []] * 2, strict=True
        ):
            config = switch(kind, outer)
            paths = [{"via": CORE_ROUTER[outer]}, {"push": push, **EASTWARD}]
            config["routes"].append({"prefix": REMOTE[outer], "paths": paths})
            config["interfaces"]["east"]["mtu"] = 1400
            self.configure(config)
            ports = self.ports_by_flow(SITE, flow, 96)
            self.assertGreater(min(Counter(ports.values())[port] for port in (CORE, EAST)), 24)
            self.assertEqual(1400 - 4 * len(push), self.status()["path_mtu"])
        self.assertEqual(ports, self.ports_by_flow(SITE, lambda n: flow(n, ttl=9), 96))


@rows("I10", "T16")
class I10APathHeals(PathsTest):
    def runTest(self):
        ways = [EASTWARD, {"tunnel": "t"}, {"via": HOST[4]}]
        config = without_neighbors(switch("mpls-gre"), "east")
        config["routes"][0] = {
            "prefix": FAR_NET[4],
            "vrf": "red",
            "paths": [{"push": [21], **way} for way in ways],
        }
        self.configure(config)
        self.stop_the_clock()
        reply = answer(peer_mac(EAST), EAST_ROUTER, own_mac(EAST), "172.16.4.1")

        def revive():
            self.send(EAST, reply)
            deadline = time.monotonic() + 10
            while not self.agent.slow_path.neighbors.learned and time.monotonic() < deadline:
                time.sleep(0.01)
            time.sleep(0.2)

        self.assertEqual(EAST, self.poll(5)[0])  # It asks before any packet needs the answer.
        revive()
        healthy = self.ports_by_flow(SITE, flow)
        self.expect_share(healthy, EAST, 1 / 3)
        for _ in range(3):
            self.let_pass(1)
        self.assertEqual(healthy, self.ports_by_flow(SITE, flow))
        self.let_pass(1)
        ports = self.ports_by_flow(SITE, flow)
        self.assertEqual({CORE, SITE}, {ports[n] for n in ports if healthy[n] == EAST})
        self.assertEqual([], [n for n in ports if healthy[n] not in (EAST, ports[n])])
        revive()
        self.assertEqual(healthy, self.ports_by_flow(SITE, flow))


@rows("I10")
class I10NeighboursAreAskedAgainAndAge(SwitchTest):
    def runTest(self):
        ours, theirs = own_mac(SITE), peer_mac(SITE)
        for family in FAMILIES:
            self.configure(without_neighbors(switch("mpls-gre"), "site"))
            self.stop_the_clock()
            host, gateway = HOST[family], GATEWAY[family]
            packet, delivered = (
                for_our_site("mpls-gre", 4, inbound(family)),
                inbound(family, ttl=63),
            )
            to_all = bytes(question(ours, gateway, host))
            to_it = leaving(SITE, delivered)[:6] + to_all[6:]
            self.expect(CORE, packet, SITE, to_all)
            self.expect(SITE, answer(theirs, host, ours, gateway), SITE, delivered)

            def after(seconds, expected):
                self.let_pass(seconds)
                for frame in self.collect({SITE: 1} if expected else {}).get(SITE, ()):
                    self.same(expected, frame)

            after(59, None)
            after(1.5, to_it)
            self.absorbed(SITE, answer(theirs, host, ours, gateway))
            for seconds, expected in ((59, None), (1.5, to_it), (1, to_all), (1, to_all)):
                after(seconds, expected)
                self.expect(CORE, packet, SITE, delivered)
            after(1, None)
            self.expect(CORE, packet, SITE, to_all)
