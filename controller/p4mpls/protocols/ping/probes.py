"""Sends the switch's own pings and echo requests, and matches what comes back to them."""

import secrets
import struct
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.protocols.injection import Injector
from p4mpls.protocols.ping import messages
from p4mpls.protocols.ping.messages import Echo, Fec, Malformed, Mapping, Tlv, Type
from p4mpls.rib.hops import Hop
from p4mpls.slowpath.dispatch import Dispatcher
from p4mpls.slowpath.icmp import EXTENDED_QUOTE, own_packet
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.tunnel_errors import news_in

UNKNOWN_REPLY = "unknown_reply"
# An IP header, an ICMP header, and the run's handle.
LEAST_PING = {4: 32, 6: 52}

_FIRST_PORT, _PORTS = 0xC000, 0x4000
_ECHO = {4: (8, 0), 6: (128, 129)}
_LEAST_PAD = 5


class Answer(NamedTuple):
    """What came back for a probe, at what `time`, and after how many `seconds`.

    For ICMP, `kind` is the type, and `mtu` that of a packet too big. For an MPLS echo reply, `kind`
    is None. `labels` are those with which the probe arrived, if the answer says so.
    """

    sequence: int
    source: Address
    time: float
    seconds: float
    ttl: int
    size: int
    kind: int | None
    code: int
    subcode: int = 0
    labels: tuple[int, ...] | None = None
    mappings: tuple[Mapping, ...] = ()
    mtu: int = 0

    @property
    def has_arrived(self) -> bool:
        """Whether the probe was delivered, and did not just draw an ICMP error."""
        return self.kind in (None, _ECHO[self.source.version][1])


@dataclass(eq=False)
class Run:
    """A series of probes from one address in a VRF. Its `port` is its ICMP identifier too.

    `handle` is random, so that only those who see a probe can answer it.
    """

    vrf: str
    source: Address
    port: int
    on_answer: Callable[[Answer], None]
    handle: int = field(default_factory=lambda: secrets.randbits(32))
    sequence: int = 0
    # The probes that have no answer yet, each with its time, and its address if it is a ping.
    waiting: dict[int, tuple[float, Address | None]] = field(default_factory=dict)

    def count(self, now: float, address: Address | None = None) -> int:
        self.sequence += 1
        self.waiting[self.sequence] = now, address
        return self.sequence


def request(
    source: Address, fec: Fec, size: int = 0, mapping: Mapping | None = None
) -> tuple[bytes, int]:
    """The TLVs of an echo request, and its size as an IP packet, which is `size` if that can be."""
    tlvs = [Tlv(Type.FEC_STACK, fec.tlv().pack()), *([mapping.tlv()] if mapping else [])]
    body = messages.pack_tlvs(tlvs)
    least = (24 if source.version == 4 else 48) + 8 + 32 + len(body)
    if size <= least:
        return body, least
    more = max(size - least, _LEAST_PAD)
    pad = Tlv(Type.PAD, bytes([messages.DROP_PAD]).ljust(more - 4, b"\0"))
    return body + pad.pack()[:more], least + more


