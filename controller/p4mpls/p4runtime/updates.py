"""From one of the reconciler's updates to P4Runtime's."""

from collections.abc import Sequence
from operator import lshift, rshift
from typing import Any

from finsy.proto import p4r

from p4mpls.p4runtime import externs
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.reconciler import Update
from p4mpls.p4runtime.tables import NOT_TABLES
from p4mpls_switch.p4runtime.stencil import Stencil, stencil_of

# Fewer updates than this are not worth a stencil.
MANY = 100


def fill_update(message: p4r.Update, update: Update, codec: Codec, cpu_port: int) -> None:
    key, old, new = update
    # Meters and default entries are always there, and go back to what they were at first.
    if key.table == "tunnel_rate" or not key.match or (old and new):
        message.type = p4r.Update.MODIFY
    else:
        message.type = p4r.Update.INSERT if new else p4r.Update.DELETE
    if key.table == "copies":
        externs.fill_copies(message.entity, key, new, cpu_port)
    elif key.table == "tunnel_rate":
        externs.fill_rate(message.entity, codec.meters[key.table], key, new)
    else:
        codec.fill(message.entity.table_entry, key, new)


class Encoder:
    """Writes many insertions and deletions by stencil. Each value then takes all the bytes of its
    field, which P4Runtime 8.4 has a switch accept.
    """

    def __init__(self, codec: Codec, cpu_port: int) -> None:
        self._codec, self._cpu_port = codec, cpu_port
        # With each, the bits that the values may take.
        self._stencils: dict[tuple[Any, ...], tuple[Stencil, list[int]]] = {}

    def fill(self, request: p4r.WriteRequest, updates: Sequence[Update]) -> None:
        if len(updates) >= MANY:
            request.MergeFromString(b"".join(map(self._encode, updates)))
            return
        for update in updates:
            fill_update(request.updates.add(), update, self._codec, self._cpu_port)

    def _encode(self, update: Update) -> bytes:
        """As a request that has just this update."""
        (table, match), old, new = update
        if (old and new) or not (new or match) or table in NOT_TABLES:
            return self._alone(update).SerializeToString()
        form: list[Any] = [table, new and new[0]]
        values = []
        for name, value in match + new[1] if new else match:
            form.append(name)
            if isinstance(value, int):
                values.append(value)
            else:
                values.append(value[0])
                form.append(value[1])
        if (known := self._stencils.get(name_of := tuple(form))) is None:
            known = self._stencils[name_of] = self._make(update)
        (size, blank, shifts), widths = known
        if any(map(rshift, values, widths)):  # The switch will say what is wrong with it.
            return self._alone(update).SerializeToString()
        return sum(map(lshift, values, shifts), blank).to_bytes(size)

    def _alone(self, update: Update) -> p4r.WriteRequest:
        self.fill(request := p4r.WriteRequest(), [update])
        return request

    def _make(self, update: Update) -> tuple[Stencil, list[int]]:
        request, table = self._alone(update), self._codec.tables[update.key.table]
        message = request.updates[0]
        by_id = {field.id: field for field in table.fields.values()}
        fields = [by_id[field.field_id] for field in message.entity.table_entry.match]
        parts = [(field.name, field.bitwidth) for field in fields]
        if update.new:
            widths = table.actions[update.new.action].widths
            parts += [(f".{name}", widths[name]) for name, _ in update.new.arguments]
        size, blank, shifts = stencil_of(message, [(width + 7) // 8 for _, width in parts])
        places = {name: (shift, width) for (name, width), shift in zip(parts, shifts, strict=True)}
        names = [name for name, _ in update.key.match] + [name for name, _ in parts[len(fields) :]]
        ordered = [places.get(name, (0, 0)) for name in names]  # A /0 has no place.
        message.ParseFromString(blank.to_bytes(size))
        whole = request.SerializeToString()
        stencil = Stencil(len(whole), int.from_bytes(whole), tuple(shift for shift, _ in ordered))
        return stencil, [width for _, width in ordered]
