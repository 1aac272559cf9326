"""Where a frame that leaves one switch reaches another, as far as the network file shows."""

from collections.abc import Mapping
from typing import NamedTuple

from p4mpls.model.lab import Lab, split_end
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.network import Switch
from p4mpls.model.peers import Peers
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.packet import frames, packets
from p4mpls.rib.rib import Rib

UNKNOWN_MAC = bytes.fromhex("020000000000")


class Arrival(NamedTuple):
    switch: str
    link: Link
    frame: bytes
    # It crossed routers that the file does not describe.
    is_assumed: bool = False


class Wiring:
    def __init__(self, routings: Mapping[str, Rib], lab: Lab | None) -> None:
        self._routings = routings
        switches: dict[str, Switch] = {name: routing.switch for name, routing in routings.items()}
        self._peers = Peers(switches)
        self._cables: dict[tuple[str, int], tuple[str, str]] = {}
        for ends in (list(map(split_end, link)) for link in (lab.links if lab else ())):
            for (node, interface), far in (ends, ends[::-1]):
                if node in routings:
                    self._cables[
                        node, routings[node].attached.configured[interface].config.port
                    ] = far

    def mac_of(self, switch: str, neighbor: Neighbor) -> bytes:
        link = self._routings[switch].links[neighbor.interface]
        owners = (
            far
            for _, far in self._facing(switch, link)
            if link.config.ppp or far.owns(neighbor.address)
        )
        return next((far.mac for far in owners), UNKNOWN_MAC)

    def arrivals(self, switch: str, link: Link, frame: bytes) -> list[Arrival]:
        facing, is_cabled = self._facing(switch, link), (switch, link.config.port) in self._cables
        heard = [(n, far) for n, far in facing if is_cabled or frame[0] & 1 or frame[:6] == far.mac]
        if heard:
            return [Arrival(name, far, frame) for name, far in heard]
        is_ip = frames.ethertype(frame) in (packets.IPV4, packets.IPV6)
        packet = packets.read_ip(frames.payload(frame)) if is_ip else None
        tunnels = self._routings[switch].switch.tunnels.values()
        underlays = {DEFAULT_VRF, *(tunnel.underlay for tunnel in tunnels)}
        if packet is None or link.config.vrf not in underlays:
            return []
        found = []
        for name in self._peers.owners(packet.dst):
            if name != switch and (far := _way_in(self._routings[name], packet)):
                to = frame[:6] if frame[0] & 1 else far.mac
                made = frames.on_link(far, to, frames.ethertype(frame), packet.data)
                found.append(Arrival(name, far, to + UNKNOWN_MAC + made[12:], is_assumed=True))
        return found

    def _facing(self, switch: str, link: Link) -> list[tuple[str, Link]]:
        """The other switches' interfaces on this link: by a lab's cable, or else by a subnet."""
        if cable := self._cables.get((switch, link.config.port)):
            if (routing := self._routings.get(cable[0])) is None:
                return []
            plugged = routing.attached.configured[cable[1]]
            return [
                (
                    cable[0],
                    routing.by_port.get((plugged.config.port, link.config.vlan_key), plugged),
                )
            ]
        subnets = {own.network for own in link.addresses if not own.is_link_local}
        # Different VRFs may have the same subnet in different places.
        return [
            (name, far)
            for name, routing in self._routings.items()
            for far in routing.links.values()
            if name != switch
            and far.config.vrf == link.config.vrf
            and any(own.network in subnets and not link.owns(own.ip) for own in far.addresses)
        ]


def _way_in(routing: Rib, packet: packets.Datagram) -> Link | None:
    """The interface by which the switch would answer, or else any in the packet's underlay."""
    tunnels = (t for t in routing.switch.tunnels.values() if t.local == packet.dst)
    vrfs = {tunnel.underlay for tunnel in tunnels} or {DEFAULT_VRF}
    links = [link for link in routing.links.values() if link.config.vrf in vrfs]
    for vrf in sorted(vrfs):
        for hop in routing.hops_to(vrf, packet.src):
            if isinstance(hop.way, Neighbor):
                return routing.links[hop.way.interface]
    return next(iter(links), None)
