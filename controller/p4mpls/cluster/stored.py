"""The whole network as the store has it, for a node that holds only a part of it."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any, cast
from urllib.parse import unquote

from p4mpls.cluster.holding import restored, under
from p4mpls.service.database import Database, Unavailable
from p4mpls.service.objects import SETTINGS, Item, Objects, Ref
from p4mpls.service.postgresql import IS_SWITCH, PostgresStore

# After so many objects of one switch have been asked for singly, all of them are read.
_MOST_SINGLE = 20
_NOT_IN_A_SWITCH = """
    SELECT path, body FROM objects WHERE path < 'switches/' OR path >= 'switches0' ORDER BY rowid"""

Group = dict[Ref, Item]


def group_of(rows: list[Any]) -> Group:
    return {ref: each for ref, each in (restored(*row) for row in rows) if each}


class _Groups(Mapping[str, Group]):
    """Each switch's objects, which are read when they are first needed."""

    def __init__(self, database: Database) -> None:
        self._database, self.read = database, dict[str, Group]()

    def __getitem__(self, name: str) -> Group:
        if name not in self.read:
            self.read[name] = group_of(self._rows(name))
        if name and not self.read[name]:
            raise KeyError(name)
        return self.read[name]

    def __iter__(self) -> Iterator[str]:
        rows = self._database.rows(f"SELECT path FROM objects WHERE {IS_SWITCH} ORDER BY rowid")
        return iter(["", *(unquote(path.removeprefix("switches/")) for (path,) in rows)])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def one(self, path: str) -> list[Any]:
        return self._database.rows("SELECT path, body FROM objects WHERE path = ?", path)

    def _rows(self, name: str) -> list[Any]:
        if not name:
            return self._database.rows(_NOT_IN_A_SWITCH)
        settings = self.one(path := Ref("switch", name).path)
        return settings and settings + under(self._database, [f"{path}/"])


class StoredObjects(Objects):
    """For reading, for as long as one request holds the line of revisions."""

    def __init__(self, database: Database) -> None:
        self._groups = _Groups(database)
        self.groups = cast(dict[str, Group], self._groups)
        self._single: dict[Ref, Item | None] = {}
        self._asked = Counter[str]()

    def get(self, ref: Ref) -> Item | None:
        is_rare = ref.switch not in self._groups.read and self._asked[ref.switch] < _MOST_SINGLE
        if ref.kind in SETTINGS or not is_rare:
            return super().get(ref)
        if ref not in self._single:
            self._asked[ref.switch] += 1
            self._single[ref] = group_of(self._groups.one(ref.path)).get(ref)
        return self._single[ref]


class NodeStore(PostgresStore):
    """While the database is away, it lists objects from the node's memory."""

    memory: Callable[[], Objects] = Objects

    def page(self, prefix: str, after: str, limit: int) -> list[tuple[str, str]]:
        try:
            return super().page(prefix, after, limit)
        except Unavailable:
            name = unquote(prefix.split("/")[1]) if prefix.startswith("switches/") else ""
            group = {ref.path: each for ref, each in list(self.memory().groups[name].items())}
            paths = sorted(p for p in group if p.startswith(prefix) and p > prefix + after)
            return [(path, group[path].text) for path in paths[:limit]]
