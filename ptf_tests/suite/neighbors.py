"""Row I4: ARP, neighbour discovery and ping."""

from scapy.layers.inet6 import (
    ICMPv6ND_NA,
    ICMPv6ND_NS,
    ICMPv6NDOptDstLLAddr,
    ICMPv6NDOptSrcLLAddr,
    IPv6,
)
from scapy.layers.l2 import ARP, Ether

from base import SwitchTest, rows
from icmp_rig import HOST_UNREACHABLE, echo, error
from rig import (
    CORE,
    CORE_ROUTER,
    CORE_SIDE,
    FAMILIES,
    FAR,
    GATEWAY,
    HOST,
    LOCAL,
    SITE,
    THEIRS,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
    to_remote,
)

LINK_LOCAL = "fe80::ff:fe00:101"  # From the site interface's MAC address.


def question(mac, source, wanted):
    if ":" not in wanted:
        arp = ARP(op=1, hwsrc=mac, psrc=source, hwdst="00:00:00:00:00:00", pdst=wanted)
        return Ether(dst="ff:ff:ff:ff:ff:ff", src=mac) / arp
    last = int(wanted.rpartition(":")[2], 16)
    frame = Ether(dst=f"33:33:ff:00:{last >> 8:02x}:{last & 255:02x}", src=mac)
    frame /= IPv6(src=source, dst=f"ff02::1:ff00:{last:x}", hlim=255) / ICMPv6ND_NS(tgt=wanted)
    return frame / ICMPv6NDOptSrcLLAddr(lladdr=mac)


def answer(mac, address, to_mac, to, router=1):
    frame = Ether(dst=to_mac, src=mac)
    if ":" not in address:
        return frame / ARP(op=2, hwsrc=mac, psrc=address, hwdst=to_mac, pdst=to)
    frame /= IPv6(src=address, dst=to, hlim=255) / ICMPv6ND_NA(R=router, S=1, O=1, tgt=address)
    return frame / ICMPv6NDOptDstLLAddr(lladdr=mac)


def without_neighbors(config, name):
    del config["interfaces"][name]["neighbors"]
    return config


@rows("I4")
class I4AnswersForItsOwnAddresses(SwitchTest):
    def runTest(self):
        self.configure(switch())
        ours, theirs = own_mac(SITE), peer_mac(SITE)
        for asker, wanted in (*((HOST[f], GATEWAY[f]) for f in FAMILIES), ("fe80::9", LINK_LOCAL)):
            self.expect(
                SITE, question(theirs, asker, wanted), SITE, answer(ours, wanted, theirs, asker)
            )
        # Neither for other hosts, nor for its own addresses in another VRF.
        for wanted in ("10.1.0.7", "2001:db8:1::7", *LOCAL.values()):
            self.send(SITE, question(theirs, HOST[6 if ":" in wanted else 4], wanted))
            self.collect({})
        from_afar = question(theirs, HOST[6], GATEWAY[6])
        from_afar[IPv6].hlim = 254
        self.expect_drop(SITE, from_afar, "malformed")


@rows("I4")
class I4Ping(SwitchTest):
    def runTest(self):
        self.configure(switch())
        pairs = [(SITE, HOST[f], GATEWAY[f]) for f in FAMILIES] + [(SITE, "fe80::9", LINK_LOCAL)]
        for port, src, dst in pairs + [(CORE, CORE_ROUTER[f], LOCAL[f]) for f in FAMILIES]:
            self.expect(port, echo(src, dst, ttl=1), port, echo(dst, src, reply=True))
        for family in FAMILIES:
            sent = self.forwarded(
                CORE, for_our_site("mpls-udp", 4, echo(FAR[family], GATEWAY[family])), CORE
            )
            reply = labelled([THEIRS], 64, echo(GATEWAY[family], FAR[family], reply=True))
            self.same(leaving(CORE, to_remote("mpls-udp", 4, reply, sent)), sent)


@rows("I4")
class I4HoldsPacketsForANextHop(SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(without_neighbors(switch("mpls-gre", outer), "core"))
            self.send(SITE, *(outbound(sport=n) for n in (1, 2, 3)))
            (asked,) = self.collect({CORE: 1})[CORE]
            self.same(bytes(question(own_mac(CORE), CORE_SIDE[outer], CORE_ROUTER[outer])), asked)
            self.send(
                CORE, answer(peer_mac(CORE), CORE_ROUTER[outer], own_mac(CORE), CORE_SIDE[outer])
            )
            frames = [*self.collect({CORE: 3})[CORE], self.forwarded(SITE, outbound(sport=4), CORE)]
            for n, sent in enumerate(frames, 1):
                payload = labelled([THEIRS], 63, outbound(sport=n, ttl=63))
                self.same(leaving(CORE, to_remote("mpls-gre", outer, payload, sent)), sent)


@rows("I4")
class I4FindsAHostAndFollowsItsMac(SwitchTest):
    def runTest(self):
        self.configure(without_neighbors(switch(), "site"))
        for family in FAMILIES:
            arrives, ours = for_our_site("mpls-udp", 4, inbound(family)), own_mac(SITE)
            self.expect(CORE, arrives, SITE, question(ours, GATEWAY[family], HOST[family]))
            reply = answer(peer_mac(SITE), HOST[family], ours, GATEWAY[family], router=0)
            self.expect(SITE, reply, SITE, inbound(family, ttl=63))
            self.forwarded(SITE, question("02:00:00:00:00:99", HOST[family], GATEWAY[family]), SITE)
            self.assertEqual("02:00:00:00:00:99", self.forwarded(CORE, arrives, SITE)[:6].hex(":"))


@rows("I4")
class I4GivesUp(SwitchTest):
    def runTest(self):
        self.configure(without_neighbors(switch(), "core"))
        self.send(SITE, outbound())
        frames = self.collect({CORE: 3, SITE: 1}, neighbor_unresolved=1)
        self.same(leaving(SITE, error(HOST_UNREACHABLE, GATEWAY, outbound())), frames[SITE][0])
