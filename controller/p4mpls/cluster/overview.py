"""The status of the whole cluster, from each node's own."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from functools import cache
from typing import Any

from p4mpls.cluster.leases import Member
from p4mpls.cluster.node import Node
from p4mpls.entries.plan import Plan
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.pipeline import shipped_pipeline
from p4mpls.rib.rib import Rib
from p4mpls.service import status
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Failure

Row = dict[str, Any]
# Gets another node's own status.
Ask = Callable[[Member], Awaitable[Row | None]]

_GAUGES = {
    "nodes": "The nodes that have a lease",
    "silent_nodes": "Those of them that this node cannot reach",
    "unserved_switches": "Switches that no node within reach serves",
}


async def of_cluster(node: Node, own: Row, ask: Ask) -> Row:
    """`own` is this node's status. A node that is silent only leaves its switches' rows bare."""
    membership, others = node.membership, node.peers.others()
    answers = await asyncio.gather(*(_in_time(ask, each) for each in others))
    parts = {membership.me: own} | {
        m: each for m, each in zip(others, answers, strict=True) if each
    }
    newest = max(parts.values(), key=lambda each: each["revision"])
    if membership.view.revision < newest["revision"]:
        await membership.refresh()
    rows: dict[str, Row] = {}
    for member, part in parts.items():
        for row in part["switches"]:
            if row["name"] not in rows or node.gossip.owner(row["name"]) == member:
                rows[row["name"]] = row | {"node": member.name}
    names = membership.view.leases
    switches = [rows.get(name) or await _unserved(node, name) for name in names]
    failed = [row | {"node": m.name} for m, each in parts.items() for row in each["failed_tasks"]]
    shared = {"failed_tasks": failed, "switches": switches, "cluster": _nodes(node, parts)}
    return newest | {"time": own["time"]} | shared


def exposition(node: Node) -> bytes:
    """For Prometheus. The other metrics are those of this node's own switches."""
    view, reports = node.membership.view, node.gossip.reports
    served = {*node.fleet.agents, *(name for each in reports.values() for name in each["switches"])}
    silent = [each for each in node.peers.others() if each.life not in reports]
    values = len(view.members), len(silent), len(view.leases.keys() - served)
    return "".join(
        f"# HELP p4mpls_cluster_{name} {text}\n# TYPE p4mpls_cluster_{name} gauge\n"
        f"p4mpls_cluster_{name} {value}\n"
        for (name, text), value in zip(_GAUGES.items(), values, strict=True)
    ).encode()


async def _in_time(ask: Ask, member: Member) -> Row | None:
    try:
        async with asyncio.timeout(2 * status.PATIENCE_SECONDS):
            return await ask(member)
    except (Failure, TimeoutError):
        return None


def _nodes(node: Node, parts: Mapping[Member, Row]) -> Row:
    membership = node.membership
    loads = membership.view.loads()
    nodes = [
        {
            "name": each.name,
            "url": each.url,
            "address": each.address,
            "switches": loads[life],
            "answers": each in parts,
            "revision": parts[each]["revision"] if each in parts else None,
        }
        for life, each in membership.view.members.items()
    ]
    store = {"store": node.store.name, "trouble": membership.trouble}
    return {"node": membership.me.name, **store, "nodes": nodes}


async def _unserved(node: Node, name: str) -> Row:
    """With all the keys that any switch has."""
    rib, owner = node.ribs.switches.get(name), node.gossip.owner(name)
    reach = rib.switch.p4runtime if rib else P4Runtime()
    return await status.with_bgp(node, _nobody(), 0) | {
        "name": name,
        **reach.model_dump(include={"address", "device_id", "target"}),
        "trouble": node.gossip.why_unserved(name),
        "entries": None,
        "node": owner and owner.name,
    }


@cache
def _nobody() -> Agent:
    """The agent of a switch with nothing, which never runs."""
    pipeline = shipped_pipeline("builtin")
    return Agent(Plan(Rib(""), pipeline.sizes), pipeline, P4Runtime())
