"""One DTLS session between two addresses (RFC 7510 6), kept up through loss and restarts."""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

from p4mpls.errors import P4mplsError
from p4mpls.model.security import Dtls
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Reason
from p4mpls.packet.packets import UDP
from p4mpls.protocols.dtls import openssl
from p4mpls.protocols.dtls.openssl import Connection, Record
from p4mpls.protocols.protection import BAD_INTEGRITY, NO_KEY, NO_SESSION, REPLAYED, Protection
from p4mpls.slowpath.budget import Budget
from p4mpls.slowpath.punt import Drop

# OpenSSL sends a flight again after 1, 2 and 4 seconds. Then the handshake starts anew.
HANDSHAKE_SECONDS = 10.0
RETRY_SECONDS = 2.0
POLL_SECONDS = 0.1
# A hello costs much more to answer than to send. So many are answered in a second.
HELLO_RATE = 10
# If it has sent for so long and heard nothing, the far end may have lost the session.
SILENCE_SECONDS = 10.0
# A session is replaced after this time, which checks the certificates again.
LIFETIME_SECONDS = 3600.0
GRACE_SECONDS = 30.0


class DtlsEnd(Protection):
    """One end of a tunnel that is secured by DTLS.

    A session stays in use until the next is established, so no stranger's hello can end it.

    `mtu` gives the largest datagram. With `eager`, it does not wait for a packet to start.
    """

    def __init__(
        self,
        config: Dtls,
        ends: tuple[Address, Address],
        folder: Path,
        mtu: Callable[[], int],
        eager: bool,
    ) -> None:
        super().__init__()
        self._config, self._ends, self._folder = config, ends, folder
        self._mtu, self._eager = mtu, eager
        self._current: Connection | None = None
        self._previous: Connection | None = None
        self._pending: Connection | None = None
        self._cookie = secrets.token_bytes(16)
        self._hello = b""  # The random of the hello that is being answered.
        self._is_answered = self._has_files = False
        self._established_at = self._gives_up_at = self._retry_at = 0.0
        self._unanswered_since: float | None = None
        self._handshakes, self._hellos = 0, Budget(HELLO_RATE)
        self._connection(True)
        self.due = 0.0 if eager else None

    @property
    def lacks(self) -> str | None:
        return None if self._current else NO_SESSION if self._has_files else NO_KEY

    def facts(self) -> dict[str, Any]:
        return {"cipher": self._current and self._current.cipher, "handshakes": self._handshakes}

    def encrypt(self, protocol: int, payload: bytes, now: float) -> bytes:
        if self._unanswered_since is None:
            self._unanswered_since = now
        is_stale = now - self._established_at > LIFETIME_SECONDS
        if not self._current or is_stale or now - self._unanswered_since > SILENCE_SECONDS:
            self._dial(now)
        if self._current is None:
            raise Drop(self.lacks or NO_SESSION)
        if len(payload) > openssl.LARGEST_RECORD:
            raise Drop(Reason.TOO_BIG)
        try:
            return self._current.write(payload)
        except P4mplsError as error:
            self._lose(self._current, error, now)
            raise Drop(NO_SESSION) from None

    def decrypt(self, data: bytes, now: float) -> list[tuple[int, bytes]]:
        payloads, drop = [], None
        for record in openssl.records(data):
            try:
                if record.kind == openssl.DATA:
                    payloads.append((UDP, self._read(record, now)))
                else:
                    self._negotiate(record, now)
            except Drop as refusal:
                drop = refusal
        if drop and not payloads:
            raise drop
        return payloads

    def tick(self, now: float) -> None:
        if self._pending and now >= self._gives_up_at:
            self._pending = None
            self.trouble = self.trouble or (
                None if self._current else "the far end does not answer"
            )
        self._advance(None, now)
        if self._eager and not self._current:
            self._dial(now)
        if self._previous and now - self._established_at >= GRACE_SECONDS:
            self._previous = None
        self._schedule(now)

    def _schedule(self, now: float) -> None:
        if self._pending:
            self.due = now + POLL_SECONDS
        elif self._previous:
            self.due = self._established_at + GRACE_SECONDS
        else:
            self.due = now + RETRY_SECONDS if self._eager and not self._current else None

    def _connection(self, is_client: bool) -> Connection | None:
        """The files are read for each handshake, so that certificates can be replaced."""
        try:
            context = openssl.make_context(
                self._config, self._folder, self._ends[1], lambda: self._cookie
            )
        except P4mplsError as error:
            self.trouble, self._has_files = str(error), False
            return None
        if not self._has_files:
            self.trouble, self._has_files = None, True
        return Connection(context, is_client, self._mtu(), self.outbox)

    def _begin(self, connection: Connection | None, now: float) -> None:
        self._pending, self._is_answered = connection, False
        self._gives_up_at, self._retry_at = now + HANDSHAKE_SECONDS, now + RETRY_SECONDS
        self._advance(None, now)

    def _dial(self, now: float) -> None:
        if not self._pending and now >= self._retry_at and self._config.role != "server":
            self._begin(self._connection(True), now)

    def _read(self, record: Record, now: float) -> bytes:
        current = self._current
        for session in filter(None, (current, self._previous)):
            try:
                payload = session.read(record)
            except P4mplsError as error:
                self._lose(session, error, now)
                continue
            if payload is not None:
                session.window.add(record.number)
                self._unanswered_since = None if session is current else self._unanswered_since
                return payload
        if current is None:
            self._dial(now)
            raise Drop(self.lacks or NO_SESSION)
        raise Drop(REPLAYED if record.number in current.window else BAD_INTEGRITY)

    def _negotiate(self, record: Record, now: float) -> None:
        pending, current = self._pending, self._current
        if record.message == openssl.CLIENT_HELLO:
            self._greet(record, now)
            return
        is_stray = record.message == openssl.HELLO_VERIFY_REQUEST and not (
            pending and pending.is_client
        )
        if is_stray or not (pending or current):
            raise Drop(NO_SESSION)
        self._is_answered = True
        self._advance(record, now)
        # An alert; or a Finished that comes again, since the answer to it was lost.
        if current and record.epoch:
            try:
                current.read(record)
            except P4mplsError as error:
                self._lose(current, error, now)
        if not (pending or self.outbox) and self._current:
            raise Drop(BAD_INTEGRITY if record.epoch else REPLAYED)

    def _greet(self, hello: Record, now: float) -> None:
        pending, (local, remote) = self._pending, self._ends
        is_answering = pending and not pending.is_client
        if hello.is_later_fragment:  # The cookie is in the first.
            if is_answering:
                self._advance(hello, now)
            return
        if is_answering and hello.random == self._hello:
            return  # Its own timer sends the answer again.
        if not self._hellos.take(None, now):
            raise Drop(Reason.DECRYPTION)
        if self._config.role == "client" or (fresh := self._connection(False)) is None:
            raise Drop(self.lacks or NO_SESSION)
        # If both ends have begun, the lower address stays the client.
        prevails = pending and pending.is_client and self._is_answered and int(local) < int(remote)
        if fresh.listen(hello) and not prevails:
            self._hello = hello.random
            self._begin(fresh, now)

    def _advance(self, record: Record | None, now: float) -> None:
        if (pending := self._pending) is None:
            return
        try:
            pending.advance(record)
        except P4mplsError as error:
            self._pending, self.trouble = None, f"the handshake failed: {error}"
        if pending.is_established:
            self._previous, self._current, self._pending = self._current, pending, None
            self._established_at, self._unanswered_since, self.trouble = now, None, None
            # A hello of this handshake, played again, is then only asked for the cookie.
            self._cookie = secrets.token_bytes(16)
            self._handshakes += 1
        self._schedule(now)

    def _lose(self, session: Connection, error: P4mplsError, now: float) -> None:
        if session is self._current:
            self._current, self.trouble = None, str(error)
        self._previous = None
        self._schedule(now)
