"""Many packets in one stream message, for the built-in switch.

gRPC moves one message in a few turns of the event loop, and a turn may take milliseconds while
tables are loaded or read. That is too slow for hundreds of BFD sessions.
"""

import asyncio
from collections.abc import Awaitable, Callable

from finsy.proto import p4r

from p4mpls_switch.p4runtime import bundles

_MOST = bundles.MOST_PACKETS


class Outbox:
    """Sends in one message all the packets that have come since the last."""

    def __init__(self, send: Callable[[p4r.StreamMessageRequest], Awaitable[None]]) -> None:
        self._send = send
        self._waiting: list[p4r.PacketOut] = []
        self._sender: asyncio.Task[None] | None = None

    async def put(self, packet: p4r.PacketOut) -> None:
        """It waits only if the switch is far behind."""
        self._waiting.append(packet)
        if self._sender is None or self._sender.done():
            self._sender = asyncio.create_task(self._empty())
        elif len(self._waiting) >= 4 * _MOST:
            await asyncio.wait([self._sender])

    def close(self) -> None:
        if self._sender:
            self._sender.cancel()

    async def _empty(self) -> None:
        while self._waiting:
            some, self._waiting = self._waiting[:_MOST], self._waiting[_MOST:]
            await self._send(request(some))


def request(packets: list[p4r.PacketOut]) -> p4r.StreamMessageRequest:
    """An empty one asks whether the switch has bundles. If so, it answers with another."""
    return p4r.StreamMessageRequest(other=bundles.pack(packets))


def packets_in(message: p4r.StreamMessageResponse) -> list[p4r.PacketIn] | None:
    """None for any message but a bundle."""
    return bundles.unpack(message.other, p4r.PacketIn) if message.HasField("other") else None
