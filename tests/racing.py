"""Builds and runs racing.c, in which several threads share one engine."""

import subprocess
import tempfile
from pathlib import Path

from p4mpls_switch.compiler import RUNTIME, find_compiler


def race(*more_flags, launcher=()):
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder, "racing"), Path(__file__).with_suffix(".c")
        flags = ["-O1", "-Wall", "-Wextra", "-Werror", "-pthread", "-I", RUNTIME, *more_flags]
        subprocess.run([*find_compiler(), *flags, "-o", built, source], check=True)
        subprocess.run([*launcher, built], check=True, timeout=300)
