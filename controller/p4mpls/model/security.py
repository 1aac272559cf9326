"""The network file's `esp` and `dtls`. They say where keys are, and never hold one."""

import re
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator

from p4mpls.model.quoting import quoted
from p4mpls.model.section import Described
from p4mpls.model.values import FileName, Many, Text, integer, keyword

# What looks like a key is kept out of errors, and so out of replies and logs.
LIKE_A_KEY = re.compile(r"(?:0[xX])?(?:[0-9a-fA-F]{2}[: ]?){16,}")


class Framing(NamedTuple):
    """What is put around a payload. With its `trailer`, that is padded to whole `block`s."""

    around: int = 0
    trailer: int = 0
    block: int = 1

    def size_for(self, payload: int) -> int:
        return self.around - -(payload + self.trailer) // self.block * self.block

    def room_in(self, size: int) -> int:
        return (size - self.around) // self.block * self.block - self.trailer


def _no_key(name: str) -> str:
    if LIKE_A_KEY.fullmatch(name):
        raise ValueError("this looks like the key itself; name the file or variable that has it")
    return name


def _variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w{0,254}", name, re.ASCII):
        raise ValueError(f"{quoted(name)} is not an environment variable's name")
    return name


class ManualKey(Described):
    """An ESP key that is set by hand: its SPI, and where to read it."""

    spi: Annotated[int, integer(256, 2**32 - 1)]
    file: Annotated[FileName, AfterValidator(_no_key)] | None = None
    env: Annotated[Text, AfterValidator(_no_key), AfterValidator(_variable)] | None = None


class Esp(Described):
    """A tunnel's ESP settings."""

    cipher: Annotated[str, keyword("aes-gcm", "aes-cbc")] = "aes-gcm"
    send: ManualKey | None = None
    receive: Many[ManualKey] = ()
    rekey: Annotated[int, integer(1, 86400)] = 3600

    @property
    def is_automatic(self) -> bool:
        return not (self.send or self.receive)

    @property
    def framing(self) -> Framing:
        """SPI and sequence number, the IV, and the ICV; then pad length and next header."""
        if self.cipher == "aes-gcm":
            return Framing(8 + 8 + 16, 2, 4)
        return Framing(8 + 16 + 16, 2, 16)


class Dtls(Described):
    """A tunnel's DTLS settings."""

    ca: FileName
    cert: FileName
    key: Annotated[FileName, AfterValidator(_no_key)]
    name: Text | None = None
    role: Annotated[str, keyword("either", "client", "server")] = "either"

    @property
    def framing(self) -> Framing:
        """A record's header, and AES-GCM's nonce and tag."""
        return Framing(13 + 8 + 16)


def written_out(value: Any) -> Any:
    """An empty value must not pass for none: the tunnel would be in clear text."""
    if value is None:
        raise ValueError("has no value")
    return value


def as_esp(value: Any) -> Any:
    if isinstance(written_out(value), str):
        if value.strip().lower() != "auto":
            raise ValueError(f"{quoted(value)} is neither auto nor a map of keys")
        return {}
    return value
