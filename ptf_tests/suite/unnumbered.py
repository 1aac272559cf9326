"""Row R8: gateways outside the subnet, routes to an interface, and unnumbered interfaces."""

from base import NO_ROOM, SwitchTest, rows
from host_rig import IS_INCLUDE, announcement, igmp_query, igmp_report, link_local
from icmp_rig import TIME_EXCEEDED, echo, error
from multicast import GROUP
from neighbors import answer, question
from ppp import PppTest
from ppp_rig import IPCP, option, with_ppp
from rig import (
    CORE,
    CORE_SIDE,
    EAST,
    FAMILIES,
    FAR,
    LOCAL,
    NOWHERE,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    carried,
    datagram,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
    to_remote,
)
from route_rig import ANYWHERE, BEYOND, RouteTest, routed, to_far_site

OFF_SUBNET = {4: "172.31.1.1", 6: "2001:db8:31::1"}
BEYOND_NET = {4: "10.99.0.0/24", 6: "2001:db8:99::/64"}
OURS_ON_CORE, THEIRS_ON_CORE = own_mac(CORE), peer_mac(CORE)


def bare_core(**core):
    """The core interface has no subnet and no neighbours, and no route leads anywhere."""
    config = switch() | {"tunnels": {}, "routes": []}
    config["interfaces"]["core"] = {"port": CORE, "mac": OURS_ON_CORE, **core}
    return config


class AskingTest(SwitchTest):
    def is_held(self, port, packet, own, neighbor, leaves):
        """The switch asks on the core link from `own`, and sends the packet once it is answered."""
        self.expect(port, packet, CORE, question(OURS_ON_CORE, own, neighbor))
        self.expect(CORE, answer(THEIRS_ON_CORE, neighbor, OURS_ON_CORE, own), CORE, leaves)
        self.expect(port, packet, CORE, leaves)


def passing(family, to=NOWHERE):
    return [datagram(FAR[family], to[family], ttl=ttl) for ttl in (64, 63)]


@rows("R8", "I4")
class R8AGatewayOutsideTheSubnet(AskingTest):
    def runTest(self):
        for family in FAMILIES:
            own, gateway = CORE_SIDE[family], OFF_SUBNET[family]
            config = bare_core(addresses=f"{own}/{32 if family == 4 else 128}")
            way = {"via": gateway, "interface": "core", "onlink": True}
            config["labels"][TRANSIT] = {"swap": SWAPPED, **way}
            self.configure(routed(config, ANYWHERE[family], **way))
            self.stop_the_clock()
            packet, leaves = passing(family)
            self.is_held(WEST, packet, own, gateway, leaves)
            self.expect(WEST, labelled([TRANSIT], 9, packet), CORE, labelled([SWAPPED], 8, packet))
            asked = question(THEIRS_ON_CORE, gateway, own)
            self.expect(CORE, asked, CORE, answer(OURS_ON_CORE, own, THEIRS_ON_CORE, gateway))
            self.expect(CORE, echo(gateway, own), CORE, echo(own, gateway, reply=True))

            # As a cloud machine has it: the tunnel starts at that address.
            config = switch("mpls-gre", family) | {"loopbacks": []}
            config["interfaces"]["core"] |= {
                "addresses": LOCAL[family] + ("/32", "/128")[family == 6]
            }
            config["interfaces"]["core"]["neighbors"] = {gateway: THEIRS_ON_CORE}
            del config["routes"][2:]
            self.configure(routed(config, ANYWHERE[family], **way))
            sent = self.forwarded(SITE, outbound(), CORE)
            payload = carried("mpls-gre", outbound(ttl=63))
            self.same(leaving(CORE, to_remote("mpls-gre", family, payload, sent)), sent)


@rows("R8", "I4")
class R8ARouteToAnInterface(AskingTest, RouteTest):
    def runTest(self):
        config = bare_core(addresses=[CORE_SIDE[4] + "/24", CORE_SIDE[6] + "/64"])
        routed(routed(config, BEYOND_NET, interface="core"), NOWHERE, interface="core")
        self.change(routed(config, {4: FAR[4], 6: FAR[6]}, via="172.16.4.2"))
        self.stop_the_clock()
        for family in FAMILIES:
            for to in (BEYOND, NOWHERE):
                packet, leaves = passing(family, to)
                self.is_held(WEST, packet, CORE_SIDE[family], to[family], leaves)
            absent = datagram(FAR[family], BEYOND[family] + "7")
            self.forwarded(WEST, absent, CORE)
            for _ in range(2):
                self.let_pass(1)
                self.collect({CORE: 1})
            self.let_pass(1)
            self.collect({EAST: 1}, neighbor_unresolved=1)
        # What was learned gives way to a better route, and does not outlive its own.
        self.change(routed(routed(config, BEYOND_NET, drop="blackhole"), NOWHERE, via="172.16.4.2"))
        for family in FAMILIES:
            self.expect_drop(WEST, passing(family, BEYOND)[0], "blackhole")
            self.forwarded(WEST, passing(family)[0], EAST)


