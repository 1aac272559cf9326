"""Table entries: checked against P4Info, kept for reading, and handed to the engine."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from finsy.proto import p4i, p4r, rpc_code

from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal, SwitchError
from p4mpls_switch.generator.shapes import (
    ActionShape,
    Match,
    TableShape,
    initial_entries,
    prefix_mask,
)
from p4mpls_switch.p4runtime.values import counts, decode, encode, invalid, unimplemented

_KINDS = {
    p4i.MatchField.EXACT: "exact",
    p4i.MatchField.LPM: "lpm",
    p4i.MatchField.TERNARY: "ternary",
    p4i.MatchField.OPTIONAL: "optional",
    p4i.MatchField.RANGE: "range",
}


@dataclass(slots=True)
class _Row:
    """One entry's action and arguments, and its handle in the engine."""

    action: p4i.Action
    arguments: list[int]
    handle: int | None = None


class Inserter(NamedTuple):
    """A quick way to insert entries of one table and action, from their values alone."""

    # The bits that each key field and argument may have.
    allowed: dict[tuple[str, int], int]
    # Takes their values. Where `write` would refuse, it does nothing and returns False.
    insert: Callable[[list[int]], bool]
    # Hands to the engine what has been inserted.
    flush: Callable[[], None]


class Table:
    """One table, as P4Runtime sees it.

    Without a `shape` there is no program, and entries are only checked and kept.
    """

    def __init__(
        self,
        info: p4i.Table,
        actions: Mapping[int, p4i.Action],
        engine: Engine,
        shape: TableShape | None,
        is_counted: bool = False,
    ) -> None:
        self.info = info
        self.is_counted = is_counted
        self.name = info.preamble.name
        self._engine, self._shape = engine, shape
        self._fields: list[tuple[int, str, str | None, int]] = []
        for field in info.match_fields:
            kind = _KINDS.get(field.match_type)
            for each in [kind, "range_end"] if kind == "range" else [kind]:
                self._fields.append((field.id, field.name, each, field.bitwidth))
        self._field_ids = {field.id for field in info.match_fields}
        self._prioritised = any(kind not in ("exact", "lpm") for _, _, kind, _ in self._fields)
        self._actions = {ref.id: (actions[ref.id], ref.scope) for ref in info.action_refs}
        self._rows: dict[Match, _Row] = {}
        # `metadata` and `controller_metadata`, for entries with either. None is the default entry.
        self._cookies: dict[Match | None, tuple[bytes, int]] = {}
        self._default: _Row | None = None
        self._initial_default: _Row | None = None
        self._size = info.size
        if shape:
            self._require_same(shape)
            if isinstance(most := shape.json.get("max_size"), int):
                self._size = min(info.size, most)

    def _require_same(self, shape: TableShape) -> None:
        same = list(shape.key) == [
            (name, "ternary" if kind == "optional" else kind, width)
            for _, name, kind, width in self._fields
        ]
        for action, _ in self._actions.values():
            theirs = shape.actions.get(action.preamble.name)
            ours = tuple((param.name, param.bitwidth) for param in action.params)
            same = same and theirs is not None and theirs.parameters == ours
        if not same:
            raise SwitchError(f"P4Info and the device config disagree about table {self.name}")

    def install_initial(self) -> None:
        if self._shape:
            for match, shape, arguments in initial_entries(self._shape):
                action = next(a for a, _ in self._actions.values() if a.preamble.name == shape.name)
                row = _Row(
                    action, arguments, install(self._engine, self._shape, match, shape, arguments)
                )
                if match:
                    self._rows[match] = row
                else:
                    self._default = self._initial_default = row

    def write(self, kind: int, entry: p4r.TableEntry) -> None:
        if entry.is_const:
            raise invalid("is_const cannot be set in a write")
        if entry.is_default_action:
            self._write_default(kind, entry)
            return
        keeps_action = kind == p4r.Update.MODIFY and not entry.HasField("action")
        if self.info.is_const_table and not keeps_action:
            raise Refusal(rpc_code.PERMISSION_DENIED, f"{self.name} has constant entries")
        if not self._fields:
            raise invalid(f"{self.name} has no key, and so only a default entry")
        match = self.match(entry)
        if kind == p4r.Update.DELETE:  # All but the key is ignored.
            handle = self._row(match).handle
            if self._shape and handle:
                self._engine.delete(self._shape, handle, match.masks)
            del self._rows[match]
            self._cookies.pop(match, None)
            return
        count = self._direct_count(entry)
        if keeps_action:
            row = self._row(match)
        elif kind == p4r.Update.MODIFY:
            row = self._action(entry, p4i.ActionRef.DEFAULT_ONLY)
            self._change(self._row(match), match.values, row)
        else:
            row = self._action(entry, p4i.ActionRef.DEFAULT_ONLY)
            if match in self._rows:
                raise Refusal(rpc_code.ALREADY_EXISTS, f"{self.name} already has this entry")
            if len(self._rows) >= self._size:
                raise Refusal(rpc_code.RESOURCE_EXHAUSTED, f"{self.name} is full, at {self._size}")
            self._install(match, row)
        self._rows[match] = row
        if count and row.handle:
            self._engine.counter(handle=row.handle, set_to=count)
        if entry.metadata or entry.controller_metadata:
            self._cookies[match] = entry.metadata, entry.controller_metadata
        elif self._cookies and not keeps_action:
            self._cookies.pop(match, None)

    def inserter(self, like: p4r.TableEntry) -> Inserter:
        """For entries like this one, which the table has."""
        (_, masks, _), shape = (match := self.match(like)), self._shape
        action, rows, count = self._rows[match].action, self._rows, len(masks)
        allowed = {("key", f[0]): mask for f, mask in zip(self._fields, masks, strict=True)}
        allowed |= {("argument", param.id): (1 << param.bitwidth) - 1 for param in action.params}
        size, new, precedence = self._size, tuple.__new__, self._precedence(match)
        waiting: list[tuple[tuple[int, ...], _Row]] = []

        def insert(values: list[int]) -> bool:
            key, row = tuple(values[:count]), _Row(action, values[count:])
            if len(rows) >= size or rows.setdefault(new(Match, (key, masks, 0)), row) is not row:
                return False
            waiting.append((key, row))
            return True

        def flush() -> None:
            if shape:
                entries = [(key, row.arguments) for key, row in waiting]
                given = masks, precedence, shape.actions[action.preamble.name], entries
                for (_, row), handle in zip(
                    waiting, self._engine.insert_all(shape, *given), strict=True
                ):
                    row.handle = handle
            waiting.clear()

        return Inserter(allowed, insert, flush)

    def read(self, wanted: p4r.TableEntry) -> Iterator[tuple[p4r.TableEntry, int | None]]:
        """The entries that a read asks for, each with its handle in the engine."""
        if wanted.HasField("time_since_last_hit"):
            raise invalid(f"{self.name} has no idle timeout")
        action, priority = wanted.action.action.action_id, wanted.priority
        metadata, cookie = wanted.metadata, wanted.controller_metadata
        for match, row in self._candidates(wanted):
            if action and action != row.action.preamble.id:
                continue
            if priority and match and priority != match.priority:
                continue
            entry = _with_action(self._entry(match), row)
            if self._cookies and match in self._cookies:
                entry.metadata, entry.controller_metadata = self._cookies[match]
            if (metadata and metadata != entry.metadata) or (
                cookie and cookie != entry.controller_metadata
            ):
                continue
            yield entry, row.handle

    def written(self) -> Iterator[tuple[p4r.TableEntry, int | None]]:
        """Like a read of all entries, the default too, but without those that the program gave."""
        if self._default is not self._initial_default:
            yield from self.read(p4r.TableEntry(is_default_action=True))
        if not self.info.is_const_table:
            yield from self.read(p4r.TableEntry())

    def _candidates(self, wanted: p4r.TableEntry) -> Iterable[tuple[Match | None, _Row]]:
        if wanted.is_default_action:
            _require_no_key(wanted)
            return [(None, self._default)] if self._default else []
        if not wanted.match:
            return self._rows.items()
        if self._prioritised and not wanted.priority:  # Any priority will do.
            key = self._key(wanted)
            return [(match, row) for match, row in self._rows.items() if match[:2] == key]
        row = self._rows.get(match := self.match(wanted))
        return [(match, row)] if row else []

    def entry_with(self, handle: int) -> p4r.TableEntry:
        """This looks through all entries."""
        match = next(match for match, row in self._rows.items() if row.handle == handle)
        return _with_action(self._entry(match), self._rows[match])

    def handle(self, entry: p4r.TableEntry) -> int | None:
        if entry.is_default_action:
            _require_no_key(entry)
            return self._default.handle if self._default else None
        return self._row(self.match(entry)).handle

    def match(self, entry: p4r.TableEntry) -> Match:
        """P4Runtime 9.1.1."""
        values, masks = self._key(entry)
        if (entry.priority > 0) != self._prioritised or entry.priority < 0:
            needed = "a priority above 0" if self._prioritised else "no priority"
            raise invalid(f"an entry of {self.name} has {needed}")
        return Match(values, masks, entry.priority)

    def _key(self, entry: p4r.TableEntry) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The values and the masks."""
        given = {field.field_id: field for field in entry.match}
        if len(given) != len(entry.match):
            raise invalid(f"{self.name}: a match field is repeated")
        pairs = [_read_field(given.get(field[0]), *field[1:]) for field in self._fields]
        if unknown := given.keys() - self._field_ids:
            raise invalid(f"{self.name} has no match field with id {min(unknown)}")
        return tuple(v for v, _ in pairs), tuple(m for _, m in pairs)

    def _direct_count(self, entry: p4r.TableEntry) -> tuple[int, int] | None:
        """Check an entry's direct resources, and return the counts that it sets, if any."""
        if entry.HasField("meter_config") or entry.HasField("meter_counter_data"):
            raise invalid(f"{self.name} has no direct meter")
        if entry.idle_timeout_ns or entry.HasField("time_since_last_hit"):
            raise invalid(f"{self.name} has no idle timeout")
        if not entry.HasField("counter_data"):
            return None
        if not self.is_counted:
            raise invalid(f"{self.name} has no direct counter")
        return counts(entry.counter_data)

    def _row(self, match: Match) -> _Row:
        if match not in self._rows:
            raise Refusal(rpc_code.NOT_FOUND, f"{self.name} has no such entry")
        return self._rows[match]

    def _install(self, match: Match, row: _Row) -> None:
        if shape := self._shape:
            action = shape.actions[row.action.preamble.name]
            given = match.values, match.masks, self._precedence(match), action, row.arguments
            row.handle = self._engine.insert(shape, *given)

    def _precedence(self, match: Match) -> int:
        return match.precedence

    def _change(self, old: _Row, key: Sequence[int], new: _Row) -> None:
        """Change an entry's action in place, so that its counter goes on."""
        new.handle = old.handle
        if self._shape and new.handle:
            action = self._shape.actions[new.action.preamble.name]
            self._engine.modify(self._shape, new.handle, key, action, new.arguments)

    def _write_default(self, kind: int, entry: p4r.TableEntry) -> None:
        if kind != p4r.Update.MODIFY:
            raise invalid("a default entry can only be modified")
        _require_no_key(entry)
        if self.info.const_default_action_id:
            raise Refusal(rpc_code.PERMISSION_DENIED, f"{self.name} has a constant default action")
        count, new = self._direct_count(entry), self._initial_default
        if entry.HasField("action"):
            new = self._action(entry, p4i.ActionRef.TABLE_ONLY)
            self._cookies[None] = entry.metadata, entry.controller_metadata
        else:  # It is reset.
            count = count or (0, 0)
            self._cookies.pop(None, None)
        if self._default and new:
            self._change(self._default, [0] * len(self._fields), new)
        self._default = new
        if count and new and new.handle:
            self._engine.counter(handle=new.handle, set_to=count)

    def _action(self, entry: p4r.TableEntry, forbidden_scope: int) -> _Row:
        if entry.action.WhichOneof("type") != "action":
            raise invalid(f"an entry of {self.name} needs a direct action")
        called = entry.action.action
        if called.action_id not in self._actions:
            raise invalid(f"{self.name} has no action with id {called.action_id}")
        action, scope = self._actions[called.action_id]
        name, given = action.preamble.name, {each.param_id: each.value for each in called.params}
        if scope == forbidden_scope:
            raise Refusal(rpc_code.PERMISSION_DENIED, f"{name} is not allowed in this entry")
        if len(called.params) != len(action.params) or any(
            p.id not in given for p in action.params
        ):
            raise invalid(f"{name} takes {', '.join(p.name for p in action.params) or 'nothing'}")
        return _Row(action, [decode(given[p.id], p.bitwidth, p.name) for p in action.params])

    def _entry(self, match: Match | None) -> p4r.TableEntry:
        info = self.info
        if match is None:
            is_const = bool(info.const_default_action_id)
            return p4r.TableEntry(
                table_id=info.preamble.id, is_default_action=True, is_const=is_const
            )
        entry = p4r.TableEntry(table_id=info.preamble.id, priority=match.priority)
        if info.is_const_table:
            entry.is_const = True
        low = 0
        for (field_id, _, kind, width), value, mask in zip(self._fields, *match[:2], strict=True):
            if kind == "exact":
                entry.match.add(field_id=field_id).exact.value = encode(value)
            elif kind == "range":
                low = value
            elif kind == "range_end" and (low, value) != (0, (1 << width) - 1):
                ends = entry.match.add(field_id=field_id).range
                ends.low, ends.high = encode(low), encode(value)
            elif mask and kind == "optional":
                entry.match.add(field_id=field_id).optional.value = encode(value)
            elif mask and kind == "lpm":
                lpm = entry.match.add(field_id=field_id).lpm
                lpm.value, lpm.prefix_len = encode(value), mask.bit_count()
            elif mask:
                ternary = entry.match.add(field_id=field_id).ternary
                ternary.value, ternary.mask = encode(value), encode(mask)
        return entry


