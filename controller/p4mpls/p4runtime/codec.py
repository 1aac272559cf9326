"""Translates between the controller's plain values and P4Runtime messages, by name."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from finsy.proto import p4i, p4r
from google.protobuf import json_format

from p4mpls.errors import P4mplsError
from p4mpls.p4runtime import stratum
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.mirror import as_it_arrived, without_padding
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.pipeline import Pipeline, short_name
from p4mpls.p4runtime.tables import NOT_TABLES, OPTIONAL_FIELDS, Call, Key, Match, key


def _encode(value: int) -> bytes:
    """P4Runtime 8.4: a number takes as few bytes as it can, and at least one."""
    return value.to_bytes((value.bit_length() + 7) // 8 or 1)


class _Action(NamedTuple):
    """What P4Info says of one action."""

    id: int
    name: str
    params: dict[str, int]
    widths: dict[str, int]


class _Table(NamedTuple):
    """What P4Info says of one table."""

    id: int
    name: str
    fields: dict[str, p4i.MatchField]
    actions: dict[str, _Action]


class Codec:
    """Encodes and decodes one pipeline's table entries and packets."""

    def __init__(self, pipeline: Pipeline) -> None:
        try:
            info = json_format.Parse(pipeline.p4info, p4i.P4Info(), ignore_unknown_fields=True)
        except json_format.ParseError as error:
            raise P4mplsError(f"the pipeline's P4Info is faulty: {error}") from None
        self.p4info = info
        self._actions = {
            action.preamble.id: _Action(
                action.preamble.id,
                short_name(action.preamble.name),
                {param.name: param.id for param in action.params},
                {param.name: param.bitwidth for param in action.params},
            )
            for action in info.actions
        }
        tables = [self._table(table) for table in info.tables]
        self.tables = {table.name: table for table in tables}
        self._tables_by_id = {table.id: table for table in tables}
        self.counters = {short_name(c.preamble.name): c.preamble.id for c in info.counters}
        self.meters = {short_name(m.preamble.name): m.preamble.id for m in info.meters}
        headers = {header.preamble.name: header for header in info.controller_packet_metadata}
        # A program for Tofino is taken to run under Stratum. What we do for that harms no other.
        self.is_stratum = info.pkg_info.arch in ("tna", "t2na")
        # The prefix fields in which a /0 must be written as two halves.
        self.halved = {
            table.name: (name, field.bitwidth)
            for table in tables
            for name, field in table.fields.items()
            if self.is_stratum and field.match_type == p4i.MatchField.LPM
        }
        header_bytes = sum(field.bitwidth for field in headers["packet_in"].metadata) // 8
        self._full_punt = stratum.PUNT_BYTES - header_bytes if self.is_stratum else None
        self._punt_fields = {field.id: field.name for field in headers["packet_in"].metadata}
        self._out_fields = {field.id: field.name for field in headers["packet_out"].metadata}

    def _table(self, table: p4i.Table) -> _Table:
        actions = (self._actions[ref.id] for ref in table.action_refs)
        return _Table(
            table.preamble.id,
            short_name(table.preamble.name),
            {field.name: field for field in table.match_fields},
            {action.name: action for action in actions},
        )

    def fill(self, entry: p4r.TableEntry, where: Key, call: Call | None) -> None:
        try:
            table = self.tables[where.table]
            entry.table_id = table.id
            entry.is_default_action = not table.fields
            implied = dict.fromkeys(OPTIONAL_FIELDS & table.fields.keys(), 0)
            for name, value in (implied | dict(where.match)).items():
                field = table.fields[name].id
                if isinstance(value, int):
                    entry.match.add(field_id=field).exact.value = _encode(value)
                elif value[1]:  # A /0 is written by leaving the field out.
                    lpm = entry.match.add(field_id=field).lpm
                    lpm.value, lpm.prefix_len = _encode(value[0]), value[1]
            if call:
                action, message = table.actions[call.action], entry.action.action
                message.action_id = action.id
                for name, number in call.arguments:
                    message.params.add(param_id=action.params[name], value=_encode(number))
        except KeyError as error:
            raise P4mplsError(
                f"the pipeline does not match this controller: {where.table} lacks {error}"
            ) from None

    def lack(self, where: Key, call: Call) -> str | None:
        """What the pipeline's P4Info would need, to take this entry."""
        if (table := self.tables.get(where.table)) is None:
            return None if where.table in NOT_TABLES else f"the table {where.table}"
        for name, value in where.match:
            field, number = table.fields.get(name), value if isinstance(value, int) else value[0]
            if field is None or number >> field.bitwidth:
                return f"{'a wider' if field else 'the'} key {name} of {where.table}"
        if (action := table.actions.get(call.action)) is None:
            return f"the action {call.action}"
        for name, number in call.arguments:
            if name not in action.widths or number >> action.widths[name]:
                return f"the argument {name} of {call.action}"
        return None

    def key(self, entry: p4r.TableEntry) -> Key:
        table = self._tables_by_id[entry.table_id]
        given = {field.field_id: field for field in entry.match}
        match: dict[str, Match] = {}
        for name, field in table.fields.items():
            found = given.get(field.id, p4r.FieldMatch())
            if field.match_type == p4i.MatchField.LPM:
                match[name] = (int.from_bytes(found.lpm.value), found.lpm.prefix_len)
            else:
                match[name] = int.from_bytes(found.exact.value)
        return key(table.name, **match)

    def call(self, entry: p4r.TableEntry) -> Call:
        action = self._actions[entry.action.action.action_id]
        values = {p.param_id: int.from_bytes(p.value) for p in entry.action.action.params}
        arguments = ((name, values[number]) for name, number in action.params.items())
        return Call(action.name, tuple(sorted(arguments)))

    def punt(self, packet: p4r.PacketIn) -> Punt:
        values = {
            self._punt_fields[m.metadata_id]: int.from_bytes(m.value) for m in packet.metadata
        }
        if is_mirrored := "popped_label" in values:
            values = without_padding(values)
        punt = Punt(
            frame=packet.payload,
            reason=Reason(values["reason"]),
            origin=Origin(values["origin"]),
            port=values["port"],
            vrf=values["vrf"],
            tunnel_in=values["tunnel_in"],
            tunnel_out=values["tunnel_out"],
            neighbor=values["neighbor"],
            room=values["room"],
            pops=values["pops"],
            switched=bool(values["switched"]),
            next_hop=values["next_hop"],
            member=values.get("member", 0),
            space=values.get("space", 0),
            underlay=values.get("underlay", 0),
            recursive=values.get("recursive", 0),
            alerted=bool(values.get("alerted")),
            opaque=bool(values.get("opaque")),
            secured=bool(values.get("secured")),
            clamped=bool(values.get("clamped")),
        )
        is_stripped = is_mirrored and punt.reason in (Reason.TOO_BIG, Reason.FRAGMENTATION)

        def restore(punt: Punt) -> Punt:
            return as_it_arrived(punt, values) if is_stripped else punt

        if len(punt.frame) == self._full_punt:
            return stratum.from_full_buffer(punt, restore)
        return restore(punt)

    def packet_out(self, packet: PacketOut) -> p4r.PacketOut:
        """Stratum wants a value for every field, padding too."""
        metadata: Iterable[p4r.PacketMetadata] = (
            p4r.PacketMetadata(metadata_id=number, value=_encode(getattr(packet, name, 0)))
            for number, name in self._out_fields.items()
        )
        return p4r.PacketOut(payload=packet.frame, metadata=metadata)


@lru_cache(maxsize=8)
def codec_for(pipeline: Pipeline) -> Codec:
    return Codec(pipeline)
