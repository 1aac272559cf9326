"""What Stratum and Intel's SDK do to meters and punts on Tofino. halves.py has default routes."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace

from p4mpls.p4runtime.externs import Rate
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.tables import Call
from p4mpls.packet import frames

# The SDK hands a punt over in buffers of this size, header included. Stratum takes only the first.
PUNT_BYTES = 2048
# The name under which a packet is counted that was lost for that.
CUT_SHORT = "cut_short"
_LARGEST_PACKET = 65535
_CHECK_SEQUENCE = 4

# A meter's rate is a whole number of steps, and is rounded down. A step is the chip's clock divided
# by 2 ** 27, which is no more than this for any clock up to 1.6 GHz.
_STEP = 12
# Below this rate, a step is more than 4 in 100.
_COARSE = 300
# The SDK also keeps the number of steps within the burst.
_LEAST_BURST = 4
# Stratum gives the SDK a byte meter's values in kilobits.
_KILOBIT = 125


def at_least(rate: Rate | None) -> Rate | None:
    """What to write to a packet meter, so that rounding does not starve a low rate."""
    if rate is None or rate[0] >= _COARSE:
        return rate
    return rate[0] + _STEP, max(rate[1], _LEAST_BURST)


def _is_rounded(written: Rate, read: Rate, unit: int = 0) -> bool:
    """Whether a meter may read back so. A rate and a burst each keep their top 8 bits or more."""
    (rate, burst), (found_rate, found_burst) = written, read
    lost = rate // 100 + _STEP + unit, burst // 100 + unit
    return -unit <= rate - found_rate <= lost[0] and -unit <= burst - found_burst <= lost[1]


def is_rounded_cell(written: object, read: object) -> bool:
    """The same, for both buckets of a packet meter, as `externs.summary` gives them."""
    if not (isinstance(written, tuple) and isinstance(read, tuple)):
        return False
    return _is_rounded(written[:2], read[:2]) and _is_rounded(written[2:], read[2:])


def is_rounded_limit(written: Call, read: Call) -> bool:
    """The same, for a tunnel's rate limit."""
    if not written.action == read.action == "limit":
        return False
    one, other = dict(written.arguments), dict(read.arguments)
    return _is_rounded((one["rate"], one["burst"]), (other["rate"], other["burst"]), _KILOBIT)


class NotWhole(Exception):
    """Something tried to send a cut punt on."""


@dataclass(frozen=True, slots=True)
class CutPunt(Punt):
    """A punt whose end is lost. It is good only for an ICMP error, which quotes its start.

    Zeros make its IP packet as long as the header says, so that it can be read and measured.
    """

    def resume(self, frame: bytes | None = None) -> PacketOut:
        raise NotWhole


def from_full_buffer(punt: Punt, restore: Callable[[Punt], Punt]) -> Punt:
    """The punt filled its buffer, so it is whole only if its IP packet ends there too.

    `restore` turns a punt into the frame as it arrived.
    """
    padded = restore(replace(punt, frame=punt.frame + bytes(_LARGEST_PACKET)))
    arrival = frames.read_frame(padded.frame, False, padded.opaque and not padded.tunnel_in)
    end = size = len(padded.frame) - _LARGEST_PACKET
    if arrival.datagram:
        end = len(padded.frame) - len(arrival.beneath) + len(arrival.datagram.data)
        if size - _CHECK_SEQUENCE <= end <= size:
            return restore(punt)
    values = {field.name: getattr(padded, field.name) for field in fields(padded)}
    return replace(CutPunt(**values), frame=padded.frame[: max(end, size)], stripped=None)
