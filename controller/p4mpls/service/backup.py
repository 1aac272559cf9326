"""Backs a store up, and restores it.

A backup is an SQLite store, whichever kind it was taken from, so the migrations keep old ones
readable. One more fact, its seal, has its time and a checksum.
"""

import hashlib
import json
import os
import secrets
import shutil
import sqlite3
import tempfile
import time
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from p4mpls.errors import P4mplsError
from p4mpls.service.damage import SEAL, Damaged, damage_in, is_backup, reading
from p4mpls.service.store import FILE_NAME, LAST_NUMBER, TABLES, Dumped, Store, locked

if TYPE_CHECKING:
    from p4mpls.service.database import Database

# A store's folder, or its URL in PostgreSQL.
Place = Path | str
_Rows = Generator[Dumped, None, None]

# ESP's nonces follow the clock in nanoseconds, which stays below this until the year 2262.
RESTORED = 1 << 63

_NONCES = "nonces"
_LEAP, _LAST_START = 1 << 52, (1 << 64) - (1 << 56)
_JOURNALS = ("-wal", "-shm", "-journal")


class Summary(NamedTuple):
    """What was copied, from or to which store. `kept` has the files of one that was replaced."""

    store: str
    revision: int
    revisions: int
    objects: int
    kept: Path | None = None


class _Marks(NamedTuple):
    """How far a store has given out nonces and revision numbers."""

    nonces: int = 0
    number: int = 0


def back_up(place: Place, file: Path) -> Summary:
    """The file appears whole or not at all, and takes the place only of another backup."""
    with _file_errors(f"cannot write {file}"):
        if os.path.lexists(file) and not (file.is_file() and is_backup(file)):
            raise P4mplsError(f"{file} exists and is no backup; it is left as it is")
        with closing(_source(place)) as source, _new_file(file.parent) as draft:
            if not source.revision:
                raise P4mplsError(f"the store {source.name} has no network")
            summary = _write(draft, _rows_of(source), source.name)
            if cause := damage_in(draft):
                raise Damaged(f"the store {source.name} is damaged: {cause}. No backup was made")
            _seal(draft)
            _put_in_place(draft, file)
    return summary


def restore(file: Path, place: Place, replace: bool = False) -> Summary:
    """All or nothing. The file may also be a copy of a store's own, or the folder of one."""
    with _file_errors(f"cannot read {file}"):
        file = file / FILE_NAME if file.is_dir() else file
        file.open("rb").close()
        if cause := damage_in(file):
            raise Damaged(f"{file} is damaged, or is no backup: {cause}. Nothing was restored")
        with closing(Store(str(file), read_only=True)) as backup:
            made = _time_of(file, backup)
            if isinstance(place, str):
                return _into_postgresql(backup, made, place, replace)
            with _file_errors(f"cannot restore into {place}"):
                return _into_folder(backup, made, place, replace)


def nonces_after(used: int, made: int, now: int) -> int:
    """Where a restored series starts. `used` is the last nonce known, and `made` the backup's time.

    Nonces that were given out after the backup are not known. Those of a store that was never
    restored are all below RESTORED. Those of an earlier restore started at RESTORED and the time of
    that, and have risen more slowly than the clock. Where the clock is plainly wrong, a leap by
    chance takes its place.
    """
    start = RESTORED + max(now, 0)
    if now <= made or start <= used:
        start = max(start, used) + _LEAP + secrets.randbelow(4 * _LEAP)
    if start > _LAST_START:
        raise P4mplsError("ESP's nonces are nearly used up, so nothing was restored")
    return start


def _source(place: Place) -> Store:
    if isinstance(place, str):
        from p4mpls.service.postgresql import PostgresStore

        return PostgresStore(place, read_only=True)
    with _file_errors(f"cannot read the store in {place}"):
        (path := place / FILE_NAME).open("rb").close()
    if cause := damage_in(path):
        raise Damaged(f"the store {path} is damaged: {cause}. No backup was made")
    return Store(str(path), read_only=True)


def _rows_of(store: Store) -> _Rows:
    """Closing it ends the store's snapshot, which must come before the store is closed."""
    yield from store.dump()


def _write(draft: Path, rows: _Rows, name: str) -> Summary:
    with closing(Store(str(draft))) as copy, closing(rows):
        copy.load(rows)
    return _summary(draft, name)


def _summary(file: Path, name: str) -> Summary:
    query = "SELECT max(number), count(*), (SELECT count(*) FROM objects) FROM revisions"
    with closing(reading(file)) as database:
        return Summary(name, *database.execute(query).fetchone())


def _seal(draft: Path) -> None:
    """It also leaves WAL mode, so that reading it makes no files beside it."""
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.execute("PRAGMA journal_mode = DELETE")
        seal = _seal_of(database, time.time_ns())
        database.execute("INSERT OR REPLACE INTO facts VALUES (?, ?)", (SEAL, json.dumps(seal)))


