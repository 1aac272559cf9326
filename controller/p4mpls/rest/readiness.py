"""Whether the controller can do its work just now. That it merely runs is `/healthz`."""

import asyncio
import sqlite3
from typing import Annotated

from fastapi import APIRouter, Query
from pydantic import BaseModel

from p4mpls.errors import P4mplsError
from p4mpls.rest.replies import Reply, errors
from p4mpls.service.core import Service

PATIENCE_SECONDS = 2.0

Switches = Annotated[bool, Query(description="Whether its switches count, or only the store")]


class Readiness(BaseModel):
    """It needs no token, so it has no names. `switches` are those that this controller serves."""

    ready: bool
    store: bool
    switches: int
    programmed: int


class StoreProbe:
    """Asks the store one question at a time, however many callers there are."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._asking: asyncio.Future[bool] | None = None

    async def answers(self) -> bool:
        if self._asking is None or self._asking.done():
            self._asking = asyncio.ensure_future(asyncio.to_thread(self._ask))
        done, _ = await asyncio.wait([self._asking], timeout=PATIENCE_SECONDS)
        return any(each.result() for each in done)

    def _ask(self) -> bool:
        try:
            self._service.store.latest()
        except (P4mplsError, sqlite3.Error):
            return False
        return True


def router(service: Service, probe: StoreProbe) -> APIRouter:
    made = APIRouter(tags=["Status"])

    @made.get(
        "/readyz",
        summary="Whether the store answers, and the controller has programmed its switches",
        responses={
            200: {"model": Readiness},
            503: {"model": Readiness, "description": "It is not ready"},
            **errors(),
        },
        openapi_extra={"security": []},
    )
    async def readyz(switches: Switches = True) -> Reply:
        store, agents = await probe.answers(), service.fleet.agents.values()
        programmed = sum(agent.ready.is_set() for agent in agents)
        ready = store and (programmed == len(agents) or not switches)
        found = Readiness(ready=ready, store=store, switches=len(agents), programmed=programmed)
        return Reply(found.model_dump(), 200 if ready else 503)

    return made
