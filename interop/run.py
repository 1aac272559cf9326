"""Runs the switch against Debian's kernel, which it boots under QEMU."""

import argparse
import os
import re
import sys
import textwrap
import time
from collections import Counter
from pathlib import Path

os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")  # Or it logs each fork.

import packages
from cases import CASES, Case
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import isolated
from p4mpls.system.processes import require_target
from shell import Failure
from testbed import Testbed, running_testbed


def choose(pattern: str) -> list[Case]:
    try:
        cases = [case for case in CASES if re.search(pattern, case.name)]
    except re.error as error:
        raise P4mplsError(f"--only: {pattern!r} is no regular expression: {error}") from None
    if not cases:
        raise P4mplsError(f"--only: no case matches {pattern!r}. One is named {CASES[0].name!r}")
    return cases


def outcome(case: Case, bed: Testbed, try_all: bool) -> tuple[str, str]:
    """The verdict, and what to say about it."""
    why = case.why_linux_cannot
    if why and not try_all:
        return "cannot", why
    try:
        return "pass", case.run(bed)
    except Failure as failure:
        evidence = "\n" + textwrap.indent(str(failure), " " * 8)
        return ("cannot", why + evidence) if why else ("FAIL", evidence)


def run_cases(cases: list[Case], bed: Testbed, try_all: bool) -> Counter[str]:
    verdicts: Counter[str] = Counter()
    width = max(len(case.name) for case in cases)
    for case in cases:
        verdict, remark = outcome(case, bed, try_all)
        verdicts[verdict] += 1
        print(f"{verdict:6}  {case.name:{width}}  {remark}", flush=True)
    return verdicts


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--target", choices=("builtin", "bmv2"), default="builtin")
    parser.add_argument("--only", default="", metavar="REGEX", help="only cases of such a name")
    parser.add_argument("--try-all", action="store_true", help="also try what Linux cannot do")
    options = parser.parse_args()
    cases = choose(options.only)
    require_target(options.target)
    packages.install_tools()
    kernel, busybox = packages.kernel(), packages.busybox()

    def work(scratch: Path) -> int:
        start = time.monotonic()
        try:
            with running_testbed(options.target, kernel, busybox, scratch) as bed:
                release = bed.guest.run("busybox uname -rv")
                print(f"The target {options.target}, with Linux {release}", flush=True)
                verdicts = run_cases(cases, bed, options.try_all)
                bed.switch.require_alive()
        except Failure as failure:
            raise P4mplsError(f"cannot set up the network: {failure}") from None
        print(
            f"{verdicts['pass']} passed, {verdicts['FAIL']} failed,"
            f" {verdicts['cannot']} that Linux cannot do, in {time.monotonic() - start:.0f} s"
        )
        return 1 if verdicts["FAIL"] else 0

    return isolated(work, "the interoperability suite")


if __name__ == "__main__":
    try:
        sys.exit(main())
    except P4mplsError as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
