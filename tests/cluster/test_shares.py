"""How switches are shared out, and what a node holds of those that are not its own."""

import random
from collections import Counter
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest

from clusters import Switches
from p4mpls.check.load import validate
from p4mpls.cluster import leases
from p4mpls.cluster.holding import Holding, Step
from p4mpls.cluster.keys import SharedNonces
from p4mpls.cluster.leases import MOST_MOVED, Lease, Member, View
from p4mpls.cluster.membership import Membership
from p4mpls.rib.network import Change, Ribs, ribs_of
from p4mpls.service.database import Unavailable
from p4mpls.service.objects import Objects, digest_in_order, split_network
from p4mpls.service.postgresql import PostgresStore
from postgres import postgres  # noqa: F401


@pytest.fixture
def store(postgres):  # noqa: F811
    with closing(PostgresStore(url := postgres.database())) as made:
        made.url = url
        yield made


def add_node(store, life):
    store.database.run("INSERT INTO nodes VALUES (?, ?, '', '', '', now())", life, life)


@pytest.mark.parametrize("seed", range(30))
def test_shares_become_even_with_the_fewest_moves(seed):
    choose = random.Random(seed)
    members = {life: Member(life, life, "", "", "") for life in "abcde"[: choose.randint(1, 5)]}
    starts = [None, *choose.sample(list(members), choose.randint(1, len(members)))]
    held = {f"s{n}": Lease(choose.choice(starts), 0) for n in range(choose.randrange(200))}
    view, released = View(members, held, 1), 0
    even, odd = divmod(len(held), len(members))
    loads = sorted(view.loads().values(), reverse=True)
    too_many = sum(max(0, load - even - (rank < odd)) for rank, load in enumerate(loads))
    while busy := [life for life in members if any(view.moves(life))]:
        wanted, spare = view.moves(life := choose.choice(busy))
        assert len(spare) <= MOST_MOVED and all(held[name].life is None for name in wanted)
        held |= dict.fromkeys(wanted, Lease(life, 0)) | dict.fromkeys(spare, Lease(None, 0))
        released += len(spare)
    assert not view.held_by(None) and set(view.loads().values()) <= {even, even + 1}
    assert released == too_many


def test_a_node_holds_no_route_that_its_switches_do_not_need(store):
    data = Switches(Path("/x"), 4).network()
    data["vpns"]["red"]["sites"], data["vpns"]["blue"]["sites"] = ["pe0", "pe1"], ["pe2", "pe3"]
    for n, switch in enumerate(data["switches"].values()):
        for port, vrf in ((1, "red"), (3, "blue")):
            switch["routes"].append(
                {"prefix": f"20.{n}.0.0/16", "vrf": vrf, "via": f"10.{port}.{n}.1"}
            )
        switch["labels"] = {label: {"pop": True, "vrf": "red"} for label in (100, 900_001)}
    network = validate(data)[0]
    store.seed(
        "", ((r.path, each.text) for r, each in split_network(network)), {}, "f", digest_in_order
    )
    whole, objects, ribs, holding = ribs_of(network), Objects(), Ribs(served=frozenset()), Holding()
    for served, partner, vrf in (("pe0", "pe1", "red"), ("pe3", "pe2", "blue")):
        step = Step(holding, frozenset([served]), is_whole=not holding.served)
        step.gather(store.database, objects)
        changes, change = step.changes(objects), Change(ribs)
        change.serve(step.served)
        change.apply({ref: new and new.model for ref, new in changes.items()})
        objects.change(changes)
        ribs, holding = change.after, step.after
        held = Counter((r.switch, r.name[0]) for r, _ in objects.all() if r.kind == "route")
        assert held == {(partner, vrf): 1, **{(served, v): 1 for v in ("default", "red", "blue")}}
        assert [r.switch for r, _ in objects.all() if r.name == (None, 100)] == [served]
        routes = {name: set(rib.route_table.slots) for name, rib in ribs.switches.items()}
        assert routes.pop(served) == set(whole.switches[served].route_table.slots)
        assert {name: len(slots) for name, slots in routes.items() if slots} == {partner: 1}
        assert ribs.meshes.labels == whole.meshes.labels


def test_only_a_lease_holder_gets_a_higher_election_id(store):
    database = store.database
    for life in "ab":
        add_node(store, life)
    first = leases.grant(database, {"s/1": "a"})["s/1"]
    assert leases.grant(database, {"s/1": "b"}) == leases.grant(database, {"t": "gone"}) == {}
    assert leases.outbid(database, "a", "s/1", far_ahead := 2 * first) == far_ahead + 1
    database.run("DELETE FROM nodes WHERE life = 'a'")
    assert leases.grant(database, {"s/1": "b"}) == {"s/1": far_ahead + 2}
    assert leases.outbid(database, "a", "s/1", far_ahead + 2) is None


def test_a_node_that_was_removed_can_write_nothing(store):
    (member := Membership(store.url, "a", "", "", "")).enlist(store)
    add_node(store, member.me.life)
    store.set_facts({"memory/s": 1})
    store.database.run("DELETE FROM nodes")
    with pytest.raises(Unavailable, match="has lost its place"):
        store.set_facts({"memory/s": 2})
    assert store.fact("memory/s") == 1


def test_nodes_never_share_a_nonce_whatever_their_clocks_say(store):
    store.set_facts({"nonces": (ahead := 1 << 63)})
    nodes, blocks = [SharedNonces(), SharedNonces()], []
    for each in nodes * 2:
        each.top_up(store.database)
        blocks += [each._next_block() for _ in range(3)]
    blocks.sort()
    assert all(end <= start for (_, end), (start, _) in pairwise(blocks))
    assert blocks[0][0] == ahead and blocks[-1][1] <= store.fact("nonces")
    nodes[0]._next_block()
    with pytest.raises(Unavailable, match="used up its nonces"):
        nodes[0].take()


def test_the_index_finds_the_same_far_ends():
    ribs = ribs_of(validate(Switches(Path("/x"), 4).network())[0])
    tunnels = [each for rib in ribs.switches.values() for each in rib.switch.tunnels.values()]
    ends = list(map(ribs.indexed().far_end, tunnels))
    assert ends == list(map(ribs.far_end, tunnels)) and len(set(ends)) == 24
