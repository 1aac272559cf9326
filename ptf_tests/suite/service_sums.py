"""The service port for tunnels in clear. Only Tofino leaves their UDP checksums to the worker."""

from ptf import testutils

from base import SwitchTest, rows
from fragment_rig import pieces
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.worker.card import headers_of
from rig import (
    CORE,
    EAST,
    EASTWARD,
    FAMILIES,
    REMOTE,
    SITE,
    arriving,
    carried,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
)
from service_rig import ByWorker


@rows("G7", "T4")
class G7NoChecksumNeedsTheController(ByWorker, SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            config = switch(outer=outer, udp_checksum=True, reassemble=True)
            if outer == 6:  # The summed packet has yet to get a label.
                config["routes"].append({"prefix": REMOTE[6], "push": 77, **EASTWARD})
            self.configure(config)
            port, served = (CORE, EAST)[outer == 6], self.agent.punts_served
            sent = self.forwarded(SITE, outbound(size=101), port)
            like = sent[:14] + sent[18:] if outer == 6 else sent
            packet = to_remote(
                "mpls-udp", outer, carried("mpls-udp", outbound(size=101, ttl=63)), like, True
            )
            self.same(leaving(port, labelled([77], 64, packet) if outer == 6 else packet), sent)

            header = {"flags": 0} if outer == 4 else {}
            good = for_our_site("mpls-udp", outer, inbound(size=301), **header)
            self.expect(CORE, good, SITE, inbound(size=301, ttl=63))
            self.expect_drop(CORE, arriving(CORE, good)[:-1] + b"\xee", "bad_udp_checksum")
            self.send(CORE, *pieces(good, 200))
            self.same(leaving(SITE, inbound(size=301, ttl=63)), self.collect({SITE: 1})[SITE][0])
            self.assertEqual(served, self.agent.punts_served)


@rows("G7")
class G7OnlyTheWorkerVouchesForAChecksum(ByWorker, SwitchTest):
    def runTest(self):
        self.configure(config := switch(udp_checksum=True, reassemble=True))
        self.absorbed(CORE, pieces(for_our_site("mpls-udp", 4, inbound(), flags=0), 100)[0])
        write = headers_of(codec_for(self.agent._pipeline)).write
        tunnelled = arriving(CORE, for_our_site("mpls-udp", 4, inbound()))
        frames = [
            write(PacketOut(tunnelled, Origin.VERIFIED, self._ports[CORE])),
            write(PacketOut(leaving(SITE, inbound()), Origin.DIRECT, self._ports[SITE])),
        ]

        def send_by(*ports):
            for port in ports:
                for frame in frames:
                    testutils.send_packet(self, port, frame)

        def counted():
            traffic = self.traffic()
            return traffic["tunnels"], traffic["labels"]

        send_by(self.cable)
        self.collect({SITE: 2})
        before = counted()
        send_by(SITE, CORE, EAST)
        self.collect({}, not_service_port=6)
        self.assertEqual(before, counted())
        # Nor can that port, once it is the service port no more.
        self._was_used, self._network = True, super(ByWorker, self)._network
        SwitchTest.configure(self, config)
        send_by(self.cable)
        self.collect({}, not_service_port=2)
        self.expect(CORE, tunnelled, SITE, inbound(ttl=63))
