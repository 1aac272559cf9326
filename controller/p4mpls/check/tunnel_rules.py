"""The rules for tunnels."""

from p4mpls.check.checking import Checking, Faults
from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import DTLS_PORT, Tunnel
from p4mpls.model.values import DEFAULT_VRF
from p4mpls.rib.rib import Rib

# With more, a packet could need more passes through the pipeline than is sensible.
MAX_NESTING = 3
_BOTH_GRE = "also takes labels in GRE, and has the same"


def all_tunnel_faults(check: Checking) -> Faults:
    unsummed: dict[object, str] = {}
    for name, tunnel in check.tunnels.items():
        at = ("tunnels", name)
        yield from _ends(check, at, tunnel)
        yield from _options(at, tunnel)
        yield from _multicast(check, at, tunnel)
        yield from _path(check, (*at, "remote"), name, tunnel)
        yield from _pairs(check, name, tunnel, unsummed)
        yield from _unprotected_labels(check.routing, name, tunnel)


def _ends(check: Checking, at: KeyPath, tunnel: Tunnel) -> Faults:
    remote, vrf = tunnel.destination or tunnel.remote, tunnel.underlay
    attached = check.routing.attached
    if tunnel.local.is_multicast:
        if tunnel.remote.is_multicast:
            yield Fault((*at, "remote"), f"'{remote}' is a group, and so is local: give a sender")
    elif check.addresses_known and not attached.is_configured(vrf, tunnel.local):
        cause = f"'{tunnel.local}' is no routable address of this switch in the VRF {vrf!r}"
        yield Fault((*at, "local"), cause)
    if tunnel.remote.version != tunnel.local.version:
        cause = f"'{remote}' is IPv{remote.version}, but local is IPv{tunnel.local.version}"
        yield Fault((*at, "remote"), cause)
    elif tunnel.destination and attached.owns(vrf, tunnel.destination):
        yield Fault((*at, "remote"), f"'{remote}' is the switch's own address")
    elif tunnel.remote.is_link_local:
        yield Fault((*at, "remote"), f"'{remote}' is link-local, and is never routed")


def _options(at: KeyPath, tunnel: Tunnel) -> Faults:
    if not tunnel.carries_ip and tunnel.vrf != DEFAULT_VRF:
        cause = (
            f"{tunnel.vrf!r} is for ipip and gre only; in an MPLS tunnel the label names the VRF"
        )
        yield Fault((*at, "vrf"), cause)
    if tunnel.udp_checksum and tunnel.type != "mpls-udp":
        yield Fault((*at, "udp_checksum"), f"'true' is for mpls-udp, not {tunnel.type}")
    if _zero_checksum_mode(tunnel) and tunnel.remote.num_addresses > 1:
        cause = f"'false' over IPv6 needs one address as remote, not '{tunnel.remote}'"
        yield Fault((*at, "udp_checksum"), f"{cause} (RFC 7510 3.1)")
    for key in ("key", "checksum", "sequence"):
        value = getattr(tunnel, key)
        if not tunnel.is_gre and value is not None and value is not False:
            cause = f"'{str(value).lower()}' is for mpls-gre and gre, not {tunnel.type}"
            yield Fault((*at, key), cause)
    if (port := tunnel.other_port) and tunnel.type != "mpls-udp":
        yield Fault((*at, "udp_port"), f"{port} is for mpls-udp, not {tunnel.type}")
    elif port and tunnel.dtls:
        yield Fault((*at, "udp_port"), f"{port} is for clear text; DTLS always uses {DTLS_PORT}")
    elif port == DTLS_PORT:
        yield Fault((*at, "udp_port"), f"{port} is the port of MPLS in DTLS; choose another")
    if tunnel.breaker and (tunnel.destination is None or tunnel.has_group):
        yield Fault((*at, "breaker"), "'breaker' needs a tunnel that sends to one address")
    if tunnel.probe_mtu and (tunnel.destination is None or tunnel.has_group):
        yield Fault((*at, "probe_mtu"), "'true' needs a tunnel that sends to one address")
    if tunnel.rate_limit and tunnel.destination is None:
        cause = f"'{tunnel.rate_limit:g}' limits what is sent, and this tunnel only receives"
        yield Fault((*at, "rate_limit"), cause)


