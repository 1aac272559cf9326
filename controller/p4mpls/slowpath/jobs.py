"""Work that every packet of a flow needs, in the form that the controller and a worker share.

The controller makes a job for each punt. A worker keeps it for all punts with the same header.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames
from p4mpls.slowpath.facts import Facts
from p4mpls.slowpath.punt import Drop

# From an IP packet, which padding may follow, and the time, to the packets that take its place.
# It may raise Drop.
Work = Callable[[bytes, float], list[bytes]]


class Job(NamedTuple):
    """What to make of a punt's packet, and the `way` that the results go, which has no frame."""

    work: Work
    way: PacketOut

    def serve(self, punt: Punt, now: float) -> list[PacketOut]:
        made = self.work(frames.payload(punt.frame), now)
        return [replace(self.way, frame=frames.with_payload(punt.frame, each)) for each in made]


def way_on(punt: Punt, facts: Facts) -> PacketOut:
    """The way that the pipeline had chosen for a tunnel's packet, before it punted that."""
    if not punt.neighbor:  # It is on its way to a second pass.
        head = facts.head(punt.tunnel_out)
        if head is None and punt.tunnel_out:
            raise Drop(Reason.NOT_PROGRAMMED)
        return PacketOut(b"", Origin.OWN, punt.port, head.underlay if head else 0)
    if (port := facts.port(punt.neighbor)) is None:
        raise Drop(Reason.NOT_PROGRAMMED)
    return PacketOut(b"", Origin.DIRECT, port)
