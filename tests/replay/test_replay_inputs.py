"""Captures as people take them, and the frames that `replay` makes of them.

scapy builds the link-layer headers, and the frames that are expected.
"""

import gzip
import json
import struct
import zlib

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import (
    ARP,
    LLC,
    SNAP,
    CookedLinux,
    CookedLinuxV2,
    Dot1AD,
    Dot1Q,
    Dot3,
    Ether,
    Loopback,
    LoopbackOpenBSD,
)
from scapy.layers.ppp import HDLC, PPP, PPPoE

from p4mpls.errors import P4mplsError
from p4mpls.replay.capture import read_capture
from p4mpls.replay.ingress import Ingress
from p4mpls.replay.inputs import Input
from p4mpls.replay.link_layers import Payload
from p4mpls.rib.rib import Rib
from rig import (
    CORE,
    EAST,
    ETHERTYPE,
    LABELS,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    arriving,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
)
from support import TARGETS, network_file, p4mpls, write_network

FOUR, SIX = bytes(outbound(4)), bytes(outbound(6))
STACK = bytes(labelled([TRANSIT], 9, inbound()))
KINDS = {FOUR: ETHERTYPE[4], SIX: ETHERTYPE[6], STACK: LABELS}
FRAME = arriving(WEST, labelled([TRANSIT], 9, inbound()))
WITH_FCS = FRAME + zlib.crc32(FRAME).to_bytes(4, "little")
NOBODY, STRANGER = "02:00:00:00:00:00", "00:00:5e:00:53:07"
SENDER = {"lladdrtype": 1, "lladdrlen": 6, "src": bytes.fromhex(peer_mac(WEST).replace(":", ""))}
ORDERS = pytest.mark.parametrize("order", "<>")


def pcap(link, frames, snap=1 << 18, order="<", magic=0xA1B2C3D4, more=b""):
    data = struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, snap, link)
    for frame in map(bytes, frames):
        data += struct.pack(order + "IIII", 1, 0, len(frame[:snap]), len(frame))
        data += more + frame[:snap]
    return data


class Pcapng:
    def __init__(self, order="<"):
        self.order, self.data = order, b""
        self.block(0x0A0D0D0A, "IHHq", 0x1A2B3C4D, 1, 0, -1)

    def block(self, kind, form, *fields, data=b"", options=()):
        body = struct.pack(self.order + form, *fields) + data + bytes(-len(data) % 4)
        for code, value in options:
            body += struct.pack(self.order + "HH", code, len(value)) + value
            body += bytes(-len(value) % 4)
        size = struct.pack(self.order + "I", len(body) + 12)
        self.data += struct.pack(self.order + "I", kind) + size + body + size
        return self

    def interface(self, link=1, name=b"", fcs=None, snap=0):
        options = [(2, name)] * bool(name) + ([] if fcs is None else [(13, bytes([fcs]))])
        return self.block(1, "HHI", link, 0, snap, options=options)

    def packet(self, frame, on=0, flags=0, snap=None, obsolete=False):
        options = [(1, b"a comment"), (2, struct.pack(self.order + "I", flags))]
        kind, form = (2, "H2xIIII") if obsolete else (6, "IIIII")
        sizes = len(frame[:snap]), len(frame)
        return self.block(kind, form, on, 0, 1, *sizes, data=frame[:snap], options=options)

    def simple(self, frame, snap=None):
        return self.block(3, "I", len(frame), data=frame[:snap])


@pytest.fixture
def take(tmp_path):
    """The frames that a capture gives, and what is skipped."""

    def take(capture, port="west", suffix="", config=None, **options):
        (tmp_path / "in").write_bytes(getattr(capture, "data", capture))
        routing = Rib("s", network_file(config or switch()).switch("s"))
        given = Input(f"{port}={tmp_path}/in{suffix}", routing, **options)
        given.survey()
        frames = [frame for _, _, frame in given.frames()]
        assert given.count == len(frames)
        return frames, dict(given.skipped)

    return take


def to_west(packet, src=NOBODY):
    return bytes(Ether(dst=own_mac(WEST), src=src, type=KINDS[packet])) + packet


def with_vlans(*vlans):
    config = switch()
    for n, vlan in enumerate(vlans):
        config["interfaces"][f"sub{n}"] = {"port": 9, "vlan": vlan, "mac": own_mac(0x10 + n)}
    return config


