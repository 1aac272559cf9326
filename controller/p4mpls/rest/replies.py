"""What all routes share: reading bodies, paging, and the form of replies."""

import asyncio
import base64
import json
from collections.abc import Sequence
from contextlib import suppress
from typing import Annotated, Any

from fastapi import Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import BaseModel, ConfigDict

from p4mpls.model import source
from p4mpls.model.faults import Fault
from p4mpls.model.json_text import in_parts
from p4mpls.model.quoting import quoted
from p4mpls.service.failures import Failure, Invalid

LARGEST_BODY = 64 << 20

Limit = Annotated[int, Query(ge=1, le=10_000, description="The most items in the reply")]
Cursor = Annotated[str | None, Query(max_length=1000, description="`next_cursor` of the last page")]
DryRun = Annotated[bool, Query(description="Change nothing, and return the table changes")]
DEFAULT_LIMIT = 1000
_ITEMS_IN_A_STEP = 100
# A reply with one of these is a network or a switch, which is encoded in parts.
_KEYS_OF_LARGE = frozenset(("version", "routes", "labels", "label_spaces"))


class Reply(JSONResponse):
    """A JSON reply. It is in ASCII, so that no text of a user's can fail to encode."""

    def render(self, content: Any) -> bytes:
        if isinstance(content, dict) and not _KEYS_OF_LARGE.isdisjoint(content):
            return "".join((*in_parts(content, json.JSONEncoder()), "\n")).encode()
        return json.dumps(content).encode() + b"\n"


class TooLarge(Failure):
    """A request's body is too large."""

    status = 413


def too_large() -> TooLarge:
    return TooLarge(f"a body may have at most {LARGEST_BODY >> 20} MiB")


class Open(BaseModel):
    """A reply that may have more keys than are listed."""

    model_config = ConfigDict(extra="allow")


class Cause(BaseModel):
    """One fault or warning, with the key that it is about."""

    key: str
    cause: str


class Error(Open):
    """The reply to a request that failed."""

    error: str
    faults: list[Cause] = []
    users: list[str] = []


class Page(BaseModel):
    """One page of a list, with the cursor of the next."""

    items: list[dict[str, Any]]
    next_cursor: str | None


def errors(*codes: int) -> dict[int | str, dict[str, Any]]:
    meanings = {
        401: "The token is missing or wrong",
        403: "A foreign Host or Origin, where there is no token; or a read-only token",
        404: "There is no such thing",
        409: "It is in use, does not fit, or a switch refused it. Nothing changed",
        412: "If-Match or If-None-Match does not hold",
        413: "The body is too large",
        422: "The request is invalid. Nothing changed",
        503: "In a cluster: the database or a node cannot be reached. Nothing changed",
        504: "In a cluster: the database was lost during the commit. See the revisions",
        507: "The store cannot be written. Nothing changed",
    }
    return {
        code: {"model": Error, "description": meanings[code]} for code in (401, 403, 422, *codes)
    }


def takes(schema: dict[str, Any]) -> dict[str, Any]:
    """For `openapi_extra`. Bodies are read as network files are, and not by FastAPI."""
    content = {kind: {"schema": schema} for kind in ("application/json", "application/yaml")}
    return {"requestBody": {"required": True, "content": content}}


async def raw_body(request: Request) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > LARGEST_BODY:
            raise too_large()
    return bytes(body)


def parsed(body: bytes) -> Any:
    try:
        data, faults = source.parse(source.decode(body))
    except source.Unreadable as error:
        line = f"line {error.fault.line}: " if error.fault.line else ""
        raise Invalid([Fault((), line + error.fault.cause)]) from None
    if faults or data is None:
        raise Invalid(faults or [Fault((), "the body is empty")])
    return data


def page(items: Sequence[Any], limit: int, position: str) -> Reply:
    """`items` has one more than `limit` if there is a next page, which starts at `position`."""
    return Reply({"items": items[:limit], "next_cursor": _cursor(items, limit, position)})


async def page_in_steps(items: Sequence[Any], limit: int, position: str) -> Response:
    """The same as `page`, but the event loop goes on meanwhile."""
    texts: list[bytes] = []
    for start in range(0, len(items), _ITEMS_IN_A_STEP):
        texts += (json.dumps(item).encode() for item in items[start : start + _ITEMS_IN_A_STEP])
        await asyncio.sleep(0)
    return encoded_page(texts, limit, position)


def encoded_page(texts: Sequence[bytes], limit: int, position: str) -> Response:
    """The same as `page`, for items that are JSON already."""
    cursor = json.dumps(_cursor(texts, limit, position)).encode()
    body = b"".join(
        (b'{"items": [', b", ".join(texts[:limit]), b'], "next_cursor": ', cursor, b"}\n")
    )
    return Response(body, media_type=Reply.media_type)


def _cursor(items: Sequence[Any], limit: int, position: str) -> str | None:
    text = base64.urlsafe_b64encode(position.encode()).decode().rstrip("=")
    return text if len(items) > limit else None


def key_in(cursor: str | None, *kinds: type) -> tuple[Any, ...]:
    """A position that is a JSON list with these types. It is empty for the first page."""
    if not cursor:
        return ()
    with suppress(ValueError, RecursionError):
        found = json.loads(position_in(cursor))
        if isinstance(found, list) and tuple(map(type, found)) == kinds:
            return tuple(found)
    raise _foreign(cursor)


def _foreign(cursor: str | None) -> Invalid:
    return Invalid([Fault(("cursor",), f"{quoted(cursor)} is not one that this list gave")])


def position_in(cursor: str | None, is_number: bool = False) -> str:
    try:
        text = base64.b64decode(f"{cursor or ''}==".encode("ascii"), b"-_").decode()
        if not cursor or (
            text.isascii() and text.isdigit() and len(text) < 16 if is_number else text
        ):
            return text
    except ValueError:
        pass
    raise _foreign(cursor)
