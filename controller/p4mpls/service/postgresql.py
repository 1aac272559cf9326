"""The store in PostgreSQL, which the nodes of a cluster share. It lies in the schema `p4mpls`."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.service.database import Database, InDoubt, Unavailable
from p4mpls.service.store import TABLES, Store

# Says of a row of `objects` that it is a switch's settings. An index has just those.
IS_SWITCH = "path ~ '^switches/[^/]+$'"
# The first half of each advisory lock's key; and the second halves.
LOCKS = 0x50344D50
MIGRATING, CHANGING = range(2)
# How long a commit that was cut off waits for the database, to learn what became of it.
DOUBT_SECONDS = 10.0

# As SQLite's: add a step, and never edit one. Texts are ordered by their bytes, as there.
MIGRATIONS = [
    f"""
    CREATE TABLE marks (format integer NOT NULL, last_number bigint NOT NULL);
    INSERT INTO marks VALUES (0, 0);
    CREATE TABLE objects (path text COLLATE "C" PRIMARY KEY, body text NOT NULL, rowid bigserial);
    CREATE INDEX switches ON objects (path) WHERE {IS_SWITCH};
    CREATE TABLE revisions (number bigint PRIMARY KEY, time float8 NOT NULL, note text NOT NULL,
                            changes bigint NOT NULL, author text);
    CREATE TABLE deltas (revision bigint, path text COLLATE "C", old text, new text,
                         PRIMARY KEY (revision, path));
    CREATE TABLE displaced_ids (switch text COLLATE "C" NOT NULL, kind text COLLATE "C" NOT NULL,
                                name text COLLATE "C" NOT NULL, number bigint NOT NULL);
    CREATE UNIQUE INDEX displaced ON displaced_ids (switch, kind, md5(name));
    CREATE TABLE facts (name text COLLATE "C" PRIMARY KEY, value text NOT NULL);
    CREATE TABLE nodes (name text PRIMARY KEY, life text NOT NULL UNIQUE, address text NOT NULL,
                        url text NOT NULL, key text NOT NULL, expires timestamptz NOT NULL);
    CREATE TABLE leases (switch text COLLATE "C" PRIMARY KEY, election bigint NOT NULL,
                         life text REFERENCES nodes (life) ON DELETE SET NULL);
    """,
]


class PostgresStore(Store):
    """The same store, in a database that others may write too.

    A call raises Unavailable while the database is away, and works again once it is back.
    """

    def __init__(self, url: str, read_only: bool = False) -> None:
        self._url, self.database = url, Database(url)
        # The number and the time of the revision that is being made.
        self._making = 0, 0.0
        self.name, self._turn, self._tables = self.database.name, self.database.turn, TABLES
        # Called first in each write. It raises if the writer has lost its right to write.
        self.fence: Callable[[Database], None] = lambda database: None
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._migrate(read_only)
            self.revision = self.latest()
            on_failure.pop_all()

    def close(self) -> None:
        self.database.close()

    def living_nodes(self) -> list[str]:
        return [name for (name,) in self._rows("SELECT name FROM nodes WHERE expires > now()")]

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        with self._turn, self.database.transaction("ISOLATION LEVEL REPEATABLE READ, READ ONLY"):
            yield

    def _add_revision(self, note: str, changes: int, author: str | None) -> int:
        query = """
            WITH next AS (UPDATE marks SET last_number = last_number + 1 RETURNING last_number)
            INSERT INTO revisions SELECT last_number, extract(epoch FROM now()), ?, ?, ? FROM next
            RETURNING number, time"""
        self._making = self._rows(query, note, changes, author)[0]
        return int(self._making[0])

    def _set_objects(self, bodies: Mapping[str, str | None]) -> None:
        if gone := [path for path, body in bodies.items() if body is None]:
            self._run("DELETE FROM objects WHERE path = ANY(?)", gone)
        if kept := {path: body for path, body in bodies.items() if body is not None}:
            query = """
                INSERT INTO objects (path, body) SELECT * FROM unnest(%b::text[], %b::text[])
                ON CONFLICT (path) DO UPDATE SET body = excluded.body"""
            self._run(query, list(kept), list(kept.values()))

    def _last_number(self) -> int:
        return int(self._one("SELECT last_number FROM marks"))

    def _set_last_number(self, number: int) -> None:
        self._run("UPDATE marks SET last_number = ?", number)

    def _run(self, query: str, *values: Any) -> int:
        return self.database.run(query, *values)

    def _run_each(self, query: str, rows: Iterable[Sequence[Any]]) -> int:
        return sum(self._run(query, *row) for row in rows)

    def _set_facts(self, facts: Mapping[str, Any]) -> None:
        if gone := [name for name, value in facts.items() if value is None]:
            self._run("DELETE FROM facts WHERE name = ANY(?)", gone)
        super()._set_facts({name: value for name, value in facts.items() if value is not None})

    def _insert(self, table: str, rows: Iterable[Sequence[Any]]) -> int:
        with self.database.cursor() as cursor:
            with cursor.copy(f"COPY {table} ({TABLES[table][0]}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
            return cursor.rowcount

    def _stream(self, query: str) -> Iterator[Any]:
        self._run(f"DECLARE stream NO SCROLL CURSOR FOR {query}")
        while rows := self._rows("FETCH 5000 FROM stream"):
            yield from rows
        self._run("CLOSE stream")

    def _rows(self, query: str, *values: Any) -> list[Any]:
        """No text here can have a NUL. So one that has, in a cursor, is ordered like its start."""
        given = (each.partition("\0")[0] if isinstance(each, str) else each for each in values)
        return self.database.rows(query, *given)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._turn:
            self._making = 0, 0.0
            try:
                with self.database.transaction():
                    self.fence(self.database)
                    yield
            except InDoubt:
                # Any other write is made again in full, if its maker takes it for lost.
                was_made = self._was_made(*self._making) if self._making[0] else False
                if was_made is None:
                    raise
                if not was_made:
                    raise Unavailable(f"the store {self.name} was lost") from None

    def _was_made(self, number: int, stamp: float) -> bool | None:
        """What became of a commit that got no answer. None, if the database does not say in time.

        Its session, if that lives on, has the row of `marks` locked; so the query waits for it.
        """
        deadline = time.monotonic() + DOUBT_SECONDS
        query = "SELECT FROM revisions WHERE number = ? AND time = ?"
        with closing(Database(self._url, silence=DOUBT_SECONDS)) as asker:
            while time.monotonic() < deadline:
                with suppress(Unavailable):
                    asker.rows("SELECT FROM marks FOR SHARE")
                    return bool(asker.run(query, number, stamp))
                time.sleep(0.1)
        return None

    def _migrate(self, read_only: bool) -> None:
        if self._format() == len(MIGRATIONS):
            return
        if read_only:
            raise P4mplsError(f"{self.name} has no store of this release's format")
        if (encoding := self._one("SHOW server_encoding")) != "UTF8":
            raise P4mplsError(f"{self.name} has the encoding {encoding}, and a store needs UTF8")
        with self.database.transaction():
            self._rows("SELECT pg_advisory_xact_lock(?, ?)", LOCKS, MIGRATING)
            if not self._one("SELECT count(*) FROM pg_namespace WHERE nspname = 'p4mpls'"):
                self._run("CREATE SCHEMA p4mpls")
            for steps in MIGRATIONS[self._format() :]:
                self._run(f"{steps} UPDATE marks SET format = format + 1")

    def _format(self) -> int:
        query = "SELECT tablename FROM pg_tables WHERE schemaname = 'p4mpls'"
        if not (tables := self._rows(query)):
            return 0
        if ("marks",) not in tables:
            raise P4mplsError(f"the schema p4mpls of {self.name} is some other program's")
        if (version := int(self._one("SELECT format FROM marks"))) > len(MIGRATIONS):
            raise P4mplsError(
                f"{self.name} has format {version}, and this p4mpls knows formats up to"
                f" {len(MIGRATIONS)}; use a newer one"
            )
        return version
