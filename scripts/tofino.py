"""Compiles and assembles the P4 source for Tofino 1 and 2, and fails if it does not fit.

Each chip's output goes to build/tofinoN/, and its P4Info to p4src/prebuilt/tna/ or t2na/.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pipeline import SOURCES, TOFINOS, compiler_version, source_hash, write_json

COMPILER, ASSEMBLER = "p4c-barefoot", "bfas"
BUILD = SOURCES.parent / "build"
# In each stage, on both chips.
SRAMS, TCAMS = 80, 24


class Failure(Exception):
    pass


@dataclass(frozen=True)
class Chip:
    number: int
    target: str
    arch: str
    stages: int


CHIPS = (Chip(1, "tofino", "tna", 12), Chip(2, "tofino2", "t2na", 20))


def run(*command: str | Path) -> None:
    done = subprocess.run(command, cwd=SOURCES, capture_output=True, text=True)
    if done.returncode:
        raise Failure(f"{command[0]} failed:\n{(done.stdout + done.stderr)[-6000:]}")


def read(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


def usage(chip: Chip, logs: Path) -> dict[str, Any]:
    """What the compiler's own reports say. The compiler itself accepts too many stages."""
    stages = read(logs / "resources.json")["resources"]["mau"]["mau_stages"]
    used = 1 + max(stage["stage_number"] for stage in stages if stage["logical_tables"]["ids"])
    if used > chip.stages:
        raise Failure(f"the program needs {used} stages, and the chip has {chip.stages}")
    containers = [c for c in read(logs / "phv.json")["containers"] if c.get("slices")]
    kinds = sorted({container["container_type"] for container in containers})
    return {
        "stages": f"{used} of {chip.stages}",
        "SRAM blocks": f"{sum(len(s['rams']['srams']) for s in stages)} of {SRAMS * chip.stages}",
        "TCAM blocks": f"{sum(len(s['tcams']['tcams']) for s in stages)} of {TCAMS * chip.stages}",
        **{
            f"PHV containers, {kind}": sum(c["container_type"] == kind for c in containers)
            for kind in kinds
        },
    }


def require_parser_conditions(assembly: str) -> None:
    """Some versions of p4c drop the condition of every `select`, and say nothing."""
    parser = assembly.partition("\nparser ingress:")[2].partition("\ndeparser ingress:")[0]
    if not re.search(r"(?m)^ +match: \[", parser):
        raise Failure(f"this {COMPILER} made a parser that tests nothing; see docs/tofino.md")


def require_mirror_layout(assembly: str, p4info: Any) -> None:
    """A mirror header is sent as whole containers, which need not add up to the declared one."""
    listing = re.search(r"(?s)\ndeparser egress:.*?\n  mirror:\n(.*?)\n {0,2}\w", assembly)
    kinds = re.findall(r"(?m)^ +- M?([BHW])[0-9]", listing[1] if listing else "")
    sent = sum({"B": 8, "H": 16, "W": 32}[kind] for kind in kinds[1:])  # The first is the session.
    headers = {header["preamble"]["name"]: header for header in p4info["controllerPacketMetadata"]}
    declared = sum(field["bitwidth"] for field in headers["packet_in"]["metadata"])
    if sent != declared:
        raise Failure(f"the mirror header has {sent} bits, and packet_in has {declared}")


def require_same_ids(p4info: Any, bfrt: Any) -> None:
    """Stratum passes P4Info's ids for tables, keys, actions and arguments straight to the SDK."""

    def from_p4info(table: Any) -> Any:
        actions = {action["preamble"]["id"]: action for action in p4info["actions"]}
        refs = (actions[ref["id"]] for ref in table["actionRefs"])
        return (
            {field["name"]: field["id"] for field in table.get("matchFields", ())},
            {a["preamble"]["id"]: {p["name"]: p["id"] for p in a.get("params", ())} for a in refs},
        )

    def from_bfrt(table: Any) -> Any:
        return (
            {field["name"]: field["id"] for field in table["key"]},
            {a["id"]: {p["name"]: p["id"] for p in a["data"]} for a in table["action_specs"]},
        )

    tables = {table["id"]: table for table in bfrt["tables"]}
    for table in p4info["tables"]:
        theirs = tables.get(table["preamble"]["id"])
        if theirs is None or from_bfrt(theirs) != from_p4info(table):
            raise Failure(f"P4Info and bfrt.json disagree about {table['preamble']['name']}")
    # Counters and meters have other ids there, and Stratum takes the first name that contains ours.
    for array in (*p4info["counters"], *p4info["meters"]):
        name = array["preamble"]["name"]
        if [t["name"] for t in bfrt["tables"] if name in t["name"]] != [f"pipe.{name}"]:
            raise Failure(f"bfrt.json does not have exactly one table for {name}")


def compile_for(chip: Chip, out: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        top = Path(TOFINOS[chip.arch][0])
        pipe, p4info, bfrt = scratch / "pipe", scratch / "p4info.json", scratch / "bfrt.json"
        run(
            *(COMPILER, "--target", chip.target, "--arch", chip.arch, "-g", "-o", scratch),
            *(f"-D__TARGET_TOFINO__={chip.number}", "-D__TOFINO2_VARIANT__=1"),
            *("--bf-rt-schema", bfrt, "--p4runtime-files", p4info),
            *("--p4runtime-force-std-externs", top),
        )
        report = usage(chip, pipe / "logs")
        assembly = (listing := pipe / f"{top.stem}.bfa").read_text("utf-8")
        require_parser_conditions(assembly)
        require_mirror_layout(assembly, read(p4info))
        require_same_ids(read(p4info), read(bfrt))
        run(ASSEMBLER, "--no-warn", "--target", chip.target, "-o", pipe, listing)
        out.mkdir(parents=True, exist_ok=True)
        # What is left of Intel's own externs is in messages that only its tools can read.
        standard = {key: value for key, value in read(p4info).items() if key != "externs"}
        write_json(out / "p4info.json", standard)
        write_json(out / "usage.json", report)
        shutil.copyfile(bfrt, out / "bfrt.json")
        shutil.copyfile(pipe / "context.json", out / "context.json")
        shutil.copyfile(pipe / f"{chip.target}.bin", out / "tofino.bin")
    return report


def ship(chip: Chip, folder: Path, source_sha256: str) -> None:
    (prebuilt := SOURCES / "prebuilt" / chip.arch).mkdir(exist_ok=True)
    shutil.copyfile(folder / "p4info.json", prebuilt / "p4info.json")
    made = {"compiler": compiler_version(COMPILER), "source_sha256": source_sha256}
    write_json(prebuilt / "build.json", made)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--chip", type=int, choices=(1, 2), help="only this one")
    only = parser.parse_args().chip
    for tool in (COMPILER, ASSEMBLER):
        if not shutil.which(tool):
            sys.exit(f"{tool} is not on PATH. See https://github.com/p4lang/open-p4studio")
    failed = False
    for chip in (each for each in CHIPS if only in (None, each.number)):
        print(f"Compiling for Tofino {chip.number}. This takes a few minutes.", flush=True)
        folder, source_sha256 = BUILD / f"tofino{chip.number}", source_hash(chip.arch)
        try:
            lines = [f"  {what}: {amount}" for what, amount in compile_for(chip, folder).items()]
        except Failure as failure:
            print(f"Tofino {chip.number}: {failure}", file=sys.stderr)
            failed = True
            continue
        print(f"Tofino {chip.number} fits, in {folder}", *lines, sep="\n", flush=True)
        ship(chip, folder, source_sha256)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
