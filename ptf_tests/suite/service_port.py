"""The service port: the worker before the judges of ESP, DTLS and fragments, and its guarantees."""

import os
import time
from pathlib import Path
from unittest.mock import patch

from ptf import testutils
from scapy.packet import Raw

import dtls
import esp
import fragmentation
from base import SwitchTest, rows
from esp import EspTest
from esp_rig import IN, OUT, association, sealed, secret, secured, with_esp
from fragment_rig import pieces
from icmp_rig import TIME_EXCEEDED, TOO_BIG, echo, error
from neighbors import question
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.worker.card import headers_of
from rig import (
    CORE,
    EAST,
    GATEWAY,
    HEADER,
    HOST,
    LOCAL,
    REMOTE,
    SITE,
    for_our_site,
    inbound,
    ip,
    leaving,
    outbound,
    peer_mac,
    switch,
)
from service_rig import ByWorker


@rows("G5", "G7")
class G7EspHeadAndTail(ByWorker, esp.G5HeadAndTail):
    pass


@rows("G5", "G7")
class G7EspRefused(ByWorker, esp.G5Refused):
    pass


@rows("G5", "G7")
class G7EspInFragments(ByWorker, esp.G5OuterFragments):
    pass


@rows("G6", "G7")
class G7DtlsHeadAndTail(ByWorker, dtls.G6HeadAndTail):
    pass


@rows("G6", "G7")
class G7DtlsDropsAnythingElse(ByWorker, dtls.G6AnythingElseIsDropped):
    cable = EAST


@rows("M5", "G7")
class G7InnerFragments(ByWorker, fragmentation.M5NeverOrInner):
    pass


@rows("M5", "G7")
class G7OuterFragments(ByWorker, fragmentation.M5Outer):
    cable = EAST


@rows("M6", "G7")
class G7Reassembly(ByWorker, fragmentation.M6Reassembly):
    pass


@rows("G7")
class G7FragmentsForTheSwitchArePassedOn(ByWorker, SwitchTest):
    def runTest(self):
        self.configure(switch("mpls-gre", reassemble=True))
        self.send(SITE, *pieces(echo(HOST[4], GATEWAY[4], flags=0) / Raw(bytes(200)), 150))
        self.collect({SITE: 1})
        self.assertEqual(2, self.card()["passed_on"])


@rows("G7")
class G7NoOtherPortBringsItsMarks(ByWorker, EspTest, SwitchTest):
    def runTest(self):
        config = with_esp(self.folder(), "mpls-ip", 4)
        self.configure(config)
        write = headers_of(codec_for(self.agent._pipeline)).write
        clear, direct = (
            leaving(CORE, for_our_site("mpls-ip", 4, inbound())),
            leaving(SITE, inbound()),
        )
        frames = [
            write(PacketOut(clear, Origin.UNWRAPPED, self._ports[CORE], secured=True)),
            write(PacketOut(direct, Origin.DIRECT, self._ports[SITE])),
        ]

        def send_by(*ports):
            for port in ports:
                for frame in frames:
                    testutils.send_packet(self, port, frame)

        send_by(self.cable)
        self.collect({SITE: 2})
        send_by(SITE, CORE, EAST)
        self.collect({}, not_service_port=6)
        # Nor can that port, once it is the service port no more.
        self._network = super(ByWorker, self)._network
        SwitchTest.configure(self, config)
        send_by(self.cable)
        self.collect({}, not_service_port=2)
        del self._network
        self.configure(config)
        self.expect_sealed(association("aes-gcm", OUT), "mpls-ip", 4)


