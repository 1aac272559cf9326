"""A switch whose ports are in memory, with its controller, one frame at a time."""

import asyncio
import tempfile
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.targets import is_builtin
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.p4runtime.session import Disconnected
from p4mpls.protocols.keyring import Keyring
from p4mpls.service import counters
from p4mpls.service.agent import Agent
from p4mpls.system.processes import SwitchProcess, switch_process
from p4mpls_switch.switch import Switch, running_switch

Deliver = Callable[[int, bytes], None]

PATIENCE_SECONDS = 30


class Ports(Protocol):
    """The in-memory ports of a switch under replay."""

    def set_time(self, seconds: float) -> None: ...

    def inject(self, port: int, frame: bytes) -> Awaitable[None] | None:
        """Return what to wait for, unless the frame is finished and left the controller alone."""

    async def settle(self) -> None:
        """Return once neither the switch nor the controller has anything left to do."""


class Bench:
    """A switch and its agent, to be given frames one at a time.

    Time passes only when the caller says so.
    """

    agent: Agent
    ports: Ports

    def __init__(self) -> None:
        self.now = 0.0

    async def advance(self, seconds: float) -> None:
        """Move the clock forward to this time, stopping for each timer on the way."""
        while (due := self.agent.slow_path.next_timer()) is not None and due <= seconds:
            self._set_time(due)
            await self.agent.tick()
            await self.ports.settle()
        self._set_time(seconds)

    async def receive(self, port: int, frame: bytes) -> None:
        await self.play([(self.now, port, frame)])

    async def play(self, frames: Iterable[tuple[float, int, bytes]]) -> None:
        """Each frame arrives at its time, and is finished before the next."""
        slow_path, inject = self.agent.slow_path, self.ports.inject
        due = slow_path.next_timer()
        for seconds, port, frame in frames:
            if due is not None and due <= seconds:
                await self.advance(seconds)
                due = slow_path.next_timer()
            elif seconds > self.now:
                self.now = seconds
                self.ports.set_time(seconds)
            if rest := inject(port, frame):
                await rest
                due = slow_path.next_timer()

    def _set_time(self, seconds: float) -> None:
        self.now = max(self.now, seconds)
        self.ports.set_time(self.now)


class _BuiltinPorts:
    """The ports of the built-in switch, which runs in this process."""

    def __init__(self, switch: Switch, agent: Agent, deliver: Deliver) -> None:
        self._switch, self._agent = switch, agent
        switch.deliver, switch.on_packet_out = deliver, agent.progress.set
        self.set_time = switch.engine.set_time

    def inject(self, port: int, frame: bytes) -> Awaitable[None] | None:
        self._switch.inject(port, frame)
        return self.settle() if self._switch.punts != self._agent.punts_served else None

    async def settle(self) -> None:
        switch, agent = self._switch, self._agent
        while switch.punts != agent.punts_served or switch.packets_out != agent.packets_sent:
            agent.progress.clear()
            await asyncio.wait_for(agent.progress.wait(), PATIENCE_SECONDS)


def _bmv2_message() -> Any:
    """Both directions of BMv2's DataplaneInterface.PacketStream have these fields."""
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="frame.proto", syntax="proto3")
    message = file.message_type.add(name="Frame")
    message.field.add(name="device_id", number=2, type=field.TYPE_UINT64)
    message.field.add(name="port", number=3, type=field.TYPE_UINT32)
    message.field.add(name="packet", number=4, type=field.TYPE_BYTES)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Frame"))


