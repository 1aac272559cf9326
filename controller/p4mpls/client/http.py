"""Calls a controller's REST API."""

import json
import os
import ssl
from collections.abc import Iterator
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urlsplit

from p4mpls.errors import P4mplsError
from p4mpls.system.pem import read_pem

DEFAULT_URL = "http://127.0.0.1:8080"
PATIENCE_SECONDS = 600


class Client:
    """It follows no redirect and uses no proxy, so the token goes nowhere else."""

    def __init__(self, url: str, ca: Path | None = None) -> None:
        try:
            self._url = urlsplit(url if "://" in url else f"http://{url}")
            is_valid = (
                self._url.scheme in ("http", "https") and self._url.hostname and self._url.port != 0
            )
        except ValueError:
            is_valid = False
        if not is_valid or self._url.username:
            raise P4mplsError(f"--url is not of the form {DEFAULT_URL}")
        self._ca = ca

    def call(self, method: str, path: str, body: Any = None, **query: Any) -> Any:
        target = (
            self._url.path.rstrip("/") + quote(path, "/%") + f"?{urlencode(query)}" * bool(query)
        )
        headers = {"Content-Type": "application/json"}
        if token := os.environ.get("P4MPLS_TOKEN", "").strip():
            if not all("!" <= letter <= "~" for letter in token):
                raise P4mplsError(
                    "P4MPLS_TOKEN may have only ASCII letters, digits and punctuation"
                )
            headers["Authorization"] = f"Bearer {token}"
        where, connection = f"{self._url.scheme}://{self._url.netloc}", None
        try:
            connection = self._connect()
            connection.request(method, target, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            status, reply = response.status, json.loads(response.read())
        except ssl.SSLCertVerificationError as error:
            cause = f"{error.verify_message}; name its authority with --ca"
            raise P4mplsError(f"cannot trust {where}: {cause}") from None
        except (OSError, HTTPException) as error:
            cause = getattr(error, "strerror", None) or str(error)
            hint = "is `p4mpls run` running there? Name it with --url or P4MPLS_URL"
            raise P4mplsError(f"cannot reach {where}: {cause}; {hint}") from None
        except ValueError:
            raise P4mplsError(f"what answers at {where} is no p4mpls controller") from None
        finally:
            if connection:
                connection.close()
        if status >= 300:
            raise P4mplsError(_failure(status, reply))
        return reply

    def items(self, path: str) -> Iterator[Any]:
        query: dict[str, Any] = {"limit": 5000}
        while True:
            page = self.call("GET", path, **query)
            yield from page["items"]
            if page["next_cursor"] is None:
                return
            query["cursor"] = page["next_cursor"]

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
