"""An ESP security association (RFC 4303), with AES-GCM (RFC 4106) or AES-CBC (RFC 3602, 4868)."""

import os
from collections.abc import Callable
from hmac import compare_digest

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes, hmac
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from p4mpls.p4runtime.codes import Reason
from p4mpls.protocols.protection import BAD_INTEGRITY, REPLAYED, Window
from p4mpls.slowpath.punt import Drop

# The AES key; and then GCM's salt of 4 bytes, or HMAC's key of 32.
KEY_BYTES = {"aes-gcm": (20, 28, 36), "aes-cbc": (48, 56, 64)}
_HEADER = 8
_ICV = 16


class _Gcm:
    """The cipher `aes-gcm` (RFC 4106)."""

    block = 4

    def __init__(self, key: bytes, nonce: Callable[[], bytes]) -> None:
        self._cipher, self._salt, self._nonce = AESGCM(key[:-4]), key[-4:], nonce

    def seal(self, header: bytes, text: bytes) -> bytes:
        iv = self._nonce()
        return header + iv + self._cipher.encrypt(self._salt + iv, text, header)

    def open(self, data: bytes) -> bytes | None:
        try:
            return self._cipher.decrypt(self._salt + data[_HEADER:16], data[16:], data[:_HEADER])
        except InvalidTag:
            return None


class _Cbc:
    """The cipher `aes-cbc`, with HMAC-SHA-256-128 (RFC 3602, 4868)."""

    block = 16

    def __init__(self, key: bytes) -> None:
        self._aes, self._hmac = algorithms.AES(key[:-32]), hmac.HMAC(key[-32:], hashes.SHA256())

    def seal(self, header: bytes, text: bytes) -> bytes:
        encryptor = Cipher(self._aes, modes.CBC(iv := os.urandom(16))).encryptor()
        data = header + iv + encryptor.update(text) + encryptor.finalize()
        return data + self._icv(data)

    def open(self, data: bytes) -> bytes | None:
        iv, text = data[_HEADER:24], data[24:-_ICV]
        if not compare_digest(self._icv(data[:-_ICV]), data[-_ICV:]) or not text or len(text) % 16:
            return None
        decryptor = Cipher(self._aes, modes.CBC(iv)).decryptor()
        return decryptor.update(text) + decryptor.finalize()

    def _icv(self, data: bytes) -> bytes:
        digest = self._hmac.copy()
        digest.update(data)
        return digest.finalize()[:_ICV]


class Association:
    """One direction of ESP: an SPI, its key and its sequence numbers.

    Without a `window`, sequence numbers are not checked, and may wrap (RFC 4303 3.3.3).
    """

    def __init__(
        self, spi: int, cipher: str, key: bytes, nonce: Callable[[], bytes], window: Window | None
    ) -> None:
        self.spi, self.sent, self._window = spi, 0, window
        self._cipher = _Gcm(key, nonce) if cipher == "aes-gcm" else _Cbc(key)

    def encrypt(self, protocol: int, payload: bytes) -> bytes:
        self.sent += 1
        padding = -(len(payload) + 2) % self._cipher.block
        trailer = bytes([*range(1, padding + 1), padding, protocol])
        header = self.spi.to_bytes(4) + (self.sent % (1 << 32)).to_bytes(4)
        return self._cipher.seal(header, payload + trailer)

    def decrypt(self, data: bytes) -> tuple[int, bytes]:
        number = int.from_bytes(data[4:_HEADER])
        if len(data) < _HEADER + 8 + 2 + _ICV:
            raise Drop(Reason.MALFORMED)
        if self._window and number in self._window:
            raise Drop(REPLAYED)
        if (text := self._cipher.open(data)) is None:
            raise Drop(BAD_INTEGRITY)
        if self._window:
            self._window.add(number)
        padding, protocol = text[-2:]
        if text[-2 - padding : -2] != bytes(range(1, padding + 1)):
            raise Drop(Reason.MALFORMED)
        return protocol, text[: -2 - padding]