class _Bmv2Ports:
    """The ports of a BMv2 process.

    BMv2 cannot say when it is idle. But each packet ends sent, punted or counted as dropped,
    and its copies are counted before any of them ends.
    """

    def __init__(self, channel: grpc.aio.Channel, agent: Agent, deliver: Deliver) -> None:
        self._agent, self._deliver, self._message = agent, deliver, _bmv2_message()
        self._stream = channel.stream_stream(
            "/p4.bm.DataplaneInterface/PacketStream",
            self._message.SerializeToString,
            self._message.FromString,
        )(wait_for_ready=True)
        self._injected = self._delivered = self._dropped = self._copied = 0
        calls = [(key.table, call) for key, call in agent.plan.entries.items()]
        self._sizes = [call.arguments[0][1] for table, call in calls if table == "copies"]
        self._replicates = any(t == "group" and call.action == "replicate" for t, call in calls)

    def set_time(self, seconds: float) -> None:
        """Its meters go by the wall clock, so they are off."""

    async def listen(self) -> None:
        async for message in self._stream:
            self._deliver(message.port, message.packet)
            self._delivered += 1
            self._agent.progress.set()

    async def inject(self, port: int, frame: bytes) -> None:
        self._injected += 1
        # BMv2 ignores an empty frame, where it drops and counts any other that is too short.
        await self._stream.write(self._message(device_id=1, port=port, packet=frame or b"\0"))
        await self.settle()

    async def settle(self) -> None:
        agent = self._agent
        async with asyncio.timeout(PATIENCE_SECONDS):
            while self._under_way() or await self._more_copies():
                agent.progress.clear()
                try:
                    await asyncio.wait_for(agent.progress.wait(), 0.003)
                except TimeoutError:
                    self._dropped = (await counters.pipeline_drops(agent.session)).total()
                    await self._more_copies()

    def _under_way(self) -> bool:
        made = self._injected + self._agent.packets_sent + self._copied
        return made > self._delivered + self._agent.punts_served + self._dropped

    async def _more_copies(self) -> bool:
        if self._replicates or self._agent.slow_path.tunnels.ever_warned:
            counts = await self._agent.session.read_counter("replications", [0, *self._sizes])
            self._copied = sum((copies - 1) * count for copies, count in counts.items())
        return self._under_way()


@asynccontextmanager
async def bench(
    plan: Plan,
    pipeline: Pipeline,
    target: str,
    deliver: Deliver,
    metered: bool = True,
    keyring: Keyring | None = None,
) -> AsyncIterator[Bench]:
    """The sockets are in a private folder, so nothing else can reach the switch."""
    made, cpu_port = Bench(), plan.routing.switch.p4runtime.punt_port
    async with AsyncExitStack() as stack:
        folder = Path(stack.enter_context(_socket_folder()))
        address, frames = f"unix:{folder}/p4runtime", f"unix:{folder}/frames"
        settings = {"address": address, "device_id": 1, "election_id": 1}
        connection = plan.routing.switch.p4runtime.model_copy(update=settings)
        metered = metered and is_builtin(target)
        agent = Agent(
            plan, pipeline, connection, clock=lambda: made.now, metered=metered, keyring=keyring
        )
        if is_builtin(target):
            switch = await stack.enter_async_context(running_switch(address, cpu_port=cpu_port))
        else:
            log, extra = folder / "switch.log", ("--dp-grpc-server-addr", frames)
            child = switch_process(
                target, address, {}, log, cpu_port=cpu_port, extra=extra, name=agent.name
            )
            await _wait_for_socket(stack.enter_context(child), folder / "p4runtime")
            channel = await stack.enter_async_context(grpc.aio.insecure_channel(frames))
        made.agent = agent
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(agent.serve())]
                await agent.ready.wait()
                if is_builtin(target):
                    made.ports = _BuiltinPorts(switch, agent, deliver)
                else:  # BMv2 takes frames only once it has a pipeline.
                    made.ports = ports = _Bmv2Ports(channel, agent, deliver)
                    tasks.append(group.create_task(ports.listen()))
                await made.advance(0)
                yield made
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as failures:
            first = failures.exceptions[0]
            if isinstance(first, Disconnected | TimeoutError | grpc.RpcError):
                raise P4mplsError(f"the {target} switch stopped answering: {first!r}") from None
            raise first from None


def _socket_folder() -> tempfile.TemporaryDirectory[str]:
    """A Unix socket's path has room for about 100 bytes."""
    too_long = len(tempfile.gettempdir().encode()) > 70
    return tempfile.TemporaryDirectory(prefix="p4mpls-", dir="/tmp" if too_long else None)


async def _wait_for_socket(switch: SwitchProcess, path: Path) -> None:
    for _ in range(100 * PATIENCE_SECONDS):
        switch.require_alive()
        with suppress(OSError):
            _, writer = await asyncio.open_unix_connection(path)
            writer.close()
            return
        await asyncio.sleep(0.01)
    raise P4mplsError(f"BMv2 did not start to listen within {PATIENCE_SECONDS} seconds")
