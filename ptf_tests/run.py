"""Runs the PTF suite on a switch that it starts, on veths in a namespace of their own."""

import argparse
import subprocess
import sys
from pathlib import Path

from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, isolated
from p4mpls.processes import switch_process

SUITE = Path(__file__).resolve().parent / "suite"
PORTS = (1, 2, 3, 4)
ADDRESS = "127.0.0.1:9559"
JUMBO = 9500


def run_ptf(folder: Path, interfaces: dict[int, str], parameters: str, rows: list[str]) -> int:
    command = [sys.executable, str(Path(sys.executable).with_name("ptf"))]
    command += ["--test-dir", str(SUITE), "--log-file", str(folder / "ptf.log"), "--qlen", "4096"]
    command += ["--test-params", parameters, "--socket-recv-size", str(2 * JUMBO)]
    for port, name in interfaces.items():
        command += ["--interface", f"{port}@{name}"]
    return subprocess.run([*command, *rows], cwd=folder).returncode


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("builtin", "bmv2"), default="builtin")
    parser.add_argument("--rows", default="", help="only these rows, such as T3,M1")
    options = parser.parse_args()
    rows = options.rows.upper().replace(",", " ").split()

    def work(folder: Path) -> int:
        add_veth_pairs({f"switch{port}": f"tester{port}" for port in PORTS}, JUMBO)
        ports = {port: f"switch{port}" for port in PORTS}
        with switch_process(options.target, ADDRESS, ports, folder / "switch.log") as switch:
            testers = {port: f"tester{port}" for port in PORTS}
            status = run_ptf(folder, testers, f"address={ADDRESS!r}", rows)
            switch.require_alive()
            return status

    return isolated(work, "the PTF suite")


if __name__ == "__main__":
    try:
        sys.exit(main())
    except P4mplsError as error:
        sys.exit(str(error))
