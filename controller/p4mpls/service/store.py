"""The network, its revisions and what was learned, in one SQLite file.

`Store` is also the interface: `postgresql.py` keeps the same tables, by the same queries.
"""

import fcntl
import hashlib
import json
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from p4mpls.errors import P4mplsError
from p4mpls.service.damage import require_sound
from p4mpls.service.failures import NotStored

FILE_NAME = "p4mpls.sqlite"
_APPLICATION = 0x50344D50

# The format's version is the length of this list. Each step leads from one version to the next, so
# add a step and never edit one.
MIGRATIONS = [
    """
    CREATE TABLE objects (path TEXT NOT NULL UNIQUE, body TEXT NOT NULL);
    CREATE TABLE revisions (number INTEGER PRIMARY KEY AUTOINCREMENT, time REAL NOT NULL,
                            note TEXT NOT NULL, changes INTEGER NOT NULL);
    CREATE TABLE deltas (revision INTEGER NOT NULL, path TEXT NOT NULL, old TEXT, new TEXT,
                         PRIMARY KEY (revision, path)) WITHOUT ROWID;
    CREATE TABLE displaced_ids (switch TEXT NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL,
                                number INTEGER NOT NULL, PRIMARY KEY (switch, kind, name))
                                WITHOUT ROWID;
    CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL) WITHOUT ROWID;
    """,
    "ALTER TABLE revisions ADD COLUMN author TEXT;",
]

# What a dump has: each table's columns, and the order of its rows.
TABLES = {
    "objects": ("path, body", "rowid"),
    "revisions": ("number, time, note, changes, author", "number"),
    "deltas": ("revision, path, old, new", "revision, path"),
    "displaced_ids": ("switch, kind, name, number", "switch, kind, name"),
    "facts": ("name, value", "name"),
}
# A dump's first row has this for its table, and the highest revision number ever given out.
LAST_NUMBER = "last_number"

_IN_ORDER = "SELECT path, body FROM objects ORDER BY path"

# By switch, kind and name. None deletes.
IdChanges = dict[tuple[str, str, str], int | None]
# Objects' paths and texts.
Rows = Iterable[tuple[str, str]]
# A table's name, and one of its rows.
Dumped = tuple[str, Sequence[Any]]


class Delta(NamedTuple):
    """One object's text before and after a revision. None is no object."""

    path: str
    old: str | None
    new: str | None


class Revision(NamedTuple):
    """One revision: when it was made, how many objects it changed, and with which token."""

    number: int
    time: float
    note: str
    changes: int
    author: str | None


def default_folder(network_file: Path) -> Path:
    base = os.environ.get("XDG_STATE_HOME", "")
    home = Path(base) if os.path.isabs(base) else Path(os.path.expanduser("~/.local/state"))
    real = network_file.resolve()
    return home / "p4mpls" / f"{real.stem[:40]}-{hashlib.sha256(bytes(real)).hexdigest()[:16]}"


