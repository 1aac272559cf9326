"""Rows O3 to O5: the echo responder, the switch's own probes, and `probe_mtu`."""

import time

from scapy.layers.inet import UDP
from scapy.packet import Raw

from base import NO_ROOM, PATIENCE_SECONDS, SwitchTest, rows
from echo_rig import (
    BGP,
    DDMAP,
    DSMAP,
    ECHO_PORT,
    GENERIC,
    LDP,
    TARGET,
    VPN,
    arrival,
    fecs,
    find_message,
    identity,
    mapping,
    message,
    nil,
    prefix,
    reply,
    request,
    tlv,
)
from p4mpls.model.pings import Ping
from p4mpls.service.prober import Prober
from p4mpls.system.loops import run_in_background
from rig import (
    CORE,
    EAST,
    EAST_ROUTER,
    EASTWARD,
    FAMILIES,
    FAR_NET,
    GATEWAY,
    HOST,
    KINDS,
    LOCAL,
    OURS,
    REMOTE,
    SITE,
    SWAPPED,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    from_remote,
    ip,
    labelled,
    leaving,
    stack,
    switch,
    to_remote,
)

PLAIN, POPPED, UNKNOWN = 110, 310, 999
LABELS = {PLAIN: {"pop": True}, POPPED: {"pop": True, **EASTWARD}}
RED_NET = {4: "10.1.0.0/24", 6: "2001:db8:1::/64"}
EGRESS, NO_MAPPING, OTHER_LABEL = (3, 1), (4, 1), (10, 1)
NIL = fecs(nil())
NTP_EPOCH = 2208988800


class EchoTest(SwitchTest):
    def answers(self, port, packet, code, body=b"", family=4, source=WEST_SIDE, **fields):
        frame = self.forwarded(port, packet, CORE)
        received = int.from_bytes(frame[find_message(frame) + 24 :][:8])
        self.assertAlmostEqual((received >> 32) - NTP_EPOCH, time.time(), delta=60)
        expected = reply(source[family], REMOTE[family], code, body, received=received, **fields)
        self.same(leaving(CORE, expected), frame)

    def asked(self, labels, ttl, body, code, answer=b"", family=4):
        self.answers(WEST, labelled(labels, ttl, request(body, family)), code, answer, family)


@rows("O3")
class O3EachFecAtTheEgress(EchoTest):
    def runTest(self):
        config = switch(labels=LABELS)
        config["routes"].append({"prefix": "10.7.0.0/16", "vrf": "red", "via": HOST[4]})
        self.configure(config)
        for family in FAMILIES:
            own, red, far = LOCAL[family], RED_NET[family], FAR_NET[family]
            for labels, fec, code in (
                ([PLAIN], nil(PLAIN), EGRESS),
                ([0 if family == 4 else 2], nil(), EGRESS),
                *(([PLAIN], prefix(kind, own), EGRESS) for kind in (LDP, BGP, GENERIC)),
                ([PLAIN], prefix(LDP, REMOTE[family]), NO_MAPPING),  # A default route has it.
                ([OURS], prefix(LDP, own), OTHER_LABEL),
                ([OURS], prefix(VPN, red), EGRESS),
                ([OURS], prefix(VPN, "10.7.1.0/24"), EGRESS),
                ([PLAIN, OURS], prefix(LDP, own) + prefix(VPN, red), EGRESS),
                ([PLAIN], prefix(VPN, red), OTHER_LABEL),
                ([OURS], prefix(VPN, far), NO_MAPPING),  # It lies behind the tunnel.
                ([PLAIN], tlv(3, bytes(20)), NO_MAPPING),  # RSVP.
            ):
                self.asked(labels, 255, fecs(fec), code, family=family)
            # The hop before has popped the last label.
            self.answers(WEST, request(fecs(prefix(LDP, own)), family), EGRESS, family=family)
            self.asked([OURS], 1, fecs(prefix(VPN, red)), EGRESS, family=family)


@rows("O3")
class O3RouteDistinguishers(EchoTest):
    def runTest(self):
        config = switch(labels={PLAIN: {"pop": True, "vrf": "blue"}})
        blue = {"loopbacks": [GATEWAY[4]], "rd": "192.0.2.1:2"}
        config["vrfs"] = {"red": {"rd": "65000:1"}, "blue": blue}
        config["bgp"] = {"as": 65000}
        self.configure(config)
        for label, rd, code in (
            (OURS, "0000fde800000001", EGRESS),
            (PLAIN, "0001c00002010002", EGRESS),
            (PLAIN, "0000fde800000001", OTHER_LABEL),
            (OURS, "0000fde800000009", NO_MAPPING),
        ):
            self.asked([label], 255, fecs(prefix(VPN, GATEWAY[4], bytes.fromhex(rd))), code)


