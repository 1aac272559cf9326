"""Frames as a host hands them to its network card, and as scapy says that they should leave it."""

import ctypes
import random
import struct
from typing import NamedTuple

from scapy.contrib.geneve import GENEVE
from scapy.layers.inet import IP, TCP, UDP, IPOption_LSRR, IPOption_Router_Alert
from scapy.layers.inet6 import (
    IPv6,
    IPv6ExtHdrDestOpt,
    IPv6ExtHdrHopByHop,
    IPv6ExtHdrRouting,
    PadN,
)
from scapy.layers.l2 import GRE, Dot1AD, Dot1Q, Ether
from scapy.layers.ppp import PPP, PPPoE
from scapy.layers.sctp import SCTP, SCTPChunkData
from scapy.layers.vxlan import VXLAN
from scapy.packet import Raw
from scapy.utils import checksum

from p4mpls_switch.engine import Batch, runtime
from rig import FAR, HOST, SITE, own_mac, peer_mac, stack

# virtio_net_hdr: flags, kind, length of the headers, segment size, checksum's start and offset.
OFFLOAD = struct.Struct("=BBHHHH")
NEEDS_SUM, TCP_V4, UDP_FRAGMENTS, TCP_V6, UDP_SEGMENTS, CLASSIC_ECN = 1, 1, 3, 4, 5, 0x80
SCTP_PACKETS = 0x7F  # The switch's own kind.
BURST = 64
_MERGED_HEADERS = 128
_DATA = random.Random(1).randbytes(70000)


def link(**more):
    return Ether(dst=own_mac(SITE), src=peer_mac(SITE), **more)


def v4(**more):
    return IP(src=HOST[4], dst=FAR[4], **{"id": 0xFFFE, "flags": "DF", **more})


def v6(**more):
    return IPv6(src=HOST[6], dst=FAR[6], **more)


def tcp(flags="A", **more):
    """Its sequence numbers wrap round, as do the identifications of `v4`."""
    return TCP(sport=1000, dport=5001, seq=2**32 - 150, ack=7, flags=flags, **more)


def udp(**more):
    return UDP(**{"sport": 1000, "dport": 9, **more})


_OPTIONS = [("NOP", None), ("NOP", None), ("Timestamp", (1, 2)), ("SAck", (1, 2, 3, 4))]
_EXTENSIONS = IPv6ExtHdrHopByHop() / IPv6ExtHdrDestOpt(options=[PadN(optdata=bytes(40))])
_VXLAN = VXLAN(vni=5, flags=8) / link()

# Those that Linux can be asked to cut up through a packet socket.
PLAIN = {
    "tcp over ipv4": link() / v4() / tcp(),
    "tcp over ipv6": link() / v6(fl=77) / tcp(),
    "tcp with options": link() / v4() / tcp(options=_OPTIONS),
    "tcp with flags": link() / v4(tos=2) / tcp("FPAEC"),
    "ipv4 options": link() / v4(options=[IPOption_Router_Alert()]) / tcp("PA"),
    "extension headers": link() / v6() / _EXTENSIONS / tcp("PA"),
    "a routing header": link() / v6() / IPv6ExtHdrRouting(addresses=["2001:db8::9"]) / tcp(),
    "udp over ipv4": link() / v4(flags=0) / udp(),
    "udp over ipv6": link() / v6() / udp(),
    "a tag": link() / Dot1Q(vlan=10, prio=3) / v4() / tcp("PA"),
}
SHAPES = PLAIN | {
    "a source route": link() / v4(options=[IPOption_LSRR(routers=["192.0.2.9"])]) / tcp(),
    "two tags": link() / Dot1AD(vlan=1) / Dot1Q(vlan=2) / v6() / udp(),
    "labels": link(type=0x8847) / Raw(stack([16, 17], 9)) / v4() / tcp(),
    "pppoe": link() / PPPoE(sessionid=3) / PPP(b"\0\x21") / v4() / tcp(),
    "vxlan": link() / v4(id=9) / udp(dport=4789, chksum=0) / _VXLAN / v4() / tcp("FPA"),
    "vxlan with a checksum": link() / v6() / udp(dport=8472) / _VXLAN / Dot1Q() / v6() / tcp(),
    "udp in vxlan": link() / v4() / udp(dport=4789) / _VXLAN / v4() / udp(),
    "geneve": link() / v4() / udp() / GENEVE(optionlen=2) / Raw(bytes(8)) / link() / v4() / tcp(),
    "gre": link() / v4() / GRE(key_present=1, key=5) / v6() / tcp(),
    "gre with a checksum": link() / v6() / GRE(chksum_present=1) / link() / v4() / tcp(),
    "ip in ip in ip": link() / v4() / v6() / v4(id=3) / tcp(),
}


