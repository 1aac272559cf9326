"""Tunes Python for a controller that holds millions of objects, and must not pause for long."""

import asyncio
import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T", bound=dict[Any, Any])

# The collector looks at new objects in lots of this many, which takes a few milliseconds.
YOUNG_OBJECTS = 20_000
# Once this many have lived through a full collection, it looks at them no more.
OLD_OBJECTS = 100_000
# How long a thread that works on a large change may keep the event loop waiting, at each turn.
SWITCH_SECONDS = 0.001
# Long enough to serve the punts that came during a pause.
BREAK_SECONDS = 0.02

_M_MMAP_THRESHOLD, _LARGE_BYTES = -3, 256 << 10


def before_loading() -> None:
    """Loading makes millions of objects and no garbage, so the collector is off until it ends."""
    gc.disable()
    sys.setswitchinterval(SWITCH_SECONDS)
    # A table that grows leaves its old memory behind, which glibc would otherwise keep.
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)


def after_loading() -> None:
    """What is frozen still goes when its last reference does. Routes form no cycles."""
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS, 1, 1)
    gc.callbacks.append(_freeze_the_old)
    gc.enable()


async def after_a_pause(size: int) -> None:
    """Between two steps that each hold the event loop for a table of `size` items.

    A punt takes several turns of the loop, and must not wait for a step at each of them.
    """
    if size >= OLD_OBJECTS:
        await asyncio.sleep(BREAK_SECONDS)


def large_copy(original: T) -> T:
    """Copy a table. The collector would pause three times to look through a large copy."""
    with making_copies(len(original)):
        return original.copy()  # type: ignore[return-value]


@contextmanager
def making_copies(size: int) -> Iterator[None]:
    """For tables with `size` items. If that is many, all that is made meanwhile is frozen.

    Any cycles among it then stay, so this is only for what is rare: audits and large changes.
    """
    if size < OLD_OBJECTS or not gc.isenabled() or _freeze_the_old not in gc.callbacks:
        yield
        return
    gc.collect()  # Garbage that was frozen would stay for ever.
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _freeze_the_old(phase: str, info: dict[str, Any]) -> None:
    if phase == "stop" and info["generation"] == 2 and len(gc.get_objects(2)) > OLD_OBJECTS:
        gc.freeze()
