"""Host interfaces: each joins one VRF of a switch to the kernel's TCP, for a BGP speaker."""

import asyncio
import logging
from collections.abc import AsyncIterator, Set
from contextlib import asynccontextmanager, closing, suppress

from p4mpls.model.values import Address
from p4mpls.p4runtime.session import Disconnected
from p4mpls.service.agent import Agent
from p4mpls.slowpath.punt import Effects
from p4mpls.system.taps import Tap

log = logging.getLogger(__name__)

# So many packets are sent before the event loop gets its turn.
_BURST = 32
# So many can wait in a tap.
_QUEUE = 1000
_FAREWELL_SECONDS = 1.0


class HostInterface:
    """A tap that has the switch's addresses in one VRF, and reaches only that VRF's peers."""

    def __init__(self, agent: Agent, vrf: str, tap: Tap) -> None:
        self._agent, self._vrf, self._tap = agent, vrf, tap
        self.enter, self.write = tap.enter, tap.write

    def configure(self, addresses: Set[Address], sources: dict[Address, Address]) -> None:
        """A failure here must not fail the change. The next change tries again."""
        try:
            self._tap.configure(addresses, sources)
        except OSError as error:
            name = self._agent.name
            log.error("%s: cannot set up the host interface of %r: %s", name, self._vrf, error)

    async def send_forever(self) -> None:
        loop, is_readable = asyncio.get_running_loop(), asyncio.Event()
        while True:
            loop.add_reader(self._tap.descriptor, is_readable.set)
            try:
                await is_readable.wait()
            finally:
                loop.remove_reader(self._tap.descriptor)
            is_readable.clear()
            await self.send(_BURST)

    async def send(self, most: int) -> None:
        """While the switch is away, packets are lost, and TCP sends them again."""
        peerings = self._agent.slow_path.peerings
        packets = (peerings.outgoing(self._vrf, each) for each in self._tap.read(most))
        with suppress(Disconnected):
            await self._agent.carry_out(Effects([each for each in packets if each]))


@asynccontextmanager
async def host_interface(agent: Agent, vrf: str) -> AsyncIterator[HostInterface]:
    """It follows the agent's plan. Raises P4mplsError if no namespace may be made.

    A child process that calls its `enter` has the VRF's peers as its whole network.
    """
    making = asyncio.ensure_future(asyncio.to_thread(Tap))
    try:
        tap = await asyncio.shield(making)
    except asyncio.CancelledError:
        making.add_done_callback(_close_unused)
        raise
    with closing(tap):
        host = HostInterface(agent, vrf, tap)
        agent.slow_path.peerings.attach(vrf, host)
        sending = asyncio.create_task(host.send_forever())
        sending.add_done_callback(_report)
        try:
            yield host
        finally:
            agent.slow_path.peerings.detach(vrf, host)
            sending.cancel()
            await asyncio.wait([sending])
            # A peer that hears of the end keeps the routes for the restart time, and calls again.
            with suppress(TimeoutError):
                async with asyncio.timeout(_FAREWELL_SECONDS):
                    await host.send(_QUEUE)


def _close_unused(making: asyncio.Future[Tap]) -> None:
    if not (making.cancelled() or making.exception()):
        making.result().close()


def _report(task: asyncio.Task[None]) -> None:
    if not task.cancelled():
        log.error("a host interface has stopped sending", exc_info=task.exception())
