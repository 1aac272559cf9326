"""What a switch's BGP is doing: its peers, and every route that they have sent."""

import asyncio
import time
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_network
from typing import Any

from p4mpls.model.quoting import quoted
from p4mpls.model.values import Subnet
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source
from p4mpls.service import route_lists
from p4mpls.service.core import Service
from p4mpls.service.failures import Missing
from p4mpls.service.route_lists import Listed, Position

Row = dict[str, Any]

# The types in a position: a route's peer, family, RD, address and length, and its row's number.
POSITION = str, str, str, int, int, int
_KEYS_IN_A_SORT = 5000


@dataclass(frozen=True)
class Choice:
    """Which received routes to list. `address` is an address or a prefix that they must cover."""

    peer: str | None = None
    vrf: str | None = None
    address: Subnet | None = None
    installed: bool | None = None

    def may_take(self, key: route_lists.SortKey) -> bool:
        peer, _, _, start, length = key
        if self.peer not in (None, peer):
            return False
        if (wanted := self.address) is None:
            return True
        spare = wanted.max_prefixlen - length
        return bool(length <= wanted.prefixlen and int(wanted[0]) >> spare << spare == start)

    def takes(self, row: Row) -> bool:
        if self.address and (":" in row["prefix"]) != (self.address.version == 6):
            return False
        return self.vrf in (None, row["vrf"]) and self.installed in (None, row["installed"])


def of_switch(service: Service, name: str) -> Row | None:
    """None if the switch has no `bgp`."""
    learner = service.bgp.get(name)
    return learner.summary() | {"peers": learner.peers()} if learner else None


def peers(service: Service, name: str) -> list[Row]:
    learner = service.bgp.get(name)
    return sorted(learner.peers(), key=lambda row: row["name"]) if learner else []


def routes(service: Service, name: str, count: int, after: Position, choice: Choice) -> Listed:
    """By peer, family, RD and prefix. A route has a row for each VRF that it enters."""
    agent = service.agent(name)
    bgp = agent.plan.routing.switch.bgp
    if choice.peer is not None and choice.peer not in (bgp.peers if bgp else ()):
        raise Missing(f"{name} has no BGP peer named {quoted(choice.peer)}")
    if choice.vrf is not None:
        route_lists.require_vrf(agent, choice.vrf)
    return _routes(service, name, count, after, choice)


async def _routes(
    service: Service, name: str, count: int, after: Position, choice: Choice
) -> Listed:
    if (learner := service.bgp.get(name)) is None:
        return
    # A choice by VRF or by outcome may pass over most keys, so more are sorted than it needs.
    most = count + 1 if (choice.vrf, choice.installed) == (None, None) else _KEYS_IN_A_SORT
    known = learner.keys(only_left_out=choice.installed is False)
    ordered = route_lists.in_order(known, partial(filter, choice.may_take), after[:-1], most)
    async with aclosing(ordered):
        async for keys in ordered:
            deadline = time.monotonic() + route_lists.STEP_SECONDS
            for key in keys:
                rows = (((*key, n), row) for n, row in enumerate(learner.route(key)))
                if made := [(at, row) for at, row in rows if at > after and choice.takes(row)]:
                    yield made[:count]
                    if (count := count - len(made)) <= 0:
                        return
                if time.monotonic() > deadline:
                    await asyncio.sleep(0)
                    deadline = time.monotonic() + route_lists.STEP_SECONDS


def name_peers(service: Service, name: str, row: Row) -> Row:
    """Give a row of the RIB its `peers`, if it is a route that BGP has learned."""
    if row["source"] == Source.BGP.text and "prefix" in row and (learner := service.bgp.get(name)):
        row["peers"] = list(learner.peers_of(slot_of(row["vrf"], ip_network(row["prefix"]))))
    return row


def name_peers_in_trace(service: Service, journey: Row) -> Row:
    for hop in journey["hops"]:
        for event in hop["events"]:
            for row in filter(None, (event.get("route"), *event.get("passed_over", ()))):
                name_peers(service, hop["switch"], row)
    return journey
