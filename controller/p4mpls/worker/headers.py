"""Punts and packet-outs as they are on the cable, where no P4Runtime server takes them apart."""

from dataclasses import fields
from typing import Any, NamedTuple, get_type_hints

from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.mirror import as_it_arrived, without_padding
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.slowpath.punt import Drop
from p4mpls.worker.cable import MARK

# A header's fields in order, each with its size in bytes.
Fields = tuple[tuple[str, int], ...]

_TYPES = get_type_hints(Punt)
_OF_A_PUNT = {field.name for field in fields(Punt)} - {"frame", "stripped"}


class Headers(NamedTuple):
    """The two controller headers of a pipeline, as its P4Info has them."""

    packet_in: Fields
    packet_out: Fields

    @property
    def punt_bytes(self) -> int:
        """How much comes before a punt's frame."""
        return len(MARK) + sum(size for _, size in self.packet_in)

    def read(self, data: bytes) -> Punt:
        values, at = {}, len(MARK)
        for name, size in self.packet_in:
            values[name], at = int.from_bytes(data[at : at + size]), at + size
        if is_mirrored := "popped_label" in values:
            values = without_padding(values)
        try:
            known: dict[str, Any] = {n: _TYPES[n](values[n]) for n in _OF_A_PUNT & values.keys()}
        except ValueError:
            raise Drop(Reason.MALFORMED) from None
        if len(data) < at + len(MARK):
            raise Drop(Reason.MALFORMED)
        punt = Punt(data[at:], **known)
        is_stripped = is_mirrored and punt.reason == Reason.FRAGMENTATION
        return as_it_arrived(punt, values) if is_stripped else punt

    def write(self, packet: PacketOut) -> bytes:
        values = (int(getattr(packet, name, 0)).to_bytes(size) for name, size in self.packet_out)
        return b"".join((MARK, *values, packet.frame))
