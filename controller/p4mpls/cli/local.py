"""The subcommands that need no running controller."""

import json
import logging
import re
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from p4mpls.cli import node
from p4mpls.cli.common import (
    File,
    Target,
    TargetOption,
    TlsCert,
    TlsKey,
    app,
    host_and_port,
    load_file,
    log_progress,
    require_pair,
)
from p4mpls.cli.logs import LogFormat, LogOption
from p4mpls.cli.store_url import concealed
from p4mpls.errors import P4mplsError
from p4mpls.system.shipped import TOPOLOGIES


class Direction(StrEnum):
    """Which frames `replay` takes, as the capturing machine saw them."""

    incoming = "in"
    outgoing = "out"
    both = "inout"


class Shell(StrEnum):
    """A shell that has completion."""

    bash = "bash"
    zsh = "zsh"
    fish = "fish"


class Side(StrEnum):
    """Which of the file and the store `run` prefers when both have changed."""

    file = "file"
    store = "store"


@app.command()
def check(
    file: File,
    expand: Annotated[
        bool, typer.Option("--expand", help="Print the network with its VPNs spelt out.")
    ] = False,
) -> None:
    """Report every fault in a network file."""
    from p4mpls.entries.planning import plan_switch
    from p4mpls.model.dump import as_yaml, dump

    loaded = load_file(file)
    for name in loaded.network.switches:
        plan_switch(loaded, name)
    if expand:
        print(as_yaml(dump(loaded.expanded)), end="")
    else:
        print(f"{file} is valid")


@app.command()
def schema() -> None:
    """Print a JSON Schema of the network file, for editors."""
    from p4mpls.model.schema import json_schema

    print(json.dumps(json_schema(), indent=1))


@app.command()
def run(
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="A network file. With --store, there may be none."),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="For REST. [default: 127.0.0.1:8080]")
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For the store. [default: under XDG_STATE_HOME]"),
    ] = None,
    prefer: Annotated[
        Side | None, typer.Option(case_sensitive=False, help="Which wins if both have changed.")
    ] = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    keep_revisions: Annotated[
        int | None,
        typer.Option(
            min=2, max=10**15, metavar="N", help="Forget all but the newest. [default: keep all]"
        ),
    ] = None,
    log_format: LogOption = LogFormat.text,
    store: node.Store = None,
    node_name: node.Name = None,
    node_listen: node.Listen = None,
    node_address: node.Advertised = None,
) -> None:
    """Program every switch, and serve them and the REST API until stopped."""
    store = store and concealed(store)
    place = node.place_of(store, state, node_name, node_listen, node_address)
    if not (file or store):
        raise typer.BadParameter("give a network file, or --store", param_hint="'FILE'")
    require_pair(tls_cert, tls_key)
    host, port = host_and_port(listen) if listen else ("", 0)
    from p4mpls.system import tuning

    tuning.before_loading()
    files = [load_file(file)] if file else []
    from p4mpls.rest.main import run_service
    from p4mpls.rest.server import Tls
    from p4mpls.system.loops import run_until_stopped

    log_progress()
    tls = Tls(tls_cert, tls_key) if tls_cert and tls_key else None
    address = (host.strip("[]"), port) if listen else None
    if store and place:
        from p4mpls.cluster.main import run_node

        run_until_stopped(run_node(files, store, place, address, prefer, tls, keep_revisions))
    else:
        run_until_stopped(run_service(files[0], address, state, prefer, tls, keep_revisions))


@app.command()
def replay(
    file: File,
    switch: Annotated[str, typer.Option(metavar="NAME", help="Which switch of the file.")],
    inputs: Annotated[
        list[str],
        typer.Option(
            "--in",
            metavar="PORT=CAPTURE",
            help="A pcap or pcapng file of frames that arrive on this port. "
            "CAPTURE#N takes only its interface N. May be repeated.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For port-N.pcap and report.json.")],
    target: TargetOption = Target.builtin,
    any_mac: Annotated[
        bool,
        typer.Option("--any-mac", help="Address each unicast frame to the interface it enters."),
    ] = False,
    direction: Annotated[
        Direction | None,
        typer.Option(
            case_sensitive=False,
            help="Take what the capturing machine received, sent, or both, where the capture "
            "says which. [default: in, for a capture of Linux's any device]",
        ),
    ] = None,
) -> None:
    """Run captured frames through one switch and its controller. Needs no root."""
    loaded = load_file(file)
    from p4mpls.replay import command

    logging.basicConfig(format="%(message)s")
    logging.getLogger("p4mpls_switch.compiler").setLevel(logging.INFO)
    report = command.replay(loaded, switch, inputs, out, target, any_mac, direction)
    print(command.summary(report, out))


