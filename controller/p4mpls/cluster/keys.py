"""ESP across nodes: automatic keys for tunnels whose ends are on two, and nonces for manual keys.

The head's node makes each key, and sends under it once the tail's node has it. A key is only ever
in those two nodes' memories, and in the TLS between them.
"""

import asyncio
import time
from collections import deque
from contextlib import suppress
from functools import cache
from ipaddress import ip_address
from typing import Any

from p4mpls.cluster.leases import Member
from p4mpls.cluster.node import Node
from p4mpls.cluster.peers import Message, Talk
from p4mpls.errors import P4mplsError
from p4mpls.model.security import Esp
from p4mpls.protocols.esp.association import Association
from p4mpls.protocols.esp.esp import MOST_PACKETS, AutomaticKey, Direction
from p4mpls.protocols.esp.nonces import BLOCK, Nonces
from p4mpls.protocols.keyring import Keyring, Way, ways_of
from p4mpls.rib.network import Ribs
from p4mpls.service.database import Database, Unavailable
from p4mpls.service.failures import Failure

# The next key goes to the tail this long before it is due.
LEAD_SECONDS = 2.0
# So many blocks of nonces are kept in hand, for when the database is away.
SPARE_BLOCKS = 4
LOOK_SECONDS = 0.1

_RESERVE = """
    INSERT INTO facts VALUES ('nonces', (?::numeric + ?)::text) ON CONFLICT (name)
    DO UPDATE SET value = greatest(facts.value::numeric + ?, excluded.value::numeric)::text
    RETURNING value"""


class SharedNonces(Nonces):
    """One series for all nodes, so a key that moves with its switch never meets a nonce again."""

    def __init__(self) -> None:
        super().__init__()
        self._spare: deque[tuple[int, int]] = deque()

    def top_up(self, database: Database) -> None:
        while len(self._spare) < SPARE_BLOCKS:
            end = int(database.rows(_RESERVE, time.time_ns(), BLOCK, BLOCK)[0][0])
            self._spare.append((end - BLOCK, end))

    def _next_block(self) -> tuple[int, int]:
        if not self._spare:
            raise Unavailable("this node has used up its nonces, and cannot reach the store")
        return self._spare.popleft()


class SharedDirection(Direction):
    """A direction whose other end may be on another node."""

    def __init__(self, protocol: int) -> None:
        super().__init__(protocol)
        # At the head: whether the tail is on another node, and the next key, which that has.
        self.is_remote = False
        self.ready: AutomaticKey | None = None
        self._is_wanted = False

    def sending(self, config: Esp, now: float) -> Association:
        """While the tail cannot be given the next key, the last one stays in use."""
        old = self.current
        if self.is_remote and not self.ready and old and old.sent < MOST_PACKETS:
            return old
        return super().sending(config, now)

    def reset(self) -> None:
        self.ready = None
        super().reset()

    def place_tail(self, is_remote: bool) -> None:
        """A tail in other hands has other windows, so no key carries over."""
        if is_remote != self.is_remote:
            self.is_remote = is_remote
            self.reset()

    def offer(self, config: Esp, now: float) -> AutomaticKey | None:
        """A new key for the tail, if one is due soon."""
        if self.ready and self.ready.cipher == config.cipher:
            return None
        self.ready, old = None, self.current
        is_due = now - self._made_at > config.rekey - LEAD_SECONDS or self._cipher != config.cipher
        is_worn = old and MOST_PACKETS // 2 < old.sent < MOST_PACKETS
        return super()._new_key(config) if is_due or is_worn or not old or self._is_wanted else None

    def knows(self, spi: int) -> bool:
        return bool(self.current and self.current.spi == spi)

    def _new_key(self, config: Esp) -> AutomaticKey:
        if not self.is_remote:
            return super()._new_key(config)
        key, self.ready = self.ready, None
        self._is_wanted = key is None
        if key is None:
            raise P4mplsError("the far end's node does not have a key yet")
        return key


