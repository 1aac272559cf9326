"""The lab bgp-vpn on Tofino's program. test_lab.py runs its checks on the other targets."""

import os
import re

import pytest
import yaml

from bgp_peers import needs_peers
from manual import blocks
from p4mpls.check.load import load
from p4mpls.lab import catalogue
from p4mpls.p4runtime.pipeline import shipped_pipeline
from support import AS_ROOT, assert_refused, needs_mininet, p4mpls

FILE = catalogue.find("bgp-vpn")


def lab(*arguments, **options):
    return p4mpls("lab", *arguments, prefix=AS_ROOT, **options)


def test_its_file_has_no_tunnel_no_label_and_no_remote_route():
    for switch in yaml.safe_load(FILE.read_text())["switches"].values():
        assert switch.keys() == {"loopbacks", "interfaces", "routes", "vrfs", "bgp"}
        assert [route["prefix"] for route in switch["routes"]] == ["0.0.0.0/0"]
        assert not any("label" in vrf for vrf in switch["vrfs"].values())


def test_the_manuals_example_is_valid(tmp_path):
    (tmp_path / "net.yaml").write_text(dict(blocks("docs/bgp.md"))["yaml"])
    file = load(tmp_path / "net.yaml")
    assert file.warnings == [] and list(file.network.switches["pe1"].bgp.peers) == ["reflector"]


def until(condition):
    return f"sh timeout 120 sh -c 'until {condition}; do sleep 1; done'"


@pytest.mark.skipif(not os.environ.get("LONG_LABS"), reason="is long; set LONG_LABS=yes")
@needs_mininet
@needs_peers
def test_b7_its_checks_hold_on_tna_sim_and_then_the_ipv6_table_overflows(tmp_path):
    """Blue's west site offers as many routes as the table has places, so a few find none."""
    network, size = yaml.safe_load(FILE.read_text()), shipped_pipeline("tna-sim").sizes["route_v6"]
    peer = network["switches"]["pe1"]["bgp"]["peers"]["ce-blue1"]
    del peer["max_prefixes"]
    # The far PEs are spared them.
    rr = network["switches"]["pe1"]["bgp"]["peers"]["rr"]
    network["switches"]["pe1"]["bgp"]["peers"]["rr"] = rr | {
        "announce": ["0.0.0.0/0", "2001:db8::/32"]
    }
    router = network["lab"]["routers"]["ce-blue1"]
    text = router["bird"].replace('ifname = "site"', 'source = RTS_STATIC || ifname = "site"')
    for name, numbers in {"many": range(200, size), "few": range(200)}.items():
        routes = "".join(f"route 3fff:0:{n:x}::/48 blackhole;\n" for n in numbers)
        text += f"protocol static {name} {{ disabled; ipv6; {routes} }}\n"
    network["lab"]["routers"]["ce-blue1"] = router | {"bird": text}
    peers = "p4mpls show bgp --switch pe1"
    network["lab"]["checks"] += [
        "ce-blue1 birdc enable few",
        until(f'{peers} | grep -E " 202 +202 +202 "'),
        "ce-blue1 birdc enable many",
        until(f'{peers} | grep -E " {size + 2} +{size + 2} "'),
        until('! p4mpls show bgp-routes --switch pe1 --not-installed | grep -q "about to"'),
        f"sh {peers}",
        "sh p4mpls show bgp-routes --switch pe1 --not-installed",
        "red1 ping -c 1 -w 10 2001:db8:2::1",
        "blue1 ping -c 1 -w 10 2001:db8:2::1",
        "ce-blue1 birdc disable few",
        until(f'{peers} | grep -E "( +{size - 198}){{3}} "'),
    ]
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump(network))
    done = lab(tmp_path / "lab.yaml", "--check", "--target", "tna-sim")
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr
    counts = re.findall(rf"ce-blue1 .* {size + 2} +{size + 2} +(\d+) +\d+ +(\d+) ", done.stdout)
    installed, left_out = map(int, counts[-1])
    assert 0 < left_out < 200 and installed + left_out == size + 2
    assert done.stdout.count("no room for it in the pipeline") == left_out


@needs_mininet
def test_the_controller_stops_and_keeps_its_changes(tmp_path):
    changed = catalogue.find("two-vpns").read_text().replace("{port: 3,", "{port: 3, mtu: 1400,")
    (tmp_path / "changed.yaml").write_text(changed)
    script = f"""
        sh p4mpls apply {tmp_path}/changed.yaml
        red1 ping -c 1 -w 10 10.2.0.1
        controller stop
        red1 ping -c 1 -w 10 10.2.0.1
        wait
        controller sleep
        controller start
        sh p4mpls show tunnels
    """
    done = lab("two-vpns", input=script)
    assert done.stdout.count(" 1 received") == 2 and done.stdout.count(" 1400 ") == 2, done.stdout
    assert_refused(done, "the controller is stopped", "usage: controller")


@needs_mininet
@needs_peers
def test_a_faulty_configuration_of_bird(tmp_path):
    network = yaml.safe_load(catalogue.find("two-vpns").read_text())
    network["lab"]["routers"]["r1"]["bird"] = "router id 10.0.0.1;\nprotocol nonsense;"
    (tmp_path / "lab.yaml").write_text(yaml.safe_dump(network))
    assert_refused(lab(tmp_path / "lab.yaml", "--check"), "BIRD does not start on r1: line 2")
