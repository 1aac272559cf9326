"""Entries for BFD: those that pick out each session's packets, and a way into each tunnel.

A packet of the controller's cannot name a tunnel. So each tunnel with a session gets a VRF to
itself, whose one route leads into it. No interface is in that VRF, and no file can spell its name.
"""

import zlib

from p4mpls.entries.names import Names
from p4mpls.model.links import Neighbor
from p4mpls.model.network import Tunnel
from p4mpls.p4runtime.tables import Entries, call, key
from p4mpls.rib.bfd_peers import BfdPeer, Multihop

# p4src/options/bfd.p4 has these too. Cell 0 is for the controller's markers.
METER_CELLS = 4096
_ON_INTERFACE, _IN_VRF, _IN_TUNNEL = 1, 2, 3
_EXPLICIT_NULL = {4: 0, 6: 2}


def meter_cell(peer: BfdPeer) -> int:
    """Sessions that happen to share a cell have the sum of their rates."""
    return zlib.crc32(str(peer).encode()) % (METER_CELLS - 1) + 1


def peer_entries(names: Names, peer: BfdPeer) -> Entries:
    if isinstance(peer, Neighbor):
        kind, scope, address = _ON_INTERFACE, names.interfaces.of(peer.interface), peer.address
    elif isinstance(peer, Multihop):
        kind, scope, address = _IN_VRF, names.vrfs.of(peer.vrf), peer.address
    else:
        kind, scope = _IN_TUNNEL, names.tunnels.of(peer)
        address = names.routing.switch.tunnels[peer].local
    source = 0 if kind == _IN_TUNNEL else int(address)
    where = key("bfd_peer", kind=kind, scope=scope, ipv4=address.version == 4, address=source)
    return {where: call("to_session", cell=meter_cell(peer))}


def vrf_into(tunnel: str) -> str:
    return f"BFD in {tunnel}"


def labels_in(tunnel: Tunnel) -> tuple[int, ...]:
    """A tunnel that carries only labelled packets gets an explicit null."""
    return () if tunnel.carries_ip else (_EXPLICIT_NULL[tunnel.local.version],)
