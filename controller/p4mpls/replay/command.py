"""`p4mpls replay`: from capture files to capture files and a report."""

import asyncio
import heapq
import json
import logging
import re
import tempfile
import time
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any

from rich.console import Console
from rich.progress import Progress

from p4mpls.check.load import NetworkFile
from p4mpls.entries.plan import Plan
from p4mpls.entries.planning import plan_switch
from p4mpls.errors import P4mplsError
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.ppp.links import ASSUMED
from p4mpls.replay.capture import PCAP_HEADER, PPP_PCAP_HEADER, pcap_record
from p4mpls.replay.inputs import SKIPPED, Input
from p4mpls.replay.serial import to_serial
from p4mpls.replay.targets import Bench, bench
from p4mpls.service import counters
from p4mpls.system import loops

log = logging.getLogger(__name__)

Report = dict[str, Any]

_OUTPUT = re.compile(r"port-[0-9]+\.pcap|report\.json")
_FRAMES_BETWEEN_BREAKS = 512
_SECONDS_BETWEEN_LINES = 5
_MOST_NAMED = 8


def replay(
    file: NetworkFile,
    name: str,
    arguments: list[str],
    out: Path,
    target: str,
    any_mac: bool = False,
    direction: str | None = None,
) -> Report:
    """Every input is read through first, and `out` changes only once all has gone well."""
    plan, pipeline = plan_switch(file.in_software(target, name), name)
    inputs = [Input(argument, plan.routing, any_mac, direction) for argument in arguments]
    for each in inputs:
        real = each.path.resolve()
        if real.parent == out.resolve() and _OUTPUT.fullmatch(real.name):
            raise P4mplsError(f"{each.path} would be overwritten; choose another folder for --out")
        each.survey()
    empty = [each for each in inputs if not each.count and not each.skipped]
    if len(empty) == len(inputs):
        raise P4mplsError(f"{inputs[0].name}: the capture is empty: it has no frames")
    for each in empty:
        log.warning("%s: warning: the capture has no frames", each.name)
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
    lines += [f"{n} skipped: {SKIPPED[why]}" for why, n in report.get("skipped", {}).items()]
    lines += [
        f"{count} out, in {out / f'port-{port}.pcap'}" for port, count in report["sent"].items()
    ]
    lines += [f"{count} dropped: {reason}" for reason, count in report["drops"].items()]
    if macs := report.get("wrong_macs"):
        lines.append(
            f"Frames were dropped for being addressed to {_some(list(macs))}. "
            "With --any-mac, each is addressed to the interface that it enters."
        )
    awaited = [f"{it['address']} on {it['interface']}" for it in report.get("waiting_for", ())]
    if awaited:
        lines.append(
            f"{report['held']} still waiting, for the MAC address of {_some(awaited)}. "
            "Give it under the interface's neighbors, or put the answer in a capture."
        )
    elif report["held"]:
        lines.append(f"{report['held']} still waiting, for other fragments")
    return "\n".join(lines)


def _some(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more in report.json" if more > 0 else "")


async def _run(
    plan: Plan,
    pipeline: Pipeline,
    target: str,
    keyring: Keyring,
    inputs: list[Input],
    folder: Path,
) -> Report:
    files: dict[int, IO[bytes]] = {}
    sent: Counter[int] = Counter()
    total, start = sum(each.count for each in inputs), None
    running: Bench
    # A PPP link is taken to be open, unless a capture of its Ethernet can show how it opens.
    links, ethernet = plan.routing.links.values(), {i.port for i in inputs if i.has_ethernet}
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
            drops, wrong_macs = await agent.drops(), Counter[str]()
            for each in inputs if drops.get(Reason.WRONG_MAC.text) else ():
                wrong_macs += each.wrong_macs()
            status = agent.slow_path.status()
            del status["service_port"]  # A replay does the worker's work itself.
            return {
                "frames": total,
                "skipped": dict(sorted(sum((i.skipped for i in inputs), Counter[str]()).items())),
                "sent": {str(port): count for port, count in sorted(sent.items())},
                "drops": dict(sorted(drops.items())),
                "wrong_macs": dict(wrong_macs.most_common()),
                "waiting_for": [
                    {"address": str(neighbor.address), "interface": neighbor.interface}
                    for neighbor in agent.slow_path.neighbors.awaited()
                ],
                **status,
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
