"""What becomes of a punt whose end the switch has cut off: an ICMP error at most."""

from contextlib import suppress

from p4mpls.check.black_holes import LEAST_IPV6_MTU
from p4mpls.p4runtime.codes import ANSWERED, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.stratum import CUT_SHORT, CutPunt, NotWhole
from p4mpls.packet.frames import Arrival
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.punt import Drop

# These may end in an error, and need no more than the packet's start for that.
_SERVED = (*ANSWERED, Reason.FRAGMENTATION, Reason.NEIGHBOR_UNRESOLVED, Reason.TUNNEL_WARNING)


def admit(punt: Punt) -> None:
    """Drop a cut punt of any kind that would be sent on, summed, reassembled or echoed."""
    if isinstance(punt, CutPunt) and punt.reason not in _SERVED:
        raise Drop(CUT_SHORT)


def cure(oversize: Oversize, punt: Punt, arrival: Arrival, now: float) -> list[PacketOut] | int:
    """As `Oversize.cure`. A cut packet cannot go on in fragments, inner or outer.

    Its sender is told the MTU instead, if it has set DF.
    """
    with suppress(NotWhole):
        return oversize.cure(punt, arrival, now)
    packet = arrival.datagram
    if packet is None or not packet.dont_fragment:
        raise Drop(CUT_SHORT)
    room = punt.room - (len(arrival.labels) - 4 * punt.pops)
    return max(room, LEAST_IPV6_MTU if packet.version == 6 else 0)
