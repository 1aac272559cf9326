"""The Python API of p4mpls, as docs/python.md describes it. Import its names from here.

It needs no root. What is slow to import, such as gRPC and Mininet, is imported on first use.
"""

import os
from typing import TYPE_CHECKING, Any

from p4mpls.api.client import Change, Client, Counters, Document
from p4mpls.api.network import Network, load, loads
from p4mpls.api.replaying import Replay
from p4mpls.api.serving import serve
from p4mpls.api.tracing import Trace
from p4mpls.client.http import RestError
from p4mpls.errors import P4mplsError
from p4mpls.model.faults import Fault, FaultyNetwork

if TYPE_CHECKING:
    from p4mpls.api.mininet_switch import MininetSwitch as MininetSwitch

# As for the command. gRPC would log each connection that ends, and meddle in each child's start.
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

# MininetSwitch is left out, so that `import *` does not import Mininet either.
__all__ = [
    "Change",
    "Client",
    "Counters",
    "Document",
    "Fault",
    "FaultyNetwork",
    "Network",
    "P4mplsError",
    "Replay",
    "RestError",
    "Trace",
    "load",
    "loads",
    "serve",
]

if not TYPE_CHECKING:  # Or a type checker would accept any misspelt name.

    def __getattr__(name: str) -> Any:
        if name != "MininetSwitch":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from p4mpls.api.mininet_switch import MininetSwitch

        return MininetSwitch
