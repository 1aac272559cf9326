"""Listens for REST, and serves it for as long as the service runs."""

import asyncio
import errno
import logging
import os
import socket
import ssl
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from starlette.types import ASGIApp

from p4mpls.errors import P4mplsError
from p4mpls.rest import tokens
from p4mpls.rest.app import make_app
from p4mpls.rest.guard import is_loopback
from p4mpls.service.breaker import Breakers
from p4mpls.service.core import Service
from p4mpls.system.pem import read_pem

log = logging.getLogger(__name__)

DEFAULT_ADDRESS = ("127.0.0.1", 8080)


@dataclass(frozen=True)
class Tls:
    """The certificate and key for HTTPS."""

    cert: Path
    key: Path

    def __post_init__(self) -> None:
        read_pem(self.cert), read_pem(self.key)
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.cert, self.key)
        except ssl.SSLError:
            raise P4mplsError(
                f"{self.cert} and {self.key} are no certificate and its key"
            ) from None


def token() -> str | None:
    """P4MPLS_TOKEN, or else any other that REST accepts."""
    return next((each.secret for each in tokens.configured()), None)


def listen(address: tuple[str, int] | None) -> socket.socket:
    """With no address, the default one; or a free port, if that is taken."""
    host, port = address or DEFAULT_ADDRESS
    try:
        family, _, _, _, where = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        if not is_loopback(str(where[0])) and token() is None:
            raise P4mplsError(f"{host} is beyond loopback, so set P4MPLS_TOKEN to a long secret")
        listener = socket.create_server((str(where[0]), port), family=family, backlog=1024)
    except (OSError, UnicodeError) as error:
        if address is None and getattr(error, "errno", None) == errno.EADDRINUSE:
            log.warning("%s:%d is taken, so REST gets a free port", host, port)
            return listen((host, 0))
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else getattr(error, "strerror", error)
        raise P4mplsError(f"cannot listen on {host}:{port}: {cause}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket, tls: Tls | None = None) -> str:
    host, port = listener.getsockname()[:2]
    return f"{'https' if tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


class _Server(uvicorn.Server):
    """Uvicorn's server, which here leaves signals to the controller."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The command that runs it has its own handlers."""
        yield


@asynccontextmanager
async def serving(
    service: Service,
    listeners: list[socket.socket],
    tls: Tls | None = None,
    front: Callable[[ASGIApp], ASGIApp] = lambda app: app,
    breakers: Breakers | None = None,
) -> AsyncIterator[None]:
    """Also runs the circuit breakers."""
    config = uvicorn.Config(
        await asyncio.to_thread(make_app, service, tokens.configured(), front),
        lifespan="off",
        ws="none",
        log_config=None,
        log_level="error",
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_graceful_shutdown=5,
        ssl_certfile=tls.cert if tls else None,
        ssl_keyfile=str(tls.key) if tls else None,
    )
    await asyncio.to_thread(config.load)  # It imports much, which would hold up punts.
    server = _Server(config)
    supervisor = service.fleet.supervisor

    async def serve() -> None:
        await server.serve(listeners)
        if not is_closing:
            raise RuntimeError("it ended")

    is_closing = False
    tasks = [
        supervisor.start("the REST server", serve()),
        supervisor.keep_running("the circuit breakers", (breakers or Breakers(service)).run),
    ]
    try:
        yield
    finally:
        is_closing = server.should_exit = True
        tasks[1].cancel()
        await asyncio.wait(tasks)
