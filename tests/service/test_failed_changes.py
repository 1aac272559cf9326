"""Whatever fails in a change, the store, the controller and the switch agree afterwards."""

import json
import shutil
import sqlite3
from ipaddress import ip_address

import pytest

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Neighbor
from p4mpls.p4runtime.session import Session
from p4mpls.service.agent import Agent
from p4mpls.service.failures import Conflict, NotStored
from p4mpls.service.paths import locate
from p4mpls.service.startup import running_service
from p4mpls.service.store import Store, open_store
from p4mpls.slowpath.punt import Effects
from p4mpls.system import loops
from p4mpls.system.shipped import PREBUILT
from support import network_file

LAN = {"interfaces": {"lan": {"port": 1, "addresses": "10.0.0.1/16"}}}


def serving(config, work):
    async def run(store):
        async with running_service(network_file(config), store) as service:
            await service.agent("s").ready.wait()
            await work(service, service.agent("s"))

    with open_store(None) as store:
        loops.run(run(store))


def routes(numbers):
    """Each has a gateway of its own."""

    def stage(draft):
        for n in numbers:
            path = f"/v1/switches/s/vrfs/default/routes/11.{n >> 8}.{n & 255}.0/24"
            draft.put(locate(path), {"via": str(ip_address("10.0.128.1") + n)})

    return stage


async def assert_agreement(service, count):
    agent, stored = service.agent("s"), dict(service.store.objects())
    assert stored == {ref.path: each.text for ref, each in service.objects.all()}
    assert sum("/routes/" in path for path in stored) == count
    assert len(list(agent.plan.routing.routes())) == count
    found = await agent.session.read()
    assert found == agent.reconciler.wanted and agent.plan.entries.items() <= found.items()
    first, last = int(ip_address("11.0.0.0")), int(ip_address("12.0.0.0"))
    starts = [dict(key.match)["prefix"][0] for key in found if key.table == "route_v4"]
    assert sum(first <= start < last for start in starts) == count


@pytest.fixture
def with_tofinos_sizes(tmp_path):
    """The software pipeline, with the sizes that the chip has for the tables that both have."""
    shutil.copytree(PREBUILT / "v1model", folder := tmp_path / "pipeline")
    small, info = (
        json.loads((PREBUILT / t / "p4info.json").read_text()) for t in ("tna", "v1model")
    )
    sizes = {table["preamble"]["alias"]: table["size"] for table in small["tables"]}
    for table in info["tables"]:
        table["size"] = sizes.get(table["preamble"]["alias"], table["size"])
    (folder / "p4info.json").write_text(json.dumps(info))
    return LAN | {"p4runtime": {"pipeline": str(folder)}}


@pytest.mark.parametrize("at_once", [700, 50])
def test_configured_entries_evict_learned_ones(with_tofinos_sizes, at_once):
    async def work(service, agent):
        neighbors, effects = agent.slow_path.neighbors, Effects()
        assert agent.plan.sizes["neighbor_mac"] == 4096
        for n in range(3500):
            host = Neighbor("lan", ip_address("10.0.1.0") + n)
            neighbors.learn(host, (2 << 40 | n).to_bytes(6), agent.clock(), effects)
        await agent.carry_out(effects)
        assert len(neighbors.learned) == 3500
        for start in range(0, 700, at_once):
            await service.change(routes(range(start, start + at_once)), "")
        await assert_agreement(service, 700)
        assert len(neighbors.learned) == 4095 - 700
        for gateway in agent.plan.gateways:
            neighbors.learn(gateway, b"\2" * 6, agent.clock(), effects := Effects())
            await agent.carry_out(effects)
        assert agent.plan.gateways <= neighbors.learned.keys() and agent.in_sync
        await assert_agreement(service, 700)

        with pytest.raises(Conflict, match="room for 4,095 neighbours"):
            await service.change(routes(range(700, 4200)), "")
        assert len(neighbors.learned) == 4095
        await assert_agreement(service, 700)

    serving(with_tofinos_sizes, work)


def _raise(error):
    def fail(original, *arguments):
        raise error

    return fail


def _raise_afterwards(original, *arguments):
    original(*arguments)
    raise RuntimeError("a fault")


async def _refuse(original, session, updates):
    return dict.fromkeys(range(len(updates)), "RESOURCE_EXHAUSTED: full")


FAULTS = {
    "the trial": (Plan, "update", 1, _raise_afterwards, RuntimeError),
    "the store": (Store, "_set_objects", 1, _raise(sqlite3.OperationalError("full")), NotStored),
    "the agent": (Agent, "adopt", 1, _raise_afterwards, RuntimeError),
    "a first write": (Session, "write", 1, _refuse, Conflict),
    "a later write": (Session, "write", 2, _refuse, Conflict),
}


@pytest.mark.parametrize("size", [1, 400])
@pytest.mark.parametrize("where", FAULTS)
def test_a_change_that_fails_leaves_nothing_behind(where, size, monkeypatch):
    owner, name, fatal_call, fail, error = FAULTS[where]
    original, calls = getattr(owner, name), []

    def faulty(*arguments):
        calls.append(None)
        return fail(original, *arguments) if len(calls) == fatal_call else original(*arguments)

    async def work(service, agent):
        await service.change(routes(range(10)), "")
        revision = service.store.revision
        monkeypatch.setattr(owner, name, faulty)
        with pytest.raises(error):
            await service.change(routes(range(10, 10 + size)), "")
        assert service.store.revision == revision
        await assert_agreement(service, 10)
        await service.change(routes(range(10, 10 + size)), "")
        await assert_agreement(service, 10 + size)

    serving(LAN, work)
