"""The rules for `bgp`, and for the keys of `vrfs` that go with it."""

from collections.abc import Hashable
from dataclasses import replace
from ipaddress import ip_network

from p4mpls.check import tofino_rules
from p4mpls.check.checking import Checking, Faults
from p4mpls.check.security_rules import security_faults
from p4mpls.check.tunnel_rules import MAX_NESTING, all_tunnel_faults
from p4mpls.model.bgp import BGP_PORT, FAMILIES, BgpPeer
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Bgp, BgpTunnel
from p4mpls.model.targets import chip_of
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.rib import bgp_source
from p4mpls.rib.resolver import Resolver
from p4mpls.rib.rib import Rib

# The far end of the tunnel on which the rules for tunnels try `bgp.tunnel`.
_SAMPLE_REMOTE = {4: ip_network("192.0.0.8"), 6: ip_network("100::1")}
_NOT_IN_A_PATTERN = ("vrf", "interface", "upstream", "space", "breaker")


def bgp_faults(check: Checking) -> Faults:
    delta, bgp = check.delta, check.switch.bgp
    if delta.settings:
        yield from _vrfs(check)
    if bgp is None:
        return
    for vrf, label in check.routing.bgp_labels.items() if delta.settings or delta.labels else ():
        if bgp_source.is_label_of_another(check.routing, label):
            yield Fault(("vrfs", vrf, "label"), f"{label} is in use as another label")
    if delta.settings or delta.interfaces:
        yield from _speaker(check, bgp)
        yield from _pattern(check, bgp.tunnel) if bgp.tunnel else ()
        seen: dict[Hashable, str] = {}
        for name, peer in bgp.peers.items():
            at = ("bgp", "peers", name)
            if (first := seen.setdefault((peer.vrf, peer.address), name)) != name:
                yield Fault((*at, "address"), f"'{peer.address}' is also the address of {first!r}")
            yield from _peer(check, at, bgp, peer)
    yield from _hidden_loops(check)


def _vrfs(check: Checking) -> Faults:
    seen: dict[Hashable, str] = {}
    for name, settings in check.switch.vrfs.items():
        at = ("vrfs", name)
        given = {"rd": settings.rd, "import": settings.imports, "export": settings.exports}
        keys = [key for key, value in given.items() if value]
        if keys and name == DEFAULT_VRF:
            yield Fault(
                (*at, keys[0]), f"{keys[0]!r} is for a VPN, and 'default' is the core's VRF"
            )
        elif settings.exports and not settings.rd:
            yield Fault((*at, "export"), f"{list(settings.exports)} needs the VRF to have an rd")
        elif keys and not check.switch.bgp and not check.left_out:
            cause = f"{keys[0]!r} is of no use, since the switch has no bgp"
            yield Fault((*at, keys[0]), cause, warning=True)
        elif settings.rd and not settings.exports:
            cause = f"{settings.rd!r} has no export beside it, so no other PE imports these routes"
            yield Fault((*at, "rd"), cause, warning=True)
        for key, value in (("rd", settings.rd), ("label", settings.label)):
            if value and (first := seen.setdefault(value, name)) != name:
                yield Fault((*at, key), f"{value!r} is also the {key} of the VRF {first!r}")


def _speaker(check: Checking, bgp: Bgp) -> Faults:
    switch = check.switch
    if bgp_source.router_id(switch) is None:
        yield Fault(("bgp",), "the switch has no IPv4 address to take as its id; give router_id")
    if any(each.rd for each in switch.vrfs.values()) and not bgp_source.own_addresses(switch):
        yield Fault(("bgp",), "VPN routes need a next hop; give tunnel, or the switch a loopback")
    if bgp.tunnel and not bgp.remotes:
        cause = "with no remotes, no tunnel is made and nothing is decapsulated"
        yield Fault(("bgp", "tunnel"), cause, warning=True)
    for index, prefix in enumerate(bgp.remotes):
        if prefix.is_multicast or prefix.is_link_local or prefix.is_loopback:
            yield Fault(("bgp", "remotes", index), f"'{prefix}' has no routable unicast address")


