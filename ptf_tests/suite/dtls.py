"""Tunnels secured by DTLS (RFC 7510 6). The far end is OpenSSL, driven by the test."""

import time
from contextlib import suppress

from OpenSSL import SSL
from scapy.layers.inet import UDP
from scapy.packet import Raw

from base import PATIENCE_SECONDS, SwitchTest, rows
from certificates import Authority
from esp_rig import as_ip, secured
from icmp_rig import TOO_BIG, error
from rig import (
    CORE,
    FAMILIES,
    GATEWAY,
    LOCAL,
    NOWHERE,
    OURS,
    REMOTE,
    SITE,
    WEST,
    carried,
    for_our_site,
    inbound,
    ip,
    labelled,
    outbound,
    switch,
)


class FarEnd:
    def __init__(self, files, is_client):
        context = SSL.Context(SSL.DTLS_METHOD)
        context.set_options(SSL.OP_NO_QUERY_MTU)
        context.load_verify_locations(files["ca"])
        context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT)
        if "cert" in files:
            context.use_certificate_file(files["cert"])
            context.use_privatekey_file(files["key"])
        self.ssl = SSL.Connection(context, None)
        self.ssl.set_connect_state() if is_client else self.ssl.set_accept_state()
        self.ssl.set_ciphertext_mtu(1200)

    def said(self):
        with suppress(SSL.WantReadError):
            return self.ssl.bio_read(65536)

    def seal(self, payload):
        self.ssl.send(bytes(payload))
        return self.said()

    def open(self, record):
        self.ssl.bio_write(record)
        return self.ssl.recv(65536)


class DtlsTest:
    def start(self, outer=4, role="server", tunnel=None, **dtls):
        self.outer, self.authority = outer, Authority(self.folder())
        own = self.authority.issue("own", LOCAL[outer]) | {"role": role, **dtls}
        self.config = secured(switch("mpls-udp", outer, dtls=own, **tunnel or {}))
        self.files = self.authority.issue("far", REMOTE[outer])
        self.configure(self.config)

    def datagram(self, data, source=REMOTE, **udp):
        ports = {"sport": 50000, "dport": 6636, **udp}
        return ip(source[self.outer], LOCAL[self.outer]) / UDP(**ports) / Raw(data)

    def heard(self, frame):
        packet = as_ip(frame[14:])
        self.assertEqual(
            (LOCAL[self.outer], REMOTE[self.outer], 6636), (packet.src, packet.dst, packet.dport)
        )
        return frame[-(packet[UDP].len - 8) :]

    def shake(self, far, is_lost=lambda record: False):
        """Raises SSL.Error if the switch refuses."""
        deadline, is_done = time.monotonic() + 2 * PATIENCE_SECONDS, False
        before = self.status()["security"]["handshakes"]
        while not is_done or self.status()["security"]["handshakes"] == before:
            self.assertLess(time.monotonic(), deadline, self.status())
            with suppress(SSL.WantReadError):
                far.ssl.DTLSv1_handle_timeout()
                far.ssl.do_handshake()
                is_done = True
            if (flight := far.said()) and not is_lost(flight):
                self.send(CORE, self.datagram(flight))
            if (sent := self.poll(0.05)) and not is_lost(record := self.heard(sent[1])):
                far.ssl.bio_write(record)
        self.assertEqual("DTLSv1.2", far.ssl.get_protocol_version_name())
        while self.poll(0.05):
            pass
        self.new_drops()
        return far

    def both_ways(self, far, family=4, size=100):
        frame = self.forwarded(SITE, outbound(family, size=size), CORE)
        expected = carried("mpls-udp", outbound(family, size=size, ttl=63))
        self.same(bytes(expected), far.open(self.heard(frame)))
        arriving = self.datagram(far.seal(labelled([OURS], 64, inbound(family))))
        self.expect(CORE, arriving, SITE, inbound(family, ttl=63))
        return frame


@rows("G6")
class G6HeadAndTail(DtlsTest, SwitchTest):
    def runTest(self):
        for outer, role in ((4, "server"), (6, "server"), (4, "client"), (6, "client")):
            self.start(outer, role)
            far = self.shake(FarEnd(self.files, role == "server"))
            for family in FAMILIES:
                packet = as_ip(self.both_ways(far, family)[14:])
                summed = packet.copy()
                summed[UDP].chksum = None
                self.assertEqual(as_ip(summed)[UDP].chksum * (outer == 6), packet[UDP].chksum)


