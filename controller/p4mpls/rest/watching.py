"""The routes that show what the network is doing."""

import asyncio
import json
from collections.abc import Awaitable, Callable
from enum import StrEnum
from typing import Annotated, Any, TypeVar
from urllib.parse import unquote

from fastapi import APIRouter, Path, Query, Request, Response
from pydantic import AfterValidator, ValidationError

from p4mpls.check.load import explain
from p4mpls.errors import P4mplsError
from p4mpls.model.faults import Fault
from p4mpls.model.quoting import quoted
from p4mpls.model.values import DEFAULT_VRF, read_name, read_prefix, read_vrf
from p4mpls.rest import metrics
from p4mpls.rest.readiness import StoreProbe
from p4mpls.rest.replies import (
    DEFAULT_LIMIT,
    Cursor,
    Limit,
    Open,
    Page,
    Reply,
    encoded_page,
    errors,
    key_in,
    page_in_steps,
    parsed,
    position_in,
    raw_body,
    takes,
)
from p4mpls.service import bgp_lists, route_lists, status
from p4mpls.service.agent import Agent
from p4mpls.service.bgp_lists import Choice
from p4mpls.service.breaker import set_shut
from p4mpls.service.core import Service
from p4mpls.service.failures import Failure, Invalid, Missing
from p4mpls.trace.journey import Learned, trace
from p4mpls.trace.probe import Probe

T = TypeVar("T")

_DECODED = AfterValidator(lambda step: unquote(step))
Switch = Annotated[str, Path(examples=["pe1"]), _DECODED]
Name = Annotated[str, Path(), _DECODED]
Tunnels = Annotated[int, Query(ge=0, le=100_000, description="The most tunnels of each switch")]
Vrf = Annotated[str | None, Query(description="For routes and bgp-routes: only this VRF's")]
Peer = Annotated[str | None, Query(description="For bgp-routes: only this peer's")]
Installed = Annotated[
    bool | None, Query(description="For bgp-routes: only those that are installed, or are not")
]
Address = Annotated[
    str | None,
    Query(
        description="For routes: the longest match for this address or prefix, in `vrf`."
        " For bgp-routes: all that cover it"
    ),
]


class Kind(StrEnum):
    """The lists that a switch's status has."""

    ports = "ports"
    tunnels = "tunnels"
    labels = "labels"
    routes = "routes"
    neighbors = "neighbors"
    ppp = "ppp"
    bfd = "bfd"
    failovers = "failovers"
    pseudowires = "pseudowires"
    drops = "drops"
    losses = "losses"
    bgp = "bgp"
    bgp_routes = "bgp-routes"


# The lists that each filter applies to.
_FILTERS = {
    "vrf": (Kind.routes, Kind.bgp_routes),
    "address": (Kind.routes, Kind.bgp_routes),
    "peer": (Kind.bgp_routes,),
    "installed": (Kind.bgp_routes,),
}


def _learned(agent: Agent) -> Learned:
    slow_path, paths = agent.slow_path, agent.slow_path.paths
    macs, tunnels = dict(slow_path.neighbors.learned), slow_path.tunnels
    return Learned(
        macs,
        dict(tunnels.path_mtus),
        dict(tunnels.warnings),
        paths.ports,
        frozenset(paths.silent),
        frozenset(paths.shut),
        dict(slow_path.ppp.agreed),
        {name: each.lacks for name, each in slow_path.secured.protections.items()},
        frozenset(paths.failed),
    )


def _read(key: str, read: Callable[[str], T], text: str | None) -> T | None:
    try:
        return None if text is None else read(text)
    except ValueError as error:
        raise Invalid([Fault((key,), str(error))]) from None


async def _listed(
    service: Service, agent: Agent, kind: Kind, limit: int, cursor: str | None, choice: Choice
) -> Response:
    """A page of routes, of BGP's routes or of labels."""
    if kind is Kind.routes:
        after = key_in(cursor, str, int, int, int, int)
        steps = route_lists.routes(agent, limit + 1, after, choice.vrf)
    elif kind is Kind.bgp_routes:
        after = key_in(cursor, *bgp_lists.POSITION)
        steps = bgp_lists.routes(service, agent.name, limit + 1, after, choice)
    else:
        after = key_in(cursor, str, int, int)
        steps = status.with_packets(agent, route_lists.labels(agent, limit + 1, after))
    texts, last = list[bytes](), route_lists.Position()
    async for step in steps:
        for position, row in step:
            if kind is Kind.routes:
                bgp_lists.name_peers(service, agent.name, row)
            texts.append(json.dumps(row).encode())
            last = position if len(texts) <= limit else last
    return encoded_page(texts, limit, json.dumps(last))


