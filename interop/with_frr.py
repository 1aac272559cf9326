"""A BGP/MPLS VPN with the guest as the far PE: FRR's routing, and Linux's MPLS in GRE.

host --- switch === router === guest --- site
"""

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from p4mpls.service import bgp_lists
from p4mpls.service.core import Service
from p4mpls.system.loops import run_in_background
from packages import tool
from probes import FILE_BYTES, TCP_PORT, TCP_SECONDS, batch, eventually, ping, require, transfer
from shell import Failure
from testbed import (
    GUEST_FAR,
    HOST,
    LINK_MTU,
    ROUTER_FAR,
    SWITCH_CORE,
    SWITCH_LOOPBACK,
    SWITCH_SITE,
    VERSIONS,
    VRF,
    Testbed,
    plain_switch,
    switch_counters,
)

SITE, SITE_GATEWAY = {4: "10.0.8.1", 6: "2001:db8:8::1"}, {4: "10.0.8.2", 6: "2001:db8:8::2"}
_LENGTH = {4: 24, 6: 64}
_AS, _TARGET = 65000, "65000:100"
_CONVERGENCE_SECONDS = 120

# FRR takes an unlabelled way to a next hop only into GRE, and only if a route map says so.
_VPN_FAMILY = f"""
 address-family ipv{{version}} vpn
  neighbor {SWITCH_CORE[4]} activate
  neighbor {SWITCH_CORE[4]} route-map over-gre in
 exit-address-family"""
_VRF_FAMILY = f"""
 address-family ipv{{version}} unicast
  redistribute connected
  label vpn export auto
  rd vpn export {GUEST_FAR[4]}:1
  nexthop vpn export {{next_hop}}
  rt vpn both {_TARGET}
  export vpn
  import vpn
 exit-address-family"""
_BGPD = f"""
route-map over-gre permit 1
 set l3vpn next-hop encapsulation gre
router bgp {_AS}
 bgp router-id {GUEST_FAR[4]}
 no bgp default ipv4-unicast
 neighbor {SWITCH_CORE[4]} remote-as {_AS}
 neighbor {SWITCH_CORE[4]} timers connect 2
 {_VPN_FAMILY.format(version=4)}
 {_VPN_FAMILY.format(version=6)}
router bgp {_AS} vrf red
 bgp router-id {GUEST_FAR[4]}
 {_VRF_FAMILY.format(version=4, next_hop=GUEST_FAR[4])}
 {_VRF_FAMILY.format(version=6, next_hop=f"::ffff:{GUEST_FAR[4]}")}
"""
_LINUX = [
    "link add red type vrf table 10",
    "netns add site",
    "link add to-site type veth peer name eth0 netns site",
    "link set to-site master red",
    # The next hop is reached through the tunnel, whose own packets are held to eth0.
    f"link add pe type gre local {GUEST_FAR[4]} remote {SWITCH_LOOPBACK[4]} dev eth0 ttl 64",
    *(f"link set {name} up" for name in ("red", "to-site", "pe")),
    *(f"address add {SITE_GATEWAY[v]}/{_LENGTH[v]} dev to-site nodad" for v in VERSIONS),
    f"route add {SWITCH_LOOPBACK[4]} via {ROUTER_FAR[4]} metric 100",
    f"route replace {SWITCH_LOOPBACK[4]} dev pe",
    f"route add ::ffff:{SWITCH_LOOPBACK[4]} dev pe",
    f"route add {SWITCH_CORE[4]} via {ROUTER_FAR[4]}",
]
_SITE = [
    # Linux sends no Packet Too Big for IPv6 that it forwards by a labelled route.
    "link set eth0 mtu 1400 up",
    *(f"address add {SITE[v]}/{_LENGTH[v]} dev eth0 nodad" for v in VERSIONS),
    *(f"route add {HOST[v]} via {SITE_GATEWAY[v]}" for v in VERSIONS),
]
_LINUX_UNDO = [
    *(f"link delete {name}" for name in ("pe", "to-site", "red")),
    "netns delete site",
    f"route delete {SWITCH_CORE[4]}",
    f"route delete {SWITCH_LOOPBACK[4]} metric 100",
    f"route replace {SWITCH_LOOPBACK[4]} via {ROUTER_FAR[4]}",
]
_FORWARDING = "busybox sysctl -w net.ipv4.ip_forward={0} net.ipv6.conf.all.forwarding={0}"
_IN_SITE = 'ip netns exec site "$BUSYBOX"'


