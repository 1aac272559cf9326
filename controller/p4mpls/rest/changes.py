"""The routes that read and change the network."""

import asyncio
import inspect
import json
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import APIRouter, Header, Path, Query, Request
from pydantic import BaseModel, ValidationError

from p4mpls.check.load import explain
from p4mpls.model.dump import dump
from p4mpls.model.faults import Fault
from p4mpls.model.places import encoded
from p4mpls.model.section import Section
from p4mpls.model.values import Text, keyword
from p4mpls.rest.outcomes import Changed, changed, delta_row
from p4mpls.rest.replies import (
    DEFAULT_LIMIT,
    Cursor,
    DryRun,
    Limit,
    Page,
    Reply,
    errors,
    page,
    parsed,
    position_in,
    raw_body,
    takes,
)
from p4mpls.rib.network import ribs_of, spelt_out
from p4mpls.service.core import Service
from p4mpls.service.draft import Draft, document, etag
from p4mpls.service.failures import Failure, Invalid, Missing
from p4mpls.service.objects import NETWORK, Objects, Ref
from p4mpls.service.paths import locate

Condition = Annotated[str | None, Header()]
Revision = Annotated[int, Path(ge=1, le=10**15)]

_SWITCH = "/switches/{switch}"
_CHANGE_ERRORS = errors(404, 409, 412, 413, 503, 504, 507)
# Each kind of object: its path, what it is, and its schema's name.
_OBJECTS = (
    ("/vpns/{name}", "a VPN", "Vpn"),
    ("/pseudowires/{name}", "a pseudowire", "Wire"),
    (_SWITCH, "a switch, with all that it has", "Switch"),
    (_SWITCH + "/interfaces/{name}", "an interface", "Interface"),
    (_SWITCH + "/tunnels/{name}", "a tunnel", "Tunnel"),
    (_SWITCH + "/labels/{n}", "a label", "LabelEntry"),
    (_SWITCH + "/label-spaces/{space}", "a label space, with its labels", "LabelSpace"),
    (_SWITCH + "/label-spaces/{space}/labels/{n}", "a label of a label space", "LabelEntry"),
    (_SWITCH + "/vrfs/{vrf}/routes/{address}/{length}", "a route", "RouteBody"),
)
# These are parts of a switch's settings, and the switch lists them.
_SETTINGS = (
    (_SWITCH + "/bgp", "a switch's BGP, with its peers", "Bgp"),
    (_SWITCH + "/bgp/peers/{name}", "a BGP peer", "BgpPeer"),
    (_SWITCH + "/vrfs/{vrf}", "a VRF's loopbacks, RD and route targets", "VrfSettings"),
)
_EXAMPLES = {"switch": "pe1", "n": "100", "vrf": "red", "address": "203.0.113.0", "length": "24"}


class Change(Section):
    """One PUT or DELETE of a batch."""

    op: Annotated[str, keyword("put", "delete")]
    path: Text
    body: Any = None
    if_match: Text | None = None


class Batch(Section):
    """Changes that are made together, or not at all."""

    changes: list[Change]


