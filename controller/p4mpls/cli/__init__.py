"""The `p4mpls` command. Each subcommand imports what it needs, so that the others start fast."""

import os
import sys

from p4mpls.cli import local, remote  # noqa: F401  They add their subcommands.
from p4mpls.cli.common import app
from p4mpls.errors import P4mplsError
from p4mpls_switch.errors import SwitchError


def main() -> None:
    # gRPC's own log repeats, less clearly, what the errors say. No child here ever calls gRPC.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        app(prog_name="p4mpls")
    except (P4mplsError, SwitchError) as error:
        sys.exit(str(error))
