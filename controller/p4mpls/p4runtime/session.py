"""One connection to one switch, from arbitration until it breaks."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any

import grpc
from finsy.p4client import P4RpcStatus
from finsy.proto import U128, p4r, p4r_grpc, rpc_code

from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime
from p4mpls.model.targets import is_builtin
from p4mpls.p4runtime import bundles, externs, heartbeat, ports, stratum
from p4mpls.p4runtime.codec import Codec, codec_for
from p4mpls.p4runtime.externs import Rate
from p4mpls.p4runtime.halves import PrefixFields, with_prefix
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.tables import RANKS, Call, Entries, Key
from p4mpls.p4runtime.updates import Encoder
from p4mpls.system.pem import read_pem

log = logging.getLogger(__name__)

RPC_TIMEOUT = 120
CPU_CLONE_SESSION, SERVICE_CLONE_SESSION = 1, 2
_ENTITIES_BETWEEN_BREAKS = 200
_WRITTEN_BY_A_FAILOVER = ("member", "tunnel_member")

SetPipeline = p4r.SetForwardingPipelineConfigRequest
_Config = p4r.ForwardingPipelineConfig

_CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),  # A web proxy in the environment is not meant for switches.
    ("grpc.use_local_subchannel_pool", 1),  # So that no earlier attempt's back-off applies.
    ("grpc.max_receive_message_length", -1),  # BMv2 answers a read in one message.
    ("grpc.max_metadata_size", 4 << 20),
)


class Disconnected(Exception):
    """The switch is away, or no longer obeys this controller. Trying again may help."""


class Deposed(Disconnected):
    """Another controller leads."""


@asynccontextmanager
async def connect(connection: P4Runtime, codec: Codec) -> AsyncIterator["Session"]:
    """If the switch falls silent, the body is interrupted, and this raises Disconnected."""
    assert connection.address is not None
    if connection.tls:
        # Read anew for each connection, so that certificates can be replaced.
        files = (connection.tls.ca, connection.tls.key, connection.tls.cert)
        credentials = grpc.ssl_channel_credentials(*(read_pem(n) if n else None for n in files))
        dial = partial(grpc.aio.secure_channel, connection.address, credentials, _CHANNEL_OPTIONS)
    else:
        dial = partial(grpc.aio.insecure_channel, connection.address, _CHANNEL_OPTIONS)
    async with dial() as channel, _watched(channel, dial):
        session = Session(channel, connection, codec)
        try:
            yield session
        finally:
            session.hang_up()


@asynccontextmanager
async def _watched(
    channel: grpc.aio.Channel, dial: Callable[[], grpc.aio.Channel]
) -> AsyncIterator[None]:
    async def watch() -> None:
        try:
            await heartbeat.until_silent(channel, dial)
        except Exception:  # A connection that nothing watches must not go on.
            log.exception("the heartbeat failed")
        deadline.reschedule(0)

    try:
        async with asyncio.timeout(None) as deadline:
            watcher = asyncio.create_task(watch())
            try:
                yield
            finally:
                watcher.cancel()
    except TimeoutError:
        if not deadline.expired():
            raise
        raise Disconnected("the switch does not answer") from None


def _failure(error: grpc.RpcError) -> Exception:
    status = P4RpcStatus.from_rpc_error(error)
    code, message = status.code.name, status.message
    if first := next(iter(status.details.values()), None):  # A read has a result for each request.
        code, message = first.canonical_code.name, first.message
    cause = f"{code}: {message}"
    if code in ("INVALID_ARGUMENT", "UNIMPLEMENTED", "NOT_FOUND"):
        return P4mplsError(cause)
    return Deposed(cause) if code == "PERMISSION_DENIED" else Disconnected(cause)


@contextmanager
def _calling() -> Iterator[None]:
    """When its channel closes, gRPC cancels every call, also those of tasks that go on."""
    try:
        yield
    except grpc.RpcError as error:
        raise _failure(error) from None
    except (asyncio.CancelledError, grpc.aio.UsageError) as error:
        task = asyncio.current_task()
        if isinstance(error, asyncio.CancelledError) and task and task.cancelling():
            raise
        raise Disconnected("the connection was closed") from None


def _without_replicas(entity: p4r.Entity) -> p4r.Entity:
    (made := p4r.Entity()).CopyFrom(entity)
    entry = made.packet_replication_engine_entry
    is_group = entry.HasField("multicast_group_entry")
    del (entry.multicast_group_entry if is_group else entry.clone_session_entry).replicas[:]
    return made


class Session:
    """An open P4Runtime connection to one switch."""

    def __init__(self, channel: grpc.aio.Channel, connection: P4Runtime, codec: Codec) -> None:
        self._channel = channel
        self._stub: Any = p4r_grpc.P4RuntimeStub(channel)  # type: ignore[arg-type, unused-ignore]
        self._stream: Any = self._stub.StreamChannel()
        self._sending = asyncio.Lock()
        self._device_id = connection.device_id
        self._cpu_port = connection.punt_port
        self.speak(codec)
        # By what packets are read and sent. While two pipelines' headers could be confused this is
        # None, and they are dropped.
        self.headers: Codec | None = codec
        # Says why an entry must not be written, if there is such a check.
        self.objection: Callable[[Key, Call], str | None] | None = None
        self._election_id = p4r.Uint128()
        self._may_outbid = connection.election_id is None
        self._may_bundle = is_builtin(connection.target)
        self._outbox: bundles.Outbox | None = None

    def hang_up(self) -> None:
        self._stream.cancel()
        if self._outbox:
            self._outbox.close()

    async def _call(self, method: str, request: Any) -> Any:
        with _calling():
            return await getattr(self._stub, method)(request, timeout=RPC_TIMEOUT)

    async def _send(self, message: p4r.StreamMessageRequest) -> None:
        # The stream's reader gets the real cause.
        with suppress(Disconnected, P4mplsError, asyncio.InvalidStateError), _calling():
            async with self._sending:
                await self._stream.write(message)

    async def _receive(self) -> p4r.StreamMessageResponse:
        with _calling():
            message = await self._stream.read()
        if not isinstance(message, p4r.StreamMessageResponse):
            raise Disconnected("the switch closed the stream")
        return message

    async def bid(self, election_id: int) -> None:
        self._election_id = U128.encode(election_id)
        bid = p4r.MasterArbitrationUpdate(device_id=self._device_id, election_id=self._election_id)
        await self._send(p4r.StreamMessageRequest(arbitration=bid))

    async def election(self) -> tuple[bool, int | None]:
        """Wait for news of the election: whether we won and, if no other leads, the id to beat."""
        try:
            while not (message := await self._receive()).HasField("arbitration"):
                pass
        except P4mplsError as error:
            if not (self._may_outbid and "election id" in str(error).lower()):
                raise
            # The switch still has our last session, which is dead. BMv2 keeps one for hours.
            self._may_outbid, self._stream = False, self._stub.StreamChannel()
            return False, U128.decode(self._election_id)
        code, highest = message.arbitration.status.code, message.arbitration.election_id
        return code == rpc_code.OK, U128.decode(highest) if code == rpc_code.NOT_FOUND else None

    async def ensure_pipeline(self, pipeline: Pipeline) -> bool:
        """Set the pipeline unless the switch has it already. Return whether it was set."""
        if is_other := (await self.pipeline_config()).cookie.cookie != pipeline.cookie:
            await self.set_pipeline(SetPipeline.VERIFY_AND_COMMIT, pipeline)
        return is_other

    async def pipeline_config(self, with_p4info: bool = False) -> p4r.ForwardingPipelineConfig:
        """The cookie of the switch's pipeline. The message is empty if it has none."""
        get = p4r.GetForwardingPipelineConfigRequest
        parts = get.P4INFO_AND_COOKIE if with_p4info else get.COOKIE_ONLY
        request, config = get(device_id=self._device_id, response_type=parts), _Config()
        try:
            reply = await self._stub.GetForwardingPipelineConfig(request, timeout=RPC_TIMEOUT)
            config = reply.config
        except grpc.aio.AioRpcError as error:
            if error.code() != grpc.StatusCode.FAILED_PRECONDITION:
                raise _failure(error) from None
        return config

    async def set_pipeline(
        self, action: "SetPipeline.Action.ValueType", pipeline: Pipeline | None = None
    ) -> None:
        request = SetPipeline(
            device_id=self._device_id, election_id=self._election_id, action=action
        )
        if pipeline:
            request.config.p4info.CopyFrom(codec_for(pipeline).p4info)
            request.config.p4_device_config = pipeline.device_config
            request.config.cookie.cookie = pipeline.cookie
        await self._call("SetForwardingPipelineConfig", request)

    def speak(self, codec: Codec) -> None:
        """From now on, read and write the tables by this pipeline's P4Info."""
        self._codec, self._encoder = codec, Encoder(codec, self._cpu_port)
        # Host routes to address 0 that have been found to be no /0 in disguise.
        self._true_hosts: set[Key] = set()

    @property
    def halved(self) -> PrefixFields:
        return self._codec.halved

    def alike(self, written: Call | None, read: Call) -> bool:
        """Whether a meter that reads back so may have been written so."""
        return bool(written and self._codec.is_stratum and stratum.is_rounded_limit(written, read))

    async def replication(self) -> list[p4r.Entity]:
        """All multicast groups and clone sessions."""
        groups = p4r.Entity()
        groups.packet_replication_engine_entry.multicast_group_entry.SetInParent()
        return [entity async for entity in self._read([groups, externs.clone_session(0, None)])]

    async def renew_replication(self, entities: Iterable[p4r.Entity]) -> None:
        """Write what `replication` found under the last pipeline, so that BMv2 has it once.

        Its P4Runtime server forgets these with the pipeline, and its switch does not, so an
        insertion adds to the old replicas. Only a deletion ends those. It takes a batch in order.
        """
        request = self._write_request()
        for entity in entities:
            empty = _without_replicas(entity)
            request.updates.add(type=p4r.Update.INSERT, entity=empty)
            request.updates.add(type=p4r.Update.DELETE, entity=empty)
            request.updates.add(type=p4r.Update.INSERT, entity=entity)
        for cause in (await self._write(request) if request.updates else {}).values():
            raise P4mplsError(f"the switch refused a multicast group or clone session: {cause}")

    def _write_request(self) -> p4r.WriteRequest:
        return p4r.WriteRequest(device_id=self._device_id, election_id=self._election_id)

    async def _write(self, request: p4r.WriteRequest) -> dict[int, str]:
        with _calling():
            try:
                await self._stub.Write(request, timeout=RPC_TIMEOUT)
            except grpc.RpcError as error:
                if not (details := P4RpcStatus.from_rpc_error(error).details):
                    raise
                return {i: f"{e.canonical_code.name}: {e.message}" for i, e in details.items()}
        return {}

    async def _read(self, entities: Iterable[p4r.Entity]) -> AsyncIterator[p4r.Entity]:
        request = p4r.ReadRequest(device_id=self._device_id, entities=entities)
        with _calling():
            async for reply in self._stub.Read(request, timeout=RPC_TIMEOUT):
                for count, entity in enumerate(reply.entities, 1):
                    if count % _ENTITIES_BETWEEN_BREAKS == 0:
                        await asyncio.sleep(0)  # For punts, and for other switches.
                    yield entity

    async def write(self, updates: Sequence[Update]) -> dict[int, str]:
        causes: dict[int, str] = {}
        places: Sequence[int] = range(len(updates))
        if objection := self.objection or (self._too_wide if self._codec.is_stratum else None):
            found = enumerate(new and objection(key, new) for key, _, new in updates)
            causes = {index: cause for index, cause in found if cause}
            places = [index for index in places if index not in causes]
            if not (updates := [updates[index] for index in places]):
                return causes
        self._encoder.fill(request := self._write_request(), updates)
        return causes | {places[i]: cause for i, cause in (await self._write(request)).items()}

    def _too_wide(self, key: Key, call: Call) -> str | None:
        """Stratum would take such an entry, and drop the first bytes of its value."""
        return (lack := self._codec.lack(key, call)) and f"the pipeline lacks {lack}"

    async def read(self) -> Entries:
        return {key: call async for key, call in self.scan()}

    async def scan(self) -> AsyncIterator[tuple[Key, Call]]:
        """All that the switch has, one entry at a time."""
        codec, limited, doubtful = self._codec, Entries(), dict[Key, list[Call]]()
        tables = [codec.tables[name] for rank in RANKS for name in rank if name in codec.tables]
        # The built-in switch lets a write overtake once its tables have been read.
        tables.sort(key=lambda table: table.name not in _WRITTEN_BY_A_FAILOVER)
        wanted = (p4r.TableEntry(table_id=t.id, is_default_action=not t.fields) for t in tables)
        async for entity in self._read(p4r.Entity(table_entry=entry) for entry in wanted):
            key, call = codec.key(entity.table_entry), codec.call(entity.table_entry)
            if codec.halved and self._may_be_default(key):
                doubtful.setdefault(key, []).append(call)
            elif key.match or any(value for _, value in call.arguments):
                yield key, call
                if key.table == "head_options":
                    limited[key] = call
        for key, calls in doubtful.items():
            for entry in await self._tell_apart(key, calls):
                yield entry
        if others := externs.to_read(limited, codec.meters["tunnel_rate"], "group" in codec.tables):
            async for entity in self._read(others):
                for entry in externs.read(entity, self._cpu_port).items():
                    yield entry

    def _may_be_default(self, key: Key) -> bool:
        """Stratum reads a /0, such as an earlier release wrote, back as a host route to 0."""
        field, width = self._codec.halved.get(key.table, ("", 0))
        return (field, (0, width)) in key.match and key not in self._true_hosts

    async def _tell_apart(self, key: Key, calls: list[Call]) -> list[tuple[Key, Call]]:
        """The entries that were read with this key. Asking for the /0 itself shows if one is it."""
        default, wanted = with_prefix(key, self.halved[key.table][0], (0, 0)), p4r.Entity()
        self._codec.fill(wanted.table_entry, default, None)
        try:
            found = [self._codec.call(each.table_entry) async for each in self._read([wanted])]
        except P4mplsError as error:
            if not str(error).startswith("NOT_FOUND"):
                raise
            found = []
        if not found:
            self._true_hosts.add(key)
        elif found[0] in calls:
            calls.remove(found[0])
        return [(default, call) for call in found] + [(key, call) for call in calls]

    async def set_up_punts(
        self, rates: Mapping[tuple[str, int], Rate | None], service_port: int | None = None
    ) -> None:
        """Lead clones to their ports, and set meters' cells in packets a second, where need be."""
        meters, is_stratum = self._codec.meters, self._codec.is_stratum
        if is_stratum:
            rates = {cell: stratum.at_least(rate) for cell, rate in rates.items()}
        cells = [
            externs.punt_meter(meters[m], i, rate) for (m, i), rate in rates.items() if m in meters
        ]
        clones = [externs.clone_session(CPU_CLONE_SESSION, self._cpu_port)]
        if service_port is not None:
            clones.append(externs.clone_session(SERVICE_CLONE_SESSION, service_port))
        # BMv2 answers for a meter that is not set with whatever setting the question had.
        asked = [externs.punt_meter(meters[m], i, None) for m, i in rates if m in meters]
        found = [entity async for entity in self._read([*asked, externs.clone_session(0, None)])]
        request, known = self._write_request(), dict(map(externs.summary, found))
        for entity in (*cells, *clones):
            name, value = externs.summary(entity)
            if is_stratum and stratum.is_rounded_cell(value, known.get(name)):
                continue
            if known.get(name) != value:
                is_new = entity in clones and name not in known
                kind = p4r.Update.INSERT if is_new else p4r.Update.MODIFY
                request.updates.add(type=kind, entity=entity)
        for cause in (await self._write(request) if request.updates else {}).values():
            raise P4mplsError(f"the switch refused the set-up of punts: {cause}")

    def has_counter(self, name: str) -> bool:
        return name in self._codec.counters

    async def read_counter(self, name: str, indexes: Iterable[int]) -> dict[int, int]:
        """The packet counts that are not 0.

        Stratum fetches all of a counter's cells from the chip for each one that it is asked for.
        So it is asked once, for all of them.
        """
        counter, chosen = self._codec.counters[name], dict.fromkeys(indexes)
        cells = (
            [None] if self._codec.is_stratum and chosen else [p4r.Index(index=i) for i in chosen]
        )
        wanted = [
            p4r.Entity(counter_entry=p4r.CounterEntry(counter_id=counter, index=cell))
            for cell in cells
        ]
        entries = [entity.counter_entry async for entity in self._read(wanted)] if wanted else []
        counts = ((entry.index.index, entry.data.packet_count) for entry in entries)
        return {index: count for index, count in counts if count and index in chosen}

    async def read_hits(self, keys: Iterable[Key]) -> dict[Key, int]:
        """Label entries' packet counts that are not 0. A key with no match is a whole table.

        Stratum is asked once for each table, as it is for each counter.
        """
        asked = chosen = dict.fromkeys(keys)
        if self._codec.is_stratum:
            asked = dict.fromkeys(Key(key.table, ()) for key in chosen)
        wanted = []
        for key in asked:  # Stratum reads all direct counters only along with their entries.
            entry = p4r.TableEntry(
                table_id=self._codec.tables[key.table].id, counter_data=p4r.CounterData()
            )
            if key.match:
                self._codec.fill(entry, key, None)
            wanted.append(p4r.Entity(table_entry=entry))
        entries = [entity.table_entry async for entity in self._read(wanted)] if wanted else []
        counts = {
            self._codec.key(entry): entry.counter_data.packet_count
            for entry in entries
            if entry.counter_data.packet_count
        }
        return {k: count for k, count in counts.items() if k in chosen or (k.table, ()) in chosen}

    def port_states(self) -> AsyncIterator[dict[int, bool]]:
        return ports.states(self._channel)

    async def losses(self) -> dict[int, dict[str, int]]:
        """The frames that the built-in switch lost outside its pipeline, by port and cause."""
        return await ports.losses(self._channel, self._cpu_port)

    async def ask_for_bundles(self) -> None:
        """Have packets go many to a message from now on, if the switch says that it can."""
        if self._may_bundle:
            self._may_bundle = False
            await self._send(bundles.request([]))

    async def send(self, packet: PacketOut) -> None:
        if self.headers and self._outbox:
            await self._outbox.put(self.headers.packet_out(packet))
        elif self.headers:
            await self._send(p4r.StreamMessageRequest(packet=self.headers.packet_out(packet)))

    def _punt(self, packet: p4r.PacketIn) -> Punt | None:
        try:
            return self.headers.punt(packet) if self.headers else None
        except (KeyError, ValueError) as error:  # An earlier pipeline may have sent it.
            log.warning("a punt with a header of another kind was ignored: %r", error)
            return None

    async def punts(self) -> AsyncIterator[Punt]:
        while True:
            message = await self._receive()
            if message.HasField("packet"):
                if punt := self._punt(message.packet):
                    yield punt
            elif (bundle := bundles.packets_in(message)) is not None:
                self._outbox = self._outbox or bundles.Outbox(self._send)
                for punt in filter(None, map(self._punt, bundle)):
                    yield punt
            elif message.HasField("error"):
                log.warning("the switch refused a packet: %s", message.error.message)
            elif message.arbitration.status.code != rpc_code.OK:
                raise Deposed("another controller became primary")
