"""Ids are those of release 0.1.0, or an upgrade would renumber a running switch.

The golden values come from that release's code: see tests/upgrades.py. Never change them.
"""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from p4mpls.entries.next_hops import factor_of
from p4mpls.entries.spelling import spell
from p4mpls.p4runtime import released
from p4mpls.service.fleet import Fleet
from p4mpls.service.objects import Objects
from p4mpls.service.paths import restore
from p4mpls.service.proposal import loaded
from p4mpls.service.store import Store
from support import ROOT

STORES = ROOT / "tests/stores"
GOLDEN = json.loads((STORES / "0.1.0-ids.json").read_text("utf-8"))
KINDS = ("vrf", "space", "interface", "tunnel", "neighbor", "next_hop", "group")


@pytest.fixture(scope="module")
def plans(tmp_path_factory):
    """Of the release's store: with its displaced ids, and without them."""
    path = tmp_path_factory.mktemp("store") / "released"
    with closing(sqlite3.connect(path)) as database:
        database.executescript((STORES / "0.1.0.sql").read_text("utf-8"))
    with closing(Store(str(path))) as store:
        objects = Objects(restore(*row) for row in store.objects())
        given = objects.network(), objects.allocations(), Fleet(store, Path("net.yaml"), {})
        return [loaded(*given, ids).starts["s"][0] for ids in (store.displaced_ids, lambda _: {})]


@pytest.mark.parametrize("kind", KINDS)
def test_keys_have_the_released_spelling_and_ids(plans, kind):
    assert plans[0].numbering()[kind] == GOLDEN["ids"][kind]


@pytest.mark.parametrize("kind", KINDS)
def test_a_displaced_id_is_known_by_its_stored_spelling(plans, kind):
    ((text, number),) = GOLDEN["displaced"][kind].items()
    assert plans[0].kinds[kind].all_displaced() == {text: number}
    assert plans[1].numbering()[kind] == GOLDEN["ids"][kind] | {text: number - 1}


def test_groups_spread_flows_by_the_released_factors(plans):
    factors = {spell(group): factor_of(plans[0], group) for group in plans[0].groups.refs}
    assert factors == GOLDEN["factors"]


def test_the_released_pipeline_is_known_by_its_cookie():
    assert GOLDEN["cookie"] == released.COOKIE
