"""What ESP and DTLS have in common."""

from typing import Any

WINDOW = 1024

NO_KEY, NO_SESSION = "no_key", "no_session"
BAD_INTEGRITY, REPLAYED, UNKNOWN_SPI = "bad_integrity", "replayed", "unknown_spi"


class Protection:
    """One end of one tunnel. `encrypt` and `decrypt` raise Drop, and never pass clear text on."""

    def __init__(self) -> None:
        # Why it cannot carry packets, if it cannot. This never holds a secret.
        self.trouble: str | None = None
        # When `tick` is to be called.
        self.due: float | None = None
        # The datagrams of a handshake. The caller sends and empties it.
        self.outbox: list[bytes] = []

    @property
    def lacks(self) -> str | None:
        """The reason for which a packet into the tunnel would be dropped."""
        return None

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        raise NotImplementedError

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        """Each payload, after its IP protocol."""
        raise NotImplementedError

    def tick(self, now: float) -> None:
        self.due = None

    def facts(self) -> dict[str, Any]:
        return {}


class Window:
    """The sequence numbers that have been seen (RFC 4303 3.4.3). Very old ones count as seen."""

    def __init__(self) -> None:
        self._highest, self._seen = 0, 1

    def __contains__(self, number: int) -> bool:
        age = self._highest - number
        return age >= WINDOW or (age >= 0 and bool(self._seen >> age & 1))

    def add(self, number: int) -> None:
        if (ahead := number - self._highest) > 0:
            self._seen = self._seen << min(ahead, WINDOW) & (1 << WINDOW) - 1
            self._highest = number
        self._seen |= 1 << self._highest - number
