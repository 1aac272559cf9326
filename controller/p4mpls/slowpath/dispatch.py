"""Decides what becomes of each punt."""

from collections import Counter
from typing import Any

from p4mpls.codes import Origin, Reason
from p4mpls.entries.plan import Plan
from p4mpls.model.routing import Link, Neighbor
from p4mpls.model.values import DEFAULT_VRF, is_host
from p4mpls.ppp.links import PppLinks
from p4mpls.secure.keyring import Keyring
from p4mpls.secure.tunnels import SecuredTunnels
from p4mpls.slowpath import checksums, discovery, frames, packets
from p4mpls.slowpath.alerts import Alerts
from p4mpls.slowpath.ends import Ends
from p4mpls.slowpath.frames import Arrival
from p4mpls.slowpath.icmp import Error, Errors, own_packet
from p4mpls.slowpath.neighbors import Neighbors
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.packets import Datagram
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Drop, Effects, PacketOut, Punt
from p4mpls.slowpath.reassembly import Reassembly
from p4mpls.slowpath.soft_state import SoftState
from p4mpls.slowpath.tunnel_errors import TunnelErrors, news_in

REPLY_TTL = 64
_ECHO = {4: (8, 0), 6: (128, 129)}
# MPLS in UDP and in DTLS. A stranger who tries them learns nothing.
_TUNNEL_PORTS = (packets.MPLS_PORT, packets.DTLS_PORT)


