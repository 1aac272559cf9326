"""Answers as Stratum does on Tofino, where that differs from the P4Runtime specification.

The server does this for a config whose P4Info is for Tofino, so that a controller meets Stratum's
faults before it meets the chip. They are those of stratum/stratum at f8f71301, and of the SDK in
p4lang/open-p4studio. packet_io.py and service.py have a few more.
"""

from collections import Counter
from collections.abc import Iterator

from finsy.proto import p4i, p4r, rpc_code

from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal
from p4mpls_switch.generator.shapes import Match
from p4mpls_switch.p4runtime.pipeline import Pipeline
from p4mpls_switch.p4runtime.tables import Table
from p4mpls_switch.p4runtime.values import invalid, is_for_tofino

CLOCK_HERTZ = 1_220_000_000
LAST_CLONE_SESSION = 1015
_UNSET_METER = 1 << 38
_KILOBIT = 125


def load(config: p4r.ForwardingPipelineConfig, engine: Engine) -> Pipeline:
    return (StratumPipeline if is_for_tofino(config.p4info) else Pipeline)(config, engine)


class _Table(Table):
    """A table in which a prefix of length 0 matches everything, but passes for a full one."""

    def _blank_prefixes(self, match: Match) -> list[tuple[int, int]]:
        """The id and width of each prefix field that the entry leaves out."""
        fields = zip(self._fields, match.masks, strict=True)
        return [
            (id_, width) for (id_, _, kind, width), mask in fields if kind == "lpm" and not mask
        ]

    def _precedence(self, match: Match) -> int:
        return match.priority or match.precedence + sum(w for _, w in self._blank_prefixes(match))

    def _entry(self, match: Match | None) -> p4r.TableEntry:
        entry = super()._entry(match)
        for field, width in self._blank_prefixes(match) if match and not all(match.masks) else ():
            lpm = entry.match.add(field_id=field).lpm
            lpm.value, lpm.prefix_len = b"\0", width
        return entry

    def write(self, kind: int, entry: p4r.TableEntry) -> None:
        """A value with too many bytes loses its first ones. A change zeroes the entry's counter."""
        if kind == p4r.Update.MODIFY and not (entry.HasField("action") or entry.is_default_action):
            raise Refusal(rpc_code.UNIMPLEMENTED, "Stratum modifies no entry without an action")
        (short := p4r.TableEntry()).CopyFrom(entry)
        widths = {number: width for number, _, _, width in self._fields}
        for field in short.match:
            if field.field_id in widths and (field.HasField("exact") or field.HasField("lpm")):
                holder = field.exact if field.HasField("exact") else field.lpm
                holder.value = _last_bytes(holder.value, widths[field.field_id])
        if known := self._actions.get(short.action.action.action_id):
            widths = {param.id: param.bitwidth for param in known[0].params}
            for param in short.action.action.params:
                param.value = _last_bytes(param.value, widths.get(param.param_id, 0))
        if kind == p4r.Update.MODIFY and self.is_counted:
            short.counter_data.SetInParent()
        super().write(kind, short)


def _last_bytes(value: bytes, width: int) -> bytes:
    return value[-((width + 7) // 8) :]


class StratumPipeline(Pipeline):
    """A pipeline on Stratum.

    Each read of a counter fetches all its cells from the chip. `synchronised` counts that, by id.
    """

    table_type = _Table

    def __init__(self, config: p4r.ForwardingPipelineConfig, engine: Engine) -> None:
        super().__init__(config, engine)
        self.synchronised: Counter[int] = Counter()
        meters = config.p4info.meters
        self._byte_meters = {m.preamble.id for m in meters if m.spec.unit == p4i.MeterSpec.BYTES}

    def write(self, update: p4r.Update) -> None:
        entity = update.entity
        if entity.meter_entry.HasField("config"):
            (update := p4r.Update(type=update.type)).entity.CopyFrom(entity)
            _round(update.entity.meter_entry, entity.meter_entry.meter_id in self._byte_meters)
        elif entity.packet_replication_engine_entry.HasField("clone_session_entry"):
            self._check_clone(
                update.type, entity.packet_replication_engine_entry.clone_session_entry
            )
        elif any(
            r.port for r in entity.packet_replication_engine_entry.multicast_group_entry.replicas
        ):
            raise invalid("Stratum reads only a replica's egress_port, and would use port 0")
        super().write(update)

    def _check_clone(self, kind: int, session: p4r.CloneSessionEntry) -> None:
        if session.session_id > LAST_CLONE_SESSION:
            raise invalid(f"Stratum's last clone session is {LAST_CLONE_SESSION}")
        # Tofino 2's CPU port is 0, so it needs a server without that rule.
        any_port = self.config.p4info.pkg_info.arch == "t2na"
        replicas = [(any_port or each.egress_port > 0, each.instance) for each in session.replicas]
        if kind != p4r.Update.DELETE and replicas != [(True, 0)]:
            raise invalid("Stratum clones to one replica, of instance 0 and a port other than 0")

    def read(self, entity: p4r.Entity) -> Iterator[p4r.Entity]:
        match entity.WhichOneof("entity"):
            case "table_entry":
                return self._read_entries(entity)
            case "direct_counter_entry":
                if not (entry := entity.direct_counter_entry.table_entry).match:
                    raise invalid("Stratum reads a table's direct counters only with its entries")
                self.synchronised[entry.table_id] += 1
            case "counter_entry":
                if not entity.counter_entry.counter_id:
                    raise invalid("Stratum does not read all counters at once")
                self.synchronised[entity.counter_entry.counter_id] += 1
            case "meter_entry" if not entity.meter_entry.meter_id:
                raise invalid("Stratum does not read all meters at once")
        return super().read(entity)

    def _read_entries(self, entity: p4r.Entity) -> Iterator[p4r.Entity]:
        wanted = entity.table_entry
        if wanted.HasField("counter_data"):
            self.synchronised.update([wanted.table_id] if wanted.table_id else list(self._tables))
        if not wanted.match:
            if wanted.priority or wanted.HasField("action") or wanted.metadata:
                raise invalid("Stratum has no filters for a read of a whole table")
            return super().read(entity)
        if not (found := list(super().read(entity))):
            raise Refusal(rpc_code.NOT_FOUND, "there is no such entry")
        return iter(found)


def _round(entry: p4r.MeterEntry, counts_bytes: bool) -> None:
    config = entry.config
    if min(config.cir, config.cburst, config.pburst) < 0 or config.cir > config.pir:
        return  # It will be refused.
    if config.cir >= _UNSET_METER:
        entry.ClearField("config")
        return
    unit = _KILOBIT if counts_bytes else 1
    config.cir, config.cburst = _bucket(config.cir, config.cburst, unit)
    config.pir, config.pburst = _bucket(config.pir, config.pburst, unit)


def _bucket(rate: int, burst: int, unit: int) -> tuple[int, int]:
    """A rate and a burst as they read back. The SDK takes and gives them in whole units.

    The chip keeps 8 bits of the burst. It adds up to 511 tokens, and no more than the burst, every
    2 ** n cycles. n is at most 27, and less with a very large burst.
    """
    rate, burst = rate // unit * unit, burst // unit * unit
    if not rate:
        return 0, 0
    shift = max(burst.bit_length() - 8, 0)
    burst = burst >> shift << shift
    fitting = range(28 - max(shift - 14, 0))
    n = max((n for n in fitting if rate << n <= min(511, burst) * CLOCK_HERTZ), default=0)
    rate = (rate << n) // CLOCK_HERTZ * CLOCK_HERTZ >> n
    return -(-rate // unit) * unit, -(-burst // unit) * unit
