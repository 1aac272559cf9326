"""Takes a question about one switch to the node that serves it."""

import asyncio
import time
from typing import Any

from p4mpls.cluster.node import Elsewhere, Node
from p4mpls.cluster.peers import Message
from p4mpls.service.database import Unavailable
from p4mpls.service.failures import Failure, Missing

# How long a question waits for a switch that is passing from one node to another.
MOVING_SECONDS = 2.0


async def ask_owner(node: Node, name: str, about: str, /, **message: Any) -> Message:
    membership, deadline = node.membership, time.monotonic() + MOVING_SECONDS
    while True:
        if owner := node.gossip.owner(name):
            try:
                return await node.peers.ask(owner, about, **message)
            except Failure as error:
                if error.status != Elsewhere.status:
                    raise
            await asyncio.sleep(0.05)
        await membership.refresh()
        if name not in membership.view.leases:
            raise Missing(str(Elsewhere(name)))
        if time.monotonic() > deadline:
            raise Unavailable(f"switch {name!r} cannot be asked: {node.gossip.why_unserved(name)}")
        if not node.gossip.owner(name):
            await asyncio.sleep(0.05)
