"""A scenario for in_namespace.py: BIRD and FRR as two customers' routers, on the switch's ports.

Both have the same addresses, and offer the same prefixes.
"""

import json
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bgp_peers import Bird, Frr, Offer
from p4mpls.lab.isolation import add_veth_pairs, inside, run_tool, set_kernel
from p4mpls.system.processes import switch_process
from running import Controller, at, write_switches
from support import assert_refused, p4mpls, wait_for

ADDRESS = "127.0.0.1:9559"
PE, CE = {4: "192.168.1.1", 6: "2001:db8:c::1"}, {4: "192.168.1.2", 6: "2001:db8:c::2"}
SITE, SITE_NET = {4: "10.9.0.1", 6: "2001:db8:9::1"}, {4: "10.9.0.0/24", 6: "2001:db8:9::/64"}
LOOPBACK = {4: "10.77.0.1", 6: "2001:db8:77::1"}
STRANGER, IMPOSTOR = "192.168.1.8", "192.168.1.9"
PORTS = {"red": 1, "blue": 2}
SESSIONS = ("red4", "red6", "blue4", "blue6")
UNWANTED = "172.20.0.0/16"
SWITCH, STATUS = "/v1/switches/s", "/v1/switches/s/status"

# BIRD calls over IPv4 and FRR over IPv6. The switch makes the other two calls.
BIRD = f"""
router id {CE[4]};
protocol device {{}}
template bgp edge {{
  local as 65001; connect delay time 1; connect retry time 1; error wait time 1, 2;
}}
protocol bgp v4 from edge {{
  neighbor {PE[4]} as 65000; source address {CE[4]}; password "red secret";
  ipv4 {{ import all; export all; next hop self; }};
}}
protocol bgp v6 from edge {{
  neighbor {PE[6]} as 65000; passive; password "red secret";
  ipv6 {{ import all; export all; next hop self; }};
}}
"""
FRR = f"""
router bgp 65002
 bgp router-id {CE[4]}
 no bgp ebgp-requires-policy
 no bgp network import-check
 no bgp default ipv4-unicast
 neighbor {PE[4]} remote-as 65000
 neighbor {PE[4]} passive
 neighbor {PE[4]} password blue-secret
 neighbor {PE[6]} remote-as 65000
 neighbor {PE[6]} timers connect 1
 neighbor {PE[6]} update-source {CE[6]}
 address-family ipv4 unicast
  neighbor {PE[4]} activate
 address-family ipv6 unicast
  neighbor {PE[6]} activate
"""


def peer(vrf, version, **more):
    system = 65000 + PORTS[vrf]
    return {"address": CE[version], "as": system, "vrf": vrf, "families": f"ipv{version}", **more}


def network(folder, target):
    (folder / "red.key").write_text("red secret\n")
    (folder / "blue.key").write_text("blue-secret\n")
    red, blue = {"password": {"file": "red.key"}}, {"password": {"file": "blue.key"}}
    addresses = [f"{PE[4]}/24", f"{PE[6]}/64"]
    switch = {
        "interfaces": {v: {"port": n, "vrf": v, "addresses": addresses} for v, n in PORTS.items()},
        "vrfs": {vrf: {"loopbacks": list(LOOPBACK.values())} for vrf in PORTS},
        "routes": [
            {"prefix": f"10.{n}.0.0/16", "vrf": v, "drop": "blackhole"} for v, n in PORTS.items()
        ],
        "bgp": {
            "as": 65000,
            "router_id": "10.255.0.1",
            "peers": {
                "red4": peer("red", 4, passive=True, accept="10.0.0.0/8", **red),
                "red6": peer("red", 6, **red),
                "blue4": peer("blue", 4, **blue),
                "blue6": peer("blue", 6, passive=True),
                "other": peer("red", 4, passive=True, address=IMPOSTOR, **red),
            },
        },
    }
    return write_switches(folder / "n.json", s=at(ADDRESS, switch, target=target))


@contextmanager
def machine(name):
    """A namespace at the end of a link. Yields its process's id."""
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        add_veth_pairs({name: f"to-{name}"})
        run_tool("ip", "link", "set", f"to-{name}", "netns", str(holder.pid), "name", "eth0")
        lines = ["link set lo up", "link set eth0 up", f"address add {CE[6]}/64 dev eth0 nodad"]
        lines += [f"address add {each}/24 dev eth0" for each in (CE[4], STRANGER, IMPOSTOR)]
        lines += [f"address add {each} dev lo" for each in SITE.values()]
        lines += [f"route add {LOOPBACK[v]} via {PE[v]} src {SITE[v]}" for v in (4, 6)]
        with inside(holder.pid):
            set_kernel({"net/ipv6/conf/eth0/accept_dad": 0, "net/ipv6/conf/eth0/disable_ipv6": 0})
            run_tool("ip", "-batch", "-", lines=lines[:-1])
            # The address of lo may still be tentative.
            wait_for(lambda: not subprocess.call(["ip", *lines[-1].split()]), "the route")
        yield holder.pid


