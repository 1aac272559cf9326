"""Counters, meters and clone sessions."""

from collections.abc import Iterator
from typing import NamedTuple

from finsy.proto import p4i, p4r, rpc_code

from p4mpls_switch.engine import CLONE_SESSIONS, DROP_PORT, Engine
from p4mpls_switch.errors import Refusal, SwitchError
from p4mpls_switch.generator.layout import Array, Layout
from p4mpls_switch.p4runtime.values import find, invalid, select, unimplemented

Rates = tuple[int, int, int, int]


class _Cells(NamedTuple):
    id: int
    name: str
    size: int
    start: int | None  # None where there is no program.

    def indexes(self, entry: p4r.CounterEntry | p4r.MeterEntry) -> range:
        if not entry.HasField("index"):
            return range(self.size)
        if entry.index.index < 0:
            raise invalid(f"{self.name}: the index {entry.index.index} is negative")
        if entry.index.index >= self.size:
            raise Refusal(rpc_code.OUT_OF_RANGE, f"{self.name} has {self.size} cells")
        return range(entry.index.index, entry.index.index + 1)


def _cells(info: p4i.Counter | p4i.Meter, arrays: dict[str, Array] | None) -> _Cells:
    name, array = info.preamble.name, (arrays or {}).get(info.preamble.name)
    if arrays is not None and (array is None or array.size != info.size):
        raise SwitchError(f"P4Info and the device config disagree about {name}")
    return _Cells(info.preamble.id, name, info.size, array.start if array else None)


def counts(data: p4r.CounterData) -> tuple[int, int]:
    if data.packet_count < 0 or data.byte_count < 0:
        raise invalid("a count cannot be negative")
    return data.packet_count, data.byte_count


def require_modify(kind: int, what: str) -> None:
    if kind != p4r.Update.MODIFY:
        raise invalid(f"a {what} can only be modified")


class Externs:
    def __init__(self, info: p4i.P4Info, layout: Layout | None, engine: Engine) -> None:
        self._engine = engine
        counters, meters = (layout.counters, layout.meters) if layout else (None, None)
        self._counters = {c.preamble.id: _cells(c, counters) for c in info.counters}
        self._meters = {m.preamble.id: _cells(m, meters) for m in info.meters}
        self._rates: dict[tuple[int, int], Rates | None] = {}
        self._clones: dict[int, p4r.CloneSessionEntry] = {}

    def write_counter(self, kind: int, entry: p4r.CounterEntry) -> None:
        require_modify(kind, "counter")
        cells, value = find(self._counters, entry.counter_id, "counter"), counts(entry.data)
        for index in cells.indexes(entry):
            if cells.start is not None:
                self._engine.counter(cell=cells.start + index, set_to=value)

    def read_counter(self, wanted: p4r.CounterEntry) -> Iterator[p4r.Entity]:
        for cells in select(self._counters, wanted.counter_id, "counter"):
            for index in cells.indexes(wanted):
                entry = p4r.CounterEntry(counter_id=cells.id, index=p4r.Index(index=index))
                if cells.start is not None:
                    value = self._engine.counter(cell=cells.start + index)
                    entry.data.packet_count, entry.data.byte_count = value
                yield p4r.Entity(counter_entry=entry)

    def write_meter(self, kind: int, entry: p4r.MeterEntry) -> None:
        require_modify(kind, "meter")
        cells, config = find(self._meters, entry.meter_id, "meter"), entry.config
        rates = (config.cir, config.cburst, config.pir, config.pburst)
        if min(rates) < 0 or config.cir > config.pir or max(rates[1::2]) >> 32:
            raise invalid("a meter needs 0 <= cir <= pir, and bursts that fit in 32 bits")
        for index in cells.indexes(entry):
            self._rates[cells.id, index] = rates if entry.HasField("config") else None
            if cells.start is not None:
                self._engine.set_meter(cells.start + index, self._rates[cells.id, index])

    def read_meter(self, wanted: p4r.MeterEntry) -> Iterator[p4r.Entity]:
        for cells in select(self._meters, wanted.meter_id, "meter"):
            for index in cells.indexes(wanted):
                entry = p4r.MeterEntry(meter_id=cells.id, index=p4r.Index(index=index))
                if rates := self._rates.get((cells.id, index)):
                    config = entry.config
                    config.cir, config.cburst, config.pir, config.pburst = rates
                yield p4r.Entity(meter_entry=entry)

    def write_replication(self, kind: int, entry: p4r.PacketReplicationEngineEntry) -> None:
        clone = _clone_session(entry)
        session = clone.session_id
        if not 0 < session < CLONE_SESSIONS:
            raise invalid(f"a clone session's id is 1 to {CLONE_SESSIONS - 1}, not {session}")
        if kind == p4r.Update.INSERT and session in self._clones:
            raise Refusal(rpc_code.ALREADY_EXISTS, f"clone session {session} exists")
        if kind != p4r.Update.INSERT and session not in self._clones:
            raise Refusal(rpc_code.NOT_FOUND, f"there is no clone session {session}")
        if kind == p4r.Update.DELETE:
            self._engine.set_clone(session, [])
            del self._clones[session]
            return
        if clone.class_of_service or clone.packet_length_bytes:
            raise unimplemented("a class of service or truncation in a clone session")
        replicas = [(int.from_bytes(r.port) or r.egress_port, r.instance) for r in clone.replicas]
        if len(set(replicas)) != len(replicas):
            raise invalid("a replica is repeated")
        if any(port >= DROP_PORT or instance >> 16 for port, instance in replicas):
            raise invalid(f"a replica needs a port below {DROP_PORT}, and an instance of 16 bits")
        self._engine.set_clone(session, replicas)
        self._clones[session] = p4r.CloneSessionEntry.FromString(clone.SerializeToString())

    def read_replication(self, wanted: p4r.PacketReplicationEngineEntry) -> Iterator[p4r.Entity]:
        session = _clone_session(wanted).session_id
        if session and session not in self._clones:
            raise Refusal(rpc_code.NOT_FOUND, f"there is no clone session {session}")
        for clone in list(select(self._clones, session, "clone session")):
            entry = p4r.PacketReplicationEngineEntry(clone_session_entry=clone)
            yield p4r.Entity(packet_replication_engine_entry=entry)


def _clone_session(entry: p4r.PacketReplicationEngineEntry) -> p4r.CloneSessionEntry:
    if not entry.HasField("clone_session_entry"):
        raise unimplemented("multicast groups")
    return entry.clone_session_entry
