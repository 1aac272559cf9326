"""Where a frame that leaves one switch reaches another, as far as the network file shows."""

from collections.abc import Mapping
from typing import NamedTuple

from p4mpls.model.lab import Lab, split_end
from p4mpls.model.links import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.packet import frames, packets
from p4mpls.rib.rib import Rib

UNKNOWN_MAC = bytes.fromhex("020000000000")


class Arrival(NamedTuple):
    """A frame that reaches a switch, and the interface that it comes by."""

    switch: str
    link: Link
    frame: bytes
    # It crossed routers that the file does not describe.
    is_assumed: bool = False


class Wiring:
    """Which interfaces lead to which switches."""

    def __init__(self, routings: Mapping[str, Rib], lab: Lab | None) -> None:
        self._routings = routings
        # The VRFs that face the IP network between the switches.
        self._underlays = {
            name: {DEFAULT_VRF, *(tunnel.underlay for tunnel in routing.switch.tunnels.values())}
            for name, routing in routings.items()
        }
        self._cables: dict[tuple[str, int], tuple[str, str]] = {}
        for ends in (list(map(split_end, link)) for link in (lab.links if lab else ())):
            for (node, interface), far in (ends, ends[::-1]):
                if node in routings:
                    self._cables[
                        node, routings[node].attached.configured[interface].config.port
                    ] = far

    def mac_of(self, switch: str, neighbor: Neighbor) -> bytes:
        link, address = self._routings[switch].attached.configured[neighbor.interface], neighbor[1]
        is_cabled = (switch, link.config.port) in self._cables
        for name, far in self._facing(switch, link):
            is_in_vrf = is_cabled and self._routings[name].owns(far.config.vrf, address)
            if link.config.ppp or far.owns(address) or is_in_vrf:
                return far.mac
        # A link-local address is on a subnet that every link has.
        if not is_cabled and (address.is_link_local or not link.facing(address)):
            return self._off_subnet(switch, link, address)
        return UNKNOWN_MAC

    def arrivals(self, switch: str, link: Link, frame: bytes) -> list[Arrival]:
        facing, is_cabled = self._facing(switch, link), (switch, link.config.port) in self._cables
        heard = [(n, far) for n, far in facing if is_cabled or frame[0] & 1 or frame[:6] == far.mac]
        if link.name in self._routings[switch].circuits:  # What lies beyond is the customer's.
            return [Arrival(name, far, frame) for name, far in heard]
        if not (heard or is_cabled):
            named = [(n, far) for n, far in self._others(switch, link) if far.mac == frame[:6]]
            heard = named if len(named) == 1 else []
        if heard:
            return [Arrival(name, far, frame) for name, far in heard]
        is_ip = frames.ethertype(frame) in (packets.IPV4, packets.IPV6)
        packet = packets.read_ip(frames.payload(frame)) if is_ip else None
        if packet is None or not any(link.config.vrf in each for each in self._underlays.values()):
            return []
        found = []
        for name in self._routings:
            if name != switch and (far := self._way_in(name, link.config.vrf, packet)):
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
            place = plugged.config.port, link.config.vlan_key
            there = (far for far in routing.attached.configured.values() if far.place == place)
            return [(cable[0], routing.by_port.get(place) or next(there, plugged))]
        # A host address is a subnet with no neighbours.
        subnets = {subnet for _, subnet in link.routable if subnet.num_addresses > 1}
        return [
            (name, far)
            for name, far in self._others(switch, link)
            if any(subnet in subnets and not link.owns(own) for own, subnet in far.routable)
        ]

    def _others(self, switch: str, link: Link) -> list[tuple[str, Link]]:
        """The interfaces that could share a link with this one, the enabled ones first.

        Different VRFs may have the same subnet in different places, unless both are underlays.
        """
        vrf = link.config.vrf
        found = [
            (name, far)
            for name, routing in self._routings.items()
            for far in routing.attached.configured.values()
            if name != switch
            and (
                far.config.vrf == vrf
                or (vrf in self._underlays[switch] and far.config.vrf in self._underlays[name])
            )
        ]
        return sorted(
            found, key=lambda each: (not each[1].config.enabled, each[1].config.vrf != vrf)
        )

    def _off_subnet(self, switch: str, link: Link, address: Address) -> bytes:
        """The MAC address of a neighbour that no subnet places: an `onlink` or unnumbered one.

        Of several interfaces that may answer for it, it is the one that leads back here.
        """
        owners = [
            (name, far)
            for name, far in self._others(switch, link)
            if far.owns(address)
            or (far.config.unnumbered and self._routings[name].owns(far.config.vrf, address))
        ]
        if len(owners) > 1:
            own = {*(each.ip for each in link.addresses)}
            own.update(self._routings[switch].own.get(link.config.vrf, ()))
            owners = [(n, far) for n, far in owners if _leads_to(self._routings[n], far, own)]
        return owners[0][1].mac if owners else UNKNOWN_MAC

    def _way_in(self, name: str, sender_vrf: str, packet: packets.Datagram) -> Link | None:
        """The interface by which a switch would answer, or else any in the packet's underlay."""
        routing = self._routings[name]
        tunnels = [t for t in routing.switch.tunnels.values() if t.local == packet.dst]
        vrfs = {t.underlay for t in tunnels if packet.src in t.remote}
        vrfs = vrfs or {t.underlay for t in tunnels}
        is_own = routing.attached.is_configured
        vrfs = vrfs or {vrf for vrf in self._underlays[name] if is_own(vrf, packet.dst)}
        for vrf in (ordered := sorted(vrfs, key=lambda each: (each != sender_vrf, each))):
            for way, _, _ in routing.hops_to(vrf, packet.src):
                if isinstance(way, Neighbor) and routing.links[way.interface].config.vrf == vrf:
                    return routing.links[way.interface]
        links = [link for vrf in ordered for link in routing.attached.in_vrf.get(vrf, ())]
        links = [link for link in links if link.name not in routing.circuits]
        return min(links, key=lambda link: not link.config.enabled, default=None)


def _leads_to(routing: Rib, link: Link, addresses: set[Address]) -> bool:
    """Whether a route or a label takes one of these addresses for a neighbour on this interface."""
    neighbors = {Neighbor(link.name, address) for address in addresses}
    ways = (way for each in routing.resolutions.values() for way in each.ways())
    return any(map(routing.is_on_link, neighbors)) or not neighbors.isdisjoint(ways)