@rows("G7")
class G7ADeadWorker(ByWorker, EspTest, SwitchTest):
    """Nothing leaves without it, and no nonce comes twice."""

    @patch.dict(os.environ, SOME_KEY=secret("aes-gcm", OUT).hex())
    def runTest(self):
        self.configure(with_esp(folder := self.folder(), "mpls-ip", 4))
        out, nonces = association("aes-gcm", OUT), []
        for path in folder.iterdir():  # A new worker gets the keys that the last one had.
            path.unlink()
        for _ in range(3):
            for _ in range(2):
                nonces.append(self.expect_sealed(out, "mpls-ip", 4)[14 + HEADER[4] :][8:16])
            with self.worker_stopped():
                self.send(SITE, outbound())
                self.collect({})
                self.crash_the_worker()
            (waited,) = self.collect({CORE: 1})[CORE]
            nonces.append(waited[14 + HEADER[4] :][8:16])
        self.assertEqual(sorted(set(nonces)), nonces)
        self.assertEqual(3, self.card()["restarts"])
        for name in ("cmdline", "environ"):
            shown, key = (
                Path(f"/proc/{self.card()['pid']}/{name}").read_bytes(),
                secret("aes-gcm", OUT),
            )
            self.assertFalse(key in shown or key.hex().encode() in shown)


@rows("G7")
class G7AutomaticKeysAfterACrash(ByWorker, EspTest, SwitchTest):
    """The far switch has no worker. A crash loses the replay window, so the keys go with it."""

    def runTest(self):
        ends = {"type": "mpls-ip", "local": REMOTE[4], "remote": LOCAL[4], "esp": "auto"}
        far = {"loopbacks": REMOTE[4], "tunnels": {"t": ends}}
        self.configure(secured(switch("mpls-ip", esp="auto")), far=far)
        far_end, spis = self.agents["far"].slow_path.secured.protections["t"], set()
        clear = bytes(for_our_site("mpls-ip", 4, inbound()))[HEADER[4] :]

        def from_far():
            data = self.on_the_loop(far_end.encrypt, 137, clear, time.monotonic())
            return ip(REMOTE[4], LOCAL[4], proto=50) / Raw(data)

        for _ in range(2):
            self.expect_opened(old := from_far())
            self.expect_drop(CORE, old, "replayed")
            data = self.forwarded(SITE, outbound(), CORE)[14 + HEADER[4] :]
            ((_, payload),) = far_end.decrypt(data, time.monotonic())
            self.assertEqual(bytes(outbound(ttl=63)), payload[4:])
            spis.add(data[:4])
            self.crash_the_worker()
            self.expect_drop(CORE, old, "unknown_spi")
        self.assertEqual(2, len(spis))


@rows("G7", "I9")
class G7RatesAndFloods(ByWorker, EspTest, SwitchTest):
    def runTest(self):
        config = with_esp(self.folder(), "mpls-ip", 4, fragment="outer")
        config["routes"][0]["mtu"] = 1404
        self.configure(config | {"secured_rate": 2})
        self.send(SITE, *[outbound()] * 40)
        self.until(lambda: self._read_drops()["encryption_rate"] > 0, "secured_rate is no limit")

        self.configure(config)
        self.assertIsNone(self.agent.slow_path.punt_setup()[0]["egress_punts", 15])
        while self.poll(0.1):
            pass
        self.new_drops()
        arriving = sealed(association("aes-gcm", IN), for_our_site("mpls-ip", 4, inbound()))
        # A port of BMv2 holds about 32 frames, and the worker answers all that wait at once.
        each = 10 if self._reach["target"] == "bmv2" else 20
        # The worker takes nothing from its queue, as in the worst flood.
        with self.worker_stopped():
            self.send(SITE, *[outbound()] * each)
            self.send(CORE, *[arriving] * each)
            self.forwarded(SITE, question(peer_mac(SITE), HOST[4], GATEWAY[4]), SITE)
            late, large = outbound(ttl=1), outbound(size=1500)
            self.expect(SITE, late, SITE, error(TIME_EXCEEDED, GATEWAY, late), ttl_expired=1)
            self.expect(SITE, large, SITE, error(TOO_BIG, GATEWAY, large, 1400), too_big=1)
        self.collect({CORE: each, SITE: each})