class Unfinished(NamedTuple):
    offload: bytes
    frame: bytes


def _layers(packet):
    return list(packet.iterpayloads())


def unfinished(shape, size, step=0, data=_DATA):
    """With `size` bytes of payload. With no `step`, only its checksum is left to do."""
    frame, last = bytearray(bytes(shape / Raw(data[:size]))), shape.lastlayer()
    is_tcp = isinstance(last, TCP)
    start, offset = len(shape) - len(last), 16 if is_tcp else 6
    # What makes the sum come out right is the pseudo-header's sum, whatever went into that.
    frame[start + offset : start + offset + 2] = checksum(frame[start:]).to_bytes(2)
    inner = [layer for layer in _layers(shape) if isinstance(layer, IP | IPv6)][-1]
    kind = (TCP_V4 if inner.version == 4 else TCP_V6) if is_tcp else UDP_SEGMENTS
    kind |= CLASSIC_ECN * (is_tcp and last.flags.C and not last.flags.N)
    offload = OFFLOAD.pack(NEEDS_SUM, kind * bool(step), 0, step, start, offset)
    return Unfinished(offload, bytes(frame))


def on_the_wire(shape, size, step=0):
    frames, step = [], step or size or 1
    for number, at in enumerate(range(0, size or 1, step)):
        for layer in _layers(packet := shape.copy()):
            if isinstance(layer, IP):
                layer.id = (layer.id + number) % 2**16
            elif isinstance(layer, TCP):
                layer.seq = (layer.seq + at) % 2**32
                ends = 0x09 * (at + step < size)
                layer.flags = int(layer.flags) & ~ends & ~(0x80 * (at and not layer.flags.N))
        frames.append(bytes(packet / Raw(_DATA[at : min(at + step, size)])))
    return frames


def data_chunks(*sizes):
    return [bytes(SCTPChunkData(tsn=n, data=_DATA[:size])) for n, size in enumerate(sizes)]


def sctp_frame(head, chunks, **more):
    return bytes(head / SCTP(sport=1000, dport=9, **more) / Raw(b"".join(chunks)))


def finished(offload, frame):
    """What the built-in switch's runtime makes of it: no frames, if it refuses."""
    c, frames, batch = runtime(), [], Batch()
    exact = (ctypes.c_char * len(frame)).from_buffer_copy(frame)  # For AddressSanitizer.
    if not offload[1]:
        return [exact.raw] if c.finish_checksum(exact, len(frame), offload) else []
    while len(frames) < c.cut_into_segments(
        exact, len(frame), offload, len(frames), ctypes.byref(batch)
    ):
        assert len(batch.frames()) <= BURST
        frames += [data for _, data in batch.frames()]
        batch.used = 0
    c.batch_free(ctypes.byref(batch))
    return frames


def merged(frames, mtu=1500):
    """What a port that merges sends for a burst of frames."""
    exact = [(ctypes.c_char * len(frame)).from_buffer_copy(frame) for frame in frames]
    parts, sent = [struct.pack("PN", ctypes.addressof(each), len(each)) for each in exact], []
    while parts:
        head = ctypes.create_string_buffer(OFFLOAD.size + _MERGED_HEADERS)
        taken = runtime().merge_segments(b"".join(parts), len(parts), mtu, head)
        shared = OFFLOAD.unpack_from(head)[2]
        rest = b"".join(frame[shared:] for frame in frames[:taken])
        sent.append(Unfinished(head[: OFFLOAD.size], head[OFFLOAD.size :][:shared] + rest))
        parts, frames = parts[taken:], frames[taken:]
    return sent


def undone(sent):
    """The frames that one of those stands for."""
    return finished(*sent) if any(sent.offload) else [sent.frame]
