"""Between the frames of a PPP capture (RFC 1662 3), and the PPPoE that the pipeline speaks."""

from p4mpls.model.routing import Link
from p4mpls.ppp.links import ASSUMED
from p4mpls.slowpath import frames

_ADDRESS_AND_CONTROL = b"\xff\x03"


def from_serial(link: Link, frame: bytes) -> bytes:
    """The capture's ends may have agreed to leave out bytes (RFC 1661 6.5 and 6.6)."""
    data = frame.removeprefix(_ADDRESS_AND_CONTROL)
    return ASSUMED.arriving(link, (b"\0" + data if data[:1] and data[0] & 1 else data)[:0xFFFF])


def to_serial(frame: bytes) -> bytes | None:
    """None for PPPoE's own frames, of which a serial line has none."""
    at = 16 if frames.vlan(frame) else 12
    if int.from_bytes(frame[at : at + 2]) != frames.PPPOE_SESSION:
        return None
    return _ADDRESS_AND_CONTROL + frame[at + 8 :]
