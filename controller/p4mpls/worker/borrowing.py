"""A worker's facts and keys. It makes and reads none itself, but asks the controller."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, cast

from p4mpls.model.security import Esp, ManualKey
from p4mpls.protocols.esp.esp import AutomaticKey, Direction, ManualEsp
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.protocols.keyring import Keyring, Way
from p4mpls.protocols.protection import Protection
from p4mpls.slowpath.budget import Budget
from p4mpls.slowpath.facts import Head, Push
from p4mpls.worker.messages import Request

# Anyone can send fragments from new addresses. So many a second are asked about.
STRANGERS_RATE = 100

# Takes the name of a Lender's method and its arguments, and waits for the answer.
Ask = Callable[..., Any]


class BorrowedFacts:
    """The Facts of a worker. Each is asked for once, and kept until the controller withdraws it."""

    def __init__(self, ask: Ask) -> None:
        self._ask, self._strangers = ask, Budget(STRANGERS_RATE)
        self.known: dict[Request, Any] = {}

    def head(self, tunnel: int, /) -> Head | None:
        return cast(Head | None, self._get("head", tunnel))

    def port(self, neighbor: int, /) -> int | None:
        return cast(int | None, self._get("port", neighbor))

    def push(self, next_hop: int, recursive: int, /) -> Push | None:
        return cast(Push | None, self._get("push", next_hop, recursive))

    def path_mtu(self, tunnel: str, /) -> int | None:
        return cast(int | None, self._get("path_mtu", tunnel))

    def reassembles(self, vrf: int, addresses: bytes, protocol: int, now: float) -> bool:
        """Only a yes is kept. If too many are asked about, the answer is no."""
        if (question := ("reassembles", vrf, addresses, protocol)) in self.known:
            return True
        if self._strangers.take(None, now) and self._ask("fact", question):
            self.known[question] = True
        return question in self.known

    def _get(self, *question: object) -> Any:
        if question not in self.known:
            self.known[question] = self._ask("fact", question)
        return self.known[question]


class _BorrowedNonces(Nonces):
    """Parts of the controller's series, which are in its store before they are lent."""

    def __init__(self, ask: Ask) -> None:
        super().__init__()
        self._ask = ask

    def _next_block(self) -> tuple[int, int]:
        return cast(tuple[int, int], self._ask("nonces"))


class _BorrowedDirection(Direction):
    """Automatic keys that the controller makes, and hands to the tail before the head has them."""

    def __init__(self, way: Way, ask: Ask) -> None:
        super().__init__(way[0])
        self._way, self._ask = way, ask

    def _new_key(self, config: Esp) -> AutomaticKey:
        return cast(AutomaticKey, self._ask("sending_key", self._way, config))


class _BorrowedManualEsp(ManualEsp):
    """Keys set by hand, as the controller has read them."""

    def __init__(self, config: Esp, nonces: Nonces, ask: Ask) -> None:
        self._ask = ask
        super().__init__(config, Path(), nonces)

    def _secret(self, key: ManualKey) -> bytes:
        return cast(bytes, self._ask("secret", self._config, key))


class BorrowedKeyring(Keyring):
    """The keyring of a worker. Only DTLS reads files, for each handshake."""

    def __init__(self, folder: Path, ask: Ask) -> None:
        super().__init__(folder, _BorrowedNonces(ask))
        self._ask = ask

    def direction(self, way: Way) -> Direction:
        return self.directions.setdefault(way, _BorrowedDirection(way, self._ask))

    def _manual(self, config: Esp) -> Protection:
        return _BorrowedManualEsp(config, self.nonces, self._ask)
