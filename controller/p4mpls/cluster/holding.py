"""Which of the network's objects one node holds in memory, and how it gets from one set to another.

It holds all of its own switches. Of the others it holds the *outline*, which is all but their
routes and labels: the rules between switches, boundaries and VPNs read that. For a VPN with a site
of its own, it also holds the other sites' routes in that VPN.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from p4mpls.model.faults import Fault
from p4mpls.model.network import Vpn
from p4mpls.model.places import encoded
from p4mpls.model.quoting import quoted
from p4mpls.service.database import Database
from p4mpls.service.failures import Failure, Invalid
from p4mpls.service.objects import Changes, Item, Objects, Ref
from p4mpls.service.paths import restore

# Python and PostgreSQL read this alike. A VPN may want any of the labels from 900000 up.
_DETAIL = "^switches/[^/]+/(vrfs/[^/]+/routes/|labels/(?!9[0-9]{5}$)|label-spaces/[^/]+/labels/)"
_is_detail = re.compile(_DETAIL).match

_OUTLINE = "SELECT path, body FROM objects WHERE path !~ ? ORDER BY rowid"
_SINCE = """
    SELECT path, body FROM (
        SELECT DISTINCT path FROM deltas
        WHERE revision > ? AND (split_part(path, '/', 2) = ANY(?) OR path !~ ?)
    ) AS changed LEFT JOIN objects USING (path) ORDER BY rowid"""
_UNDER = """
    SELECT path, body FROM unnest(?::text[]) AS wanted (start), LATERAL (
        SELECT * FROM objects WHERE path > start AND path < left(start, -1) || '0' OFFSET 0
    ) AS found ORDER BY rowid"""

# Objects' texts by their paths. None is no object.
Texts = dict[str, str | None]


class Unreadable(Invalid):
    """The store has an object that no controller wrote."""

    status = 500


def restored(path: str, text: str | None) -> tuple[Ref, Item | None]:
    try:
        return restore(path, text)
    except (ValueError, Failure):
        cause = f"the store is damaged: its object {quoted(path)} cannot be read"
        raise Unreadable([Fault((), cause)]) from None


def is_outline(path: str) -> bool:
    return not _is_detail(path)


def under(database: Database, prefixes: Iterable[str]) -> list[tuple[str, str]]:
    """The objects under these prefixes, which end in a slash, in the order that they were made."""
    return database.rows(_UNDER, wanted) if (wanted := list(prefixes)) else []


@dataclass(frozen=True)
class Holding:
    """The switches that a node serves, and the prefixes of all that it holds beyond outlines."""

    served: frozenset[str] = frozenset()
    prefixes: frozenset[str] = frozenset()

    @classmethod
    def of(cls, served: frozenset[str], vpns: Mapping[str, Vpn]) -> "Holding":
        prefixes = {f"switches/{encoded(name)}/" for name in served}
        for name, vpn in vpns.items():
            if not served.isdisjoint(sites := {site.switch for site in vpn.sites}):
                others = map(encoded, sites - served)
                prefixes.update(f"switches/{each}/vrfs/{encoded(name)}/routes/" for each in others)
        return cls(served, frozenset(prefixes))

    def has(self, path: str) -> bool:
        steps = path.split("/", 5)
        starts = ("/".join(steps[:count]) + "/" for count in (2, 5))
        return not self.prefixes.isdisjoint(starts) or is_outline(path)

    def news(self, database: Database, revision: int) -> Texts:
        """What has changed since then, of all that this has."""
        switches = list({prefix.split("/")[1] for prefix in self.prefixes})
        return dict(database.rows(_SINCE, revision, switches, _DETAIL))


@dataclass
class Step:
    """Leads a node from one holding to another, and through some changes at the same time."""

    before: Holding
    served: frozenset[str]
    texts: Texts = field(default_factory=dict)
    # Whether `texts` is to be all that there is, and not just what has changed.
    is_whole: bool = False
    after: Holding = Holding()

    def gather(self, database: Database, objects: Objects) -> None:
        """Read what the node is to hold and does not yet. It lies beneath the changes."""
        if self.is_whole:
            self.texts = dict(database.rows(_OUTLINE, _DETAIL))
        known = {} if self.is_whole else objects.groups[""]
        changed = dict(restored(*row) for row in self.texts.items() if row[0].startswith("vpns/"))
        vpns = {
            r.name: each.model for r, each in (known | changed).items() if each and r.kind == "vpn"
        }
        self.after = Holding.of(self.served, vpns)
        had = frozenset() if self.is_whole else self.before.prefixes
        self.texts = dict(under(database, self.after.prefixes - had)) | self.texts

    def changes(self, objects: Objects) -> Changes:
        """It takes long for large switches, and needs no database."""
        found = dict(restored(*row) for row in self.texts.items() if self.after.has(row[0]))
        if self.is_whole:
            found |= {ref: None for ref, _ in objects.all() if ref not in found}
        fewer = {prefix.split("/")[1] for prefix in self.before.prefixes - self.after.prefixes}
        for name, group in objects.groups.items() if fewer else ():
            if encoded(name) in fewer:
                found |= {ref: None for ref in group if not self.after.has(ref.path)}
        self.texts = {}
        pairs = ((ref, objects.get(ref), new) for ref, new in found.items())
        return {ref: new for ref, old, new in pairs if (old and old.text) != (new and new.text)}