@rows("R8", "R2", "T1")
class R8ATunnelAndARecursiveRouteOverAnInterfaceRoute(AskingTest):
    def runTest(self):
        for family in FAMILIES:
            config = routed(bare_core(unnumbered=True), ANYWHERE, interface="core")
            own = LOCAL[4] if family == 4 else link_local(CORE)
            config["labels"][TRANSIT] = {"swap": SWAPPED, "recursive": BEYOND[family]}
            self.configure(config)
            self.stop_the_clock()
            packet, leaves = labelled([TRANSIT], 9, outbound()), labelled([SWAPPED], 8, outbound())
            self.is_held(WEST, packet, own, BEYOND[family], leaves)

            config["tunnels"] = switch("mpls-gre", family)["tunnels"]
            config["interfaces"]["core"]["neighbors"] = {REMOTE[family]: THEIRS_ON_CORE}
            self.configure(to_far_site(config, push=21, tunnel="t"))
            self.forwarded(SITE, outbound(), CORE)


@rows("R8", "I1", "I4")
class R8Unnumbered(AskingTest):
    def runTest(self):
        config = bare_core(unnumbered=True, vrf="wan", mpls=True)
        config["vrfs"] = {"wan": {"loopbacks": list(BEYOND.values())}}
        config["labels"][OURS]["vrf"] = "wan"
        # RFC 8950: IPv4 too goes by an IPv6 link-local next hop.
        routed(config, ANYWHERE, "wan", via="fe80::9%core")
        self.configure(
            routed(config, REMOTE[4], "wan", via=OFF_SUBNET[4], interface="core", onlink=True)
        )
        self.stop_the_clock()
        packet, leaves = passing(4)
        self.is_held(WEST, labelled([OURS], 64, packet), link_local(CORE), "fe80::9", leaves)
        packet, leaves = passing(4, REMOTE)
        self.is_held(WEST, labelled([OURS], 64, packet), BEYOND[4], OFF_SUBNET[4], leaves)
        for family, asker in ((4, OFF_SUBNET[4]), (6, "fe80::9")):
            own, far = BEYOND[family], FAR[family]
            asked = question(THEIRS_ON_CORE, asker, own)
            self.expect(CORE, asked, CORE, answer(OURS_ON_CORE, own, THEIRS_ON_CORE, asker))
            self.send(CORE, question(THEIRS_ON_CORE, asker, LOCAL[family]))
            self.collect({})
            self.expect(CORE, echo(far, own), CORE, echo(own, far, reply=True))
            packet = datagram(far, NOWHERE[family], ttl=1)
            self.expect(CORE, packet, CORE, error(TIME_EXCEEDED, BEYOND, packet), ttl_expired=1)
        own = link_local(CORE)
        self.expect(CORE, echo("fe80::9", own), CORE, echo(own, "fe80::9", reply=True))


@rows("R8", "E12", "E13")
class R8UnnumberedAnnouncesAndJoins(SwitchTest):
    lacking, hears_unprompted = NO_ROOM, True

    def runTest(self):
        config = bare_core(unnumbered=True)
        listener = {"type": "mpls-ip", "local": GROUP[4], "remote": REMOTE[4], "upstream": False}
        self.configure(config | {"tunnels": {"in": listener}})
        self.send(CORE, igmp_query(CORE))
        owns = (*LOCAL.values(), link_local(CORE))
        wanted = {bytes(announcement(OURS_ON_CORE, own)) for own in owns}
        wanted.add(bytes(igmp_report(CORE, LOCAL[4], (IS_INCLUDE, GROUP[4], REMOTE[4]))))
        while wanted and (heard := self.poll(5)):
            wanted = {each for each in wanted if heard[1] not in (each, each.ljust(60, b"\0"))}
        self.assertEqual(set(), wanted)


@rows("R8", "L14")
class R8UnnumberedPpp(PppTest, SwitchTest):
    def runTest(self):
        config = with_ppp(addresses=[], unnumbered=True)
        config["labels"][TRANSIT] = {"swap": SWAPPED, "interface": "east"}
        requests = self.open_lcp(self.dial(config))
        self.assertEqual(option(3, bytes([10, 255, 0, 1])), requests[IPCP][3])
        for request in requests.values():
            self.open(request)
        self.labels_pass()
