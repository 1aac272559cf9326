"""Calls a controller's REST API."""

import json
import os
import ssl
from collections.abc import Iterator, Mapping
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode, urlsplit

from p4mpls.errors import P4mplsError
from p4mpls.system.pem import read_pem

DEFAULT_URL = "http://127.0.0.1:8080"
PATIENCE_SECONDS = 600


class RestError(P4mplsError):
    """A controller's refusal of a request, with the HTTP status and what the reply names."""

    def __init__(self, status: int, reply: Any) -> None:
        super().__init__(_failure(status, reply))
        details = reply if isinstance(reply, dict) else {}
        self.status = status
        self.faults: list[dict[str, str]] = details.get("faults", [])
        self.users: list[str] = details.get("users", [])


class Response(NamedTuple):
    """The reply to a request that succeeded."""

    body: Any
    etag: str | None


class Client:
    """Sends requests to one controller, with `token` or else that of P4MPLS_TOKEN.

    It follows no redirect and uses no proxy, so the token goes nowhere else.
    """

    # How messages spell the name of an option.
    option = "--{}"

    def __init__(self, url: str, ca: Path | None = None, token: str | None = None) -> None:
        try:
            self._url = urlsplit(url if "://" in url else f"http://{url}")
            is_valid = (
                self._url.scheme in ("http", "https") and self._url.hostname and self._url.port != 0
            )
        except ValueError:
            is_valid = False
        if not is_valid or self._url.username:
            raise P4mplsError(f"{self.option.format('url')} is not of the form {DEFAULT_URL}")
        self._ca, self._token = ca, token

    def call(self, method: str, path: str, body: Any = None, **query: Any) -> Any:
        return self.request(method, path, body, query, {}).body

    def request(
        self,
        method: str,
        path: str,
        body: Any,
        query: Mapping[str, Any],
        headers: Mapping[str, str],
    ) -> Response:
        """Raises RestError if the controller refuses."""
        target = (
            self._url.path.rstrip("/") + quote(path, "/%") + f"?{urlencode(query)}" * bool(query)
        )
        headers = {"Content-Type": "application/json", **self._authorization(), **headers}
        where, connection = f"{self._url.scheme}://{self._url.netloc}", None
        try:
            connection = self._connect()
            connection.request(method, target, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            status, reply = response.status, json.loads(response.read())
        except ssl.SSLCertVerificationError as error:
            cause = f"{error.verify_message}; name its authority with {self.option.format('ca')}"
            raise P4mplsError(f"cannot trust {where}: {cause}") from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or str(error)
            url = self.option.format("url")
            hint = f"is `p4mpls run` running there? Name it with {url} or P4MPLS_URL"
            raise P4mplsError(f"cannot reach {where}: {cause}; {hint}") from None
        except ValueError:
            raise P4mplsError(f"what answers at {where} is no p4mpls controller") from None
        finally:
            if connection:
                connection.close()
        if status >= 300:
            raise RestError(status, reply)
        return Response(reply, response.getheader("ETag"))

    def items(self, path: str) -> Iterator[Any]:
        query: dict[str, Any] = {"limit": 5000}
        while True:
            page = self.call("GET", path, **query)
            if "next_cursor" not in page:
                raise P4mplsError(f"{path} is not a list")
            yield from page["items"]
            if page["next_cursor"] is None:
                return
            query["cursor"] = page["next_cursor"]

    def _authorization(self) -> dict[str, str]:
        name, token = "the token", self._token
        if token is None:
            name, token = "P4MPLS_TOKEN", os.environ.get("P4MPLS_TOKEN", "")
        if not all("!" <= letter <= "~" for letter in token.strip()):
            raise P4mplsError(f"{name} may have only ASCII letters, digits and punctuation")
        return {"Authorization": f"Bearer {token.strip()}"} if token.strip() else {}

    def _connect(self) -> HTTPConnection:
        if self._url.scheme == "http":
            return HTTPConnection(self._url.netloc, timeout=PATIENCE_SECONDS)
        context = ssl.create_default_context(
            cadata=read_pem(self._ca).decode("latin-1") if self._ca else None
        )
        return HTTPSConnection(self._url.netloc, timeout=PATIENCE_SECONDS, context=context)


def _failure(status: int, reply: Any) -> str:
    if not isinstance(reply, dict) or "error" not in reply:
        return f"the server answered with status {status}, and is no p4mpls controller"
    if status == 422:
        return "\n".join(f"{f['key']}: {f['cause']}".removeprefix(": ") for f in reply["faults"])
    return str(reply["error"])
