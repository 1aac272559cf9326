"""Puts together the fragments that are addressed to the switch (RFC 791 3.2, RFC 5722)."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from operator import attrgetter

from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import fragments, packets
from p4mpls.packet.fragments import Piece
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.ends import Ends, could_be_of, protocols_of
from p4mpls.slowpath.punt import Drop

# A packet is given up once so many later ones have been begun. In a fast stream that is long
# before its identification comes round again, and would join it to another's rest (RFC 4963).
MAX_PACKETS = 1024
# When this is reached, the packet that has waited longest makes room.
MAX_BYTES = 4 << 20
MAX_PIECES = 128  # Of one packet.
SECONDS = 30.0

_CE = 3
_NOT_ECT_AND_CE = 1 << 0 | 1 << _CE
# The switch has no use for these but as a tunnel's.
_TUNNELS_ONLY = (4, 41, packets.GRE, packets.ESP, packets.MPLS_IN_IP)
_offset = attrgetter("offset")


@dataclass(slots=True)
class _Partial:
    """A packet of which some fragments have come."""

    due: float
    serial: int
    pieces: list[Piece]
    # The punt of the first fragment, if its sender is to be told of a timeout.
    first: Punt | None = None
    # A bit for each ECN value that a fragment had.
    marks: int = 0
    received: int = 0
    furthest: int = 0
    length: int | None = None
    held_bytes: int = 0


class Assembler:
    """Holds fragments until their packet is whole, whoever they are for.

    Each fragment that is thrown away is counted in `drops`.
    """

    def __init__(self, drops: Counter[str]) -> None:
        self._drops = drops
        self._partials: dict[Hashable, _Partial] = {}
        self._bytes = self._begun = 0
        # How many fragments the last whole packet had.
        self._last_count = 0

    @property
    def held(self) -> int:
        return sum(len(partial.pieces) for partial in self._partials.values())

    def next_timer(self) -> float | None:
        return next((partial.due for partial in self._partials.values()), None)

    def tick(self, now: float) -> list[Punt]:
        """Give up on packets that are overdue. Return the first fragments, but not tunnels'."""
        firsts = []
        while (due := self.next_timer()) is not None and due <= now:
            key, partial = next(iter(self._partials.items()))
            firsts += [partial.first] if partial.first else []
            self._discard(key, "reassembly_timeout")
        return firsts

    def put(
        self, flow: Hashable, piece: Piece, now: float, first: Punt | None = None
    ) -> bytes | None:
        """Return the whole packet, once this piece completes it.

        `flow` has the addresses, and whatever else two pieces must share to belong together.
        """
        header, _, _, offset, more, body, _ = piece
        key, end = _key(flow, piece), offset + len(body)
        if not body or (more and len(body) % 8) or end > 65535:
            raise Drop("bad_fragment")
        if (partial := self._partials.get(key)) is None:
            self._begun += 1
            partial = self._partials[key] = _Partial(now + SECONDS, self._begun, [])
        size, pieces, is_bad = len(header) + len(body), partial.pieces, False
        if offset < partial.furthest:
            if any((o.offset, o.more, o.body) == (offset, more, body) for o in pieces):
                raise Drop("duplicate_fragment")
            is_bad = any(o.offset < end and offset < o.offset + len(o.body) for o in pieces)
        if first and partial.first is None:
            partial.first, size = first, size + len(first.frame)
        if not more:
            is_bad, partial.length = is_bad or partial.length is not None, end
        pieces.append(piece)
        partial.marks |= 1 << (header[1] if header[0] >> 4 == 4 else header[1] >> 4) % 4
        partial.received += len(body)
        partial.held_bytes += size
        self._bytes += size
        if end > partial.furthest:
            partial.furthest = end

        if is_bad or partial.furthest > (partial.length or 65535):
            self._discard(key, "bad_fragment")
        elif partial.received == partial.length:
            return self._finish(key, partial)
        elif len(pieces) >= MAX_PIECES:
            self._discard(key, "reassembly_full")
        while self._partials:
            oldest, partial = next(iter(self._partials.items()))
            if self._begun - partial.serial < MAX_PACKETS and self._bytes <= MAX_BYTES:
                break
            self._discard(oldest, "reassembly_full")
        return None

    def _finish(self, key: Hashable, partial: _Partial) -> bytes | None:
        (pieces := partial.pieces).sort(key=_offset)
        header, body = pieces[0].header, b"".join([piece.body for piece in pieces])
        length = len(header) + len(body) - 40 * (header[0] >> 4 == 6)
        # RFC 3168 5.3: a congestion mark on any fragment is kept, if the packet can take one.
        if length > 65535 or partial.marks & _NOT_ECT_AND_CE == _NOT_ECT_AND_CE:
            self._discard(key, "bad_fragment")
            return None
        self._last_count, data = self._remove(key), packets.with_payload(header, body)
        return packets.with_ecn(data, _CE) if partial.marks >> _CE else data

    def _remove(self, key: Hashable) -> int:
        partial = self._partials.pop(key)
        self._bytes -= partial.held_bytes
        return len(partial.pieces)

    def _discard(self, key: Hashable, reason: str) -> None:
        self._drops[reason] += self._remove(key)


class Reassembly(Assembler):
    """Takes the fragments that the switch has a use for: a tunnel's only with `reassemble`."""

    def __init__(self, ends: Ends, drops: Counter[str]) -> None:
        super().__init__(drops)
        self.ends = ends

    def add(
        self,
        fragment: Datagram,
        now: float,
        punt: Punt | None = None,
        scope: Hashable = None,
        vrf: str = DEFAULT_VRF,
    ) -> bytes | None:
        """Return the whole packet, once this fragment completes it.

        Only fragments of one `scope`, a VRF or a link, belong together.
        """
        piece, ends, known = fragments.read_piece(fragment), _ends(fragment), self.ends.within(vrf)
        flow, of_tunnel = (scope, *ends), known.has_packet(*ends, fragment)
        # Only the first fragment of UDP has the port that tells whether it is a tunnel's.
        is_in_doubt = _key(flow, piece) not in self._partials or not fragment.later_fragment
        if piece.protocol in _TUNNELS_ONLY or (of_tunnel and is_in_doubt):
            tunnels = known.between(*ends).values()
            protocols = {p for t in tunnels if t.reassemble for p in protocols_of(t)}
            if fragment.protocol not in protocols:
                raise Drop("needs_reassembly")

        data = self.put(flow, piece, now, None if piece.offset or of_tunnel else punt)
        if data is None:
            return None
        if (whole := packets.read_ip(data)) and not whole.fragment:
            tunnels, is_ordinary = (
                known.between(*ends).values(),
                whole.protocol not in _TUNNELS_ONLY,
            )
            if next((t.reassemble for t in tunnels if could_be_of(t, whole)), is_ordinary):
                return data
        self._drops["needs_reassembly"] += self._last_count
        return None


def _key(flow: Hashable, piece: Piece) -> Hashable:
    header, identification, protocol, offset, more, _, _ = piece
    # RFC 6946: a fragment that is the whole packet has nothing to do with any other.
    return flow, identification, header[0] >> 4 == 4 and protocol, not (offset or more)


def _ends(packet: Datagram) -> tuple[Address, Address]:
    return packet.dst, packet.src
