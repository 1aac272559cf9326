"""`p4mpls run` as a process, and requests to it."""

import json
import multiprocessing
import os
import re
import sys
from http.client import HTTPConnection
from typing import NamedTuple

import pytest

from p4mpls.check.load import NetworkFile, validate
from p4mpls.cli import main
from p4mpls.entries.planning import plan_switch
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.session import connect
from p4mpls.service import programmer
from p4mpls.system import loops
from p4mpls.system.processes import die_with_parent
from rig import switch
from support import planned, wait_for

# The imports take longer than all the rest of a start, so each controller is forked after them.
_STARTER = multiprocessing.get_context("forkserver")
_STARTER.set_forkserver_preload(["running", "p4mpls.rest.main"])


def _run(arguments, log, environment, audit_seconds):
    die_with_parent()
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), 2)
    os.environ.update(environment)
    programmer.AUDIT_SECONDS = audit_seconds or programmer.AUDIT_SECONDS
    sys.argv = ["p4mpls", "run", *map(str, arguments)]
    main()


class Answer(NamedTuple):
    status: int
    headers: dict
    body: object


class Controller:
    """Its log and its store are beside the network file, under its name."""

    def __init__(self, file, *options, name="c", environment=None, audit_seconds=None):
        self.file, self.state, self.log = file, file.parent / name, file.parent / f"{name}.log"
        self._options = ["--listen", "127.0.0.1:0", "--state", self.state, *options]
        self._rest = environment or {}, audit_seconds

    def start(self):
        self.log.write_text("")
        given = ([self.file, *self._options], self.log, *self._rest)
        self.process = _STARTER.Process(target=_run, args=given, daemon=True)
        self.process.start()
        self.url = re.search(r"are at (\S+)", self.says("are at"))[1]
        return self

    def kill(self):
        self.process.kill()
        self.process.join()

    __enter__ = start

    def __exit__(self, kind, *_):
        self.process.terminate()
        self.process.join(30)
        status = self.process.exitcode
        self.kill()
        log = self.log.read_text()
        assert "Traceback" not in log and (kind or status == 0), log

    def says(self, words, times=1):
        def found():
            is_alive, text = self.process.is_alive(), self.log.read_text()
            assert is_alive or text.count(words) >= times, text
            return text.count(words) >= times and text

        return wait_for(found, repr(words))

    def ask(self, method, path, body=None, **headers):
        connection = HTTPConnection(self.url.partition("//")[2], timeout=120)
        text = body if body is None or isinstance(body, str | bytes) else json.dumps(body)
        try:
            connection.request(
                method, path, text, {name.replace("_", "-"): v for name, v in headers.items()}
            )
            reply = connection.getresponse()
            data, found = reply.read().decode(), dict(reply.headers)
        finally:
            connection.close()
        is_json = found.get("content-type") == "application/json"
        return Answer(reply.status, found, json.loads(data) if is_json else data)

    def call(self, method, path, body=None, status=None, **headers):
        answer = self.ask(method, path, body, **headers)
        assert answer.status == status if status else answer.status < 300, answer
        return answer.body

    def get(self, path, **options):
        return self.call("GET", path, **options)

    def status(self, name="s"):
        return self.get(f"/v1/switches/{name}/status")

    def in_sync(self, name="s"):
        return wait_for(lambda: (now := self.status(name))["in_sync"] and now, f"{name} in sync")

    def wanted(self, name="s"):
        """The entries that its network would give, if that were planned afresh."""
        network, _ = validate(self.get("/v1/network?expand=true"))
        return plan_switch(NetworkFile(self.file, network, []), name)[0].entries


def on_switch(address, work):
    async def run():
        async with connect(P4Runtime(address=address), codec_for(planned(switch())[1])) as session:
            return await work(session)

    return loops.run(run())


def tables(address):
    return on_switch(address, lambda session: session.read())


def write_switches(path, **switches):
    path.write_text(json.dumps({"version": 1, "switches": switches}, indent=1))
    return path


def at(address, config, **reach):
    return config | {"p4runtime": {"address": address, **reach}}


needs_own_network = pytest.mark.skipif(
    not os.environ.get("P4MPLS_TESTS_ISOLATED"), reason="needs a network namespace"
)
