"""Meters and replication. Multicast groups and rate limits pass for `copies` and `tunnel_rate`."""

from finsy.proto import p4r

from p4mpls.p4runtime.tables import Call, Entries, Key, call, key

# A meter's packets a second, and its burst.
Rate = tuple[int, int]


def _number(where: Key) -> int:
    ((_, number),) = where.match
    assert isinstance(number, int)
    return number


def fill_copies(entity: p4r.Entity, where: Key, action: Call | None, cpu_port: int) -> None:
    """No copy leaves by the port that it names: egress sends it round again."""
    group = entity.packet_replication_engine_entry.multicast_group_entry
    group.multicast_group_id = _number(where)
    for index in range(dict(action.arguments)["count"] if action else 0):
        group.replicas.add(egress_port=cpu_port, instance=index + 1)


def fill_rate(entity: p4r.Entity, meter: int, where: Key, action: Call | None) -> None:
    entry = entity.meter_entry
    entry.meter_id, entry.index.index = meter, _number(where)
    if action:
        arguments, config = dict(action.arguments), entry.config
        config.cir = config.pir = arguments["rate"]
        config.cburst = config.pburst = arguments["burst"]


def to_read(entries: Entries, meter: int, has_groups: bool) -> list[p4r.Entity]:
    """All multicast groups, and the few cells of the meter that an entry uses."""
    wanted = [p4r.Entity()] if has_groups else []
    for entity in wanted:
        entity.packet_replication_engine_entry.multicast_group_entry.SetInParent()
    for where, action in entries.items():
        if where.table == "head_options" and dict(action.arguments)["limited"]:
            wanted.append(p4r.Entity())
            fill_rate(wanted[-1], meter, where, None)
    return wanted


def read(entity: p4r.Entity, cpu_port: int) -> Entries:
    if entity.HasField("meter_entry"):
        cell, config = entity.meter_entry, entity.meter_entry.config
        limit = call("limit", rate=config.pir, burst=config.pburst)
        return {key("tunnel_rate", tunnel=cell.index.index): limit} if config.pir else {}
    group = entity.packet_replication_engine_entry.multicast_group_entry
    found = {(int.from_bytes(r.port) or r.egress_port, r.instance) for r in group.replicas}
    is_ours = found == {(cpu_port, index + 1) for index in range(len(found))}
    count = len(found) if is_ours else 0
    return {key("copies", group=group.multicast_group_id): call("replicate", count=count)}


def punt_meter(meter: int, index: int, rate: Rate | None) -> p4r.Entity:
    entity = p4r.Entity(meter_entry=p4r.MeterEntry(meter_id=meter, index=p4r.Index(index=index)))
    if rate is not None:
        config = entity.meter_entry.config
        config.cir, config.cburst = config.pir, config.pburst = rate
    return entity


def clone_session(number: int, port: int | None) -> p4r.Entity:
    entity = p4r.Entity()
    session = entity.packet_replication_engine_entry.clone_session_entry
    session.SetInParent()
    session.session_id = number
    if port is not None:
        session.replicas.add(egress_port=port)  # Stratum wants instance 0.
    return entity


def summary(entity: p4r.Entity) -> tuple[object, object]:
    """What a meter's cell or a clone session is, and how it is set."""
    if entity.HasField("meter_entry"):
        cell, config = entity.meter_entry, entity.meter_entry.config
        return (cell.meter_id, cell.index.index), (
            config.cir,
            config.cburst,
            config.pir,
            config.pburst,
        )
    session = entity.packet_replication_engine_entry.clone_session_entry
    return session.session_id, [int.from_bytes(r.port) or r.egress_port for r in session.replicas]