@rows("O3")
class O3ThroughEachTunnel(EchoTest):
    def runTest(self):
        for kind in KINDS:
            for outer in FAMILIES:
                self.configure(switch(kind, outer))
                asked = request(fecs(prefix(VPN, RED_NET[4])), outer)
                inner = asked if kind == "ipip" else labelled([OURS], 255, asked)
                packet = from_remote(kind, outer, inner)
                self.answers(CORE, packet, EGRESS, family=outer, source=LOCAL)


@rows("O3")
class O3InTransit(EchoTest):
    def runTest(self):
        self.configure(switch(labels=LABELS | {320: {"swap": [321], "tunnel": "t"}}))
        self.asked([TRANSIT], 1, NIL, (8, 1))
        onward = labelled([SWAPPED], 1, request(NIL))
        self.expect(WEST, labelled([TRANSIT], 2, request(NIL)), EAST, onward)
        for form in (DDMAP, DSMAP):
            for labels, depth, to, out, mtu in (
                ([TRANSIT], 1, EAST_ROUTER, [SWAPPED], 1500),
                ([PLAIN, TRANSIT, 77], 2, EAST_ROUTER, [SWAPPED, 77], 1500),
                ([POPPED, 77], 2, EAST_ROUTER, [3, 77], 1500),
                ([320], 1, REMOTE[4], [321], 1472),
            ):
                asked = NIL + mapping(WEST_SIDE[4], labels, form=form)
                self.asked(labels, 1, asked, (8, depth), mapping(to, out, mtu, 0, 1, form))


@rows("O3")
class O3AMappingIsChecked(EchoTest):
    def runTest(self):
        self.configure(switch(labels=LABELS))
        came = arrival(WEST_SIDE[4], stack([TRANSIT], 1))
        onward = mapping(EAST_ROUTER, [SWAPPED], protocol=1)
        for said, code, answer in (
            (mapping(WEST_SIDE[4], [TRANSIT + 1]), 5, came),
            (mapping("172.16.3.9", [TRANSIT]), 5, came),
            (mapping("172.16.4.1", [TRANSIT]), 5, came),  # Another of the switch's interfaces.
            (mapping("127.0.0.1", [TRANSIT]), 6, onward + came),
            (mapping("224.0.0.2"), 8, onward),
            (mapping(WEST_SIDE[4], [3, TRANSIT], flags=2), 8, onward + came),
        ):
            self.asked([TRANSIT], 1, NIL + said, (code, 1), answer)
        self.answers(WEST, request(NIL + mapping(WEST_SIDE[4], [3])), EGRESS)


@rows("O3")
class O3NoLabelEntry(EchoTest):
    lacking = NO_ROOM

    def runTest(self):
        self.configure(switch(labels=LABELS))
        self.asked([UNKNOWN], 1, NIL, (11, 1))
        came = arrival(WEST_SIDE[4], stack(labels := [PLAIN, UNKNOWN, 77], 1))
        self.asked(labels, 1, NIL + mapping("172.16.3.9"), (11, 2), came)
        self.expect_drop(WEST, labelled([UNKNOWN], 2, request(NIL)), "unknown_label")
        self.expect_drop(WEST, labelled([UNKNOWN], 1, ip(REMOTE[4], HOST[4])), "unknown_label")


@rows("O3")
class O3OptionsAndFaults(EchoTest):
    def runTest(self):
        self.configure(switch(labels=LABELS))

        def sent(body, **fields):
            return labelled([PLAIN], 255, request(body, **fields))

        pad, odd = tlv(3, b"\2pad"), tlv(77, b"odd")
        self.answers(WEST, sent(NIL + pad + tlv(0x8001, b"x")), EGRESS, pad)
        self.answers(WEST, sent(NIL + tlv(3, b"\1" + bytes(1000))[:-3]), EGRESS)
        self.answers(WEST, sent(NIL + tlv(10, b"\xb8\0\0\0")), EGRESS, tos=0xB8)
        self.answers(WEST, sent(NIL, mode=3), EGRESS, mode=3)
        self.answers(WEST, sent(NIL + odd), (2, 0), tlv(9, odd))
        too_long = fecs(tlv(LDP, bytes(4) + b"\x21"))
        for body in (b"", fecs(), NIL + NIL, NIL[:-1], too_long, NIL + tlv(DDMAP, bytes(6))):
            self.answers(WEST, sent(body), (1, 0))
        self.answers(WEST, sent(NIL, version=2), (1, 0))
        for fields in ({"mode": 1}, {"mode": 4}, {"flags": 2}):
            self.expect_drop(WEST, sent(NIL, **fields), "not_served")
        head = ip(REMOTE[4], TARGET[4])
        for udp in (
            UDP(dport=ECHO_PORT) / Raw(message(NIL)[:31]),
            UDP(dport=ECHO_PORT, chksum=1) / Raw(message(NIL)),
            UDP(dport=ECHO_PORT, len=99, chksum=0) / Raw(message(NIL)),
            UDP(dport=ECHO_PORT) / Raw(message(NIL, kind=2)),
        ):
            self.expect_drop(WEST, labelled([PLAIN], 255, head / udp), "malformed")
        self.expect_drop(WEST, labelled([PLAIN], 255, head / UDP(dport=9)), "martian_address")
        self.expect_drop(WEST, sent(NIL, src=LOCAL[4]), "echo_refused")
        self.expect_drop(WEST, sent(NIL, src="172.16.3.255"), "martian_address")