@app.command()
def switch(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve P4Runtime; or unix:PATH.")
    ] = "127.0.0.1:9559",
    device_id: Annotated[int, typer.Option(min=0, max=2**64 - 1, metavar="N")] = 1,
    interfaces: Annotated[
        list[str] | None,
        typer.Option(
            "--interface", "-i", metavar="PORT@INTERFACE", help="A port. May be repeated."
        ),
    ] = None,
    cpu_port: Annotated[int, typer.Option(min=0, max=510, metavar="PORT")] = 255,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    tls_ca: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take only clients with a certificate from it."),
    ] = None,
    threads: Annotated[
        int, typer.Option(min=1, max=16, metavar="N", help="Threads that share the flows.")
    ] = 1,
    merge: Annotated[
        list[int] | None,
        typer.Option(
            metavar="PORT", help="Send TCP to this port's host as large frames. May be repeated."
        ),
    ] = None,
    log_format: LogOption = LogFormat.text,
) -> None:
    """Run the built-in switch. It starts empty, and takes its pipeline over P4Runtime."""
    address = listen if listen.startswith("unix:") else "{}:{}".format(*host_and_port(listen))
    ports = _ports(interfaces or [], cpu_port)
    require_pair(tls_cert, tls_key)
    if tls_ca and not tls_cert:
        raise P4mplsError("--tls-ca needs --tls-cert and --tls-key")
    from p4mpls.system.loops import run_until_stopped
    from p4mpls.system.pem import read_pem
    from p4mpls_switch.switch import Tls, serve_for_ever

    log_progress()
    tls = None
    if tls_cert and tls_key:
        tls = Tls(read_pem(tls_cert), read_pem(tls_key), read_pem(tls_ca) if tls_ca else None)
    run_until_stopped(
        serve_for_ever(address, device_id, ports, cpu_port, tls, threads, merge or ())
    )


def _lab_names(incomplete: str) -> list[str]:
    """For the shell's completion, which does not wait for the catalogue to load the model."""
    names = sorted(path.stem for path in TOPOLOGIES.glob("*.yaml"))
    return [name for name in names if name.startswith(incomplete)]


@app.command()
def lab(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME|FILE",
            autocompletion=_lab_names,
            help="A lab's name, or a network file with a lab key.",
        ),
    ] = None,
    target: TargetOption = Target.builtin,
    command: Annotated[
        str | None,
        typer.Option("--run", metavar="CMD", help="Run one Mininet command; return its status."),
    ] = None,
    check: Annotated[bool, typer.Option("--check", help="Run the lab's own checks.")] = False,
    list_labs: Annotated[bool, typer.Option("--list", help="Name the labs.")] = False,
) -> None:
    """Start a network of hosts, routers and switches, and give the Mininet prompt. Needs root."""
    from p4mpls.lab import catalogue

    if list_labs:
        print(catalogue.listing())
        return
    if name is None:
        raise P4mplsError(f"name a lab or a network file. The labs are:\n{catalogue.listing()}")
    loaded = load_file(catalogue.find(name))
    from p4mpls.lab.prompt import run_lab

    raise typer.Exit(run_lab(loaded, target, command, check))


@app.command()
def demo(target: TargetOption = Target.builtin) -> None:
    """Show two sites talking over each type of tunnel, and check every result."""
    from p4mpls.demo.main import run_demo

    raise typer.Exit(run_demo(target))


@app.command()
def completion(shell: Annotated[Shell, typer.Argument(case_sensitive=False)]) -> None:
    """Print the script that gives a shell completion of this command."""
    from typer._completion_shared import get_completion_script

    print(get_completion_script(prog_name="p4mpls", complete_var="_P4MPLS_COMPLETE", shell=shell))


def _ports(arguments: list[str], cpu_port: int) -> dict[int, str]:
    ports: dict[int, str] = {}
    for text in arguments:
        found = re.fullmatch(r"([0-9]{1,3})@(.+)", text)
        if not found or int(found[1]) > 510:
            raise P4mplsError(f"-i {text!r} is not PORT@INTERFACE, with a port from 0 to 510")
        port, name = int(found[1]), found[2]
        if port == cpu_port:
            raise P4mplsError(f"-i {text!r}: {port} is the CPU port")
        if port in ports or name in ports.values():
            twice = f"port {port}" if port in ports else f"interface {name!r}"
            raise P4mplsError(f"-i {text!r}: {twice} is given twice")
        ports[port] = name
    return ports
