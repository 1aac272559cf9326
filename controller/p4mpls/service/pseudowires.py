"""The state of a switch's pseudowires. docs/pseudowires.md describes the rows."""

from typing import Any

from p4mpls.entries.route_status import RouteStatus
from p4mpls.model.dump import dump
from p4mpls.rib.network import Ribs
from p4mpls.service.agent import Agent

Row = dict[str, Any]


def describe(agent: Agent, peers: Ribs, name: str) -> Row:
    """All of one's row but its counts."""
    rib, slow_path = agent.plan.routing, agent.slow_path
    circuit, interface = rib.circuits[name], rib.switch.interfaces[name]
    config, way = circuit.config, RouteStatus(rib, slow_path.paths).way_out(circuit)
    hops = way["resolution"]["next_hops"]
    troubles = dict.fromkeys(hop["trouble"] for hop in hops)
    if not circuit.enabled:
        state, reason = "disabled", None
    elif not way["installed"]:
        state, reason = "down", way["reason"]
    elif slow_path.paths.ports.get(circuit.port) is False:
        state, reason = "down", f"port {circuit.port} is down"
    elif None not in troubles:
        state, reason = "down", "; ".join(troubles)
    else:
        state, reason = "up", None
    used = [hop for hop in hops if hop["active"]]
    members = rib.resolutions[rib.entry_of(circuit).paths].members(circuit)
    rooms = (
        rib.room(member.hop, slow_path.tunnels.path_mtus)
        for member, hop in zip(members, hops, strict=True)
        if hop in used
    )
    room, added = min(rooms, default=0), 4 * (config.control_word + config.flow_label)
    title, far = peers.meshes.wires.get((rib.name, name), (None, None))
    text = (peers.wires[title] if title else config).description or interface.description
    return {
        "interface": name,
        "name": title,
        "port": circuit.port,
        "vlan": dump(interface.vlan),
        "label": config.label,
        "control_word": config.control_word,
        "flow_label": config.flow_label,
        "state": state,
        "reason": reason,
        "largest_frame": room - added if room > added else None,
        "far_end": far and {"switch": far.switch, "interface": far.interface},
        "resolution": way["resolution"],
    } | ({"description": text} if text else {})
