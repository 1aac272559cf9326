"""The client of a running controller's REST API."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Unpack
from urllib.parse import quote

from p4mpls.api import tracing
from p4mpls.api.common import FileName, plain, require_choice
from p4mpls.api.network import Network, load
from p4mpls.client import changes, http, show
from p4mpls.errors import P4mplsError

Kind = Literal[
    "switches",
    "ports",
    "tunnels",
    "labels",
    "routes",
    "neighbors",
    "ppp",
    "pseudowires",
    "drops",
    "losses",
]
Row = dict[str, Any]
NetworkLike = Network | FileName | Mapping[str, Any]


class Document(dict[str, Any]):
    """An object of the running network: a dict as in the network file, with its `etag`."""

    def __init__(self, body: Mapping[str, Any], etag: str | None) -> None:
        super().__init__(body)
        self.etag = etag


@dataclass(frozen=True)
class Change:
    """What a change did, or in a dry run what it would do. `str` gives it in words."""

    revision: int
    # How many objects changed.
    changes: int
    # Whether every switch has the revision.
    in_sync: bool
    # Of the object, after a `put` or an `apply`.
    etag: str | None = field(repr=False)
    reply: Row = field(repr=False)

    def __str__(self) -> str:
        return changes.describe(self.reply)


@dataclass(frozen=True)
class Counters:
    """A switch's packet counts. One is None while the switch does not answer."""

    # Each port and each tunnel has `received` and `sent`.
    ports: dict[int, dict[str, int | None]]
    tunnels: dict[str, dict[str, int | None]]
    drops: dict[str, int | None]


class _Http(http.Client):
    """The command's client, with errors that name arguments and not flags."""

    option = "{}="


class Client:
    """Reads and changes a running network. A refused request raises RestError.

    What is not given comes from P4MPLS_URL, P4MPLS_TOKEN and P4MPLS_CA, as for the commands.
    A `path` is that of docs/rest.md, with or without its `/v1/`.
    """

    def __init__(
        self, url: str | None = None, *, token: str | None = None, ca: FileName | None = None
    ) -> None:
        self.url = (os.environ.get("P4MPLS_URL") or http.DEFAULT_URL) if url is None else url
        ca = ca or os.environ.get("P4MPLS_CA")
        self._http = _Http(self.url, Path(ca) if ca else None, token)

    def __repr__(self) -> str:
        return f"Client({self.url!r})"

    def network(self, *, expand: bool = False) -> Document:
        """The whole network. `expand` spells out the VPNs."""
        return Document(*self._http.request("GET", "/v1/network", None, {"expand": expand}, {}))

    def apply(self, network: NetworkLike, *, if_match: str | None = None) -> Change:
        """Make the running network equal to this one, which is checked here first."""
        return self.put("network", _loaded(network).to_dict(), if_match=if_match)

    def diff(self, network: NetworkLike) -> Change:
        """Say what `apply` would change."""
        return self.put("network", _loaded(network).to_dict(), dry_run=True)

    def get(self, path: str) -> Document:
        """One object, such as `switches/pe1/tunnels/gre`."""
        return Document(*self._http.request("GET", _whole(path), None, {}, {}))

    def items(self, path: str) -> Iterator[Row]:
        """Every item of a list, such as `switches/pe1/tunnels`. Pages are read as needed."""
        return self._http.items(_whole(path))

    def put(
        self,
        path: str,
        body: Mapping[str, Any],
        *,
        if_match: str | None = None,
        create_only: bool = False,
        dry_run: bool = False,
    ) -> Change:
        """Add or replace one object."""
        return self._change("PUT", path, body, if_match, dry_run, create_only)

    def delete(self, path: str, *, if_match: str | None = None, dry_run: bool = False) -> Change:
        """Delete one object."""
        return self._change("DELETE", path, None, if_match, dry_run)

    def change(
        self,
        *,
        put: Mapping[str, Mapping[str, Any]] | None = None,
        delete: Iterable[str] = (),
        if_match: str | None = None,
        dry_run: bool = False,
    ) -> Change:
        """Delete and then put many objects, by their paths, in one revision: all or none."""
        paths = [delete] if isinstance(delete, str) else delete
        batch: list[Row] = [{"op": "delete", "path": _whole(path)} for path in paths]
        batch += [{"op": "put", "path": _whole(p), "body": b} for p, b in (put or {}).items()]
        return self._change("POST", "changes", batch, if_match, dry_run)

    def revisions(self) -> Iterator[Row]:
        """Every revision, newest first."""
        return self.items("revisions")

    def rollback(
        self, revision: int | None = None, *, if_match: str | None = None, dry_run: bool = False
    ) -> Change:
        """Go back to a revision; by default, to the one before the last."""
        number = changes.previous_revision(self._http) if revision is None else revision
        return self._change("POST", f"revisions/{number}/rollback", None, if_match, dry_run)

    def status(self, switch: str | None = None) -> Row:
        """The state of the whole network, or of one switch."""
        path = "/v1" if switch is None else f"/v1/switches/{quote(switch, safe='')}"
        status: Row = self._http.call("GET", f"{path}/status")
        return status

    def show(self, kind: Kind, switch: str | None = None) -> list[Row]:
        """The rows of `p4mpls show --json`, for every switch or for one."""
        require_choice("kind", kind, Kind)
        return show.rows(self._http, kind, switch)

    def counters(self, switch: str) -> Counters:
        """The packets of each port and tunnel of a switch, and its drops by reason."""

        def traffic(kind: Kind, key: str) -> dict[Any, dict[str, int | None]]:
            rows = self.show(kind, switch)
            return {row[key]: {way: row[way] for way in ("received", "sent")} for row in rows}

        drops = {row["reason"]: row["packets"] for row in self.show("drops", switch)}
        return Counters(traffic("ports", "port"), traffic("tunnels", "name"), drops)

    def trace(self, switch: str, interface: str, **packet: Unpack[tracing.Packet]) -> tracing.Trace:
        """Follow a packet through the running network, with what its controller has learned."""
        found = self._http.call("POST", "/v1/trace", tracing.probe(switch, interface, packet))
        return tracing.Trace(found["hops"], found["complete"])

    def _change(
        self,
        method: str,
        path: str,
        body: Any,
        if_match: str | None,
        dry_run: bool,
        create_only: bool = False,
    ) -> Change:
        if if_match is not None and not (if_match.isascii() and if_match.isprintable()):
            raise P4mplsError(f"if_match: {if_match!r:.80} is not the etag of an object")
        headers = {} if if_match is None else {"If-Match": if_match}
        if create_only:
            headers["If-None-Match"] = "*"
        query = {"dry_run": dry_run}
        reply, etag = self._http.request(method, _whole(path), plain(body), query, headers)
        in_sync = all(switch["in_sync"] for switch in reply["switches"].values())
        return Change(reply["revision"], reply["changes"], in_sync, etag, reply)


def _whole(path: str) -> str:
    return "/v1/" + path.removeprefix("/").removeprefix("v1/")


def _loaded(network: NetworkLike) -> Network:
    return network if isinstance(network, Network) else load(network)
