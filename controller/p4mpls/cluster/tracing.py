"""A trace across nodes. Each hop is worked out by the node that has its switch's routes."""

from collections import deque
from collections.abc import Mapping
from typing import Any

from p4mpls.cluster.forwarding import ask_owner
from p4mpls.cluster.node import Elsewhere, Node
from p4mpls.cluster.peers import Message, Talk
from p4mpls.model.lab import Lab
from p4mpls.model.links import Link
from p4mpls.rest.watching import with_ribs
from p4mpls.rib.rib import Rib
from p4mpls.service.bgp_lists import name_peers_in_trace
from p4mpls.service.database import Unavailable
from p4mpls.trace.journey import MOST_HOPS, Learned, first_arrival, last_hop
from p4mpls.trace.probe import Probe
from p4mpls.trace.wiring import Arrival, Wiring

# A switch, one of its interfaces, and a frame in hexadecimal; and whether it leaves there, and does
# not arrive. Where a frame that has left comes in, only the node of the next switch can tell.
Passage = tuple[str, str, str, bool]


class _Watched(Wiring):
    """Notes which of the frames that a switch sends leads to each arrival."""

    def __init__(self, routings: Mapping[str, Rib], lab: Lab | None) -> None:
        super().__init__(routings, lab)
        self.passages: dict[tuple[str, str, bytes], Passage] = {}

    def arrivals(self, switch: str, link: Link, frame: bytes) -> list[Arrival]:
        for each in (found := super().arrivals(switch, link, frame)):
            own = each.switch, each.link.name, each.frame.hex(), False
            sent = switch, link.name, frame.hex(), True
            self.passages[each.switch, each.link.name, each.frame] = (
                sent if each.is_assumed else own
            )
        return found


async def trace(node: Node, probe: Probe) -> dict[str, Any]:
    first = await with_ribs(node, lambda routings, *_: first_arrival(probe, routings))
    start: Passage = first.switch, first.link.name, first.frame.hex(), False
    waiting: deque[tuple[str, Passage, int | None]] = deque([(first.switch, start, None)])
    hops, seen = list[Message](), dict[str, list[Passage]]()
    while waiting and len(hops) < MOST_HOPS:
        name, passage, sender = waiting.popleft()
        seen.setdefault(name, []).append(passage)
        step = await ask_owner(node, name, "hop", switch=name, passages=seen[name])
        hops.append({"number": len(hops) + 1, "from": sender} | step["hop"])
        waiting += ((switch, each, len(hops)) for switch, each in step["onward"])
    return {"hops": hops, "complete": not waiting}


async def answer_hop(node: Node, asked: Message, talk: Talk) -> Message:
    step = await with_ribs(node, _hop, asked["switch"], asked["passages"])
    name_peers_in_trace(node, {"hops": [step["hop"]]})
    return step


def _hop(
    name: str,
    passages: list[Passage],
    routings: Mapping[str, Rib],
    lab: Lab | None,
    learned: Mapping[str, Learned],
) -> Message:
    if name not in learned:
        raise Elsewhere(name)
    wiring = _Watched(routings, lab)

    def arrival(switch: str, interface: str, frame: str, leaves: bool) -> Arrival:
        link, data = routings[switch].attached.configured[interface], bytes.fromhex(frame)
        if not leaves:
            return Arrival(switch, link, data)
        return {each.switch: each for each in wiring.arrivals(switch, link, data)}[name]

    try:
        arrivals = [arrival(*each) for each in passages]
    except KeyError:
        raise Unavailable("the network has changed during the trace; ask again") from None
    hop, onward = last_hop(arrivals, routings, wiring, learned[name])
    sent = (
        (each.switch, wiring.passages[each.switch, each.link.name, each.frame]) for each in onward
    )
    return {"hop": hop, "onward": list(sent)}
