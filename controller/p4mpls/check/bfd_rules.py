"""The rules for where `bfd` may stand."""

from p4mpls.check.checking import Checking, Faults
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import LabelBranch, NextHop, RouteBranch, Tunnel
from p4mpls.model.targets import chip_of


def bfd_faults(check: Checking) -> Faults:
    """Of tunnels and BGP peers."""
    for name, tunnel in check.tunnels.items():
        if tunnel.bfd and (cause := _unfit(check, tunnel)):
            yield Fault(("tunnels", name, "bfd"), f"{name!r} {cause}")
    bgp = check.switch.bgp
    for name, peer in bgp.peers.items() if bgp and check.delta.settings else ():
        if peer.bfd and peer.vrf is None:
            cause = f"{name!r} needs vrf: without it, BGP does not run through the switch's ports"
            yield Fault(("bgp", "peers", name, "bfd"), cause)


def hop_faults(check: Checking, at: KeyPath, hop: NextHop, vrf: str) -> Faults:
    """Of a next hop that has `bfd`."""
    at, tunnel = (*at, "bfd"), check.switch.tunnels.get(hop.tunnel or "")
    if isinstance(hop, RouteBranch | LabelBranch):
        yield Fault(at, "'bfd' is for routes, labels and paths: a branch has no other to fail to")
    elif hop.recursive:
        yield Fault(at, "'bfd' and 'recursive': put bfd on the next hops of the route beneath")
    elif tunnel and (cause := _unfit(check, tunnel)):
        yield Fault(at, f"{hop.tunnel!r} {cause}")
    elif hop.interface and not (hop.via or hop.tunnel):
        yield Fault(at, "'bfd' needs a neighbour or a tunnel: give via or tunnel")
    elif hop.via and check.addresses_known:
        yield from _neighbor_faults(check, at, hop, vrf)


def _neighbor_faults(check: Checking, at: KeyPath, hop: NextHop, vrf: str) -> Faults:
    attached = check.routing.attached
    try:
        neighbor = attached.neighbor(hop, vrf)
    except (KeyError, ValueError):
        return  # The rules for any next hop report this.
    link = attached.configured[neighbor.interface]
    if link.config.ppp:
        yield Fault(at, f"{link.name!r} is a PPP link, which has its own keepalive")
    elif link.config.enabled and not attached.source_on(link, neighbor.address):
        version = neighbor.address.version
        yield Fault(at, f"the VRF {link.config.vrf!r} has no IPv{version} address to send BFD from")


def _unfit(check: Checking, tunnel: Tunnel) -> str | None:
    if tunnel.destination is None or tunnel.has_group:
        return "has no single far end to run BFD with"
    if chip_of(check.switch.p4runtime.target) and tunnel.vrf != tunnel.underlay:
        return f"leads to the VRF {tunnel.vrf!r}, and Tofino takes BFD only in the underlay's"
    return None