class SlowPath:
    """Without `probing`, it sends nothing that no packet has prompted."""

    def __init__(self, plan: Plan, probing: bool = False, keyring: Keyring | None = None) -> None:
        self._plan, ends = plan, Ends(plan.routing.switch)
        self.drops: Counter[str] = Counter()
        self.errors = Errors(plan)
        self.paths = Paths(plan)
        self.neighbors = Neighbors(plan, self.paths, probing)
        self.tunnels = SoftState(plan)
        self._alerts = Alerts(plan)
        self._oversize = Oversize(plan, self.tunnels.path_mtus)
        self._reassembly = Reassembly(ends, self.drops)
        self._tunnel_errors = TunnelErrors(plan, ends, self.tunnels, self.errors)
        self.ppp = PppLinks(self.paths, self.tunnels, self.drops, probing)
        self.secured = SecuredTunnels(
            keyring or Keyring(), self.tunnels, self._oversize, self.drops, probing
        )
        self.ppp.adopt(plan, Effects())
        self.secured.adopt(plan)

    def adopt(self, plan: Plan) -> Effects:
        """Go on under another plan. Return how what has been learned changes its entries."""
        effects, ends = Effects(), Ends(plan.routing.switch)
        self._plan = self._oversize.plan = plan
        self._reassembly.ends = ends
        self._tunnel_errors = TunnelErrors(plan, ends, self.tunnels, self.errors)
        self.errors.adopt(plan)
        if lost := self.neighbors.adopt(plan, effects):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += lost
        self.paths.adopt(plan, effects)
        self.tunnels.adopt(plan, effects)
        self.ppp.adopt(plan, effects)
        self.secured.adopt(plan)
        return effects

    def handle(self, punt: Punt, now: float) -> Effects:
        try:
            return self._handle(punt, now)
        except Drop as drop:
            self.drops[drop.reason] += 1
            return Effects()

    def next_timer(self) -> float | None:
        parts = self.neighbors, self.tunnels, self._reassembly, self.ppp, self.secured
        return min((due for part in parts if (due := part.next_timer()) is not None), default=None)

    def tick(self, now: float) -> Effects:
        effects = Effects()
        self._reassembly.tick(now)
        self.tunnels.tick(now, effects)
        self.ppp.tick(now, effects)
        self.secured.tick(now, effects)
        for punt in self.neighbors.tick(now, effects):
            self.drops[Reason.NEIGHBOR_UNRESOLVED.text] += 1
            if not punt.switched:  # Its error would have to take the same dead way.
                effects.packets += self.errors.answer(
                    Error.HOST_UNREACHABLE, punt, _read(punt), now
                )
        return effects

    def status(self) -> dict[str, Any]:
        tunnels = self._plan.routing.switch.tunnels
        heads = {name: self.of_tunnel(name) for name, t in tunnels.items() if t.destination}
        return self.summary() | {"tunnel_status": heads}

    def of_tunnel(self, name: str) -> dict[str, Any]:
        return self.tunnels.status(name) | self.secured.status(name)

    def summary(self) -> dict[str, Any]:
        return {
            "held": self.neighbors.held + self._reassembly.held,
            "icmp_errors": dict(sorted(self.errors.counts.items())),
            "neighbors_evicted": self.neighbors.evicted,
            "router_alerts": {"count": self._alerts.count, "latest": list(self._alerts.latest)},
            "ppp": self.ppp.statuses(),
        }

    def _handle(self, punt: Punt, now: float) -> Effects:
        match punt.reason:
            case Reason.NEIGHBOR_DISCOVERY:
                link = self._link(punt)
                effects = self.neighbors.hear(link, discovery.read(punt.frame), now)
                if link.config.ppp:
                    return Effects(
                        [self._reply(punt, frames.payload(p.frame)) for p in effects.packets]
                    )
                return effects
            case Reason.NEIGHBOR_UNRESOLVED:
                return self.neighbors.resolve(self._neighbor(punt), punt, now)
            case Reason.PPP_CONTROL:
                return self.ppp.hear(self._link(punt), punt.frame, now)
            case Reason.ENCRYPTION | Reason.DECRYPTION:
                return self.secured.handle(punt, now)
            case Reason.MAKE_CHECKSUM:
                return Effects([checksums.make(punt, self._plan)])
            case Reason.VERIFY_CHECKSUM:
                return Effects([checksums.verify(punt)])
            case Reason.FOR_SWITCH | Reason.REASSEMBLY | Reason.ERROR_FOR_SWITCH:
                return self._receive(punt, _read(punt), now)
            case Reason.ROUTER_ALERT:
                return Effects([self._alerts.record(punt, _read(punt), now)])
            case Reason.OUTER_FRAGMENTATION:
                return Effects(self._oversize.outer(punt, now))
            case Reason.TUNNEL_WARNING:
                return Effects(self._warn(punt, now))
            case Reason.TOO_BIG | Reason.FRAGMENTATION:
                cure = self._oversize.cure(punt, arrival := _read(punt))
                if isinstance(cure, list):
                    return Effects(cure)
                self.drops[Reason.TOO_BIG.text] += 1
                return Effects(self.errors.answer(Error.TOO_BIG, punt, arrival, now, cure))
            case Reason.NO_ROUTE | Reason.TTL_EXPIRED:
                error = Error.NO_ROUTE if punt.reason == Reason.NO_ROUTE else Error.TIME_EXCEEDED
                self.drops[punt.reason.text] += 1
                return Effects(self.errors.answer(error, punt, _read(punt), now))
        raise Drop(punt.reason)

    def _link(self, punt: Punt) -> Link:
        link = self._plan.routing.by_port.get((punt.port, frames.vlan(punt.frame)))
        if punt.origin != Origin.WIRE or link is None:
            raise Drop(Reason.UNKNOWN_INTERFACE)
        return link

    def _neighbor(self, punt: Punt) -> Neighbor:
        """The next hop that the pipeline named, or else the host that the packet is for."""
        if neighbor := self._plan.neighbors.key(punt.neighbor):
            return neighbor
        if not punt.neighbor and (packet := _read(punt).datagram):
            vrf = self._plan.vrfs.key(punt.vrf) or DEFAULT_VRF
            if isinstance(link := self._plan.routing.lookup(vrf, packet.dst), Link):
                return Neighbor(link.name, packet.dst)
        raise Drop(Reason.NOT_PROGRAMMED)

    def _warn(self, punt: Punt, now: float) -> list[PacketOut]:
        """The packet itself was sent. An error that followed its LSP would be lost with it."""
        error = self.tunnels.warnings.get(self._plan.tunnels.key(punt.tunnel_out) or "")
        if error is None or (punt.switched and self._plan.routing.switch.icmp.transit == "lsp"):
            return []
        return self.errors.answer(error, punt, _read(punt), now)

    def _receive(self, punt: Punt, arrival: Arrival, now: float) -> Effects:
        """A packet for one of the switch's own addresses, or for a tunnel's group."""
        packet, wrapped = arrival.datagram, bool(punt.tunnel_in or arrival.labels)
        if packet is None or punt.origin == Origin.OWN or not is_host(packet.src):
            raise Drop(Reason.MARTIAN_ADDRESS)
        on_link = packet.src.is_link_local or packet.dst.is_link_local
        if on_link and (wrapped or punt.origin != Origin.WIRE):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if packet.dst.is_link_local and not self._link(punt).owns(packet.dst):
            raise Drop(Reason.MARTIAN_ADDRESS)

        in_default = self._plan.vrfs.key(punt.vrf) == DEFAULT_VRF
        if packet.fragment:
            if not in_default:
                raise Drop("needs_reassembly")
            if (whole := self._reassembly.add(packet, now)) is None:
                return Effects()
            frame = frames.with_payload(punt.frame, whole, packets.ethertype_for(whole))
            return Effects([PacketOut(frame, Origin.UNWRAPPED, punt.port)])
        if packet.dst.is_multicast:
            raise Drop(Reason.NOT_UNICAST)
        if in_default and (news := news_in(packet)):
            return self._tunnel_errors.hear(packet, news, now)
        if packet.is_icmp and len(packet.payload) >= 8:
            request, reply = _ECHO[packet.version]
            if packet.payload[0] == request:
                return Effects([self._echo(punt, packet, reply, on_link)])

        self.drops["not_served"] += 1
        if on_link or not _deserves_port_unreachable(packet):
            return Effects()
        return Effects(self.errors.answer(Error.PORT_UNREACHABLE, punt, arrival, now))

    def _echo(self, punt: Punt, packet: Datagram, reply: int, on_link: bool) -> PacketOut:
        if not packet.payload_sum_ok:
            raise Drop(Reason.MALFORMED)
        message, dscp = bytes([reply, 0, 0, 0]) + packet.payload[4:], packet.traffic_class & 0xFC
        echo = packets.icmp_packet(packet.dst, packet.src, message, REPLY_TTL, dscp)
        return self._reply(punt, echo) if on_link else own_packet(echo, punt.vrf)

    def _reply(self, punt: Punt, packet: bytes) -> PacketOut:
        """Straight back to the sender, framed as its own packet was."""
        rest = frames.with_payload(punt.frame, packet)[12:]
        return PacketOut(punt.frame[6:12] + self._link(punt).mac + rest, Origin.DIRECT, punt.port)


def _read(punt: Punt) -> Arrival:
    return frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque)


def _deserves_port_unreachable(packet: Datagram) -> bool:
    body = packet.payload
    if packet.protocol != packets.UDP or len(body) < 8:
        return False
    unsummed = packet.version == 4 and body[6:8] == b"\0\0"
    return int.from_bytes(body[2:4]) not in _TUNNEL_PORTS and (unsummed or packet.payload_sum_ok)
