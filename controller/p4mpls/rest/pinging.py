"""The routes that send real packets from a switch."""

import asyncio
from typing import Any, TypeVar

from fastapi import APIRouter, Request
from pydantic import ValidationError

from p4mpls.check.load import explain
from p4mpls.model.pings import Destination, Ping, Traceroute
from p4mpls.rest.replies import Open, Reply, errors, parsed, raw_body, takes
from p4mpls.rest.watching import Switch
from p4mpls.service import pinging
from p4mpls.service.core import Service
from p4mpls.service.failures import Invalid

D = TypeVar("D", bound=Destination)


async def _asked(request: Request, kind: type[D]) -> D:
    try:
        return kind.model_validate(await asyncio.to_thread(parsed, await raw_body(request)))
    except ValidationError as error:
        raise Invalid(map(explain, error.errors())) from None


def router(service: Service) -> APIRouter:
    made = APIRouter(tags=["Ping"])
    responses: dict[int | str, dict[str, Any]] = {200: {"model": Open}, **errors(404, 409, 413)}
    responses[409]["description"] = "The switch cannot send now, or its next hop does not answer"

    @made.post(
        "/v1/switches/{switch}/ping",
        summary="Ping in a VRF, along an LSP or through a tunnel; or find the MTU there",
        responses=responses,
        openapi_extra=takes({"$ref": "#/components/schemas/Ping"}),
    )
    async def post_ping(switch: Switch, request: Request) -> Reply:
        return Reply(await pinging.ping(service, switch, await _asked(request, Ping)))

    @made.post(
        "/v1/switches/{switch}/traceroute",
        summary="List the hops to an address, or of an LSP",
        responses=responses,
        openapi_extra=takes({"$ref": "#/components/schemas/Traceroute"}),
    )
    async def post_traceroute(switch: Switch, request: Request) -> Reply:
        return Reply(await pinging.traceroute(service, switch, await _asked(request, Traceroute)))

    return made
