"""As much of gNMI as tells a controller whether ports are up.

It has two leaves of OpenConfig's /interfaces/interface[name]/state: `ifindex`, which is the port's
number, and `oper-status`.
"""

import asyncio
import fcntl
import os
import socket
import struct
import time
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import suppress
from typing import Any, NoReturn

import grpc
from finsy.proto import gnmi

Context = grpc.aio.ServicerContext[Any, Any]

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
    def __init__(self, interfaces: Mapping[int, str]) -> None:
        self._ports = {name: port for port, name in interfaces.items()}

    async def Get(self, request: gnmi.GetRequest, context: Context) -> gnmi.GetResponse:
        leaves = await self._leaves(request.prefix, request.path, context)
        return gnmi.GetResponse(notification=[_notify(self._read(*leaf) for leaf in leaves)])

    async def Subscribe(
        self, requests: AsyncIterator[gnmi.SubscribeRequest], context: Context
    ) -> AsyncIterator[gnmi.SubscribeResponse]:
        """Every stream is one of changes, whatever mode it asks for."""
        wanted = (await anext(aiter(requests), gnmi.SubscribeRequest())).subscribe
        paths = (subscription.path for subscription in wanted.subscription)
        leaves = await self._leaves(wanted.prefix, paths, context)
        with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK) as news:
            news.bind((0, _LINK_NEWS))
            known = [self._read(*leaf) for leaf in leaves]
            yield gnmi.SubscribeResponse(update=_notify(known))
            yield gnmi.SubscribeResponse(sync_response=True)
            while wanted.mode == gnmi.SubscriptionList.STREAM:
                with suppress(OSError):  # If some news was lost, there is all the more to look at.
                    await asyncio.get_running_loop().sock_recv(news, 1)
                before, known = known, [self._read(*leaf) for leaf in leaves]
                if changed := [new for old, new in zip(before, known, strict=True) if new != old]:
                    yield gnmi.SubscribeResponse(update=_notify(changed))

    async def Set(self, _: object, context: Context) -> NoReturn:
        await context.abort(grpc.StatusCode.UNIMPLEMENTED, "only Get and Subscribe are served")

    Capabilities = Set

    async def _leaves(
        self, prefix: gnmi.Path, paths: Iterable[gnmi.Path], context: Context
    ) -> list[tuple[str, str]]:
        leaves: list[tuple[str, str]] = []
        for path in paths:
            steps = [*prefix.elem, *path.elem]
            match [step.name for step in steps]:
                case ["interfaces", "interface", "state", "ifindex" | "oper-status" as leaf]:
                    wanted = steps[1].key.get("name", "*")
                    leaves += [(name, leaf) for name in self._ports if wanted in (name, "*")]
                case names:
                    await context.abort(grpc.StatusCode.NOT_FOUND, f"no path /{'/'.join(names)}")
        return leaves

    def _read(self, name: str, leaf: str) -> gnmi.Update:
        update = gnmi.Update()
        for step in ("interfaces", "interface", "state", leaf):
            update.path.elem.add(name=step)
        update.path.elem[1].key["name"] = name
        if leaf == "ifindex":
            update.val.uint_val = self._ports[name]
        else:
            update.val.string_val = "UP" if _is_up(name) else "DOWN"
        return update


def _notify(updates: Iterable[gnmi.Update]) -> gnmi.Notification:
    return gnmi.Notification(timestamp=time.time_ns(), update=updates)
