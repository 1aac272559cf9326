"""The options of `run` that make it a node of a cluster."""

import socket
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p4mpls.cli.common import host_and_port
from p4mpls.cli.store_url import VARIABLE
from p4mpls.errors import P4mplsError

if TYPE_CHECKING:
    from p4mpls.cluster.main import Place

Store = Annotated[
    str | None,
    typer.Option(
        metavar="URL", envvar=VARIABLE, help="Be a node of the cluster in this PostgreSQL."
    ),
]
Name = Annotated[
    str | None, typer.Option("--node", metavar="NAME", help="This node's. [default: the host's]")
]
Listen = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="For other nodes. [default: REST's host, a free port]"),
]
Advertised = Annotated[
    str | None,
    typer.Option(metavar="HOST:PORT", help="Where they find it, if not at --node-listen."),
]


def place_of(
    store: str | None, state: Path | None, name: str | None, listen: str | None, address: str | None
) -> "Place | None":
    """None for a single controller."""
    given = {"--node": name, "--node-listen": listen, "--node-address": address}
    if not store:
        for option, value in given.items():
            if value is not None:
                raise P4mplsError(f"{option} is for a node of a cluster, and needs --store")
        return None
    if state:
        raise P4mplsError(f"--state and --store (or {VARIABLE}) name two stores: give only one")
    from p4mpls.cluster.main import Place
    from p4mpls.model.values import read_name

    try:
        name = read_name(socket.gethostname() if name is None else name)
    except ValueError as error:
        raise P4mplsError(f"--node: {error}") from None
    return Place(name, _address("--node-listen", listen), _address("--node-address", address))


def _address(option: str, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    host, port = host_and_port(text, option)
    return host.strip("[]"), port
