"""The port that a capture enters by: makes and readdresses Ethernet headers for its interfaces."""

from ipaddress import ip_address

from p4mpls.entries.links import group_mac
from p4mpls.errors import P4mplsError
from p4mpls.model.links import Link
from p4mpls.packet.frames import PPP_PROTOCOLS
from p4mpls.packet.packets import IPV4, IPV6
from p4mpls.protocols.ppp.links import ASSUMED
from p4mpls.replay.link_layers import Payload
from p4mpls.replay.serial import TAG_TYPES, from_serial
from p4mpls.rib.rib import Rib

_BROADCAST = b"\xff" * 6
_MPLS_GROUP = bytes.fromhex("01005e800000")  # RFC 5332 8.
_DESTINATION = {IPV4: (16, 20), IPV6: (24, 40)}


def _vlans(link: Link) -> tuple[int, ...]:
    vlan: int | tuple[int, ...] | None = link.config.vlan
    return (vlan,) if isinstance(vlan, int) else tuple(vlan or ())


def _tags(link: Link) -> bytes:
    vlans = _vlans(link)
    kinds = TAG_TYPES[2 - len(vlans) :]
    return b"".join(kind + vlan.to_bytes(2) for kind, vlan in zip(kinds, vlans, strict=True))


class Ingress:
    """A switch port, as `--in` names it: by its number, or by one of its interfaces."""

    def __init__(self, routing: Rib, which: str) -> None:
        configured = routing.attached.configured.values()
        links = sorted(configured, key=lambda link: (link.config.port, _vlans(link)))
        named = [link for link in links if str(link.config.port) == which]
        self._named = named or [link for link in links if link.name == which]
        if not self._named:
            ports = ", ".join(f"{link.config.port} ({link.name})" for link in links)
            raise P4mplsError(
                f"switch {routing.name!r} has no port {which!r}; it has {ports or 'none'}"
            )
        self.port, self._circuits = self._named[0].config.port, routing.circuits
        self._by_vlans = {_vlans(link): link for link in links if link.config.port == self.port}

    def link_for(self, payload: Payload) -> Link:
        """The interface that a packet with no Ethernet header, and so no tags, comes in by."""
        links = self._named
        if payload.ppp is not None:
            links = [link for link in links if link.config.ppp] or links
        if len(links) > 1 and _vlans(links[0]):
            raise P4mplsError(
                f"the capture does not say which VLAN its frames are in. In place of port "
                f"{self.port}, name one of its interfaces: {', '.join(it.name for it in links)}"
            )
        return links[0]

    def serial(self, payload: Payload) -> bytes | None:
        """The PPPoE frame for a packet that comes in by a PPP link; None for any other packet."""
        data = payload.ppp
        if data is None and payload.ethertype in PPP_PROTOCOLS:
            data = PPP_PROTOCOLS[payload.ethertype].to_bytes(2) + payload.data
        if data is None or not (link := self.link_for(payload)).config.ppp:
            return None
        return from_serial(link, data)

    def ethernet(self, payload: Payload, ethertype: int) -> bytes:
        """The Ethernet frame in which a neighbour would have sent this packet."""
        rest = ethertype.to_bytes(2) + payload.data
        if rest[:2] not in TAG_TYPES:  # Linux's `any` device may have kept the tags.
            rest = _tags(self.link_for(payload)) + rest
        rest = (payload.sender or ASSUMED.peer) + rest
        if group := _group_address(payload, ethertype):
            return group + rest
        return self.readdressed(bytes(6) + rest)

    def readdressed(self, frame: bytes) -> bytes:
        """A unicast frame, addressed to the interface that it enters. Others stay as they are."""
        if len(frame) < 14 or frame[0] & 1:
            return frame
        vlans: list[int] = []
        at = 12
        while frame[at : at + 2] in TAG_TYPES and len(vlans) < 2:
            vlans.append(int.from_bytes(frame[at + 2 : at + 4]) & 0xFFF)
            at += 4
        # A tag with VLAN 0 gives only a priority. An inner tag may be the customer's own.
        keys = (tuple(filter(None, vlans[:count])) for count in (2, 1))
        link = next(filter(None, map(self._by_vlans.get, keys)), None)
        if link and link.name in self._circuits and any(frame[:6]):
            return frame  # A pseudowire takes any address, and must carry it as it is.
        return link.mac + frame[6:] if link else frame


def _group_address(payload: Payload, ethertype: int) -> bytes | None:
    """The destination MAC address, if the packet was not sent to one station."""
    if payload.broadcast:
        return _BROADCAST
    data = payload.data
    while ethertype.to_bytes(2) in TAG_TYPES:
        ethertype, data = int.from_bytes(data[2:4]), data[4:]
    start, end = _DESTINATION.get(ethertype, (0, 0))
    if 0 < end <= len(data) and data[start] >= 224:
        if data[start:end] == _BROADCAST[:4]:
            return _BROADCAST
        if (address := ip_address(data[start:end])).is_multicast:
            return group_mac(address)
    return _MPLS_GROUP if payload.multicast else None
