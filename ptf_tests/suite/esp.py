"""Tunnels secured by ESP (RFC 4023 8.1)."""

import time
from itertools import product
from pathlib import Path
from unittest import mock

from scapy.packet import Raw

from base import SwitchTest, rows
from esp_rig import (
    CIPHERS,
    ESP_KINDS,
    IN,
    OUT,
    as_ip,
    association,
    key_file,
    opened,
    sealed,
    secret,
    secured,
    with_esp,
)
from fragment_rig import pieces
from icmp_rig import TIME_EXCEEDED, TOO_BIG, echo, error, icmp
from p4mpls.protocols.esp.esp import GRACE_SECONDS, RETRY_SECONDS, Direction
from rig import (
    CORE,
    CORE_ROUTER,
    EAST,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    HEADER,
    HOST,
    LOCAL,
    NOWHERE,
    OURS,
    REMOTE,
    SHIM,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    carried,
    for_our_site,
    from_remote,
    inbound,
    ip,
    labelled,
    outbound,
    switch,
    to_remote,
    tunnel,
)


class EspTest:
    def expect_sealed(self, by, kind, outer, family=4, size=100):
        frame = self.forwarded(SITE, outbound(family, size=size), CORE)
        payload = carried(kind, outbound(family, size=size, ttl=63))
        self.same(bytes(to_remote(kind, outer, payload, frame)), opened(by, frame))
        return frame

    def expect_opened(self, packet, family=4, size=100):
        self.expect(CORE, packet, SITE, inbound(family, size=size, ttl=63))


def with_byte_changed(packet, at):
    data = bytearray(bytes(packet))
    data[at] ^= 1
    return as_ip(data)


@rows("G5")
class G5HeadAndTail(EspTest, SwitchTest):
    def runTest(self):
        for kind, outer, cipher in product(ESP_KINDS, FAMILIES, CIPHERS):
            self.configure(with_esp(self.folder(), kind, outer, cipher))
            out, back, ivs = association(cipher, OUT), association(cipher, IN), set()
            for number, (family, size) in enumerate(((4, 101), (6, 102), (4, 103)), 1):
                esp = self.expect_sealed(out, kind, outer, family, size)[14 + HEADER[outer] :]
                self.assertEqual(OUT.to_bytes(4) + number.to_bytes(4), esp[:8])
                ivs.add(esp[8:16])
                arriving = sealed(back, for_our_site(kind, outer, inbound(family, size=size)))
                self.expect_opened(arriving, family, size)
            self.assertEqual(3, len(ivs))
            # Under keys that are set by hand, there is no replay protection.
            self.expect_opened(arriving, family, size)


@rows("G5")
class G5Refused(EspTest, SwitchTest):
    def runTest(self):
        for kind, outer, cipher in product(ESP_KINDS, FAMILIES, CIPHERS):
            self.configure(with_esp(self.folder(), kind, outer, cipher))
            clear, back = for_our_site(kind, outer, inbound()), association(cipher, IN)
            good, start = sealed(back, clear), HEADER[outer]
            # The sequence number, the IV, the label, and the ICV.
            self.send(
                CORE,
                *(with_byte_changed(good, at) for at in (start + 7, start + 8, start + 26, -1)),
            )
            self.send(CORE, sealed(association(cipher, IN, secret(cipher, OUT)), clear))
            self.send(CORE, sealed(association(cipher, OUT), clear))
            self.send(
                CORE, ip(REMOTE[outer], LOCAL[outer], proto=50) / Raw(IN.to_bytes(4) + bytes(20))
            )
            self.send(CORE, clear, sealed(back, echo(REMOTE[outer], LOCAL[outer])))
            stranger = tunnel(kind, NOWHERE[outer], LOCAL[outer], labelled([OURS], 64, inbound()))
            self.send(CORE, sealed(back, stranger))
            drops = {"bad_integrity": 5, "unknown_spi": 1, "malformed": 1, "clear_text": 1}
            self.collect({}, **drops, unknown_tunnel=2)
            self.expect_opened(good)


@rows("G5")
class G5TheSourceIsTheAssociations(EspTest, SwitchTest):
    def runTest(self):
        folder = self.folder()
        config = with_esp(folder, "mpls-ip", 4)
        keys = {
            "send": key_file(folder, "aes-gcm", 300),
            "receive": key_file(folder, "aes-gcm", 301),
        }
        config["tunnels"]["other"] = config["tunnels"]["t"] | {"remote": NOWHERE[4], "esp": keys}
        self.configure(config)
        packet = tunnel("mpls-ip", NOWHERE[4], LOCAL[4], labelled([OURS], 64, inbound()))
        self.expect_drop(CORE, sealed(association("aes-gcm", IN), packet), "unknown_spi")
        self.expect_opened(sealed(association("aes-gcm", 301), packet))


