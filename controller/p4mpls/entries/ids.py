"""Small numbers for the pipeline to know objects by."""

import zlib
from collections.abc import Hashable, KeysView, Mapping
from typing import Generic, TypeVar

from p4mpls.errors import P4mplsError

K = TypeVar("K", bound=Hashable)

_FURTHEST = 32


class Ids(Generic[K]):
    """Gives each key an id from 1 to `limit` - 1.

    The id is a hash of the key's text, or else the next free one. So all ids can be worked out
    again from the few that were displaced.
    """

    def __init__(self, what: str, limit: int) -> None:
        self._what = what
        self._count = limit - 1
        self._ids: dict[K, int] = {}
        self._keys: dict[int, K] = {}
        self._reserved: dict[str, int] = {}
        self._taken: set[int] = set()
        self._away: set[K] = set()  # The keys that may be displaced.

    def of(self, key: K) -> int:
        if (number := self._ids.get(key)) is None:
            if self.full:
                raise P4mplsError(f"the pipeline has room for {self._count:,} {self._what}")
            if (
                len(self._keys) + len(self._taken) >= self._count
                and repr(key) not in self._reserved
            ):
                self.settle()
            number = self._reserved.pop(text := repr(key), None)
            home = self._home(text)
            if number is None or number in self._keys:
                number = home
                while number in self._keys or number in self._taken:
                    number = number % self._count + 1
            self.pin(key, number)
            if number == home:
                self._away.discard(key)
        return number

    def pin(self, key: K, number: int) -> None:
        self._ids[key], self._keys[number] = number, key
        self._taken.discard(number)
        self._away.add(key)

    def key(self, number: int) -> K | None:
        return self._keys.get(number)

    def keys(self) -> KeysView[K]:
        return self._ids.keys()

    def release(self, key: K) -> None:
        if key in self._ids:
            del self._keys[self._ids.pop(key)]
            self._away.discard(key)

    def reserve(self, numbers: Mapping[str, int]) -> None:
        """Until `settle`, keep these ids for the keys with these texts: a switch may have them."""
        for text, number in numbers.items():
            if 0 < number <= self._count and number not in self._keys:
                self._reserved[text] = number
                self._taken.add(number)

    def settle(self) -> None:
        self._reserved, self._taken = {}, set()

    def numbers(self) -> dict[str, int]:
        return {repr(key): number for key, number in list(self._ids.items())}

    def all_displaced(self) -> dict[str, int]:
        numbers = ((repr(key), self._ids[key]) for key in self._away)
        return {text: number for text, number in numbers if self.displaced(text, number)}

    def displaced(self, text: str, number: int) -> bool:
        return number != 0 and number != self._home(text)

    def could_be(self, key: K, number: int) -> bool:
        """Whether an id lies at the key's hash, or as near after it as a displaced one does."""
        return (number - self._home(repr(key))) % self._count < _FURTHEST

    def _home(self, text: str) -> int:
        return zlib.crc32(text.encode()) % self._count + 1

    def __contains__(self, key: K) -> bool:
        return key in self._ids

    @property
    def full(self) -> bool:
        return len(self._ids) >= self._count
