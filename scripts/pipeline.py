"""Compiles the P4 source with p4c into p4src/prebuilt/, or into the folder given."""

import argparse
import hashlib
import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import tna_sim

SOURCES = Path(__file__).resolve().parent.parent / "p4src"
COMPILER = "p4c-bm2-ss"
# The top file of each Tofino program, and the chip that it is for.
TOFINOS = {"tna": ("tna/main.p4", 1), "t2na": ("tna/tofino2.p4", 2)}
TARGETS = ("v1model", "tna-sim", "t2na-sim")
# On the chip, metadata starts as 0, and the fields of an invalid header can be read.
_TNA_ALLOWS = ("uninitialized-use", "uninitialized-out-param", "invalid-header", "unused")


def source_hash(target: str) -> str:
    """A hash of the P4 source that the target uses."""
    is_v1model = target == "v1model"
    patterns = [
        "*.p4",
        "controls/*.p4",
        "options/*.p4",
        "v1model/*.p4" if is_v1model else "tna/*.p4",
    ]
    paths = [path for pattern in patterns for path in sorted(SOURCES.glob(pattern))]
    if not is_v1model:
        paths = _without_unused_options(paths)
    if target.endswith("-sim"):
        paths += [*sorted(SOURCES.glob("sim/*.p4")), Path(tna_sim.__file__).resolve()]
    digest = hashlib.sha256()
    for path in paths:
        name = path.relative_to(SOURCES).as_posix() if path.suffix == ".p4" else path.name
        digest.update(f"{name}\0{path.read_text('utf-8')}\0".encode())
    return digest.hexdigest()


def _without_unused_options(paths: list[Path]) -> list[Path]:
    """An option is used if a file that is used has its name between quotes."""
    used = [path for path in paths if path.parent.name != "options"]
    for path in used:  # It grows meanwhile.
        for name in re.findall(r'"([\w./]+\.p4)"', path.read_text("utf-8")):
            found = {
                (folder / name).resolve() for folder in (path.parent, SOURCES, SOURCES / "tna")
            }
            used += [each for each in paths if each in found and each not in used]
    return [path for path in paths if path in used]


def compiler_version(compiler: str) -> str:
    done = subprocess.run([compiler, "--version"], capture_output=True, text=True, check=True)
    return " ".join((done.stdout + done.stderr).split()).replace(f"{compiler} ", "")


def without_sources(value: Any) -> Any:
    """Drop the source positions, which hold paths of the machine that compiled."""
    if isinstance(value, dict):
        return {k: without_sources(v) for k, v in value.items() if k != "source_info"}
    return [without_sources(item) for item in value] if isinstance(value, list) else value


def write_json(path: Path, document: dict[str, Any]) -> None:
    """One line for each object of each list: small, and a diff shows what changed."""

    def show(value: Any) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(json.dumps(v, separators=(",", ":")) for v in value) + "\n]"
        return json.dumps(value, sort_keys=True)  # Protobuf writes its maps in no fixed order.

    members = (f"{json.dumps(key)}: {show(value)}" for key, value in document.items())
    path.write_text("{\n" + ",\n".join(members) + "\n}\n", "utf-8")


def run_p4c(*arguments: str, out: Path) -> str:
    done = subprocess.run([COMPILER, *arguments], cwd=SOURCES, capture_output=True, text=True)
    # Some warnings escape --Werror, and -E always ends with status 1.
    if done.stderr or (done.returncode and "-E" not in arguments):
        sys.exit(f"{done.stderr}{COMPILER} complained, so {out} is unchanged")
    return done.stdout


def compiled(*arguments: str, out: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The program and its P4Info."""
    with tempfile.TemporaryDirectory() as scratch:
        paths = Path(scratch, "bmv2.json"), Path(scratch, "p4info.json")
        outputs = "-o", str(paths[0]), "--p4runtime-files", str(paths[1])
        run_p4c("--Werror", *outputs, *arguments, out=out)
        program, p4info = (without_sources(json.loads(path.read_text("utf-8"))) for path in paths)
    return program | {"program": "p4mpls"}, p4info


def write_folder(out: Path, target: str, documents: dict[str, dict[str, Any]]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    made = {"compiler": compiler_version(COMPILER), "source_sha256": source_hash(target)}
    for name, document in (documents | {"build.json": made}).items():
        write_json(out / name, document)


def compile_v1model(out: Path) -> None:
    program, p4info = compiled("v1model/main.p4", out=out)
    write_folder(out, "v1model", {"bmv2.json": program, "p4info.json": p4info})


def simulated(top: str, chip: int, out: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """A TNA program for the built-in switch, and p4c-bm2-ss's P4Info for it."""
    options = "-I", "sim", f"-D__TARGET_TOFINO__={chip}"
    try:
        source = tna_sim.rewritten(run_p4c("-E", *options, top, out=out))
    except tna_sim.NotSimulated as error:
        sys.exit(f"{top}: {error}")
    macros = (f"-D{name}={value}" for name, value in source.macros.items())
    wrapper = run_p4c("-E", *options, *macros, "sim/pipe.p4", out=out)
    with tempfile.TemporaryDirectory() as scratch:
        whole = Path(scratch, "main.p4")
        whole.write_text(source.text + wrapper, "utf-8")
        lenient = (f"--Wdisable={each}" for each in _TNA_ALLOWS)
        program, p4info = compiled("--emit-externs", "--nocpp", *lenient, str(whole), out=out)
    return tna_sim.linked(program, source, chip), p4info


def compile_simulation(target: str, out: Path) -> None:
    """In prebuilt/, the P4Info is the Tofino compiler's. Any other folder gets p4c-bm2-ss's."""
    arch = target.removesuffix("-sim")
    program, p4info = simulated(*TOFINOS[arch], out)
    documents = {"bmv2.json": program}
    if out.resolve().parent != SOURCES / "prebuilt":
        documents["p4info.json"] = p4info | {"pkgInfo": {"arch": arch}}
    write_folder(out, target, documents)


def is_fresh(target: str) -> bool:
    record = SOURCES / "prebuilt" / target / "build.json"
    return record.exists() and source_hash(target) in record.read_text("utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument(
        "--target", choices=TARGETS, help="v1model for a folder, and else all that are stale"
    )
    options = parser.parse_args()
    if not shutil.which(COMPILER):
        sys.exit(f"{COMPILER} is not on PATH. See https://github.com/p4lang/p4c#getting-started")
    if options.target or options.folder:
        targets = [options.target or "v1model"]
    elif not (targets := [target for target in TARGETS if not is_fresh(target)]):
        print("p4src/prebuilt/ is up to date. To compile all the same, name a --target.")
    for target in targets:
        folder = options.folder or SOURCES / "prebuilt" / target
        print(f"Compiling p4src/ for {target} into {folder}", flush=True)
        if target == "v1model":
            compile_v1model(folder)
        else:
            compile_simulation(target, folder)


if __name__ == "__main__":
    main()
