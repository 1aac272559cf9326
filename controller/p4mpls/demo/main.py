"""Chooses between the demo's two forms."""

import tempfile
from pathlib import Path

from p4mpls.check.load import load
from p4mpls.demo.live import live_demo
from p4mpls.demo.replayed import replayed_demo
from p4mpls.errors import P4mplsError
from p4mpls.lab import catalogue, isolation
from p4mpls.model.targets import SIMULATIONS


def run_demo(target: str) -> int:
    if target in SIMULATIONS:
        raise P4mplsError(
            "the demo sends bulk traffic with UDP checksums, which a Tofino leaves to the"
            f" controller; try `p4mpls lab two-sites --target {target}`"
        )
    file = load(catalogue.find("two-sites"))
    if why := isolation.obstacle():
        print(f"The demo with real traffic {why}. This one shows the same packets through replay.")
        with tempfile.TemporaryDirectory(prefix="p4mpls-") as folder:
            return replayed_demo(file, target, Path(folder))
    return isolation.isolated(lambda folder: live_demo(file, target, folder), "the demo")
