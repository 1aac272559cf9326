"""How nodes know each other: by TLS 1.3, with certificates that they publish in the database.

So the right to write the store is the right to be a node, and there is no secret to hand round.
"""

import os
import secrets
import ssl
from collections.abc import Iterable
from datetime import datetime
from functools import lru_cache

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM


class Identity:
    """A key that lives in this process alone, and its `certificate`.

    That is trusted while the database lists it, so its dates are such that no clock matters.
    """

    def __init__(self) -> None:
        key = ec.generate_private_key(ec.SECP256R1())
        name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, secrets.token_hex(16))])
        dates = datetime(1970, 1, 1), datetime(9999, 1, 1)
        builder = x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
        self.certificate = builder.sign(key, hashes.SHA256()).public_bytes(_PEM).decode()
        plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        self._chain = key.private_bytes(_PEM, *plain) + self.certificate.encode()
        self._context = lru_cache(256)(self._new_context)

    def as_server(self, trusted: Iterable[str]) -> ssl.SSLContext:
        return self._context(True, "".join(trusted))

    def as_client(self, trusted: str) -> ssl.SSLContext:
        return self._context(False, trusted)

    def _new_context(self, is_server: bool, trusted: str) -> ssl.SSLContext:
        made = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER if is_server else ssl.PROTOCOL_TLS_CLIENT)
        made.check_hostname, made.minimum_version = False, ssl.TLSVersion.TLSv1_3
        made.verify_mode = ssl.CERT_REQUIRED
        made.load_verify_locations(cadata=trusted or self.certificate)
        # OpenSSL takes a key only from a file. This one is on no disk.
        with open(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(self._chain)
            made.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
        return made
