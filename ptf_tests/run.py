"""Runs the PTF suite: on the switch at an address, or else on one that it starts by itself."""

import argparse
import re
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import IO, Any, NamedTuple

from p4mpls.check.load import NetworkFile, validate
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, isolated
from p4mpls.model.targets import CHIPS, is_hardware, usual_cpu_port
from p4mpls.service.controller import agents_for
from p4mpls.system.processes import switch_process
from report import report

SUITE = Path(__file__).resolve().parent / "suite"
# The tests' numbers for the ports: the site, the core, and two label switches.
PORTS = (1, 2, 3, 4)
FIRST_OWN_PORT = 9559
# Tests mostly wait, so several switches are quicker than one; but not for so few tests as these.
FEW_TESTS = 20
JUMBO = 9500


class Rig(NamedTuple):
    """How to reach a switch, and the tester's interface for each of its four ports."""

    reach: dict[str, Any]
    wires: dict[int, str]


def run_ptf(folder: Path, rigs: list[Rig], tests: list[str]) -> tuple[int, Path]:
    """Deal the tests out to the switches. Return the status, and the file with the results."""
    results = folder / "results.json"
    results.touch()

    def run(number: int) -> int:
        reach, wires = rigs[number]
        parameters = f"p4runtime={reach!r};ports={dict(zip(PORTS, wires, strict=True))!r}"
        parameters += f";results={str(results)!r}"
        command = [sys.executable, str(Path(sys.executable).with_name("ptf")), "--qlen", "4096"]
        command += ["--test-dir", str(SUITE), "--log-file", str(folder / f"ptf-{number}.log")]
        command += ["--test-params", parameters, "--socket-recv-size", str(2 * JUMBO)]
        for port, name in zip(PORTS, wires.values(), strict=True):
            command += ["--interface", f"{port}@{name}"]
        command += tests[number :: len(rigs)]
        with subprocess.Popen(command, cwd=folder, stdout=PIPE, stderr=STDOUT) as ptf:
            assert ptf.stdout
            _pass_on(ptf.stdout)
        return ptf.returncode

    with ThreadPoolExecutor(len(rigs)) as pool:
        statuses = list(pool.map(run, range(len(rigs))))
    return next(filter(None, statuses), 0), results


def _pass_on(output: IO[bytes]) -> None:
    """Each test's line as it ends, and the failures in one piece, so that runs do not mix."""
    for line in output:
        ending = output.read() if line.startswith((b"=====", b"-----")) else b""
        sys.stderr.buffer.write(line + ending)
        sys.stderr.buffer.flush()


def all_tests() -> dict[str, list[str]]:
    """Each test's rows, by its name as MODULE.CLASS."""
    return {
        f"{path.stem}.{name}": re.findall(r"[A-Z][0-9]+", tags)
        for path in sorted(SUITE.glob("*.py"))
        for tags, name in re.findall(r"(?m)^@rows\((.*)\nclass (\w+)", path.read_text("utf-8"))
    }


def choose(text: str) -> tuple[list[str], list[str]]:
    """The tests that the text names, by row or by name, and the rows to report on."""
    tests, chosen, rows = all_tests(), [], []
    for word in text.replace(",", " ").split():
        if named := [name for name in tests if word in (name, name.partition(".")[2])]:
            rows += tests[named[0]]
        elif named := [name for name in tests if word.upper() in tests[name]]:
            rows.append(word.upper())
        else:
            known = sorted(set(chain(*tests.values())), key=lambda row: (row[0], int(row[1:])))
            cause = f"no test has the row {word.upper()!r}. The rows are {' '.join(known)}"
            raise P4mplsError(f"ROWS: {cause}")
        chosen += named
    return [name for name in tests if name in chosen or not chosen], rows


def read_ports(path: Path) -> dict[int, str]:
    try:
        lines = path.read_text("utf-8-sig", "replace").splitlines()
    except OSError as error:
        raise P4mplsError(f"PORTS: cannot read {path}: {error.strerror}") from None
    wires: dict[int, str] = {}
    interfaces = [name for _, name in socket.if_nameindex()]
    for number, line in enumerate(lines, 1):
        if text := line.partition("#")[0].strip():
            if not (found := re.fullmatch(r"([0-9]{1,3})\s*[@:\s]\s*(\S+)", text)):
                raise P4mplsError(f"{path}:{number}: {text!r} is not PORT@INTERFACE")
            if found[2] not in interfaces:
                raise P4mplsError(f"{path}:{number}: there is no interface named {found[2]!r}")
            if int(found[1]) in wires or found[2] in wires.values():
                raise P4mplsError(f"{path}:{number}: {text!r} repeats a port or an interface")
            wires[int(found[1])] = found[2]
    if len(wires) != len(PORTS):
        raise P4mplsError(f"{path} has {len(wires)} ports, and the tests need {len(PORTS)}")
    return wires


