"""`p4mpls replay`: from capture files to capture files and a report."""

import asyncio
import heapq
import json
import logging
import re
import tempfile
import time
from collections import Counter
from collections.abc import Generator, Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

from rich.console import Console
from rich.progress import Progress

from p4mpls import counters, loops
from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.load import NetworkFile
from p4mpls.model.routing import Link
from p4mpls.pipeline import Pipeline
from p4mpls.planning import plan_switch
from p4mpls.ppp.links import ASSUMED
from p4mpls.replay.capture import PCAP_HEADER, PPP_PCAP_HEADER, is_ppp, pcap_record, read_capture
from p4mpls.replay.serial import from_serial, to_serial
from p4mpls.replay.targets import Bench, bench
from p4mpls.secure.keyring import Keyring

log = logging.getLogger(__name__)

Report = dict[str, Any]

_OUTPUT = re.compile(r"port-[0-9]+\.pcap|report\.json")
_FRAMES_BETWEEN_BREAKS = 512
_SECONDS_BETWEEN_LINES = 5


@dataclass(frozen=True)
class _Input:
    port: int
    path: Path
    count: int
    in_order: bool
    # The interface, if the capture is of PPP.
    serial: Link | None

    def frames(self) -> Iterable[tuple[int, int, bytes]]:
        link, found = self.serial, read_capture(self.path, bool(self.serial))
        frames = (
            (time, self.port, from_serial(link, data) if link else data) for time, data in found
        )
        return frames if self.in_order else sorted(frames, key=itemgetter(0))


def replay(file: NetworkFile, name: str, arguments: list[str], out: Path, target: str) -> Report:
    """Every input is read through first, and `out` changes only once all has gone well."""
    plan, pipeline = plan_switch(file.in_software(), name)
    inputs = [_read_input(argument, plan, out) for argument in arguments]
    if not any(each.count for each in inputs):
        raise P4mplsError(f"{inputs[0].path}: the capture is empty: it has no frames")
    for each in inputs:
        if not each.count:
            log.warning("%s: warning: the capture has no frames", each.path)
    try:
        out.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=out, prefix=".replay-") as scratch:
            keyring = Keyring(file.path.parent)
            report = loops.run(_run(plan, pipeline, target, keyring, inputs, Path(scratch)))
            Path(scratch, "report.json").write_text(json.dumps(report, indent=2) + "\n")
            for old in out.iterdir():
                if _OUTPUT.fullmatch(old.name):
                    old.unlink()
            for new in Path(scratch).iterdir():
                new.replace(out / new.name)
    except OSError as error:
        raise P4mplsError(f"cannot write to {out}: {error.strerror}") from None
    return report


def summary(report: Report, out: Path) -> str:
    lines = [f"{report['frames']} frames in"]
    lines += [
        f"{count} out, in {out / f'port-{port}.pcap'}" for port, count in report["sent"].items()
    ]
    lines += [f"{count} dropped: {reason}" for reason, count in report["drops"].items()]
    if report["held"]:
        lines.append(f"{report['held']} still waiting, for a neighbour or for other fragments")
    return "\n".join(lines)


def _read_input(argument: str, plan: Plan, out: Path) -> _Input:
    which, _, name = argument.partition("=")
    if not name:
        raise P4mplsError(f"--in {argument!r} is not PORT=CAPTURE")
    routing, path = plan.routing, Path(name)
    by_number = {str(port): link for (port, _), link in routing.by_port.items()}
    link = by_number.get(which) or routing.links.get(which)
    if link is None:
        links = sorted(routing.by_port.items())
        ports = ", ".join(f"{port} ({link.name})" for (port, _), link in links)
        raise P4mplsError(
            f"switch {routing.name!r} has no port {which!r}; it has {ports or 'none'}"
        )
    real = path.resolve()
    if real.parent == out.resolve() and _OUTPUT.fullmatch(real.name):
        raise P4mplsError(f"{path} would be overwritten; choose another folder for --out")
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise P4mplsError(f"{path} is not a regular file, and a capture has to be read twice")
    count, in_order, last = 0, True, None
    serial = link if link.config.ppp and is_ppp(path) else None
    for when, _ in read_capture(path, bool(serial)):
        count, in_order, last = count + 1, in_order and (last is None or last <= when), when
    return _Input(link.config.port, path, count, in_order, serial)


async def _run(
    plan: Plan,
    pipeline: Pipeline,
    target: str,
    keyring: Keyring,
    inputs: list[_Input],
    folder: Path,
) -> Report:
    files: dict[int, IO[bytes]] = {}
    sent: Counter[int] = Counter()
    total, start = sum(each.count for each in inputs), None
    running: Bench
    # A PPP link is taken to be open, unless a capture of its Ethernet can show how it opens.
    links, ethernet = plan.routing.links.values(), {i.port for i in inputs if not i.serial}
    assumed = [link for link in links if link.config.ppp and link.config.port not in ethernet]
    ports = Counter(link.config.port for link in links)
    serial = {link.config.port for link in assumed if ports[link.config.port] == 1}

    def deliver(port: int, frame: bytes) -> None:
        if port in serial and not (frame := to_serial(frame) or b""):
            return
        if port not in files:
            files[port] = stack.enter_context((folder / f"port-{port}.pcap").open("wb"))
            files[port].write(PPP_PCAP_HEADER if port in serial else PCAP_HEADER)
        files[port].write(pcap_record((start or 0) + round(running.now * 1e9), frame))
        sent[port] += 1

    with ExitStack() as stack:
        async with bench(plan, pipeline, target, deliver, keyring=keyring) as running:
            agent = running.agent
            for link in assumed:
                await agent.carry_out(agent.slow_path.ppp.resume(link.name, ASSUMED, 0))
            frames = heapq.merge(*(each.frames() for each in inputs), key=itemgetter(0))
            progress = _progress(total)
            while some := list(islice(frames, _FRAMES_BETWEEN_BREAKS)):
                start = some[0][0] if start is None else start
                await running.play(
                    [((when - start) / 1e9, port, data) for when, port, data in some]
                )
                next(progress, None)
                await asyncio.sleep(0)  # So that Ctrl-C is heard.
            progress.close()
            return {
                "frames": total,
                "sent": {str(port): count for port, count in sorted(sent.items())},
                "drops": dict(sorted((await agent.drops()).items())),
                **agent.slow_path.status(),
                **await counters.traffic(agent.session, plan),
            }


def _progress(total: int) -> Generator[None, None, None]:
    """Each step stands for the frames between two breaks: a bar on a terminal, or else lines."""
    console, said = Console(stderr=True), time.monotonic()
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("replaying", total=total)
        for done in range(_FRAMES_BETWEEN_BREAKS, total + 1, _FRAMES_BETWEEN_BREAKS):
            bar.update(task, completed=done)
            if not console.is_terminal and time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                said = time.monotonic()
                log.warning("replayed %d of %d frames", done, total)
            yield
