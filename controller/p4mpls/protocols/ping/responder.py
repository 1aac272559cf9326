"""Answers the MPLS echo requests that end or expire at the switch (RFC 8029 4.4, 4.5)."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from p4mpls.model.links import Link
from p4mpls.model.network import Tunnel
from p4mpls.model.values import DEFAULT_VRF, IMPLICIT_NULL, ROUTER_ALERT, Address, is_host
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import Punt
from p4mpls.p4runtime.stratum import CutPunt
from p4mpls.packet import frames
from p4mpls.packet.frames import Arrival
from p4mpls.packet.packets import Datagram
from p4mpls.protocols.ping import bindings, messages
from p4mpls.protocols.ping.messages import Code, Echo, Fec, Malformed, Mapping, Place, Tlv, Type
from p4mpls.rib.hops import Hop
from p4mpls.slowpath.addresses import is_echo_address
from p4mpls.slowpath.dispatch import Dispatcher
from p4mpls.slowpath.icmp import ERROR_TOS, own_packet
from p4mpls.slowpath.punt import Drop, Effects

REFUSED = "echo_refused"
REPLY_TTL = 255
# So that a small request cannot draw a large reply.
MOST_MAPPINGS = 16

_PUNTS = Reason.LSP_ECHO, Reason.EXPIRED_LABEL
_PORT_BYTES = messages.PORT.to_bytes(2)
_UNDERSTOOD = frozenset(Type)
_MAPPINGS = Type.MAPPING, Type.DETAILED_MAPPING


class _Ingress(NamedTuple):
    """How a request came: by which link and tunnel, and the VRF of the way back."""

    link: Link | None
    tunnel: Tunnel | None
    vrf: str


class _Asked(NamedTuple):
    """The TLVs of a request. `fec` is the bottom one, and `form` the type of the `mapping`."""

    fec: Fec
    mapping: Mapping | None
    form: int
    tos: int
    unknown: list[Tlv]
    pad: list[Tlv]


class _Verdict(NamedTuple):
    """A return code, the stack depth that it is about, and the routers downstream."""

    code: Code
    depth: int
    mappings: tuple[Mapping, ...] = ()


class Responder:
    """The echo responder of one switch. `calendar` turns the time into seconds since 1970.

    The pipeline has looked the labels up, so a reply tells what the tables really do.
    """

    def __init__(self, slow_path: Dispatcher, calendar: Callable[[float], float]) -> None:
        self._slow_path, self._calendar = slow_path, calendar

    def takes(self, punt: Punt) -> bool:
        if punt.reason == Reason.TTL_EXPIRED and _PORT_BYTES in punt.frame:
            return _is_request(_read(punt).datagram)
        return punt.reason in _PUNTS

    def handle(self, punt: Punt, now: float) -> Effects:
        packet = (arrival := _read(punt)).datagram
        if packet is None or not _is_request(packet) or punt.origin == Origin.OWN:
            is_unknown = punt.reason == Reason.EXPIRED_LABEL
            raise Drop(Reason.UNKNOWN_LABEL if is_unknown else Reason.MARTIAN_ADDRESS)
        ingress = self._admit(punt, arrival, packet)
        try:
            request = messages.from_udp(packet, not isinstance(punt, CutPunt))
        except Malformed:
            raise Drop(Reason.MALFORMED) from None
        if request.type != messages.REQUEST:
            raise Drop(Reason.MALFORMED)
        has_expired = not arrival.labels or arrival.labels[3] <= 1
        if request.mode not in (messages.BY_UDP, messages.BY_UDP_WITH_ALERT) or (
            request.flags & messages.ONLY_IF_EXPIRED and not has_expired
        ):
            raise Drop("not_served")
        if (source := self._address(ingress, packet.version)) is None:
            raise Drop(Reason.NO_ROUTE)

        try:
            asked = _read_request(request)
        except Malformed:
            verdict, tlvs, tos = _Verdict(Code.MALFORMED, 0), list[Tlv](), ERROR_TOS
        else:
            verdict, tlvs = self._answer(asked, punt, arrival, ingress, source)
            tos = asked.tos
        reply = replace(
            request,
            version=1,
            flags=0,
            type=messages.REPLY,
            code=verdict.code,
            subcode=min(verdict.depth, 255),
            received=messages.ntp_time(self._calendar(now)),
            body=messages.pack_tlvs(tlvs),
        )
        ports = messages.PORT, int.from_bytes(packet.payload[:2])
        alert = request.mode == messages.BY_UDP_WITH_ALERT
        data = messages.in_udp(source, packet.src, ports, reply, REPLY_TTL, tos, alert)
        oversize, vrf = self._slow_path.oversize, self._slow_path.plan.vrfs.of(ingress.vrf)
        pieces = oversize.cut_own(data, oversize.room_toward(ingress.vrf, packet.src), now)
        return Effects([own_packet(piece, vrf) for piece in pieces])

    def _admit(self, punt: Punt, arrival: Arrival, packet: Datagram) -> _Ingress:
        """A customer may not ask, whether by an interface or by a tunnel that ends in a VRF."""
        plan = self._slow_path.plan
        rib, name = plan.routing, plan.tunnels.key(punt.tunnel_in) if punt.tunnel_in else None
        link = rib.by_port.get((punt.port, frames.vlan(punt.frame)))
        if tunnel := rib.switch.tunnels.get(name or ""):
            is_far_end = arrival.outer is not None and arrival.outer.src == packet.src
            is_allowed = bool(arrival.labels) or tunnel.vrf == DEFAULT_VRF or is_far_end
        else:
            is_allowed = link is not None and link.config.vrf == DEFAULT_VRF
            is_allowed &= bool(arrival.labels) or not (link and link.config.boundary)
        ingress = _Ingress(link, tunnel, tunnel.underlay if tunnel else DEFAULT_VRF)
        src = packet.src
        if not is_host(src) or src.is_link_local or rib.is_broadcast(ingress.vrf, src):
            raise Drop(Reason.MARTIAN_ADDRESS)
        if not is_allowed or rib.owns(ingress.vrf, src) or len(packet.data) > 65000:
            raise Drop(REFUSED)
        return ingress

    def _address(self, ingress: _Ingress, version: int) -> Address | None:
        """Where the request came in, or else any address of the VRF."""
        link, tunnel, vrf = ingress
        nearest = [tunnel.local] if tunnel else [own for own, _ in link.routable] if link else []
        choices = (*nearest, *self._slow_path.plan.routing.own.get(vrf, ()))
        return next((a for a in choices if a.version == version and not a.is_multicast), None)

    def _answer(
        self, asked: _Asked, punt: Punt, arrival: Arrival, ingress: _Ingress, source: Address
    ) -> tuple[_Verdict, list[Tlv]]:
        if asked.unknown:
            errored = Tlv(Type.ERRORED, messages.pack_tlvs(asked.unknown))
            return _Verdict(Code.UNKNOWN_TLV, 0), [errored]
        labels = frames.label_values(arrival.labels)
        verdict = self._look_up(asked.fec, punt, labels, ingress, source.version)
        if (mapping := asked.mapping) is None:
            return verdict, asked.pad
        if verdict.code is not Code.NO_LABEL and not self._agrees(mapping, labels, ingress):
            verdict = _Verdict(Code.MISMATCH, verdict.depth)
        elif verdict.code is Code.SWITCHED and mapping.place.address.is_loopback:
            verdict = verdict._replace(code=Code.UNKNOWN_UPSTREAM)
        tlvs = [each.tlv(asked.form) for each in verdict.mappings]
        is_news = verdict.code in (Code.MISMATCH, Code.UNKNOWN_UPSTREAM, Code.NO_LABEL)
        if is_news or mapping.flags & messages.WANTS_ARRIVAL:
            is_numbered = ingress.tunnel or (ingress.link and ingress.link.owns(source))
            place = Place(source, source if is_numbered else None)
            tlvs.append(messages.arrival_tlv(place, arrival.labels))
        return verdict, tlvs + asked.pad

    def _look_up(
        self, fec: Fec, punt: Punt, labels: tuple[int, ...], ingress: _Ingress, version: int
    ) -> _Verdict:
        plan = self._slow_path.plan
        rib, at = plan.routing, max(min(punt.pops, len(labels)) - 1, 0)
        depth, beneath = len(labels) - at, labels[at + 1 :]
        if punt.reason == Reason.EXPIRED_LABEL:
            return _Verdict(Code.NO_LABEL, depth)
        if not (punt.switched and labels):
            vrf = plan.vrfs.key(punt.vrf) or DEFAULT_VRF
            return _Verdict(bindings.judge(rib, fec, vrf, ingress.link), 1)

        space = plan.spaces.key(punt.space) if punt.space else None
        for label in labels[:at]:
            if above := bindings.binding(rib, space, label):
                space = above.entry.space
        if (found := bindings.binding(rib, space, labels[at])) is None:
            return _Verdict(Code.NO_LABEL, depth)
        hops = bindings.in_use(rib, self._slow_path.paths, found.members)
        if not beneath and (site := bindings.site_vrf(rib, hops)):
            return _Verdict(bindings.judge(rib, fec, site, ingress.link), 1)
        mappings = []
        for hop in hops[:MOST_MAPPINGS]:
            stack, way = bindings.labels_out(rib, hop, beneath, version), hop.way
            if stack and isinstance(way, str) and rib.switch.tunnels[way].type == "ipip":
                return _Verdict(Code.NO_FORWARDING, depth)
            mtu = rib.room(hop._replace(labels=()), self._slow_path.tunnels.path_mtus)
            is_pop = len(stack) == len(beneath)
            mappings.append(bindings.mapping(rib, Hop(way, stack), mtu, is_pop, found.protocol))
        return _Verdict(Code.SWITCHED, depth, tuple(mappings))

    def _agrees(self, mapping: Mapping, labels: tuple[int, ...], ingress: _Ingress) -> bool:
        """Whether the request has come as the router before said that it would."""
        (address, interface), (link, tunnel, vrf) = mapping.place, ingress
        if address == messages.ALL_ROUTERS[address.version]:
            return True
        said = [each for each in mapping.labels if each not in (IMPLICIT_NULL, ROUTER_ALERT)]
        if said != [each for each in labels if each != ROUTER_ALERT]:
            return False
        if address.is_loopback:
            return True
        rib = self._slow_path.plan.routing
        here = {tunnel.local} if tunnel else {own.ip for own in link.addresses} if link else set()
        here.update(rib.attached.loopbacks.get(vrf, ()))
        return (address in here or rib.owns(vrf, address)) and interface in (None, *here)


def _read(punt: Punt) -> Arrival:
    return frames.read_frame(punt.frame, bool(punt.tunnel_in), punt.opaque)


def _is_request(packet: Datagram | None) -> bool:
    if packet is None or not is_echo_address(packet.dst):
        return False
    return (ports := messages.udp_ports(packet)) is not None and ports[1] == messages.PORT


def _read_request(request: Echo) -> _Asked:
    tlvs = list(messages.read_tlvs(request.body))
    stacks = [each.value for each in tlvs if each.type == Type.FEC_STACK]
    fecs = [Fec.read(each) for stack in stacks for each in messages.read_tlvs(stack)]
    mappings = [each for each in tlvs if each.type in _MAPPINGS]
    needs_value = [each for each in tlvs if each.type in (Type.PAD, Type.REPLY_TOS)]
    if request.version != 1 or len(stacks) != 1 or not fecs or len(mappings) > 1:
        raise Malformed
    if not all(each.value for each in needs_value):
        raise Malformed
    return _Asked(
        fecs[0] if fecs[0].kind == "nil" else fecs[-1],  # RFC 8029 4.4.1.
        Mapping.read(mappings[0]) if mappings else None,
        mappings[0].type if mappings else 0,
        next((each.value[0] & 0xFC for each in tlvs if each.type == Type.REPLY_TOS), ERROR_TOS),
        [t for t in tlvs if t.type < messages.FIRST_OPTIONAL and t.type not in _UNDERSTOOD],
        [t for t in tlvs if t.type == Type.PAD and t.value[0] == messages.COPY_PAD],
    )
