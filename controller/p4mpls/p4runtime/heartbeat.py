"""Notices a switch that has rebooted or vanished without closing its connection.

gRPC's own pings will not do, since BMv2 and Stratum hang up on a client that sends them often. The
heartbeat is P4Runtime's Capabilities call, which takes none of a switch's locks.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import grpc
from finsy.proto import p4r, p4r_grpc

INTERVAL_SECONDS = 2.0
# After so long without an answer, a second connection is tried, for PROBE_SECONDS.
PATIENCE_SECONDS = 4.0
PROBE_SECONDS = 3.0
_STEPS = 12


async def until_silent(channel: grpc.aio.Channel, dial: Callable[[], grpc.aio.Channel]) -> None:
    """Return when the connection is dead. `dial` makes another channel to the same switch."""
    while True:
        await asyncio.sleep(INTERVAL_SECONDS)
        beat = asyncio.ensure_future(_ask(channel))
        try:
            while not await _ends_within(beat, PATIENCE_SECONDS):
                if not await _is_alive(beat, dial):
                    return
        finally:
            beat.cancel()


async def _ask(channel: grpc.aio.Channel) -> None:
    stub: Any = p4r_grpc.P4RuntimeStub(channel)  # type: ignore[arg-type, unused-ignore]
    # A refusal is an answer too, and the stream's reader reports a connection that has closed.
    with suppress(grpc.RpcError):
        await stub.Capabilities(p4r.CapabilitiesRequest())


async def _ends_within(call: asyncio.Future[None], seconds: float) -> bool:
    """Wait in steps, so that a stall of the controller's own counts as one step at most."""
    for _ in range(_STEPS):
        await asyncio.wait([call], timeout=seconds / _STEPS)
        if call.done():
            return True
    return False


async def _is_alive(beat: asyncio.Future[None], dial: Callable[[], grpc.aio.Channel]) -> bool:
    """Tell by a second connection why a heartbeat is late.

    A busy switch takes that connection, but answers on neither. One that has vanished does not take
    it, and one that has rebooted answers on it alone.
    """
    async with dial() as second:
        probe = asyncio.ensure_future(_ask(second))
        try:
            if await _ends_within(beat, PROBE_SECONDS):
                return True
            return second.get_state() == grpc.ChannelConnectivity.READY and not probe.done()
        finally:
            probe.cancel()
