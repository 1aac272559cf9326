"""Lowers the MSS of a SYN in which the pipeline could not reach it (RFC 4459 3.2)."""

from dataclasses import replace

from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.frames import Arrival

_TCP, _TCP_BYTES, _CHECKSUM_AT = 6, 20, 16
_END_OF_OPTIONS, _NO_OPERATION, _MSS = 0, 1, 2


def clamp(punt: Punt, arrival: Arrival) -> PacketOut:
    """The frame starts again as it came, with an MSS of at most `punt.room` if it has one."""
    packet, frame = arrival.datagram, punt.frame
    is_tcp = packet is not None and packet.protocol == _TCP and not packet.later_fragment
    if packet and is_tcp and (segment := with_mss(packet.payload, punt.room)) != packet.payload:
        data = packet.header + segment + arrival.beneath[len(packet.data) :]
        frame = frames.rewrap(frame, arrival.outer, arrival.labels + data)
    return replace(punt.resume(frame), clamped=True)


def with_mss(segment: bytes, most: int) -> bytes:
    """The segment with no MSS above `most`. Options are read up to the first that is faulty."""
    data, at = bytearray(segment), _TCP_BYTES
    end = min(len(data), 4 * (int.from_bytes(data[12:13]) >> 4))
    while at + 1 < end and data[at] != _END_OF_OPTIONS:
        size = 1 if data[at] == _NO_OPERATION else data[at + 1]
        if data[at] != _NO_OPERATION and not 2 <= size <= end - at:
            break
        if (data[at], size) == (_MSS, 4) and int.from_bytes(data[at + 2 : at + 4]) > most:
            data[at + 2 : at + 4] = most.to_bytes(2)
        at += size
    if data == segment:
        return segment
    # RFC 1624 3: mended and not made anew, so it suits a fragment, and a wrong one stays wrong.
    stored = int.from_bytes(segment[_CHECKSUM_AT : _CHECKSUM_AT + 2]) ^ 0xFFFF
    old_options = packets.checksum(segment[_TCP_BYTES:end])
    words = stored.to_bytes(2) + old_options.to_bytes(2) + data[_TCP_BYTES:end]
    data[_CHECKSUM_AT : _CHECKSUM_AT + 2] = packets.checksum(words).to_bytes(2)
    return bytes(data)
