"""Punts are served while an audit, a change or a commit is held up."""

import asyncio
import threading
from ipaddress import ip_address

import pytest
from scapy.all import ARP, Ether
from test_failed_changes import LAN, assert_agreement, routes, serving

from p4mpls.model.links import Neighbor
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.p4runtime.session import Session
from p4mpls.service.store import Store

GATEWAY, MAC = Neighbor("lan", ip_address("10.0.128.1")), "02:00:00:00:00:09"


async def gateway_asks(agent):
    """Its request passes through the switch. The answer is sent, and its address is written."""
    sent = agent.packets_sent
    request = Ether(src=MAC, dst="ff:ff:ff:ff:ff:ff") / ARP(
        hwsrc=MAC, psrc=str(GATEWAY.address), pdst="10.0.0.1"
    )
    await agent.session.send(PacketOut(bytes(request), Origin.WIRE, port=1))
    async with asyncio.timeout(30):
        while agent.packets_sent == sent or not any(
            key.table == "neighbor_port" for key in await _read(agent.session)
        ):
            await asyncio.sleep(0.01)


_scan = Session.scan


async def _read(session):
    return [key async for key, _ in _scan(session)]


def test_during_an_audit(monkeypatch):
    async def work(service, agent):
        await service.change(routes(range(5)), "")
        has_read, may_end = asyncio.Event(), asyncio.Event()

        async def slow_scan(session):
            async for entry in _scan(session):
                yield entry
            has_read.set()
            await may_end.wait()

        monkeypatch.setattr(Session, "scan", slow_scan)
        audit = asyncio.ensure_future(agent.reconciler.audit(agent.session))
        await has_read.wait()
        await gateway_asks(agent)
        await service.change(routes(range(5, 10)), "")
        writes = agent.reconciler.writes
        may_end.set()
        # What it read is out of date, and it must not take that for damage.
        assert await audit == [] and agent.reconciler.surprises == 0
        assert agent.reconciler.writes == writes
        await assert_agreement(service, 10)

    serving(LAN, work)


@pytest.mark.parametrize("size", [5, 400])
@pytest.mark.parametrize("held", ["commit", "write"])
def test_during_a_change(held, size, monkeypatch):
    began, may_end = threading.Event(), threading.Event()
    set_objects, write = Store._set_objects, Session.write

    def slow_commit(*arguments):
        began.set()
        may_end.wait(60)
        set_objects(*arguments)

    async def slow_write(session, updates):
        if updates[0].key.table == "next_hop" and not began.is_set():
            began.set()
            await asyncio.to_thread(may_end.wait, 60)
        return await write(session, updates)

    async def work(service, agent):
        await service.change(routes(range(1)), "")
        if held == "commit":
            monkeypatch.setattr(Store, "_set_objects", slow_commit)
        else:
            monkeypatch.setattr(Session, "write", slow_write)
        change = asyncio.ensure_future(service.change(routes(range(1, size)), ""))
        await asyncio.to_thread(began.wait, 60)
        try:
            await gateway_asks(agent)
        finally:
            may_end.set()
        await change
        async with asyncio.timeout(30):
            while not agent.in_sync:
                await asyncio.sleep(0.01)
        assert GATEWAY in agent.slow_path.neighbors.learned
        await assert_agreement(service, size)

    serving(LAN, work)
