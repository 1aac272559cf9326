"""What each switch is doing. A counter that cannot be read just now is None."""

import asyncio
import sys
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from p4mpls.errors import P4mplsError
from p4mpls.model.dump import dump
from p4mpls.model.links import PEER, Neighbor
from p4mpls.model.section import Described
from p4mpls.model.targets import is_builtin
from p4mpls.p4runtime.session import Disconnected, Session
from p4mpls.protocols.bfd import status as bfd_status
from p4mpls.rib.network import Ribs
from p4mpls.service import bgp_lists, counters, health, route_lists
from p4mpls.service import pseudowires as wires
from p4mpls.service.agent import Agent
from p4mpls.service.core import Service
from p4mpls.service.objects import Ref

T = TypeVar("T")
Row = dict[str, Any]

PATIENCE_SECONDS = 2.0
# So many tunnels or labels are looked at before the event loop gets its turn.
_TUNNELS_IN_A_STEP, _LABELS_IN_A_STEP = 10, 100
_NO_COUNTS = {"received": None, "sent": None}


async def _ask(agent: Agent, question: Callable[[Session], Awaitable[T]]) -> T | None:
    with suppress(Disconnected, P4mplsError, TimeoutError):
        async with asyncio.timeout(PATIENCE_SECONDS):
            return await question(agent.session)
    return None


def _part(items: Iterable[T], rows: slice) -> list[T]:
    return list(islice(items, rows.start, rows.stop))


def _described(part: Described) -> Row:
    return {"description": part.description} if part.description else {}


async def _losses(agent: Agent) -> dict[int, dict[str, int]]:
    """By port and cause. Only the built-in switch counts them."""
    if not is_builtin(agent.connection.target):
        return {}
    return await _ask(agent, Session.losses) or {}


def summary(agent: Agent) -> Row:
    refused = [f"{key}: {cause}" for key, cause in islice(agent.reconciler.refused.items(), 10)]
    follower = agent.port_follower if agent.state == "ready" else None
    troubles = [f"it refused {refused[0]}"] if refused else []
    if follower and follower.trouble:
        troubles.append(f"paths do not follow ports: {follower.trouble}")
    return {
        "name": agent.name,
        **_described(agent.plan.routing.switch),
        "address": agent.connection.address,
        "device_id": agent.connection.device_id,
        "target": agent.connection.target,
        "state": agent.state,
        "in_sync": agent.in_sync,
        "trouble": agent.trouble or "; ".join(troubles) or None,
        "gnmi": follower and follower.state,
        "refused": refused,
        "vrfs": sorted(agent.plan.routing.vrfs),
        "entries": len(agent.reconciler.wanted),
        "writes": agent.reconciler.writes,
        "punts": agent.punts_served,
    }


def recent(agent: Agent) -> Row:
    slow_path, offset = agent.slow_path, time.time() - agent.clock()
    errors = [
        {
            "time": round(sent.time + offset, 3),
            "error": sent.error.name.lower(),
            "vrf": sent.vrf,
            "source": str(sent.source),
            "destination": str(sent.destination),
            "mtu": sent.mtu or None,
        }
        for sent in reversed(slow_path.errors.latest)
    ]
    own = slow_path.summary()
    alerts = own["router_alerts"]
    alerts["latest"] = [
        each | {"time": round(each["time"] + offset, 3)} for each in alerts["latest"]
    ]
    return own | {"recent_errors": errors, "failover_counts": dict(slow_path.paths.failovers)}


