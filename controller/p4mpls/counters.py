"""A switch's counters, by the names that the network file uses."""

from collections import Counter
from typing import Any

from p4mpls.codes import Reason
from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.session import Session


async def pipeline_drops(session: Session) -> Counter[str]:
    drops: Counter[str] = Counter()
    for name in ("ingress_drops", "egress_drops"):
        for reason, count in (await session.read_counter(name, Reason)).items():
            drops[Reason(reason).text] += count
    return drops


async def traffic(session: Session, plan: Plan) -> dict[str, Any]:
    """Packets by port, tunnel and label. One of a label space is SPACE/LABEL.

    Whatever saw none is left out.
    """

    async def read(names: dict[int, str], **columns: str) -> dict[str, dict[str, int]]:
        counts = {title: await session.read_counter(name, names) for title, name in columns.items()}
        rows = {
            name: {title: column.get(index, 0) for title, column in counts.items()}
            for index, name in names.items()
        }
        return {name: row for name, row in rows.items() if any(row.values())}

    ports = {port: str(port) for port in plan.routing.ports()}
    tunnels = {plan.tunnels.of(name): name for name in plan.routing.switch.tunnels}
    labels: Counter[tuple[str, Any]] = Counter()
    for table in ("first_pop", "second_pop", "label"):
        for key, count in (await session.read_hits(table)).items():
            match: dict[str, Any] = dict(key.match)
            space = plan.spaces.key(match.get("space", 0))
            labels[f"{space}/" if space else "", match["label"]] += count
    return {
        "ports": await read(ports, received="port_in", sent="port_out"),
        "tunnels": await read(
            tunnels, received="tunnel_in", sent="tunnel_out", zero_checksum="zero_checksums"
        ),
        "labels": {f"{space}{label}": count for (space, label), count in sorted(labels.items())},
    }
