"""Small numbers for the pipeline to know objects by."""

import zlib
from collections.abc import Hashable
from typing import Generic, TypeVar

from p4mpls.errors import P4mplsError

K = TypeVar("K", bound=Hashable)


class Ids(Generic[K]):
    """Gives each key an id from 1 to `limit` - 1.

    The id is a hash of the key, or the next free one. So it seldom depends on what else the
    network has, and editing a file does not renumber what was not edited.
    """

    def __init__(self, what: str, limit: int) -> None:
        self._what = what
        self._count = limit - 1
        self._ids: dict[K, int] = {}
        self._keys: dict[int, K] = {}

    def of(self, key: K) -> int:
        if key not in self._ids:
            if self.full:
                raise P4mplsError(f"the pipeline has room for {self._count:,} {self._what}")
            digest = zlib.crc32(repr(key).encode())
            number = digest % self._count + 1
            while number in self._keys:
                number = number % self._count + 1
            self.pin(key, number)
        return self._ids[key]

    def pin(self, key: K, number: int) -> None:
        self._ids[key], self._keys[number] = number, key

    def key(self, number: int) -> K | None:
        return self._keys.get(number)

    def release(self, key: K) -> None:
        if key in self._ids:
            del self._keys[self._ids.pop(key)]

    def __contains__(self, key: K) -> bool:
        return key in self._ids

    @property
    def full(self) -> bool:
        return len(self._ids) >= self._count