def answers(pid, version):
    """The switch's answer needs the route that it has learned."""
    with inside(pid):
        command = ["ping", "-c1", "-W1", LOOPBACK[version]]
        return not subprocess.run(command, capture_output=True).returncode


def is_answered(pid, source, port=179):
    """Whether a SYN without a signature draws anything, even a reset."""
    with inside(pid), socket.socket() as caller:
        caller.settimeout(1)
        caller.bind((source, 0))
        try:
            caller.connect((PE[4], port))
        except TimeoutError:
            return False
        except ConnectionError:
            pass
        return True


def speakers():
    """The test has its own /proc. Zombies do not count."""
    stats = (each.read_text() for each in Path("/proc").glob("[0-9]*/stat") if each.exists())
    return sum("(gobgpd) " in text and ") Z " not in text for text in stats)


class Customers:
    """The steps of the scenario, in order."""

    def __init__(self, api, pids, routers):
        self.api, self.pids, self.routers = api, pids, routers

    def peers(self):
        return {row["name"]: row for row in self.api.get(f"{STATUS}/bgp")["items"]}

    def run(self, *arguments):
        done = p4mpls(*arguments, "--url", self.api.url)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def until_installed(self, **counts):
        def holds():
            rows = self.peers()
            found = {n: rows[n]["installed"] for n in counts if rows[n]["state"] == "established"}
            return found == counts and not any(rows[name]["stale"] for name in counts)

        try:
            wait_for(holds, counts, 90)
        except AssertionError:
            print(self.run("show", "bgp"), self.run("show", "bgp-routes"), self.api.log.read_text())
            raise

    def routes_pass_both_ways(self):
        self.until_installed(**dict.fromkeys(SESSIONS, 1))
        for vrf, router in self.routers.items():
            ours = {4: ["192.168.1.0/24", f"{LOOPBACK[4]}/32", f"10.{PORTS[vrf]}.0.0/16"]}
            ours[6] = ["2001:db8:c::/64", f"{LOOPBACK[6]}/128"]
            for version, prefixes in ours.items():

                def heard(router=router, version=version):
                    routes = router.heard(f"ipv{version}").items()
                    return {prefix: (each.next_hop, each.as_path) for prefix, each in routes}

                wanted = dict.fromkeys(prefixes, (PE[version], (65000,)))
                wait_for(lambda: heard() == wanted, f"{vrf} to hear {wanted}")  # noqa: B023
                wait_for(lambda: answers(self.pids[vrf], version), f"a ping in {vrf}")  # noqa: B023

    def only_peers_with_the_password_get_an_answer(self):
        red, before = self.pids["red"], self.api.status()["drops"]
        assert "not_served" not in json.dumps(before)
        assert not is_answered(red, STRANGER) and not is_answered(red, CE[4], 22)
        assert "not_served" in json.dumps(self.api.status()["drops"])
        assert not is_answered(red, IMPOSTOR)
        # Without its password the same call gets through, and no other session notices.
        self.api.call("PUT", f"{SWITCH}/bgp/peers/other", peer("red", 4, address=IMPOSTOR))
        wait_for(lambda: is_answered(red, IMPOSTOR), "the peer that needs no password")
        self.api.call("DELETE", f"{SWITCH}/bgp/peers/other")
        assert not is_answered(red, IMPOSTOR)
        assert [row["flaps"] for row in self.peers().values()] == [0] * 4

    def the_operator_sees_it(self):
        titles, *lines = self.run("show", "bgp").splitlines()
        wanted = "SWITCH NAME ADDRESS AS VRF STATE UPTIME RECEIVED ACCEPTED INSTALLED"
        assert " ".join(titles.split()).startswith(wanted)
        cells = next(line for line in lines if "red4" in line).split()
        assert cells[2:6] + cells[7:] == [CE[4], "65001", "red", "established", *"2113-"]
        # FRR sends our own routes back.
        *echoes, line = self.run("show", "bgp-routes", "--not-installed").splitlines()[1:]
        assert all(" blue" in each and "the switch's own AS" in each for each in echoes), echoes
        assert UNWANTED in line and "not installed: its prefix is not in the peer's accept" in line
        (line,) = self.run("show", "bgp-routes", SITE[4], "--vrf", "blue").splitlines()[1:]
        assert line.split()[1:8] == ["blue4", "ipv4", "-", SITE_NET[4], "blue", CE[4], "installed"]
        assert "as-path 65002" in line
        assert "bgp from red6" in self.run("show", "routes", SITE[6], "--vrf", "red")
        probe = "--switch", "s", "--interface", "blue", "--src", STRANGER, "--dst", SITE[4]
        assert f"bgp {SITE_NET[4]} from blue4: {CE[4]} on blue" in self.run("trace", *probe)
        assert_refused(p4mpls("show", "bgp-routes", "--peer", "x", "--url", self.api.url), "'x'")

        everything, paged, cursor = self.api.get(f"{STATUS}/bgp-routes")["items"], [], ""
        while cursor is not None:
            page = self.api.get(f"{STATUS}/bgp-routes?limit=2&cursor={cursor}")
            paged, cursor = paged + page["items"], page["next_cursor"]
        assert paged == everything
        assert [row["peer"] for row in paged if row["installed"]] == sorted(SESSIONS)
        assert self.api.get(f"{STATUS}/bgp-routes?peer=red4")["items"] == everything[-3:-1]
        listed = self.api.get(f"{STATUS}/routes?vrf=red")["items"]
        assert [row["peers"] for row in listed if row["source"] == "bgp"] == [["red4"], ["red6"]]
        for query, status in {
            "bgp-routes?peer=x": 404,
            "bgp-routes?vrf=x": 404,
            "bgp-routes?cursor=x": 422,
            "routes?peer=red4": 422,
        }.items():
            self.api.get(f"{STATUS}/{query}", status=status)
        metrics = self.api.get("/metrics").splitlines()
        assert 'p4mpls_bgp_peer_established{peer="red4",switch="s"} 1.0' in metrics
        assert 'p4mpls_bgp_peer_prefixes{peer="red4",state="received",switch="s"} 2.0' in metrics
        assert 'p4mpls_bgp_peer_prefixes{peer="red4",state="accepted",switch="s"} 1.0' in metrics

    def one_customers_withdrawal_leaves_the_other_alone(self):
        self.routers["red"].offer()
        self.until_installed(red4=0, red6=0, blue4=1, blue6=1)
        wait_for(lambda: not answers(self.pids["red"], 4), "red to lose its route")
        wait_for(lambda: answers(self.pids["blue"], 4), "blue to keep its route")

    def a_large_table_comes_through_the_punts(self):
        prefixes = (f"10.{100 + n // 256}.{n % 256}.0/24" for n in range(3000))
        self.routers["red"].offer(*(Offer(each, None, None, None) for each in prefixes))
        self.until_installed(red4=3000)

    def a_vrfs_speaker_goes_with_its_last_peer(self):
        assert speakers() == 2
        for name in ("blue4", "blue6"):
            self.api.call("DELETE", f"{SWITCH}/bgp/peers/{name}")
        wait_for(lambda: speakers() == 1, "blue's speaker to end")
        wait_for(lambda: not self.routers["blue"].heard("ipv4"), "FRR to hear of it", 20)
        assert [row["flaps"] for row in self.peers().values()] == [0, 0]


