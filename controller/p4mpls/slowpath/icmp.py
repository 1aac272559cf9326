"""ICMP errors: whether one may be sent, what it says, and which way it goes."""

import struct
from collections import Counter, deque
from dataclasses import replace
from enum import Enum
from ipaddress import IPv6Address
from typing import NamedTuple

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link
from p4mpls.model.values import DEFAULT_VRF, Address, is_host
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.budget import Budget

ERROR_TTL = 255
# RFC 1812 4.3.2.5: precedence 6, internetwork control.
ERROR_TOS = 0xC0
# RFC 1812 4.3.2.3 and RFC 4443 2.4.
LARGEST_ERROR = {4: 576, 6: 1280}
# RFC 4884 5.5: tools that predate its length field look for the extension after exactly this much.
EXTENDED_QUOTE = 128

REMEMBERED = 32

_HEADERS = {4: 20 + 8, 6: 40 + 8}
_V4_QUERIES = frozenset((0, 8, 9, 10, 13, 14, 15, 16, 17, 18, 42, 43))
_V6_REDIRECT = 137
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


class Error(Enum):
    """A kind of error, with its type and code in ICMP, and then in ICMPv6."""

    NO_ROUTE = (3, 0), (1, 0)
    HOST_UNREACHABLE = (3, 1), (1, 3)
    PORT_UNREACHABLE = (3, 3), (1, 4)
    TOO_BIG = (3, 4), (2, 0)
    TIME_EXCEEDED = (11, 0), (3, 0)
    REASSEMBLY_EXPIRED = (11, 1), (3, 1)
    PARAMETER_PROBLEM = (12, 0), (4, 0)
    # For routes that drop.
    UNREACHABLE = (3, 1), (1, 0)
    PROHIBITED = (3, 13), (1, 1)


class Sent(NamedTuple):
    """A record of one error that was sent."""

    time: float
    error: Error
    vrf: str
    source: Address  # These two are of the packet that it was about.
    destination: Address
    mtu: int


