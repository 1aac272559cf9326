"""One forwarding pipeline config, with the entities that have been written under it."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from operator import attrgetter

from finsy.proto import p4r

from p4mpls_switch import compiler
from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal, SwitchError
from p4mpls_switch.generator.program import generate
from p4mpls_switch.generator.shapes import TableShape, initial_entries
from p4mpls_switch.p4runtime import tables
from p4mpls_switch.p4runtime.device_config import unwrapped
from p4mpls_switch.p4runtime.externs import Externs, require_modify
from p4mpls_switch.p4runtime.packet_io import PacketIo
from p4mpls_switch.p4runtime.repeats import Repeats
from p4mpls_switch.p4runtime.replication import Replication
from p4mpls_switch.p4runtime.values import counts, find, invalid, select, unimplemented

MANY_UPDATES = 100

# The kinds of entity that this switch lacks: where P4Info lists them, and the field with their id.
_LACKING = {
    "action_profile_member": ("action_profiles", "action_profile_id"),
    "action_profile_group": ("action_profiles", "action_profile_id"),
    "digest_entry": ("digests", "digest_id"),
    "direct_meter_entry": ("direct_meters", "table_entry.table_id"),
    "extern_entry": ("externs", "extern_type_id"),
    "register_entry": ("registers", "register_id"),
    "value_set_entry": ("value_sets", "value_set_id"),
}

# Switches in one process, and traces, share the work.
_generate = lru_cache(maxsize=2)(generate)


class Pipeline:
    """A compiled config, and all its entities.

    Making one checks and compiles the config, and leaves the engine alone until `commit`.

    A config with no device config forwards nothing, but checks entries against its P4Info.
    """

    table_type = tables.Table

    def __init__(self, config: p4r.ForwardingPipelineConfig, engine: Engine) -> None:
        self.config = config
        self.packet_io = PacketIo(config.p4info)
        self._engine = engine
        visible = frozenset(table.preamble.name for table in config.p4info.tables)
        source = unwrapped(config.p4_device_config)
        program = _generate(source, visible) if source else None
        self._program = program
        actions = {action.preamble.id: action for action in config.p4info.actions}
        self._counted = {c.direct_table_id for c in config.p4info.direct_counters}
        try:
            self._tables = {
                info.preamble.id: self.table_type(
                    info,
                    actions,
                    engine,
                    program.tables[info.preamble.name] if program else None,
                    info.preamble.id in self._counted,
                )
                for info in config.p4info.tables
            }
            for shape in program.tables.values() if program else ():
                for _, action, arguments in initial_entries(shape):
                    action.words(arguments)
        except (LookupError, ValueError) as error:
            raise SwitchError(f"P4Info and the device config disagree about {error}") from None
        self._externs = Externs(config.p4info, program.layout if program else None, engine)
        self._replication = Replication(engine)
        self._repeats = Repeats()
        self._library = compiler.load(program.source, "the pipeline") if program else None

    def commit(self) -> None:
        self._engine.reset(self._program)
        if self._program and self._library:
            for table in self._tables.values():
                table.install_initial()
            self._engine.start(self._library)

    def trace(self, hear: Callable[[str, dict[str, int], p4r.TableEntry | None], None]) -> None:
        """From now on, tell of each lookup: its table, its key, and the entry that it hit."""
        by_name = {table.name: table for table in self._tables.values()}

        def tell(shape: TableShape, values: list[int], handle: int | None) -> None:
            table = by_name[shape.json["name"]]
            key = {name: value for (name, _, _), value in zip(shape.key, values, strict=True)}
            hear(table.name, key, table.entry_with(handle) if handle else None)

        self._engine.trace(list(self._program.tables.values()) if self._program else [], tell)

    def write_all(self, updates: Sequence[p4r.Update]) -> dict[int, Refusal]:
        """Return the refusals, by index."""
        refusals, are_many = {}, len(updates) >= MANY_UPDATES
        for index, update in enumerate(updates):
            if self._repeats.insert(update):
                continue
            self._repeats.flush()
            try:
                self.write(update)
            except Refusal as refusal:
                refusals[index] = refusal
                continue
            if are_many and update.type == update.INSERT and update.entity.HasField("table_entry"):
                self._repeats.learn(update, self._tables[update.entity.table_entry.table_id])
        self._repeats.flush()
        return refusals

    def write(self, update: p4r.Update) -> None:
        kind, entity = update.type, update.entity
        if kind not in (p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE):
            raise invalid("the update has no type")
        match entity.WhichOneof("entity"):
            case "table_entry":
                entry = entity.table_entry
                find(self._tables, entry.table_id, "table").write(kind, entry)
            case "direct_counter_entry":
                require_modify(kind, "counter")
                entry, value = entity.direct_counter_entry.table_entry, entity.direct_counter_entry
                handle = self._counted_table(entry.table_id).handle(entry)
                if handle and value.HasField("data"):
                    self._engine.counter(handle=handle, set_to=counts(value.data))
            case "counter_entry":
                self._externs.write_counter(kind, entity.counter_entry)
            case "meter_entry":
                self._externs.write_meter(kind, entity.meter_entry)
            case "packet_replication_engine_entry":
                self._replication.write(kind, entity.packet_replication_engine_entry)
            case other:
                raise self._lack(other) if other else invalid("the update has no entity")

    def read(self, entity: p4r.Entity) -> Iterator[p4r.Entity]:
        match entity.WhichOneof("entity"):
            case "table_entry":
                return self._read_tables(entity.table_entry)
            case "direct_counter_entry":
                return self._read_direct_counters(entity.direct_counter_entry.table_entry)
            case "counter_entry":
                return self._externs.read_counter(entity.counter_entry)
            case "meter_entry":
                return self._externs.read_meter(entity.meter_entry)
            case "packet_replication_engine_entry":
                return self._replication.read(entity.packet_replication_engine_entry)
            case None:
                raise invalid("the read names no entity")
            case other:
                listed, number = _LACKING[other]
                if getattr(self.config.p4info, listed) or attrgetter(f"{other}.{number}")(entity):
                    raise self._lack(other)
                return iter(())  # All of them are asked for, and the program has none.

    def state(self) -> Iterator[p4r.Update]:
        """The updates that make another pipeline forward as this one does."""
        for table in self._tables.values():
            for entry, handle in table.written():
                if table.is_counted:
                    self._count(handle, entry.counter_data)
                kind = p4r.Update.MODIFY if entry.is_default_action else p4r.Update.INSERT
                yield p4r.Update(type=kind, entity=p4r.Entity(table_entry=entry))
        for entity in self._replication.everything():
            yield p4r.Update(type=p4r.Update.INSERT, entity=entity)
        for entity in self._externs.configured_meters():
            yield p4r.Update(type=p4r.Update.MODIFY, entity=entity)

    def _lack(self, kind: str) -> Refusal:
        if getattr(self.config.p4info, _LACKING[kind][0]):
            return unimplemented(kind)
        return invalid(f"the pipeline has nothing that takes a {kind}")

    def _counted_table(self, table_id: int) -> tables.Table:
        table = find(self._tables, table_id, "table")
        if table_id not in self._counted:
            raise invalid(f"{table.name} has no direct counter")
        return table

    def _count(self, handle: int | None, into: p4r.CounterData) -> None:
        value = self._engine.counter(handle=handle) if handle else (0, 0)
        into.packet_count, into.byte_count = value

    def _read_tables(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        if wanted.match and not wanted.table_id:
            raise invalid("a read of all tables cannot have a match")
        for table in select(self._tables, wanted.table_id, "table"):
            for entry, handle in table.read(wanted):
                if wanted.HasField("counter_data") and entry.table_id in self._counted:
                    self._count(handle, entry.counter_data)
                yield p4r.Entity(table_entry=entry)

    def _read_direct_counters(self, wanted: p4r.TableEntry) -> Iterator[p4r.Entity]:
        if wanted.match:
            self._counted_table(wanted.table_id).handle(wanted)  # The entry has to exist.
        key = p4r.TableEntry(
            match=wanted.match, priority=wanted.priority, is_default_action=wanted.is_default_action
        )
        for table_id in [wanted.table_id] if wanted.table_id else sorted(self._counted):
            for entry, handle in self._counted_table(table_id).read(key):
                entry.ClearField("action")
                entry.metadata, entry.controller_metadata, entry.is_const = b"", 0, False
                counter = p4r.DirectCounterEntry(table_entry=entry)
                self._count(handle, counter.data)
                yield p4r.Entity(direct_counter_entry=counter)
