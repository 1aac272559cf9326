"""Finds the tunnels that an IP header belongs to."""

from p4mpls.model.network import Switch, Tunnel
from p4mpls.model.values import Address
from p4mpls.slowpath import frames, packets
from p4mpls.slowpath.packets import Datagram

PROTOCOLS = {
    "mpls-ip": (packets.MPLS_IN_IP,),
    "mpls-gre": (packets.GRE,),
    "mpls-udp": (packets.UDP,),
    "ipip": (4, 41),
}
_MPLS_PORT = (6635).to_bytes(2)


class Ends:
    def __init__(self, switch: Switch) -> None:
        self._exact: dict[tuple[Address, Address], dict[str, Tunnel]] = {}
        self._wide: dict[Address, dict[str, Tunnel]] = {}
        for name, tunnel in switch.tunnels.items():
            if tunnel.remote.num_addresses == 1:
                self._exact.setdefault((tunnel.local, tunnel.remote[0]), {})[name] = tunnel
            else:
                self._wide.setdefault(tunnel.local, {})[name] = tunnel

    def between(self, local: Address, remote: Address) -> dict[str, Tunnel]:
        """The most specific comes first."""
        wide = [item for item in self._wide.get(local, {}).items() if remote in item[1].remote]
        wide.sort(key=lambda item: -item[1].remote.prefixlen)
        return self._exact.get((local, remote), {}) | dict(wide)


def could_be_of(tunnel: Tunnel, packet: Datagram) -> bool:
    """Whether nothing after the addresses says otherwise. The packet may be cut short."""
    if packet.protocol not in PROTOCOLS[tunnel.type]:
        return False
    shim = packet.payload
    if tunnel.type == "mpls-udp":
        return _MPLS_PORT.startswith(shim[2:4])
    if tunnel.type != "mpls-gre" or len(shim) < 4:
        return True
    if int.from_bytes(shim[2:4]) not in (packets.MPLS, packets.UPSTREAM):
        return False
    if tunnel.key is None or not shim[0] & frames.GRE_KEY:
        return tunnel.key is None and not shim[0] & frames.GRE_KEY
    at = 8 if shim[0] & frames.GRE_CHECKSUM else 4
    return tunnel.key.to_bytes(4).startswith(shim[at : at + 4])
