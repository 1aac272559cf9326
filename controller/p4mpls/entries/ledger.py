"""The entries of one switch, with what a change has made of them."""

from collections import Counter
from collections.abc import Iterable

from p4mpls.p4runtime.tables import Call, Entries, Key


class Ledger:
    """One switch's table entries, with a record of those that have changed.

    An entry may be added more than once, and then stays until it is removed as often.
    """

    def __init__(self) -> None:
        self.entries: Entries = {}
        # How many entries each table has.
        self.used: Counter[str] = Counter()
        self._repeats: Counter[Key] = Counter()
        # What each key that was touched had before. The first load keeps no such record.
        self._before: dict[Key, Call | None] | None = None

    def add(self, key: Key, call: Call) -> None:
        entries = self.entries
        if self._before is not None:
            self._before.setdefault(key, entries.get(key))
        count, entries[key] = len(entries), call
        if len(entries) == count:
            self._repeats[key] += 1
        else:
            self.used[key[0]] += 1

    def add_all(self, entries: Entries) -> None:
        for key, call in entries.items():
            self.add(key, call)

    def remove(self, key: Key) -> Call | None:
        """Return the entry, if there was one."""
        if self._repeats and key in self._repeats:
            self._repeats[key] -= 1
            if not self._repeats[key]:
                del self._repeats[key]
            return self.entries[key]
        if (old := self.entries.pop(key, None)) is not None:
            self.used[key[0]] -= 1
            if self._before is not None:
                self._before.setdefault(key, old)
        return old

    def remove_all(self, keys: Iterable[Key]) -> None:
        for key in keys:
            self.remove(key)

    def take_changes(self) -> dict[Key, Call | None]:
        """The keys whose entries differ from when this was last called, with what they had."""
        before, self._before = self._before or {}, {}
        return {key: old for key, old in before.items() if self.entries.get(key) != old}

    def copy(self) -> "Ledger":
        made = Ledger()
        made.entries, made.used = self.entries.copy(), self.used.copy()
        made._repeats, made._before = self._repeats.copy(), {}
        return made