class Probes:
    """One switch's runs of probes. `calendar` turns the time into seconds since 1970."""

    def __init__(
        self, slow_path: Dispatcher, injector: Injector, calendar: Callable[[float], float]
    ) -> None:
        self._slow_path, self._injector, self._calendar = slow_path, injector, calendar
        self.runs: dict[int, Run] = {}

    def open(self, vrf: str, source: Address, on_answer: Callable[[Answer], None]) -> Run:
        ends = self._slow_path.oversize.ends
        while (port := _FIRST_PORT + secrets.randbelow(_PORTS)) in self.runs or (
            ends.is_tunnel_port(port)
        ):
            pass
        run = self.runs[port] = Run(vrf, source, port, on_answer)
        return run

    def close(self, run: Run) -> None:
        del self.runs[run.port]

    def ping(
        self,
        run: Run,
        address: Address,
        size: int,
        now: float,
        effects: Effects,
        ttl: int = 64,
        tos: int = 0,
        df: bool = False,
    ) -> int:
        """Send an ICMP echo request by the routes of the run's VRF. Return its sequence number."""
        sequence, oversize = run.count(now, address), self._slow_path.oversize
        start = struct.pack("!B3xHHI", _ECHO[address.version][0], run.port, sequence, run.handle)
        message = start + bytes(max(size - LEAST_PING[address.version], 0))
        packet = packets.icmp_packet(run.source, address, message, ttl, tos)
        if address.version == 4 and not df:
            header = packet[:4] + secrets.token_bytes(2) + bytes(2) + packet[8:20]
            packet = packets.with_payload(header, packet[20:])
        pieces = oversize.cut_own(packet, oversize.room_toward(run.vrf, address), now)
        if df and len(pieces) > 1:
            raise Drop(Reason.TOO_BIG)
        vrf = self._slow_path.plan.vrfs.of(run.vrf)
        effects.packets += (own_packet(piece, vrf) for piece in pieces)
        return sequence

    def echo(
        self,
        run: Run,
        hop: Hop,
        body: bytes,
        now: float,
        effects: Effects,
        ttl: int = 255,
        tos: int = 0,
        flow: int = 0,
    ) -> int:
        """Send an MPLS echo request to a next hop. Return its sequence number."""
        sequence, sent = run.count(now), messages.ntp_time(self._calendar(now))
        message = Echo(messages.REQUEST, run.handle, sequence, sent, body)
        to, ports = messages.loopback(run.source.version, 1 + flow), (run.port, messages.PORT)
        packet = messages.in_udp(run.source, to, ports, message, 1, tos, True)
        # A core's hash may make little of ports that follow each other.
        self._injector.send(hop, packet, now, effects, ttl, run.handle + 4099 * flow)
        return sequence

    def hear(self, vrf: str, packet: Datagram, now: float) -> bool:
        """Take a packet that is for the switch, if it answers a probe."""
        if (ports := messages.udp_ports(packet)) and ports[0] == messages.PORT:
            self._hear_reply(self.runs.get(ports[1]), vrf, packet, now)
            return True
        return bool(self.runs) and packet.is_icmp and self._hear_icmp(packet, now)

    def _hear_reply(self, run: Run | None, vrf: str, packet: Datagram, now: float) -> None:
        try:
            reply = messages.from_udp(packet)
            tlvs = list(messages.read_tlvs(reply.body))
            forms = Type.MAPPING, Type.DETAILED_MAPPING
            mappings = tuple(Mapping.read(each) for each in tlvs if each.type in forms)
            arrivals = [messages.arrived_labels(t) for t in tlvs if t.type == Type.ARRIVAL]
        except Malformed:
            raise Drop(Reason.MALFORMED) from None
        seen = reply.type, reply.handle, vrf, packet.dst
        if run is None or seen != (messages.REPLY, run.handle, run.vrf, run.source):
            raise Drop(UNKNOWN_REPLY)
        if (probe := run.waiting.get(reply.sequence)) is None or probe[1]:
            raise Drop(UNKNOWN_REPLY)
        answer = _answer(run, reply.sequence, packet, now, None, reply.code)
        labels = arrivals[0] if arrivals else None
        run.on_answer(answer._replace(subcode=reply.subcode, labels=labels, mappings=mappings))

    def _hear_icmp(self, packet: Datagram, now: float) -> bool:
        message, (asking, answering) = packet.payload, _ECHO[packet.version]
        if is_error := news_in(packet) is not None:
            quoted = packets.read_ip(message[8:], quoted=True)
            if quoted is None or not quoted.is_icmp or quoted.later_fragment:
                return False
            echo, ends = quoted.payload, (quoted.src, quoted.dst)
        else:
            echo, ends = message, (packet.dst, packet.src)
        if len(echo) < 8 or echo[0] != (asking if is_error else answering):
            return False
        port, sequence = struct.unpack_from("!HH", echo, 4)
        if (run := self.runs.get(port)) is None:
            return False
        if not packet.payload_sum_ok:
            raise Drop(Reason.MALFORMED)
        _, address = run.waiting.get(sequence, (0, None))
        is_ours = is_error or echo[8:12] == run.handle.to_bytes(4)
        # An anycast address answers from another.
        if not (address and is_ours and ends[0] == run.source) or (is_error and ends[1] != address):
            raise Drop(UNKNOWN_REPLY)
        answer = _answer(run, sequence, packet, now, message[0], message[1])
        if is_error:
            is_too_big = message[:2] == b"\x03\x04" if packet.version == 4 else message[0] == 2
            mtu = int.from_bytes(message[6:8]) * is_too_big
            answer = answer._replace(labels=_reported_labels(packet), mtu=mtu)
        run.on_answer(answer)
        return True


def _answer(
    run: Run, sequence: int, packet: Datagram, now: float, kind: int | None, code: int
) -> Answer:
    sent, _ = run.waiting.pop(sequence)
    return Answer(sequence, packet.src, now, now - sent, packet.ttl, len(packet.data), kind, code)


def _reported_labels(error: Datagram) -> tuple[int, ...] | None:
    """The label stack in an ICMP error's extension (RFC 4950). Old routers leave its length out."""
    message = error.payload
    length = message[5] * 4 if error.version == 4 else message[4] * 8
    rest = message[8 + (length or EXTENDED_QUOTE) :]
    if len(rest) < 8 or rest[0] >> 4 != 2 or (any(rest[2:4]) and packets.checksum(rest)):
        return None
    at = 4
    while 4 <= (size := int.from_bytes(rest[at : at + 2])) <= len(rest) - at:
        if rest[at + 2 : at + 4] == b"\x01\x01" and not size % 4:
            return frames.label_values(rest[at + 4 : at + size])
        at += size
    return None
