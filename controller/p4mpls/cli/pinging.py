"""The subcommands that send real packets from a switch."""

import json
import time
from contextlib import suppress
from typing import Annotated, Any
from urllib.parse import quote

import typer

from p4mpls.cli.common import app
from p4mpls.cli.remote import Authority, Json, Url
from p4mpls.client import ping_text
from p4mpls.client.http import DEFAULT_URL, Client


def _text(metavar: str, words: str, *names: str) -> Any:
    """The controller reads each value, so that it means what it does in a network file."""
    return typer.Option(*names, metavar=metavar, help=words, show_default=False)


Text = str | None
From = Annotated[str, typer.Option("--switch", metavar="NAME", help="The switch that sends.")]
To = Annotated[Text, typer.Argument(metavar="[ADDRESS]", help="For an LSP, it may be a prefix.")]
Vrf = Annotated[Text, _text("NAME", "The address's VRF.")]
Lsp = Annotated[bool, typer.Option("--lsp", help="Test the LSP of the address's route.")]
Labels = Annotated[
    list[str] | None, _text("N", "Test this stack, top first. May be repeated.", "--label")
]
Tunnel = Annotated[Text, _text("NAME", "Go through this tunnel. Alone: test the tunnel.")]
Via = Annotated[Text, _text("ADDRESS", "Send the labels to this neighbour.")]
Interface = Annotated[Text, _text("NAME", "The interface of --via.")]
Fec = Annotated[Text, _text("generic|ldp|bgp|vpn|nil", "The kind of FEC to ask about.")]
Rd = Annotated[Text, _text("AS:N", "The far end's route distinguisher.", "--rd")]
Source = Annotated[Text, _text("ADDRESS", "The switch's address to send from.")]
Dscp = Annotated[Text, _text("N|NAME", "It sets the labels' class too.")]
Timeout = Annotated[Text, _text("SECONDS", "For each answer. [default: 2]", "--timeout", "-W")]
Flow = Annotated[int, typer.Option(metavar="N", help="Another number may take another path.")]

_NOT_SENT = ("switch", "as_json", "url", "ca")
_FLOWS = 65536


class _Asker:
    """Sends a subcommand's arguments to the controller, each under its own name."""

    def __init__(self, verb: str, arguments: dict[str, Any]) -> None:
        from p4mpls.model import spellings

        self._client = Client(arguments["url"], arguments["ca"])
        self._path = f"/v1/switches/{quote(arguments['switch'], safe='', errors='replace')}/{verb}"
        self._body = {k: v for k, v in arguments.items() if v is not None and k not in _NOT_SENT}
        self._body["labels"] = spellings.stack(arguments["labels"] or [])

    def __call__(self, **changes: Any) -> Any:
        return self._client.call("POST", self._path, self._body | changes)


@app.command()
def ping(
    switch: From,
    to: To = None,
    vrf: Vrf = None,
    lsp: Lsp = False,
    labels: Labels = None,
    tunnel: Tunnel = None,
    via: Via = None,
    interface: Interface = None,
    fec: Fec = None,
    rd: Rd = None,
    source: Source = None,
    mtu: Annotated[bool, typer.Option("--mtu", help="Find the largest size that arrives.")] = False,
    count: Annotated[int, typer.Option("--count", "-c", metavar="N", min=1)] = 5,
    interval: Annotated[float, typer.Option("--interval", "-i", metavar="SECONDS")] = 0.2,
    size: Annotated[
        int, typer.Option("--size", "-s", metavar="BYTES", help="Of the IP packet.")
    ] = 100,
    ttl: Annotated[int, typer.Option("--ttl", "-t", metavar="N")] = 255,
    df: Annotated[bool, typer.Option("--df", help="Let no router fragment it.")] = False,
    dscp: Dscp = None,
    timeout: Timeout = None,
    flow: Flow = 0,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
) -> None:
    """Ping from a switch: in a VRF, along an LSP or through a tunnel. Exits 1 if none arrives."""
    ask = _Asker("ping", locals())
    if not (mtu or as_json):
        raise typer.Exit(0 if _ping_one_by_one(ask, count, interval, flow) else 1)
    result = ask()
    print(json.dumps(result, indent=1) if as_json else "\n".join(ping_text.mtu_lines(result)))
    raise typer.Exit(0 if result["mtu" if mtu else "received"] else 1)


def _ping_one_by_one(ask: _Asker, count: int, interval: float, flow: int) -> bool:
    """So each line shows as it comes. Ctrl-C ends the series, and the statistics still follow."""
    replies = []
    with suppress(KeyboardInterrupt):
        for number in range(count):
            began, result = time.monotonic(), ask(count=1, flow=(flow + number) % _FLOWS)
            if not number:
                print(ping_text.ping_heading(result))
            replies += result["replies"]
            print(ping_text.ping_line(number + 1, replies[-1]), flush=True)
            if number + 1 < count:
                time.sleep(max(began + interval - time.monotonic(), 0))
    if replies:
        print("", *ping_text.ping_summary(result, replies), sep="\n")
    return any(each and each["ok"] for each in replies)


@app.command()
def traceroute(
    switch: From,
    to: To = None,
    vrf: Vrf = None,
    lsp: Lsp = False,
    labels: Labels = None,
    tunnel: Tunnel = None,
    via: Via = None,
    interface: Interface = None,
    fec: Fec = None,
    rd: Rd = None,
    source: Source = None,
    max_hops: Annotated[int, typer.Option("--max-hops", "-m", metavar="N")] = 30,
    queries: Annotated[int, typer.Option("--queries", "-q", metavar="N", help="For each hop.")] = 3,
    dscp: Dscp = None,
    timeout: Timeout = None,
    flow: Flow = 0,
    as_json: Json = False,
    url: Url = DEFAULT_URL,
    ca: Authority = None,
) -> None:
    """List the hops from a switch to an address, or of an LSP. Exits 1 if the path is broken."""
    result = _Asker("traceroute", locals())()
    lines = ping_text.traceroute_lines(result)
    print(json.dumps(result, indent=1) if as_json else "\n".join(lines))
    raise typer.Exit(0 if result["reached"] else 1)
