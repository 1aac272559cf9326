"""Makes one node's REST routes answer for the whole cluster."""

import json
from functools import partial
from typing import Any

from fastapi import Request, Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.types import Message as Event

from p4mpls.cluster import overview, tracing
from p4mpls.cluster.forwarding import ask_owner
from p4mpls.cluster.leases import Member
from p4mpls.cluster.node import Elsewhere, Node
from p4mpls.cluster.peers import Message, Talk
from p4mpls.rest.replies import Reply, raw_body
from p4mpls.rest.watching import traced
from p4mpls.service.failures import Failure

# These read what a node that had no part in the last change may not have yet.
_OF_ALL = ("/v1/switches", "/v1/revisions", "/v1/trace")
_BYTES = "latin-1"


class Front:
    """ASGI middleware, behind the guard.

    A route that asks for another node's switch raises Elsewhere before it does anything. The
    request then goes to that node. A change never does: the node that is asked makes it.
    """

    def __init__(self, node: Node, app: ASGIApp) -> None:
        self._node, self._app = node, app
        node.peers.handlers |= {
            "request": self._answer_for_a_peer,
            "hop": partial(tracing.answer_hop, node),
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope["method"], scope["path"]
        if (
            method not in ("GET", "POST")
            or path == "/v1/changes"
            or not path.startswith(("/v1/", "/metrics"))
        ):
            await self._app(scope, receive, send)
            return
        try:
            reply = await self._answer(Request(scope, receive))
        except Failure as error:
            reply = Reply({"error": str(error), **error.details}, error.status)
        except ClientDisconnect:
            reply = Reply({"error": "the request broke off"}, 400)
        await reply(scope, receive, send)

    async def _answer(self, request: Request) -> Response:
        node, path = self._node, request.scope["path"]
        if path in _OF_ALL:
            await node.catch_up()
        if (request.method, path) == ("POST", "/v1/trace"):
            return await traced(request, partial(tracing.trace, node))
        body = await raw_body(request)
        reply = await self._here(request.scope, body)
        if reply.status_code == Elsewhere.status:
            return await self._there(json.loads(bytes(reply.body))["switch"], request.scope, body)
        if reply.status_code == 200 and path == "/v1/status":
            ask = partial(self._status_of, request.scope)
            return Reply(await overview.of_cluster(node, json.loads(bytes(reply.body)), ask))
        if reply.status_code == 200 and path == "/metrics":
            text = bytes(reply.body) + overview.exposition(node)
            return Response(text, media_type=reply.headers["content-type"])
        return reply

    async def _here(self, scope: Scope, body: bytes) -> Response:
        events: list[Event] = []

        async def receive() -> Event:
            return {"type": "http.request", "body": body}

        async def send(event: Event) -> None:
            events.append(event)

        await self._app(dict(scope), receive, send)
        made = Response(b"".join(each["body"] for each in events[1:]), events[0]["status"])
        made.raw_headers = list(events[0]["headers"])
        return made

    async def _there(self, switch: str, scope: Scope, body: bytes) -> Response:
        found = await ask_owner(self._node, switch, "request", **_passed_on(scope, body))
        made = Response(found["body"].encode(_BYTES), found["status"])
        made.raw_headers = _as_bytes(found["headers"])
        return made

    async def _status_of(self, scope: Scope, member: Member) -> Any:
        found = await self._node.peers.ask(member, "request", **_passed_on(scope, b""))
        return json.loads(found["body"]) if found["status"] == 200 else None

    async def _answer_for_a_peer(self, asked: Message, talk: Talk) -> Message:
        """The node that was asked has checked the token."""
        scope = {
            "type": "http",
            "method": asked["method"],
            "path": asked["path"],
            "query_string": asked["query"].encode(_BYTES),
            "headers": _as_bytes(asked["headers"]),
        }
        reply = await self._here(scope, asked["body"].encode(_BYTES))
        if reply.status_code == Elsewhere.status:
            raise Elsewhere(json.loads(bytes(reply.body))["switch"])
        headers, body = _as_text(reply.raw_headers), bytes(reply.body).decode(_BYTES)
        return {"status": reply.status_code, "headers": headers, "body": body}


def _passed_on(scope: Scope, body: bytes) -> Message:
    return {
        "method": scope["method"],
        "path": scope["path"],
        "query": scope["query_string"].decode(_BYTES),
        "headers": [pair for pair in _as_text(scope["headers"]) if pair[0] != "authorization"],
        "body": body.decode(_BYTES),
    }


def _as_text(headers: Any) -> list[tuple[str, str]]:
    return [(name.decode(_BYTES), value.decode(_BYTES)) for name, value in headers]


def _as_bytes(headers: Any) -> list[tuple[bytes, bytes]]:
    return [(name.encode(_BYTES), value.encode(_BYTES)) for name, value in headers]