async def ports(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    routing = agent.plan.routing
    numbers = _part(routing.ports(), rows)
    on_port: dict[int, dict[str, str]] = {}
    for link in routing.attached.configured.values():
        on_port.setdefault(link.config.port, {})[link.name] = link.config.description
    enabled = routing.links
    counts, lost = await asyncio.gather(
        _ask(agent, lambda session: counters.of_ports(session, numbers)), _losses(agent)
    )
    return [
        {
            "port": port,
            "interfaces": list(on_port[port]),
            "disabled": [name for name in on_port[port] if name not in enabled],
            "descriptions": {name: text for name, text in on_port[port].items() if text},
            "up": agent.slow_path.paths.ports.get(port),
            **(counts or {}).get(port, _NO_COUNTS),
            "lost": sum(lost[port].values()) if port in lost else None,
        }
        for port in numbers
    ]


async def tunnels(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    made = {}
    for count, name in enumerate(_part(sorted(agent.plan.routing.switch.tunnels), rows), 1):
        if name in agent.plan.routing.switch.tunnels:
            made[name] = _tunnel(agent, peers, name)
        if not count % _TUNNELS_IN_A_STEP:
            await asyncio.sleep(0)
    plan = agent.plan
    names = [name for name in made if name in plan.routing.switch.tunnels]
    counts = await _ask(agent, lambda session: counters.of_tunnels(session, plan, names)) or {}
    return [row | counts.get(name, _NO_COUNTS) for name, row in made.items()]


def _tunnel(agent: Agent, peers: Ribs, name: str) -> Row:
    tunnel, slow_path = agent.plan.routing.switch.tunnels[name], agent.slow_path
    written, far_end = dump(tunnel), peers.far_end(tunnel)
    made = {"name": name, **{key: written[key] for key in ("type", "local", "remote")}}
    made |= {"enabled": tunnel.enabled, "underlay": tunnel.underlay}
    if tunnel.destination and tunnel.enabled:
        made |= slow_path.of_tunnel(name) | {"shut": name in slow_path.paths.shut}
    made["far_end"] = far_end and {"switch": far_end[0], "tunnel": far_end[1]}
    return made | health.of_tunnel(agent, name) | _described(tunnel)


async def pseudowires(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    made = {}
    for count, name in enumerate(_part(sorted(agent.plan.routing.circuits), rows), 1):
        if name in agent.plan.routing.circuits:
            made[name] = wires.describe(agent, peers, name)
        if not count % _TUNNELS_IN_A_STEP:
            await asyncio.sleep(0)
    plan = agent.plan
    counts = await _ask(agent, lambda session: counters.of_pseudowires(session, plan, made)) or {}
    return [row | counts.get(name, _NO_COUNTS) for name, row in made.items()]


async def with_packets(agent: Agent, steps: route_lists.Listed) -> route_lists.Listed:
    """Labels with their `packets`. A switch that does not answer is asked only once."""
    some, answers = list[tuple[route_lists.Position, Row]](), True
    async for step in steps:
        some += step
        if len(some) >= _LABELS_IN_A_STEP:
            answers = await _count_labels(agent, [row for _, row in some], answers)
            yield some
            some = []
    await _count_labels(agent, [row for _, row in some], answers)
    yield some


async def _count_labels(agent: Agent, rows: list[Row], may_ask: bool) -> bool:
    """Return whether the switch answered. An entry that is not installed has no packets."""
    plan, counts = agent.plan, None
    if may_ask and rows:
        slots = {(row["space"], row["label"]) for row in rows if row["space"] in plan.spaces}
        counts = await _ask(agent, lambda session: counters.of_labels(session, plan, slots))
    for row in rows:
        slot = row["space"], row["label"]
        row["packets"] = None if counts is None else counts[slot] * row["installed"]
    return counts is not None


async def labels(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    steps = with_packets(agent, route_lists.labels(agent, rows.stop or sys.maxsize))
    return [row async for step in steps for _, row in step][rows]


async def routes(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    steps = route_lists.routes(agent, rows.stop or sys.maxsize)
    return [row async for step in steps for _, row in step][rows]


async def neighbors(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    plan, slow_path = agent.plan, agent.slow_path
    found: dict[Neighbor, tuple[str, bytes | None]] = {
        gateway: ("silent" if gateway in slow_path.paths.silent else "unknown", None)
        for gateway in plan.gateways
        if not gateway.address.is_multicast and gateway.address != PEER
    }
    found |= {neighbor: ("learned", mac) for neighbor, mac in slow_path.neighbors.learned.items()}
    for link in plan.routing.links.values():
        found |= {
            Neighbor(link.name, a): ("static", mac) for a, mac in link.config.neighbors.items()
        }
    found |= {n: ("disabled", None) for n in found if n.interface not in plan.routing.links}
    ordered = sorted(found, key=lambda each: (each.interface, each.address.version, each.address))
    return [
        {
            "interface": n.interface,
            "address": str(n.address),
            "mac": dump(found[n][1]),
            "state": found[n][0],
        }
        for n in _part(ordered, rows)
    ]


async def ppp(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    links = agent.slow_path.ppp.statuses().items()
    return [{"interface": name, **status} for name, status in _part(links, rows)]


async def bfd(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    sessions, now = agent.slow_path.bfd.peerings, agent.clock()
    chosen = _part(sorted(sessions, key=bfd_status.order), rows)
    return [bfd_status.row(peer, sessions[peer], now) for peer in chosen]


async def failovers(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    """The last times that paths left their groups or returned, the latest first."""
    return _part(reversed(agent.slow_path.paths.latest), rows)


async def drops(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    """Those of the pipeline are left out while the switch does not answer."""
    counts = (await _ask(agent, counters.pipeline_drops) or Counter()) + agent.slow_path.drops
    return [
        {"reason": reason, "packets": count}
        for reason, count in _part(sorted(counts.items()), rows)
    ]


async def losses(agent: Agent, peers: Ribs, rows: slice) -> list[Row]:
    """The frames that were lost outside the pipeline."""
    found = (
        {"port": port, "cause": cause, "packets": count}
        for port, counts in sorted((await _losses(agent)).items())
        for cause, count in sorted(counts.items())
    )
    return _part(found, rows)


LISTS = {
    each.__name__: each for each in (ports, tunnels, labels, routes, neighbors, ppp, drops, losses)
}
LISTS |= {each.__name__: each for each in (bfd, failovers, pseudowires)}


async def of_switch(agent: Agent, peers: Ribs, most: int | None) -> Row:
    """With at most so many tunnels, BFD sessions and pseudowires."""
    names = ("ports", "tunnels", "drops", "losses", "bfd", "failovers", "pseudowires")
    long = ("tunnels", "bfd", "pseudowires")
    parts = {name: slice(0, most if name in long else None) for name in names}
    lists = await asyncio.gather(*(LISTS[name](agent, peers, parts[name]) for name in names))
    return summary(agent) | dict(zip(names, lists, strict=True)) | recent(agent)


async def with_bgp(
    service: Service, agent: Agent, most: int | None, peers: Ribs | None = None
) -> Row:
    """`of_switch`, and its `bgp`."""
    made = await of_switch(agent, peers or service.ribs, most)
    return made | {"bgp": bgp_lists.of_switch(service, agent.name)}


async def of_network(service: Service, most: int | None) -> Row:
    agents, peers = list(service.fleet.agents.values()), service.ribs.indexed()
    switches = await asyncio.gather(*(with_bgp(service, agent, most, peers) for agent in agents))
    about = service.objects.get(Ref("description"))
    return {
        "revision": service.store.revision,
        "time": time.time(),
        **({"description": about.model} if about else {}),
        "failed_tasks": list(service.fleet.supervisor.failures.values()),
        "switches": switches,
    }