def _seal_of(database: sqlite3.Connection, made: int) -> dict[str, int | str]:
    """Of the rows as the file has them, so it is the same under any later release."""
    digest = hashlib.sha256(str(made).encode())
    tables = "SELECT name, sql FROM sqlite_master WHERE type = 'table' ORDER BY name"
    for table, definition in database.execute(tables).fetchall():
        digest.update(repr(definition).encode())
        for row in database.execute('SELECT * FROM "{}"'.format(table.replace('"', '""'))):
            if (table, row[0]) != ("facts", SEAL):
                digest.update(json.dumps([table, row], default=repr).encode())
    return {"time_ns": made, "sha256": digest.hexdigest()}


def _time_of(file: Path, backup: Store) -> int:
    """Once its seal is found whole. A plain copy of a store has none."""
    if not backup.revision:
        raise P4mplsError(f"{file} has no network, so nothing was restored")
    with suppress(sqlite3.Error), closing(reading(file)) as database:
        if (seal := backup.fact(SEAL)) is None:
            return int(backup.history(backup.revision + 1, 1)[0].time * 1e9)
        made = seal.get("time_ns", 0) if isinstance(seal, dict) else 0
        if seal == _seal_of(database, made):
            return int(made)
    raise Damaged(f"{file} is damaged: its checksum is wrong. Nothing was restored")


def _restored(backup: Store, made: int, replaced: list[_Marks]) -> _Rows:
    """The backup's rows, with marks beyond those of any store that is `replaced`."""
    used = max(backup.fact(_NONCES) or 0, *(each.nonces for each in replaced), 0)
    start = nonces_after(used, made, time.time_ns())
    yield from ((LAST_NUMBER, (each.number,)) for each in replaced)
    with closing(_rows_of(backup)) as rows:
        yield from (
            (table, row) for table, row in rows if table != "facts" or row[0] not in (SEAL, _NONCES)
        )
    yield "facts", (_NONCES, str(start))


def _into_folder(backup: Store, made: int, folder: Path, replace: bool) -> Summary:
    path = folder / FILE_NAME
    with locked(folder), _new_file(folder) as draft:
        old = [each for end in ("", *_JOURNALS) if (each := Path(f"{path}{end}")).exists()]
        if old and not replace:
            raise P4mplsError(f"{folder} has a store already; --replace puts it aside")
        summary, kept = _write(draft, _restored(backup, made, [_marks_in(path)]), str(path)), None
        if old:
            stamp = time.strftime("replaced-%Y%m%d-%H%M%S-")
            kept = Path(tempfile.mkdtemp(prefix=stamp, dir=folder))
            for each in old:
                _flush(Path(shutil.copy2(each, kept)))
            _flush(kept)
        if os.geteuid() == 0:  # Or the controller, as the folder's owner, could not open them.
            owner = folder.stat()
            for each in (draft, folder / "lock"):
                os.chown(each, owner.st_uid, owner.st_gid, follow_symlinks=False)
        for end in _JOURNALS:  # SQLite would apply them to the new file.
            Path(f"{path}{end}").unlink(missing_ok=True)
        _put_in_place(draft, path)
    return summary._replace(kept=kept)


def _marks_in(path: Path) -> _Marks:
    """As far as they can be read, since the store may be damaged."""

    def read(query: str, most: int) -> int:
        with suppress(sqlite3.Error, ValueError, TypeError), closing(reading(path)) as database:
            if 0 < (number := int(database.execute(query).fetchone()[0])) < most:
                return number
        return 0

    nonces = read(f"SELECT value FROM facts WHERE name = '{_NONCES}'", 1 << 64)
    return _Marks(nonces, read("SELECT seq FROM sqlite_sequence", 10**12))


def _into_postgresql(backup: Store, made: int, url: str, replace: bool) -> Summary:
    from p4mpls.service.postgresql import PostgresStore

    replaced: list[_Marks] = []

    def make_room(database: "Database") -> None:
        """It comes first in the transaction that loads, and no node can join until that ends."""
        database.run(f"LOCK nodes, marks, {', '.join(TABLES)} IN EXCLUSIVE MODE")
        if nodes := ", ".join(map(repr, sorted(store.living_nodes()))):
            raise P4mplsError(f"the store {store.name} is in use; stop its nodes first: {nodes}")
        if store.latest() and not replace:
            raise P4mplsError(f"{store.name} has a store already; --replace overwrites it")
        with suppress(ValueError, TypeError):
            replaced.append(_Marks(int(store.fact(_NONCES))))
        for table in TABLES:
            database.run(f"DELETE FROM {table}")

    with (
        closing(PostgresStore(url)) as store,
        closing(_restored(backup, made, replaced)) as rows,
    ):
        store.fence = make_room
        store.load(rows)
    return _summary(Path(backup.name), store.name)


@contextmanager
def _new_file(folder: Path) -> Iterator[Path]:
    """Only its owner may read it. It goes with the block, unless it has been renamed."""
    with tempfile.TemporaryDirectory(prefix=".p4mpls-", dir=folder) as scratch:
        (path := Path(scratch, FILE_NAME)).touch(0o600)
        yield path


def _put_in_place(draft: Path, path: Path) -> None:
    _flush(draft)
    draft.replace(path)
    _flush(path.parent)


def _flush(path: Path) -> None:
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    finally:
        os.close(handle)


@contextmanager
def _file_errors(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise P4mplsError(f"{what}: {getattr(error, 'strerror', None) or error}") from None
