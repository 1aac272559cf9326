"""Byte strings, and the refusals that all entities share."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from finsy.proto import p4i, p4r, rpc_code

from p4mpls_switch.errors import Refusal

T = TypeVar("T")


def invalid(message: str) -> Refusal:
    return Refusal(rpc_code.INVALID_ARGUMENT, message)


def unimplemented(what: str) -> Refusal:
    return Refusal(rpc_code.UNIMPLEMENTED, f"the built-in switch does not support {what}")


def is_for_tofino(info: p4i.P4Info) -> bool:
    """For such a program, the server behaves as Stratum does."""
    return info.pkg_info.arch in ("tna", "t2na")


def decode(value: bytes, width: int, what: str) -> int:
    """A field of a table entry or a packet-out.

    P4Runtime 8.3 gives OUT_OF_RANGE for a bad byte string in general. For these fields, 9.1.1,
    9.1.2 and the section on stream errors give INVALID_ARGUMENT, and so does BMv2.
    """
    number = int.from_bytes(value)
    if not value or number >> width:
        raise invalid(f"{what}: 0x{value[:32].hex()} is not a value of {width} bits")
    return number


def encode(number: int) -> bytes:
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)


def counts(data: p4r.CounterData) -> tuple[int, int]:
    if data.packet_count < 0 or data.byte_count < 0:
        raise invalid("a count cannot be negative")
    return data.packet_count, data.byte_count


def find(objects: Mapping[int, T], number: int, what: str) -> T:
    if number not in objects:
        raise invalid(f"there is no {what} with id {number}")
    return objects[number]


def select(objects: Mapping[int, T], number: int, what: str) -> Iterable[T]:
    """For a read, where id 0 means all."""
    return [find(objects, number, what)] if number else objects.values()
