"""However a network came about, its entries are those of a fresh plan, and no id is left over."""

import random

import pytest

from generated import network
from p4mpls.entries.plan import Plan
from p4mpls.entries.planning import endpoints
from p4mpls.model.network import P4Runtime
from p4mpls.rib.rib import Rib
from p4mpls.service.draft import document
from p4mpls.service.failures import Failure
from p4mpls.service.paths import locate
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system import loops
from support import network_file, planned


@pytest.mark.parametrize("seed", range(6))
def test_edits_equal_a_fresh_plan(seed):
    chance, config = random.Random(seed), network(seed)
    sizes = planned(config)[1].sizes
    away = {"s": P4Runtime(address="unix:/dev/null")}

    def body_like(service, ref):
        body = document(service.objects, ref)
        return {key: value for key, value in body.items() if ref.kind != "route" or key != "prefix"}

    async def run(store):
        async with running_service(network_file(config), store, given=away) as service:
            refs = [locate(path) for path, _ in store.objects() if path.count("/") > 2]
            bodies = {ref: body_like(service, ref) for ref in refs}

            def stage(draft):
                for ref in chance.sample(refs, chance.randint(1, 3)):
                    other = chance.choice([each for each in refs if each.kind == ref.kind])
                    if draft.exists(ref) and chance.random() < 0.3:
                        draft.delete(ref)
                    else:
                        draft.put(ref, bodies[other if ref.kind in ("route", "label") else ref])

            for _ in range(80):
                try:
                    await service.change(stage, "", dry_run=chance.random() < 0.2)
                except Failure as error:
                    assert error.status in (409, 422)
                agent, switches = service.agent("s"), service.objects.network().switches
                routing, ids = Rib("s", switches["s"]), store.displaced_ids("s")
                fresh = Plan(routing, sizes, endpoints(switches), ids)
                assert agent.plan.entries == fresh.entries
                assert agent.plan.numbering() == fresh.numbering()
                assert agent.adopt(agent.plan) == set()
            assert store.revision > 10

    with open_store(None) as store:
        loops.run(run(store))
