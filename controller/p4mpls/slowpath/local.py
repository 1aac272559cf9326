"""The switch as a host: takes the packets that are addressed to it, and answers pings.

The segments of a BGP session go on to the speaker.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from ipaddress import IPv6Address

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link
from p4mpls.model.values import DEFAULT_VRF, Address, is_host
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath import addresses
from p4mpls.slowpath.ends import Ends, without_options
from p4mpls.slowpath.icmp import Error, Errors, own_packet
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.peerings import Peerings
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.reassembly import Reassembly
from p4mpls.slowpath.soft_state import SoftState
from p4mpls.slowpath.tunnel_errors import TunnelErrors, news_in

REPLY_TTL = 64
_ECHO = {4: (8, 0), 6: (128, 129)}
_LINK_GROUPS = (addresses.ALL_NODES, addresses.ALL_ROUTERS)


class LocalDelivery:
    """Serves packets for the switch's own and anycast addresses, and for its groups."""

    def __init__(
        self,
        plan: Plan,
        tunnels: SoftState,
        errors: Errors,
        oversize: Oversize,
        drops: Counter[str],
    ) -> None:
        self._tunnels, self._errors, self._oversize, self._drops = tunnels, errors, oversize, drops
        self.reassembly = Reassembly(oversize.ends, drops)
        self.peerings = Peerings(plan)
        self.listeners: list[Callable[[str, Datagram, float], bool]] = []
        self.adopt(plan, oversize.ends)

    def adopt(self, plan: Plan, ends: Ends) -> None:
        self._plan, self.reassembly.ends = plan, ends
        self._tunnel_errors = TunnelErrors(plan, ends, self._tunnels, self._errors)

    def tick(self, now: float, effects: Effects) -> None:
        """Tell the senders of packets that never became whole (RFC 1122 3.3.2, RFC 8200 4.5)."""
        for punt in self.reassembly.tick(now):
            arrival = frames.read_frame(punt.frame, bool(punt.tunnel_in))
            effects.packets += self._errors.answer(Error.REASSEMBLY_EXPIRED, punt, arrival, now)

    def anycast_link(self, punt: Punt, address: Address) -> Link | None:
        """The link of the punt's VRF that has this as its subnet-router anycast address."""
        if address.version != 6:
            return None
        plan, vrf = self._plan, self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF
        way = link_of(plan, punt) if address.is_link_local else plan.routing.lookup(vrf, address)
        return way if isinstance(way, Link) and address in addresses.anycast_on(plan, way) else None

    def receive(self, punt: Punt, arrival: Arrival, now: float) -> Effects:
        packet = arrival.datagram
        if packet is None:
            raise Drop(Reason.BAD_IP_HEADER)
        if punt.origin == Origin.OWN:
            raise Drop(Reason.MARTIAN_ADDRESS)
        link = self._admit(punt, arrival, packet)
        vrf = self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF
        ends = self.reassembly.ends.within(vrf)
        if packet.fragment:
            scope = link.name if link else punt.vrf
            whole = self.reassembly.add(packet, now, punt, scope, vrf)
            if whole is None or (packet := packets.read_ip(whole)) is None:
                return Effects()
            if ends.has_packet(packet.dst, packet.src, packet):
                frame = frames.with_payload(punt.frame, whole, packets.ethertype_for(whole))
                return Effects([PacketOut(frame, Origin.UNWRAPPED, punt.port, punt.vrf)])
            arrival = replace(arrival, beneath=whole, datagram=packet)
        elif plain := without_options(ends, packet):
            frame = frames.with_payload(punt.frame, plain, packets.IPV6)
            return Effects([PacketOut(frame, Origin.UNWRAPPED, punt.port, punt.vrf)])

        is_ping = packet.is_icmp and len(packet.payload) >= 8
        is_ping = is_ping and packet.payload[0] == _ECHO[packet.version][0]
        if packet.dst.is_multicast and not (is_ping and packet.dst in _LINK_GROUPS):
            raise Drop(Reason.NOT_UNICAST)
        if any(hear(vrf, packet, now) for hear in self.listeners):
            return Effects()
        if (news := news_in(packet)) and self._is_underlay(vrf):
            return self._tunnel_errors.hear(packet, news, now, vrf)
        if not is_host(packet.src):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if is_ping:
            return Effects(self._echo(punt, packet, link, now))
        if self.peerings.deliver(vrf, packet):
            return Effects()

        self._drops["not_served"] += 1
        if link or not _deserves_port_unreachable(packet, ends):
            return Effects()
        return Effects(self._errors.answer(Error.PORT_UNREACHABLE, punt, arrival, now))

    def _is_underlay(self, vrf: str) -> bool:
        """The plan knows only where tunnels end, and one to a group has no tail here."""
        tunnels = self._plan.routing.switch.tunnels.values()
        return self._plan.is_underlay(vrf) or any(t.enabled and t.underlay == vrf for t in tunnels)

    def _admit(self, punt: Punt, arrival: Arrival, packet: Datagram) -> Link | None:
        """Refuse impossible addresses. Return the packet's link, if it cannot have left that."""
        src, dst = packet.src, packet.dst
        # A label switch with no IPv6 address reports from an IPv4-mapped one (RFC 4798 2).
        is_mapped = isinstance(src, IPv6Address) and src.ipv4_mapped is not None
        if not (is_host(src) or (is_mapped and packet.is_icmp)):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if not (src.is_link_local or dst.is_link_local or dst in _LINK_GROUPS):
            return None
        if punt.tunnel_in or arrival.labels or punt.origin != Origin.WIRE:
            raise Drop(Reason.MARTIAN_ADDRESS)
        link = link_of(self._plan, punt)
        if dst.is_link_local and not (link.owns(dst) or self.anycast_link(punt, dst)):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if dst in _LINK_GROUPS and addresses.link_local(link) is None:
            raise Drop(Reason.NOT_UNICAST)
        return link

    def _echo(self, punt: Punt, ping: Datagram, link: Link | None, now: float) -> list[PacketOut]:
        if not ping.payload_sum_ok:
            raise Drop(Reason.MALFORMED)
        # RFC 4443 4.2: a ping to a group or an anycast address is answered from a unicast one.
        source = ping.dst
        if shared := link if source.is_multicast else self.anycast_link(punt, source):
            source = addresses.source_toward(shared, ping.src) or source
        message = bytes([_ECHO[ping.version][1], 0, 0, 0]) + ping.payload[4:]
        echo = packets.icmp_packet(source, ping.src, message, REPLY_TTL, ping.traffic_class & 0xFC)
        if link:
            pieces = self._oversize.cut_own(echo, self._plan.routing.link_mtu(link.name), now)
            return [reply_on_link(link, punt, piece) for piece in pieces]
        room = self._oversize.room_toward(self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF, ping.src)
        return [own_packet(piece, punt.vrf) for piece in self._oversize.cut_own(echo, room, now)]


def link_of(plan: Plan, punt: Punt) -> Link:
    """The interface that a frame from the wire came by."""
    link = plan.routing.by_port.get((punt.port, frames.vlan(punt.frame)))
    if punt.origin != Origin.WIRE or link is None:
        raise Drop(Reason.UNKNOWN_INTERFACE)
    return link


def reply_on_link(link: Link, punt: Punt, packet: bytes) -> PacketOut:
    """A packet that goes straight back to the sender, framed as its own packet was."""
    rest = frames.with_payload(punt.frame, packet)[12:]
    return PacketOut(punt.frame[6:12] + link.mac + rest, Origin.DIRECT, punt.port)


def _deserves_port_unreachable(packet: Datagram, ends: Ends) -> bool:
    body = packet.payload
    if packet.protocol != packets.UDP or len(body) < 8:
        return False
    unsummed = packet.version == 4 and body[6:8] == b"\0\0"
    return not ends.is_tunnel_port(int.from_bytes(body[2:4])) and (
        unsummed or packet.payload_sum_ok
    )
