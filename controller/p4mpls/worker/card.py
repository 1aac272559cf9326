"""The service card of one switch: its port's entry, and a worker that is kept running."""

import asyncio
import logging
import socket
from collections.abc import Awaitable, Callable
from typing import Any

from p4mpls.entries.overlay import Overlay
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.entries.service_port import needs_service, service_entries
from p4mpls.errors import P4mplsError
from p4mpls.model.network import Tunnel
from p4mpls.model.service_port import ServicePort
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.protocols.protection import Protection
from p4mpls.protocols.secured_ends import Tunnels
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.worker import cable
from p4mpls.worker.child import Child, running_child
from p4mpls.worker.headers import Headers
from p4mpls.worker.lending import Lender
from p4mpls.worker.messages import Briefing, EndState, Report

log = logging.getLogger(__name__)

NO_WORKER = "no_worker"
# How often the interface is looked at, and one that is missing is tried again.
WATCH_SECONDS = 0.5
# After a worker that ended before its first report, the wait doubles from the one to the other.
FIRST_RETRY_SECONDS, LAST_RETRY_SECONDS = 0.05, 1.0
# Facts that no change is known to touch are checked so many at a time.
FACTS_A_WATCH = 256
# What the cable's frames have more than the largest packet of an interface: the punt's header, an
# Ethernet header with tags, and eight labels in the largest secured tunnel.
HEADROOM = 256

_ABSENT = EndState(NO_WORKER, "the worker is not running", {})


class _AtTheWorker(Protection):
    """Stands in the controller for a tunnel's end that the worker has, and says how that is."""

    def __init__(self, tunnel: Tunnel, mtu: Callable[[], int], eager: bool) -> None:
        super().__init__()
        self._blank = {"cipher": None, "handshakes": 0} if tunnel.dtls else {"spi": None}
        self.show(_ABSENT)

    def show(self, state: EndState) -> None:
        self._state, self.trouble = state, state.trouble

    @property
    def lacks(self) -> str | None:
        return self._state.lacks

    def facts(self) -> dict[str, Any]:
        return self._state.facts or self._blank

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        """A punt comes here only while the switch has yet to learn of its service port."""
        raise Drop(NO_WORKER)

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        raise Drop(NO_WORKER)