async def with_ribs(service: Service, work: Callable[..., T], *arguments: Any) -> T:
    """`work` is also given the running RIBs, the lab and what was learned. It runs in a thread.

    The RIBs change only under the lock.
    """

    async def run() -> T:
        async with service.lock:
            agents, ribs = service.fleet.agents, service.ribs
            routings = ribs.switches | {name: agent.plan.routing for name, agent in agents.items()}
            learned = {name: _learned(agent) for name, agent in agents.items()}
            return await asyncio.to_thread(work, *arguments, routings, ribs.lab, learned)

    # A thread cannot be cancelled, so the lock must outlast a request that is.
    return await asyncio.shield(run())


async def traced(request: Request, follow: Callable[[Probe], Awaitable[dict[str, Any]]]) -> Reply:
    try:
        probe = Probe.model_validate(await asyncio.to_thread(parsed, await raw_body(request)))
    except ValidationError as error:
        raise Invalid(map(explain, error.errors())) from None
    try:
        return Reply(await follow(probe))
    except Failure:
        raise
    except P4mplsError as error:
        key, _, cause = str(error).partition(": ")
        raise Invalid([Fault((key,), cause) if cause else Fault((), key)]) from None


def router(service: Service) -> APIRouter:
    made, store = APIRouter(tags=["Status"]), StoreProbe(service)
    anything: dict[int | str, dict[str, Any]] = {200: {"model": Open}, **errors(404)}

    @made.get("/healthz", summary="Whether the controller runs", openapi_extra={"security": []})
    async def healthz() -> Reply:
        return Reply({"status": "ok"})

    @made.get(
        "/metrics", summary="Counters, for Prometheus", response_class=Response, responses=errors()
    )
    async def get_metrics() -> Response:
        found, store_up = await asyncio.gather(status.of_network(service, None), store.answers())
        text = await asyncio.to_thread(metrics.exposition, found | {"store_up": store_up})
        return Response(text, media_type=metrics.MEDIA_TYPE)

    @made.get("/v1/status", summary="The state and counters of every switch", responses=anything)
    async def get_status(tunnels: Tunnels = 100) -> Reply:
        return Reply(await status.of_network(service, tunnels))

    @made.get("/v1/switches/{switch}/status", summary="Those of one switch", responses=anything)
    async def get_switch_status(switch: Switch, tunnels: Tunnels = 100) -> Reply:
        return Reply(await status.with_bgp(service, service.agent(switch), tunnels))

    @made.get(
        "/v1/switches/{switch}/status/{kind}",
        summary="List what a switch has in use, with what VPNs add",
        responses={200: {"model": Page}, **errors(404)},
    )
    async def get_list(
        switch: Switch,
        kind: Kind,
        limit: Limit = DEFAULT_LIMIT,
        cursor: Cursor = None,
        vrf: Vrf = None,
        address: Address = None,
        peer: Peer = None,
        installed: Installed = None,
    ) -> Response:
        agent = service.agent(switch)
        for key, value in zip(_FILTERS, (vrf, address, peer, installed), strict=True):
            if value is not None and kind not in _FILTERS[key]:
                kinds = " and ".join(_FILTERS[key])
                raise Invalid([Fault((key,), f"it applies only to {kinds}, and not to {kind}")])
        vrf, wanted = _read("vrf", read_vrf, vrf), _read("address", read_prefix, address)
        if kind is Kind.bgp_routes or (kind in (Kind.routes, Kind.labels) and wanted is None):
            choice = Choice(_read("peer", read_name, peer), vrf, wanted, installed)
            return await _listed(service, agent, kind, limit, cursor, choice)
        start = int(position_in(cursor, is_number=True) or 0)
        rows = slice(start, start + limit + 1)
        if kind is Kind.bgp:
            items = bgp_lists.peers(service, switch)[rows]
        elif wanted is None:
            items = await status.LISTS[kind](agent, service.ribs, rows)
        else:
            found = route_lists.lookup(agent, vrf or DEFAULT_VRF, wanted)[rows]
            items = [bgp_lists.name_peers(service, switch, row) for row in found]
        return await page_in_steps(items, limit, str(start + limit))

    @made.post(
        "/v1/switches/{switch}/tunnels/{name}/reset",
        summary="Open a tunnel that its circuit breaker has shut",
        responses=anything,
    )
    async def post_reset(switch: Switch, name: Name) -> Reply:
        agent = service.agent(switch)
        if name not in agent.plan.routing.switch.tunnels:
            raise Missing(f"{switch} has no tunnel named {quoted(name)}")
        if was_shut := name in agent.slow_path.paths.shut:
            await set_shut(agent, name, False)
        return Reply({"was_shut": was_shut})

    @made.post(
        "/v1/trace",
        summary="Follow a packet through the compiled pipeline. Nothing is sent",
        responses=anything | errors(413),
        openapi_extra=takes({"$ref": "#/components/schemas/Probe"}),
    )
    async def post_trace(request: Request) -> Reply:
        async def follow(probe: Probe) -> dict[str, Any]:
            return bgp_lists.name_peers_in_trace(service, await with_ribs(service, trace, probe))

        return await traced(request, follow)

    return made
