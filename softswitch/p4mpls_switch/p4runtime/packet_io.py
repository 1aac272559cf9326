"""Between a controller header's bytes and P4Runtime's packet metadata."""

from finsy.proto import p4i, p4r

from p4mpls_switch.p4runtime.values import decode, encode, invalid, is_for_tofino

# Stratum passes on only the first of the SDK's buffers.
STRATUM_PUNT_BYTES = 2048


class PacketIo:
    """Encodes one pipeline's packet-ins, and decodes its packet-outs."""

    def __init__(self, info: p4i.P4Info) -> None:
        headers = {
            header.preamble.name: [(each.id, each.name, each.bitwidth) for each in header.metadata]
            for header in info.controller_packet_metadata
        }
        self._in = headers.get("packet_in", [])
        self._out = headers.get("packet_out", [])
        self._as_stratum = is_for_tofino(info)

    def packet_in(self, frame: bytes) -> p4r.PacketIn | None:
        size = (sum(width for _, _, width in self._in) + 7) // 8
        if len(frame) < size:
            return None
        if self._as_stratum:
            frame = frame[:STRATUM_PUNT_BYTES]
        packet, header, spare = p4r.PacketIn(payload=frame[size:]), frame[:size], 8 * size
        for number, _, width in self._in:
            spare -= width
            value = int.from_bytes(header) >> spare & (1 << width) - 1
            packet.metadata.add(metadata_id=number, value=encode(value))
        return packet

    def frame(self, packet: p4r.PacketOut) -> bytes:
        given = {each.metadata_id: each.value for each in packet.metadata}
        if len(given) != len(packet.metadata):
            raise invalid("a metadata field of packet_out is repeated")
        header = bits = 0
        for number, name, width in self._out:
            if self._as_stratum and (number not in given or len(given[number]) > (width + 7) // 8):
                raise invalid(f"Stratum needs a value for {name}, of no more bytes than it has")
            header = header << width | decode(given.pop(number, b"\0"), width, name)
            bits += width
        if given:
            raise invalid(f"packet_out has no metadata with id {min(given)}")
        return (header << -bits % 8).to_bytes((bits + 7) // 8) + packet.payload
