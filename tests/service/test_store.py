"""One suite for both stores, and then what only one of them has."""

import sqlite3
import threading
from contextlib import ExitStack, closing
from itertools import count
from pathlib import Path

import pytest

from p4mpls.errors import P4mplsError
from p4mpls.service.failures import NotStored
from p4mpls.service.store import MIGRATIONS, Delta, Store
from postgres import PASSWORD, postgres  # noqa: F401

STORES = Path(__file__).parents[1] / "stores"
KINDS = ("sqlite", "postgresql")
ODD = "'; -- %s ? \\ \t\n é 😀"


@pytest.fixture
def opener(request, tmp_path):
    """Opens a new store of a kind; or, given one, the same store once more."""
    numbers, places = count(), {}

    def open_one(kind, read_only=False):
        if isinstance(kind, Store):
            kind, place = places[kind]
        elif kind == "sqlite":
            kind, place = Store, str(tmp_path / f"a store?{next(numbers)}")
        else:
            place = request.getfixturevalue("postgres").database()
            from p4mpls.service.postgresql import PostgresStore as kind
        made = stack.enter_context(closing(kind(place, read_only)))
        places[made] = kind, place
        return made

    with ExitStack() as stack:
        yield open_one


@pytest.fixture(params=KINDS)
def store(request, opener):
    return opener(request.param)


def fill(store):
    store.commit("one", [Delta("z", None, "1"), Delta("a/B", None, ODD)], {}, {"f": [ODD]})
    ids = {("s", "hop", ODD * 500): 7}
    store.commit(ODD, [Delta("z", "1", "2"), Delta("a/a", None, "3")], ids, {}, "alice")
    store.commit("three", [Delta("a/B", ODD, None)], {}, {})
    store.retract(store.commit("refused", [Delta("z", "2", "9")], {}, {}))


def test_it_keeps_objects_revisions_ids_and_facts(store, opener):
    fill(store)
    for each in (store, opener(store), opener(store, read_only=True)):
        assert (each.revision, each.objects()) == (3, [("z", "2"), ("a/a", "3")])
        assert [(r.number, r.note, r.changes, r.author) for r in each.history(3, 9)] == [
            (2, ODD, 2, "alice"),
            (1, "one", 2, None),
        ]
        assert each.revisions(9, 1) == [each.history(9, 1)[0][:4]]
        assert each.deltas(2, "", 9) == [("a/a", None, "3"), ("z", "1", "2")]
        assert each.deltas(2, "a/a", 1) == [("z", "1", "2")]
        assert each.as_of(1) == {"z": "1", "a/a": None, "a/B": ODD}
        assert each.displaced_ids("s") == {"hop": {ODD * 500: 7}}
        assert (each.fact("f"), each.fact("g")) == ([ODD], None)


def test_pages_are_in_the_order_of_bytes(store):
    paths = ["a/B", "a/a", "a/a-b", "a/a/b", "a/é"]
    store.commit("", [Delta(path, None, "0") for path in ("a", "a0", *paths[::-1])], {}, {})
    assert [path for path, _ in store.page("a/", "", 9)] == paths
    assert [path for path, _ in store.page("a/", "a\0x", 2)] == paths[2:4]


def test_a_retraction_leaves_no_trace_but_its_number(store):
    fill(store)
    before = list(store.dump())[1:]
    ids = {("s", "hop", ODD * 500): None, ("s", "hop", "new"): 8}
    store.retract(store.commit("no", [Delta("a/a", "3", "4"), Delta("q", None, "1")], ids, {}))
    assert list(store.dump())[1:] == before
    store.commit("yes", [], {}, {"f": None})
    assert (store.revision, store.fact("f")) == (6, None)


def test_a_commit_is_whole_or_nothing(store):
    fill(store)
    before = list(store.dump())
    with pytest.raises(NotStored, match="nothing was changed"):
        store.commit("twice", [Delta("q", None, "1")] * 2, {}, {"f": 1})
    with pytest.raises(TypeError):
        store.commit("no JSON", [Delta("q", None, "1")], {}, {"f": object()})
    assert (store.revision, list(store.dump())) == (3, before)


def test_a_seed_is_a_first_revision(store):
    store.seed("first", iter([("b", "1"), ("a", "2")]), {("s", "k", "n"): 1}, "sum", dict)
    assert list(store.fact("sum").items()) == [("a", "2"), ("b", "1")] == store.objects()[::-1]
    assert store.as_of(0) == {"a": None, "b": None}
    assert store.revisions(9, 9)[0][2:] == ("first", 2)