HEADERS = {
    "BSD loopback": (0, Loopback(type=2), FOUR),
    "BSD loopback from macOS": (0, Loopback(type=30), SIX),
    "BSD loopback, big-endian": (0, (28).to_bytes(4), SIX),
    "OpenBSD loopback": (108, LoopbackOpenBSD(type=24), SIX),
    "PPP": (9, HDLC() / PPP(proto=0x0281), STACK),
    "PPP, compressed": (9, b"\x57", SIX),
    "PPP in HDLC": (50, b"\xff\x03\x00\x21", FOUR),
    "PPP with direction": (204, b"\x00\x00\x21", FOUR),
    "PPPoE": (51, PPPoE(sessionid=7, len=len(STACK) + 2) / PPP(proto=0x0281), STACK),
    "Cisco HDLC": (104, b"\x0f\x00\x88\x47", STACK),
    "Cisco HDLC marked as PPP": (50, b"\x0f\x00\x86\xdd", SIX),
    "Cisco HDLC with direction": (205, b"\x00\x0f\x00\x08\x00", FOUR),
    "raw IP, 4": (101, b"", FOUR),
    "raw IP, 6": (101, b"", SIX),
    "raw IP by its old number": (12, b"", SIX),
    "raw IPv4": (228, b"", FOUR),
    "raw IPv6": (229, b"", SIX),
    "raw MPLS": (219, b"", STACK),
    "any, from a tun device": (113, CookedLinux(lladdrtype=65534, proto=0x0800), FOUR),
}


@pytest.mark.parametrize("name", HEADERS)
def test_an_ethernet_header_is_made(take, name):
    link, header, packet = HEADERS[name]
    frame, expected = bytes(header) + packet, ([to_west(packet)], {})
    assert take(pcap(link, [frame])) == expected
    assert take(gzip.compress(pcap(link, [frame], order=">"))) == expected
    assert take(Pcapng().interface(link).packet(frame)) == expected


@pytest.mark.parametrize("name", HEADERS)
def test_no_short_frame_is_lost_in_silence(take, name):
    link, header, packet = HEADERS[name]
    frames, skipped = take(pcap(link, [(bytes(header) + packet)[:size] for size in range(70)]))
    assert len(frames) + sum(skipped.values()) == 70


@pytest.mark.parametrize("link, cooked", [(113, CookedLinux), (276, CookedLinuxV2)])
def test_any_keeps_the_sender_and_how_it_was_addressed(take, link, cooked):
    src, ask = peer_mac(WEST), ARP(hwsrc=peer_mac(WEST), psrc="172.16.3.2", pdst="172.16.3.1")
    solicit, snap = IPv6(src="fe80::2", dst="ff02::1:ff00:1"), LLC() / SNAP(code=LABELS) / STACK
    cases = [
        (0, LABELS, STACK, Ether(dst=own_mac(WEST), src=src, type=LABELS)),
        (1, 0x0806, ask, Ether(dst="ff:ff:ff:ff:ff:ff", src=src, type=0x0806)),
        (2, 0x86DD, solicit, Ether(dst="33:33:ff:00:00:01", src=src, type=0x86DD)),
        (2, 0x8848, STACK, Ether(dst="01:00:5e:80:00:00", src=src, type=0x8848)),
        (0, 4, snap, Dot3(dst=own_mac(WEST), src=src, len=len(snap))),
    ]
    given = [bytes(cooked(pkttype=t, proto=p, **SENDER)) + bytes(data) for t, p, data, _ in cases]
    assert take(pcap(link, given)) == ([bytes(head) + bytes(d) for _, _, d, head in cases], {})


@pytest.mark.parametrize(
    "to, mac", [("239.129.2.3", "01:00:5e:01:02:03"), ("255.255.255.255", "ff:ff:ff:ff:ff:ff")]
)
def test_raw_ip_to_a_group(take, to, mac):
    packet = IP(src="172.16.3.2", dst=to)
    assert take(pcap(101, [packet])) == ([bytes(Ether(dst=mac, src=NOBODY) / packet)], {})


@pytest.mark.parametrize(
    "direction, taken, skipped",
    [
        (None, [FOUR], {"outgoing": 1}),
        ("in", [FOUR], {"outgoing": 1}),
        ("out", [SIX], {"incoming": 1}),
        ("inout", [FOUR, SIX], {}),
    ],
)
def test_direction(take, direction, taken, skipped):
    expected = [to_west(packet) for packet in taken], skipped
    both = [(0, FOUR), (4, SIX)]
    cooked = [bytes(CookedLinux(pkttype=t, proto=KINDS[p])) + p for t, p in both]
    assert take(pcap(113, cooked), direction=direction) == expected
    assert take(pcap(204, [b"\0\x21" + FOUR, b"\1\x57" + SIX]), direction=direction) == expected
    # In Ethernet, the address says whom a frame is for, so the flags count only when asked.
    flagged = Pcapng().interface().packet(to_west(FOUR), flags=1).packet(to_west(SIX), flags=2)
    everything = [to_west(FOUR), to_west(SIX)], {}
    assert take(flagged, direction=direction) == (expected if direction else everything)


