"""BFD sessions, as the status shows them."""

from typing import Any

from p4mpls.model.links import Neighbor
from p4mpls.protocols.bfd.control import Diagnostic, State
from p4mpls.protocols.bfd.sessions import Peering
from p4mpls.rib.bfd_peers import BfdPeer, Multihop

_DIAGNOSTICS = {each.value: each.name.lower() for each in Diagnostic if each}


def order(peer: BfdPeer) -> tuple[str, str, int, int]:
    kind, over = _place(peer)
    if isinstance(peer, str):
        return kind, over, 0, 0
    return kind, over, peer.address.version, int(peer.address)


def row(peer: BfdPeer, peering: Peering, now: float) -> dict[str, Any]:
    """Intervals are those agreed, in milliseconds."""
    (kind, over), session, way = _place(peer), peering.session, peering.transport
    remote, is_up = session.remote, session.state == State.UP
    about = session.timers.description
    return {
        "kind": kind,
        "over": over,
        "local": way and str(way.local),
        "remote": str(way.remote) if way else None if isinstance(peer, str) else str(peer.address),
        "state": session.state.name.lower(),
        "diagnostic": _DIAGNOSTICS.get(session.diagnostic),
        "remote_state": remote and remote.state.name.lower(),
        "remote_diagnostic": remote and _DIAGNOSTICS.get(remote.diagnostic),
        "seconds": None if peering.since is None else int(now - peering.since),
        "tx_ms": round(1000 * session.tx_seconds),
        "rx_ms": round(1000 * session.rx_seconds) if is_up else None,
        "detection_ms": round(1000 * session.detection_seconds) if is_up else None,
        "multiplier": session.timers.multiplier,
        "flaps": peering.flaps,
        "sent": peering.sent,
        "received": peering.received,
        **({"description": about} if about else {}),
    }


def _place(peer: BfdPeer) -> tuple[str, str]:
    if isinstance(peer, Neighbor):
        return "neighbor", peer.interface
    return ("multihop", peer.vrf) if isinstance(peer, Multihop) else ("tunnel", peer)
