"""Whether ports are up, and what they have lost.

P4Runtime does not say, so this asks by gNMI, with OpenConfig's paths.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from typing import Any

import grpc
from finsy.proto import gnmi, gnmi_grpc

from p4mpls.errors import P4mplsError
from p4mpls.system.tasks import is_stopping

log = logging.getLogger(__name__)

FIRST_RETRY_SECONDS = 0.5
LAST_RETRY_SECONDS = 5.0
_PATIENCE_SECONDS = 30
# The built-in switch's name for its CPU port, which `*` leaves out.
_CPU = "cpu/0"

States = dict[int, bool]


class GnmiError(P4mplsError):
    """The switch has gNMI, and a request failed."""


def _failure(request: str, error: grpc.aio.AioRpcError) -> GnmiError:
    cause = f"{error.code().name}: {error.details() or ''}".removesuffix(": ")
    return GnmiError(f"gNMI {request} failed: {cause[:300]}")


def _stub(channel: grpc.aio.Channel) -> Any:
    return gnmi_grpc.gNMIStub(channel)  # type: ignore[arg-type, unused-ignore]


def _leaf(interface: str, name: str) -> gnmi.Path:
    steps = [gnmi.PathElem(name=step) for step in ("interfaces", "interface", "state", name)]
    steps[1].key["name"] = interface
    return gnmi.Path(elem=steps)


def _interface(notification: gnmi.Notification, update: gnmi.Update) -> str:
    steps = (*notification.prefix.elem, *update.path.elem)
    return next((step.key["name"] for step in steps if "name" in step.key), "")


async def states(channel: grpc.aio.Channel) -> AsyncIterator[States]:
    """Whether each port is up, and again at each change. Raises GnmiError.

    It ends at once if the switch has no gNMI, and after one empty answer if it has no ports.
    """
    stub = _stub(channel)
    question = gnmi.GetRequest(path=[_leaf("*", "ifindex")], encoding=gnmi.PROTO)
    try:
        reply = await stub.Get(question, timeout=_PATIENCE_SECONDS)
    except grpc.aio.AioRpcError as error:
        if error.code() == grpc.StatusCode.UNIMPLEMENTED:
            return
        raise _failure("Get", error) from None
    ports = {_interface(n, u): u.val.uint_val for n in reply.notification for u in n.update}
    if not ports:
        yield {}
        return
    wanted = gnmi.SubscriptionList(mode=gnmi.SubscriptionList.STREAM, encoding=gnmi.PROTO)
    for name in ports:
        wanted.subscription.add(path=_leaf(name, "oper-status"), mode=gnmi.ON_CHANGE)
    stream, known, complete = stub.Subscribe(), {}, False
    try:
        with suppress(asyncio.InvalidStateError):  # It has ended already, and reading says why.
            await stream.write(gnmi.SubscribeRequest(subscribe=wanted))
        while True:
            async with asyncio.timeout(None if complete else _PATIENCE_SECONDS):
                message = await stream.read()
            if not isinstance(message, gnmi.SubscribeResponse):
                raise GnmiError("the switch ended the gNMI subscription")
            for update in message.update.update:
                if (name := _interface(message.update, update)) in ports:
                    known[ports[name]] = update.val.string_val == "UP"
            if complete := complete or message.sync_response:
                yield dict(known)
    except grpc.aio.AioRpcError as error:
        raise _failure("Subscribe", error) from None
    except TimeoutError:
        raise GnmiError("the switch does not answer the gNMI subscription") from None
    finally:
        stream.cancel()


class Follower:
    """Follows one switch's ports, and asks again whenever that fails.

    `state` is `asking`, `following`, `absent` if the switch has no gNMI, or `failing`.
    """

    def __init__(self, switch: str) -> None:
        self._switch = switch
        self.state, self.trouble = "asking", ""

    async def follow(self, ask: Callable[[], AsyncIterator[States]]) -> AsyncIterator[States]:
        """A port that is left out is one of which nothing is known."""
        self.state, self.trouble = "asking", ""
        delay, logged, is_lost = FIRST_RETRY_SECONDS, "", False
        while True:
            has_answered = False
            try:
                async for known in ask():
                    if is_lost:
                        log.info("%s: gNMI tells the ports' state again", self._switch)
                        logged = ""
                    self.state, self.trouble, is_lost, has_answered = "following", "", False, True
                    delay = FIRST_RETRY_SECONDS
                    yield known
            except GnmiError as error:
                is_awaited = self.state == "asking"
                self.state, self.trouble = "failing", str(error)
                if is_awaited:
                    yield {}
                # If the whole connection has broken, this task is cancelled meanwhile.
                await asyncio.sleep(delay)
                delay = min(2 * delay, LAST_RETRY_SECONDS)
                if self.trouble != logged:
                    logged = self.trouble
                    log.warning("%s: paths do not follow ports for now: %s", self._switch, logged)
                # One break keeps what was known, lest a dead path come into use for a moment.
                if not has_answered and not is_lost:
                    is_lost = True
                    yield {}
                continue
            if not has_answered:
                self.state, self.trouble = "absent", ""
                log.info("%s: it has no gNMI, so paths do not follow its ports", self._switch)
                yield {}
                return
            await asyncio.sleep(LAST_RETRY_SECONDS)  # It may be given ports later.


async def losses(channel: grpc.aio.Channel, cpu_port: int) -> dict[int, dict[str, int]]:
    """The frames that a built-in switch has lost outside its pipeline, by port and cause.

    Counts of 0 are left out. Raises GnmiError.
    """
    paths = [_leaf("*", "ifindex"), _leaf("*", "losses"), _leaf(_CPU, "losses")]
    question = gnmi.GetRequest(path=paths, encoding=gnmi.PROTO)
    try:
        reply = await _stub(channel).Get(question, timeout=_PATIENCE_SECONDS)
    except grpc.aio.AioRpcError as error:
        raise _failure("Get", error) from None
    except (asyncio.CancelledError, grpc.aio.UsageError):
        if is_stopping():
            raise
        raise GnmiError("the connection was closed") from None
    ports, counts = {_CPU: cpu_port}, dict[str, dict[str, int]]()
    for notification in reply.notification:
        for update in notification.update:
            name, leaf = _interface(notification, update), update.path.elem[-1].name
            if leaf == "ifindex":
                ports[name] = update.val.uint_val
            elif update.val.uint_val:
                counts.setdefault(name, {})[leaf] = update.val.uint_val
    return {port: counts.get(name, {}) for name, port in ports.items()}
