"""Writes a prefix of length 0 as its two halves.

Stratum leaves the SDK's key blank for a /0, and a blank key has the priority of a host route. Such
an entry would take the traffic of every other, and it reads back as the host route to address 0.
"""

from collections.abc import Iterable, Mapping

from p4mpls.p4runtime.tables import Call, Entries, Key

# The name and width of the prefix field, for each table that has one.
PrefixFields = Mapping[str, tuple[str, int]]


def with_prefix(key: Key, field: str, prefix: tuple[int, int]) -> Key:
    return Key(key.table, tuple((n, prefix if n == field else value) for n, value in key.match))


class Halved:
    """The wanted entries as the switch is to have them. Make a new one for each pass over keys.

    Each half of a /0 has its action, unless that half is wanted in its own right.
    """

    def __init__(self, wanted: Entries, fields: PrefixFields) -> None:
        self._wanted, self._fields = wanted, fields
        self._given: set[Key] = set()

    def get(self, key: Key) -> Call | None:
        if not (family := self._family(key)):
            return self._wanted.get(key)
        return None if key == family[0] else self._wanted.get(key) or self._wanted.get(family[0])

    def spread(self, keys: Iterable[Key]) -> list[Key]:
        """The keys to look at when these have changed. No /0 or /1 is given twice."""
        result = []
        for key in keys:
            if not (family := self._family(key)):
                result.append(key)
            elif key not in self._given:
                self._given.update(family)
                result += family
        return result

    def rewrite(self, keys: Iterable[Key]) -> None:
        """Halve the /0s among these keys, in the entries themselves."""
        for key in keys:
            if (family := self._family(key)) and key == family[0]:
                call = self._wanted.pop(key)
                for half in family[1:]:
                    self._wanted.setdefault(half, call)

    def _family(self, key: Key) -> list[Key] | None:
        """For a /0 or a /1: the /0, and its two halves."""
        if key.table not in self._fields:
            return None
        field, width = self._fields[key.table]
        prefix = dict(key.match)[field]
        if isinstance(prefix, int) or prefix[1] > 1:
            return None
        return [with_prefix(key, field, each) for each in ((0, 0), (0, 1), (1 << width - 1, 1))]
