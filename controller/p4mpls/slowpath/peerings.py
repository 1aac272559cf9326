"""The way between the switch's ports and its BGP speakers, which only configured peers may take."""

import time
from collections.abc import Set
from typing import Protocol

from p4mpls.entries.bgp_peers import peers_on_ports
from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.bgp import BGP_PORT, BgpPeer
from p4mpls.model.values import Address
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.packet import packets
from p4mpls.packet.packets import Datagram
from p4mpls.rib.rib import Rib
from p4mpls.slowpath.icmp import own_packet
from p4mpls.slowpath.punt import Drop

_TCP, _TCP_HEADER = 6, 20
# For so long a speaker may send to a peer that has been removed, to tell it so.
FAREWELL_SECONDS = 10.0


class Stack(Protocol):
    """The TCP/IP stack under one VRF's speaker."""

    def configure(self, addresses: Set[Address], sources: dict[Address, Address]) -> None:
        """Take the switch's addresses in the VRF, and the one from which to call each peer."""

    def write(self, packet: bytes) -> None: ...


class Peerings:
    """Passes the segments of BGP sessions between the pipeline and each VRF's stack."""

    def __init__(self, plan: Plan) -> None:
        self._stacks: dict[str, Stack] = {}
        self._peers: dict[tuple[str, Address], BgpPeer] = {}
        # Those that have been removed, each with the end of its farewell.
        self._former: dict[tuple[str, Address], tuple[BgpPeer, float]] = {}
        self.adopt(plan)

    def adopt(self, plan: Plan, delta: PlanDelta | None = None) -> None:
        self._plan = plan
        if delta is None or delta.rib.settings or delta.rib.interfaces or delta.rib.vrfs:
            peers = {(p.table, p.address): p for p in peers_on_ports(plan.routing)}
            now = time.monotonic()
            self._former |= {at: (p, now + FAREWELL_SECONDS) for at, p in self._peers.items()}
            known = self._former.items()
            self._former = {at: it for at, it in known if at not in peers and it[1] > now}
            self._peers = peers
            for vrf in self._stacks:
                self._configure(vrf)

    def attach(self, vrf: str, stack: Stack) -> None:
        self._stacks[vrf] = stack
        self._configure(vrf)

    def detach(self, vrf: str, stack: Stack) -> None:
        if self._stacks.get(vrf) is stack:
            del self._stacks[vrf]

    def deliver(self, vrf: str, packet: Datagram) -> bool:
        """Hand a whole packet for the switch to the speaker, if it is a peer's BGP."""
        if not self._is_session(vrf, packet, is_inbound=True):
            return False
        if vrf not in self._stacks:
            raise Drop("no_bgp_speaker")
        self._stacks[vrf].write(packet.data)
        return True

    def outgoing(self, vrf: str, data: bytes) -> PacketOut | None:
        """What the pipeline is to route of a stack's packet. A kernel sends more than BGP."""
        packet = packets.read_ip(data)
        if packet is None or not self._is_session(vrf, packet, is_inbound=False):
            return None
        return own_packet(packet.data, self._plan.vrfs.of(vrf))

    def _is_session(self, vrf: str, packet: Datagram, is_inbound: bool) -> bool:
        if packet.protocol != _TCP or len(packet.payload) < _TCP_HEADER:
            return False
        ends = (packet.src, packet.payload[:2]), (packet.dst, packet.payload[2:4])
        (far, far_port), (near, near_port) = ends if is_inbound else ends[::-1]
        peer = self._peers.get((vrf, far))
        if not is_inbound and (former := self._former.get((vrf, far))):
            peer = former[0] if time.monotonic() < former[1] else None
        if peer is None or not self._plan.routing.owns(vrf, near):
            return False
        return int.from_bytes(near_port) == BGP_PORT or int.from_bytes(far_port) == peer.port

    def _configure(self, vrf: str) -> None:
        rib = self._plan.routing
        known = *self._peers.values(), *(peer for peer, _ in self._former.values())
        peers = (peer for peer in known if peer.table == vrf)
        sources = {p.address: source for p in peers if (source := local_address(rib, p))}
        self._stacks[vrf].configure(set(rib.own.get(vrf, ())), sources)


def local_address(rib: Rib, peer: BgpPeer) -> Address | None:
    """The address from which the switch calls a peer that has a `vrf`, if it has one just now.

    That is the peer's `local`; or else the address on the peer's subnet; or the tunnels' own end;
    or the VRF's first, with loopbacks before interfaces.
    """
    vrf, bgp = peer.table, rib.switch.bgp
    choices = [link.facing(peer.address) for link in rib.attached.in_vrf.get(vrf, ())]
    choices += [bgp.tunnel.local] if bgp and bgp.tunnel else []
    for each in [peer.local] if peer.local else [*choices, *rib.own.get(vrf, ())]:
        if each and each.version == peer.address.version and rib.owns(vrf, each):
            return each
    return None
