"""Puts together the fragments that are addressed to the switch (RFC 791 3.2, RFC 5722)."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.packet import fragments, packets
from p4mpls.packet.fragments import Piece
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath.ends import Ends, could_be_of, protocols_of
from p4mpls.slowpath.punt import Drop

# When one of the first two is reached, the packet that has waited longest makes room.
MAX_PACKETS = 1024
MAX_BYTES = 4 << 20
MAX_PIECES = 128  # Of one packet.
SECONDS = 30.0

_NOT_ECT, _CE = 0, 3
# The switch has no use for these but as a tunnel's.
_TUNNELS_ONLY = (4, 41, packets.GRE, packets.ESP, packets.MPLS_IN_IP)


@dataclass(slots=True)
class _Partial:
    """A packet of which some fragments have come."""

    due: float
    vrf: str = DEFAULT_VRF
    # The punt of the first fragment, if its sender is to be told of a timeout.
    first: Punt | None = None
    pieces: list[Piece] = field(default_factory=list)
    marks: set[int] = field(default_factory=set)
    received: int = 0
    length: int | None = None


class Reassembly:
    """Holds fragments until their packet is whole. A tunnel's are taken only with `reassemble`.

    Each fragment that is thrown away is counted in `drops`.
    """

    def __init__(self, ends: Ends, drops: Counter[str]) -> None:
        self.ends = ends
        self._drops = drops
        self._partials: dict[Hashable, _Partial] = {}
        self._bytes = 0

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
        piece, ends = fragments.read_piece(fragment), _ends(fragment)
        # RFC 6946: a fragment that is the whole packet has nothing to do with any other.
        alone = piece.offset == 0 and not piece.more
        key = scope, *ends, piece.identification, fragment.version == 4 and piece.protocol, alone
        partial = self._partials.get(key)
        of_tunnel = self.ends.within(vrf).has_packet(*ends, fragment)
        # Only the first fragment of UDP has the port that tells whether it is a tunnel's.
        is_in_doubt = partial is None or not fragment.later_fragment
        if piece.protocol in _TUNNELS_ONLY or (of_tunnel and is_in_doubt):
            tunnels = self.ends.within(vrf).between(*ends).values()
            protocols = {p for t in tunnels if t.reassemble for p in protocols_of(t)}
            if fragment.protocol not in protocols:
                raise Drop("needs_reassembly")
        end = piece.offset + len(piece.body)
        if not piece.body or (piece.more and len(piece.body) % 8) or end > 65535:
            raise Drop("bad_fragment")

        if partial is None:
            partial = self._partials[key] = _Partial(now + SECONDS, vrf)
        if piece.offset == 0 and not of_tunnel and punt and partial.first is None:
            partial.first = punt
            self._bytes += len(punt.frame)
        return self._insert(key, partial, piece, fragment.traffic_class & 3)

    def _insert(self, key: Hashable, partial: _Partial, piece: Piece, ecn: int) -> bytes | None:
        end, others = piece.offset + len(piece.body), partial.pieces
        if any(
            (o.offset, o.more, o.body) == (piece.offset, piece.more, piece.body) for o in others
        ):
            raise Drop("duplicate_fragment")
        overlaps = any(o.offset < end and piece.offset < o.offset + len(o.body) for o in others)
        disagrees = not piece.more and partial.length is not None
        partial.pieces.append(piece)
        partial.marks.add(ecn)
        partial.received += len(piece.body)
        self._bytes += len(piece.header) + len(piece.body)
        partial.length = partial.length if piece.more else end
        furthest = max(each.offset + len(each.body) for each in partial.pieces)

        if overlaps or disagrees or furthest > (partial.length or furthest):
            self._discard(key, "bad_fragment")
        elif partial.received == partial.length:
            return self._finish(key, partial)
        elif len(partial.pieces) >= MAX_PIECES:
            self._discard(key, "reassembly_full")
        while len(self._partials) > MAX_PACKETS or self._bytes > MAX_BYTES:
            self._discard(next(iter(self._partials)), "reassembly_full")
        return None

    def _finish(self, key: Hashable, partial: _Partial) -> bytes | None:
        pieces = sorted(partial.pieces, key=lambda piece: piece.offset)
        header, body = pieces[0].header, b"".join(piece.body for piece in pieces)
        length = len(header) + len(body) - 40 * (header[0] >> 4 == 6)
        # RFC 3168 5.3: a congestion mark on any fragment is kept, if the packet can take one.
        if length > 65535 or {_NOT_ECT, _CE} <= partial.marks:
            self._discard(key, "bad_fragment")
            return None
        data = packets.with_payload(header, body)
        data = packets.with_ecn(data, _CE) if _CE in partial.marks else data
        if (whole := packets.read_ip(data)) and not whole.fragment:
            tunnels = self.ends.within(partial.vrf).between(*_ends(whole)).values()
            is_ordinary = whole.protocol not in _TUNNELS_ONLY
            if next((t.reassemble for t in tunnels if could_be_of(t, whole)), is_ordinary):
                self._remove(key)
                return data
        self._discard(key, "needs_reassembly")
        return None

    def _remove(self, key: Hashable) -> int:
        partial = self._partials.pop(key)
        pieces = partial.pieces
        self._bytes -= len(partial.first.frame) if partial.first else 0
        self._bytes -= sum(len(piece.header) + len(piece.body) for piece in pieces)
        return len(pieces)

    def _discard(self, key: Hashable, reason: str) -> None:
        self._drops[reason] += self._remove(key)


def _ends(packet: Datagram) -> tuple[Address, Address]:
    return packet.dst, packet.src
