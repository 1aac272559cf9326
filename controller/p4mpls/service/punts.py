"""Feeds one switch's punts and timers to its slow path, and carries out what comes of them."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from contextlib import suppress

from p4mpls.errors import P4mplsError
from p4mpls.p4runtime.codes import SECURED, Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.session import Disconnected, Session
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.service import counters
from p4mpls.service.backlog import Backlog
from p4mpls.service.programmer import Programmer
from p4mpls.slowpath.punt import Effects

log = logging.getLogger(__name__)

TICK_SECONDS = 0.1
# Secured packets wait in a queue of their own, so that other punts overtake them. So do those
# that need what a restarted controller is still reading from the switch.
SECURED_QUEUE = 512
# How long the next punt waits for a table write. A switch may take seconds while it is being read.
WRITE_SECONDS = 0.02
MOST_WRITES_BEHIND = 4096
# Where there are BFD sessions, other punts wait in a backlog, and so many are served in a row.
BACKLOG_IN_A_ROW = 8

_NEED_RECOVERY = (Reason.PPP_CONTROL, Reason.NEIGHBOR_UNRESOLVED)


class PuntServer:
    """Serves one switch's punts and timers.

    In `real_time`, no punt waits long for the tables. Otherwise each is finished in turn.
    """

    def __init__(
        self,
        name: str,
        slow_path: SlowPath,
        programmer: Programmer,
        clock: Callable[[], float],
        real_time: bool,
    ) -> None:
        self._name, self._slow_path, self._programmer = name, slow_path, programmer
        self._clock, self._real_time = clock, real_time
        # Set whenever a punt has been served.
        self.progress = asyncio.Event()
        self.served = 0
        self.packets_sent = 0
        self._queued: asyncio.Queue[Punt] = asyncio.Queue(SECURED_QUEUE)
        self._backlog = Backlog()
        self._behind: set[asyncio.Task[None]] = set()

    async def count_unserved(self, session: Session) -> None:
        """Count the secured packets that were handed over while this controller did not listen."""
        secured, self._backlog = self._slow_path.secured, Backlog()
        while not self._queued.empty():
            self._queued.get_nowait()
        if secured.protections:
            lost = 0
            with suppress(Disconnected, P4mplsError):  # It has no pipeline yet.
                lost = await counters.not_handed_back(session)
            if lost > secured.kept:
                self._slow_path.drops["no_controller"] += lost - secured.kept
            secured.kept = lost

    async def serve(self, session: Session) -> None:
        bfd = self._slow_path.bfd
        try:
            async for punt in session.punts():
                is_early = punt.reason in _NEED_RECOVERY and not self._programmer.is_read.is_set()
                if not (self._real_time and (is_early or punt.reason in SECURED)):
                    if not bfd.peerings or bfd.claims(punt):
                        await self._serve_one(session, punt)
                    elif not self._backlog.offer(punt):
                        self._slow_path.drops[punt.reason.text] += 1
                elif not self._queued.full():
                    self._queued.put_nowait(punt)
                elif is_early:
                    self._slow_path.drops[punt.reason.text] += 1
                else:
                    self._slow_path.secured.shed()
        finally:
            for task in self._behind:
                task.cancel()

    async def serve_passed_on(self, session: Session, punt: Punt) -> None:
        """A punt that came by way of the worker."""
        await self._serve_one(session, punt)

    async def serve_queued(self, session: Session) -> None:
        await self._programmer.is_read.wait()
        while True:
            await self._serve_one(session, await self._queued.get())
            await asyncio.sleep(0)

    async def serve_backlog(self, session: Session) -> None:
        while True:
            for _ in range(BACKLOG_IN_A_ROW):
                await self._serve_one(session, await self._backlog.take())
            await asyncio.sleep(0)

    async def run_timers(self, session: Session) -> None:
        while True:
            await asyncio.sleep(TICK_SECONDS)
            await self.carry_out_soon(session, self._slow_path.tick(self._clock()))

    async def carry_out(self, session: Callable[[], Session], effects: Effects) -> None:
        """Change the tables, and then send the packets. `session` may raise Disconnected."""
        if keys := self._programmer.want(effects):
            await self._programmer.write_learned(session(), keys)
        if effects.packets:
            await self._send(session(), effects.packets)

    async def carry_out_soon(
        self, session: Session, effects: Effects, is_punt: bool = False, in_turn: bool = False
    ) -> None:
        """If the write is slow, only the packets that pass through the tables wait for it.

        With `in_turn`, they also wait for earlier writes.
        """
        keys, packets = self._programmer.want(effects), effects.packets
        if keys or (in_turn and self._behind and packets):
            write = asyncio.ensure_future(self._programmer.write_learned(session, keys))
            if not self._behind or len(self._behind) >= MOST_WRITES_BEHIND:
                await asyncio.wait([write], timeout=None if self._behind else WRITE_SECONDS)
            if not write.done():
                later = [each for each in packets if each.origin != Origin.DIRECT]
                task = asyncio.create_task(self._finish(session, write, later, is_punt))
                self._behind.add(task)
                task.add_done_callback(self._behind.discard)
                await self._send(session, (p for p in packets if p.origin == Origin.DIRECT))
                return
            write.result()
        await self._send(session, packets)
        self._count(is_punt)

    async def _finish(
        self, session: Session, write: asyncio.Future[None], later: list[PacketOut], is_punt: bool
    ) -> None:
        try:
            await write
            await self._send(session, later)
        except Exception as error:
            self._programmer.in_doubt.set()
            if not isinstance(error, Disconnected):
                log.exception("%s: could not write what was learned", self._name)
        self._count(is_punt)

    async def _serve_one(self, session: Session, punt: Punt) -> None:
        if not self._real_time:
            await self.carry_out(lambda: session, self._slow_path.handle(punt, self._clock()))
            self._count(True)
            return
        try:
            effects = self._slow_path.handle(punt, self._clock())
        except Exception:
            # A fault of the controller's own must not let one packet stop it.
            self._slow_path.drops["controller_fault"] += 1
            if self._slow_path.drops["controller_fault"] == 1:
                # A secured tunnel's clear text does not belong in a log.
                shown = punt.reason if punt.secured or punt.reason in SECURED else punt
                log.exception("%s: could not handle %s", self._name, shown)
            effects = Effects()
        await self.carry_out_soon(session, effects, True, punt.reason == Reason.NEIGHBOR_UNRESOLVED)

    async def _send(self, session: Session, packets: Iterable[PacketOut]) -> None:
        for packet in packets:
            self.packets_sent += 1
            await session.send(packet)

    def _count(self, is_punt: bool) -> None:
        if is_punt:
            self.served += 1
            self.progress.set()
