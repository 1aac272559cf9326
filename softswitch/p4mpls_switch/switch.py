"""A whole switch: an engine, its P4Runtime server, and its ports."""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Callable, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

import grpc
from finsy.proto import gnmi_grpc, p4r_grpc

from p4mpls_switch.engine import Batch, Engine
from p4mpls_switch.errors import SwitchError
from p4mpls_switch.gnmi import PortStates
from p4mpls_switch.p4runtime.service import Service
from p4mpls_switch.ports import Ports

log = logging.getLogger(__name__)

CPU_PORT = 255

_SERVER_OPTIONS = (
    ("grpc.so_reuseport", 0),  # Or two switches could share a port, and each get some calls.
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.http2.max_ping_strikes", 0),  # A client may ping as often as it likes.
)

# A dead client's session would hold its election id. So a client that has been quiet is pinged,
# and dropped unless it answers. gRPC answers in threads of its own, however busy the client is.
PING_SECONDS = 3.0
PING_TIMEOUT_SECONDS = 6.0


class Tls(NamedTuple):
    """The server's certificate and key, as PEM. With a `ca`, clients need a certificate from it."""

    cert: bytes
    key: bytes
    ca: bytes | None


class Switch:
    """One built-in switch.

    Frames for data ports go to `deliver`, unless the ports are network interfaces.
    """

    def __init__(self, engine: Engine, device_id: int, cpu_port: int) -> None:
        self.engine = engine
        self.service = Service(device_id, engine, self._from_controller)
        self.address = ""
        self.deliver: Callable[[int, bytes], None] = lambda port, frame: None
        self.send: Callable[[Batch], None] = self._hand_out
        # Called after each packet-out. With the two counts, it lets a caller wait for quiet.
        self.on_packet_out: Callable[[], None] = lambda: None
        self.packets_out = 0
        self.punts = 0
        self._cpu_port = cpu_port

    def inject(self, port: int, frame: bytes) -> None:
        self.send(self.engine.process(port, frame))

    def punt(self, frame: bytes) -> bool:
        """Return whether the frame is on its way to a controller."""
        taken = self.service.punt(frame)
        self.punts += taken
        return taken

    def _from_controller(self, frame: bytes) -> None:
        self.inject(self._cpu_port, frame)
        self.packets_out += 1
        self.on_packet_out()

    def _hand_out(self, batch: Batch) -> None:
        for port, frame in batch.frames():
            if port == self._cpu_port:
                self.punt(frame)
            else:
                self.deliver(port, frame)


@asynccontextmanager
async def running_switch(
    listen: str,
    device_id: int = 1,
    interfaces: Mapping[int, str] | None = None,
    cpu_port: int = CPU_PORT,
    tls: Tls | None = None,
    threads: int = 1,
    merging: Collection[int] = (),
) -> AsyncIterator[Switch]:
    """`listen` is HOST:PORT or unix:PATH. Port 0 takes a free one: see `Switch.address`."""
    async with AsyncExitStack() as stack:
        _require_free(listen)
        engine = Engine()
        stack.callback(engine.close)
        switch = Switch(engine, device_id, cpu_port)
        stack.callback(switch.service.close)
        if interfaces or merging:
            ports = Ports(engine, interfaces or {}, cpu_port, switch.punt, threads, merging)
            stack.callback(ports.close)
            switch.send = ports.send
        server = grpc.aio.server(options=(*_SERVER_OPTIONS, *_keepalive_options()))
        p4r_grpc.add_P4RuntimeServicer_to_server(switch.service, server)  # type: ignore[arg-type]
        gnmi_grpc.add_gNMIServicer_to_server(PortStates(interfaces or {}), server)  # type: ignore[arg-type]
        try:
            if tls:
                keys = grpc.ssl_server_credentials([(tls.key, tls.cert)], tls.ca, bool(tls.ca))
                port = server.add_secure_port(listen, keys)
            else:
                port = server.add_insecure_port(listen)
        except RuntimeError:
            hint = "; do the certificate and the key belong together?" * bool(tls)
            raise SwitchError(f"cannot listen on {listen}{hint}") from None
        is_unix = listen.startswith("unix:")
        switch.address = listen if is_unix else f"{listen.rpartition(':')[0]}:{port}"
        await server.start()
        stack.push_async_callback(server.stop, None)
        yield switch


async def serve_for_ever(
    listen: str,
    device_id: int,
    interfaces: Mapping[int, str],
    cpu_port: int,
    tls: Tls | None = None,
    threads: int = 1,
    merging: Collection[int] = (),
) -> None:
    async with running_switch(
        listen, device_id, interfaces, cpu_port, tls, threads, merging
    ) as switch:
        log.info("device %d serves P4Runtime on %s", device_id, switch.address)
        await asyncio.Event().wait()


def _keepalive_options() -> list[tuple[str, int]]:
    return [
        ("grpc.keepalive_time_ms", int(1000 * PING_SECONDS)),
        ("grpc.keepalive_timeout_ms", int(1000 * PING_TIMEOUT_SECONDS)),
        ("grpc.http2.ping_timeout_ms", int(1000 * PING_TIMEOUT_SECONDS)),
        ("grpc.http2.max_pings_without_data", 0),
    ]


def _require_free(listen: str) -> None:
    """gRPC does not say why it cannot listen, and takes over a Unix socket that is in use."""
    try:
        if listen.startswith("unix:"):
            path = listen.removeprefix("unix:")
            os.listdir(os.path.dirname(path) or ".")
            with socket.socket(socket.AF_UNIX) as probe:
                if probe.connect_ex(path) == 0:
                    raise SwitchError(f"cannot listen on {listen}: Address already in use")
            return
        host, _, port = listen.rpartition(":")
        family, kind, _, _, address = socket.getaddrinfo(
            host.strip("[]"), int(port), type=socket.SOCK_STREAM
        )[0]
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SwitchError(f"cannot listen on {listen}: {cause}") from None
