"""From one of the reconciler's updates to P4Runtime's."""

from finsy.proto import p4r

from p4mpls.p4runtime import externs
from p4mpls.p4runtime.codec import Codec
from p4mpls.reconciler import Update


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
