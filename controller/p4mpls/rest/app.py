"""Puts the API, its OpenAPI document and the pages together."""

from collections.abc import Callable, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Receive, Scope, Send

from p4mpls.model.faults import Fault
from p4mpls.model.pings import Ping, Traceroute
from p4mpls.model.places import encoded
from p4mpls.model.quoting import quoted, shortened
from p4mpls.model.schema import json_schema
from p4mpls.rest import changes, pinging, readiness, watching
from p4mpls.rest.guard import Guard
from p4mpls.rest.replies import Reply
from p4mpls.rest.tokens import Token
from p4mpls.service.core import Service
from p4mpls.service.failures import Failure, Invalid, Missing
from p4mpls.trace.probe import Probe

STATIC = Path(__file__).parent / "static"

_REFERENCES = "#/components/schemas/"
_DESCRIPTION = "Bodies are as in the network file, in JSON or YAML. Every change is a revision."


def make_app(
    service: Service,
    token: str | Sequence[Token] | None,
    front: Callable[[ASGIApp], ASGIApp] = lambda app: app,
) -> ASGIApp:
    """`front` wraps the routes, behind the guard."""
    app = FastAPI(
        title="p4mpls",
        version=version("p4mpls"),
        description=_DESCRIPTION,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        default_response_class=Reply,
        generate_unique_id_function=lambda route: (
            f"{min(route.methods or '').lower()} {route.path}"
        ),
    )
    app.include_router(changes.router(service))
    app.include_router(watching.router(service))
    app.include_router(pinging.router(service))
    app.include_router(readiness.router(service, readiness.StoreProbe(service)))
    for kind in (Failure, HTTPException, RequestValidationError, ClientDisconnect):
        app.add_exception_handler(kind, _explain)
    files = {path.name: path for path in STATIC.iterdir()}

    @app.get("/", include_in_schema=False)
    @app.get("/docs", include_in_schema=False)
    @app.get("/static/{name}", include_in_schema=False)
    async def static(request: Request) -> FileResponse:
        path = request.scope["path"]
        name = {"/": "index.html", "/docs": "docs.html"}.get(path, path.removeprefix("/static/"))
        if name not in files:
            raise Missing(f"there is no {shortened(path)}")
        return FileResponse(files[name])

    @app.get("/v1/schema", summary="A JSON Schema of the network file", tags=["Network"])
    async def get_schema() -> Reply:
        return Reply(json_schema())

    generated = app.openapi
    app.openapi = lambda: _with_schemas(generated())  # type: ignore[method-assign]
    return _by_steps(Guard(front(app), token))


def _by_steps(app: ASGIApp) -> ASGIApp:
    """The server decodes a path whole, so a slash in a name would pass for the end of a step.

    Here slashes and percent signs stay encoded, for whatever reads a step to decode.
    """

    async def call(scope: Scope, receive: Receive, send: Send) -> None:
        if b"%" in (raw := scope.get("raw_path") or b""):
            steps = (unquote(step).replace("%", "%25") for step in raw.decode("latin-1").split("/"))
            scope = {**scope, "path": "/".join(map(encoded, steps))}
        await app(scope, receive, send)

    return call


async def _explain(_: Request, error: Exception) -> Reply:
    if isinstance(error, RequestValidationError):
        error = Invalid(
            Fault(tuple(each["loc"][1:]), f"{quoted(str(each['input']))}: {each['msg'].lower()}")
            for each in error.errors()
        )
    if isinstance(error, Failure):
        return Reply({"error": str(error), **error.details}, error.status)
    if isinstance(error, HTTPException):
        return Reply({"error": f"{error.detail}; see /docs"}, error.status_code, error.headers)
    return Reply({"error": "the request broke off"}, 400)


def _with_schemas(document: dict[str, Any]) -> dict[str, Any]:
    components = document["components"]
    if "securitySchemes" not in components:
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        document["security"] = [{"token": []}, {}]
        schemas = components["schemas"]
        for model in (None, Probe, changes.Batch, Ping, Traceroute):
            schema = json_schema(_REFERENCES, model)
            schemas |= schema.pop("$defs", {})
            del schema["$schema"], schema["title"]
            schemas[model.__name__ if model else "Network"] = schema
        schemas["RouteBody"] = schemas["Route"] | {"required": []}
        labels = {"$ref": f"{_REFERENCES}LabelEntry"}
        schemas["LabelSpace"] = {"type": "object", "additionalProperties": labels}
    return document
