from itertools import permutations

import pytest

from p4mpls.p4runtime.reconciler import Reconciler
from p4mpls.p4runtime.tables import call, key
from p4mpls.system import loops
from rig import EASTWARD, over_lsp, switch
from support import TARGETS, on_bench, planned

NETWORKS = [
    switch(),
    switch("ipip", 6),
    over_lsp(switch(labels={400: {"pop": True, **EASTWARD}}), [7]),
    switch(
        "mpls-gre",
        labels={
            400: {"paths": [{"pop": True, **EASTWARD}, {"swap": 41, "tunnel": "t"}]},
            500: {"replicate": [{"pop": True, "interface": "site"}, {"swap": 51, **EASTWARD}] * 2},
        },
        key=7,
        rate_limit=8,
    )
    | {"ttl_mode": "pipe"},
]
# The tables in which an argument's value must have an entry.
REFERENTS = {
    "next_hop": ["next_hop"],
    "neighbor": ["neighbor_port", "neighbor_mac"],
    "tunnel": ["tunnel_path", "tunnel_mtu", "tunnel"],
    "interface": ["link_mtu"],
}


class Switch:
    """Applies each batch backwards, and requires that no entry ever refers to a missing one."""

    def __init__(self, entries=(), room=10**6):
        self.entries, self.room = dict(entries), room

    async def read(self):
        return dict(self.entries)

    async def write(self, updates):
        refused = {}
        for index, (where, old, new) in reversed(list(enumerate(updates))):
            assert self.entries.get(where) == old
            if not new:
                del self.entries[where]
            elif old or sum(k.table == "label" for k in self.entries) < self.room:
                self.entries[where] = new
            else:
                refused[index] = "full"
            for action in self.entries.values():
                for name, value in action.arguments:
                    is_group = name == "next_hop" and value >> 23
                    for table in ["group"] if is_group else REFERENTS.get(name, ()):
                        assert key(table, **{name: value}) in self.entries, (where, table)
        return refused


@pytest.mark.parametrize("first, second", list(permutations(range(len(NETWORKS)), 2)))
def test_nothing_dangles_on_the_way(first, second):
    tables = Switch()
    for index in (first, second, first):
        wanted = planned(NETWORKS[index])[0].entries
        assert loops.run(Reconciler(wanted).audit(tables)) == []
        assert tables.entries == wanted


def test_a_full_table():
    def labels(*numbers):
        return {key("label", label=n): call("end_lsp", vrf=0, opaque=0) for n in numbers}

    tables = Switch(labels(16, 17), room=2)
    assert loops.run(Reconciler(labels(18, 19)).audit(tables)) == []
    assert tables.entries == labels(18, 19)
    assert loops.run(Reconciler(labels(18, 19, 20)).audit(tables)) == ["label(label=20): full"]


@pytest.mark.parametrize("target", TARGETS)
def test_a_then_b_then_a_on_a_real_switch(target):
    async def work(bench, _):
        session = bench.agent.session
        for config in (*NETWORKS, NETWORKS[0], NETWORKS[-1]):
            wanted = planned(config)[0].entries
            assert await Reconciler(wanted).audit(session) == []
            assert await session.read() == wanted
        again = Reconciler(wanted)
        await again.audit(session)
        assert again.writes == 0

    on_bench(NETWORKS[0], work, target)
