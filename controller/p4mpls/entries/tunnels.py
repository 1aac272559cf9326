"""Entries for tunnels."""

import zlib
from collections.abc import Mapping

from p4mpls.entries import mss
from p4mpls.entries.names import EMPTY_SPACE, Names
from p4mpls.model.links import Neighbor
from p4mpls.model.network import MAX_MTU, Tunnel
from p4mpls.p4runtime.codes import Encap
from p4mpls.p4runtime.tables import Entries, call, key

# A rate limit lets through this much at once, and at least one packet of any size.
BURST_SECONDS = 0.05
_LEAST_BURST = MAX_MTU + 128
_GRE_CHECKSUM, _GRE_KEY, _GRE_SEQUENCE = 0x8000, 0x2000, 0x1000
_MPLS, _UPSTREAM = 0x8847, 0x8848
_BARE_GRE = 1 << 34
_UDP, _ESP = 17, 50
_ENCAPS = {encap.name.lower().replace("_", "-"): encap for encap in Encap}


def encap_of(tunnel: Tunnel) -> Encap:
    return _ENCAPS[tunnel.type]


def _says_upstream(tunnel: Tunnel) -> bool:
    """RFC 5332 6: GRE to a unicast address never does."""
    return tunnel.type == "mpls-gre" and tunnel.has_group and tunnel.is_upstream


def _as_parsed(tunnel: Tunnel) -> list[tuple[Encap, int]]:
    """The `encap` and `gre` that the parser finds in the tunnel's packets."""
    marks = _says_upstream(tunnel) << 33 | (0 if tunnel.key is None else 1 << 32 | tunnel.key)
    if tunnel.type == "gre":
        return [(Encap.MPLS_GRE, marks), (Encap.IPIP, marks | _BARE_GRE)]
    return [(encap_of(tunnel), marks | tunnel.other_port)]


def port_entries(port: int) -> Entries:
    """These mark a UDP port as a tunnel's. 0 stands for 6635, which needs none."""
    return {key("tunnel_port", udp_port=port): call("is_tunnel_port")} if port else {}


def tail_entries(names: Names, name: str, tunnel: Tunnel) -> Entries:
    version, remote = tunnel.local.version, tunnel.remote
    source, single = int(remote.network_address), remote.num_addresses == 1
    table = f"tail_v{version}" if single else f"prefix_tail_v{version}"
    underlay = names.vrfs.of(tunnel.underlay)
    sender = source if single else (source, remote.prefixlen)
    ends = [
        key(
            table, underlay=underlay, encap=encap, gre=marks, local=int(tunnel.local), remote=sender
        )
        for encap, marks in _as_parsed(tunnel)
    ]
    action = call(
        "terminate",
        tunnel=names.tunnels.of(name),
        vrf=names.vrfs.of(tunnel.vrf),
        zero_checksum=version == 4 or not tunnel.sums_udp,
        space=names.spaces.of((tunnel.space or EMPTY_SPACE) if tunnel.is_upstream else None),
        inherit_ttl=tunnel.ttl == "inherit",
        uniform_qos=tunnel.qos == "uniform",
        secured=bool(tunnel.security),
    )
    entries = dict.fromkeys(ends, action) | port_entries(tunnel.other_port)
    if underlay:
        entries[key("underlay_vrf", vrf=underlay)] = call("is_underlay")
    if not tunnel.security:
        return entries
    addresses = {
        "ipv4": version == 4,
        "local": int(tunnel.local),
        "remote": source,
        "underlay": underlay,
    }
    encrypted = key("secured_tail", protocol=_ESP if tunnel.esp else _UDP, **addresses)
    return entries | {encrypted: call("decrypt")}


def head_entries(names: Names, name: str, tunnel: Tunnel) -> Entries:
    number, remote = names.tunnels.of(name), tunnel.remote.network_address
    only_v4 = {"may_fragment": tunnel.fragments == "outer"} if remote.version == 4 else {}
    entries = {
        key("tunnel", tunnel=number): call(
            f"encapsulate_v{remote.version}",
            local=int(tunnel.local),
            remote=int(remote),
            ttl=0 if tunnel.ttl == "inherit" else tunnel.ttl,
            dscp=0 if tunnel.dscp == "inherit" else tunnel.dscp,
            inherit_dscp=tunnel.dscp == "inherit",
            entropy=tunnel.entropy,
            udp_checksum=tunnel.sums_udp,
            **only_v4,
        ),
        **mtu_entries(names, name, {}),
        **_options(number, tunnel),
    }
    if underlay := names.vrfs.of(tunnel.underlay):
        entries[key("tunnel_underlay", tunnel=number)] = call("route_in", vrf=underlay)
    if hops := names.routing.hops_under(name):
        (way, labels, _), secured = hops[0], bool(tunnel.security)
        if len(hops) == 1 and isinstance(way, Neighbor) and not labels:
            path = call("tunnel_via_neighbor", neighbor=names.neighbors.of(way), secured=secured)
        else:
            path = call("tunnel_via_second_pass", secured=secured)
            entries |= mss.tunnel_entries(names, name)
        entries[key("tunnel_path", tunnel=number)] = path
    return entries


def mtu_entries(names: Names, name: str, learned: Mapping[str, int]) -> Entries:
    mtu = names.routing.tunnel_mtu(name, learned)
    return {key("tunnel_mtu", tunnel=names.tunnels.of(name)): call("set_mtu", mtu=mtu)}


def warning_entries(names: Names, name: str) -> Entries:
    """These make the pipeline punt a copy of each packet that it sends into the tunnel."""
    if "tunnel_warning" not in names.sizes:
        return {}
    return {key("tunnel_warning", tunnel=names.tunnels.of(name)): call("warn")}


def _options(number: int, tunnel: Tunnel) -> Entries:
    flags = _GRE_CHECKSUM * tunnel.checksum | _GRE_SEQUENCE * tunnel.sequence
    flags |= _GRE_KEY * (tunnel.key is not None)
    constant_port = 0xC000 | zlib.crc32(tunnel.local.packed + tunnel.remote[0].packed) & 0x3FFF
    options = {
        "inherit_ttl": tunnel.ttl == "inherit",
        "fragments": tunnel.fragments == "outer",
        "limited": tunnel.rate_limit is not None,
        "port": constant_port * (tunnel.type == "mpls-udp" and not tunnel.entropy),
        "gre_flags": flags,
        "gre_protocol": _UPSTREAM if _says_upstream(tunnel) else _MPLS * bool(flags),
        "gre_key": tunnel.key or 0,
    }
    entries: Entries = {}
    if tunnel.other_port:
        shared = {name: value for name, value in options.items() if not name.startswith("gre_")}
        head = call("set_udp_head", **shared, udp_port=tunnel.other_port)
        entries[key("head_options", tunnel=number)] = head
    elif any(options.values()):
        entries[key("head_options", tunnel=number)] = call("set_head", **options)
    if tunnel.rate_limit:
        rate = round(tunnel.rate_limit * 1e6 / 8)
        burst = min(max(round(rate * BURST_SECONDS), _LEAST_BURST), (1 << 32) - 1)
        entries[key("tunnel_rate", tunnel=number)] = call("limit", rate=rate, burst=burst)
    return entries
