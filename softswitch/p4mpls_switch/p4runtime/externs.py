"""Counters and meters."""

from collections.abc import Iterator
from typing import NamedTuple

from finsy.proto import p4i, p4r, rpc_code

from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal, SwitchError
from p4mpls_switch.generator.layout import Array, Layout
from p4mpls_switch.p4runtime.values import counts, find, invalid, select

Rates = tuple[int, int, int, int]


class _Cells(NamedTuple):
    """One array of counters or meters, and where it starts in the engine."""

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


def require_modify(kind: int, what: str) -> None:
    if kind != p4r.Update.MODIFY:
        raise invalid(f"a {what} can only be modified")


class Externs:
    """Serves reads and writes of a pipeline's counters and meters."""

    def __init__(self, info: p4i.P4Info, layout: Layout | None, engine: Engine) -> None:
        self._engine = engine
        counters, meters = (layout.counters, layout.meters) if layout else (None, None)
        self._counters = {c.preamble.id: _cells(c, counters) for c in info.counters}
        self._meters = {m.preamble.id: _cells(m, meters) for m in info.meters}
        self._rates: dict[tuple[int, int], Rates | None] = {}

    def write_counter(self, kind: int, entry: p4r.CounterEntry) -> None:
        require_modify(kind, "counter")
        cells, value = find(self._counters, entry.counter_id, "counter"), counts(entry.data)
        for index in cells.indexes(entry):
            if cells.start is not None and entry.HasField("data"):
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
        if config.eburst:
            raise invalid(f"{cells.name} has two rates, and so no excess burst")
        for index in cells.indexes(entry):
            self._rates[cells.id, index] = rates if entry.HasField("config") else None
            if cells.start is not None:
                self._engine.set_meter(cells.start + index, self._rates[cells.id, index])

    def configured_meters(self) -> Iterator[p4r.Entity]:
        """The cells that have rates."""
        for (number, index), rates in self._rates.items():
            if rates:
                wanted = p4r.MeterEntry(meter_id=number, index=p4r.Index(index=index))
                yield from self.read_meter(wanted)

    def read_meter(self, wanted: p4r.MeterEntry) -> Iterator[p4r.Entity]:
        for cells in select(self._meters, wanted.meter_id, "meter"):
            for index in cells.indexes(wanted):
                entry = p4r.MeterEntry(meter_id=cells.id, index=p4r.Index(index=index))
                if rates := self._rates.get((cells.id, index)):
                    config = entry.config
                    config.cir, config.cburst, config.pir, config.pburst = rates
                yield p4r.Entity(meter_entry=entry)
