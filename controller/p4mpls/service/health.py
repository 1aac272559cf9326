"""Whether a tunnel can carry packets, and what is wrong with it."""

from typing import Any, NamedTuple

from p4mpls.entries.route_status import RouteStatus
from p4mpls.model.links import Neighbor
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.rib.resolver import Resolver
from p4mpls.rib.slots import host_slot
from p4mpls.service.agent import Agent


class Health(NamedTuple):
    """The state of a tunnel, or of one of its next hops.

    What is `usable` may still have troubles, such as one dead path of several.
    """

    usable: bool
    troubles: list[str]


def of_tunnel(agent: Agent, name: str) -> dict[str, Any]:
    """The keys that a tunnel's status has for this. `health` says the other two in one line."""
    tunnel = agent.plan.routing.switch.tunnels[name]
    if not tunnel.enabled:
        return {"usable": False, "troubles": ["disabled"], "health": "disabled"}
    if agent.state != "ready":
        # The switch may well go on forwarding, but nothing that is known of it is fresh.
        cause = "another controller leads" if agent.state == "standby" else "switch not connected"
        return {"usable": None, "troubles": [cause], "health": f"unknown: {cause}"}
    if tunnel.destination is None:
        return {"usable": None, "troubles": [], "health": "receives only"}
    usable, troubles = _tunnel(agent, name)
    health = f"{'degraded' if usable else 'down'}: {', '.join(troubles)}" if troubles else "ok"
    return {"usable": usable, "troubles": troubles, "health": health}


def _tunnel(agent: Agent, name: str) -> Health:
    routing, slow_path = agent.plan.routing, agent.slow_path
    state, ways = slow_path.of_tunnel(name), [hop.way for hop in routing.hops_under(name)]
    stops = {
        "shut by its breaker": name in slow_path.paths.shut,
        "BFD is down": name in slow_path.paths.failed,
        **({} if ways else {_no_way(agent, name): True}),
        "far end unreachable": bool(ways) and not state["reachable"],
    }
    hindrances = {
        "black hole for IPv6": "warning" in state,
        "ttl exceeded": state["ttl_exceeded"],
        "congested": state["congested"],
    }
    if security := state.get("security"):
        kind = hindrances if security["ready"] else stops
        kind[security["trouble"] or "no session"] = security["trouble"] or not security["ready"]
    paths, backups = {way: _way(agent, way) for way in ways}, _backups(agent, name)
    working = {way for way, path in paths.items() if path.usable}
    hindrances["on its backup path"] = bool(working) and working <= backups
    troubles = [
        *(cause for cause, holds in stops.items() if holds),
        *(
            f"backup: {cause}" if way in backups else cause
            for way, path in paths.items()
            for cause in path.troubles
        ),
        *(cause for cause, holds in hindrances.items() if holds),
    ]
    usable = bool(working) and not any(stops.values())
    return Health(usable, list(dict.fromkeys(troubles)))


def _no_way(agent: Agent, name: str) -> str:
    """Why a tunnel's packets have no next hop."""
    routing = agent.plan.routing
    tunnel = routing.switch.tunnels[name]
    if tunnel.remote.is_multicast:
        return f"interface {tunnel.interface!r} is disabled"
    far_end = host_slot(tunnel.underlay, tunnel.remote.network_address)
    cause = f"no route to {tunnel.destination}"
    cause += f" in {tunnel.underlay}" * (tunnel.underlay != DEFAULT_VRF)
    for row in RouteStatus(routing, agent.slow_path.paths).lookup(far_end):
        if row["state"] in ("disabled", "unresolved"):
            return f"{cause} ({row['prefix']} is not installed: {row['reason']})"
    return cause


def _backups(agent: Agent, name: str) -> set[Neighbor | str]:
    """The neighbours and tunnels by which a tunnel leaves only as a backup."""
    tunnel = agent.plan.routing.switch.tunnels[name]
    members = Resolver(agent.plan.routing).members_to(tunnel.underlay, tunnel.remote[0])
    return {m.hop.way for m in members} - {m.hop.way for m in members if not m.backup}


def _way(agent: Agent, way: Neighbor | str) -> Health:
    if isinstance(way, str):
        usable, troubles = _tunnel(agent, way)
        return Health(usable, [f"in tunnel {way}: {cause}" for cause in troubles])
    cause = _neighbor_trouble(agent, way)
    return Health(cause is None, [cause] if cause else [])


def _neighbor_trouble(agent: Agent, neighbor: Neighbor) -> str | None:
    slow_path, config = agent.slow_path, agent.plan.routing.links[neighbor.interface].config
    paths = slow_path.paths
    if paths.ports and not paths.ports.get(config.port):
        state = "is down" if config.port in paths.ports else "is not on the switch"
        return f"port {config.port} ({neighbor.interface}) {state}"
    if neighbor in paths.failed:
        return f"BFD with {neighbor} is down"
    if config.ppp:
        is_open = neighbor.interface in slow_path.ppp.agreed
        return None if is_open else f"PPP on {neighbor.interface} is not open"
    if neighbor in slow_path.neighbors.learned or not slow_path.neighbors.is_learnable(neighbor):
        return None
    return f"gateway {neighbor} is unresolved" + " and silent" * (neighbor in paths.silent)
