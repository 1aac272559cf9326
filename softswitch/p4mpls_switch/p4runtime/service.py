"""The P4Runtime RPCs."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing, nullcontext
from typing import Any

import grpc
from finsy.proto import p4r, rpc_code, rpc_status

from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal, SwitchError
from p4mpls_switch.p4runtime import bundles, stratum
from p4mpls_switch.p4runtime.arbitration import Arbiter, Client
from p4mpls_switch.p4runtime.pipeline import Pipeline
from p4mpls_switch.p4runtime.staging import Staged
from p4mpls_switch.p4runtime.values import invalid, unimplemented

log = logging.getLogger(__name__)

Context = grpc.aio.ServicerContext[Any, Any]

ENTITIES_PER_REPLY = 500
_CODES = {code.value[0]: code for code in grpc.StatusCode}
_Set = p4r.SetForwardingPipelineConfigRequest
_Get = p4r.GetForwardingPipelineConfigRequest
_WITH_CONFIG = (
    _Set.VERIFY,
    _Set.VERIFY_AND_SAVE,
    _Set.VERIFY_AND_COMMIT,
    _Set.RECONCILE_AND_COMMIT,
)


@asynccontextmanager
async def _refusals(context: Context) -> AsyncIterator[None]:
    try:
        yield
    except Refusal as refusal:
        await context.abort(_CODES[refusal.code], str(refusal))


async def _abort_batch(context: Context, refusals: dict[int, Refusal], size: int, of: str) -> None:
    """P4Runtime 12.3 and 13.3: one detail for each part of the batch, the good ones too."""
    message = f"{len(refusals)} of {size} {of} failed"
    status = rpc_status.Status(code=rpc_code.UNKNOWN, message=message)
    for index in range(size):
        each = refusals.get(index)
        error = p4r.Error(canonical_code=each.code, message=str(each)) if each else p4r.Error()
        status.details.add().Pack(error)
    trailers = (("grpc-status-details-bin", status.SerializeToString()),)
    await context.abort(grpc.StatusCode.UNKNOWN, message, trailers)


class Service:
    """The P4Runtime service of one device.

    `from_controller` gets the frame of each packet-out.
    """

    def __init__(
        self, device_id: int, engine: Engine, from_controller: Callable[[bytes], None]
    ) -> None:
        self._engine = engine
        self._from_controller = from_controller
        self._arbiter = Arbiter(device_id)
        self._pipeline: Pipeline | None = None
        self._staged: Staged | None = None
        # As Stratum: the last config that was saved or committed.
        self._latest: Pipeline | None = None
        self._tables_lock = asyncio.Lock()
        # The ids of the tables that the read under way has finished with.
        self._already_read: set[int] = set()

    def close(self) -> None:
        """Forget a config that was saved and not committed."""
        if self._staged:
            self._staged.close()
            self._staged = None

    def punt(self, frame: bytes) -> bool:
        """Return whether the frame is on its way to a controller."""
        primary = self._arbiter.primary
        packet = self._pipeline.packet_io.packet_in(frame) if self._pipeline else None
        return bool(primary and packet and primary.offer_packet(packet))

    @property
    def pipeline(self) -> Pipeline | None:
        """The one that forwards."""
        return self._pipeline

    @property
    def _loaded(self) -> Pipeline:
        if self._pipeline is None:
            cause = "no forwarding pipeline config is set for this device"
            raise Refusal(rpc_code.FAILED_PRECONDITION, cause)
        return self._pipeline

    @property
    def _addressed(self) -> Pipeline:
        """Once a config is saved, reads and writes refer to it."""
        return self._staged.draft if self._staged else self._loaded

    async def Capabilities(self, *_: object) -> p4r.CapabilitiesResponse:
        return p4r.CapabilitiesResponse(p4runtime_api_version="1.4.1")

    async def SetForwardingPipelineConfig(
        self, request: p4r.SetForwardingPipelineConfigRequest, context: Context
    ) -> p4r.SetForwardingPipelineConfigResponse:
        async with _refusals(context):
            self._arbiter.require_primary(request)
            if request.action == _Set.COMMIT:
                async with self._tables_lock:
                    self._commit_saved(request)
                return p4r.SetForwardingPipelineConfigResponse()
            if request.action not in _WITH_CONFIG or not request.config.HasField("p4info"):
                raise invalid("the request needs an action, and a config with P4Info")
            try:
                pipeline = await asyncio.to_thread(stratum.load, request.config, self._engine)
            except SwitchError as error:
                log.error("pipeline refused: %s", error)
                raise invalid(str(error)) from None
            async with self._tables_lock:
                self._arbiter.require_primary(request)  # Compiling takes a while.
                if isinstance(pipeline, stratum.StratumPipeline):
                    self._set_as_stratum(request.action, pipeline)
                elif request.action == _Set.VERIFY_AND_SAVE:
                    self.close()
                    self._staged = Staged(pipeline.config)
                elif request.action == _Set.RECONCILE_AND_COMMIT and self._pipeline:
                    self._reconcile(self._pipeline, pipeline)
                elif request.action != _Set.VERIFY:
                    pipeline.commit()
                    self._now_runs(pipeline)
        return p4r.SetForwardingPipelineConfigResponse()

    def _set_as_stratum(self, action: int, pipeline: Pipeline) -> None:
        """Stratum keeps no entry over a commit, and writes never go to a saved config."""
        if action == _Set.RECONCILE_AND_COMMIT:
            raise Refusal(rpc_code.UNIMPLEMENTED, "Stratum has no RECONCILE_AND_COMMIT")
        if action in (_Set.COMMIT, _Set.VERIFY_AND_COMMIT):
            pipeline.commit()
            self._now_runs(pipeline)
        if action != _Set.VERIFY:
            self.close()
            self._latest = pipeline

    def _commit_saved(self, request: p4r.SetForwardingPipelineConfigRequest) -> None:
        if request.HasField("config"):
            raise invalid("COMMIT takes no config")
        if self._staged:
            self._now_runs(self._staged.commit(self._engine))
        elif self._latest:
            self._set_as_stratum(_Set.COMMIT, stratum.load(self._latest.config, self._engine))
        else:
            raise Refusal(rpc_code.NOT_FOUND, "no config has been saved")

    def _reconcile(self, old: Pipeline, new: Pipeline) -> None:
        with closing(Staged(new.config)) as staged:
            for refusal in staged.draft.write_all(list(old.state())).values():
                raise invalid(f"the new config cannot keep the forwarding state: {refusal}")
            self._now_runs(staged.commit(self._engine))

    def _now_runs(self, pipeline: Pipeline) -> None:
        self.close()
        self._pipeline, self._latest = pipeline, None
        log.info("pipeline loaded")

    async def GetForwardingPipelineConfig(
        self, request: p4r.GetForwardingPipelineConfigRequest, context: Context
    ) -> p4r.GetForwardingPipelineConfigResponse:
        async with _refusals(context):
            self._arbiter.require_device(request.device_id)
            if request.response_type not in _Get.ResponseType.values():
                raise invalid(f"there is no response type {request.response_type}")
        shown = self._staged.draft if self._staged else self._latest or self._pipeline
        if shown is None:
            return p4r.GetForwardingPipelineConfigResponse()
        reply = p4r.GetForwardingPipelineConfigResponse(config=shown.config)
        if request.response_type in (_Get.COOKIE_ONLY, _Get.DEVICE_CONFIG_AND_COOKIE):
            reply.config.ClearField("p4info")
        if request.response_type in (_Get.COOKIE_ONLY, _Get.P4INFO_AND_COOKIE):
            reply.config.ClearField("p4_device_config")
        return reply

    async def Write(self, request: p4r.WriteRequest, context: Context) -> p4r.WriteResponse:
        # One that a long read can no longer see need not wait for that. It may be a failover.
        tables = (update.entity.table_entry.table_id for update in request.updates)
        overtakes = self._already_read and self._already_read.issuperset(tables)
        async with _refusals(context), nullcontext() if overtakes else self._tables_lock:
            self._arbiter.require_primary(request)
            pipeline = self._addressed
            if request.atomicity != p4r.WriteRequest.CONTINUE_ON_ERROR:
                raise unimplemented("atomic writes")
            refusals = pipeline.write_all(request.updates)
        if refusals:
            await _abort_batch(context, refusals, len(request.updates), "updates")
        return p4r.WriteResponse()

    @asynccontextmanager
    async def _reading(self) -> AsyncIterator[None]:
        try:
            yield
        finally:
            self._already_read = set()

    async def Read(
        self, request: p4r.ReadRequest, context: Context
    ) -> AsyncIterator[p4r.ReadResponse]:
        # It sees no write that comes later. All is read before anything is sent, so a slow
        # client holds up no other.
        replies, refusals = [p4r.ReadResponse()], {}
        async with _refusals(context), self._tables_lock, self._reading():
            self._arbiter.require_device(request.device_id)
            pipeline = self._addressed
            # 0 stands for all tables, and for an entity of any other kind.
            last = {each.table_entry.table_id: n for n, each in enumerate(request.entities)}
            for index, wanted in enumerate(request.entities):
                try:
                    for entity in pipeline.read(wanted):
                        if len(replies[-1].entities) == ENTITIES_PER_REPLY:
                            replies.append(p4r.ReadResponse())
                            await asyncio.sleep(0)  # For punts.
                        replies[-1].entities.append(entity)
                except Refusal as refusal:
                    # Clients expect the code itself, as from BMv2.
                    if len(request.entities) == 1 and not self._latest:
                        raise
                    refusals[index] = refusal
                if last[table := wanted.table_entry.table_id] == index > last.get(0, -1):
                    self._already_read.add(table)
        for reply in replies:
            yield reply
        if refusals:
            await _abort_batch(context, refusals, len(request.entities), "reads")

    async def StreamChannel(
        self, requests: AsyncIterator[p4r.StreamMessageRequest], context: Context
    ) -> AsyncIterator[p4r.StreamMessageResponse]:
        client = Client()
        listener = asyncio.create_task(self._listen(client, requests))
        try:
            while (message := await client.outbox.get()) is not None:
                if isinstance(message, Refusal):
                    await context.abort(_CODES[message.code], str(message))
                if isinstance(message, list):
                    client.close_bundle(message)
                    message = p4r.StreamMessageResponse(other=bundles.pack(message))
                yield message
        finally:
            listener.cancel()
            self._arbiter.leave(client)

    async def _listen(
        self, client: Client, requests: AsyncIterator[p4r.StreamMessageRequest]
    ) -> None:
        try:
            async for request in requests:
                if request.HasField("arbitration"):
                    self._arbiter.bid(client, request.arbitration)
                elif (bundle := bundles.unpack(request.other, p4r.PacketOut)) is None:
                    self._packet_out(client, request)
                else:
                    if not client.takes_bundles:
                        client.takes_bundles = True
                        client.outbox.put_nowait([])
                    for packet in bundle:
                        self._packet_out(client, p4r.StreamMessageRequest(packet=packet))
        except Refusal as refusal:
            client.outbox.put_nowait(refusal)
        finally:
            client.outbox.put_nowait(None)

    def _packet_out(self, client: Client, request: p4r.StreamMessageRequest) -> None:
        try:
            if request.HasField("digest_ack"):
                raise invalid(f"there is no digest with id {request.digest_ack.digest_id}")
            if request.WhichOneof("update") is None:
                raise invalid("the stream message is empty")
            if not request.HasField("packet"):
                raise unimplemented("stream messages other than arbitration and packets")
            if client is not self._arbiter.primary:
                raise Refusal(rpc_code.PERMISSION_DENIED, "not primary")
            self._from_controller(self._loaded.packet_io.frame(request.packet))
        except Refusal as refusal:
            error = p4r.StreamError(canonical_code=refusal.code, message=str(refusal))
            if request.HasField("packet"):
                error.packet_out.packet_out.CopyFrom(request.packet)
            elif request.HasField("digest_ack"):
                error.digest_list_ack.digest_list_ack.CopyFrom(request.digest_ack)
            else:
                error.other.SetInParent()
            client.offer(p4r.StreamMessageResponse(error=error))