@rows("O3")
class O3NotFromAVrf(EchoTest):
    def runTest(self):
        config = switch("ipip", labels=LABELS)
        config["interfaces"]["site"]["mpls"] = True
        self.configure(config)
        for family in FAMILIES:
            asked = request(NIL, family)
            self.expect_drop(SITE, asked, "echo_refused")
            for label, ttl in (PLAIN, 255), (OURS, 255), (TRANSIT, 1):
                self.expect_drop(SITE, labelled([label], ttl, asked), "echo_refused")
            # It is from a host of the far site, and not from the tunnel's far end.
            carried = from_remote("ipip", 4, request(NIL, family, src=HOST[family]))
            self.expect_drop(CORE, carried, "echo_refused")


@rows("O4")
class O4RequestsAndTheirReplies(SwitchTest):
    def probe(self, port, **asked):
        async def send():
            prober = Prober(self.agent, Ping.model_validate({"timeout": 30, **asked}))
            return prober, await prober.send(0)

        prober, probe = run_in_background(send())
        return self.collect({port: 1})[port][0], lambda: run_in_background(prober.wait(probe))

    def runTest(self):
        for kind in KINDS:
            for outer in FAMILIES:
                self.configure(switch(kind, outer))
                frame, _ = self.probe(CORE, lsp=True, vrf="red", to=FAR_NET[4])
                port, ids = identity(frame)
                sent = request(fecs(prefix(VPN, FAR_NET[4])), outer, LOCAL[outer], port, ids=ids)
                inner = sent if kind == "ipip" else labelled([THEIRS], 255, sent)
                self.same(leaving(CORE, to_remote(kind, outer, inner, frame)), frame)

        frame, wait = self.probe(EAST, labels=[500, 501], via=EAST_ROUTER)
        port, ids = identity(frame)
        sent = request(fecs(nil(501)), 4, LOCAL[4], port, ids=ids)
        self.same(leaving(EAST, labelled([500, 501], 255, sent)), frame)

        def answer(ids=ids, port=port, body=b""):
            return reply(EAST_ROUTER, LOCAL[4], EGRESS, body, port, ids=ids)

        handle, sequence, sent_at = ids
        for forged in (
            answer((handle ^ 1, sequence, sent_at)),
            answer((handle, sequence + 1, sent_at)),
            answer(port=port ^ 1),
        ):
            self.expect_drop(EAST, forged, "unknown_reply")
        self.expect_drop(EAST, answer(body=tlv(DDMAP, b"x")), "malformed")
        self.absorbed(EAST, answer())
        self.assertEqual((str(wait().source), wait().code), (EAST_ROUTER, 3))
        self.expect_drop(EAST, answer(), "unknown_reply")


@rows("O5")
class O5ProbesFindThePathMtu(SwitchTest):
    def carry(self, limit):
        """Be a core that loses larger packets in silence, and the far end beyond it."""
        deadline = time.monotonic() + 6 * PATIENCE_SECONDS
        while (self.status()["probe_mtu"], self.status()["path_mtu"]) != ("confirmed", limit):
            self.assertLess(time.monotonic(), deadline, self.status())
            if (heard := self.poll(0.02)) and len(heard[1]) - 14 <= limit:
                port, ids = identity(heard[1])
                self.send(CORE, reply(REMOTE[4], LOCAL[4], EGRESS, dport=port, ids=ids))

    def runTest(self):
        self.configure(switch("mpls-gre", probe_mtu=True))
        self.carry(1499)
        self.assertEqual(self.status()["mtu"], 1475)
        self.let_pass(40)
        self.carry(1384)
        self.let_pass(600)
        self.carry(1450)