class ServiceCard:
    """Looks after a switch's service port, if it has one. It is a handler of the slow path.

    `spare` is a cable that a lab has laid. That is used once the switch needs one and has none.
    `serve` takes the punts that the worker passes on.
    """

    def __init__(
        self,
        name: str,
        slow_path: SlowPath,
        codec: Callable[[], Codec],
        serve: Callable[[Punt], Awaitable[None]],
        clock: Callable[[], float],
        spare: ServicePort | None = None,
    ) -> None:
        self._name, self._slow_path, self._codec, self._serve = name, slow_path, codec, serve
        self._spare, self._secured = spare, slow_path.secured
        self.config: ServicePort | None = None
        self._lender = Lender(slow_path.oversize.facts, self._secured.keyring, self._order, clock)
        self._overlay, self._tunnels = Overlay({}), Tunnels()
        self._child: Child | None = None
        self._link: cable.Link | None = None
        self._is_leading = self._is_running = False
        self._moved = asyncio.Event()
        self._trouble: str | None = None
        self._counts = dict.fromkeys(("restarts", "received", "sent", "passed_on", "held"), 0)
        self.next_timer: Callable[[], float | None] = lambda: None

    def adopt(self, plan: Plan, effects: Effects, delta: PlanDelta | None = None) -> None:
        self._plan, changed = plan, delta and delta.rib
        if (wanted := self._wanted(plan, delta)) != self.config:
            if bool(wanted) != bool(self.config):
                self._secured.protect_by(_AtTheWorker if wanted else self._secured.keyring.protect)
            self.config = wanted
            self._dismiss()
        self._overlay.set(None, service_entries(plan, wanted.port) if wanted else {}, effects)
        if self._child and self._secured.tunnels is not self._tunnels:
            self._tunnels = self._secured.tunnels
            self._lender.configure(self._tunnels)
        if not changed or changed.underlays or changed.interfaces or changed.settings:
            self.refresh()

    def handle(self, punt: Punt, now: float) -> Effects:
        raise Drop(punt.reason)

    def tick(self, now: float, effects: Effects) -> None:
        """It keeps its own time, in `run`."""

    def refresh(self) -> None:
        """Call this when a tunnel's MTU may have changed."""
        if self._child:
            self._lender.refresh()

    def seal(self, tunnel: int, packet: bytes, now: float) -> None:
        """Have the worker secure and send a packet that the controller has built."""
        if self._child is None:
            raise Drop(NO_WORKER)
        self._order("seal", tunnel, packet, now)

    def lead(self, is_leading: bool) -> None:
        """Only the controller that leads the switch runs a worker, since it alone has the keys."""
        if is_leading != self._is_leading:
            self._is_leading = is_leading
            self._dismiss()

    def status(self) -> dict[str, Any] | None:
        if self.config is None:
            return None
        state = "running" if self._is_running else "starting" if self._child else "down"
        return {
            "port": self.config.port,
            "interface": self.config.interface,
            "state": state if self._is_leading else "standby",
            "trouble": self._link_trouble() or self._trouble,
            "pid": self._child and self._child.process.pid,
            **self._counts,
        }

    async def run(self) -> None:
        """Keep a worker running for as long as one is wanted."""
        while True:
            self._moved.clear()
            job = asyncio.create_task(self._keep(self.config if self._is_leading else None))
            moved = asyncio.create_task(self._moved.wait())
            try:
                await asyncio.wait([job, moved], return_when=asyncio.FIRST_COMPLETED)
                if job.done():
                    job.result()
            finally:
                job.cancel()
                moved.cancel()
                await asyncio.gather(job, moved, return_exceptions=True)

    def _wanted(self, plan: Plan, delta: PlanDelta | None) -> ServicePort | None:
        switch, spare = plan.routing.switch, self._spare
        if switch.service_port or spare is None:
            return switch.service_port
        if any(interface.port == spare.port for interface in switch.interfaces.values()):
            return None
        tunnels = map(switch.tunnels.get, delta.rib.tunnels) if delta else switch.tunnels.values()
        is_needed = self.config == spare or needs_service(switch, filter(None, tunnels))
        return spare if is_needed else None

    def _dismiss(self) -> None:
        """The worker gets no more orders or keys from now on, and `run` ends it."""
        if self._child:
            self._child.process.kill()
        self._leave()
        self._moved.set()

    def _leave(self) -> None:
        self._child, self._is_running, self._counts["held"] = None, False, 0
        self._lender.end()
        for each in self._secured.protections.values():
            if isinstance(each, _AtTheWorker):
                each.show(_ABSENT)

    async def _keep(self, config: ServicePort | None) -> None:
        self._trouble = self._link = None
        while config:
            try:
                with cable.open_cable(config.interface) as opened:
                    async with asyncio.TaskGroup() as group:
                        workers = group.create_task(self._run_workers(opened))
                        await self._watch(opened, config.interface)
                        workers.cancel()
            except P4mplsError as error:
                self._note(str(error))
                await asyncio.sleep(WATCH_SECONDS)
        await asyncio.Future()

    async def _watch(self, opened: socket.socket, interface: str) -> None:
        """Return once the interface has gone. A socket does not follow its name to a new one."""
        first = self._link = cable.link_of(opened, interface)
        while first and self._link and self._link.number == first.number:
            await asyncio.sleep(WATCH_SECONDS)
            self._link = cable.link_of(opened, interface)
            if lost := cable.overruns(opened):
                self._slow_path.drops["service_queue_full"] += lost
            self._lender.refresh(FACTS_A_WATCH)

    async def _run_workers(self, opened: socket.socket) -> None:
        delay = 0.0
        while True:
            try:
                cause = await self._run_worker(opened)
            except P4mplsError as error:
                cause = str(error)
            finally:
                had_run = self._is_running
                self._leave()
            self._counts["restarts"] += 1
            self._note(cause)
            delay = 0 if had_run else min(max(2 * delay, FIRST_RETRY_SECONDS), LAST_RETRY_SECONDS)
            await asyncio.sleep(delay)

    async def _run_worker(self, opened: socket.socket) -> str:
        async with running_child(opened) as child, asyncio.TaskGroup() as group:
            if self._moved.is_set():  # It was dismissed while it started.
                await asyncio.Future()
            self._child, self._tunnels = child, self._secured.tunnels
            child.tell(Briefing(headers_of(self._codec()), self._secured.keyring.folder))
            self._lender.begin(self._tunnels)
            answering = group.create_task(child.answer(self._lender.answer))
            cause = await child.hear(self._on_report)
            answering.cancel()
        return cause

    async def _on_report(self, report: Report) -> None:
        if self._child is None:
            return
        if not self._is_running:
            self._is_running, self._trouble = True, None
            log.info("%s: the worker is running", self._name)
        counts = self._counts
        counts["received"] += report.received
        counts["sent"] += report.sent
        counts["passed_on"] += len(report.punts)
        counts["held"] = report.held
        self._slow_path.drops.update(report.drops)
        for name, state in report.ends.items():
            if isinstance(end := self._secured.protections.get(name), _AtTheWorker):
                end.show(state)
        for level, text in report.news:
            log.log(level, "%s: %s", self._name, text)
        for punt in report.punts:
            await self._serve(punt)
            await asyncio.sleep(0)  # Punts from the switch come first.

    def _order(self, *order: object) -> None:
        if self._child:
            self._child.tell(order)

    def _note(self, trouble: str) -> None:
        if trouble != self._trouble:
            self._trouble = trouble
            log.warning("%s: service port: %s", self._name, trouble)

    def _link_trouble(self) -> str | None:
        if not (self.config and self._link):
            return None
        interfaces, name = self._plan.routing.switch.interfaces.values(), self.config.interface
        least = max((each.mtu for each in interfaces), default=0) + HEADROOM
        if self._link.is_running and self._link.mtu < least:
            return f"{name!r} has an MTU of {self._link.mtu}, and large packets need {least}"
        return None if self._link.is_running else f"{name!r} is down"


def headers_of(codec: Codec) -> Headers:
    found = {
        header.preamble.name: tuple((field.name, field.bitwidth // 8) for field in header.metadata)
        for header in codec.p4info.controller_packet_metadata
    }
    return Headers(found["packet_in"], found["packet_out"])