def test_pruning_keeps_the_newest_revisions_and_the_way_back_to_them(store):
    fill(store)
    objects, back = store.objects(), store.as_of(2)
    assert (store.prune(3), store.prune(2), store.prune(2)) == (0, 1, 0)
    assert [row.number for row in store.history(9, 9)] == [3, 2]
    assert (store.objects(), store.as_of(2), store.deltas(1, "", 9)) == (objects, back, [])


@pytest.mark.parametrize("kind", KINDS)
def test_a_dump_loads_into_either_kind(store, opener, kind):
    fill(store)
    dumped, other = list(store.dump()), opener(kind)
    with pytest.raises(P4mplsError, match="no table named 'marks'"):
        other.load([*dumped, ("marks", (1, 1))])
    other.load(dumped)
    assert (other.revision, list(other.dump())) == (3, dumped)
    other.commit("next", [], {}, {})
    assert other.revision == 5
    with pytest.raises(P4mplsError, match="not empty"):
        other.load(dumped)


def test_a_dump_is_of_one_moment(store, opener):
    fill(store)
    before, dump = list(store.dump()), opener(store, read_only=True).dump()
    first = next(dump)
    store.commit("meanwhile", [Delta("z", "2", "3")], {}, {"f": 0})
    assert [first, *dump] == before


@pytest.mark.parametrize("name", ["0.1.0", "format-1", "format-2"])
def test_a_store_of_each_format_is_read_as_it_is_and_migrates_whole(tmp_path, name):
    with closing(sqlite3.connect(path := tmp_path / "store")) as database:
        database.executescript((STORES / f"{name}.sql").read_text())
        revisions = database.execute("SELECT number, time, note, changes FROM revisions").fetchall()
    written = path.read_bytes()
    with closing(Store(str(path), read_only=True)) as store:
        dumped = list(store.dump())
    assert path.read_bytes() == written
    with closing(Store(str(path))) as store:
        assert list(store.dump()) == dumped
        assert store.revisions(1000, 1000)[::-1] == revisions
        assert store.history(1000, 1)[0].author == ("admin" if name == "format-2" else None)
        store.commit("next", [], {}, {}, "bob")
        assert store.history(1000, 1)[0].author == "bob"


def test_the_newest_format_has_a_kept_store():
    assert (STORES / f"format-{len(MIGRATIONS)}.sql").exists()


def test_postgresql_gives_writers_one_line_of_revisions(opener):
    stores = [first := opener("postgresql"), opener(first), opener(first)]

    def write(store):
        for number in range(20):
            store.commit("", [Delta(f"{id(store)}/{number}", None, "0")], {}, {})

    threads = [threading.Thread(target=write, args=[each]) for each in stores]
    [thread.start() for thread in threads], [thread.join() for thread in threads]
    assert [row.number for row in first.history(99, 99)] == list(range(60, 0, -1))


def test_postgresql_is_unavailable_while_it_is_away_and_loses_nothing(opener, postgres):  # noqa: F811
    fill(store := opener("postgresql"))
    before = list(store.dump())
    postgres.stop(crash=True)
    try:
        with pytest.raises(NotStored, match="cannot be reached") as raised:
            store.commit("lost", [], {}, {})
    finally:
        postgres.start()
    assert raised.value.status == 503
    assert list(store.dump()) == before


def test_postgresql_that_is_not_ours_is_refused_and_no_error_has_the_password(postgres):  # noqa: F811
    from p4mpls.service.postgresql import PostgresStore

    def prepared(statement, has_store=False):
        url = postgres.database()
        if has_store:
            PostgresStore(url).close()
        with postgres.connect(url.partition("@/")[2].partition("?")[0]) as connection:
            connection.execute(statement)
        return url

    good, where = postgres.url("postgres"), f"?host={postgres.folder}"
    for url, words in {
        prepared("CREATE SCHEMA p4mpls CREATE TABLE theirs (x int)"): "other program",
        prepared("UPDATE p4mpls.marks SET format = 99", has_store=True): "use a newer one",
        postgres.database("ENCODING LATIN1 TEMPLATE template0"): "needs UTF8",
        postgres.url("absent"): "does not exist",
        postgres.url("postgres", password=PASSWORD + "x"): "authentication failed",
        good + "&nonsense=1": "is not like",
        f"postgresql://p4mpls:{PASSWORD}@/postgres{where}": "is not like",
        "postgresql://p4mpls:x@s3cret@%2Fabsent/postgres": "is not like",
        f"postgresql://p4mpls:s3cret%@/postgres{where}": "is not like",
        good.replace("postgresql", "mysql"): "is not like",
    }.items():
        with pytest.raises(P4mplsError, match=words) as raised:
            PostgresStore(url)
        assert "s3cret" not in str(raised.value)
