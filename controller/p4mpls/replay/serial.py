"""Between the frames of a PPP capture (RFC 1662 3), and the PPPoE that the pipeline speaks."""

from p4mpls.model.links import Link
from p4mpls.packet import frames
from p4mpls.protocols.ppp.links import ASSUMED

TAG_TYPES = (b"\x88\xa8", b"\x81\x00")  # An outer tag, and an inner or only one.
_ADDRESS_AND_CONTROL = b"\xff\x03"


def from_serial(link: Link, frame: bytes) -> bytes:
    return ASSUMED.arriving(link, expanded(frame)[:0xFFFF])


def expanded(frame: bytes) -> bytes:
    """A frame's protocol and packet. Its ends may leave out bytes (RFC 1661 6.5 and 6.6)."""
    data = frame.removeprefix(_ADDRESS_AND_CONTROL)
    return b"\0" + data if data and data[0] & 1 else data


def to_serial(frame: bytes) -> bytes | None:
    """None for PPPoE's own frames, of which a serial line has none."""
    at = 12
    while frame[at : at + 2] in TAG_TYPES:
        at += 4
    if int.from_bytes(frame[at : at + 2]) != frames.PPPOE_SESSION:
        return None
    return _ADDRESS_AND_CONTROL + frame[at + 8 :]
