"""Cuts IP packets into fragments, and reads fragments (RFC 791 3.2, RFC 8200 4.5)."""

import struct
from typing import NamedTuple

from p4mpls.packet import packets
from p4mpls.packet.packets import Datagram

_END_OF_OPTIONS, _NO_OPERATION, _COPIED = 0, 1, 0x80
_MORE = 0x2000
_LAST_BYTE = 65535
_IPV4_FIELDS = struct.Struct("!2x3H").unpack_from
_FRAGMENT_HEADER = struct.Struct("!BxHI")
_FLAGS = [(top << 14).to_bytes(2) for top in range(4)]
_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.


class Piece(NamedTuple):
    """One fragment of an IP packet.

    `header` is that of the whole packet, if this is the first piece, but for its length.
    """

    header: bytes
    identification: int
    protocol: int
    offset: int
    more: bool
    body: bytes
    # In IPv6: the byte of `header` that is to name the fragment header.
    named_at: int = 6


def read_piece(packet: Datagram, identification: int = 0) -> Piece:
    """A whole packet is its own only piece. In IPv6 it is then given `identification`."""
    return piece_of(packet.data, identification, packet.fragment_header)


def piece_of(data: bytes, identification: int = 0, place: tuple[int, int] | None = None) -> Piece:
    """As `read_piece`, from the bytes. `place` is a Datagram's `fragment_header`, which may be
    left out if no other extension header comes before that.
    """
    if data[0] >> 4 == 4:
        length, number, flags = _IPV4_FIELDS(data)
        start = (data[0] & 15) * 4
        header = data[:6] + _FLAGS[flags >> 14] + data[8:start]
        offset, more = 8 * (flags & 0x1FFF), flags & _MORE > 0
        return _new(Piece, (header, number, data[9], offset, more, data[start:length], 6))
    end = 40 + (data[4] << 8 | data[5])
    if place is None and (data[6] != packets.FRAGMENT or end < 48):
        return _new(Piece, (data[:40], identification, data[6], 0, False, data[40:end], 6))
    start, named_at = place or (40, 6)
    protocol, flags, number = _FRAGMENT_HEADER.unpack_from(data, start)
    header = data[:named_at] + data[start : start + 1] + data[named_at + 1 : start]
    rest = flags & 0xFFF8, flags & 1 > 0, data[start + 8 : end], named_at
    return _new(Piece, (header, number, protocol, *rest))


def read_fragment(data: bytes) -> tuple[bytes, Piece] | None:
    """A fragment's addresses and its piece. The header's checksum is left to the pipeline."""
    if len(data) > 20 and data[0] == 0x45 and 20 < data[2] << 8 | data[3] <= len(data):
        return (data[12:20], piece_of(data)) if data[6] & 0x3F or data[7] else None
    if len(data) > 48 and data[0] >> 4 == 6 and data[6] == packets.FRAGMENT:
        is_whole = 48 < 40 + (data[4] << 8 | data[5]) <= len(data)
        return (data[8:40], piece_of(data)) if is_whole else None
    if (packet := packets.read_ip(data)) is None or not packet.fragment:
        return None
    return packet.src.packed + packet.dst.packed, read_piece(packet)


def split(packet: Datagram, most: int, identification: int = 0) -> list[bytes]:
    """Fragments of at most `most` bytes; or none, if the packet cannot be cut that small."""
    if len(packet.data) <= most:
        return [packet.data]
    return cut(read_piece(packet, identification), most)


def cut(whole: Piece, most: int) -> list[bytes]:
    """As `split`, for a piece that is known to be too large."""
    header, number, protocol, start, has_more, body, named_at = whole
    made: list[bytes] = []
    done, total, is_ipv6 = 0, len(body), header[0] >> 4 == 6
    if start + total > _LAST_BYTE:
        return []
    if is_ipv6:
        header = header[:named_at] + bytes([packets.FRAGMENT]) + header[named_at + 1 :]
    while done < total:
        if (room := most - len(header) - 8 * is_ipv6) < 8:
            return []
        size = total - done if total - done <= room else room // 8 * 8
        offset, more = start + done, has_more or done + size < total
        if is_ipv6:
            own = header + _FRAGMENT_HEADER.pack(protocol, offset | more, number)
        else:
            own = header[:6] + (header[6] << 8 | _MORE * more | offset // 8).to_bytes(2)
            own += header[8:]
            header = _copied(header) if len(header) > 20 else header
        made.append(packets.with_payload(own, body[done : done + size]))
        done += size
    return made


def split_at_source(packet: Datagram, most: int, identification: int) -> list[bytes]:
    """As `split`, for a packet of the switch's own. In IPv4 that has had DF, and so no number."""
    if packet.version == 4 and packet.dont_fragment and len(packet.data) > most:
        header = packet.header
        header = header[:4] + (identification & 0xFFFF).to_bytes(2) + bytes(2) + header[8:]
        packet = packets.read_ip(packets.with_payload(header, packet.payload)) or packet
    return split(packet, most, identification)


def _copied(header: bytes) -> bytes:
    """An IPv4 header with only the options that every fragment has."""
    options, at = b"", 20
    while at < len(header) and header[at] != _END_OF_OPTIONS:
        size = 1 if header[at] == _NO_OPERATION else int.from_bytes(header[at + 1 : at + 2])
        if header[at] != _NO_OPERATION and not 2 <= size <= len(header) - at:
            break
        if header[at] & _COPIED:
            options += header[at : at + size]
        at += size
    options += bytes(-len(options) % 4)
    return bytes([0x45 + len(options) // 4]) + header[1:20] + options