@rows("G6", "T3")
class G6Entropy(DtlsTest, SwitchTest):
    """Each flow has the source port that it would have in clear."""

    def runTest(self):
        def ports():
            self.send(SITE, *(outbound(sport=1000 + n) for n in range(12)))
            return sorted(as_ip(frame[14:]).sport for frame in self.collect({CORE: 12})[CORE])

        self.configure(switch())
        in_clear = ports()
        self.assertGreater(len(set(in_clear)), 8)
        for entropy, expected in ((True, in_clear), (False, [6636] * 12)):
            self.start(tunnel={"entropy": entropy})
            self.shake(FarEnd(self.files, True))
            self.assertEqual(expected, ports())


@rows("G6")
class G6AnythingElseIsDropped(DtlsTest, SwitchTest):
    def runTest(self):
        for outer in FAMILIES:
            self.start(outer)
            clear = labelled([OURS], 64, inbound())
            self.expect_drop(SITE, outbound(), "no_session")
            old = self.shake(FarEnd(self.files, True))
            self.configure(self.config)
            self.expect_drop(CORE, self.datagram(old.seal(clear)), "no_session")
            far = self.shake(FarEnd(self.files, True))
            record = far.seal(clear)
            tampered = record[:-1] + bytes([record[-1] ^ 1])
            self.send(CORE, self.datagram(tampered), self.datagram(old.seal(clear)))
            self.send(CORE, self.datagram(bytes(clear)), self.datagram(record[:-1]))
            self.send(CORE, self.datagram(record, NOWHERE), self.datagram(record, chksum=1))
            self.send(CORE, for_our_site("mpls-udp", outer, inbound()))
            self.send(WEST, clear)
            drops = {"bad_integrity": 2, "malformed": 2, "unknown_tunnel": 1, "clear_text": 2}
            self.collect({}, **drops, bad_udp_checksum=1)
            self.expect(CORE, self.datagram(record), SITE, inbound(ttl=63))
            self.expect_drop(CORE, self.datagram(record), "replayed")
            self.both_ways(far)


@rows("G6")
class G6CertificatesAreChecked(DtlsTest, SwitchTest):
    def runTest(self):
        for role, (wrong, words) in (
            (role, case)
            for role in ("server", "client")
            for case in {
                "address": f"is not for {REMOTE[4]}",
                "authority": "is not signed by",
                "expired": "has expired",
                "none": "did not return a certificate",
            }.items()
            if (role, case[0]) != ("client", "none")
        ):
            self.start(role=role)
            files = {
                "address": lambda: self.authority.issue("x", NOWHERE[4]),
                "authority": lambda: Authority(self.folder()).issue("x", REMOTE[4]),
                "expired": lambda: self.authority.issue("x", REMOTE[4], days=-1),
                "none": dict,
            }[wrong]() | {"ca": self.authority.file}
            with self.assertRaisesRegex(SSL.Error, "alert"):
                self.shake(FarEnd(files, role == "server"))
            self.assertIn(words, self.status()["security"]["trouble"])
            self.assertFalse(self.status()["security"]["ready"])
        self.start(name="PE2.example")
        self.both_ways(self.shake(FarEnd(self.authority.issue("x", "pe2.example"), True)))


@rows("G6")
class G6LossAndRestarts(DtlsTest, SwitchTest):
    def runTest(self):
        seen = set()

        def first_of_its_kind(record):
            """The first ServerHello, and the first ChangeCipherSpec, are lost."""
            kind = record[0], record[13]
            return kind in ((22, 2), (20, 1)) and kind not in seen and not seen.add(kind)

        self.start()
        far = self.shake(FarEnd(self.files, True), first_of_its_kind)
        self.assertEqual(2, len(seen))
        self.both_ways(far)
        # A hello that goes no further ends nothing.
        stranger = FarEnd(self.files, True)
        with suppress(SSL.WantReadError):
            stranger.ssl.do_handshake()
        asked = self.heard(self.forwarded(CORE, self.datagram(stranger.said()), CORE))
        self.assertEqual(3, asked[13], "a HelloVerifyRequest")
        self.both_ways(far)
        self.both_ways(self.shake(FarEnd(self.files, True)))

        # A server that has lost its session says nothing. The client notices the silence.
        self.start(role="client")
        self.shake(FarEnd(self.files, False))
        self.forwarded(SITE, outbound(), CORE)
        self.let_pass(11)
        self.send(SITE, outbound())
        self.both_ways(self.shake(FarEnd(self.files, False), lambda record: record[0] == 23))


@rows("G6", "M1")
class G6Mtu(DtlsTest, SwitchTest):
    def runTest(self):
        for outer, mtu in ((4, 1431), (6, 1411)):
            self.start(outer)
            frame = self.both_ways(self.shake(FarEnd(self.files, True)), size=mtu)
            self.assertEqual(1514, len(frame))
            big = outbound(size=mtu + 1)
            self.expect(SITE, big, SITE, error(TOO_BIG, GATEWAY, big, mtu), too_big=1)
