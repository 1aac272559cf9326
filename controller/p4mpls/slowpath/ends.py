"""Finds the tunnels that an IP header belongs to."""

from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.values import DEFAULT_VRF, Address
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram
from p4mpls.rib.rib import Rib

_PROTOCOLS = {
    "mpls-ip": (packets.MPLS_IN_IP,),
    "mpls-gre": (packets.GRE,),
    "mpls-udp": (packets.UDP,),
    "ipip": (4, 41),
    "gre": (packets.GRE,),
}
_OPTIONS = {0, packets.DESTINATION_OPTIONS}


class Ends:
    """The tunnels of a RIB whose underlay is one VRF, by their addresses."""

    def __init__(self, switch: Rib | Switch, vrf: str = DEFAULT_VRF) -> None:
        self._rib = switch if isinstance(switch, Rib) else Rib("", switch)
        self._vrf = vrf

    def within(self, vrf: str) -> "Ends":
        return self if vrf == self._vrf else Ends(self._rib, vrf)

    def between(self, local: Address, remote: Address) -> dict[str, Tunnel]:
        """The most specific comes first."""
        return self._rib.tunnels_from(remote, local, self._vrf)

    def is_tunnel_port(self, port: int) -> bool:
        """Whether it is that of MPLS in UDP or in DTLS. A stranger who tries it learns nothing."""
        return port in (packets.MPLS_PORT, packets.DTLS_PORT) or port in self._rib.endpoints

    def has_packet(self, local: Address, remote: Address, packet: Datagram) -> bool:
        """Whether a packet, or a fragment, may be that of a tunnel between these ends."""
        tunnels = self.between(local, remote).values()
        if packet.later_fragment:
            return any(packet.protocol in protocols_of(tunnel) for tunnel in tunnels)
        return any(could_be_of(tunnel, packet) for tunnel in tunnels)


def clear_protocols(tunnel: Tunnel) -> tuple[int, ...]:
    """What the IP header says as the pipeline builds it."""
    return _PROTOCOLS[tunnel.type]


def protocols_of(tunnel: Tunnel) -> tuple[int, ...]:
    return (packets.ESP,) if tunnel.esp else clear_protocols(tunnel)


def could_be_of(tunnel: Tunnel, packet: Datagram) -> bool:
    """Whether nothing after the addresses says otherwise. The packet may be cut short."""
    if packet.protocol not in protocols_of(tunnel):
        return False
    shim = packet.payload
    if tunnel.type == "mpls-udp":
        port = packets.DTLS_PORT if tunnel.dtls else tunnel.udp_port
        return port.to_bytes(2).startswith(shim[2:4])
    if not tunnel.is_gre or tunnel.esp or len(shim) < 4:
        return True
    bare = (packets.IPV4, packets.IPV6) * tunnel.carries_ip
    if int.from_bytes(shim[2:4]) not in (packets.MPLS, packets.UPSTREAM, *bare):
        return False
    if tunnel.key is None or not shim[0] & frames.GRE_KEY:
        return tunnel.key is None and not shim[0] & frames.GRE_KEY
    at = 8 if shim[0] & frames.GRE_CHECKSUM else 4
    return tunnel.key.to_bytes(4).startswith(shim[at : at + 4])


def without_options(ends: Ends, packet: Datagram) -> bytes | None:
    """A tunnel's IPv6 packet less its hop-by-hop and destination options, if it has any.

    This is for those that the pipeline's parser cannot step over.
    """
    header, kinds, at = packet.header, {packet.data[6]}, 40
    if packet.version == 4 or len(header) == 40:
        return None
    while (after := at + 8 + 8 * header[at + 1]) < len(header):
        kinds.add(header[at])
        at = after
    tunnels = ends.between(packet.dst, packet.src).values()
    if kinds <= _OPTIONS and any(could_be_of(tunnel, packet) for tunnel in tunnels):
        return packets.with_protocol(packet, packet.protocol, packet.payload)
    return None