@rows("G5")
class G5LabelsKeptForSecuredTunnels(EspTest, SwitchTest):
    def runTest(self):
        config = with_esp(self.folder(), "mpls-gre", 4)
        config["tunnels"]["clear"] = {"type": "mpls-ip", "local": LOCAL[4], "remote": REMOTE[4]}
        config["labels"] |= {50: {"pop": True}, 60: {"swap": 61, "secured": True, **EASTWARD}}
        self.configure(config)
        back = association("aes-gcm", IN)
        for labels in ([OURS], [50, OURS], [50, 50, OURS], [0, OURS], [OURS, TRANSIT], [60]):
            self.send(WEST, labelled(labels, 64, inbound()), labelled(labels, 1, inbound()))
            self.send(CORE, from_remote("mpls-ip", 4, labelled(labels, 64, inbound())))
            self.collect({}, clear_text=3)
        self.expect_drop(WEST, labelled([1, OURS], 64, inbound()), "clear_text")
        # A label that is not kept does not come in clear by the secured tunnel's addresses either.
        transit = labelled([TRANSIT], 64, inbound())
        self.expect_drop(CORE, from_remote("mpls-gre", 4, transit), "clear_text")
        self.expect(WEST, transit, EAST, labelled([SWAPPED], 63, inbound()))
        for labels in ([50, OURS], [1, OURS]):
            self.expect_opened(
                sealed(back, from_remote("mpls-gre", 4, labelled(labels, 64, inbound())))
            )
        kept = sealed(back, from_remote("mpls-gre", 4, labelled([60], 64, inbound())))
        self.expect(CORE, kept, EAST, labelled([61], 63, inbound()))


@rows("G5")
class G5NoKey(EspTest, SwitchTest):
    def runTest(self):
        folder = self.folder()
        config = with_esp(folder, "mpls-ip", 6)
        for path in folder.iterdir():
            path.unlink()
        self.configure(config)
        arriving = sealed(association("aes-gcm", IN), for_our_site("mpls-ip", 6, inbound()))
        self.expect_drop(SITE, outbound(), "no_key")
        self.expect_drop(CORE, arriving, "no_key")
        self.assertIn(str(Path(folder, f"{IN}.key")), self.status()["security"]["trouble"])
        with_esp(folder, "mpls-ip", 6)
        self.let_pass(RETRY_SECONDS)
        self.expect_sealed(association("aes-gcm", OUT), "mpls-ip", 6)
        self.expect_opened(arriving)


@rows("G5")
class G5NoController(EspTest, SwitchTest):
    def runTest(self):
        self.configure(config := with_esp(self.folder(), "mpls-gre", 4))
        before = self.agent.slow_path.drops["no_controller"]
        arriving = sealed(association("aes-gcm", IN), for_our_site("mpls-gre", 4, inbound()))
        self.expect_opened(arriving)
        self.stop_the_controller()
        self.send(SITE, outbound(), outbound())
        self.send(CORE, arriving)
        self.assertIsNone(self.poll(1))
        self.configure(config)
        self.assertEqual(before + 3, self.agent.slow_path.drops["no_controller"])


@rows("G5", "M1")
class G5Mtu(EspTest, SwitchTest):
    def runTest(self):
        # What 1500 bytes leave of IPv4 and ESP, with the padding that each cipher needs.
        for kind, outer, (cipher, room) in product(
            ESP_KINDS,
            FAMILIES,
            {"aes-gcm": {4: 1446, 6: 1426}, "aes-cbc": {4: 1438, 6: 1406}}.items(),
        ):
            self.configure(with_esp(self.folder(), kind, outer, cipher))
            mtu = room[outer] - SHIM[kind] - 4
            frame = self.expect_sealed(association(cipher, OUT), kind, outer, size=mtu)
            self.assertTrue(1500 - 16 < len(frame) - 14 <= 1500)
            big = outbound(size=mtu + 1)
            self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu), too_big=1)
            self.absorbed(
                CORE,
                icmp(
                    CORE_ROUTER[outer],
                    LOCAL[outer],
                    *TOO_BIG[outer],
                    (1404).to_bytes(4) + frame[14:200],
                ),
            )
            self.assertEqual(room[outer] - SHIM[kind] - 96, self.status()["mtu"])


