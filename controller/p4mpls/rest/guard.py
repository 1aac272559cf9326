"""Decides who may ask, before anything else looks at a request."""

import re
from collections.abc import Sequence
from ipaddress import ip_address

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from p4mpls.rest.replies import LARGEST_BODY, Reply, too_large
from p4mpls.rest.tokens import ADMIN, Token, presented
from p4mpls.service.authors import AUTHOR

_PUBLIC = re.compile(r"/|/healthz|/readyz|/static/[\w.-]+")
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; frame-ancestors 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _only_reads(scope: Scope) -> bool:
    method = scope["method"]
    return method in ("GET", "HEAD") or (method, scope["path"]) == ("POST", "/v1/trace")


class Guard:
    """ASGI middleware that turns away a request with no right to ask.

    Without a token, only the machine itself can connect. But so can a web page in its browser,
    by a name that it has pointed here or by a request across sites; those two headers show it.
    """

    def __init__(self, app: ASGIApp, token: str | Sequence[Token] | None) -> None:
        self._app = app
        self._tokens = [Token(ADMIN, True, token)] if isinstance(token, str) else token or ()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        token = presented(self._tokens, headers.get("authorization", ""))
        AUTHOR.set(token.name if token else None)
        await (self._refusal(scope, headers, token) or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope, headers: Headers, token: Token | None) -> Reply | None:
        if not self._tokens:
            host = headers.get("host", "")
            if not is_loopback(re.sub(r":[0-9]+$", "", host)):
                cause = "without P4MPLS_TOKEN, only localhost or a loopback address may be the Host"
                return Reply({"error": cause}, 403)
            if headers.get("origin", own := f"{scope['scheme']}://{host}") != own:
                return Reply(
                    {"error": "without P4MPLS_TOKEN, no other site may be the Origin"}, 403
                )
        elif not _PUBLIC.fullmatch(scope["path"]):
            if token is None:
                cause = "this needs Authorization: Bearer, with the controller's P4MPLS_TOKEN"
                return Reply({"error": cause}, 401, {"WWW-Authenticate": "Bearer"})
            if not (token.may_write or _only_reads(scope)):
                return Reply({"error": f"the token {token.name!r} is read-only"}, 403)
        length = headers.get("content-length", "")
        if length.isdecimal() and (len(length) > 18 or int(length) > LARGEST_BODY):
            return Reply({"error": str(too_large())}, 413, {"Connection": "close"})
        return None