def _require_no_key(default: p4r.TableEntry) -> None:
    if default.match or default.priority:
        raise invalid("a default entry has no match and no priority")


def _with_action(entry: p4r.TableEntry, row: _Row) -> p4r.TableEntry:
    entry.action.action.action_id = row.action.preamble.id
    for param, value in zip(row.action.params, row.arguments, strict=True):
        entry.action.action.params.add(param_id=param.id, value=encode(value))
    return entry


def _read_field(
    field: p4r.FieldMatch | None, name: str, kind: str | None, width: int
) -> tuple[int, int]:
    """A field's value and mask."""
    if field is None:
        if kind == "exact":
            raise invalid(f"the exact match field {name} is missing")
        return (1 << width) - 1 if kind == "range_end" else 0, 0
    if kind is None:
        raise unimplemented(f"the kind of match of {name}")
    if field.WhichOneof("field_match_type") != kind.removesuffix("_end"):
        raise invalid(f"{name} takes a match of kind {kind}")
    if kind == "exact":
        return decode(field.exact.value, width, name), (1 << width) - 1
    if kind == "optional":
        return decode(field.optional.value, width, name), (1 << width) - 1
    if kind in ("range", "range_end"):
        low, high = (decode(end, width, name) for end in (field.range.low, field.range.high))
        if low > high:
            raise invalid(f"{name}: the range ends before it begins")
        if (low, high) == (0, (1 << width) - 1):
            raise invalid(f"{name}: a field that matches everything must be left out")
        return low if kind == "range" else high, 0
    if kind == "lpm":
        if not 0 <= field.lpm.prefix_len <= width:
            raise invalid(f"{name}: the prefix length {field.lpm.prefix_len} is not 1 to {width}")
        value, mask = (
            decode(field.lpm.value, width, name),
            prefix_mask(field.lpm.prefix_len, width),
        )
    else:
        value, mask = (
            decode(part, width, name) for part in (field.ternary.value, field.ternary.mask)
        )
    if not mask:
        raise invalid(f"{name}: a field that matches everything must be left out")
    if value & ~mask:
        raise invalid(f"{name}: the value has bits set outside its mask")
    return value, mask


def install(
    engine: Engine, table: TableShape, match: Match | None, action: ActionShape, data: list[int]
) -> int:
    if match is None:
        return engine.insert(table, [0] * len(table.key), None, 0, action, data)
    return engine.insert(table, match.values, match.masks, match.precedence, action, data)
