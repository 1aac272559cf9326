"""Replays captures, or frames in memory, through one switch."""

import asyncio
import os
import tempfile
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, SupportsBytes, TypeVar

from p4mpls.api.common import FileName, Target, require_choice, switch_errors
from p4mpls.check.load import NetworkFile
from p4mpls.errors import P4mplsError
from p4mpls.replay.capture import PCAP_HEADER, pcap_record, read_records

T = TypeVar("T")
Direction = Literal["in", "out", "inout"]
Frame = bytes | bytearray | SupportsBytes
Frames = Iterable[Frame | tuple[float, Frame]]
# By port number or by interface name. Mapping is invariant in its keys, so each case is spelt out.
Inputs = (
    Mapping[int, FileName | Frames]
    | Mapping[str, FileName | Frames]
    | Mapping[int | str, FileName | Frames]
)

# All replays share one event loop.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Replay:
    """What a replay gave: the frames that left by each port, the drops, and `report.json`."""

    sent: dict[int, list[bytes]] = field(repr=False)
    drops: dict[str, int]
    report: dict[str, Any] = field(repr=False)


def replay(
    file: NetworkFile,
    switch: str,
    inputs: Inputs,
    target: Target,
    any_mac: bool,
    direction: Direction | None,
    out: FileName | None,
) -> Replay:
    from p4mpls.replay import command

    require_choice("target", target, Target)
    if direction is not None:
        require_choice("direction", direction, Direction)
    with tempfile.TemporaryDirectory(prefix="p4mpls-") as scratch:
        arguments = []
        for number, (port, given) in enumerate(inputs.items()):
            if isinstance(given, str | os.PathLike):
                arguments.append(f"{port}={os.fspath(given)}")
            elif records := _records(port, given):
                capture = Path(scratch, f"input-{number}.pcap")
                capture.write_bytes(PCAP_HEADER + records)
                arguments.append(f"{port}={capture}")
        if not arguments:
            raise P4mplsError("inputs: there are no frames to replay")
        folder = Path(scratch, "out") if out is None else Path(out)
        work = partial(command.replay, file, switch, arguments, folder, target, any_mac, direction)
        with _ONE_AT_A_TIME, switch_errors():
            report = _outside_any_loop(work)
        sent = {
            int(port): [record.data for record in read_records(folder / f"port-{port}.pcap")]
            for port in report["sent"]
        }
    return Replay(sent, report["drops"], report)


def _records(port: int | str, frames: Frames) -> bytes:
    """The frames as a pcap file holds them. One without a time has that of the one before."""
    if isinstance(frames, bytes | bytearray):
        raise P4mplsError(f"inputs[{port!r}]: give a list of frames, or the name of a capture")
    records, seconds = [], 0.0
    for index, frame in enumerate(frames):
        if isinstance(frame, tuple):
            seconds, frame = frame
        where = f"inputs[{port!r}][{index}]"
        if not isinstance(frame, bytes | bytearray | SupportsBytes):
            raise P4mplsError(f"{where}: a frame is bytes, not {type(frame).__name__}")
        if not 0 <= seconds < 2**32:
            raise P4mplsError(f"{where}: the time {seconds} is not from 0 to {2**32 - 1} seconds")
        records.append(pcap_record(round(seconds * 10**6) * 1000, bytes(frame)))
    return b"".join(records)


def _outside_any_loop(work: Callable[[], T]) -> T:
    """Run what needs an event loop to itself, though the caller may be in one, as a notebook is."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(work).result()
    return work()
