"""Which of the connected controllers is primary (P4Runtime 5.3 and 5.4). There is one role."""

import asyncio
from dataclasses import dataclass, field

from finsy.proto import U128, p4r, rpc_code

from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime.bundles import MOST_PACKETS
from p4mpls_switch.p4runtime.values import invalid, unimplemented

# Messages that wait for a slow controller. Beyond this, packets for it are dropped.
BACKLOG = 4096

Bundle = list[p4r.PacketIn]


@dataclass(eq=False)
class Client:
    """One controller's stream, with its election id."""

    election_id: int | None = None
    # A refusal ends the stream with that status, and None ends it in peace.
    outbox: asyncio.Queue[p4r.StreamMessageResponse | Bundle | Refusal | None] = field(
        default_factory=asyncio.Queue
    )
    takes_bundles: bool = False
    # The bundle in the outbox that may still grow; and the packets in all that wait there.
    _open: Bundle | None = None
    _bundled: int = 0

    def offer_packet(self, packet: p4r.PacketIn) -> bool:
        if not self.takes_bundles:
            return self.offer(p4r.StreamMessageResponse(packet=packet))
        if self._bundled >= BACKLOG:
            return False
        if self._open is None or len(self._open) == MOST_PACKETS:
            self._open = []
            self.outbox.put_nowait(self._open)
        self._open.append(packet)
        self._bundled += 1
        return True

    def close_bundle(self, bundle: Bundle) -> None:
        """It has left the outbox."""
        self._bundled -= len(bundle)
        self._open = None if bundle is self._open else self._open

    def offer(self, message: p4r.StreamMessageResponse) -> bool:
        if has_room := self.outbox.qsize() < BACKLOG:
            self.outbox.put_nowait(message)
        return has_room


class Arbiter:
    """Takes the clients' bids, and knows the primary."""

    def __init__(self, device_id: int) -> None:
        self._device_id = device_id
        self._clients: list[Client] = []
        self._highest: int | None = None
        self.primary: Client | None = None

    def bid(self, client: Client, update: p4r.MasterArbitrationUpdate) -> None:
        has_role = bool(update.role.name or update.role.id)
        if client in self._clients and (has_role or update.device_id != self._device_id):
            raise Refusal(rpc_code.FAILED_PRECONDITION, "a stream keeps its device and its role")
        self.require_device(update.device_id)
        if has_role:
            raise unimplemented("roles")
        offered = U128.decode(update.election_id) if update.HasField("election_id") else None
        others = [other for other in self._clients if other is not client]
        if offered is not None and any(other.election_id == offered for other in others):
            raise invalid("election id already exists")
        client.election_id, self._clients = offered, [*others, client]
        before = (self.primary, self._highest)
        if offered is not None and offered >= (self._highest or 0):
            self.primary, self._highest = client, offered
        elif self.primary is client:
            self.primary = None
        self._announce([client] if before == (self.primary, self._highest) else self._clients)

    def leave(self, client: Client) -> None:
        self._clients = [other for other in self._clients if other is not client]
        if self.primary is client:
            self.primary = None
            self._announce(self._clients)

    def require_device(self, device_id: int) -> None:
        if device_id != self._device_id:
            cause = f"there is no device {device_id} here; this is device {self._device_id}"
            raise Refusal(rpc_code.NOT_FOUND, cause)

    def require_primary(
        self, request: p4r.WriteRequest | p4r.SetForwardingPipelineConfigRequest
    ) -> None:
        self.require_device(request.device_id)
        if request.role or request.role_id:
            raise Refusal(rpc_code.NOT_FOUND, "there is only the default role")
        claimed = U128.decode(request.election_id) if request.HasField("election_id") else None
        if self.primary is None or claimed != self.primary.election_id:
            raise Refusal(rpc_code.PERMISSION_DENIED, "not primary")

    def _announce(self, clients: list[Client]) -> None:
        for client in clients:
            update = p4r.MasterArbitrationUpdate(device_id=self._device_id)
            if self._highest is not None:
                update.election_id.CopyFrom(U128.encode(self._highest))
            if client is self.primary:
                update.status.code, update.status.message = rpc_code.OK, "is primary"
            else:
                update.status.code = rpc_code.ALREADY_EXISTS if self.primary else rpc_code.NOT_FOUND
                update.status.message = "is backup"
            client.outbox.put_nowait(p4r.StreamMessageResponse(arbitration=update))
