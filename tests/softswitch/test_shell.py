"""`make shell`."""

import os
import subprocess

import pytest

from p4mpls.system.processes import switch_process
from rig import TRANSIT, switch
from running import Controller, at, tables
from support import ROOT, TARGETS, write_network

COMMANDS = """
labels = lambda: [e.match["label"].exact.value for e in table_entry["label"].read()]
entry = table_entry["label"](action="end_lsp")
entry.match["label"] = "999"
entry.match["space"] = "0"
entry.action["vrf"] = "0"
entry.action["opaque"] = "0"
entry.action["secured"] = "0"
entry.insert()
found = next(entry.read())
found.metadata = b"mine"
found.counter_data.packet_count = 3
found.modify()
print("marked:", [e.metadata for e in table_entry["label"].read() if e.metadata])
print("labels:", sorted(map(int.from_bytes, labels())))
"""


@pytest.mark.skipif(not (ROOT / ".venv/shell/stamp").exists(), reason="`make test` installs it")
@pytest.mark.parametrize("target", TARGETS)
def test_the_shell_reads_and_writes_entries(tmp_path_factory, target):
    folder = tmp_path_factory.mktemp("shell")
    address = f"unix:{folder}/s"
    environment = os.environ | {"ADDRESS": address, "IPYTHONDIR": str(folder)}

    def shell(**more):
        options = {"env": environment | more, "input": COMMANDS, "text": True, "timeout": 120}
        done = subprocess.run(["sh", "scripts/shell.sh"], cwd=ROOT, capture_output=True, **options)
        return done.stdout + done.stderr

    with (
        switch_process(target, address, {}, folder / "s.log"),
        Controller(write_network(folder / "n.json", at(address, switch()))) as api,
    ):
        writes = api.in_sync()["writes"]
        assert "PERMISSION_DENIED" in (said := shell()) and f"100, {TRANSIT}]" in said
        assert f"100, {TRANSIT}, 999]" in (said := shell(WRITE="yes"))
        assert "marked: [b'mine']" in said
        assert "standing by" in api.log.read_text()
        api.says("ready", 2)
        assert api.in_sync()["writes"] == writes + 1 and tables(address) == api.wanted()