def _schema(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


def _path_parameters(template: str) -> list[dict[str, Any]]:
    names = (step.strip("{}") for step in template.split("/") if step.startswith("{"))
    return [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        | ({"example": _EXAMPLES[name]} if name in _EXAMPLES else {})
        for name in names
    ]


def _ref(request: Request) -> Ref:
    return locate(request.scope["path"])


class Routes:
    """The HTTP handlers for a network's objects and revisions."""

    def __init__(self, service: Service) -> None:
        self._service = service

    async def get_network(
        self,
        expanded: Annotated[bool, Query(alias="expand", description="Spell out the VPNs")] = False,
    ) -> Reply:
        def read(objects: Objects) -> Reply:
            data = document(objects, NETWORK)
            headers = {"ETag": etag(data)}
            if expanded:
                data.pop("vpns", None)
                data.pop("pseudowires", None)
                network, ribs = objects.network(), self._service.ribs
                whole = ribs if ribs.served is None else ribs_of(network, objects.allocations())
                data["switches"] = dump(spelt_out(network, whole))
            return Reply(data, headers=headers)

        return await self._service.read(NETWORK, read)

    async def get(self, request: Request) -> Reply:
        def read(objects: Objects) -> Reply:
            data = document(objects, ref)
            return Reply(data, headers={"ETag": etag(data)})

        return await self._service.read(ref := _ref(request), read)

    async def put(
        self,
        request: Request,
        dry_run: DryRun = False,
        if_match: Condition = None,
        if_none_match: Condition = None,
    ) -> Reply:
        ref, body, is_new = _ref(request), await raw_body(request), False
        if ref.kind == "route" and not ref.name.prefix.prefixlen:
            ref = locate(request.scope["path"], await asyncio.to_thread(parsed, body))

        def stage(draft: Draft) -> None:
            nonlocal is_new
            draft.require(ref, if_match, if_none_match)
            is_new = not draft.exists(ref)
            draft.put(ref, parsed(body))

        reply = await self._change(stage, f"PUT /v1/{ref.path or 'network'}", dry_run)
        if not dry_run:
            reply.status_code = 201 if is_new else 200
            with suppress(Failure):  # A later change has deleted it already, or it is out of reach.
                tag = await self._service.read(ref, lambda objects: etag(document(objects, ref)))
                reply.headers["ETag"] = tag
        return reply

    async def delete(
        self, request: Request, dry_run: DryRun = False, if_match: Condition = None
    ) -> Reply:
        ref = _ref(request)

        def stage(draft: Draft) -> None:
            draft.delete(ref)
            draft.require(ref, if_match)

        return await self._change(stage, f"DELETE /v1/{ref.path}", dry_run)

    async def post_changes(
        self, request: Request, dry_run: DryRun = False, if_match: Condition = None
    ) -> Reply:
        body = await raw_body(request)

        def stage(draft: Draft) -> None:
            draft.require(NETWORK, if_match)
            for index, change in enumerate(_batch(parsed(body)).changes):
                _stage_one(draft, change, index)

        return await self._change(stage, "POST /v1/changes", dry_run)

    async def get_list(
        self, request: Request, limit: Limit = DEFAULT_LIMIT, cursor: Cursor = None
    ) -> Reply:
        service, after = self._service, position_in(cursor)
        path = request.scope["path"].removeprefix("/v1/")
        if path == "switches":
            names = sorted(name for name in service.objects.groups if name > after)[: limit + 1]
            items = [{"path": f"/v1/switches/{encoded(name)}", "name": name} for name in names]
            return page(items, limit, "".join(names[limit - 1 : limit]))
        prefix = _list_prefix(service, path)
        rows = await asyncio.to_thread(service.store.page, prefix, after, limit + 1)
        items = [
            {
                "path": f"/v1/{where}",
                "name": unquote(where.removeprefix(prefix)),
                "body": json.loads(body),
            }
            for where, body in rows
        ]
        return page(items, limit, rows[:limit][-1][0].removeprefix(prefix) if rows else "")

    async def get_revisions(self, limit: Limit = DEFAULT_LIMIT, cursor: Cursor = None) -> Reply:
        before = int(position_in(cursor, is_number=True) or self._service.store.revision + 1)
        rows = await asyncio.to_thread(self._service.store.history, before, limit + 1)
        items = [
            {"revision": n, "time": datetime.fromtimestamp(when, UTC).isoformat(timespec="seconds")}
            | {"note": note, "changes": count}
            | ({"author": author} if author else {})
            for n, when, note, count, author in rows
        ]
        return page(items, limit, str(rows[:limit][-1][0]) if rows else "")

    async def get_revision(
        self, n: Revision, limit: Limit = DEFAULT_LIMIT, cursor: Cursor = None
    ) -> Reply:
        await asyncio.to_thread(self._service.require_revision, n)
        after = position_in(cursor)
        deltas = await asyncio.to_thread(self._service.store.deltas, n, after, limit + 1)
        return page(list(map(delta_row, deltas)), limit, deltas[:limit][-1].path if deltas else "")

    async def post_rollback(
        self, n: Revision, dry_run: DryRun = False, if_match: Condition = None
    ) -> Reply:
        outcome = await self._service.rollback(
            n, lambda draft: draft.require(NETWORK, if_match), dry_run
        )
        return changed(self._service, outcome, dry_run)

    async def _change(self, stage: Callable[[Draft], None], note: str, dry_run: bool) -> Reply:
        return changed(self._service, await self._service.change(stage, note, dry_run), dry_run)


def _batch(data: Any) -> Batch:
    try:
        return Batch.model_validate({"changes": data} if isinstance(data, list) else data)
    except ValidationError as error:
        raise Invalid(map(explain, error.errors())) from None


def _stage_one(draft: Draft, change: Change, index: int) -> None:
    try:
        ref = locate(change.path, change.body)
        draft.require(ref, change.if_match)
        if change.op == "delete":
            draft.delete(ref)
        elif change.body is None:
            raise Invalid([Fault(("body",), "this key is required")])
        else:
            draft.put(ref, change.body)
    except Invalid as error:
        raise Invalid(Fault(("changes", index, *f.path), f.cause) for f in error.faults) from None
    except Failure as error:
        raise type(error)(f"changes[{index}]: {error}") from None


def _list_prefix(service: Service, path: str) -> str:
    """The path of a list is that of any member, less the member's name."""
    member = "0.0.0.0/0" if path.endswith("/routes") else "16"
    ref = locate(f"{path}/{member}")
    if ref.switch:
        service.agent(ref.switch)
    space = ref.name.space if ref.kind == "label" else None
    if space is not None and not service.objects.get(Ref("space", ref.switch, space)):
        raise Missing(f"there is no label space named {space!r}")
    return ref.path.removesuffix(member)


def router(service: Service) -> APIRouter:
    made, routes = APIRouter(prefix="/v1"), Routes(service)

    def add(
        method: str,
        path: str,
        endpoint: Callable[..., Any],
        summary: str,
        reply: type[BaseModel] | str,
        body: str = "",
    ) -> None:
        extra = takes(_schema(body)) if body else {}
        if "request" in inspect.signature(endpoint).parameters:
            extra["parameters"] = _path_parameters(path)
        if isinstance(reply, str):
            fine: dict[str, Any] = {"content": {"application/json": {"schema": _schema(reply)}}}
        else:
            fine = {"model": reply}
        replies = {200: fine} | (errors(404) if method == "GET" else _CHANGE_ERRORS)
        if method == "PUT" and path != "/network":
            replies[201] = fine | {"description": "It is new"}
        tag = "Revisions" if "revisions" in path else "Network"
        made.add_api_route(
            path,
            endpoint,
            methods=[method],
            summary=summary,
            responses=replies,
            openapi_extra=extra,
            tags=[tag],
        )

    add("GET", "/network", routes.get_network, "Read the whole network", "Network")
    add("PUT", "/network", routes.put, "Replace the whole network", Changed, "Network")
    add("POST", "/changes", routes.post_changes, "Make many changes, all or none", Changed, "Batch")
    for path, what, schema in (*_OBJECTS, *_SETTINGS):
        if (path, what, schema) in _OBJECTS and not path.endswith("{space}"):
            listed = path.removesuffix("/{length}").rpartition("/")[0]
            add("GET", listed, routes.get_list, f"List the {listed.rpartition('/')[2]}", Page)
        add("GET", path, routes.get, f"Read {what}", schema)
        add("PUT", path, routes.put, f"Add or replace {what}", Changed, schema)
        add("DELETE", path, routes.delete, f"Delete {what}", Changed)
    for method, endpoint in (("GET", routes.get), ("PUT", routes.put), ("DELETE", routes.delete)):
        in_one_step = _SWITCH + "/vrfs/{vrf}/routes/{prefix}"
        made.add_api_route(in_one_step, endpoint, methods=[method], include_in_schema=False)
    add("GET", "/revisions", routes.get_revisions, "List the revisions, newest first", Page)
    add("GET", "/revisions/{n}", routes.get_revision, "List what a revision changed", Page)
    add("POST", "/revisions/{n}/rollback", routes.post_rollback, "Go back to a revision", Changed)
    return made
