"""Tunnels too narrow for IPv6. Hosts go no lower than 1280 bytes, whatever they are told."""

from collections.abc import Mapping

from p4mpls.model.network import NextHop
from p4mpls.model.routing import Routing

LEAST_IPV6_MTU = 1280


def labels_on_ipv6(routing: Routing) -> dict[str, int]:
    """For each tunnel that may carry IPv6, the most labels that the switch puts in front of it."""
    most: dict[str, int] = {}
    hops: list[NextHop] = [h for r in routing.routes() if r.prefix.version == 6 for h in r.hops]
    hops += [h for entry in routing.labels.values() if entry.payload == "ip" for h in entry.hops]
    for hop in hops:
        if hop.tunnel:
            # An MPLS tunnel always has a label, if only an explicit null.
            least = not routing.switch.tunnels[hop.tunnel].carries_ip
            most[hop.tunnel] = max(most.get(hop.tunnel, 0), len(hop.labels), int(least))
    return most


def describe(routing: Routing, name: str, labels: int, learned: Mapping[str, int]) -> str | None:
    """What is wrong and how to cure it, if the tunnel is a black hole (RFC 2473 7.1)."""
    room = routing.tunnel_mtu(name, learned) - 4 * labels
    cured = routing.switch.tunnels[name].fragments == "outer"
    if room >= LEAST_IPV6_MTU or cured or not routing.hops_under(name):
        return None
    return (
        f"it leaves IPv6 {max(room, 0)} bytes, and hosts go no lower than {LEAST_IPV6_MTU}, so it"
        " is a black hole; set fragment: outer here, and reassemble: true at the far end"
    )
