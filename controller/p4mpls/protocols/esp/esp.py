"""ESP's keys: those set by hand, and those that the controller makes for both ends."""

import os
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from p4mpls.errors import P4mplsError
from p4mpls.model.security import Esp, ManualKey
from p4mpls.model.source import Unreadable, decode
from p4mpls.packet.packets import GRE, MPLS_IN_IP
from p4mpls.protocols.esp.association import KEY_BYTES, Association
from p4mpls.protocols.esp.nonces import Nonces
from p4mpls.protocols.protection import NO_KEY, UNKNOWN_SPI, Protection, Window
from p4mpls.slowpath.punt import Drop

# How often a key that could not be read is tried again.
RETRY_SECONDS = 2.0
# How long a key that was replaced is still accepted, and how many of them at once.
GRACE_SECONDS = 30.0
MOST_OLD_KEYS = 32
# A key is replaced well before its sequence numbers run out.
MOST_PACKETS = 1 << 31

_LARGEST_FILE = 4096
_LOWEST_SPI = 256


def read_key(key: ManualKey, cipher: str, folder: Path) -> bytes:
    """Hexadecimal digits, as `ip xfrm` takes them. No error shows any."""
    if key.file:
        source = str(path := folder / key.file)
        try:
            if not path.is_file():
                raise P4mplsError(f"cannot read {source}: there is no such file")
            with path.open("rb") as file:
                text = decode(file.read(_LARGEST_FILE))
        except OSError as error:
            raise P4mplsError(f"cannot read {source}: {error.strerror}") from None
        except Unreadable:
            text = "?"
    elif (text := os.environ.get(key.env or "", "")) or key.env in os.environ:
        source = f"${key.env}"
    else:
        raise P4mplsError(f"${key.env} is not set")
    digits = re.sub(r"0[xX]|[\s:]", "", text)
    if not re.fullmatch("[0-9a-fA-F]*", digits):
        raise P4mplsError(f"{source} has more than hexadecimal digits")
    if len(digits) not in (sizes := [2 * size for size in KEY_BYTES[cipher]]):
        choices = "{}, {} or {}".format(*sizes)
        raise P4mplsError(f"{source} has {len(digits)} digits, and {cipher} takes {choices}")
    return bytes.fromhex(digits)


class ManualEsp(Protection):
    """One end of a tunnel whose ESP keys are set by hand.

    Such keys outlast a restart, and a window would not. So it has none (RFC 4023 8.1).
    """

    def __init__(self, config: Esp, folder: Path, nonces: Nonces) -> None:
        super().__init__()
        self._config, self._folder, self._nonces = config, folder, nonces
        self._sending: Association | None = None
        self._receiving: dict[int, Association] = {}
        self._read()
        self.due = 0.0 if self.trouble else None

    @property
    def lacks(self) -> str | None:
        return None if self._sending else NO_KEY

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        if self._sending is None:
            raise Drop(NO_KEY)
        return self._sending.encrypt(protocol, payload)

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        spi = int.from_bytes(data[:4])
        if association := self._receiving.get(spi):
            return [association.decrypt(data)]
        raise Drop(NO_KEY if any(key.spi == spi for key in self._config.receive) else UNKNOWN_SPI)

    def tick(self, now: float) -> None:
        self._read()
        self.due = now + RETRY_SECONDS if self.trouble else None

    def facts(self) -> dict[str, Any]:
        return {"spi": self._sending and self._sending.spi}

    def _secret(self, key: ManualKey) -> bytes:
        return read_key(key, self._config.cipher, self._folder)

    def _read(self) -> None:
        config, self.trouble, seen = self._config, None, set[bytes]()
        for key in filter(None, (*config.receive, config.send)):
            try:
                if (secret := self._secret(key)) in seen:
                    raise P4mplsError(f"{key.file or key.env} repeats another key of the tunnel")
            except P4mplsError as error:
                self.trouble = self.trouble or str(error)
                continue
            seen.add(secret)
            made = Association(key.spi, config.cipher, secret, self._nonces.take, None)
            if key is config.send:
                self._sending = self._sending or made
            else:
                self._receiving[key.spi] = made


class AutomaticKey(NamedTuple):
    """A key that the controller has made."""

    spi: int
    cipher: str
    secret: bytes

    def __repr__(self) -> str:
        return f"the key of SPI {self.spi}"


class Direction:
    """The automatic keys from one address to another. Both ends use this one object.

    So the tail has a new key before the head's first packet under it. No key is ever stored.
    """

    def __init__(self, protocol: int) -> None:
        # Two tunnels may join the same addresses. An SPI's last bit tells them apart.
        self._parity = {MPLS_IN_IP: 0, GRE: 1}[protocol]
        self._made_at, self._cipher = 0.0, ""
        self._accepted: dict[int, tuple[Association, float]] = {}
        self.current: Association | None = None
        self.rollovers = 0
        # For ends that workers serve: the tail's hears of each key, and the head's of each `reset`.
        self.on_key: Callable[[AutomaticKey], None] | None = None
        self.on_reset: Callable[[], None] | None = None

    def sending(self, config: Esp, now: float) -> Association:
        old = self.current
        is_fresh = now - self._made_at < config.rekey and config.cipher == self._cipher
        if old and is_fresh and old.sent < MOST_PACKETS:
            return old
        return self.install(self._new_key(config), now)

    def lend(self, config: Esp, now: float) -> AutomaticKey:
        """A new key for a worker to send under. Nothing else ever will."""
        self.install(key := self._new_key(config), now).sent = MOST_PACKETS
        return key

    def install(self, key: AutomaticKey, now: float) -> Association:
        """Make this the current key. The one before is accepted for a while yet."""
        old = self.current
        kept = [each for each in self._accepted.items() if each[1][1] > now][1 - MOST_OLD_KEYS :]
        self._accepted = dict(kept) | ({old.spi: (old, now + GRACE_SECONDS)} if old else {})
        self.current = Association(*key, Nonces().take, Window())
        self._made_at, self._cipher = now, key.cipher
        self.rollovers += old is not None
        if self.on_key:
            self.on_key(key)
        return self.current

    def reset(self) -> None:
        """Give up every key. A tail that has lost its windows could not tell a replay."""
        self.current, self._accepted = None, {}
        if self.on_reset:
            self.on_reset()

    def _new_key(self, config: Esp) -> AutomaticKey:
        spi, current = 0, self.current and self.current.spi
        while spi < _LOWEST_SPI or spi in self._accepted or spi == current:
            spi = secrets.randbits(31) << 1 | self._parity
        return AutomaticKey(spi, config.cipher, self.make_key(config.cipher))

    @staticmethod
    def make_key(cipher: str) -> bytes:
        return secrets.token_bytes(KEY_BYTES[cipher][-1])

    def receiving(self, spi: int, now: float) -> Association:
        if self.current and self.current.spi == spi:
            return self.current
        if (old := self._accepted.get(spi)) and now < old[1]:
            return old[0]
        raise Drop(UNKNOWN_SPI)


class AutomaticEsp(Protection):
    """One end of a tunnel whose ESP keys the controller makes."""

    def __init__(self, config: Esp, outward: Direction, inward: Direction) -> None:
        super().__init__()
        self._config, self._outward, self._inward = config, outward, inward

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        return self._outward.sending(self._config, now).encrypt(protocol, payload)

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        return [self._inward.receiving(int.from_bytes(data[:4]), now).decrypt(data)]

    def facts(self) -> dict[str, Any]:
        current = self._outward.current
        return {"spi": current and current.spi, "rollovers": self._outward.rollovers}
