"""Looks for damage in a store's file, without writing to it."""

import sqlite3
from contextlib import closing
from pathlib import Path

from p4mpls.errors import P4mplsError

# The fact that only a backup has: its time and its checksum.
SEAL = "backup"

_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_OURS = {"objects", "revisions", "deltas", "displaced_ids", "facts"}
# SQLite checks its pages' structure, but not what they say. Each query finds a row that is wrong.
_QUERIES = {
    "the object {} is not JSON": "SELECT path FROM objects WHERE NOT json_valid(body)",
    "the fact {} is not JSON": "SELECT name FROM facts WHERE NOT json_valid(value)",
    "a backup's seal has the name {}": f"""
        SELECT name FROM facts WHERE name != '{SEAL}' AND value GLOB '{{"time_ns": *'""",
    "revision {} has text that is not JSON": """
        SELECT revision FROM deltas
        WHERE NOT (json_valid(coalesce(old, 0)) AND json_valid(coalesce(new, 0)))""",
    "the object {} differs from its last revision": """
        SELECT path FROM (SELECT path, new, max(revision) FROM deltas GROUP BY path)
        LEFT JOIN objects USING (path) WHERE body IS NOT new""",
}


class Damaged(P4mplsError):
    """A store or a backup is not as it was written."""


def require_sound(path: Path) -> None:
    """For a store that is about to be used, and that no one else has open. It need not exist."""
    if not path.exists():
        return
    if cause := damage_in(path):
        raise Damaged(
            f"the store {path} is damaged: {cause}. It is left as it is. Bring a backup back with"
            " `p4mpls restore --replace`, or move its folder away to start from the network file"
        )
    if is_backup(path):
        raise P4mplsError(
            f"{path} is a backup, and would give out ESP's nonces again as a store;"
            " move it away, and give it to `p4mpls restore`"
        )


def damage_in(path: Path) -> str | None:
    """The first that is found. Other faults, such as a newer format, are for `Store` to name."""
    if not path.stat().st_size:
        return "the file is empty"
    try:
        with closing(reading(path)) as database:
            (said,) = database.execute("PRAGMA integrity_check(1)").fetchone()
            if said != "ok":
                return _printable(said.splitlines()[-1])
            schema = dict(database.execute("SELECT name, sql FROM sqlite_master"))
            if len(lacking := _OURS - schema.keys()) == 1:
                return f"it lacks the table {min(lacking)}"
            if not lacking and not str(schema).isascii():
                return "its schema is not text"
            for cause, query in _QUERIES.items():
                if row := database.execute(query).fetchone():
                    return cause.format(_printable(str(row[0])))
    except sqlite3.Error as error:
        if getattr(error, "sqlite_errorcode", 0) & 255 in _DAMAGE:
            return _printable(str(error))
    except UnicodeError:  # SQLite's own message quotes the damage.
        return "its schema is not text"
    return None


def is_backup(path: Path) -> bool:
    try:
        with closing(reading(path)) as database:
            return bool(database.execute("SELECT 1 FROM facts WHERE name = ?", (SEAL,)).fetchone())
    except sqlite3.Error:
        return False


def reading(path: Path) -> sqlite3.Connection:
    """With no journal beside it, the file is whole, and SQLite need not make one to read it."""
    has_journal = any(Path(f"{path}-{kind}").exists() for kind in ("wal", "journal"))
    mode = "mode=ro" if has_journal else "mode=ro&immutable=1"
    database = sqlite3.connect(f"{path.absolute().as_uri()}?{mode}", uri=True)
    database.text_factory = lambda data: data.decode(errors="replace")
    return database


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text[:200])
