"""Runs one switch's BFD timers, which need a finer clock than the slow path's others."""

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any

from p4mpls.p4runtime.session import Session
from p4mpls.protocols.bfd.sessions import BfdSessions
from p4mpls.service.punts import PuntServer
from p4mpls.slowpath.punt import Effects

# A controller that stops says so this often, in case a packet is lost.
PARTINGS, PARTING_SECONDS = 3, 0.04


async def with_bfd(
    work: Coroutine[Any, Any, None],
    bfd: BfdSessions,
    punts: PuntServer,
    session: Session,
    clock: Callable[[], float],
) -> None:
    """Run the timers beside the `work` of a connection, until either fails.

    When this is cancelled, the peers are first asked to wait for the next controller. The work goes
    on meanwhile, since gRPC closes a stream as soon as its reader is cancelled.
    """
    tasks = [asyncio.create_task(job) for job in (work, _run_timers(bfd, punts, session, clock))]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    except asyncio.CancelledError:
        parting = asyncio.create_task(_part(bfd))
        while not parting.done():
            with suppress(asyncio.CancelledError):  # Each caller above cancels once more.
                await asyncio.wait([parting])
        raise
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _run_timers(
    bfd: BfdSessions, punts: PuntServer, session: Session, clock: Callable[[], float]
) -> None:
    loop, wake = asyncio.get_running_loop(), asyncio.Event()
    bfd.on_sooner = wake.set
    bfd.set_parting(False)
    while True:
        if bfd.peerings:
            await session.ask_for_bundles()
        bfd.step(clock(), effects := Effects())
        wake.clear()
        await punts.carry_out_soon(session, effects)
        due = bfd.next_timer()
        alarm = None if due is None else loop.call_later(max(0, due - clock()), wake.set)
        try:
            await wake.wait()
        finally:
            if alarm:
                alarm.cancel()


async def _part(bfd: BfdSessions) -> None:
    for _ in range(PARTINGS):
        if bfd.set_parting(True):
            await asyncio.sleep(PARTING_SECONDS)
