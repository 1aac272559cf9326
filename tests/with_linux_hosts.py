"""Scenarios for in_namespace.py, with the kernel as a host, and as a bridge before the switch."""

import socket
import subprocess
import time
from contextlib import contextmanager, suppress

from neighbors import question
from p4mpls.lab.isolation import add_veth_pairs, run_tool, set_kernel
from p4mpls.service.controller import agents_for, in_background
from p4mpls.system.loops import run_in_background
from p4mpls.system.processes import switch_process
from rig import GATEWAY, HOST, REMOTE, SITE, own_mac, peer_mac
from support import network_file, planned, wait_for

ADDRESS = "127.0.0.1:9559"
GROUP = "239.1.2.3"
# The bridge forgets a member after this long, unless it answers a query.
MEMBERSHIP_SECONDS = 2


def router(mac=None, **more):
    addresses = [f"{GATEWAY[4]}/24", f"{GATEWAY[6]}/64"]
    lan = {"port": SITE, "mac": mac or own_mac(SITE), "addresses": addresses}
    return {"interfaces": {"lan": lan}, **more}


def be_host():
    set_kernel({"net/ipv6/conf/host/accept_dad": 0, "net/ipv6/conf/host/disable_ipv6": 0})
    for address in (f"{HOST[4]}/24", f"{HOST[6]}/64"):
        run_tool("ip", "address", "add", address, "dev", "host")


@contextmanager
def running(folder, config):
    agents = agents_for(network_file(config), {"s": ADDRESS})
    with (
        switch_process("builtin", ADDRESS, {SITE: "switch"}, folder / "s.log") as process,
        in_background(agents, process.require_alive),
    ):
        yield agents["s"]


def change(agent, config):
    async def push():
        assert await agent.push(agent.adopt(planned(config)[0])) == []

    run_in_background(push())


def answers(address, size=56):
    """Unless told by -M, ping does not fragment what it sends to a group."""
    command = ["ping", "-c1", "-W1", "-Mwant", "-I", "host", "-s", str(size), address]
    return subprocess.run(command, capture_output=True).returncode == 0


def known_macs():
    lines = [line.split() for line in run_tool("ip", "neigh", "show", "dev", "host").splitlines()]
    return {words[2] for words in lines if words[0] in GATEWAY.values() and "lladdr" in words}


def pings_and_a_new_mac(folder):
    """Rows E1, E7 and E13."""
    add_veth_pairs({"host": "switch"})
    be_host()
    with running(folder, router()) as agent:
        for address in (*GATEWAY.values(), "2001:db8:1::", "ff02::2"):
            for size in (56, 4000, 65000):
                wait_for(lambda: answers(address, size), f"{size} bytes to {address}", 10)  # noqa: B023
        assert known_macs() == {own_mac(SITE)}

        # The host sends nothing meanwhile, so only an announcement can tell it.
        change(agent, router(new := "02:00:00:00:99:01"))
        wait_for(lambda: known_macs() == {new}, "the host to follow the MAC", 3)
        assert all(map(answers, GATEWAY.values()))


def a_port_comes_up(folder):
    """Row E13. The host is behind a bridge, so it does not see the link go down."""
    add_veth_pairs({"host": "to-host", "switch": "to-switch"})
    add_bridge("")
    be_host()
    run_tool("ip", "link", "set", "to-switch", "down")
    with running(folder, router()) as agent:
        wait_for(lambda: agent.slow_path.paths.ports == {SITE: False}, "the port's state", 10)
        for address in GATEWAY.values():
            stale = "lladdr", "02:00:00:00:99:01", "nud", "stale", "dev", "host"
            run_tool("ip", "neigh", "replace", address, *stale)
        time.sleep(0.3)  # The announcements of the start fall while the port is down.
        run_tool("ip", "link", "set", "to-switch", "up")
        wait_for(lambda: known_macs() == {own_mac(SITE)}, "the host to hear of the switch", 10)


def add_bridge(options):
    lines = [f"link add bridge type bridge {options}"]
    lines += [f"link set {name} master bridge" for name in ("to-host", "to-switch")]
    run_tool("ip", "-batch", "-", lines=lines)
    set_kernel({"net/ipv6/conf/bridge/accept_dad": 0, "net/ipv6/conf/bridge/disable_ipv6": 0})
    set_kernel({"net/ipv4/conf/bridge/arp_ignore": 1})
    run_tool("ip", "link", "set", "bridge", "up")


def floods():
    """Whether the bridge sends the switch a group that nobody has joined."""
    frame = bytes(question(peer_mac(SITE), HOST[6], "2001:db8:1::777"))
    with (
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as host,
        socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as switch,
        suppress(TimeoutError),
    ):
        host.bind(("host", 0))
        switch.bind(("switch", 0x86DD))
        switch.settimeout(0.1)
        host.send(frame)
        while switch.recv(2000) != frame:
            pass
        return True
    return False


def joined():
    lines = [line.split() for line in run_tool("bridge", "mdb", "show").splitlines()]
    return {words[5] for words in lines if words[3] == "to-switch"}


def behind_a_snooping_bridge(folder, igmp, mld):
    """Row E12. The bridge's times are in hundredths of a second."""
    add_veth_pairs({"host": "to-host", "switch": "to-switch"})
    add_bridge(
        f"mcast_snooping 1 mcast_igmp_version {igmp} mcast_mld_version {mld}"
        " mcast_query_interval 100 mcast_startup_query_interval 100"
        f" mcast_query_response_interval 20 mcast_membership_interval {MEMBERSHIP_SECONDS}00"
    )
    be_host()
    run_tool("ip", "link", "set", "bridge", "type", "bridge", "mcast_querier", "1")
    wait_for(lambda: not floods(), "the bridge to snoop", 20)
    tree = {"type": "mpls-udp", "local": GROUP, "remote": REMOTE[4]}
    groups = {GROUP, "ff02::1:ff00:fe"}
    with running(folder, router(tunnels={"tree": tree})) as agent:
        wait_for(lambda: groups <= joined(), "the joins", 10)
        time.sleep(MEMBERSHIP_SECONDS + 1.5)
        wait_for(lambda: groups <= joined(), "answers to the queries", 10)
        wait_for(lambda: answers(GATEWAY[6]), "the host to find the switch", 10)
        assert not floods()
        change(agent, router())
        wait_for(lambda: GROUP not in joined(), "the group to be left", 10)
