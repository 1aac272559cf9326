"""Whether ports are up. P4Runtime does not say, so this asks by gNMI, with OpenConfig's paths."""

from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Any

import grpc
from finsy.proto import gnmi, gnmi_grpc

_PATIENCE_SECONDS = 30


def _leaf(interface: str, name: str) -> gnmi.Path:
    steps = [gnmi.PathElem(name=step) for step in ("interfaces", "interface", "state", name)]
    steps[1].key["name"] = interface
    return gnmi.Path(elem=steps)


def _interface(notification: gnmi.Notification, update: gnmi.Update) -> str:
    steps = (*notification.prefix.elem, *update.path.elem)
    return next((step.key["name"] for step in steps if "name" in step.key), "")


async def states(channel: grpc.aio.Channel) -> AsyncIterator[dict[int, bool]]:
    """Whether each port is up, and again at each change. It ends if the switch has no gNMI."""
    stub: Any = gnmi_grpc.gNMIStub(channel)  # type: ignore[arg-type, unused-ignore]
    with suppress(grpc.RpcError):
        question = gnmi.GetRequest(path=[_leaf("*", "ifindex")], encoding=gnmi.PROTO)
        reply = await stub.Get(question, timeout=_PATIENCE_SECONDS)
        ports = {_interface(n, u): u.val.uint_val for n in reply.notification for u in n.update}
        if not ports:
            return
        wanted = gnmi.SubscriptionList(mode=gnmi.SubscriptionList.STREAM, encoding=gnmi.PROTO)
        for name in ports:
            wanted.subscription.add(path=_leaf(name, "oper-status"), mode=gnmi.ON_CHANGE)
        stream = stub.Subscribe()
        await stream.write(gnmi.SubscribeRequest(subscribe=wanted))
        known, complete = {}, False
        async for message in stream:
            for update in message.update.update:
                if (name := _interface(message.update, update)) in ports:
                    known[ports[name]] = update.val.string_val == "UP"
            if complete := complete or message.sync_response:
                yield dict(known)
