"""The examples of docs/python.md, and the Mininet script that it quotes."""

import inspect
import re
import subprocess
import sys

from manual import blocks, shows
from p4mpls import api
from support import ROOT, in_namespace, needs_mininet

PAGE = "docs/python.md"
BLOCKS = blocks(PAGE)
SCRIPTS = [(text, *BLOCKS[at + 1]) for at, (kind, text) in enumerate(BLOCKS) if kind == "python"]


def test_every_example_prints_what_the_page_shows():
    examples = [(code, shown) for code, kind, shown in SCRIPTS if kind == "text"]
    (quoted,) = [code for code, kind, _ in SCRIPTS if kind != "text"]
    assert (ROOT / "examples/own_topology.py").read_text().endswith(quoted)
    script = "".join(f"{code}print(end='\\0')\n" for code, _ in examples)
    # A reader has none of the settings that the tests give gRPC.
    command = ["env", "-u", "GRPC_VERBOSITY", "-u", "GRPC_ENABLE_FORK_SUPPORT", sys.executable]
    done = subprocess.run(
        [*command, "-c", script], cwd=ROOT, capture_output=True, text=True, timeout=300
    )
    assert (done.returncode, done.stderr) == (0, "")
    for (code, shown), printed in zip(examples, done.stdout.split("\0")[:-1], strict=True):
        assert shows(shown, printed), f"{code}\n{printed}"


def test_the_page_names_all_that_the_api_offers():
    written = set(re.findall(r"\w+", " ".join(re.findall(r"`(.+?)`", (ROOT / PAGE).read_text()))))
    offered = set(api.__all__)
    for kind in (api.Network, api.Client, api.Trace, api.Replay, api.Change, api.Counters):
        offered |= {*vars(kind), *inspect.get_annotations(kind)}
    assert {name for name in offered if not name.startswith("_")} - written == set()


@needs_mininet
def test_the_mininet_script_pings_over_its_lsps():
    in_namespace("mininet_scripts.the_example")
