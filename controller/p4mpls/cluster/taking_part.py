"""A node's side of a change: it tries it, applies it once it is stored, and keeps or reverts it.

If the talk breaks off, the node does nothing more. It then follows the store, which decides.
"""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from p4mpls.cluster.holding import Step
from p4mpls.cluster.node import Node
from p4mpls.cluster.peers import Message, Silent, Talk
from p4mpls.model.faults import Fault
from p4mpls.service.database import Unavailable
from p4mpls.service.failures import Failure, Invalid
from p4mpls.service.proposal import Proposal


def faults_in(rows: Iterable[Any], are_warnings: bool = False) -> list[Fault]:
    """Several nodes may have found the same."""
    return list({Fault(tuple(path), cause, are_warnings): None for path, cause in rows})


async def take_part(node: Node, asked: Message, talk: Talk) -> Message:
    if asked["life"] != node.membership.me.life:
        raise Unavailable(f"the node {node.membership.me.name!r} has joined again")
    async with node.lock:
        await node.follow(asked["revision"], asked["held"])
        node.elections.update(asked["named"])
        # A switch that this node could not load may be what the change is to mend.
        served = frozenset((*node.fleet.agents, *asked["named"]))
        step = await node.gather(served, asked.pop("texts"))
        try:
            proposal = await node.try_step(step, asked["dry_run"])
            try:
                await _see_through(node, step, proposal, talk)
            finally:
                proposal.discard()
        except Invalid as error:
            return {"faults": _rows(error.faults)}
        except Failure:
            raise
        except Exception:
            await node.start_afresh()
            raise
    return node.gossip.report()


async def _see_through(node: Node, step: Step, proposal: Proposal, talk: Talk) -> None:
    allocations = (each for each in proposal.changes.items() if each[0].kind == "allocation")
    order = await talk.ask(
        ids=[(*where, number) for where, number in proposal.ids.items()],
        allocations={ref.path: new.text if new else None for ref, new in allocations},
        warnings=_rows(proposal.warnings),
        tables=proposal.tables,
    )
    if (revision := order["apply"]) is None:
        return
    refusals, keep = await node.push(proposal.apply()), None
    with suppress(Silent):
        keep = (await talk.ask(refusals=refusals))["keep"]
    if keep is False:
        await node.push(proposal.revert())
    else:
        await node.conclude(step, proposal, revision)
        node.is_sure = bool(keep)


def _rows(faults: Iterable[Fault]) -> list[Any]:
    return [(fault.path, fault.cause) for fault in faults]
