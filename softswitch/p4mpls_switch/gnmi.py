"""As much of gNMI as tells a controller whether ports are up, and what they have lost.

It has these leaves of OpenConfig's /interfaces/interface[name]/state: `ifindex`, which is the
port's number, `oper-status`, `counters/in-discards` and `counters/out-discards`. Beside them,
`losses` is this switch's own, and has a leaf for each cause of a discard.
"""

import asyncio
import fcntl
import os
import socket
import struct
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any, NoReturn

import grpc
from finsy.proto import gnmi

from p4mpls_switch import losses

Context = grpc.aio.ServicerContext[Any, Any]
Leaf = tuple[str, ...]

_STATE = ("interfaces", "interface", "state")
# The causes that each count is the sum of.
_COUNTS: dict[Leaf, list[str]] = {
    ("counters", "in-discards"): [name for name, c in losses.CAUSES.items() if c.inbound],
    ("counters", "out-discards"): [name for name, c in losses.CAUSES.items() if not c.inbound],
    **{("losses", name): [name] for name in losses.CAUSES},
}
_LEAVES: list[Leaf] = [("ifindex",), ("oper-status",), *_COUNTS]
_SAMPLE_SECONDS = 1.0

_LINK_NEWS = 1  # RTMGRP_LINK
_GET_FLAGS, _RUNNING = 0x8913, 0x40


def _is_up(name: str) -> bool:
    try:
        with socket.socket(socket.AF_UNIX) as probe:
            reply = fcntl.ioctl(probe, _GET_FLAGS, struct.pack("16s24x", os.fsencode(name)))
    except OSError:
        return False
    return bool(struct.unpack_from("H", reply, 16)[0] & _RUNNING)


class PortStates:
    """The gNMI service, which only reads."""

    def __init__(self, interfaces: Mapping[int, str]) -> None:
        self._ports = {name: port for port, name in interfaces.items()}

    async def Get(self, request: gnmi.GetRequest, context: Context) -> gnmi.GetResponse:
        leaves = await self._leaves(request.prefix, request.path, context)
        return gnmi.GetResponse(notification=[_notify(self._read(leaves))])

    async def Subscribe(
        self, requests: AsyncIterator[gnmi.SubscribeRequest], context: Context
    ) -> AsyncIterator[gnmi.SubscribeResponse]:
        """Every stream is one of changes, whatever mode it asks for."""
        wanted = (await anext(aiter(requests), gnmi.SubscribeRequest())).subscribe
        paths = (subscription.path for subscription in wanted.subscription)
        leaves = await self._leaves(wanted.prefix, paths, context)
        patience = _SAMPLE_SECONDS if any(leaf in _COUNTS for _, leaf in leaves) else None
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as news:
            news.bind((0, _LINK_NEWS))
            known = self._read(leaves)
            yield gnmi.SubscribeResponse(update=_notify(known))
            yield gnmi.SubscribeResponse(sync_response=True)
            while wanted.mode == gnmi.SubscriptionList.STREAM:
                # If some news was lost, there is all the more to look at.
                with suppress(OSError, TimeoutError):
                    async with asyncio.timeout(patience):
                        await asyncio.get_running_loop().sock_recv(news, 1)
                before, known = known, self._read(leaves)
                if changed := [new for old, new in zip(before, known, strict=True) if new != old]:
                    yield gnmi.SubscribeResponse(update=_notify(changed))

    async def Set(self, _: object, context: Context) -> NoReturn:
        await context.abort(grpc.StatusCode.UNIMPLEMENTED, "only Get and Subscribe are served")

    Capabilities = Set

    async def _leaves(
        self, prefix: gnmi.Path, paths: Iterable[gnmi.Path], context: Context
    ) -> list[tuple[str, Leaf]]:
        """A path to a container stands for every leaf below it."""
        leaves: list[tuple[str, Leaf]] = []
        for path in paths:
            steps = [*prefix.elem, *path.elem]
            names = tuple(step.name for step in steps)
            below = [leaf for leaf in _LEAVES if (*_STATE, *leaf)[: len(names)] == names]
            if not below:
                await context.abort(grpc.StatusCode.NOT_FOUND, f"no path /{'/'.join(names)}")
            wanted = steps[1].key.get("name", "*") if len(steps) > 1 else "*"
            if wanted == losses.CPU:
                leaves += [(wanted, leaf) for leaf in below if leaf in _COUNTS]
            leaves += [(n, leaf) for n in self._ports if wanted in (n, "*") for leaf in below]
        return leaves

    def _read(self, leaves: Iterable[tuple[str, Leaf]]) -> list[gnmi.Update]:
        """An interface's counts are taken once, so that its totals agree with its causes."""
        updates, counts_of = [], cache(losses.counts_of)
        for name, leaf in leaves:
            updates.append(update := gnmi.Update())
            for step in (*_STATE, *leaf):
                update.path.elem.add(name=step)
            update.path.elem[1].key["name"] = name
            if leaf in _COUNTS:
                update.val.uint_val = sum(counts_of(name)[cause] for cause in _COUNTS[leaf])
            elif leaf == ("ifindex",):
                update.val.uint_val = self._ports[name]
            else:
                update.val.string_val = "UP" if _is_up(name) else "DOWN"
        return updates


def _notify(updates: Iterable[gnmi.Update]) -> gnmi.Notification:
    return gnmi.Notification(timestamp=time.time_ns(), update=updates)
