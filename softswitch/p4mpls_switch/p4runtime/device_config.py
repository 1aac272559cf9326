"""The forms in which clients send a device config."""

from typing import Any

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import DecodeError
from google.protobuf.unknown_fields import UnknownFieldSet

# The tags of p4.tmp.P4DeviceConfig's fields: reassign, extras and device_data. No JSON starts so.
_WRAPPER_TAGS = (b"\x08", b"\x12", b"\x1a")
_DEVICE_DATA = 3


def unwrapped(config: bytes) -> bytes:
    """BMv2's JSON, whether it came bare or in a P4DeviceConfig, as the p4lang tutorials send it."""
    if not config.startswith(_WRAPPER_TAGS):
        return config
    try:
        fields: Any = UnknownFieldSet(Empty.FromString(config))
    except DecodeError:
        return config
    found = [field.data for field in fields if field.field_number == _DEVICE_DATA]
    if not found:
        return b""
    return found[-1] if isinstance(found[-1], bytes) else config
