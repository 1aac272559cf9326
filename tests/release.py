"""Runs the code of release 0.1.0, which it takes from the repository's history."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import contextmanager

import pytest

from p4mpls.system.processes import die_with_parent
from running import Controller
from support import ROOT

COMMIT = "0b33f83da099a5e5dbf7ca21024b7351c396b519"


def _is_in_history():
    asked = ["git", "-C", ROOT, "cat-file", "-e", f"{COMMIT}^{{tree}}"]
    return shutil.which("git") and subprocess.run(asked, capture_output=True).returncode == 0


needs_release = pytest.mark.skipif(
    not _is_in_history(), reason=f"needs git, and a clone that has release 0.1.0 ({COMMIT[:7]})"
)


def released_file(path):
    return subprocess.check_output(["git", "-C", ROOT, "show", f"{COMMIT}:{path}"], text=True)


class Release:
    def __init__(self, folder):
        (root := folder / "release").mkdir()
        parts = ["controller", "softswitch", "p4src/prebuilt"]
        archive = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT, *parts])
        subprocess.run(["tar", "-x", "-C", root], input=archive, check=True)
        self._environment = os.environ | {
            "PYTHONPATH": f"{root}/controller:{root}/softswitch",
            "P4MPLS_CFLAGS": "-O0 -Wno-error",  # It compiles several times as fast so.
        }
        assert self.python("import p4mpls; print(p4mpls.__file__)").startswith(str(root))

    def python(self, code, given=""):
        command, environment = [sys.executable, "-P", "-c", code], self._environment
        return subprocess.check_output(command, input=given, env=environment, text=True)

    @contextmanager
    def p4mpls(self, log, *arguments):
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", "p4mpls", *map(str, arguments)],
                stderr=output,
                env=self._environment,
                preexec_fn=die_with_parent,
            )
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    @contextmanager
    def controller(self, file):
        """It has the store that `Controller(file)` has, and is killed at the end."""
        api = Controller(file)
        api.log = file.parent / "released.log"
        options = ["--listen", "127.0.0.1:0", "--state", api.state]
        with self.p4mpls(api.log, "run", file, *options) as api.process:
            api.process.is_alive = lambda: api.process.poll() is None
            api.url = re.search(r"are at (\S+)", api.says("are at"))[1]
            yield api
