"""What an earlier controller had learned, so that a new one changes nothing that still holds.

Neighbours, PPP sessions and unreachable tunnels are read back from the switch. Path MTUs and shut
tunnels are kept in the store: in the tables, they cannot be told from what an earlier network file
asked for.
"""

import time
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link, Neighbor
from p4mpls.p4runtime.tables import Entries, key
from p4mpls.protocols.ppp.links import EVERYTHING, Agreed
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.rib.hops import Group, Hop
from p4mpls.slowpath.icmp import Error
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.soft_state import MTU_SECONDS

Memory = dict[str, Any]

_HOSTS: dict[str, tuple[type[IPv4Address | IPv6Address], int]] = {
    "route_v4": (IPv4Address, 32),
    "route_v6": (IPv6Address, 128),
}


def memory_of(slow_path: SlowPath, plan: Plan, now: float) -> Memory:
    state, tunnels = slow_path.tunnels, plan.routing.switch.tunnels
    mtus = {
        name: {
            "remote": str(tunnels[name].remote),
            "mtu": mtu,
            "until": round(time.time() + state.mtu_expiry(name) - now),
        }
        for name, mtu in state.path_mtus.items()
    }
    return {"path_mtus": mtus, "shut": sorted(slow_path.paths.shut)}


def remember(memory: Memory, slow_path: SlowPath, plan: Plan, now: float) -> None:
    tunnels = plan.routing.switch.tunnels
    for name, fact in memory.get("path_mtus", {}).items():
        left = min(fact["until"] - time.time(), MTU_SECONDS)
        if (
            plan.routing.is_enabled(name)
            and str(tunnels[name].remote) == fact["remote"]
            and left > 0
        ):
            slow_path.tunnels.lower_mtu(name, fact["mtu"], now, Effects(), left)
    slow_path.paths.shut = set(memory.get("shut", ()))


def recover(
    found: Entries, slow_path: SlowPath, plan: Plan, now: float, unwanted: Entries | None = None
) -> Effects:
    """Return the entries that follow from it. Nothing is to be sent.

    `unwanted` has those of the entries found that are not wanted so. It spares a walk through all.
    """
    unwanted = found if unwanted is None else unwanted
    neighbors, effects = slow_path.neighbors, Effects()
    _pin_hosts(found, unwanted, slow_path, plan)
    _resume_ppp(found, slow_path, plan, now, effects)
    for neighbor in list(plan.neighbors.keys()):
        if neighbors.is_learnable(neighbor) and neighbor not in neighbors.learned:
            if mac := _mac(found, plan, neighbor.interface, plan.neighbors.of(neighbor)):
                neighbors.learn(neighbor, mac, now, effects)
            elif any(_was_left_out(found, plan, group) for group in plan.watched.get(neighbor, ())):
                slow_path.paths.set_silent(neighbor, True, effects)
    for number in [where.match[0][1] for where in unwanted if where.table == "tunnel_warning"]:
        name = plan.tunnels.key(number) if isinstance(number, int) else None
        tunnel = plan.routing.switch.tunnels.get(name or "")
        if name and tunnel and tunnel.enabled and tunnel.destination:
            slow_path.tunnels.out_of_reach(name, Error.HOST_UNREACHABLE, now, effects)
    plan.keep_hosts(neighbors.learned.keys())
    return effects


def _resume_ppp(
    found: Entries, slow_path: SlowPath, plan: Plan, now: float, effects: Effects
) -> None:
    for name, link in plan.routing.links.items():
        number = plan.interfaces.of(name)
        framing, mtu = (found.get(key(t, interface=number)) for t in ("ppp_out", "link_mtu"))
        if link.config.ppp and framing and mtu:
            facts = dict(framing.arguments)
            carries = {kind: bool(facts[kind]) for kind in EVERYTHING}
            agreed = Agreed(
                facts["session"], facts["peer"].to_bytes(6), carries, mtu.arguments[0][1]
            )
            resumed = slow_path.ppp.resume(name, agreed, now)
            effects.change(resumed.put, resumed.remove)


def _was_left_out(found: Entries, plan: Plan, group: Group) -> bool:
    """Whether the switch has the group, and not as it would be with every path in use."""
    healthy = plan.member_entries(group, set())
    # Tofino has no table `group`. But every group has an entry for its first bucket.
    firsts = (key("member", group=plan.group_id(group), buckets=(0, n)) for n in range(17))
    return any(each in found for each in firsts) and any(
        found.get(where) != action for where, action in healthy.items()
    )


def _mac(found: Entries, plan: Plan, interface: str, number: int) -> bytes | None:
    port, macs = (found.get(key(t, neighbor=number)) for t in ("neighbor_port", "neighbor_mac"))
    if port and macs and dict(port.arguments)["interface"] == plan.interfaces.of(interface):
        return dict(macs.arguments)["dst"].to_bytes(6)
    return None


def _pin_hosts(found: Entries, unwanted: Entries, slow_path: SlowPath, plan: Plan) -> None:
    """A learned host has a route of its own, to a next hop that is just that neighbour."""
    for where, action in unwanted.items():
        if where.table not in _HOSTS or action.action != "forward" or where in plan.entries:
            continue
        (_, prefix), (_, vrf) = where.match
        kind, length = _HOSTS[where.table]
        hop = action.arguments[0][1]
        via = found.get(key("next_hop", next_hop=hop))
        if isinstance(prefix, int) or not isinstance(vrf, int) or prefix[1] != length:
            continue
        link = plan.routing.lookup(plan.vrfs.key(vrf) or "", address := kind(prefix[0]))
        if not isinstance(link, Link) or via is None or via.action != "via_neighbor":
            continue
        neighbor, number = Neighbor(link.name, address), dict(via.arguments)["neighbor"]
        # A route that an earlier file had for this address led to some other neighbour.
        if plan.neighbors.could_be(neighbor, number) and slow_path.neighbors.is_learnable(neighbor):
            if neighbor not in plan.neighbors and plan.neighbors.key(number) is None:
                plan.neighbors.pin(neighbor, number)
            if Hop(neighbor) not in plan.next_hops and plan.next_hops.key(hop) is None:
                plan.next_hops.pin(Hop(neighbor), hop)