class SharedKeyring(Keyring):
    """The keyring of a node."""

    def direction(self, way: Way) -> SharedDirection:
        found = self.directions.setdefault(way, SharedDirection(way[0]))
        assert isinstance(found, SharedDirection)
        return found


class KeyExchange:
    """Gives each remote tail its keys, and keeps asking whether it still has them."""

    def __init__(self, node: Node, keyring: SharedKeyring) -> None:
        self._node, self._keyring = node, keyring
        self._seen: Ribs | None = None
        # For each way out of this node's switches: its settings, and the tail's switch.
        self._ways: dict[Way, tuple[Esp, str]] = {}
        node.peers.handlers["keys"] = self._accept

    async def run(self) -> None:
        node, self._seen = self._node, None
        busy: dict[Member, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                busy = {member: task for member, task in busy.items() if not task.done()}
                for member, ways in self._by_tail().items():
                    if member not in busy:
                        busy[member] = group.create_task(self._exchange(member, ways))
                await asyncio.sleep(node.membership.beat if self._ways else LOOK_SECONDS)

    def _by_tail(self) -> dict[Member, list[Way]]:
        node, found = self._node, dict[Member, list[Way]]()
        if self._seen is not node.ribs:
            self._seen, self._ways = node.ribs, _ways_out(node.ribs)
        for way, (_, tail) in self._ways.items():
            self._keyring.direction(way).place_tail(is_remote := tail not in node.fleet.agents)
            if is_remote and (member := node.gossip.owner(tail)):
                found.setdefault(member, []).append(way)
        return found

    async def _exchange(self, member: Member, ways: list[Way]) -> None:
        asked, rows, now = [], [], time.monotonic()
        for way in filter(self._ways.__contains__, ways):
            direction, (config, tail) = self._keyring.direction(way), self._ways[way]
            key = direction.offer(config, now)
            newest = direction.ready or direction.current
            asked.append((direction, key))
            secret = key and (key.spi, key.cipher, key.secret.hex())
            rows.append((tail, way[0], str(way[1]), str(way[2]), newest and newest.spi, secret))
        with suppress(Failure):
            answers = (await self._node.peers.ask(member, "keys", ways=rows))["had"]
            for (direction, key), had in zip(asked, answers, strict=True):
                if had is not None and direction.is_remote:
                    if not had and (direction.current or direction.ready):
                        direction.reset()
                    direction.ready = key or direction.ready

    async def _accept(self, asked: Message, talk: Talk) -> Message:
        """For each way: whether the tail had the head's newest key; or None, if it is not here."""
        return {"had": [self._accept_one(*row) for row in asked["ways"]]}

    def _accept_one(
        self, tail: str, protocol: int, source: str, destination: str, spi: int | None, key: Any
    ) -> bool | None:
        now = time.monotonic()
        direction = self._keyring.directions.get(
            (protocol, ip_address(source), ip_address(destination))
        )
        if tail not in self._node.fleet.agents or not isinstance(direction, SharedDirection):
            return None
        direction.place_tail(is_remote=False)  # The head may have been here before.
        had = spi is not None and direction.knows(spi)
        if key:  # Should the head come to this node, it must not send under this key again.
            direction.install(
                AutomaticKey(key[0], key[1], bytes.fromhex(key[2])), now
            ).sent = MOST_PACKETS
        return had


def _ways_out(ribs: Ribs) -> dict[Way, tuple[Esp, str]]:
    found, indexed = {}, cache(ribs.indexed)
    for name in ribs.served or ():
        for tunnel in ribs.switches[name].switch.tunnels.values() if name in ribs.switches else ():
            if tunnel.esp and tunnel.esp.is_automatic and (end := indexed().far_end(tunnel)):
                found[ways_of(tunnel)[0]] = tunnel.esp, end[0]
    return found
