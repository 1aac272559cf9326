"""A switch's counters, by the names that the network file uses."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, TypeVar

from p4mpls.entries.plan import Plan
from p4mpls.entries.pseudowires import counter_keys
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.session import Session
from p4mpls.p4runtime.tables import key

K = TypeVar("K")

_LABEL_TABLES = ("first_pop", "second_pop", "label")


async def pipeline_drops(session: Session) -> Counter[str]:
    drops: Counter[str] = Counter()
    for name in ("ingress_drops", "egress_drops"):
        for reason, count in (await session.read_counter(name, Reason)).items():
            drops[Reason(reason).text] += count
    return drops


async def not_handed_back(session: Session) -> int:
    """How many secured packets the pipeline has given to controllers for good."""
    if not session.has_counter("handovers"):
        return 0
    counts = await session.read_counter("handovers", (0, 1))
    return counts.get(0, 0) - counts.get(1, 0)


async def _read(session: Session, names: dict[int, K], **columns: str) -> dict[K, dict[str, int]]:
    counts = {title: await session.read_counter(name, names) for title, name in columns.items()}
    return {
        name: {title: column.get(index, 0) for title, column in counts.items()}
        for index, name in names.items()
    }


async def of_ports(session: Session, ports: Iterable[int]) -> dict[int, dict[str, int]]:
    return await _read(session, {port: port for port in ports}, received="port_in", sent="port_out")


async def of_tunnels(
    session: Session, plan: Plan, names: Iterable[str]
) -> dict[str, dict[str, int]]:
    numbers = {plan.tunnels.of(name): name for name in names}
    columns = {"received": "tunnel_in", "sent": "tunnel_out", "zero_checksum": "zero_checksums"}
    return await _read(session, numbers, **columns)


async def of_labels(
    session: Session, plan: Plan, only: Iterable[tuple[str | None, int]] | None = None
) -> Counter[tuple[str | None, int]]:
    """By space and label."""
    keys = [key(table) for table in _LABEL_TABLES]
    if only is not None:
        matches = [{"space": plan.spaces.of(space), "label": label} for space, label in only]
        keys = [key("label", **match) for match in matches]
        keys += [key(table, **match, bottom=0) for table in _LABEL_TABLES[:2] for match in matches]
        keys = [each for each in keys if each in plan.entries]
    counts: Counter[tuple[str | None, int]] = Counter()
    for where, count in (await session.read_hits(keys)).items():
        match: dict[str, Any] = dict(where.match)
        counts[plan.spaces.key(match.get("space", 0)), match["label"]] += count
    return counts


async def of_pseudowires(
    session: Session, plan: Plan, names: Iterable[str]
) -> dict[str, dict[str, int]]:
    """By interface: the frames `sent` into its pseudowire, and those `received` from it."""
    circuits = plan.routing.circuits
    keys = {name: counter_keys(circuits[name].config.label) for name in names if name in circuits}
    hits = await session.read_hits(key for each in keys.values() for key in each.values())
    return {
        name: {way: hits.get(key, 0) for way, key in each.items()} for name, each in keys.items()
    }


async def traffic(session: Session, plan: Plan) -> dict[str, Any]:
    """Packets by port, tunnel and label. One of a label space is SPACE/LABEL.

    Whatever saw none is left out.
    """
    ports = await of_ports(session, plan.routing.ports())
    tunnels = await of_tunnels(session, plan, plan.routing.switch.tunnels)
    labels = [
        (f"{s}/" if s else "", n, count)
        for (s, n), count in (await of_labels(session, plan)).items()
    ]
    wires = await of_pseudowires(session, plan, plan.routing.circuits)
    return {
        "ports": {str(port): row for port, row in ports.items() if any(row.values())},
        "tunnels": {name: row for name, row in tunnels.items() if any(row.values())},
        "labels": {f"{space}{label}": count for space, label, count in sorted(labels)},
    } | (
        {"pseudowires": {n: row for n, row in wires.items() if any(row.values())}} if wires else {}
    )
