"""Circuit breakers for tunnels whose tails, and their counters, are on other nodes."""

import asyncio
from contextlib import suppress

from p4mpls.cluster.leases import Member
from p4mpls.cluster.node import Node
from p4mpls.cluster.peers import Message, Talk
from p4mpls.service.breaker import SAMPLE_SECONDS, Breakers, End
from p4mpls.service.failures import Failure


class SharedBreakers(Breakers):
    """The head's node judges a tunnel."""

    def __init__(self, node: Node) -> None:
        super().__init__(node)
        self._node = node
        node.peers.handlers["counts"] = self._answer

    def _refresh(self) -> None:
        super()._refresh()
        serves = self._node.ribs.serves
        self._watches = {head: watch for head, watch in self._watches.items() if serves(head[0])}

    async def _read(self, ends: list[End], counter: str) -> dict[End, int]:
        node, elsewhere = self._node, dict[Member, list[End]]()
        for end in ends:
            if end[0] not in node.fleet.agents and (owner := node.gossip.owner(end[0])):
                elsewhere.setdefault(owner, []).append(end)
        asks = (self._ask(owner, some, counter) for owner, some in elsewhere.items())
        parts = await asyncio.gather(super()._read(ends, counter), *asks)
        return {end: count for part in parts for end, count in part.items()}

    async def _ask(self, owner: Member, ends: list[End], counter: str) -> dict[End, int]:
        with suppress(Failure, TimeoutError):
            async with asyncio.timeout(SAMPLE_SECONDS):
                found = await self._node.peers.ask(owner, "counts", ends=ends, counter=counter)
            return {(switch, tunnel): count for switch, tunnel, count in found["counts"]}
        return {}

    async def _answer(self, asked: Message, talk: Talk) -> Message:
        counts = await super()._read(asked["ends"], asked["counter"])
        return {"counts": [(*end, count) for end, count in counts.items()]}