@contextmanager
def open_store(folder: Path | None) -> Iterator["Store"]:
    """With no folder, the store is in memory."""
    if folder is None:
        yield Store(":memory:")
        return
    with locked(folder):
        require_sound(folder / FILE_NAME)
        with closing(Store(str(folder / FILE_NAME))) as store:
            yield store


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Makes the folder if need be, and keeps other controllers out of it."""
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        lock = os.open(folder / "lock", os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
    except OSError as error:
        raise P4mplsError(f"cannot keep state in {folder}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            cause = "stop it, or give this one another --state"
            raise P4mplsError(
                f"another controller is using the store in {folder}; {cause}"
            ) from None
        yield
    finally:
        os.close(lock)


class Store:
    """The controller's database.

    Any thread may call it. Calls take turns, so one may wait for a large commit.

    One that is `read_only` may be opened while a controller runs. It keeps its format.
    """

    def __init__(self, name: str, read_only: bool = False) -> None:
        self.name, self._turn, self._tables = name, threading.RLock(), TABLES
        where = f"{Path(name).absolute().as_uri()}?mode=ro" if read_only else name
        try:
            with ExitStack() as on_failure:
                self._db = sqlite3.connect(
                    where, isolation_level=None, check_same_thread=False, uri=read_only
                )
                on_failure.callback(self.close)
                self._migrate(read_only)
                self.revision = self.latest()
                on_failure.pop_all()
        except sqlite3.Error as error:
            raise P4mplsError(f"cannot open the store {name}: {error}") from None

    def close(self) -> None:
        with self._turn:
            self._db.close()

    def latest(self) -> int:
        """The newest revision. `revision` is the newest that this object has made or opened."""
        return int(self._one("SELECT coalesce(max(number), 0) FROM revisions"))

    def objects(self) -> list[tuple[str, str]]:
        """In the order in which they were made."""
        try:
            return self._rows("SELECT path, body FROM objects ORDER BY rowid")
        except sqlite3.Error as error:
            raise P4mplsError(f"cannot read the store {self.name}: {error}") from None

    def page(self, prefix: str, after: str, limit: int) -> list[tuple[str, str]]:
        """Objects whose path has this prefix, which ends in a slash."""
        query = "SELECT path, body FROM objects WHERE path > ? AND path < ? ORDER BY path LIMIT ?"
        return self._rows(query, prefix + after, prefix[:-1] + "0", limit)

    def revisions(self, before: int, limit: int) -> list[tuple[int, float, str, int]]:
        return [row[:4] for row in self.history(before, limit)]

    def history(self, before: int, limit: int) -> list[Revision]:
        """The same, with their authors."""
        query = f"SELECT {self._tables['revisions'][0]} FROM revisions WHERE number < ?"
        rows = self._rows(f"{query} ORDER BY number DESC LIMIT ?", before, limit)
        return [Revision(*row) for row in rows]

    def deltas(self, revision: int, after: str, limit: int) -> list[Delta]:
        query = "SELECT path, old, new FROM deltas WHERE revision = ? AND path > ? ORDER BY path"
        return [Delta(*row) for row in self._rows(f"{query} LIMIT ?", revision, after, limit)]

    def as_of(self, revision: int) -> dict[str, str | None]:
        """What the objects that have changed since then were."""
        query = "SELECT path, old FROM deltas WHERE revision > ? ORDER BY revision DESC"
        return dict(self._rows(query, revision))

    def displaced_ids(self, switch: str) -> dict[str, dict[str, int]]:
        found: dict[str, dict[str, int]] = {}
        query = "SELECT kind, name, number FROM displaced_ids WHERE switch = ?"
        for kind, name, number in self._rows(query, switch):
            found.setdefault(kind, {})[name] = number
        return found

    def fact(self, name: str) -> Any:
        rows = self._rows("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(rows[0][0]) if rows else None

    def set_facts(self, facts: Mapping[str, Any]) -> None:
        with self._transaction():
            self._set_facts(facts)

    def set_ids(self, ids: IdChanges) -> None:
        with self._transaction():
            self._set_ids(ids)

    def commit(
        self,
        note: str,
        deltas: list[Delta],
        ids: IdChanges,
        facts: Mapping[str, Any],
        author: str | None = None,
    ) -> IdChanges:
        """When this returns, a new revision is on disk. Return what `retract` needs."""
        with self._transaction():
            number = self._add_revision(note, len(deltas), author)
            self._insert("deltas", ((number, *delta) for delta in deltas))
            self._set_objects({delta.path: delta.new for delta in deltas})
            self._set_facts(facts)
            earlier = self._set_ids(ids)
        self.revision = number
        return earlier

    def seed(
        self, note: str, bodies: Rows, ids: IdChanges, fact: str, digest: Callable[[Rows], str]
    ) -> None:
        """A commit into a store with no objects, which never holds all of them in memory.

        The `fact` gets their `digest`, which is given them in the order of their paths.
        """
        with self._transaction():
            number = self._add_revision(note, self._insert("objects", bodies), None)
            query = "INSERT INTO deltas SELECT ?, path, NULL, body FROM objects ORDER BY path"
            self._run(query, number)
            self._set_facts({fact: digest(self._stream(_IN_ORDER))})
            self._set_ids(ids)
        self.revision = number

    def retract(self, ids: IdChanges) -> None:
        """Take the last revision back. Its number is not used again."""
        with self._transaction():
            self._set_objects(self.as_of(self.revision - 1))
            self._run("DELETE FROM deltas WHERE revision = ?", self.revision)
            self._run("DELETE FROM revisions WHERE number = ?", self.revision)
            self._set_ids(ids)
            latest = self.latest()
        self.revision = latest

    def prune(self, keep: int) -> int:
        """Forget all but the newest revisions, and return how many went.

        The network can still go back to each that is left.
        """
        if keep < 1:
            raise ValueError("the newest revision must be kept")
        with self._transaction():
            query = "SELECT number FROM revisions ORDER BY number DESC LIMIT 1 OFFSET ?"
            if not (rows := self._rows(query, keep)):
                return 0
            self._run("DELETE FROM deltas WHERE revision <= ?", rows[0][0])
            return self._run("DELETE FROM revisions WHERE number <= ?", rows[0][0])

    def dump(self) -> Iterator[Dumped]:
        """All that it holds, as of one moment. Use it up, or close it, in the one thread."""
        with self.snapshot():
            yield LAST_NUMBER, (self._last_number(),)
            for table, (columns, order) in self._tables.items():
                for row in self._stream(f"SELECT {columns} FROM {table} ORDER BY {order}"):
                    yield table, row

    def load(self, dumped: Iterable[Dumped]) -> None:
        """Fill an empty store from any store's dump: with all of it or, on any error, nothing."""
        with self._transaction():
            last = self._last_number()
            if any(self._one(f"SELECT EXISTS (SELECT * FROM {table})") for table in TABLES):
                raise P4mplsError(f"the store {self.name} is not empty")
            for table, rows in groupby(dumped, lambda each: each[0]):
                if table == LAST_NUMBER:
                    last = max(last, *(row[0] for _, row in rows))
                elif table in TABLES:
                    self._insert(table, (row for _, row in rows))
                else:
                    raise P4mplsError(f"a store has no table named {table!r}")
            self._set_last_number(max(last, latest := self.latest()))
        self.revision = latest

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """What is read within it is of one moment, whoever writes meanwhile."""
        with self._turn:
            try:
                self._db.execute("BEGIN")
                yield
            except sqlite3.Error as error:
                raise P4mplsError(f"cannot read the store {self.name}: {error}") from None
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def _add_revision(self, note: str, changes: int, author: str | None) -> int:
        number = self._last_number() + 1
        self._insert("revisions", [(number, time.time(), note, changes, author)])
        return number

    def _set_objects(self, bodies: Mapping[str, str | None]) -> None:
        gone = ((path,) for path, body in bodies.items() if body is None)
        self._run_each("DELETE FROM objects WHERE path = ?", gone)
        self._run_each(
            "INSERT INTO objects (path, body) VALUES (?, ?)"
            " ON CONFLICT (path) DO UPDATE SET body = excluded.body",
            (row for row in bodies.items() if row[1] is not None),
        )

    def _set_facts(self, facts: Mapping[str, Any]) -> None:
        if facts:
            self._run_each("DELETE FROM facts WHERE name = ?", ((name,) for name in facts))
            self._insert("facts", ((k, json.dumps(v)) for k, v in facts.items() if v is not None))

    def _set_ids(self, ids: IdChanges) -> IdChanges:
        earlier: IdChanges = dict.fromkeys(ids)
        query = (
            "DELETE FROM displaced_ids WHERE switch = ? AND kind = ? AND name = ? RETURNING number"
        )
        if ids and self._one("SELECT EXISTS (SELECT * FROM displaced_ids)"):
            for where in ids:
                for (number,) in self._rows(query, *where):
                    earlier[where] = number
        if rows := [(*where, number) for where, number in ids.items() if number is not None]:
            self._insert("displaced_ids", rows)
        return earlier

    def _one(self, query: str) -> Any:
        return self._rows(query)[0][0]

    # What follows is SQLite's own.

    def _last_number(self) -> int:
        return int(self._one("SELECT coalesce(max(seq), 0) FROM sqlite_sequence"))

    def _set_last_number(self, number: int) -> None:
        self._run("DELETE FROM sqlite_sequence")
        self._run("INSERT INTO sqlite_sequence VALUES ('revisions', ?)", number)

    def _run(self, query: str, *values: Any) -> int:
        return self._db.execute(query, values).rowcount

    def _run_each(self, query: str, rows: Iterable[Sequence[Any]]) -> int:
        return self._db.executemany(query, rows).rowcount

    def _insert(self, table: str, rows: Iterable[Sequence[Any]]) -> int:
        columns = TABLES[table][0]
        marks = "?" + ", ?" * columns.count(",")
        return self._run_each(f"INSERT INTO {table} ({columns}) VALUES ({marks})", rows)

    def _stream(self, query: str) -> Iterator[Any]:
        return self._db.execute(query)

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._turn:
            return self._db.execute(query, values).fetchall()

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._turn:
            try:
                self._db.execute("BEGIN IMMEDIATE")
                yield
                self._db.execute("COMMIT")
            except sqlite3.Error as error:
                raise NotStored(
                    f"nothing was changed, since the store cannot be written: {error}"
                ) from None
            finally:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")

    def _migrate(self, read_only: bool) -> None:
        version, owner = self._one("PRAGMA user_version"), self._one("PRAGMA application_id")
        if owner != _APPLICATION and self._one("SELECT count(*) FROM sqlite_master"):
            raise P4mplsError(f"{self.name} is some other program's database")
        if version > len(MIGRATIONS):
            raise P4mplsError(
                f"{self.name} has format {version}, and this p4mpls knows formats up to"
                f" {len(MIGRATIONS)}; use a newer one"
            )
        if read_only:
            if version == 1:
                self._tables = TABLES | {
                    "revisions": ("number, time, note, changes, NULL", "number")
                }
            return
        for setting in ("journal_mode = WAL", "synchronous = FULL", "cache_size = -2000"):
            self._db.execute(f"PRAGMA {setting}")
        for number, steps in enumerate(MIGRATIONS[version:], version + 1):
            marks = f"PRAGMA user_version = {number}; PRAGMA application_id = {_APPLICATION};"
            self._db.executescript(f"BEGIN; {steps} {marks} COMMIT;")
