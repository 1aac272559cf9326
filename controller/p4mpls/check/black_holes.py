"""Tunnels too narrow for IPv6. Hosts go no lower than 1280 bytes, whatever they are told."""

from collections.abc import Mapping

from p4mpls.model.network import MAX_PUSH, LabelEntry, Route
from p4mpls.rib.rib import Rib

LEAST_IPV6_MTU = 1280


def of_tunnel(routing: Rib, name: str, learned: Mapping[str, int]) -> str | None:
    """What is wrong, if the tunnel is a black hole for any IPv6 that is sent into it."""
    if not routing.is_enabled(name) or not describe(routing, name, MAX_PUSH, learned):
        return None
    labels = most_labels_on_ipv6(routing, name)
    return None if labels is None else describe(routing, name, labels, learned)


def most_labels_on_ipv6(routing: Rib, name: str) -> int | None:
    """The most labels that the switch puts in front of IPv6 in a tunnel, if it sends any there."""
    counts = [
        len(member.hop.labels)
        for paths in routing.path_lists_into(name)
        if _may_be_ipv6(paths.sample)
        for member in routing.resolutions[paths].members(paths.sample)
        if member.hop.way == name
    ]
    # An MPLS tunnel always has a label, if only an explicit null.
    return max(*counts, int(not routing.switch.tunnels[name].carries_ip)) if counts else None


def _may_be_ipv6(entry: Route | LabelEntry) -> bool:
    return entry.prefix.version == 6 if isinstance(entry, Route) else entry.payload == "ip"


def describe(routing: Rib, name: str, labels: int, learned: Mapping[str, int]) -> str | None:
    """What is wrong and how to cure it, if the tunnel is a black hole (RFC 2473 7.1)."""
    room = routing.tunnel_mtu(name, learned) - 4 * labels
    cured = routing.switch.tunnels[name].fragments == "outer"
    if room >= LEAST_IPV6_MTU or cured or not routing.hops_under(name):
        return None
    return (
        f"it leaves IPv6 {max(room, 0)} bytes, and hosts go no lower than {LEAST_IPV6_MTU}, so it"
        " is a black hole; set fragment: outer here, and reassemble: true at the far end"
    )
