"""Cuts IP packets into fragments, and reads fragments (RFC 791 3.2, RFC 8200 4.5)."""

import struct
from dataclasses import dataclass

from p4mpls.packet import packets
from p4mpls.packet.packets import Datagram

_END_OF_OPTIONS, _NO_OPERATION, _COPIED = 0, 1, 0x80
_MORE = 0x2000
_LAST_BYTE = 65535


@dataclass(frozen=True, slots=True)
class Piece:
    """One fragment of an IP packet.

    `header` is that of the whole packet, if this is the first piece, but for its length.
    """

    header: bytes
    identification: int
    protocol: int
    offset: int
    more: bool
    body: bytes


def read_piece(packet: Datagram, identification: int = 0) -> Piece:
    """A whole packet is its own only piece. In IPv6 it is then given `identification`."""
    data = packet.data
    if packet.version == 4:
        number, flags = struct.unpack_from("!HH", data, 4)
        header = data[:6] + (flags & 0xC000).to_bytes(2) + packet.header[8:]
        offset, more = 8 * (flags & 0x1FFF), bool(flags & _MORE)
        return Piece(header, number, packet.protocol, offset, more, packet.payload)
    if packet.fragment_header is None:
        return Piece(data[:40], identification, data[6], 0, False, data[40:])
    start, named_at = packet.fragment_header
    protocol, flags, number = struct.unpack_from("!BxHI", data, start)
    header = data[:named_at] + bytes([protocol]) + data[named_at + 1 : start]
    return Piece(header, number, protocol, flags & 0xFFF8, bool(flags & 1), data[start + 8 :])


def split(packet: Datagram, most: int, identification: int = 0) -> list[bytes]:
    """Fragments of at most `most` bytes; or none, if the packet cannot be cut that small."""
    if len(packet.data) <= most:
        return [packet.data]
    whole, made, done = read_piece(packet, identification), [], 0
    if whole.offset + len(whole.body) > _LAST_BYTE:
        return []
    while done < len(whole.body):
        header = whole.header if not done or packet.version == 6 else _copied(whole.header)
        room = most - len(header) - 8 * (packet.version == 6)
        if room < 8:
            return []
        size = len(whole.body) - done if len(whole.body) - done <= room else room // 8 * 8
        offset, more = whole.offset + done, whole.more or done + size < len(whole.body)
        if packet.version == 4:
            flags = int.from_bytes(header[6:8]) | _MORE * more | offset // 8
            header = header[:6] + flags.to_bytes(2) + header[8:]
        else:
            named_at = packet.fragment_header[1] if packet.fragment_header else 6
            header = header[:named_at] + bytes([packets.FRAGMENT]) + header[named_at + 1 :]
            header += struct.pack("!BxHI", whole.protocol, offset | more, whole.identification)
        made.append(packets.with_payload(header, whole.body[done : done + size]))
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