def two_customers(folder, target):
    with ExitStack() as stack:
        pids = {vrf: stack.enter_context(machine(vrf)) for vrf in PORTS}
        red, blue = (("nsenter", "--net", "--target", str(pid)) for pid in pids.values())
        routers = {"red": Bird(folder / "bird", BIRD, red)}
        routers["blue"] = Frr(folder / "frr", FRR, CE[4], prefix=blue)
        ports = {port: vrf for vrf, port in PORTS.items()}
        file = network(folder, target)
        cpu = {"cpu_port": 320} if target == "tna-sim" else {}
        stack.enter_context(switch_process(target, ADDRESS, ports, folder / "s.log", **cpu))
        for vrf, router in routers.items():
            prefixes = [*SITE_NET.values(), *[UNWANTED] * (vrf == "red")]
            router.offers = [Offer(each, None, None, None) for each in prefixes]
            stack.enter_context(router)
        steps = Customers(stack.enter_context(Controller(file)), pids, routers)
        steps.routes_pass_both_ways()
        steps.only_peers_with_the_password_get_an_answer()
        steps.the_operator_sees_it()
        steps.one_customers_withdrawal_leaves_the_other_alone()
        steps.a_large_table_comes_through_the_punts()
        steps.a_vrfs_speaker_goes_with_its_last_peer()
    wait_for(lambda: speakers() == 0, "the speakers to end with the controller")
