"""A PostgreSQL of the tests' own. It listens only on a socket in a private folder."""

import os
import pwd
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from urllib.parse import quote

import pytest

PASSWORD = "s3cret/of@the-db"


def programs():
    """The folder of the newest server that is installed, or None."""
    found = sorted(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), key=lambda p: float(p.parts[4])
    )
    initdb = found[-1] if found else shutil.which("initdb")
    return initdb and Path(initdb).resolve().parent


class Postgres:
    """The server. `database()` makes an empty database, and returns its URL with the password."""

    def __init__(self, folder):
        self.folder, self._numbers, self._process, self._as = folder, count(), None, {}
        (folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root.
            user = pwd.getpwnam("nobody")
            self._as = {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
            for path in (folder, folder / "password"):
                os.chown(path, user.pw_uid, user.pw_gid)
        options = "-D data -U p4mpls -E UTF8 --locale C -A scram-sha-256 --pwfile password -N"
        command = [programs() / "initdb", *options.split()]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **self._as)

    def url(self, database, folder=None, password=PASSWORD):
        """`folder` has another socket, which leads to the server's."""
        secret = f":{quote(password, safe='')}" if password else ""
        return f"postgresql://p4mpls{secret}@/{database}?host={folder or self.folder}&port=5432"

    def connect(self, database="postgres"):
        import psycopg

        return psycopg.connect(self.url(database), autocommit=True)

    def database(self, options=""):
        name = f"test{next(self._numbers)}"
        with self.connect() as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return self.url(name)

    def start(self):
        import psycopg

        # What it has written outlasts its crash without fsync, since the machine stays up.
        settings = ["listen_addresses=", "fsync=off", "shared_buffers=16MB", "port=5432"]
        command = [programs() / "postgres", "-D", "data", "-k", self.folder]
        with (self.folder / "log").open("a") as log:
            self._process = subprocess.Popen(
                [*command, *(f"--{each}" for each in settings)],
                cwd=self.folder,
                stdout=log,
                stderr=log,
                **self._as,
            )
        deadline = time.monotonic() + 120
        while True:
            try:
                return self.connect().close()
            except psycopg.OperationalError:
                is_hopeless = self._process.poll() is not None or time.monotonic() > deadline
                assert not is_hopeless, (self.folder / "log").read_text()
                time.sleep(0.05)

    def stop(self, crash=False):
        """After a crash, it recovers from its log when it starts again."""
        if self._process:
            self._process.send_signal(signal.SIGQUIT if crash else signal.SIGINT)
            self._process.wait(120)
            self._process = None


@contextmanager
def running_postgres():
    pytest.importorskip("psycopg", reason="it needs the extra p4mpls[postgresql]")
    if not programs():
        pytest.skip("it needs PostgreSQL's server, which scripts/setup.sh installs")
    # Not under pytest's own folder: only its owner may enter that, and a socket's path is short.
    with tempfile.TemporaryDirectory(prefix="p4mpls-pg-", dir="/tmp") as folder:
        server = Postgres(Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop(crash=True)


@pytest.fixture(scope="module")
def postgres():
    with running_postgres() as server:
        yield server
