"""Messages between nodes: JSON, each after its length, over TLS with a certificate at both ends."""

import asyncio
import json
import logging
import socket
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from p4mpls.cluster.identity import Identity
from p4mpls.cluster.leases import Member
from p4mpls.cluster.membership import Membership
from p4mpls.service.database import Unavailable
from p4mpls.service.failures import Failure
from p4mpls.system.tasks import Supervisor

log = logging.getLogger(__name__)

_MOST_IDLE = 4

Message = dict[str, Any]
# Answers the first message of a talk. It may send and receive more before it returns the last.
Handler = Callable[[Message, "Talk"], Awaitable[Message]]


class Silent(Unavailable):
    """Another node cannot be reached."""

    def __init__(self, member: Member) -> None:
        super().__init__(f"the node {member.name!r} does not answer")


class Talk:
    """One connection to another node. It carries one exchange at a time."""

    def __init__(
        self,
        member: Member,
        streams: tuple[asyncio.StreamReader, asyncio.StreamWriter],
        heard: dict[str, float],
    ) -> None:
        self.member, (self._reader, self._writer), self._heard = member, streams, heard
        self.opened = time.monotonic()

    @property
    def is_open(self) -> bool:
        return not (self._writer.is_closing() or self._reader.at_eof())

    def close(self) -> None:
        self._writer.transport.abort()

    async def send(self, message: Message) -> None:
        data = json.dumps(message, separators=(",", ":")).encode()
        if not self.is_open:
            raise Silent(self.member)
        try:
            self._writer.write(len(data).to_bytes(8) + data)
            await self._writer.drain()
        except OSError:
            raise Silent(self.member) from None

    async def receive(self) -> Message:
        """A Failure of the other end's is raised here."""
        try:
            size = int.from_bytes(await self._reader.readexactly(8))
            message: Message = json.loads(await self._reader.readexactly(size))
        except (OSError, EOFError):
            raise Silent(self.member) from None
        self._heard[self.member.life] = time.monotonic()
        if "failure" in message:
            status, text, details = message["failure"]
            error = (Unavailable if status == Unavailable.status else Failure)(text, **details)
            error.status = status
            raise error
        return message

    async def ask(self, **message: Any) -> Message:
        await self.send(message)
        return await self.receive()


class Peers:
    """This node's connections. None waits for ever: `sweep` ends those of a node that is lost."""

    def __init__(self, membership: Membership, identity: Identity, listener: socket.socket) -> None:
        self.handlers: dict[str, Handler] = {}
        self._membership, self._identity, self._listener = membership, identity, listener
        self._heard: dict[str, float] = {}
        self._idle: dict[str, list[Talk]] = {}
        self._talks: set[Talk] = set()
        self._connecting: dict[asyncio.Timeout, Member] = {}
        self._answering: set[asyncio.Task[None]] = set()

    def others(self) -> list[Member]:
        me, members = self._membership.me, self._membership.view.members
        return [each for each in members.values() if each.name != me.name]

    def is_silent(self, member: Member) -> bool:
        """Whether it has said nothing for two leases, though it is asked all the time."""
        now = time.monotonic()
        return now - self._heard.setdefault(member.life, now) > 2 * self._membership.lease

    async def ask(self, member: Member, about: str, /, **message: Any) -> Message:
        if self.is_silent(member):
            raise Silent(member)
        return await self.probe(member, about, **message)

    async def probe(self, member: Member, about: str, /, **message: Any) -> Message:
        """The same, even of a node that has been silent."""
        async with self.talk(member) as talk:
            return await talk.ask(about=about, **message)

    @asynccontextmanager
    async def talk(self, member: Member) -> AsyncIterator[Talk]:
        """Unless the exchange has come to its end, `close` it."""
        idle = [each for each in self._idle.pop(member.life, ()) if each.is_open]
        self._idle[member.life] = idle[1:]
        talk = idle[0] if idle else await self._connect(member)
        try:
            yield talk
        except BaseException:
            talk.close()
            raise
        if len(idle := self._idle.setdefault(member.life, [])) < _MOST_IDLE:
            idle.append(talk)
        else:
            talk.close()

    def sweep(self) -> None:
        members, now = self._membership.view.members, time.monotonic()
        self._heard[self._membership.me.life] = now
        for talk in list(self._talks):
            is_overdue = self.is_silent(talk.member) and now - talk.opened > self._membership.lease
            if is_overdue or talk.member.life not in members or not talk.is_open:
                talk.close()
                self._talks.remove(talk)
        for limit, member in self._connecting.items():
            if member.life not in members and not limit.expired():
                limit.reschedule(0)
        for known in (self._heard, self._idle):
            for life in known.keys() - members.keys():
                del known[life]

    async def serve(self, supervisor: Supervisor) -> None:
        self._listener.setblocking(False)
        while True:
            connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            task = supervisor.start("an answer to a node", self._answer(connection, supervisor))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)

    async def close(self) -> None:
        """An answer that is under way comes to its end, or to where it would have to wait."""
        for talk in self._talks:
            talk.close()
        await asyncio.gather(*self._answering, return_exceptions=True)

    async def _connect(self, member: Member) -> Talk:
        host, _, port = member.address.rpartition(":")
        if member.key == self._identity.certificate:  # Its own address may be a translated one.
            host, port = self._listener.getsockname()[:2]
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        context = self._identity.as_client(member.key)
        try:
            async with asyncio.timeout(2 * self._membership.lease) as limit:
                self._connecting[limit] = member
                try:
                    streams = await asyncio.open_connection(
                        host.strip("[]"), int(port), ssl=context
                    )
                finally:
                    del self._connecting[limit]
        except (OSError, UnicodeError):
            raise Silent(member) from None
        self._talks.add(talk := Talk(member, streams, self._heard))
        return talk

    async def _answer(self, connection: socket.socket, supervisor: Supervisor) -> None:
        if (talk := await self._admit(connection)) is None:
            return
        self._talks.add(talk)
        with suppress(Silent):
            while True:
                message = await talk.receive()
                try:
                    if message["about"] not in self.handlers:
                        raise Unavailable(f"the node {self._membership.me.name!r} is starting")
                    reply = await self.handlers[message["about"]](message, talk)
                except Failure as error:
                    reply = {"failure": [error.status, str(error), error.details]}
                except Exception as error:
                    supervisor.report("an answer to a node", error)
                    reply = {"failure": [500, f"the node {self._membership.me.name!r} failed", {}]}
                await talk.send(reply)
        talk.close()

    async def _admit(self, connection: socket.socket) -> Talk | None:
        """The caller may have joined only just now."""
        await self._membership.refresh()
        members = {each.key: each for each in self._membership.view.members.values()}
        loop, reader = asyncio.get_running_loop(), asyncio.StreamReader()
        try:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            transport, protocol = await loop.connect_accepted_socket(
                lambda: asyncio.StreamReaderProtocol(reader),
                connection,
                ssl=self._identity.as_server(members),
                ssl_handshake_timeout=2 * self._membership.lease,
            )
        except OSError:
            connection.close()
            return None
        shown = transport.get_extra_info("ssl_object").getpeercert(binary_form=True)
        if (member := members.get(ssl.DER_cert_to_PEM_cert(shown))) is None:
            transport.abort()
            return None
        return Talk(
            member, (reader, asyncio.StreamWriter(transport, protocol, reader, loop)), self._heard
        )