def test_what_only_a_serial_line_speaks_is_skipped(take):
    assert take(pcap(9, [b"\xff\x03\xc0\x21\x09\x01\x00\x04"])) == ([], {"link_protocol": 1})
    assert take(pcap(104, [b"\x8f\x00\x80\x35" + bytes(18)])) == ([], {"link_protocol": 1})


def test_a_made_up_header_has_the_interfaces_tag(take):
    config, capture = with_vlans(10, 20), pcap(101, [FOUR])
    tagged = bytes(Ether(dst=own_mac(0x11), src=NOBODY) / Dot1Q(vlan=20) / outbound())
    assert take(capture, "sub1", config=config) == ([tagged], {})
    kept = bytes(CookedLinux(proto=0x8100)) + tagged[14:]
    assert take(pcap(113, [kept]), 9, config=config) == ([tagged], {})
    with pytest.raises(P4mplsError, match=r"which VLAN.*sub0, sub1"):
        take(capture, 9, config=config)
    assert take(capture, 9, config=with_vlans(None, 20))[0][0][:6] == bytes([2, 0, 0, 0, 0x10, 1])


def test_an_interface_with_two_tags():
    plain = network_file(with_vlans(10, 20)).switch("s")
    double = plain.interfaces["sub1"].model_copy(update={"vlan": (10, 30)})
    config = plain.model_copy(update={"interfaces": plain.interfaces | {"sub1": double}})
    ingress = Ingress(Rib("s", config), "sub1")

    def frame(to, outer):
        return bytes(Ether(dst=to, src=NOBODY) / outer(vlan=10) / Dot1Q(vlan=30) / outbound())

    assert ingress.ethernet(Payload(0x0800, FOUR), 0x0800) == frame(own_mac(0x11), Dot1AD)
    for outer in (Dot1AD, Dot1Q):
        assert ingress.readdressed(frame(STRANGER, outer)) == frame(own_mac(0x11), outer)


def test_raw_ip_comes_in_by_a_ppp_link_as_ppp(take):
    config = switch()
    config["interfaces"]["west"]["ppp"] = {"role": "server"}
    ((frame,), _), (of_ppp, _) = (
        take(capture, config=config) for capture in (pcap(101, [FOUR]), pcap(9, [b"\x21" + FOUR]))
    )
    assert [frame] == of_ppp and frame[12:14] == b"\x88\x64" and frame[20:] == b"\0\x21" + FOUR


@ORDERS
def test_a_declared_check_sequence_is_removed(take, order):
    captures = [
        pcap(0x24000001, [WITH_FCS], order=order),
        pcap(0x20000001, [FRAME], order=order),  # A length, but no flag that it counts.
        Pcapng(order).interface(fcs=4).packet(WITH_FCS),
        Pcapng(order).interface(fcs=32).packet(WITH_FCS),
        Pcapng(order).interface(fcs=0).packet(FRAME),
        Pcapng(order).interface(fcs=32).simple(WITH_FCS),
        Pcapng(order).interface().packet(WITH_FCS, flags=4 << 5),
        Pcapng(order).interface().packet(WITH_FCS, flags=4 << 5, obsolete=True),
        Pcapng(order).interface(fcs=16).packet(WITH_FCS, flags=4 << 5),
        Pcapng(order).interface(fcs=32).interface().packet(FRAME, on=1),
        # The snap length took only check sequence.
        pcap(0x24000001, [WITH_FCS], snap=len(FRAME) + 1, order=order),
        Pcapng(order).interface(fcs=4).packet(WITH_FCS, snap=len(FRAME)),
    ]
    assert [take(capture) for capture in captures] == [([FRAME], {})] * len(captures)
    serial = b"\x0f\x00\x88\x47" + STACK + b"\xab\xcd"
    for capture in (
        pcap(0x14000068, [serial]),
        Pcapng(order).interface(104, fcs=16).packet(serial),
    ):
        assert take(capture) == ([to_west(STACK)], {})


@ORDERS
def test_modified_pcap(take, order):
    assert (
        take(pcap(1, [FRAME] * 2, order=order, magic=0xA1B2CD34, more=bytes(8)))[0] == [FRAME] * 2
    )


def test_a_frame_that_is_not_whole_is_skipped(take):
    long, size = FRAME + b"!", len(FRAME)
    assert size % 4  # So that a simple packet's padding could be taken for the missing byte.
    for capture in (
        pcap(1, [FRAME, long, FRAME], snap=size),
        Pcapng().interface().packet(FRAME).packet(long, snap=size).packet(FRAME),
        Pcapng().interface(snap=size).simple(FRAME).simple(long, size).simple(FRAME),
    ):
        assert take(capture) == ([FRAME] * 2, {"snap_length": 1})
    assert take(pcap(1, [FRAME, FRAME + bytes(70000)])) == ([FRAME], {"too_long": 1})
    assert take(pcap(101, [bytes(65535)])) == ([], {"too_long": 1})
    assert take(Pcapng().interface().packet(FRAME, flags=1 << 24)) == ([], {"link_error": 1})


