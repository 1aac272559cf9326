"""What keeps BFD's packets and a failover's writes from waiting behind other work."""

import asyncio
from contextlib import asynccontextmanager

import pytest
from finsy.proto import p4r

from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.session import connect
from p4mpls.p4runtime.tables import call, key
from p4mpls.service.backlog import MOST_OF_A_REASON, Backlog
from p4mpls.system import loops
from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime import bundles, service
from p4mpls_switch.switch import running_switch
from rig import CORE, NOWHERE, SITE, arriving, datagram, switch
from support import planned

PLAN, PIPELINE = planned(switch())


@asynccontextmanager
async def connected(folder):
    async with (
        asyncio.timeout(240),
        running_switch(f"unix:{folder}/s") as running,
        connect(P4Runtime(address=running.address), codec_for(PIPELINE)) as session,
    ):
        await session.bid(1)
        await session.election()
        await session.ensure_pipeline(PIPELINE)
        assert not await session.write([Update(k, None, new) for k, new in PLAN.entries.items()])
        yield running, session


def test_packets_go_many_to_a_message_and_keep_their_order(tmp_path, monkeypatch):
    unrouted = arriving(SITE, datagram("10.1.0.1", NOWHERE[4]))[:-2]
    frames, sizes, pack = [unrouted + n.to_bytes(2) for n in range(600)], [], bundles.pack
    monkeypatch.setattr(bundles, "pack", lambda some: sizes.append(len(some)) or pack(some))

    async def main():
        async with connected(tmp_path) as (running, session):
            left, punts = asyncio.Queue(), session.punts()
            running.deliver = lambda port, frame: left.put_nowait(frame)
            await session.ask_for_bundles()
            await session.send(PacketOut(frames[0], Origin.DIRECT, CORE))
            assert await left.get() == frames[0]
            for frame in frames:
                running.inject(SITE, frame)
            assert [(await anext(punts)).frame for _ in frames] == frames
            for frame in frames:
                await session.send(PacketOut(frame, Origin.DIRECT, CORE))
            assert [await left.get() for _ in frames] == frames

    loops.run(main())
    assert sizes == [0, 0, 256, 256, 88, 256, 256, 88]


@pytest.mark.parametrize("value", [b"\0\0", b"\0\0\0\5abc", b"\0\0\0\1\xff", bytes(4 * 257)])
def test_a_faulty_bundle_is_refused(value):
    other = bundles.pack([])
    other.value = value
    with pytest.raises(Refusal, match="bundle"):
        bundles.unpack(other, p4r.PacketOut)


def test_a_flood_of_one_kind_of_punt_starves_no_other():
    async def main():
        backlog, ping = Backlog(), Punt(b"", Reason.FOR_SWITCH)
        taken = [backlog.offer(ping) for _ in range(MOST_OF_A_REASON + 1)]
        assert taken.count(False) == 1 and backlog.offer(Punt(b"", Reason.NEIGHBOR_DISCOVERY))
        return [(await backlog.take()).reason for _ in range(3)]

    assert loops.run(main()) == [Reason.FOR_SWITCH, Reason.NEIGHBOR_DISCOVERY, Reason.FOR_SWITCH]


def test_a_failovers_write_overtakes_an_audits_read_and_a_route_does_not(tmp_path, monkeypatch):
    take = call("take", next_hop=1, swaps=0, to_group=0, upstream=0)
    member = Update(key("member", group=1, buckets=(0, 6)), None, take)
    route = Update(key("route_v4", vrf=9, prefix=(1, 32)), None, call("deliver"))
    paused, released = asyncio.Event(), asyncio.Event()

    class Pausing:
        """asyncio, for a read that stands still at its first break."""

        async def sleep(self, _):
            paused.set()
            await released.wait()

    async def main():
        async with connected(tmp_path) as (_, session):
            monkeypatch.setattr(service, "ENTITIES_PER_REPLY", 1)
            monkeypatch.setattr(service, "asyncio", Pausing())
            reading = asyncio.create_task(session.read())
            await paused.wait()
            waiting = asyncio.create_task(session.write([route]))
            assert not await session.write([member])
            assert not waiting.done()
            released.set()
            assert await reading == PLAN.entries and not await waiting

    loops.run(main())
