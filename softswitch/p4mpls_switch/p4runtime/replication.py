"""Clone sessions and multicast groups."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from finsy.proto import p4r, rpc_code

from p4mpls_switch.engine import CLONE_SESSIONS, DROP_PORT, MULTICAST_GROUPS, Engine
from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime.values import invalid, select, unimplemented

Entry = p4r.PacketReplicationEngineEntry


@dataclass(frozen=True)
class _Kind:
    """Either the clone sessions or the multicast groups, as they were written."""

    name: str
    limit: int
    start: int
    written: dict[int, Entry] = field(default_factory=dict)

    def require(self, number: int) -> None:
        if number not in self.written:
            raise Refusal(rpc_code.NOT_FOUND, f"there is no {self.name} {number}")


class Replication:
    """Serves reads and writes of clone sessions and multicast groups."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._sessions = _Kind("clone session", CLONE_SESSIONS, 0)
        self._groups = _Kind("multicast group", MULTICAST_GROUPS, CLONE_SESSIONS)

    def write(self, update: int, entry: Entry) -> None:
        kind, number = self._identify(entry)
        if not 0 < number < kind.limit:
            raise invalid(f"a {kind.name}'s id is 1 to {kind.limit - 1}, not {number}")
        if update != p4r.Update.INSERT:
            kind.require(number)
        elif number in kind.written:
            raise Refusal(rpc_code.ALREADY_EXISTS, f"{kind.name} {number} exists")
        if update == p4r.Update.DELETE:
            self._engine.set_replicas(kind.start + number, [])
            del kind.written[number]
            return
        clone = entry.clone_session_entry
        if clone.class_of_service or clone.packet_length_bytes:
            raise unimplemented("a class of service or truncation in a clone session")
        given = (*clone.replicas, *entry.multicast_group_entry.replicas)
        if not all(replica.port or replica.HasField("egress_port") for replica in given):
            raise invalid("a replica has no port")
        if any(replica.backup_replicas for replica in given):
            raise unimplemented("backup replicas")
        replicas = [(int.from_bytes(r.port) or r.egress_port, r.instance) for r in given]
        if len(set(replicas)) != len(replicas):
            raise invalid("a replica is repeated")
        if any(port >= DROP_PORT or instance >> 16 for port, instance in replicas):
            raise invalid(f"a replica needs a port below {DROP_PORT}, and an instance of 16 bits")
        self._engine.set_replicas(kind.start + number, replicas)
        kind.written[number] = Entry.FromString(entry.SerializeToString())

    def read(self, wanted: Entry) -> Iterator[p4r.Entity]:
        kind, number = self._identify(wanted)
        if number:
            kind.require(number)
        for entry in list(select(kind.written, number, kind.name)):
            yield p4r.Entity(packet_replication_engine_entry=entry)

    def everything(self) -> Iterator[p4r.Entity]:
        for entry in (*self._sessions.written.values(), *self._groups.written.values()):
            yield p4r.Entity(packet_replication_engine_entry=entry)

    def _identify(self, entry: Entry) -> tuple[_Kind, int]:
        if entry.HasField("clone_session_entry"):
            return self._sessions, entry.clone_session_entry.session_id
        if entry.HasField("multicast_group_entry"):
            if (number := entry.multicast_group_entry.multicast_group_id) >= MULTICAST_GROUPS:
                cause = f"a multicast group's id is 1 to {MULTICAST_GROUPS - 1}, not {number}"
                raise Refusal(rpc_code.OUT_OF_RANGE, cause)
            return self._groups, number
        raise invalid("the entry is neither a clone session nor a multicast group")
