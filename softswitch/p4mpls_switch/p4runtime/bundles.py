"""This switch's own stream message, which holds many packet-ins or packet-outs.

It travels in the field `other`. Each packet is its usual message, after four bytes of length.
A client gets bundles once it has sent one.
"""

from collections.abc import Iterable
from typing import TypeVar

from finsy.proto import p4r
from google.protobuf.any_pb2 import Any
from google.protobuf.message import DecodeError

from p4mpls_switch.p4runtime.values import invalid

P = TypeVar("P", p4r.PacketIn, p4r.PacketOut)

TYPE = "p4mpls/packets"
MOST_PACKETS = 256


def pack(packets: Iterable[P]) -> Any:
    parts = (packet.SerializeToString() for packet in packets)
    return Any(type_url=TYPE, value=b"".join(len(part).to_bytes(4) + part for part in parts))


def unpack(other: Any, kind: type[P]) -> list[P] | None:
    """None for a message of another type. Raises Refusal for a faulty bundle."""
    if other.type_url != TYPE:
        return None
    data, start, packets = other.value, 0, list[P]()
    while start < len(data):
        end = start + 4 + int.from_bytes(data[start : start + 4])
        if end > len(data) or len(packets) == MOST_PACKETS:
            raise invalid(f"a bundle is cut short, or has more than {MOST_PACKETS} packets")
        try:
            packets.append(kind.FromString(data[start + 4 : end]))
        except DecodeError:
            raise invalid(f"packet {len(packets) + 1} of a bundle cannot be read") from None
        start = end
    return packets
