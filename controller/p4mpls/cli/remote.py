"""The subcommands that talk to a running controller."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from p4mpls.cli.common import File, Target, app, load_file
from p4mpls.client import changes, show
from p4mpls.client.http import DEFAULT_URL, Client
from p4mpls.errors import P4mplsError
from p4mpls.trace import text

Url = Annotated[str, typer.Option(envvar="P4MPLS_URL", metavar="URL", help="The controller.")]
Authority = Annotated[
    Path | None,
    typer.Option(envvar="P4MPLS_CA", metavar="FILE", help="Trust this authority for HTTPS."),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Only say what would change.")]


class Kind(StrEnum):
    """What `show` can list."""

    switches = "switches"
    ports = "ports"
    tunnels = "tunnels"
    labels = "labels"
    routes = "routes"
    neighbors = "neighbors"
    ppp = "ppp"
    bfd = "bfd"
    failovers = "failovers"
    pseudowires = "pseudowires"
    drops = "drops"
    losses = "losses"
    revisions = "revisions"
    bgp = "bgp"
    bgp_routes = "bgp-routes"


def _put(file: Path, client: Client, dry_run: bool) -> Any:
    """The file is checked here first, where its faults have lines."""
    from p4mpls.model.dump import dump

    return client.call("PUT", "/v1/network", dump(load_file(file).network), dry_run=dry_run)


def _print(reply: Any, as_json: bool, with_entries: bool = False) -> None:
    print(json.dumps(reply, indent=1) if as_json else changes.describe(reply, with_entries))


@app.command()
def apply(
    file: File,
    dry_run: DryRun = False,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
) -> None:
    """Make the running network equal to a file."""
    _print(_put(file, Client(url, ca), dry_run), as_json)


@app.command()
def diff(
    file: File,
    entries: Annotated[bool, typer.Option("--entries", help="List the table entries too.")] = False,
    exit_code: Annotated[bool, typer.Option("--exit-code", help="Exit 2 if they differ.")] = False,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
) -> None:
    """Say what `apply` would change."""
    _print(reply := _put(file, Client(url, ca), True), as_json, entries)
    raise typer.Exit(2 if exit_code and reply["changes"] else 0)


@app.command()
def rollback(
    revision: Annotated[
        int | None, typer.Argument(min=1, help="By default, the one before the last.")
    ] = None,
    dry_run: DryRun = False,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
) -> None:
    """Make the network what it was at a revision. That is a new revision."""
    client = Client(url, ca)
    number = revision or changes.previous_revision(client)
    _print(client.call("POST", f"/v1/revisions/{number}/rollback", dry_run=dry_run), as_json)


@app.command("show")
def show_list(
    kind: Annotated[Kind, typer.Argument(case_sensitive=False)],
    switch: Annotated[str | None, typer.Option(metavar="NAME", help="Only this switch.")] = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
    vrf: Annotated[str | None, typer.Option(metavar="NAME", help="Only this VRF's routes.")] = None,
    address: Annotated[
        str | None,
        typer.Argument(metavar="[ADDRESS]", help="Only the routes that this address takes."),
    ] = None,
    peer: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only this peer's bgp-routes.")
    ] = None,
    installed: Annotated[
        bool | None,
        typer.Option("--installed/--not-installed", help="Only such bgp-routes."),
    ] = None,
) -> None:
    """List what the running network has, with its state and counters."""
    rows = show.rows(Client(url, ca), kind, switch, vrf, address, peer, installed)
    if kind == Kind.routes and address is not None and not (rows or as_json):
        print(f"There is no route to {address} in the VRF {vrf or 'default'}")
    else:
        print(json.dumps(rows, indent=1) if as_json else show.table(kind, rows))


@app.command()
def trace(
    switch: Annotated[str, typer.Option(metavar="NAME", help="Where the packet arrives.")],
    interface: Annotated[str, typer.Option(metavar="NAME")],
    src: Annotated[str, typer.Option(metavar="ADDRESS")],
    dst: Annotated[str, typer.Option(metavar="ADDRESS")],
    file: Annotated[
        Path | None,
        typer.Argument(metavar="[FILE]", help="Trace in this file, with no controller."),
    ] = None,
    size: Annotated[int, typer.Option(metavar="BYTES", help="Of the IP packet.")] = 100,
    ttl: Annotated[int, typer.Option(metavar="N")] = 64,
    dscp: Annotated[str, typer.Option(metavar="N|NAME")] = "0",
    df: Annotated[bool, typer.Option(help="IPv4's Don't Fragment.")] = True,
    protocol: Annotated[str, typer.Option(metavar="udp|tcp|icmp")] = "udp",
    src_port: Annotated[int, typer.Option(metavar="N")] = 49152,
    dst_port: Annotated[int, typer.Option(metavar="N")] = 33434,
    labels: Annotated[
        list[str] | None, typer.Option("--label", metavar="N", help="Top first. May be repeated.")
    ] = None,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
    target: Annotated[
        Target | None,
        typer.Option(case_sensitive=False, help="With FILE: as if every switch were this."),
    ] = None,
) -> None:
    """Show what the compiled pipeline does with a packet, switch by switch. Nothing is sent."""
    from p4mpls.model import spellings

    probe: dict[str, Any] = {"switch": switch, "interface": interface, "src": src, "dst": dst}
    probe |= {
        "size": size,
        "ttl": ttl,
        "dscp": spellings.dscp(dscp),
        "df": df,
        "protocol": protocol,
    }
    probe |= {"src_port": src_port, "dst_port": dst_port, "labels": spellings.stack(labels or [])}
    if file:
        journey = _trace_file(file, probe, target)
    elif target:
        raise P4mplsError("--target needs a FILE; a controller traces each switch as what it is")
    else:
        journey = Client(url, ca).call("POST", "/v1/trace", probe)
    print(json.dumps(journey, indent=1) if as_json else text.describe(journey))


def _trace_file(path: Path, given: dict[str, Any], target: str | None) -> Any:
    from pydantic import ValidationError

    from p4mpls.check.load import explain
    from p4mpls.trace import journey
    from p4mpls.trace.probe import Probe

    try:
        probe = Probe.model_validate(given)
    except ValidationError as error:
        faults = map(explain, error.errors())
        raise P4mplsError("\n".join(f"{fault.key}: {fault.cause}" for fault in faults)) from None
    file = load_file(path)
    file = file.in_software(target) if target else file
    return journey.trace(probe, file.ribs.switches, file.network.lab, {})
