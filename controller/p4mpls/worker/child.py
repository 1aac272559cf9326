"""One process of a worker, as the controller sees it."""

import asyncio
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.system.processes import without_secrets
from p4mpls.worker.messages import Decoder, Hangup, Report, Request, encoded

# A worker reports every two seconds at least. One that is silent for this long is taken to hang.
SILENCE_SECONDS = 10.0
STARTING_SECONDS = 60.0

_Stream = tuple[asyncio.StreamReader, asyncio.StreamWriter]


class Child:
    """A running worker. Its command line has only the numbers of its sockets."""

    def __init__(
        self, process: subprocess.Popen[bytes], orders: _Stream, questions: _Stream
    ) -> None:
        self.process, self._orders, self._questions = process, orders, questions

    def tell(self, message: object) -> None:
        """It is written at once, unless the worker is far behind."""
        if not self._orders[1].is_closing():
            self._orders[1].write(encoded(message))

    async def hear(self, on_report: Callable[[Report], Awaitable[None]]) -> str:
        """Take its reports for as long as it lives. Return how it ended."""
        decoder, silent, patience = Decoder(), 0.0, STARTING_SECONDS
        with suppress(Hangup, ConnectionError):
            while silent < patience:
                try:  # In steps, so that a stall of the controller's own does not count.
                    async with asyncio.timeout(SILENCE_SECONDS / 5):
                        data = await self._orders[0].read(1 << 18)
                except TimeoutError:
                    silent += SILENCE_SECONDS / 5
                    continue
                silent, patience = 0.0, SILENCE_SECONDS
                for report in decoder.feed(data):
                    await on_report(report)
            return "the worker hung"
        for _ in range(100):
            if (status := self.process.poll()) is not None:
                how = f"by signal {-status}" if status < 0 else f"with status {status}"
                return f"the worker ended {how}"
            await asyncio.sleep(0.002)
        return "the worker hung up"

    async def answer(self, answer: Callable[[Request], Any]) -> None:
        (reader, writer), decoder = self._questions, Decoder()
        with suppress(Hangup, ConnectionError):
            while True:
                for question in decoder.feed(await reader.read(1 << 18)):
                    writer.write(encoded(answer(question)))


@asynccontextmanager
async def running_child(cable: socket.socket) -> AsyncIterator[Child]:
    """The process ends with the block, or with the controller."""
    async with AsyncExitStack() as stack:
        ours, theirs = zip(socket.socketpair(), socket.socketpair(), strict=True)
        for each in (*ours, *theirs):
            stack.enter_context(each)
        descriptors = [each.fileno() for each in (cable, *theirs)]
        try:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "p4mpls.worker", *map(str, descriptors)],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=descriptors,
                env=without_secrets(),
                start_new_session=True,  # Ctrl-C at a prompt is not meant for the worker.
            )
        except OSError as error:
            raise P4mplsError(f"cannot start the worker: {error.strerror}") from None
        stack.callback(process.wait)
        stack.callback(process.kill)
        for each in theirs:
            each.close()
        streams = []
        for each in ours:
            streams.append(await asyncio.open_unix_connection(sock=each.dup()))
            stack.callback(streams[-1][1].transport.abort)
        yield Child(process, *streams)
