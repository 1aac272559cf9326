"""DTLS 1.2 connections in memory, on OpenSSL, with the far end's certificate checked."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from OpenSSL import SSL, crypto

from p4mpls.errors import P4mplsError
from p4mpls.model.security import Dtls
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Reason
from p4mpls.protocols.protection import Window
from p4mpls.slowpath.punt import Drop
from p4mpls.system.pem import read_pem

HANDSHAKE, DATA = 22, 23
CLIENT_HELLO, HELLO_VERIFY_REQUEST = 1, 3
LARGEST_RECORD = 16384

_DTLS_1_2 = 0xFEFD
_HEADER = 13
_NONCE_AND_TAG = 8 + 16
# All of these add the same to a packet, which the tunnel's MTU relies on.
_CIPHERS = b"ECDHE+AESGCM"
_OPTIONS = SSL.OP_NO_QUERY_MTU | SSL.OP_NO_TICKET | SSL.OP_NO_RENEGOTIATION
_VERIFY_ERRORS = {9: "is not valid yet", 10: "has expired", 26: "is not meant for this use"}


class Record(NamedTuple):
    """One DTLS record, with its header read."""

    kind: int
    epoch: int
    number: int
    data: bytes

    @property
    def message(self) -> int | None:
        """The type of a handshake message that is not encrypted."""
        return self.data[_HEADER] if (self.kind, self.epoch) == (HANDSHAKE, 0) else None

    @property
    def is_later_fragment(self) -> bool:
        return any(self.data[_HEADER + 6 : _HEADER + 9])

    @property
    def random(self) -> bytes:
        """That of a hello."""
        return self.data[_HEADER + 14 : _HEADER + 46]


def records(data: bytes) -> list[Record]:
    found: list[Record] = []
    while data or not found:
        end = _HEADER + int.from_bytes(data[11:_HEADER])
        if not _HEADER < end <= len(data) or not 20 <= data[0] <= DATA or data[1] != 0xFE:
            raise Drop(Reason.MALFORMED)
        epoch, number = int.from_bytes(data[3:5]), int.from_bytes(data[5:11])
        found.append(Record(data[0], epoch, number, data[:end]))
        data = data[end:]
    return found


def _names(certificate: x509.Certificate) -> Iterator[str]:
    with suppress(x509.ExtensionNotFound, ValueError):
        found = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        yield from (name.lower() for name in found.get_values_for_type(x509.DNSName))
        yield from map(str, found.get_values_for_type(x509.IPAddress))


def make_context(
    config: Dtls, folder: Path, remote: Address, cookie: Callable[[], bytes]
) -> SSL.Context:
    """Raises P4mplsError if a file will not do. The cause of a refusal goes to the connection."""
    wanted = (config.name or str(remote)).lower()

    def verify(
        connection: SSL.Connection, theirs: crypto.X509, error: int, depth: int, ok: int
    ) -> bool:
        cause = None if ok else _VERIFY_ERRORS.get(error, f"is not signed by {config.ca}")
        if ok and depth == 0 and wanted not in _names(theirs.to_cryptography()):
            cause = f"is not for {wanted}"
        if cause:
            connection.set_app_data(f"the far end's certificate {cause}")
        return cause is None

    context, file = SSL.Context(SSL.DTLS_METHOD), folder / config.ca
    context.set_min_proto_version(_DTLS_1_2)
    context.set_max_proto_version(_DTLS_1_2)
    context.set_cipher_list(_CIPHERS)
    context.set_options(_OPTIONS)
    context.set_session_cache_mode(SSL.SESS_CACHE_OFF)
    context.set_verify(SSL.VERIFY_PEER | SSL.VERIFY_FAIL_IF_NO_PEER_CERT, verify)
    context.set_cookie_generate_callback(lambda _: cookie())
    context.set_cookie_verify_callback(lambda _, given: given == cookie())
    what = "a certificate"
    try:
        read_pem(file)
        context.load_verify_locations(bytes(file))
        read_pem(file := folder / config.cert)
        context.use_certificate_chain_file(bytes(file))
        what = f"the key of {config.cert}"
        read_pem(file := folder / config.key)
        context.use_privatekey_file(bytes(file))
        context.check_privatekey()
    except SSL.Error:
        raise P4mplsError(f"{file} is not {what}") from None
    return context


class Connection:
    """One DTLS connection.

    Its methods raise P4mplsError once it has failed, or the far end has closed it.
    """

    def __init__(self, context: SSL.Context, is_client: bool, mtu: int, out: list[bytes]) -> None:
        self.is_client, self._mtu, self._out = is_client, mtu, out
        self.is_established = False
        # OpenSSL keeps one too, but does not say why it drops a record.
        self.window = Window()
        self._ssl = SSL.Connection(context, None)
        if is_client:
            self._ssl.set_connect_state()
        else:
            self._ssl.set_accept_state()
        self._ssl.set_ciphertext_mtu(mtu)

    @property
    def cipher(self) -> str | None:
        return self._ssl.get_cipher_name()

    def listen(self, hello: Record) -> bool:
        """Whether the hello has the cookie. If not, it is asked for (RFC 6347 4.2.1)."""
        self._ssl.bio_write(hello.data)
        try:
            self._ssl.DTLSv1_listen()
        except SSL.Error:
            self._flush()
            return False
        self._ssl.set_ciphertext_mtu(self._mtu)
        return True

    def advance(self, record: Record | None = None) -> None:
        """Go on with the handshake, and send again what is overdue."""
        try:
            if record:
                self._ssl.bio_write(record.data)
            else:
                self._ssl.DTLSv1_handle_timeout()
            self._ssl.do_handshake()
            self.is_established = True
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            raise self._failure(error) from None
        finally:
            self._flush()

    def write(self, payload: bytes) -> bytes:
        try:
            self._ssl.send(payload)
            return self._ssl.bio_read(2 * LARGEST_RECORD)
        except SSL.Error as error:
            raise self._failure(error) from None

    def read(self, record: Record) -> bytes | None:
        """None, unless the record is data of this session that has not come before."""
        # An older OpenSSL takes a record with no room for these for a fatal error.
        if len(record.data) < _HEADER + _NONCE_AND_TAG:
            return None
        self._ssl.bio_write(record.data)
        try:
            return self._ssl.recv(LARGEST_RECORD)
        except SSL.WantReadError:
            self._flush()
            return None
        except SSL.Error as error:
            raise self._failure(error) from None

    def _failure(self, error: SSL.Error) -> P4mplsError:
        if isinstance(error, SSL.ZeroReturnError):
            return P4mplsError("the far end closed the session")
        causes = error.args[0] if error.args and isinstance(error.args[0], list) else []
        said = "; ".join(str(cause[-1]) for cause in causes)
        return P4mplsError(self._ssl.get_app_data() or f"OpenSSL says: {said or 'it failed'}")

    def _flush(self) -> None:
        """Memory keeps no datagrams apart, so each record gets its own."""
        with suppress(SSL.WantReadError):
            self._out += (record.data for record in records(self._ssl.bio_read(1 << 18)))
