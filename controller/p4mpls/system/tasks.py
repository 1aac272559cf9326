"""Background tasks, which nothing awaits, and whose failure must still be seen."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

FIRST_RESTART_SECONDS = 1.0
LAST_RESTART_SECONDS = 30.0


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")


def is_stopping() -> bool:
    """Whether the running task was itself cancelled, and not just something that it awaited."""
    task = asyncio.current_task()
    return bool(task and task.cancelling())


class Supervisor:
    """Starts tasks, logs each failure, and keeps the last one of each name for the status."""

    def __init__(self) -> None:
        self.failures: dict[str, dict[str, Any]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()

    def start(self, name: str, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """For work that is done once."""
        self._tasks.add(task := asyncio.create_task(work, name=name))
        task.add_done_callback(self._ended)
        return task

    def keep_running(self, name: str, work: Callable[[], Awaitable[object]]) -> asyncio.Task[None]:
        """For work that should never end. It starts again until its task is cancelled."""
        return self.start(name, self._again_and_again(name, work))

    def report(self, name: str, error: BaseException, then: str = "") -> None:
        count = self.failures.get(name, {}).get("count", 0) + 1
        cause = describe(error)
        self.failures[name] = {"task": name, "count": count, "time": time.time(), "error": cause}
        log.error("%s failed%s: %s", name, then, cause, exc_info=error)

    def _ended(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled():
            if error := task.exception():
                self.report(task.get_name(), error)
        elif not task.cancelling():
            self.report(task.get_name(), asyncio.CancelledError("what it awaited was cancelled"))

    async def _again_and_again(self, name: str, work: Callable[[], Awaitable[object]]) -> None:
        delay = FIRST_RESTART_SECONDS
        while True:
            began = time.monotonic()
            try:
                await work()
                raise RuntimeError("it ended")
            except (Exception, asyncio.CancelledError) as error:
                if is_stopping():
                    raise
                self.report(name, error, ", and starts again")
            if time.monotonic() - began > LAST_RESTART_SECONDS:
                delay = FIRST_RESTART_SECONDS
            await asyncio.sleep(delay)
            delay = min(2 * delay, LAST_RESTART_SECONDS)
