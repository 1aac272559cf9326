"""Tells systemd that the controller has started, and that its event loop still turns."""

import asyncio
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

log = logging.getLogger(__name__)


@contextmanager
def notifying() -> Iterator[None]:
    """Enter it in the event loop, once all is up. It does nothing but under Type=notify."""
    if not (name := os.environ.get("NOTIFY_SOCKET")):
        yield
        return
    address = "\0" + name[1:] if name.startswith("@") else name
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender:

        async def keep_telling(seconds: float) -> None:
            while seconds:
                with suppress(OSError):  # There are three more before systemd gives up.
                    sender.sendto(b"WATCHDOG=1", address)
                await asyncio.sleep(seconds / 4)

        try:
            sender.sendto(b"READY=1", address)
        except OSError as error:
            log.warning("cannot tell systemd at %s of the start: %s", name, error)
        limit = os.environ.get("WATCHDOG_USEC", "")
        task = asyncio.create_task(keep_telling(int(limit) / 1e6 if limit.isdecimal() else 0))
        try:
            yield
        finally:
            task.cancel()
