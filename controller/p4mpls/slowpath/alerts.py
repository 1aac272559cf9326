"""Packets under the router alert label (RFC 3032 2.1)."""

from collections import deque
from dataclasses import replace
from typing import Any

from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames
from p4mpls.packet.frames import Arrival
from p4mpls.slowpath.punt import Drop

REMEMBERED = 32
_LABELS_SHOWN = 16


class Alerts:
    """A count of router alerts, and a record of the latest."""

    def __init__(self, plan: Plan) -> None:
        # The pipeline that has room for groups has the other optional controls too.
        self._put_back = "group" in plan.sizes
        self.count = 0
        self.latest: deque[dict[str, Any]] = deque(maxlen=REMEMBERED)

    def record(self, punt: Punt, arrival: Arrival, now: float) -> PacketOut:
        """The packet goes on by the label beneath."""
        stack, at = arrival.labels, 4 * punt.pops
        if punt.alerted or not 0 < at < len(stack):
            raise Drop(Reason.UNKNOWN_LABEL)
        self.count += 1
        labels = list(frames.label_values(stack[: 4 * _LABELS_SHOWN]))
        self.latest.append({"time": now, "port": punt.port, "labels": labels})
        if self._put_back:
            return replace(punt.resume(), alerted=True)
        rest = stack[: at - 4] + stack[at:]
        rest = rest[:3] + stack[3:4] + rest[4:]  # The incoming TTL is the top label's.
        return punt.resume(frames.rewrap(punt.frame, arrival.outer, rest + arrival.beneath))
