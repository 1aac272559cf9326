"""Entries that pick out the segments of the BGP peers that are reached through the ports."""

from p4mpls.entries.names import Names
from p4mpls.model.bgp import BgpPeer
from p4mpls.p4runtime.tables import Entries, call, key
from p4mpls.rib.rib import Rib

_TO_SPEAKER = call("to_speaker")


def peers_on_ports(rib: Rib) -> list[BgpPeer]:
    """The enabled peers that have a `vrf`."""
    peers = rib.switch.bgp.peers.values() if rib.switch.bgp else ()
    return [peer for peer in peers if peer.enabled and peer.vrf in rib.vrfs]


def peer_entries(names: Names) -> Entries:
    places = ((names.vrfs.of(peer.table), peer.address) for peer in peers_on_ports(names.routing))
    return {
        key("bgp_peer", vrf=vrf, ipv4=address.version == 4, address=int(address)): _TO_SPEAKER
        for vrf, address in places
    }