def test_one_interface_of_a_capture(take):
    capture = Pcapng().interface(name=b"eth0").interface(101, b"tun0").interface(127).interface()
    capture.packet(FRAME).packet(FOUR, on=1).packet(b"radio", on=2).packet(FRAME, snap=20)
    assert take(capture, suffix="#0") == ([FRAME], {"snap_length": 1})
    assert take(capture, suffix="#1") == take(capture, suffix="#tun0") == ([to_west(FOUR)], {})
    assert take(capture, suffix="#3") == ([], {})
    with pytest.raises(P4mplsError, match=r"no interface '4'; it has 0 \('eth0'\), 1 .*, 2, 3"):
        take(capture, suffix="#4")
    with pytest.raises(P4mplsError, match=r"link type 127.*#N takes only"):
        take(capture)
    with pytest.raises(P4mplsError, match=r"no interface '1'; it has 0$"):
        take(pcap(1, [FRAME]), suffix="#1")


def test_one_linux_interface_of_any(take):
    both = [bytes(CookedLinuxV2(ifindex=n, proto=KINDS[p])) + p for n, p in ((2, FOUR), (7, SIX))]
    assert take(pcap(276, both), suffix="#ifindex=7") == ([to_west(SIX)], {})
    with pytest.raises(P4mplsError, match="it has 0, ifindex=2, ifindex=7"):
        take(pcap(276, both), suffix="#7")


def test_a_files_own_name_may_have_a_number_sign(take, tmp_path):
    (tmp_path / "in#1").write_bytes(pcap(1, [FRAME]))
    assert take(b"", suffix="#1") == take(b"", suffix="#1#0") == ([FRAME], {})


def test_another_compressor_is_named(take):
    with pytest.raises(P4mplsError, match="compressed with zstd"):
        take(b"\x28\xb5\x2f\xfd" + bytes(40))


def test_any_mac_goes_by_the_tag_and_leaves_group_frames(take):
    def frames(*addresses):
        tags = zip(addresses, (10, 20, 0, 30, 10), strict=True)
        return [bytes(Ether(dst=to, src=NOBODY) / Dot1Q(vlan=vlan) / FOUR) for to, vlan in tags]

    group = "01:00:5e:00:00:01"
    capture = pcap(1, frames(*[STRANGER] * 4, group))
    taken, _ = take(capture, 9, config=with_vlans(10, 20, None), any_mac=True)
    assert taken == frames(own_mac(0x10), own_mac(0x11), own_mac(0x12), STRANGER, group)


@pytest.fixture
def replay(tmp_path):
    def replay(config, capture, *arguments, name="s"):
        network = write_network(tmp_path / "net.json", config)
        network.write_text(network.read_text().replace('"s":', f'"{name}":'))
        (tmp_path / "in").write_bytes(capture.data)
        done = p4mpls("replay", network, "--switch", name, "--out", "out", *arguments, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return done.stdout, json.loads((tmp_path / "out/report.json").read_text())

    return replay


@pytest.mark.parametrize("target", TARGETS)
def test_replay_says_what_became_of_every_frame(replay, tmp_path, target):
    config, foreign = switch(), bytes.fromhex(STRANGER.replace(":", "")) + FRAME[6:]
    del config["interfaces"]["core"]["neighbors"]
    capture = Pcapng().interface(fcs=4).interface(101).packet(WITH_FCS).packet(FOUR, on=1)
    capture.packet(WITH_FCS, snap=40).packet(foreign + bytes(4))
    arguments = "--in", f"{WEST}=in#0", "--in", f"{SITE}=in#1", "--target", target
    swapped = leaving(EAST, labelled([SWAPPED], 8, inbound()))

    said, report = replay(config, capture, *arguments)
    assert [frame.data for frame in read_capture(tmp_path / f"out/port-{EAST}.pcap")] == [swapped]
    assert (report["frames"], report["skipped"]) == (3, {"snap_length": 1})
    assert (report["drops"], report["wrong_macs"]) == ({"wrong_mac": 1}, {STRANGER: 1})
    assert report["waiting_for"] == [{"address": "172.16.2.2", "interface": "core"}]
    for words in ("snap length", STRANGER, "--any-mac", "172.16.2.2 on core"):
        assert words in said

    said, report = replay(config, capture, *arguments, "--any-mac")
    assert report["sent"] == {str(CORE): 1, str(EAST): 2} and "--any-mac" not in said


def test_a_capture_whose_frames_are_all_skipped_is_explained(replay):
    said, report = replay(switch(), Pcapng().interface().packet(FRAME, snap=9), "--in", "west=in")
    assert (report["frames"], report["skipped"]) == (0, {"snap_length": 1}) and "snap" in said
