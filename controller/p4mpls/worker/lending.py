"""Answers a worker's questions about facts and keys, and tells it when the answers change."""

from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any

from p4mpls.errors import P4mplsError
from p4mpls.model.security import Esp, ManualKey
from p4mpls.protocols.keyring import Keyring, Way, ways_of
from p4mpls.protocols.secured_ends import Tunnels
from p4mpls.slowpath.facts import Facts
from p4mpls.worker.messages import Request

if TYPE_CHECKING:  # Most networks need no cipher library.
    from p4mpls.protocols.esp.esp import AutomaticKey, Direction

# A worker keeps no more facts than this. The oldest make room.
MOST_FACTS = 8192


class Lender:
    """The controller's side of what `borrowing` has. It outlasts each worker's process.

    `order` sends an order to the one that runs.
    """

    def __init__(
        self, facts: Facts, keyring: Keyring, order: Callable[..., None], clock: Callable[[], float]
    ) -> None:
        self._facts, self._keyring, self._order, self._clock = facts, keyring, order, clock
        self._answers: dict[Request, Any] = {}
        self._outward: dict[Way, Direction] = {}
        self._inward: dict[Way, Direction] = {}
        self._secrets: dict[tuple[Esp, ManualKey], bytes] = {}
        self._given: set[tuple[Esp, ManualKey]] = set()

    def begin(self, tunnels: Tunnels) -> None:
        """A new process starts, which knows nothing."""
        self._answers, self._given = {}, set()
        self._follow_keys({})
        self.configure(tunnels)

    def configure(self, tunnels: Tunnels) -> None:
        self._order("configure", tunnels)
        self._follow_keys(tunnels)
        wanted = {tunnel.esp for tunnel, _ in tunnels.values()}
        self._secrets = {key: secret for key, secret in self._secrets.items() if key[0] in wanted}
        self._given &= self._secrets.keys()

    def end(self) -> None:
        self._follow_keys({})

    def refresh(self, most: int | None = None) -> None:
        """Withdraw the facts that no longer hold. With `most`, look only at so many, in turn."""
        stale = []
        for question in list(islice(self._answers, most)):
            if (answer := self._answers.pop(question)) == self._look_up(question):
                self._answers[question] = answer
            else:
                stale.append(question)
        if stale:
            self._order("forget", stale)

    def answer(self, question: Request) -> Any:
        """A fault that the worker must know of is returned, and not raised."""
        try:
            return getattr(self, f"_{question[0]}")(*question[1:])
        except P4mplsError as error:
            return P4mplsError(str(error))

    def _fact(self, question: Request) -> Any:
        if (answer := self._look_up(question)) is not False:
            self._answers[question] = answer
        if len(self._answers) > MOST_FACTS:
            del self._answers[oldest := next(iter(self._answers))]
            self._order("forget", [oldest])
        return answer

    def _look_up(self, question: Request) -> Any:
        return getattr(self._facts, question[0])(*question[1:])

    def _nonces(self) -> tuple[int, int]:
        return self._keyring.nonces.lend()

    def _sending_key(self, way: Way, config: Esp) -> "AutomaticKey":
        if way not in self._outward:
            raise P4mplsError("its keys have been withdrawn")
        return self._outward[way].lend(config, self._clock())

    def _secret(self, config: Esp, key: ManualKey) -> bytes:
        """A new process gets what the last one had. One that asks again has found a fault."""
        from p4mpls.protocols.esp.esp import read_key

        if (place := (config, key)) in self._given or place not in self._secrets:
            self._secrets[place] = read_key(key, config.cipher, self._keyring.folder)
        self._given.add(place)
        return self._secrets[place]

    def _follow_keys(self, tunnels: Tunnels) -> None:
        """A direction's keys are given up whenever its tail passes into other hands."""
        ways = [ways_of(t) for t, _ in tunnels.values() if t.esp and t.esp.is_automatic]
        outward = {way: self._keyring.direction(way) for way, _ in ways}
        inward = {way: self._keyring.direction(way) for _, way in ways}
        for way in self._outward.keys() - outward.keys():
            self._outward[way].on_reset = None
        for way in self._inward.keys() - inward.keys():
            self._inward[way].on_key = None
            self._inward[way].reset()
        for way in outward.keys() - self._outward.keys():
            outward[way].on_reset = partial(self._order, "reset", way)
        for way in inward.keys() - self._inward.keys():
            inward[way].on_key = partial(self._order, "accept", way)
            inward[way].reset()
        self._outward, self._inward = outward, inward
