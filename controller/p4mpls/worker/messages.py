"""What the controller and a worker tell each other, on two sockets that only they hold.

On one, orders go to the worker and reports come back. On the other, the worker asks questions, and
waits for each answer. Keys travel only this way.
"""

import pickle
import socket
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from p4mpls.p4runtime.packet_io import Punt
from p4mpls.worker.headers import Headers

_LENGTH_BYTES = 4

# The name of a method, and its arguments: an order or a question.
Request = tuple[Any, ...]


class Hangup(Exception):
    """The other end has gone."""


class Briefing(NamedTuple):
    """A worker's first order. `folder` is what the names of certificates are relative to."""

    headers: Headers
    folder: Path


class EndState(NamedTuple):
    """How one end of a secured tunnel is, as `Protection` says."""

    lacks: str | None
    trouble: str | None
    facts: dict[str, Any]


@dataclass(slots=True)
class Report:
    """What has happened in a worker since its last report."""

    received: int = 0
    sent: int = 0
    # The fragments that it holds now.
    held: int = 0
    drops: Counter[str] = field(default_factory=Counter)
    ends: dict[str, EndState] = field(default_factory=dict)
    # For the log, each with its level.
    news: list[tuple[int, str]] = field(default_factory=list)
    # Those that only the controller can serve.
    punts: list[Punt] = field(default_factory=list)


def encoded(message: object) -> bytes:
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(data).to_bytes(_LENGTH_BYTES) + data


class Decoder:
    """Finds the messages in a stream."""

    def __init__(self) -> None:
        self._data = bytearray()

    def feed(self, data: bytes) -> Iterator[Any]:
        if not data:
            raise Hangup
        self._data += data
        while len(self._data) >= (
            end := _LENGTH_BYTES + int.from_bytes(self._data[:_LENGTH_BYTES])
        ):
            message, self._data[:end] = pickle.loads(self._data[_LENGTH_BYTES:end]), b""
            yield message


class Line:
    """A worker's end of one socket. Nothing but `wait` and `ask` waits for the controller."""

    def __init__(self, descriptor: int) -> None:
        self.socket = socket.socket(fileno=descriptor)
        self.socket.setblocking(True)
        self._decoder, self._unsent = Decoder(), b""

    def wait(self) -> list[Any]:
        """At least one message."""
        while not (messages := list(self._decoder.feed(self.socket.recv(1 << 18)))):
            pass
        return messages

    def read(self) -> Iterator[Any]:
        """All that have come."""
        while True:
            try:
                data = self.socket.recv(1 << 18, socket.MSG_DONTWAIT)
            except BlockingIOError:
                return
            yield from self._decoder.feed(data)

    def ask(self, *question: object) -> Any:
        """An answer that is an exception is raised."""
        try:
            self.socket.sendall(encoded(question))
            (answer,) = self.wait()
        except ConnectionError:
            raise Hangup from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def tell(self, message: object) -> None:
        self._unsent += encoded(message)
        self.flush()

    def flush(self) -> bool:
        """Return whether all has been sent."""
        try:
            while self._unsent:
                self._unsent = self._unsent[self.socket.send(self._unsent, socket.MSG_DONTWAIT) :]
        except BlockingIOError:
            return False
        return True
