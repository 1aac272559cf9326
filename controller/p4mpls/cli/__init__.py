"""The `p4mpls` command. Each subcommand imports what it needs, so that the others start fast."""

import codecs
import gc
import io
import os
import sys

from p4mpls.cli import backups, local, logs, pinging, remote  # noqa: F401  They add their subcommands.
from p4mpls.cli.common import app
from p4mpls.errors import P4mplsError
from p4mpls_switch.errors import SwitchError

# A large network is millions of objects, which the collector would otherwise keep looking through.
GC_THRESHOLDS = (100_000, 50, 100)


def main() -> None:
    # gRPC's own log repeats, less clearly, what the errors say. No child here ever calls gRPC.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    gc.set_threshold(*GC_THRESHOLDS)
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may have any letters, whatever the locale.
        is_ascii = codecs.lookup(sys.stdout.encoding).name == "ascii"
        sys.stdout.reconfigure(encoding="utf-8" if is_ascii else None, errors="backslashreplace")
    try:
        app(prog_name="p4mpls")
    except (P4mplsError, SwitchError) as error:
        if logs.is_json():
            logs.log.critical("%s", error)
            sys.exit(1)
        sys.exit(str(error))
