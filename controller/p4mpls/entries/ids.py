"""Small numbers for the pipeline to know objects by."""

import zlib
from collections.abc import Hashable, KeysView, Mapping
from copy import copy
from typing import Generic, Self, TypeVar

from p4mpls.entries.spelling import spell
from p4mpls.errors import P4mplsError

K = TypeVar("K", bound=Hashable)

_FURTHEST = 32


class Ids(Generic[K]):
    """Gives each key an id from 1 to `limit` - 1, and counts the key's users.

    The id is a hash of the key's spelling, or else the next free one. So all ids can be worked out
    again from the few that were displaced. A key keeps its id after its last user has left, until
    `settle`: the switch may still have entries with it.
    """

    def __init__(self, what: str, limit: int) -> None:
        self._what = what
        self._count = limit - 1
        self._ids: dict[K, int] = {}
        self._keys: dict[int, K] = {}
        self._reserved: dict[str, int] = {}
        self._taken: set[int] = set()
        self._away: set[K] = set()  # The keys that may be displaced.
        self._unsaved: set[K] = set()  # Those of them that came into use, or went out of it.
        self._idle: set[K] = set()
        self._beyond: set[K] = set()  # The keys for which there was no room.
        # How many things of the configuration use each key.
        self.refs: dict[K, int] = {}
        # The keys of what was learned, oldest first.
        self.held: dict[K, None] = {}
        # Whether `use` may take the ids of idle and of learned keys; and those it took of these.
        self.may_reclaim = False
        self.reclaimed: set[K] = set()

    def of(self, key: K) -> int:
        if (number := self._ids.get(key)) is None:
            if self.full:
                raise P4mplsError(self._no_room())
            number = self._allocate(key)
        return number

    def use(self, key: K) -> bool:
        """Count one more user, and return whether it is the first. See `require_room`."""
        refs = self.refs
        if count := refs.get(key):
            refs[key] = count + 1
            return False
        refs[key] = 1
        if key in self._ids:
            self._idle.discard(key)
        elif len(self._ids) < self._count or self._reclaim():
            self._allocate(key)
        else:
            self._beyond.add(key)
            self._ids[key] = number = self._count + len(self._beyond)
            self._keys[number] = key
        if self._away and key in self._away:
            self._unsaved.add(key)
        return True

    def leave(self, key: K) -> bool:
        """Count one user less, and return whether it was the last."""
        if count := self.refs[key] - 1:
            self.refs[key] = count
            return False
        del self.refs[key]
        self._idle.add(key)
        if key in self._away:
            self._unsaved.add(key)
        return True

    @property
    def room(self) -> int:
        return self._count

    @property
    def needed(self) -> int:
        """How many ids would be in use once it had settled."""
        return len(self._ids) - len(self._idle)

    @property
    def beyond(self) -> bool:
        """Whether a key is in use for which there was no room."""
        return any(key in self.refs for key in self._beyond)

    def require_room(self) -> None:
        if self.beyond:
            raise P4mplsError(self._no_room())

    def hold(self, key: K) -> int:
        """Give an id to something that was learned."""
        number = self.of(key)
        self.held[key] = None
        return number

    def let_go(self, key: K) -> None:
        self.held.pop(key, None)
        if key not in self.refs and key not in self._idle:
            self.release(key)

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
        """The switch has what is wanted. Free the ids that nothing uses."""
        self.tidy()
        self._reserved, self._taken = {}, set()
        self.reclaimed, self.may_reclaim = set(), False

    def tidy(self) -> None:
        """Free the ids that nothing uses, but go on keeping those that were reserved."""
        self._free_idle()
        self._unsaved, self._beyond = set(), set()

    def unsaved(self) -> dict[str, int | None]:
        """The displaced ids that came into use since `settle`; None for those that went."""
        found = ((spell(key), self._ids[key] if key in self.refs else 0) for key in self._unsaved)
        return {text: n if self.displaced(text, n) else None for text, n in found}

    def numbers(self) -> dict[str, int]:
        return {spell(key): number for key, number in list(self._ids.items())}

    def all_displaced(self) -> dict[str, int]:
        numbers = ((spell(key), self._ids[key]) for key in self._away)
        return {text: number for text, number in numbers if self.displaced(text, number)}

    def displaced(self, text: str, number: int) -> bool:
        return number != 0 and number != self._home(text)

    def could_be(self, key: K, number: int) -> bool:
        """Whether an id lies at the key's hash, or as near after it as a displaced one does."""
        return (number - self._home(spell(key))) % self._count < _FURTHEST

    def copy(self) -> Self:
        made = copy(self)
        for name, value in vars(self).items():
            if isinstance(value, dict | set):
                setattr(made, name, value.copy())
        return made

    def _allocate(self, key: K) -> int:
        text, keys = spell(key), self._keys
        home = number = zlib.crc32(text.encode()) % self._count + 1
        if self._taken:
            if len(keys) + len(self._taken) >= self._count and text not in self._reserved:
                self._reserved, self._taken = {}, set()
            kept = self._reserved.pop(text, None)
            if kept is not None and kept not in keys:
                self._taken.discard(number := kept)
        while number in keys or number in self._taken:
            number = number % self._count + 1
        self._ids[key], keys[number] = number, key
        if number != home:
            self._away.add(key)
        return number

    def _reclaim(self) -> bool:
        if self.may_reclaim and not self._beyond:
            self._free_idle()
            if self.full and (key := next((k for k in self.held if k not in self.refs), None)):
                self.reclaimed.add(key)
                self.let_go(key)
        return not self.full

    def _free_idle(self) -> None:
        for key in self._idle:
            if key not in self.held:
                self.release(key)
        self._idle = set()

    def _home(self, text: str) -> int:
        return zlib.crc32(text.encode()) % self._count + 1

    def _no_room(self) -> str:
        return f"the pipeline has room for {self._count:,} {self._what}"

    def __contains__(self, key: K) -> bool:
        return key in self._ids

    @property
    def full(self) -> bool:
        return len(self._ids) >= self._count
