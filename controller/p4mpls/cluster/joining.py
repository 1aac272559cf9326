"""Brings a node's network file into the store that the cluster shares."""

import asyncio
import logging

from p4mpls.check.load import NetworkFile
from p4mpls.cluster.coordinator import Coordinator
from p4mpls.service.database import InDoubt, Unavailable
from p4mpls.service.draft import Draft
from p4mpls.service.objects import NETWORK, digest, split_network
from p4mpls.service.startup import LAST_FILE, blaming, choose

log = logging.getLogger(__name__)


async def bring_in(node: Coordinator, file: NetworkFile, prefer: str | None) -> None:
    """As a single controller decides, but a file that this node has started with before is old.

    So a node that restarts with its old copy undoes nothing that another's newer one has brought.
    """
    file.take_ribs()
    parts = await asyncio.to_thread(list, split_network(file.network))
    written = {ref.path: item.text for ref, item in parts}
    of_file, own = digest(written.items()), f"{LAST_FILE}/{node.membership.me.name}"
    store, facts = node.line.store, {own: of_file}

    def stage(draft: Draft) -> None:
        stored = dict(store.objects())
        if not stored:
            side = "file"
        elif store.fact(own) == of_file:
            side = "store"
        else:
            side = choose(file, store, stored, written, of_file, prefer)
            facts[LAST_FILE] = of_file
        if side == "file":
            facts[LAST_FILE] = of_file
            draft.replace(NETWORK, parts)
        elif digest(stored.items()) != of_file:
            log.warning(
                "the store differs from %s, and is used; `p4mpls diff` shows how", file.path
            )

    with blaming(str(file.path)):
        while True:
            try:
                await node.change(stage, f"from {file.path.name!a}")
                await asyncio.to_thread(node.store.set_facts, facts)
                return
            except (Unavailable, InDoubt) as error:
                log.warning("%s has to wait: %s", file.path, error)
                await asyncio.sleep(node.membership.lease / 2)
