"""The frames that the switch has lost outside its pipeline, by port and cause."""

import logging
from collections.abc import Callable, Mapping
from typing import NamedTuple

log = logging.getLogger(__name__)

# Stands for the CPU port, which has no interface. Linux allows no interface this name.
CPU = "cpu/0"
QUIET_SECONDS = 10.0


class Cause(NamedTuple):
    """Why a frame was lost. It counts for the port that it came by, or else was to leave by."""

    inbound: bool
    meaning: str


# In the order of `enum cause` in runtime/ports.h.
CAUSES = {
    "ring-full": Cause(True, "they came faster than the switch could forward"),
    "too-long-to-receive": Cause(True, "they had more than 64 KB"),
    "bad-offload": Cause(True, "their checksum or segmentation could not be finished"),
    "no-pipeline": Cause(True, "no pipeline was loaded"),
    "no-such-port": Cause(True, "the pipeline sent them to a port that has no interface"),
    "punt-queue-full": Cause(True, "they were punted faster than the switch could pass them on"),
    "punt-not-taken": Cause(True, "they were punted, and the controller was absent or too slow"),
    "too-long-to-send": Cause(False, "they were longer than the interface's MTU allows"),
    "link-down": Cause(False, "the interface was down, gone, or without a carrier"),
    "send-failed": Cause(False, "the interface's queue was full, or its far end refused them"),
}

Counts = dict[str, int]

# For each interface that this process has open as a port, what reads its counts.
readers: dict[str, Callable[[], Counts]] = {}


def counts_of(interface: str) -> Counts:
    read = readers.get(interface)
    return read() if read else dict.fromkeys(CAUSES, 0)


class LossLog:
    """Logs new losses, but those of one port and cause only once in QUIET_SECONDS."""

    def __init__(self, interfaces: Mapping[int, str]) -> None:
        self._interfaces = interfaces
        self._told: dict[tuple[int, str], tuple[int, float]] = {}

    def tell(self, port: int, counts: Counts, now: float) -> None:
        for cause, count in counts.items():
            before, quiet_until = self._told.get((port, cause), (0, now))
            if count > before and now >= quiet_until:
                self._told[port, cause] = count, now + QUIET_SECONDS
                log.log(
                    # Every switch starts empty, and its neighbours do not wait.
                    logging.INFO if cause == "no-pipeline" else logging.WARNING,
                    "port %d (%s): frames lost: %d, and %d in all (%s): %s",
                    *(port, self._interfaces[port], count - before, count),
                    *(cause, CAUSES[cause].meaning),
                )
