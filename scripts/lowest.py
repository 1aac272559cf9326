"""`make lowest`: tests with every dependency at the lower bound that pyproject.toml gives it.

What those depend on in turn is the newest that they allow, as it would be for a user. The
arguments go to pytest. Without any, it runs the tests that lean most on the dependencies.
"""

import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / "build/lowest"
TEST_TOOLS = ("hypothesis", "jsonschema", "ptf", "pytest", "scapy")
TESTS = (
    *("access", "completion", "half_open", "help", "network_file", "other_clients", "replay"),
    *("rest", "rest_manual", "secured", "session", "trace"),
)


def at_lower_bound(requirement: str) -> str:
    if not (found := re.match(r"([\w.-]+)[>=]=([\w.]+)", requirement)):
        sys.exit(f"pyproject.toml gives {requirement} no lower bound")
    return f"{found[1]}=={found[2]}"


def requirements() -> list[str]:
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project = settings["project"]
    bounded = [*settings["build-system"]["requires"], *project["dependencies"]]
    extras = project["optional-dependencies"].values()
    bounded += [each for extra in extras for each in extra if ">=" in each]
    # hatchling needs `editables` to install the project in place.
    return [*map(at_lower_bound, bounded), *TEST_TOOLS, "editables"]


def install() -> None:
    wanted, stamp = requirements(), ENVIRONMENT / "stamp"
    contents = "\n".join([str(ROOT), *wanted])
    if stamp.exists() and stamp.read_text() == contents:
        return
    print(f"Installing into {ENVIRONMENT}:", *wanted, flush=True)
    venv.create(ENVIRONMENT, clear=True, symlinks=True, with_pip=True)
    pip = [str(ENVIRONMENT / "bin/pip"), "install", "--quiet", "--disable-pip-version-check"]
    for more in (["--use-pep517", *wanted], ["--no-build-isolation", "--editable", str(ROOT)]):
        if subprocess.run([*pip, *more]).returncode:
            sys.exit("The lowest versions cannot be installed together.")
    stamp.write_text(contents)
    if os.geteuid() == 0:  # A plain `make` must be able to follow `sudo make`.
        subprocess.run(["chown", "-hR", f"--reference={ROOT}", ENVIRONMENT], check=True)


def main() -> None:
    install()
    usual = [str(next(ROOT.glob(f"tests/*/test_{name}.py"))) for name in TESTS]
    chosen = sys.argv[1:] or usual
    sys.exit(subprocess.run([ENVIRONMENT / "bin/pytest", *chosen], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
