"""What the subcommands share."""

import logging
import re
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperGroup

from p4mpls.cli import logs
from p4mpls.errors import P4mplsError

if TYPE_CHECKING:
    from p4mpls.check.load import NetworkFile


class _Commands(TyperGroup):
    """The subcommands. Their errors quote only the start of a long faulty argument."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            from p4mpls.model.quoting import shortened

            error.message = re.sub(r"\S{81,}", lambda word: shortened(word[0]), error.message)
            raise


app = typer.Typer(
    cls=_Commands,
    help="MPLS across networks that only speak IP.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"p4mpls {version('p4mpls')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", "-V", callback=_print_version, is_eager=True, help="Show the version."
        ),
    ] = False,
) -> None:
    pass


class Target(StrEnum):
    """A software switch that a command can start."""

    builtin = "builtin"
    bmv2 = "bmv2"
    tna_sim = "tna-sim"
    t2na_sim = "t2na-sim"


File = Annotated[Path, typer.Argument(metavar="FILE", help="A network file, in YAML or JSON.")]
TargetOption = Annotated[
    Target, typer.Option(case_sensitive=False, help="The switch that runs the pipeline.")
]


def load_file(path: Path) -> "NetworkFile":
    from p4mpls.check.load import load

    file = load(path)
    for warning in file.warnings:
        logs.warn(warning)
    return file


def log_progress() -> None:
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    for package in ("p4mpls", "p4mpls_switch"):
        logging.getLogger(package).setLevel(logging.INFO)


def host_and_port(text: str, option: str = "--listen") -> tuple[str, int]:
    """The host is 127.0.0.1 unless it is given, and keeps its brackets."""
    found = re.fullmatch(r"(?:(\[[^\]]+\]|[^:]*):)?([0-9]{1,5})", text)
    if not found or int(found[2]) > 65535:
        from p4mpls.model.quoting import quoted

        raise P4mplsError(f"{option} {quoted(text)} is not HOST:PORT, with a port from 0 to 65535")
    return found[1] or "127.0.0.1", int(found[2])


TlsCert = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Serve TLS with this certificate.")
]
TlsKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The certificate's key.")]


def require_pair(cert: Path | None, key: Path | None) -> None:
    if bool(cert) != bool(key):
        raise P4mplsError("--tls-cert and --tls-key go together: give both, or neither")
