"""The subcommands that work on the store itself: `backup` and `restore`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from p4mpls.cli.common import app
from p4mpls.cli.store_url import VARIABLE, concealed
from p4mpls.errors import P4mplsError

if TYPE_CHECKING:
    from p4mpls.service.backup import Place, Summary

Backup = Annotated[Path, typer.Argument(metavar="BACKUP", help="The backup's file.")]
State = Annotated[Path | None, typer.Option(metavar="DIR", help="The store in this folder.")]
Url = Annotated[
    str | None,
    typer.Option(metavar="URL", help="The store in PostgreSQL. [default: P4MPLS_STORE]"),
]
Network = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The store that `p4mpls run FILE` uses without --state."),
]


@app.command()
def backup(file: Backup, state: State = None, store: Url = None, network: Network = None) -> None:
    """Copy the store, with its revisions, into one file. The controller may be running."""
    place = _place(state, store, network)
    from p4mpls.service.backup import back_up

    summary = back_up(place, file)
    print(f"Backed up {summary.store} to {file}: {_contents(summary)}")


@app.command()
def restore(
    file: Backup,
    state: State = None,
    store: Url = None,
    network: Network = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Take the place of a store that is there.")
    ] = False,
) -> None:
    """Make a store of either kind from a backup. Its controllers must be stopped."""
    place = _place(state, store, network)
    from p4mpls.service import backup

    summary = backup.restore(file, place, replace)
    print(f"Restored {file} to {summary.store}: {_contents(summary)}")
    if summary.kept:
        print(f"The store that was there is in {summary.kept}")


def _place(state: Path | None, url: str | None, network: Path | None) -> "Place":
    if len(given := [each for each in (state, url, network) if each is not None]) != 1:
        if not given and (url := os.environ.get(VARIABLE)):
            return url
        raise P4mplsError("name the store with one of --state DIR, --store URL and --network FILE")
    if url is not None:
        return concealed(url)
    if state is not None:
        if str(state).startswith(("postgresql:", "postgres:")):
            raise P4mplsError("--state takes a folder; a URL goes with --store")
        return state
    from p4mpls.service.store import default_folder

    assert network is not None
    if not network.is_file():
        raise P4mplsError(f"--network {network}: there is no such file")
    return default_folder(network)


def _contents(summary: "Summary") -> str:
    counts = {"object": summary.objects, "revision": summary.revisions}
    parts = (f"{count:,} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    return f"{' and '.join(parts)}, up to revision {summary.revision}"
