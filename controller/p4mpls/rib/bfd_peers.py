"""The BFD sessions that a switch's tunnels, next hops and BGP peers ask for."""

from collections.abc import Iterator
from typing import NamedTuple

from p4mpls.model.bfd import Bfd
from p4mpls.model.bgp import BgpPeer
from p4mpls.model.links import PEER, Neighbor
from p4mpls.model.values import Address
from p4mpls.rib.dependents import ASKS_FOR_BFD
from p4mpls.rib.rib import Rib


class Multihop(NamedTuple):
    """A router that is reached by the routes of a VRF (RFC 5883)."""

    address: Address
    vrf: str

    def __str__(self) -> str:
        return f"{self.address} in the VRF {self.vrf!r}"


# The far end of a session: a neighbour, a tunnel by its name, or a router further away.
BfdPeer = Neighbor | str | Multihop


def wanted_sessions(rib: Rib) -> dict[BfdPeer, Bfd]:
    """One session for each far end. Of several wishes, that which detects soonest counts."""
    found: dict[BfdPeer, Bfd] = {}
    for peer, timers in _wishes(rib):
        found[peer] = min(found.get(peer, timers), timers, key=_haste)
    return {peer: timers for peer, timers in found.items() if can_reach(rib, peer)}


def can_reach(rib: Rib, peer: BfdPeer) -> bool:
    """Whether the switch has an enabled interface, tunnel or VRF for a session with it."""
    if isinstance(peer, Multihop):
        return peer.vrf in rib.vrfs
    if not rib.is_enabled(peer):
        return False
    if isinstance(peer, Neighbor):
        return peer.address != PEER and not peer.address.is_multicast
    tunnel = rib.switch.tunnels[peer]
    return tunnel.destination is not None and not tunnel.has_group


def bgp_users(rib: Rib) -> dict[str, BgpPeer]:
    """The enabled BGP peers that have `bfd`."""
    peers = rib.switch.bgp.peers.items() if rib.switch.bgp else ()
    return {name: peer for name, peer in peers if peer.bfd and peer.enabled and peer.vrf}


def of_bgp_peer(rib: Rib, peer: BgpPeer) -> Neighbor | Multihop:
    """A peer on one of the VRF's Ethernet links is a neighbour, unless it has `multihop`."""
    for link in rib.attached.in_vrf.get(peer.table, ()) if peer.multihop == 1 else ():
        if link.config.enabled and not link.config.ppp and link.facing(peer.address):
            return Neighbor(link.name, peer.address)
    return Multihop(peer.address, peer.table)


def _wishes(rib: Rib) -> Iterator[tuple[BfdPeer, Bfd]]:
    for user in rib.dependents.of(ASKS_FOR_BFD):
        if isinstance(user, str):
            if timers := rib.switch.tunnels[user].bfd:
                yield user, timers
            continue
        for hop, beneath in zip(user.sample.hops, rib.resolutions[user].paths, strict=False):
            if hop.bfd and beneath and not hop.recursive:
                yield beneath[0].hop.way, hop.bfd
    for peer in bgp_users(rib).values():
        assert peer.bfd is not None
        yield of_bgp_peer(rib, peer), peer.bfd


def _haste(timers: Bfd) -> tuple[int, int]:
    return timers.interval * timers.multiplier, timers.interval
