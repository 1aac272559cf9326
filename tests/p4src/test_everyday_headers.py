"""The keys and headers of rows E2 to E9, where PTF cannot show them."""

import json
import random

import pytest
from scapy.layers.inet import IP, TCP

from bare_gre import plain_gre, sent
from everyday_headers import PORT, to_port, two_tags
from in_process import in_process
from mss import FIRST, ODD, clamped, out
from p4mpls.check.load import validate
from p4mpls.model.dump import dump
from p4mpls.p4runtime.codes import Reason
from p4mpls.slowpath.mss import with_mss
from p4mpls.slowpath.punt_rates import MSS_CLAMP_RATE
from p4mpls.system.shipped import PREBUILT
from p4mpls.trace.decode import layers
from rig import CORE, EAST, SITE, arriving, for_our_site, inbound, outbound, over_lsp, switch
from support import on_bench


@pytest.mark.parametrize("target", ["v1model", "tna"])
def test_every_field_of_a_controller_header_is_whole_bytes(target):
    headers = json.loads((PREBUILT / target / "p4info.json").read_text())[
        "controllerPacketMetadata"
    ]
    assert {header["preamble"]["name"] for header in headers} == {"packet_in", "packet_out"}
    fields = [field for header in headers for field in header["metadata"]]
    assert [field["name"] for field in fields if field["bitwidth"] % 8] == []


def faults_of(config):
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    return [(fault.path[-1], fault.cause) for fault in faults if not fault.warning]


def with_site(**keys):
    config = switch()
    config["interfaces"]["site"] |= keys
    return config


def with_second_tunnel(config, **keys):
    config["tunnels"]["u"] = {k: config["tunnels"]["t"][k] for k in ("local", "remote")} | keys
    return config


@pytest.mark.parametrize(
    "config, key, words",
    [
        (with_site(tcp_mss=0), "tcp_mss", "from 64 to 65495, or auto"),
        (with_site(vlan=[1, 2, 3]), "vlan", "3 tags"),
        (with_site(vlan=[]), "vlan", "0 tags"),
        (with_site(vlan=[1, 4095]), "vlan", "'4095' is not a whole number from 1 to 4094"),
        (switch(udp_port=0), "udp_port", "from 1 to 65535"),
        (switch(udp_port=6636), "udp_port", "DTLS"),
        (switch("mpls-gre", udp_port=PORT), "udp_port", "is for mpls-udp, not mpls-gre"),
        (switch(udp_port=9, dtls=dict.fromkeys(("ca", "cert", "key"), "x")), "udp_port", "6636"),
        (over_lsp(switch(), [20] * 9), "push", "has 9 labels; the most is 8"),
        (plain_gre(upstream=True), "upstream", "not gre"),
        (plain_gre(remote="232.0.0.1", interface="core"), "type", "cannot go to a group"),
        (with_second_tunnel(plain_gre(), type="mpls-gre"), "u", "'t' also takes labels in GRE"),
    ],
)
def test_check_refuses(config, key, words):
    assert any(words in cause for at, cause in faults_of(config) if at == key), faults_of(config)


def test_e5_two_interfaces_cannot_have_the_same_tags():
    config = with_site(vlan=[10, 20])
    config["interfaces"] |= {"turned": {"port": SITE, "vlan": [20, 10]}}
    assert faults_of(config) == []
    config["interfaces"] |= {"twin": {"port": SITE, "vlan": ["10", "20"]}}
    assert faults_of(config) == [("port", "interface 'twin' has port 1 and vlan [10, 20] too")]


@pytest.mark.parametrize("given, plain", [([10], 10), ("10", 10), (["10", 20], [10, 20])])
def test_e5_the_plain_form_of_vlan(given, plain):
    network, _ = validate({"version": 1, "switches": {"s": with_site(vlan=given)}})
    assert dump(network.switches["s"].interfaces["site"])["vlan"] == plain


def test_e2_the_checksum_is_right_for_every_limit_and_stays_wrong_if_it_was():
    dice = random.Random(2)
    for place in (FIRST, ODD):
        running = in_process(clamped(over_lsp(switch(), [16]), site=1000))
        for mss in (1001, 65535, *dice.sample(range(1001, 65535), 60)):
            frame, wanted = arriving(SITE, out(4, mss, place)), bytes(out(4, 1000, place, ttl=63))
            assert running.receive(SITE, frame)[0][1][18:] == wanted
            spoilt = frame[:38] + b"\1" + frame[39:]
            assert running.receive(SITE, spoilt)[0][1][18:] == wanted[:24] + b"\1" + wanted[25:]


def test_e2_the_controller_lowers_every_mss_and_reads_no_further_than_the_header():
    twice = [bytes(out(4, mss, (b"\1\2\4" + mss.to_bytes(2), b"\1" * 3))) for mss in (1460, 500)]
    assert with_mss(twice[0][20:], 500) == twice[1][20:]
    segment = bytes(out(4, 1460, ODD))[20:]
    assert all(with_mss(segment[:size], 500) == segment[:size] for size in range(27))


def test_e2_a_flood_of_syns_starves_no_other_punt():
    async def flood(bench, sent):
        for place in (ODD, FIRST):
            frame = arriving(SITE, out(4, 1460, place))
            for _ in range(MSS_CLAMP_RATE + 50):
                await bench.receive(SITE, frame)
        await bench.receive(SITE, arriving(SITE, outbound(ttl=1)))
        return list(sent), await bench.agent.drops()

    frames, drops = on_bench(clamped(over_lsp(switch(), [16]), site=1300), flood, "builtin")
    assert drops == {Reason.MSS_CLAMP.text: 50, "ttl_expired": 1}
    assert [port for port, _ in frames] == [EAST] * (2 * MSS_CLAMP_RATE + 50) + [SITE]
    assert {dict(IP(frame[18:])[TCP].options)["MSS"] for _, frame in frames[:-1]} == {1300}


def test_trace_shows_the_headers():
    def names(frame, *ports):
        return [name for name, _ in layers(frame, ports)]

    frame = two_tags(arriving(CORE, sent(6, outbound())), 10, 20)
    assert names(frame) == ["Ethernet", "802.1ad", "802.1Q", "IPv6", "GRE", "IPv4", "UDP"]
    frame = arriving(CORE, to_port(for_our_site("mpls-udp", 4, inbound())))
    assert "MPLS" in names(frame, PORT) and "MPLS" not in names(frame, 6635)
