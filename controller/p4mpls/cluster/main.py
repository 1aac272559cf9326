"""`p4mpls run --store`."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.cluster.breakers import SharedBreakers
from p4mpls.cluster.coordinator import Coordinator
from p4mpls.cluster.front import Front
from p4mpls.cluster.identity import Identity
from p4mpls.cluster.joining import bring_in
from p4mpls.cluster.keys import KeyExchange, SharedKeyring, SharedNonces
from p4mpls.cluster.line import Line
from p4mpls.cluster.membership import Membership
from p4mpls.cluster.peers import Peers
from p4mpls.cluster.stored import NodeStore
from p4mpls.errors import P4mplsError
from p4mpls.rest import server
from p4mpls.rest.guard import is_loopback
from p4mpls.service.fleet import Fleet
from p4mpls.service.postgresql import PostgresStore
from p4mpls.system import systemd, tuning

log = logging.getLogger(__name__)

Address = tuple[str, int]


@dataclass(frozen=True)
class Place:
    """A node's name, where it listens for other nodes, and where they are told to find it."""

    name: str
    listen: Address | None = None
    advertised: Address | None = None


async def run_node(
    files: list[NetworkFile],
    url: str,
    place: Place,
    address: Address | None,
    prefer: str | None,
    tls: server.Tls | None,
    keep_revisions: int | None,
) -> None:
    """`files` has the network file, if there is one. It is emptied, to free the whole network."""
    token, base = server.token(), files[0].path if files else Path.cwd() / "network"
    tuning.after_loading()
    async with AsyncExitStack() as stack:
        listener = stack.enter_context(server.listen(address))
        rest_url = server.url_of(listener, tls)
        own = stack.enter_context(_listen(place.listen or (listener.getsockname()[0], 0)))
        node = await stack.enter_async_context(_running(url, place, own, rest_url, base))
        front, breakers = partial(Front, node), SharedBreakers(node)
        await stack.enter_async_context(server.serving(node, [listener], tls, front, breakers))
        if files:
            await bring_in(node, files.pop(), prefer)
        await node.limit_revisions(keep_revisions)
        log.info("this is the node %r of the store %s", place.name, node.store.name)
        log.info("REST and the web page are at %s", rest_url)
        if token and not tls and not is_loopback(listener.getsockname()[0]):
            log.warning("the token crosses the network in clear; see --tls-cert")
        with systemd.notifying():
            await asyncio.Event().wait()


@asynccontextmanager
async def _running(
    url: str, place: Place, listener: socket.socket, rest_url: str, base: Path
) -> AsyncIterator[Coordinator]:
    """It leaves in this order: it stops answering, stores what it learned, and frees its leases."""
    identity, keyring = Identity(), SharedKeyring(base.parent, nonces := SharedNonces())
    address = _advertised(place.advertised, listener)
    membership = Membership(url, place.name, address, rest_url, identity.certificate)
    membership.chores.append(nonces.top_up)
    async with AsyncExitStack() as stack:
        store = stack.enter_context(closing(NodeStore(url)))
        stack.push_async_callback((line := Line(PostgresStore(url))).close)
        peers = Peers(membership, identity, listener)
        node = Coordinator(store, Fleet(store, base, {}, keyring), line, membership, peers)
        node.answer_peers()
        for each in (store, line.store):
            membership.enlist(each)
        stack.push_async_callback(membership.leave)
        await membership.join()
        supervisor = node.fleet.supervisor
        jobs: dict[str, Callable[[], Awaitable[None]]] = {
            "the lease": membership.vouch,
            "answering other nodes": partial(peers.serve, supervisor),
            "asking other nodes": node.gossip.run,
            "ESP's keys across nodes": KeyExchange(node, keyring).run,
            "following the store": node.keep_up,
        }
        tasks = [supervisor.keep_running(name, job) for name, job in jobs.items()]
        try:
            yield node
        finally:
            await node.finish_changes()
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await peers.close()
            await node.close()


def _listen(address: Address) -> socket.socket:
    host, port = address
    try:
        family, _, _, _, where = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server((str(where[0]), port), family=family)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise P4mplsError(f"cannot listen for other nodes on {host}:{port}: {cause}") from None


def _advertised(given: Address | None, listener: socket.socket) -> str:
    host, port = given or listener.getsockname()[:2]
    host = socket.gethostname() if host in ("0.0.0.0", "::") else host
    return f"{f'[{host}]' if ':' in host else host}:{port or listener.getsockname()[1]}"
