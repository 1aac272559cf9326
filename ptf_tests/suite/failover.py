"""Rows R3, R6 and R7: backup paths, the order of sources, and what is disabled."""

from base import rows
from icmp_rig import NO_ROUTE, echo, error
from inside import from_the_core
from multicast import GROUP, GROUPS, ip_multicast
from neighbors import answer, question, without_neighbors
from p4mpls.system.loops import run_in_background
from ppp import PppTest
from ppp_rig import PADI, PADR, SERVICE, discovery, with_ppp
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    FAMILIES,
    FAR,
    FAR_NET,
    GATEWAY,
    HOST,
    KINDS,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    TRANSIT,
    WEST,
    datagram,
    for_our_site,
    inbound,
    labelled,
    outbound,
    own_mac,
    peer_mac,
    switch,
)
from route_rig import (
    BEYOND,
    RouteTest,
    resting_on,
    routed,
    to_far_site,
    unrouted,
)

HOME = {"via": HOST[4], "interface": "site"}


def enabled(config, kind, name, is_enabled):
    config[kind][name]["enabled"] = is_enabled
    return config


class FailoverTest(RouteTest):
    def leave_by(self, *ports):
        self.assertEqual(set(ports), set(self.flows()))
        self.assertEqual(set(ports), set(self.flows(TRANSIT)))

    def set_ports(self, states):
        """As the switch would report them."""

        async def report():
            ports = {self._ports[port]: is_up for port, is_up in states.items()}
            await self.agent.carry_out(self.agent.slow_path.paths.set_ports(ports))

        run_in_background(report())

    def set_shut(self, is_shut):
        """As the circuit breaker would."""

        async def shut():
            await self.agent.carry_out(self.agent.slow_path.paths.set_shut("t", is_shut))

        run_in_background(shut())


def with_paths(config, *paths):
    config["labels"][TRANSIT] = {"paths": [{"swap": 21, **path} for path in paths]}
    return to_far_site(config, paths=[{"push": 21, **path} for path in paths])


@rows("R3", "R7", "I10", "G3")
class R3OnlyWhileNoOtherPathWorks(FailoverTest):
    def runTest(self):
        config = with_paths(
            switch("mpls-gre", breaker={}), EASTWARD, {"tunnel": "t"}, HOME | {"backup": True}
        )
        far = switch("mpls-gre", local=REMOTE[4], remote=LOCAL[4]) | {"loopbacks": REMOTE[4]}
        self.change(config, far=far)
        self.leave_by(EAST, CORE)
        self.set_ports({EAST: False})
        self.leave_by(CORE)
        self.set_shut(True)
        self.leave_by(SITE)
        self.set_shut(False)
        self.set_ports({EAST: False, CORE: False})
        self.leave_by(SITE)
        self.set_ports({EAST: False, CORE: True})
        self.change(enabled(config, "tunnels", "t", False), far=far)
        self.leave_by(SITE)
        self.set_ports({EAST: True})
        self.leave_by(EAST)
        self.change(enabled(config, "interfaces", "east", False), far=far)
        self.leave_by(SITE)
        self.change(
            routed(enabled(config, "tunnels", "t", True), REMOTE, drop="blackhole"), far=far
        )
        self.leave_by(SITE)
        self.change(unrouted(config, REMOTE.values()), far=far)
        self.leave_by(CORE)


@rows("R3", "R2", "I10")
class R3ASilentGateway(FailoverTest):
    """The backup lies beneath a recursive route, and then beneath a tunnel."""

    def runTest(self):
        config = without_neighbors(switch("mpls-gre"), "east")
        paths = [EASTWARD, {"via": CORE_ROUTER[4], "backup": True}]
        routed(routed(config, BEYOND[4], paths=paths), REMOTE[4], paths=paths)
        self.change(config)
        self.stop_the_clock()
        reply = answer(peer_mac(EAST), EAST_ROUTER, own_mac(EAST), "172.16.4.1")
        for way in (resting_on(BEYOND[4]), {"tunnel": "t"}):
            config["labels"][TRANSIT] = {"swap": 21, **way}
            self.change(to_far_site(config, push=21, **way))
            while self.poll(0.1):
                pass
            self.absorbed(EAST, reply)
            self.leave_by(EAST)
            for _ in range(4):
                self.let_pass(1)
            self.leave_by(CORE)


@rows("R3", "R2")
class R3AnUnresolvedPath(FailoverTest):
    def runTest(self):
        backups = [HOME | {"backup": True}, {"tunnel": "t", "backup": True}]
        config = with_paths(switch("mpls-gre"), resting_on(BEYOND[4], "blue"), *backups)
        self.change(config)
        self.leave_by(SITE, CORE)
        self.change(routed(config, BEYOND[4], "blue", **EASTWARD))
        self.leave_by(EAST)
        self.change(routed(config, BEYOND[4], "blue", drop="blackhole"))
        self.leave_by(SITE, CORE)


