"""Tunes Python for a controller that holds millions of objects, and must not pause for long."""

import ctypes
import gc
import sys
from typing import Any

# The collector looks at new objects in lots of this many, which takes a few milliseconds.
YOUNG_OBJECTS = 20_000
# Once this many have lived through a full collection, it looks at them no more.
OLD_OBJECTS = 100_000
# How long a thread that works on a large change may keep the event loop waiting, at each turn.
SWITCH_SECONDS = 0.001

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


def _freeze_the_old(phase: str, info: dict[str, Any]) -> None:
    if phase == "stop" and info["generation"] == 2 and len(gc.get_objects(2)) > OLD_OBJECTS:
        gc.freeze()