def _pattern(check: Checking, pattern: BgpTunnel) -> Faults:
    """It must pass for a tunnel, once it has a remote."""
    at, switch = ("bgp", "tunnel"), check.switch
    for key in (unfit := [key for key in _NOT_IN_A_PATTERN if key in pattern.model_fields_set]):
        yield Fault((*at, key), f"{key!r} is for a configured tunnel, and not for those of BGP")
    if pattern.esp and not pattern.esp.is_automatic:
        cause = "each tunnel needs keys of its own; configure a tunnel to each PE, which BGP uses"
        yield Fault((*at, "esp"), cause)
    if unfit:
        return
    remote = _SAMPLE_REMOTE[pattern.local.version]
    tunnel = bgp_source.tunnel_like(pattern, pattern.type, remote).model_copy(
        update={key: getattr(pattern, key) for key in pattern.model_fields_set}
    )
    parts = {"tunnels": {"bgp": tunnel}, "label_spaces": {}, "bgp": None}
    trial = Checking(Rib(check.routing.name, switch.model_copy(update=parts)), check.left_out)
    faults = [*all_tunnel_faults(trial), *security_faults(trial)]
    if chip_of(switch.p4runtime.target):
        faults += tofino_rules.tunnel_faults("bgp", tunnel, switch)
    yield from (replace(fault, path=(*at, *fault.path[2:])) for fault in faults)
    if tunnel.type == "mpls-udp" and not (tunnel.sums_udp or tunnel.dtls):
        cause = (
            "VPN labels travel with no UDP checksum, so a corrupt one can deliver a packet"
            " to the wrong VPN; set udp_checksum: true (RFC 7510 6)"
        )
        yield Fault(at, cause, warning=True)


def _peer(check: Checking, at: KeyPath, bgp: Bgp, peer: BgpPeer) -> Faults:
    attached = check.routing.attached
    if peer.local and peer.local.version != peer.address.version:
        yield Fault(
            (*at, "local"), f"'{peer.local}' is not IPv{peer.address.version}, as address is"
        )
    if peer.as_override and peer.asn == bgp.asn:
        yield Fault((*at, "as_override"), "'true' is for a peer in another AS")
    if peer.vrf is None:
        if peer.passive and not bgp.listen:
            yield Fault((*at, "passive"), "'true' needs bgp.listen, or the peer cannot connect")
        return
    underlay = bgp.tunnel.underlay if bgp.tunnel else DEFAULT_VRF
    if peer.vrf != underlay and (vpn := [each for each in peer.spoken if FAMILIES[each].is_vpn]):
        cause = f"{vpn[0]!r} is for a peer in the core, and this one is in the VRF {peer.vrf!r}"
        yield Fault((*at, "families"), cause)
    if peer.address.is_loopback or attached.is_configured(peer.vrf, peer.address):
        yield Fault((*at, "address"), f"'{peer.address}' is the switch's own address")
    elif not any(slot[:2] == (peer.vrf, peer.address.version) for slot in attached.addresses):
        cause = f"the switch has no IPv{peer.address.version} address in the VRF {peer.vrf!r}"
        yield Fault((*at, "vrf"), cause)
    elif peer.local and not attached.is_configured(peer.vrf, peer.local):
        cause = f"'{peer.local}' is no address of this switch in the VRF {peer.vrf!r}"
        yield Fault((*at, "local"), cause)
    if peer.passive and peer.port != BGP_PORT:
        cause = f"{peer.port} is of no use, since the peer connects to {BGP_PORT}"
        yield Fault((*at, "port"), cause, warning=True)


def _hidden_loops(check: Checking) -> Faults:
    """A learned route to a tunnel's remote end may go at any time. All must be well without it."""
    rib = check.routing

    def carriers(name: str) -> set[str]:
        hops = Resolver(rib, takes_learned=False).underlay(rib.switch.tunnels[name]).hops
        return {hop.way for hop in hops if isinstance(hop.way, str)}

    for name, tunnel in check.tunnels.items():
        level, is_hidden = {name}, False
        for _ in range(MAX_NESTING):
            found = {each: carriers(each) for each in level}
            is_hidden |= any(ways != set(rib.carriers(each)) for each, ways in found.items())
            level = set[str]().union(*found.values())
        if level and is_hidden:
            cause = (
                f"without what BGP has learned, the way to '{tunnel.destination}' leads through"
                f" this tunnel itself, or nests more than {MAX_NESTING} tunnels"
            )
            yield Fault(("tunnels", name, "remote"), cause)
