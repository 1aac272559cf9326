"""However a network came about, it forwards as a fresh load of it does, and no id is left over."""

import random
from collections import Counter

import pytest

from changing import START, RandomChanges
from p4mpls.check.load import NetworkFile, validate
from p4mpls.entries.plan import Plan
from p4mpls.model.network import P4Runtime
from p4mpls.rib.network import ribs_of
from p4mpls.service import proposal
from p4mpls.service.draft import document
from p4mpls.service.failures import Failure
from p4mpls.service.objects import NETWORK
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system import loops
from support import ROOT

AWAY = dict.fromkeys("abc", P4Runtime(address="unix:/dev/null"))


def assert_as_if_fresh(service):
    network, faults = validate(document(service.objects, NETWORK))
    assert [fault for fault in faults if not fault.warning] == []
    ribs = ribs_of(network, service.objects.allocations())
    assert service.fleet.agents.keys() == ribs.switches.keys()
    assert dict(service.store.objects()) == {r.path: each.text for r, each in service.objects.all()}
    for name, rib in ribs.switches.items():
        agent, ids = service.agent(name), service.store.displaced_ids(name)
        plan, fresh = agent.plan, Plan(rib, agent.plan.sizes, ribs.endpoints, ids)
        assert plan.entries == fresh.entries == agent.reconciler.wanted
        assert plan.numbering() == fresh.numbering()
        assert {k: n.refs for k, n in plan.kinds.items()} == {
            k: n.refs for k, n in fresh.kinds.items()
        }
        assert ids == {k: d for k, n in fresh.kinds.items() if (d := n.all_displaced())}
        assert plan.watched == fresh.watched and +plan.ledger.used == +fresh.ledger.used
        assert len(plan.routing.resolutions) == len(rib.resolutions)
        assert plan.routing.underlays == rib.underlays and plan.routing.vrfs == rib.vrfs


def run_changes(seed, steps, given, after_each):
    """Return how often each kind of change was made."""
    chance, made = random.Random(seed), Counter()
    changes, file = RandomChanges(chance), NetworkFile(ROOT / "test", validate(START)[0], [])

    async def run(store):
        async with running_service(file, store, given=given) as service:
            for _ in range(steps):
                before, is_dry = store.revision, chance.random() < 0.1
                try:
                    if chance.random() < 0.03:
                        changes.kinds = ["rollback"]
                        revision = chance.choice(store.revisions(before + 1, 20))[0]
                        await service.rollback(revision, lambda draft: None, is_dry)
                    else:
                        await service.change(changes.stage, "", is_dry)
                except Failure as error:
                    assert error.status in (404, 409, 422), error
                made.update(changes.kinds if store.revision > before else ())
                await after_each(service)

    with open_store(None) as store:
        loops.run(run(store))
    return made


@pytest.mark.parametrize("seed", range(4))
def test_changes_of_every_kind_equal_a_fresh_load(seed, monkeypatch):
    # Odd seeds make most changes as large ones are made: on copies, in a thread.
    monkeypatch.setattr(proposal, "MOST_IN_PLACE", 2 if seed % 2 else proposal.MOST_IN_PLACE)

    async def compare(service):
        assert_as_if_fresh(service)

    made = run_changes(seed, 250, AWAY, compare)
    assert made.keys() >= set(RandomChanges.KINDS), made


def test_the_switches_follow():
    async def compare(service):
        for agent in service.fleet.agents.values():
            await agent.ready.wait()
            if agent.in_sync:
                assert await agent.session.read() == agent.plan.entries
                compared.append(agent.name)

    compared = []
    run_changes(99, 100, {}, compare)
    assert len(compared) > 200
