"""Event loops. None is ever closed, since gRPC may call into one after its last channel ends."""

import asyncio
import signal
import threading
from collections.abc import Coroutine, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def _runner() -> asyncio.Runner:
    return asyncio.Runner()


@cache
def _background() -> asyncio.AbstractEventLoop:
    loop = asyncio.new_event_loop()

    def turn() -> None:
        while True:
            # A task's sys.exit stops the loop, and a thread would end on it without a word.
            with suppress(SystemExit):
                loop.run_forever()

    threading.Thread(target=turn, daemon=True).start()
    return loop


def run(work: Coroutine[Any, Any, T]) -> T:
    return _runner().run(work)


def run_in_background(work: Coroutine[Any, Any, T]) -> T:
    """Wait for work in another thread's loop, where the tasks that it starts go on running."""
    return asyncio.run_coroutine_threadsafe(work, _background()).result()


@contextmanager
def entered_in_background(manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
    value = run_in_background(manager.__aenter__())
    try:
        yield value
    finally:
        run_in_background(manager.__aexit__(None, None, None))


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """Ctrl-C and SIGTERM cancel the work, and are no failure."""

    async def main() -> None:
        task = asyncio.ensure_future(work)
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        with suppress(asyncio.CancelledError):
            await task

    run(main())
