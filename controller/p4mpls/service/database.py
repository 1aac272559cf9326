"""A connection to PostgreSQL that never hangs for good, and never shows its password."""

import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.service.failures import Failure, NotStored

try:
    import psycopg
    from psycopg.conninfo import conninfo_to_dict
except ImportError:
    raise P4mplsError(
        "a store in PostgreSQL needs psycopg: in a clone, pip install '.[postgresql]'"
    ) from None

# How long the server may be silent in the middle of a statement.
SILENCE_SECONDS = 120.0
_CONNECT_SECONDS = 3
_SECRETS = ("password", "sslpassword")


class Unavailable(NotStored):
    """The database, or a node, cannot be reached just now. Nothing was changed."""

    status = 503


class InDoubt(Failure):
    """The database was lost in the middle of a commit, which it may or may not have made."""

    status = 504


def settings_of(url: str) -> dict[str, Any]:
    """What a URL says. No error quotes it, since a part of it may be the password."""
    with suppress(psycopg.Error, ValueError):
        if url.startswith(("postgresql://", "postgres://")):
            found: dict[str, Any] = conninfo_to_dict(url)
            # After a bare @, / or ? in a password, the rest of it passes for one of these.
            names = (found.get(key, "") for key in ("host", "dbname"))
            ports = found.get("port", "").split(",")
            if "@" not in "".join(names) and all(not port or port.isdecimal() for port in ports):
                return found
    raise P4mplsError(
        "the store's URL is not like postgresql://USER@HOST:PORT/DATABASE;"
        " write @, /, ? and % within a part as %40, %2F, %3F and %25"
    )


def name_of(settings: dict[str, Any]) -> str:
    """The URL as logs and replies have it."""
    user, host, port, database = (settings.get(k, "") for k in ("user", "host", "port", "dbname"))
    where = f"{user}{'@' * bool(user)}{host.replace('/', '%2F')}{':' * bool(port)}{port}"
    return f"postgresql://{where}/{database}"


class _Connection(psycopg.Connection[Any]):
    """Gives up on a server that has fallen silent. TCP does not notice one that is only frozen."""

    has_waited_enough: Callable[[float], bool] = staticmethod(lambda seconds: False)

    def wait(self, gen: Any, *arguments: Any, **options: Any) -> Any:
        def watched() -> Generator[Any, Any, Any]:
            ready, silence, last = None, 0.0, time.monotonic()
            try:
                while True:
                    ready, now = (yield gen.send(ready)), time.monotonic()
                    # A stall of this process is no silence of the server's.
                    silence, last = 0.0 if ready else silence + min(now - last, 0.2), now
                    if not ready and self.has_waited_enough(silence):
                        self.pgconn.finish()
                        raise psycopg.OperationalError("it does not answer")
            except StopIteration as end:
                return end.value

        return super().wait(watched(), *arguments, **options)


class Database:
    """One session, which is opened again after it is lost. Threads take turns with it.

    Queries have `?` for their values, as SQLite's do.
    """

    def __init__(self, url: str, tag: str = "p4mpls", silence: float = SILENCE_SECONDS) -> None:
        self._settings, self.tag, self._silence = settings_of(url), tag, silence
        self.name = name_of(self._settings)
        # While this says so, calls fail at once. A node that knows of an outage sets it.
        self.is_away: Callable[[], bool] = bool
        self._connection: _Connection | None = None
        self._pins = 0
        # Whoever needs it for several calls in a row holds this.
        self.turn = threading.RLock()

    def close(self) -> None:
        with self.turn:
            if self._connection:
                self._connection.close()

    def rows(self, query: str, *values: Any) -> list[Any]:
        """Outside a transaction, a session that has been lost meanwhile costs only a retry."""
        with self.turn:
            if self._connection and not (self._connection.closed or self._pins):
                with suppress(Unavailable):
                    return self._rows(query, values)
            return self._rows(query, values)

    def run(self, query: str, *values: Any) -> int:
        with self.cursor() as cursor:
            return cursor.execute(
                query.replace("?", "%s") if values else query, values or None
            ).rowcount

    @contextmanager
    def cursor(self) -> Iterator[psycopg.Cursor[Any]]:
        with self.turn:
            try:
                with self._open().cursor() as cursor:
                    yield cursor
            except psycopg.Error as error:
                raise self._failure(error) from None

    @contextmanager
    def pinned(self) -> Iterator[None]:
        """Within it, a lost session is not opened again, since its locks have gone with it."""
        self._pins += 1
        try:
            yield
        finally:
            self._pins -= 1

    @contextmanager
    def transaction(self, mode: str = "") -> Iterator[None]:
        """Raises InDoubt if the session is lost during the commit itself."""
        self.rows(f"BEGIN {mode}")
        with self.pinned():
            try:
                yield
            except BaseException:
                try:
                    self.run("ROLLBACK")
                except NotStored:
                    self.close()
                raise
            try:
                self.run("COMMIT")
            except Unavailable:
                self.close()
                if "READ ONLY" in mode:
                    return
                raise InDoubt(
                    f"the store {self.name} was lost during the commit, so the change may or may"
                    " not have been made; see the revisions when it is back"
                ) from None

    def _rows(self, query: str, values: Sequence[Any]) -> list[Any]:
        with self.cursor() as cursor:
            cursor.execute(query.replace("?", "%s") if values else query, values or None)
            return cursor.fetchall() if cursor.description else []

    def _open(self) -> _Connection:
        if self.is_away():
            self.close()
            raise psycopg.OperationalError("it does not answer")
        if self._connection is None or self._connection.closed:
            if self._pins:
                raise psycopg.OperationalError("the connection was lost")
            usual = {"connect_timeout": _CONNECT_SECONDS, "target_session_attrs": "read-write"}
            own = {"application_name": self.tag, "client_encoding": "UTF8"}
            settings: dict[str, Any] = usual | self._settings | own
            made = _Connection.connect(autocommit=True, **settings)
            made.has_waited_enough = lambda seconds: seconds > self._silence or self.is_away()
            self._connection = made
            # A reply promises that the change is on disk, whatever the server's default.
            made.execute(
                "SET search_path = p4mpls; SELECT set_config('synchronous_commit', 'on', false)"
                " WHERE current_setting('synchronous_commit') = 'off'"
            )
        return self._connection

    def _failure(self, error: psycopg.Error) -> NotStored:
        cause = " ".join(str(error).partition("\n")[0].split())
        for secret in filter(None, map(self._settings.get, _SECRETS)):
            cause = cause.replace(secret, "...")
        if self._connection is None or self._connection.closed:
            return Unavailable(f"the store {self.name} cannot be reached: {cause}")
        return NotStored(f"nothing was changed, since the store {self.name} refused: {cause}")
