"""Compiles the P4 source with p4c into p4src/prebuilt/, or into the folder given."""

import hashlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

SOURCES = Path(__file__).resolve().parent.parent / "p4src"
COMPILER = "p4c-bm2-ss"


def source_hash(target: str) -> str:
    """A hash of the P4 source that the target uses."""
    digest = hashlib.sha256()
    options = ["options/*.p4"] * (target == "v1model")
    for pattern in ("*.p4", "controls/*.p4", *options, f"{target}/*.p4"):
        for path in sorted(SOURCES.glob(pattern)):
            text = path.read_text("utf-8")
            digest.update(f"{path.relative_to(SOURCES).as_posix()}\0{text}\0".encode())
    return digest.hexdigest()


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


def compile_v1model(out: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        program, p4info = Path(scratch, "bmv2.json"), Path(scratch, "p4info.json")
        command = [COMPILER, "--Werror", "-o", str(program), "--p4runtime-files", str(p4info)]
        done = subprocess.run([*command, "v1model/main.p4"], cwd=SOURCES, stderr=subprocess.PIPE)
        if done.returncode or done.stderr:  # Some warnings escape --Werror.
            sys.exit(f"{done.stderr.decode()}{COMPILER} complained, so {out} is unchanged")
        out.mkdir(parents=True, exist_ok=True)
        for path in (program, p4info):
            document = without_sources(json.loads(path.read_text("utf-8")))
            if "program" in document:
                document["program"] = "p4mpls"
            write_json(out / path.name, document)
    made = {"compiler": compiler_version(COMPILER), "source_sha256": source_hash("v1model")}
    write_json(out / "build.json", made)


if __name__ == "__main__":
    if not shutil.which(COMPILER):
        sys.exit(f"{COMPILER} is not on PATH. See https://github.com/p4lang/p4c#getting-started")
    folder = Path(sys.argv[1]) if sys.argv[1:] else SOURCES / "prebuilt" / "v1model"
    print(f"Compiling p4src/v1model/main.p4 into {folder}", flush=True)
    compile_v1model(folder)