@rows("R6", "R7")
class R6TheLoserTakesOver(RouteTest):
    def runTest(self):
        config = switch() | {"tunnels": {}, "labels": {}}
        unrouted(config, FAR_NET.values(), "red")
        addresses = ["10.2.0.254/24", "2001:db8:2::fe/64"]
        there = {"port": WEST, "mac": own_mac(WEST), "vrf": "red", "addresses": addresses}
        config["interfaces"]["west"] = there | {
            "neighbors": dict.fromkeys(FAR.values(), peer_mac(WEST))
        }
        far = {"loopbacks": REMOTE[4], "interfaces": {"site": there}}
        vpns = {"red": {"type": "mpls-gre", "sites": ["dut", "far"]}}

        def leaves_by(port):
            self.change(config, vpns, far=far)
            for family in FAMILIES:
                self.forwarded(SITE, outbound(family), port)

        to_far_site(config, push=21, **EASTWARD)
        leaves_by(WEST)
        enabled(config, "interfaces", "west", False)
        leaves_by(EAST)
        to_far_site(config, recursive=BEYOND[4])  # One that is not installed hides nothing.
        leaves_by(CORE)
        to_far_site(config, push=21, **EASTWARD)
        leaves_by(EAST)
        unrouted(config, FAR_NET.values(), "red")
        leaves_by(CORE)
        enabled(config, "interfaces", "west", True)
        leaves_by(WEST)


@rows("R7", "E12", "E13", "I4")
class R7ADisabledInterface(RouteTest):
    def runTest(self):
        config = without_neighbors(switch("mpls-gre"), "site")
        self.change(config)
        self.stop_the_clock()
        self.let_pass(0)  # The announcements that are due leave now, ahead of the next answer.
        ours, theirs = own_mac(SITE), peer_mac(SITE)
        self.forwarded(SITE, question(theirs, HOST[4], GATEWAY[4]), SITE)
        self.forwarded(WEST, labelled([OURS], 9, inbound(6)), SITE)  # It is held, and asked for.
        self.dataplane.flush()
        self.change(enabled(config, "interfaces", "site", False))
        for _ in range(5):
            self.let_pass(1)
        self.hears_unprompted = True
        self.assertNotIn(SITE, [port for port, _ in iter(lambda: self.poll(0.1), None)])
        self.hears_unprompted = False
        for family in FAMILIES:
            host, gateway = HOST[family], GATEWAY[family]
            for packet in (outbound(family), echo(host, gateway), question(theirs, host, gateway)):
                self.expect_drop(SITE, packet, "unknown_interface")
            # Its subnet and its address are gone, and the far site is told so.
            for packet in (inbound(family), echo(FAR[family], gateway)):
                self.forwarded(WEST, labelled([OURS], 9, packet), CORE, no_route=1)
        self.change(enabled(config, "interfaces", "site", True))
        self.expect(WEST, labelled([OURS], 9, inbound()), SITE, question(ours, GATEWAY[4], HOST[4]))


@rows("R7", "L14")
class R7ADisabledPppLink(PppTest, RouteTest):
    def dial(self, config):
        self.change(config)
        self.send(EAST, discovery(PADR, 0, (SERVICE, b"")))
        return self.hear(2)[0]

    def runTest(self):
        config = with_ppp()
        self.open_all(config)
        self.labels_pass()
        self.change(enabled(config, "interfaces", "east", False))
        self.let_pass(5)
        self.expect_drop(EAST, discovery(PADI, 0, (SERVICE, b"")), "unknown_interface")
        self.expect_drop(WEST, labelled([TRANSIT], 9, outbound()), "unknown_label")


@rows("R7", "C1")
class R7ADisabledBranch(RouteTest):
    def runTest(self):
        branches = [{"push": 21, **EASTWARD}, {"push": 22, "tunnel": "t"}, {"interface": "west"}]
        config = routed(switch("mpls-gre"), GROUPS, "red", replicate=branches)
        ports = {EAST: 1, CORE: 1, WEST: 1}
        for kind, name, port in (("tunnels", "t", CORE), ("interfaces", "west", WEST)):
            self.change(enabled(config, kind, name, False))
            del ports[port]
            for family in FAMILIES:
                self.send(SITE, ip_multicast(SITE, datagram(HOST[family], GROUP[family])))
                self.collect(ports)


@rows("R7", "T6")
class R7ADisabledTunnel(RouteTest):
    def runTest(self):
        for kind, outer in zip(KINDS, (4, 6, 4, 6), strict=True):
            config = switch(kind, outer, reassemble=True)
            self.change(config)
            self.change(enabled(config, "tunnels", "t", False))
            self.assertFalse(self.status()["reachable"])
            arrives = for_our_site(kind, outer, inbound())
            self.expect_drop(CORE, arrives, "unknown_tunnel")
            self.expect_drop(CORE, from_the_core(NO_ROUTE, kind, outer), "unknown_error")
            packet = outbound(outer)
            self.expect(SITE, packet, SITE, error(NO_ROUTE, GATEWAY, packet), no_route=1)
            self.change(enabled(config, "tunnels", "t", True))
            self.expect(CORE, arrives, SITE, inbound(ttl=63))
            self.forwarded(SITE, packet, CORE)