def error_message(error: Error, about: Datagram, word: int, labels: bytes, limit: int) -> bytes:
    """The ICMP message, for an IP packet of at most `limit` bytes.

    `word` is an MTU or a pointer, and `labels` are reported in an extension.
    """
    kind, code = error.value[about.version == 6]
    room = limit - _HEADERS[about.version]
    if not labels:
        return struct.pack("!BBxxI", kind, code, word) + about.data[:room]
    labels = labels[: (room - EXTENDED_QUOTE - 8) // 4 * 4]
    # RFC 4884 7: version 2. RFC 4950 7: class 1, type 1.
    objects = struct.pack("!HBB", 4 + len(labels), 1, 1) + labels
    extension = b"\x20\0" + packets.checksum(b"\x20\0" + objects).to_bytes(2) + objects
    length = EXTENDED_QUOTE // 4 << 16 if about.version == 4 else EXTENDED_QUOTE // 8 << 24
    quote = about.data[:EXTENDED_QUOTE].ljust(EXTENDED_QUOTE, b"\0")
    return struct.pack("!BBxxI", kind, code, length) + quote + extension


def deserves_error(about: Datagram) -> bool:
    """RFC 1812 4.3.2.7 and RFC 4443 2.4, as far as the datagram alone tells."""
    if about.later_fragment or not is_host(about.src) or about.src.is_link_local:
        return False
    if about.is_icmp:
        if not about.payload:
            return False
        kind = about.payload[0]
        return kind in _V4_QUERIES if about.version == 4 else kind >= 128 and kind != _V6_REDIRECT
    return True


def own_packet(packet: bytes, vrf: int, labels: bytes = b"") -> PacketOut:
    """A packet of the switch's own, for the pipeline to route or switch like any other."""
    kind = packets.MPLS if labels else packets.ethertype_for(packet)
    return PacketOut(frames.unaddressed(kind, labels + packet), Origin.OWN, vrf=vrf)


class Errors:
    """Makes one switch's ICMP errors, within its rate."""

    def __init__(self, plan: Plan) -> None:
        self.counts: Counter[str] = Counter()
        self.latest: deque[Sent] = deque(maxlen=REMEMBERED)
        self._rate: int | str = "unlimited"
        self._budget: Budget | None = None
        self.adopt(plan)

    def adopt(self, plan: Plan) -> None:
        self._plan, self._config = plan, plan.routing.switch.icmp
        if (rate := self._config.rate) != self._rate:
            self._rate, self._budget = rate, None if rate == "unlimited" else Budget(rate)

    def answer(
        self, error: Error, punt: Punt, arrival: Arrival, now: float, mtu: int = 0
    ) -> list[PacketOut]:
        """The error about a punted packet, or nothing if none may be sent."""
        about, vrf = arrival.datagram, self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF
        # A packet that is only switched here has its addresses from some other network.
        if (
            about is None
            or punt.origin == Origin.OWN
            or self._forbidden(error, about, None if punt.switched else vrf, punt.frame[0] & 1)
        ):
            self.counts["forbidden"] += 1
            return []
        # RFC 3032 2.3.2: a router in mid-path may know no way back, but the far end will.
        along_lsp = punt.switched and self._config.transit == "lsp"
        if punt.switched and not along_lsp:
            vrf = DEFAULT_VRF
        link = self._plan.routing.by_port.get((punt.port, frames.vlan(punt.frame)))
        is_as_host = error in (Error.PORT_UNREACHABLE, Error.REASSEMBLY_EXPIRED)
        # A `lookup` route may have led it to an address in another VRF.
        if is_as_host and any(about.dst in own for own in self._plan.routing.own.values()):
            source: Address | None = about.dst
        else:
            source = self._source(link, vrf, about, bool(arrival.labels))
        if source is None or not self._may_send(error, now):
            return []

        self.latest.append(Sent(now, error, vrf, about.src, about.dst, mtu))
        limit = LARGEST_ERROR[about.version]
        if along_lsp and error is Error.TOO_BIG:
            limit = max(min(limit, mtu), 2 * _HEADERS[about.version])  # It takes the same way.
        reported = arrival.labels * (error is Error.TIME_EXCEEDED and self._config.extensions)
        message = error_message(error, about, mtu, reported, limit)
        packet = packets.icmp_packet(source, about.src, message, ERROR_TTL, ERROR_TOS)
        labels = bytearray(arrival.labels * along_lsp)
        labels[3::4] = bytes([ERROR_TTL]) * (len(labels) // 4)
        made = own_packet(packet, self._plan.vrfs.of(vrf), bytes(labels))
        if along_lsp:
            made = replace(made, member=punt.member, space=punt.space, alerted=punt.alerted)
        return [made]

    def relay(
        self, error: Error, about: Datagram, vrf: str, now: float, word: int = 0
    ) -> list[PacketOut]:
        """The error about a packet that came to grief inside a tunnel."""
        if self._forbidden(error, about, vrf, 0):
            self.counts["forbidden"] += 1
            return []
        way = self._plan.routing.lookup(vrf, about.src)
        source = self._source(way if isinstance(way, Link) else None, vrf, about, True)
        if source is None or not self._may_send(error, now):
            return []
        mtu = word * (error is Error.TOO_BIG)
        self.latest.append(Sent(now, error, vrf, about.src, about.dst, mtu))
        message = error_message(error, about, word, b"", LARGEST_ERROR[about.version])
        packet = packets.icmp_packet(source, about.src, message, ERROR_TTL, ERROR_TOS)
        return [own_packet(packet, self._plan.vrfs.of(vrf))]

    def _may_send(self, error: Error, now: float) -> bool:
        allowed = self._budget is None or self._budget.take(error, now)
        self.counts["sent" if allowed else "over_rate"] += 1
        return allowed

    def _forbidden(self, error: Error, about: Datagram, vrf: str | None, group_frame: int) -> bool:
        if not deserves_error(about):
            return True
        routing = self._plan.routing
        to_many = bool(group_frame) or not is_host(about.dst)
        if vrf is not None:
            if routing.owns(vrf, about.src) or routing.is_broadcast(vrf, about.src):
                return True
            to_many = to_many or routing.is_broadcast(vrf, about.dst)
        return to_many and not (error is Error.TOO_BIG and about.version == 6)

    def _source(self, link: Link | None, vrf: str, about: Datagram, mapped: bool) -> Address | None:
        """An address of the interface that the packet came by, or of its VRF, or of the switch.

        With `mapped`, IPv4 addresses stand in if the switch has no IPv6 one (RFC 4798 2).
        """
        routing = self._plan.routing
        choices: list[Address] = []
        if link and link.config.vrf == vrf:
            nearest = sorted(link.addresses, key=lambda own: about.src not in own.network)
            choices = [own.ip for own in nearest if not own.is_link_local]
        for version in (6, 4) if mapped and about.version == 6 else (about.version,):
            for group in (choices, routing.own.get(vrf, ()), *routing.own.values()):
                for address in group:
                    if address.version == version == about.version:
                        return address
                    if address.version == version:
                        return IPv6Address(_IPV4_MAPPED + address.packed)
        self.counts["no_source_address"] += 1
        return None