@rows("G5", "M5", "M6")
class G5OuterFragments(EspTest, SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.configure(
                with_esp(self.folder(), "mpls-gre", outer, fragment="outer", reassemble=True)
            )
            self.send(SITE, outbound(size=1500))
            first, second = self.collect({CORE: 2})[CORE]
            start = 14 + HEADER[outer] + 8 * (outer == 6)
            whole = ip(LOCAL[outer], REMOTE[outer], proto=50) / Raw(first[start:] + second[start:])
            clear = bytes(association("aes-gcm", OUT).decrypt(as_ip(whole)))
            self.same(
                bytes(carried("mpls-gre", outbound(size=1500, ttl=63))), clear[HEADER[outer] + 4 :]
            )
            arriving = for_our_site(
                "mpls-gre", outer, inbound(size=1500), **({"flags": 0} if outer == 4 else {})
            )
            self.send(CORE, *pieces(sealed(association("aes-gcm", IN), arriving), 1280))
            self.same(bytes(inbound(size=1500, ttl=63)), self.collect({SITE: 1})[SITE][0][14:])


@rows("G5", "I3")
class G5ErrorsAndLspsUnderneath(EspTest, SwitchTest):
    def runTest(self):
        config = with_esp(self.folder(), "mpls-ip", 4)
        config["routes"].append({"prefix": REMOTE[4], "push": 77, **EASTWARD})
        config["labels"][50] = {"pop": True}
        self.configure(config)
        out, back = association("aes-gcm", OUT), association("aes-gcm", IN)
        frame = self.forwarded(SITE, outbound(), EAST)
        self.same(bytes(labelled([77], 64, b"")), frame[14:18])
        self.same(bytes(carried("mpls-ip", outbound(ttl=63))), opened(out, frame[4:])[20:])
        arriving = labelled([50], 64, sealed(back, for_our_site("mpls-ip", 4, inbound())))
        self.expect(WEST, arriving, SITE, inbound(ttl=63))
        # The error about a packet that expires at the tail goes back encrypted.
        stack = labelled([OURS], 1, inbound())
        frame = self.forwarded(
            CORE, sealed(back, from_remote("mpls-ip", 4, stack)), EAST, ttl_expired=1
        )
        expected = error(TIME_EXCEEDED, GATEWAY, inbound(), labels=bytes(stack)[:4])
        self.same(bytes(expected), opened(out, frame[4:])[24:])


@rows("G5")
class G5AutomaticKeys(EspTest, SwitchTest):
    """The test takes the far switch's place, and learns each key as it is made."""

    def runTest(self):
        keys, make = [], Direction.make_key
        spy = staticmethod(lambda cipher: keys.append(make(cipher)) or keys[-1])
        self.enterContext(mock.patch.object(Direction, "make_key", spy))
        for kind, outer, cipher in (("mpls-ip", 4, "aes-gcm"), ("mpls-gre", 6, "aes-cbc")):
            esp = {"cipher": cipher, "rekey": 60}
            ends = {"type": kind, "local": REMOTE[outer], "remote": LOCAL[outer], "esp": esp}
            far = {"loopbacks": REMOTE[outer], "tunnels": {"t": ends}}
            self.configure(secured(switch(kind, outer, esp=esp)), far=far)
            far_end = self.agents["far"].slow_path.secured.protections["t"]

            def from_far(kind=kind, outer=outer, far_end=far_end):
                clear = bytes(for_our_site(kind, outer, inbound()))
                data = far_end.encrypt(
                    clear[9 if outer == 4 else 6], clear[HEADER[outer] :], self.agent.clock()
                )
                return ip(REMOTE[outer], LOCAL[outer], proto=50) / Raw(data)

            def spi_sent(kind=kind, outer=outer, cipher=cipher):
                frame = self.forwarded(SITE, outbound(), CORE)
                spi = int.from_bytes(frame[14 + HEADER[outer] :][:4])
                clear = to_remote(kind, outer, carried(kind, outbound(ttl=63)), frame)
                self.same(bytes(clear), opened(association(cipher, spi, keys[-1]), frame))
                return spi

            first, second, late, too_late = (from_far() for _ in range(4))
            self.expect_opened(second)
            self.expect_opened(first)
            self.send(CORE, first, second, with_byte_changed(late, -1))
            self.collect({}, replayed=2, bad_integrity=1)
            spi = spi_sent()
            self.assertEqual(spi, spi_sent())

            self.let_pass(60)
            self.assertNotEqual(spi, spi_sent())
            self.expect_opened(from_far())
            self.expect_opened(late)
            self.let_pass(GRACE_SECONDS)
            self.expect_drop(CORE, too_late, "unknown_spi")
        self.assertEqual(8, len(set(keys)))


@rows("G5", "I9")
class G5AMeterOfTheirOwn(EspTest, SwitchTest):
    def runTest(self):
        self.configure(with_esp(self.folder(), "mpls-ip", 4) | {"secured_rate": 2})
        good = sealed(association("aes-gcm", IN), for_our_site("mpls-ip", 4, inbound()))
        start = time.monotonic()
        self.send(SITE, *[outbound()] * 48)
        self.send(CORE, *[good] * 48)
        self.send(SITE, ping := echo(HOST[4], GATEWAY[4]))
        frames = list(iter(lambda: self.poll(0.5), None))
        self.assertIn(
            bytes(echo(ping.dst, ping.src, reply=True)), [frame[14:] for _, frame in frames]
        )
        drops, most = self.new_drops(), 2 + 2 * (time.monotonic() - start)
        self.assertEqual(96, drops.total() + len(frames) - 1)
        for reason in ("encryption_rate", "decryption_rate"):
            self.assertTrue(48 - most <= drops[reason] < 48, drops)