def require_valid(reach: dict[str, Any], wires: dict[int, str]) -> None:
    """Say once what every test would say."""
    interfaces = {f"port{port}": {"port": port} for port in wires}
    network, faults = validate(
        {"version": 1, "switches": {"dut": {"p4runtime": reach, "interfaces": interfaces}}}
    )
    if causes := [f"{fault.path[-1]}: {fault.cause}" for fault in faults if not fault.warning]:
        raise P4mplsError("\n".join(causes))
    if is_hardware(target := reach["target"]) and "pipeline" not in reach:
        raise P4mplsError(f"TARGET={target} needs PIPELINE, a folder that `make tofino` wrote")
    assert network is not None
    agents_for(NetworkFile(Path("PIPELINE"), network, []))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("builtin", "bmv2", *CHIPS), default="builtin")
    parser.add_argument("--rows", default="", help="only these rows or tests, such as T3,M1")
    parser.add_argument("--address", help="HOST:PORT of a switch that is already running")
    parser.add_argument("--device-id", default="1")
    parser.add_argument("--ports", help="with --address: a file of four lines PORT@INTERFACE")
    parser.add_argument("--pipeline", help="a folder of compiler output")
    parser.add_argument("--cpu-port")
    parser.add_argument("--junit", help="where to write JUnit XML; build/ptf-TARGET.xml by default")
    parser.add_argument(
        "--jobs", type=int, choices=range(1, 10), default=3, help="how many switches to start"
    )
    options = parser.parse_args()
    junit = Path(options.junit or SUITE.parent.parent / f"build/ptf-{options.target}.xml").resolve()
    tests, rows = choose(options.rows)
    given = {
        "target": options.target,
        "address": options.address or f"127.0.0.1:{FIRST_OWN_PORT}",
        "device_id": options.address and options.device_id,
        "pipeline": options.pipeline and str(Path(options.pipeline).resolve()),
        "cpu_port": options.address and options.cpu_port,
    }
    reach = {key: value for key, value in given.items() if value}
    if bool(options.address) != bool(options.ports):
        raise P4mplsError("ADDRESS and PORTS go together: give both, or neither")
    if is_hardware(target := options.target) and not options.address:
        raise P4mplsError(f"TARGET={target} needs the ADDRESS and the PORTS of a running switch")
    wires = read_ports(Path(options.ports)) if options.ports else {n: f"tester{n}" for n in PORTS}
    require_valid(reach, wires)
    try:
        junit.parent.mkdir(parents=True, exist_ok=True)
        junit.touch()
    except OSError as error:
        raise P4mplsError(f"JUNIT: cannot write {junit}: {error.strerror}") from None

    def run_and_report(folder: Path, rigs: list[Rig]) -> int:
        status, results = run_ptf(folder, rigs, tests)
        report(results, rows, target, junit)
        return status

    if options.address:
        with tempfile.TemporaryDirectory(prefix="p4mpls-") as scratch:
            return run_and_report(Path(scratch), [Rig(reach, wires)])

    def on_own_switches(folder: Path) -> int:
        with ExitStack() as stack:
            rigs, switches = [], []
            for number in range(min(options.jobs, 1 + len(tests) // FEW_TESTS)):
                address, log = (
                    f"127.0.0.1:{FIRST_OWN_PORT + number}",
                    folder / f"switch{number}.log",
                )
                ports, wires = (
                    {n: f"{end}{number}{n}" for n in PORTS} for end in ("dut", "tester")
                )
                add_veth_pairs({ports[port]: wires[port] for port in PORTS}, JUMBO)
                process = switch_process(
                    target, address, ports, log, cpu_port=usual_cpu_port(target)
                )
                switches.append(stack.enter_context(process))
                rigs.append(Rig(reach | {"address": address}, wires))
            status = run_and_report(folder, rigs)
            for switch in switches:
                switch.require_alive()
            return status

    return isolated(on_own_switches, "the PTF suite")


if __name__ == "__main__":
    try:
        sys.exit(main())
    except P4mplsError as error:
        sys.exit(str(error))
