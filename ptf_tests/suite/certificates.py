"""Certificates for DTLS, made afresh for each test."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM = serialization.Encoding.PEM


class Authority:
    def __init__(self, folder, name="ca"):
        self._folder, self._name, self._key = folder, name, ec.generate_private_key(ec.SECP256R1())
        self.file = self._sign(name, self._key, x509.BasicConstraints(True, None), 2)

    def issue(self, title, *names, days=2):
        """The keys of a tunnel's `dtls`, for a certificate with these addresses or DNS names."""
        key, path = ec.generate_private_key(ec.SECP256R1()), self._folder / f"{title}.key"
        form = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        path.write_bytes(key.private_bytes(PEM, *form))
        names = [
            x509.IPAddress(ip_address(name)) if name[0].isdigit() else x509.DNSName(name)
            for name in names
        ]
        cert = self._sign(title, key, x509.SubjectAlternativeName(names), days)
        return {"ca": self.file, "cert": cert, "key": str(path)}

    def _sign(self, title, key, extension, days):
        now, path = datetime.now(UTC), self._folder / f"{title}.pem"
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={n}") for n in (self._name, title))
        times = now - timedelta(5), now + timedelta(days)
        builder = x509.CertificateBuilder(
            issuer, subject, key.public_key(), x509.random_serial_number(), *times
        )
        made = builder.add_extension(extension, False).sign(self._key, hashes.SHA256())
        path.write_bytes(made.public_bytes(PEM))
        return str(path)