def _multicast(check: Checking, at: KeyPath, tunnel: Tunnel) -> Faults:
    yield from check.named((*at, "interface"), "interface", tunnel.interface)
    yield from check.named((*at, "space"), "label space", tunnel.space)
    if tunnel.remote.is_multicast and not tunnel.interface:
        yield Fault(at, f"remote '{tunnel.remote[0]}' is a group, so the tunnel needs interface")
    elif tunnel.interface and not tunnel.remote.is_multicast:
        yield Fault((*at, "interface"), f"{tunnel.interface!r} is for a group as remote")
    elif (
        link := check.switch.interfaces.get(tunnel.interface or "")
    ) and link.vrf != tunnel.underlay:
        yield Fault(
            (*at, "interface"), f"{tunnel.interface!r} is not in the VRF {tunnel.underlay!r}"
        )

    if tunnel.carries_ip:
        if tunnel.has_group:
            yield Fault((*at, "type"), f"{tunnel.type!r} cannot go to a group; the MPLS types can")
        elif tunnel.upstream and tunnel.is_gre:
            yield Fault((*at, "upstream"), "'true' is for mpls-gre, not gre")
        elif tunnel.upstream:
            yield Fault((*at, "upstream"), "'true' is about the top label, and ipip has none")
    elif tunnel.type == "mpls-udp":
        if tunnel.upstream and not tunnel.has_group:
            cause = "'true' needs a group: to a unicast address, mpls-udp may not (RFC 7510 4)"
            yield Fault((*at, "upstream"), cause)
    elif tunnel.has_group and tunnel.upstream is None:
        yield Fault(at, f"with a group, {tunnel.type} needs upstream: true or false")
        return
    if tunnel.space and not (tunnel.is_upstream and tunnel.receives):
        cause = f"{tunnel.space!r} is for a tunnel that receives, with upstream: true"
        yield Fault((*at, "space"), cause)
    elif tunnel.is_upstream and tunnel.local.is_multicast and not tunnel.space:
        cause = "its labels are upstream-assigned and it has no space, so all are dropped"
        yield Fault(at, cause, warning=True)


def _path(check: Checking, at: KeyPath, name: str, tunnel: Tunnel) -> Faults:
    remote, routing = tunnel.destination, check.routing
    chains = _chains(routing, name) if routing.carriers(name) else []
    if loop := next((chain for chain in chains if name in chain), None):
        way = " > ".join([name, *loop[: loop.index(name) + 1]])
        yield Fault(at, f"'{remote}' is routed through this tunnel itself: {way}")
    elif any(len(chain) == MAX_NESTING for chain in chains):
        yield Fault(at, f"the way to '{remote}' nests more than {MAX_NESTING} tunnels")
    elif (
        remote
        and not remote.is_multicast
        and remote.version == tunnel.local.version
        and check.routes_known
        and not routing.underlays[name].hops
        and tunnel.enabled
        and routing.path_lists_into(name)
    ):
        cause = f"the VRF {tunnel.underlay!r} has no route to '{remote}', so nothing can be sent"
        yield Fault(at, cause, warning=True)


def _chains(routing: Rib, name: str) -> list[tuple[str, ...]]:
    """For each depth, one chain of carriers to every tunnel that is reached at that depth."""
    chains: list[tuple[str, ...]] = []
    level: dict[str, tuple[str, ...]] = {name: ()}
    for _ in range(MAX_NESTING):
        level = {c: (*chain, c) for last, chain in level.items() for c in routing.carriers(last)}
        chains += level.values()
    return chains


def _pairs(check: Checking, name: str, tunnel: Tunnel, unsummed: dict[object, str]) -> Faults:
    """`unsummed` is filled on first need, with the first tunnel that has each `local`."""
    twins = check.routing.tunnels_between(tunnel.local, tunnel.remote)
    first = next(other for other, each in twins.items() if _identity(each) == _identity(tunnel))
    if first != name:
        alike = "has the same type," if twins[first].type == tunnel.type else _BOTH_GRE
        cause = f"{first!r} {alike} local and remote"
        yield Fault(("tunnels", name), cause + ", and key" * (tunnel.key is not None))
    elif _zero_checksum_mode(tunnel):
        for other, each in () if unsummed else check.switch.tunnels.items():
            if _zero_checksum_mode(each):
                unsummed.setdefault((each.underlay, each.local), other)
        if (sharer := unsummed[tunnel.underlay, tunnel.local]) != name:
            cause = (
                f"{sharer!r} also has no UDP checksum and uses"
                f" '{tunnel.local}'; give each such tunnel an address of its own (RFC 7510 3.1)"
            )
            yield Fault(("tunnels", name, "local"), cause, warning=True)


def _identity(tunnel: Tunnel) -> object:
    return tunnel.carrier, tunnel.key, tunnel.interface, tunnel.underlay


def _unprotected_labels(routing: Rib, name: str, tunnel: Tunnel) -> Faults:
    if tunnel.type != "mpls-udp" or tunnel.sums_udp or tunnel.dtls:
        return
    if any(paths.vrf != DEFAULT_VRF for paths in routing.path_lists_into(name)):
        cause = (
            "VPN labels travel with no UDP checksum, so a corrupt one can deliver a packet"
            " to the wrong VPN; set udp_checksum: true (RFC 7510 6)"
        )
        yield Fault(("tunnels", name), cause, warning=True)


def _zero_checksum_mode(tunnel: Tunnel) -> bool:
    return tunnel.type == "mpls-udp" and tunnel.local.version == 6 and not tunnel.sums_udp
