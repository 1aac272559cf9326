"""The lab bgp-vpn on Tofino's program. test_lab.py runs its checks on the other targets."""

import yaml

from bgp_peers import needs_peers
from p4mpls.lab import catalogue
from support import AS_ROOT, assert_refused, needs_mininet, p4mpls

FILE = catalogue.find("bgp-vpn")


def lab(*arguments, **options):
    return p4mpls("lab", *arguments, prefix=AS_ROOT, **options)


def test_its_file_has_no_tunnel_no_label_and_no_remote_route():
    for switch in yaml.safe_load(FILE.read_text())["switches"].values():
        assert switch.keys() == {"loopbacks", "interfaces", "routes", "vrfs", "bgp"}
        assert [route["prefix"] for route in switch["routes"]] == ["0.0.0.0/0"]
        assert not any("label" in vrf for vrf in switch["vrfs"].values())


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
