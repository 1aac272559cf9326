"""PPP with the guest's pppd, over PPPoE on the direct link."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from p4mpls.system.loops import run_in_background
from packages import pppoe_plugin, tool
from probes import batch, eventually, forget_mtu, ping, ping_once, ping_too_big, require, transfer
from shell import Failure
from testbed import GUEST, GUEST_LABEL, HOST, SWITCH_SITE, VERSIONS, VRF, Testbed, plain_switch

SWITCH_END, GUEST_END = "10.0.7.1", "10.0.7.2"
LABELLED = "10.0.6.2"
# By pppd's role. pppoe-server overrules the option.
MRU = {"client": 1400, "server": 1492}
_OPTIONS = "noauth +ipv6 mru 1400 lcp-echo-interval 1 lcp-echo-failure 5 logfile /tmp/ppp"


@contextmanager
def _pppd(bed: Testbed, role: str) -> Iterator[None]:
    if role == "client":
        start = f"{tool('pppd')} plugin {pppoe_plugin()} eth1 nodetach noipdefault {_OPTIONS}"
    else:
        bed.guest.run(f"echo {_OPTIONS} >/etc/ppp/pppoe-server-options")
        start = f"{tool('pppoe-server')} -F -Q {tool('pppoe')} -q {tool('pppd')} -I eth1"
        start += f" -L {GUEST_END} -R {SWITCH_END} -N 1"
    bed.guest.run(f": >/tmp/ppp; {start} >/dev/null 2>&1 & started=$!")
    try:
        yield
    except Failure as failure:
        raise Failure(f"{failure}\npppd said:\n{bed.guest.run('busybox cat /tmp/ppp')}") from None
    finally:
        bed.guest.attempt('kill "$started"; wait "$started"')


def ppp(bed: Testbed, role: str) -> str:
    """`role` is pppd's. It opens LCP, IPCP and IPV6CP, and rejects MPLSCP."""
    switch = plain_switch()
    switch["interfaces"]["direct"] |= {
        "addresses": f"{SWITCH_END}/30",
        "mpls": True,
        "ppp": "server" if role == "client" else "client",
    }
    way = {"vrf": VRF, "interface": "direct"}
    switch["routes"] += [{"prefix": address, **way} for address in GUEST.values()]
    switch["routes"].append({"prefix": LABELLED, "push": GUEST_LABEL, **way})
    switch["interfaces"]["direct"]["vrf"] = VRF
    with bed.programmed(switch) as agent:

        def status() -> dict[str, Any]:
            return agent.slow_path.ppp.status("direct")

        with _pppd(bed, role):
            wanted = {"ipv4": "opened", "ipv6": "opened", "mpls": "stopped", "mtu": MRU[role]}
            eventually(lambda: wanted.items() <= status().items(), lambda: str(status()))
            said = f"busybox grep 'local  IP address {GUEST_END}' /tmp/ppp"
            eventually(lambda: not bed.guest.attempt(said)[0], lambda: "the guest has no address")
            session = status()["session"]
            batch(bed.guest, [f"route add {HOST[v]} dev ppp0 src {GUEST[v]}" for v in VERSIONS])
            for version in VERSIONS:
                forget_mtu(bed.host, GUEST[version])
                ping(bed.host, GUEST[version], MRU[role])
                ping(bed.guest, HOST[version])
                ping_too_big(bed.host, GUEST[version], MRU[role] + 1, SWITCH_SITE[version])
                transfer(bed.host, HOST[version], bed.guest)
                transfer(bed.guest, GUEST[version], bed.host)

            before = run_in_background(agent.drops())["ppp_closed"]
            bed.host.run(f"ip route replace {LABELLED} via {SWITCH_SITE[4]}")
            ping_once(bed.host, LABELLED, 100)
            dropped = run_in_background(agent.drops())["ppp_closed"] - before
            require(dropped == 1, f"{dropped} labelled packets were kept off the link, not 1")
            bed.guest.run("busybox sleep 4")
            require(
                status().get("session") == session, f"the echoes did not keep it up: {status()}"
            )
        eventually(lambda: status()["lcp"] != "opened", lambda: "the link stayed open")
    return "IPv4 and IPv6 pass; pppd rejects MPLSCP, and gets no labels"
