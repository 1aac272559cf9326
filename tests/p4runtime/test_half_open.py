"""Each end notices when the other dies without closing the connection, but not if it is busy."""

import asyncio
import time
from contextlib import asynccontextmanager

import pytest

from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime import heartbeat
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.session import Disconnected, connect
from p4mpls.service.agent import Agent
from p4mpls.system import loops
from p4mpls.system.processes import switch_process
from p4mpls_switch import switch as server
from p4mpls_switch.p4runtime.service import Service
from relay import Relay
from rig import switch
from support import TARGETS, planned

PLAN, PIPELINE = planned(switch())
ANY_PORT = "127.0.0.1:0"
CONTROLLER_TIMERS = ("INTERVAL_SECONDS", "PATIENCE_SECONDS", "PROBE_SECONDS")
SERVER_TIMERS = ("PING_SECONDS", "PING_TIMEOUT_SECONDS")
# Longer than either end's timers add up to, once they are shortened.
STALL_SECONDS = 2


def test_the_timers_leave_time_to_reconnect_within_15_seconds():
    assert sum(getattr(heartbeat, name) for name in CONTROLLER_TIMERS) <= 10
    assert sum(getattr(server, name) for name in SERVER_TIMERS) <= 10


@pytest.fixture
def short_timers(monkeypatch):
    for module, names in ((heartbeat, CONTROLLER_TIMERS), (server, SERVER_TIMERS)):
        for name in names:
            monkeypatch.setattr(module, name, getattr(module, name) / 8)


async def until(condition):
    async with asyncio.timeout(15):
        while not condition():
            await asyncio.sleep(0.02)


@asynccontextmanager
async def controlling(address, **reach):
    agent = Agent(PLAN, PIPELINE, P4Runtime(address=address, **reach))
    task = asyncio.create_task(agent.run())
    try:
        await asyncio.wait_for(agent.ready.wait(), 120)  # The switch may have to compile.
        yield agent
        assert not task.done()
    finally:
        task.cancel()
        await asyncio.wait([task])


async def entries_at(address):
    async with connect(P4Runtime(address=address), codec_for(PIPELINE)) as session:
        return await session.read()


def test_a_dead_controllers_election_id_is_freed(short_timers):
    async def main():
        async with server.running_switch(ANY_PORT) as device:
            with Relay(device.address) as relay:
                async with controlling(relay.address, election_id=7):
                    await asyncio.sleep(STALL_SECONDS)  # Pings go on, however long it is quiet.
                    assert relay.connections == 1
                    relay.cut(then=None)
                async with asyncio.timeout(15), controlling(device.address, election_id=7) as new:
                    assert await new.session.read() == new.reconciler.wanted

    loops.run(main())


def test_a_switch_that_rebooted_is_filled_again(short_timers):
    async def main():
        async with server.running_switch(ANY_PORT) as old, server.running_switch(ANY_PORT) as new:
            with Relay(old.address) as relay:
                async with controlling(relay.address) as agent:
                    relay.cut(then=new.address)
                    await until(lambda: agent.reconciler.writes >= 2 * len(PLAN.entries))
                    assert await entries_at(new.address) == agent.reconciler.wanted

    loops.run(main())


@pytest.mark.parametrize("target", TARGETS)
def test_a_switch_that_vanished_is_missed_and_taken_back(short_timers, tmp_path_factory, target):
    """The switch still has the dead session when the controller comes back."""
    folder = tmp_path_factory.mktemp("half")
    address = f"unix:{folder}/s"

    async def main():
        async with controlling(relay.address, target=target) as agent:
            relay.cut(then=None)
            write = asyncio.create_task(agent.session.write([]))
            await until(lambda: agent.state == "connecting")
            assert agent.trouble == "the switch does not answer" and not agent.in_sync
            with pytest.raises(Disconnected, match="the connection was closed"):
                await asyncio.wait_for(write, 15)
            relay.cut(then=address)
            await until(lambda: agent.in_sync or agent.refusal)
            assert agent.refusal is None and await agent.session.write([]) == {}

    with switch_process(target, address, {}, folder / "log"), Relay(address) as relay:
        loops.run(main())


@pytest.mark.parametrize("busy", ["switch", "controller"])
def test_neither_end_drops_one_that_is_only_busy(short_timers, monkeypatch, busy):
    beats, answer = [], Service.Capabilities

    async def slowly(*given):
        beats.append(given)
        if len(beats) == stall_at:
            if busy == "switch":
                time.sleep(STALL_SECONDS)
            else:  # The heartbeat is under way when the controller stalls.
                controllers_loop.call_soon_threadsafe(time.sleep, STALL_SECONDS)
                await asyncio.sleep(STALL_SECONDS + 0.1)
        return await answer(*given)

    async def main():
        nonlocal controllers_loop, stall_at
        controllers_loop = asyncio.get_running_loop()
        async with controlling(device.address, election_id=7) as agent:
            session, stall_at = agent.session, len(beats) + 1
            await until(lambda: len(beats) > stall_at + 3)
            assert agent.session is session and await session.write([]) == {}

    controllers_loop = stall_at = None
    monkeypatch.setattr(Service, "Capabilities", slowly)
    with loops.entered_in_background(server.running_switch(ANY_PORT)) as device:
        loops.run(main())
