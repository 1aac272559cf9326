"""Stands in for ESP and DTLS, so that a trace never touches a key. Only the sizes are true."""

from collections.abc import Callable

from p4mpls.model.network import Tunnel
from p4mpls.model.security import Framing
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.protection import Protection
from p4mpls.slowpath.ends import clear_protocols
from p4mpls.slowpath.punt import Drop


class Pretence(Protection):
    """A secured tunnel's end that frames packets as ESP or DTLS would, and encrypts nothing."""

    def __init__(self, protocol: int, framing: Framing) -> None:
        super().__init__()
        self._protocol, self._framing = protocol, framing
        # What the real one lacks.
        self.refusal: str | None = None

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        if self.refusal:
            raise Drop(self.refusal)
        size = len(payload)
        return (size.to_bytes(2) + payload).ljust(self._framing.size_for(size), b"\0")

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        if self.refusal:
            raise Drop(self.refusal)
        return [(self._protocol, data[2 : 2 + int.from_bytes(data[:2])])]


class NoKeys(Keyring):
    """A keyring that reads no key, and gives each secured tunnel a Pretence."""

    def protect(self, tunnel: Tunnel, mtu: Callable[[], int], eager: bool) -> Protection:
        assert tunnel.security is not None
        return Pretence(clear_protocols(tunnel)[0], tunnel.security.framing)