def _switch() -> dict[str, Any]:
    peer = {"address": GUEST_FAR[4], "as": _AS, "vrf": "default", "local": SWITCH_CORE[4]}
    return plain_switch() | {
        "vrfs": {VRF: {"rd": f"{SWITCH_LOOPBACK[4]}:1", "import": _TARGET, "export": _TARGET}},
        "bgp": {
            "as": _AS,
            "tunnel": {"type": "mpls-gre", "local": SWITCH_LOOPBACK[4]},
            "remotes": GUEST_FAR[4],
            "peers": {"linux": peer | {"families": ["vpnv4", "vpnv6"]}},
        },
    }


@contextmanager
def _linux_pe(bed: Testbed) -> Iterator[None]:
    guest, started = bed.guest, 'started="$started $!"'
    try:
        guest.run(_FORWARDING.format(1), "started=")
        batch(guest, _LINUX)
        guest.run(f"printf '%s\\n' {shlex.join(_SITE)} | ip -n site -batch -")
        guest.run("echo 1 >/proc/sys/net/mpls/conf/pe/input")
        serve = f'{_IN_SITE} nc -ll -p {TCP_PORT} -e "$BUSYBOX" cat /tmp/served'
        guest.run(f"{serve.replace('ip', str(tool('ip')), 1)} >/dev/null 2>&1 & {started}")
        guest.run(f"printf '%s\\n' {shlex.join(_BGPD.splitlines())} >/tmp/bgpd")
        # Linux refuses the next-hop object that zebra makes for an IPv4-mapped address.
        guest.run("echo no zebra nexthop kernel enable >/tmp/zebra")
        for daemon in ("zebra", "bgpd"):
            options = f"-u root -g root -P 0 -f /tmp/{daemon} --log stdout"
            guest.run(f"{tool(daemon)} {options} >>/tmp/frr 2>&1 & {started}")
            eventually(
                lambda: not guest.attempt("[ -S /run/frr/zserv.api ]")[0],
                lambda: "zebra does not start",
            )
        bed.host.run(*(f"ip route add {SITE[v]} via {SWITCH_SITE[v]}" for v in VERSIONS))
        yield
    except Failure as failure:
        asked = ("ip route show vrf red", "ip -6 route show vrf red", "busybox cat /tmp/frr")
        said = "\n".join(guest.attempt(command)[1] for command in asked)
        raise Failure(f"{failure}\nthe guest has:\n{said}") from None
    finally:
        guest.attempt(f"kill $started; wait $started; {_FORWARDING.format(0)}")
        guest.attempt(f"printf '%s\\n' {shlex.join(_LINUX_UNDO)} | ip -force -batch -")
        bed.host.attempt("; ".join(f"ip route delete {SITE[v]}" for v in VERSIONS))


def _peer(service: Service) -> dict[str, Any]:
    async def ask() -> dict[str, Any]:
        return next(iter(bgp_lists.peers(service, "switch")), {})

    return run_in_background(ask())


def vpn(bed: Testbed) -> str:
    """Neither PE is told of the other's site or label. Then the guest's site goes away."""
    with bed.served(_switch()) as service, _linux_pe(bed):

        def has_labelled_route(version: int) -> bool:
            return "encap mpls" in bed.guest.run(f"ip -{version} route show vrf red")

        eventually(
            lambda: _peer(service).get("installed") == 2 and all(map(has_labelled_route, VERSIONS)),
            lambda: f"the routes were not exchanged: {_peer(service)}",
            _CONVERGENCE_SECONDS,
        )
        agent = service.agent("switch")
        before = switch_counters(agent)
        for version in VERSIONS:
            ping(bed.host, SITE[version])
            transfer(bed.guest, SITE[version], bed.host)
            fetch = f'{_IN_SITE} timeout {TCP_SECONDS} "$BUSYBOX" nc {HOST[version]} {TCP_PORT}'
            got = bed.guest.run(f"{fetch} | busybox sha256sum")
            require(
                got == bed.host.run('echo "$served"'),
                f"TCP over IPv{version} from the host to the site did not bring the whole file",
            )
        moved = switch_counters(agent) - before
        sent, received = (
            sum(n for name, n in moved.items() if "mpls-gre" in name and name.endswith(direction))
            for direction in ("sent", "received")
        )
        least = 2 * FILE_BYTES // LINK_MTU
        require(min(sent, received) >= least, f"too little went by MPLS in GRE: {dict(moved)}")

        bed.guest.run("ip link set to-site down")
        eventually(
            lambda: _peer(service)["received"] == 0,
            lambda: f"the site's routes were not withdrawn: {_peer(service)}",
        )
    return f"VPN-IPv4 and VPN-IPv6; {sent} packets sent, {received} received"
