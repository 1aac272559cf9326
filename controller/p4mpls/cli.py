"""The `p4mpls` command. Each subcommand imports what it needs, so that the others start fast."""

import logging
import os
import re
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p4mpls.errors import P4mplsError
from p4mpls_switch.errors import SwitchError

if TYPE_CHECKING:
    from p4mpls.model.load import NetworkFile

app = typer.Typer(
    help="MPLS across networks that only speak IP.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class Target(StrEnum):
    builtin = "builtin"
    bmv2 = "bmv2"


File = Annotated[Path, typer.Argument(metavar="FILE", help="A network file, in YAML or JSON.")]
TargetOption = Annotated[
    Target, typer.Option(case_sensitive=False, help="The switch that runs the pipeline.")
]


def _load(path: Path) -> "NetworkFile":
    from p4mpls.model.load import load

    file = load(path)
    for warning in file.warnings:
        print(warning, file=sys.stderr)
    return file


def _log_progress() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    for package in ("p4mpls", "p4mpls_switch"):
        logging.getLogger(package).setLevel(logging.INFO)


@app.command()
def check(file: File) -> None:
    """Report every fault in a network file."""
    from p4mpls.planning import plan_switch

    loaded = _load(file)
    for name in loaded.network.switches:
        plan_switch(loaded, name)
    print(f"{file} is valid")


@app.command()
def run(file: File) -> None:
    """Program every switch in a network file, and serve them until stopped."""
    loaded = _load(file)
    from p4mpls.controller import agents_for, serve
    from p4mpls.loops import run_until_stopped

    _log_progress()
    run_until_stopped(serve(agents_for(loaded)))


@app.command()
def replay(
    file: File,
    switch: Annotated[str, typer.Option(metavar="NAME", help="Which switch of the file.")],
    inputs: Annotated[
        list[str],
        typer.Option(
            "--in",
            metavar="PORT=CAPTURE",
            help="A pcap or pcapng file of frames that arrive on this port. May be repeated.",
        ),
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For port-N.pcap and report.json.")],
    target: TargetOption = Target.builtin,
) -> None:
    """Run captured frames through one switch and its controller. Needs no root."""
    loaded = _load(file)
    from p4mpls.replay import command

    logging.basicConfig(format="%(message)s")
    logging.getLogger("p4mpls_switch.compiler").setLevel(logging.INFO)
    print(command.summary(command.replay(loaded, switch, inputs, out, target), out))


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
) -> None:
    """Run the built-in switch. It starts empty, and takes its pipeline over P4Runtime."""
    address, ports = _listen_address(listen), _ports(interfaces or [], cpu_port)
    from p4mpls.loops import run_until_stopped
    from p4mpls_switch.switch import serve_for_ever

    _log_progress()
    run_until_stopped(serve_for_ever(address, device_id, ports, cpu_port))


@app.command()
def lab(
    name: Annotated[
        str | None,
        typer.Argument(metavar="NAME|FILE", help="A lab's name, or a network file with a lab key."),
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
    loaded = _load(catalogue.find(name))
    from p4mpls.lab.prompt import run_lab

    raise typer.Exit(run_lab(loaded, target, command, check))


@app.command()
def demo(target: TargetOption = Target.builtin) -> None:
    """Show two sites talking over each type of tunnel, and check every result."""
    from p4mpls.demo.main import run_demo

    raise typer.Exit(run_demo(target))


def _listen_address(text: str) -> str:
    if text.startswith("unix:"):
        return text
    found = re.fullmatch(r"(?:(\[[^\]]+\]|[^:]*):)?([0-9]{1,5})", text)
    if not found or int(found[2]) > 65535:
        raise P4mplsError(f"--listen {text!r} is not HOST:PORT, with a port from 0 to 65535")
    return f"{found[1] or '127.0.0.1'}:{found[2]}"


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


def main() -> None:
    # gRPC's own log repeats, less clearly, what the errors say. No child here ever calls gRPC.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")
    try:
        app(prog_name="p4mpls")
    except (P4mplsError, SwitchError) as error:
        sys.exit(str(error))
