"""The controller's side of Tofino, checked without the chip."""

import asyncio
import json
import shutil
import struct

import pytest
from google.protobuf import empty_pb2, unknown_fields

import pipeline as v1model_script
import tofino as tofino_script
from everyday_headers import with_headers
from fragment_rig import pieces
from icmp_rig import TOO_BIG, error
from p4mpls.check.load import validate
from p4mpls.entries.service_port import service_entries
from p4mpls.errors import P4mplsError
from p4mpls.lab import catalogue
from p4mpls.model.network import P4Runtime
from p4mpls.model.source import parse
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.p4runtime.pipeline import Pipeline, read_pipeline
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.rib.hops import Hop
from p4mpls.service import counters
from p4mpls.service.agent import Agent
from p4mpls.system import loops
from p4mpls.system.shipped import PREBUILT
from p4mpls_switch.p4runtime.packet_io import PacketIo
from p4mpls_switch.switch import running_switch
from rig import (
    CORE,
    EASTWARD,
    FAMILIES,
    GATEWAY,
    REMOTE,
    SITE,
    THEIRS,
    TRANSIT,
    WEST,
    WEST_SIDE,
    arriving,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    switch,
    to_remote,
)
from support import (
    assert_refused,
    p4mpls,
    planned,
    write_capture,
    write_network,
)

TOFINO = {"p4runtime": {"target": "tofino", "cpu_port": 320}}
TOFINO2 = {"p4runtime": {"target": "t2na-sim"}}  # The chip itself has no port 1.
PLAN, PIPELINE = planned(switch() | TOFINO)
CODEC = Codec(PIPELINE)
OTHER_PORT = {"type": "mpls-udp", "udp_port": 9}
BEYOND_THE_CHIP = {"multicast", "pseudowire", "secured"}
RED = PLAN.vrfs.of("red")


@pytest.mark.parametrize("arch", v1model_script.TOFINOS)
def test_the_p4info_is_not_stale(arch):
    assert v1model_script.is_fresh(arch), "run make tofino"


def programmed(config, folder, target=TOFINO):
    """Let the controller program a server that has only the P4Info, and read everything back."""

    async def main():
        plan, pipeline = planned(config | target)
        async with running_switch(f"unix:{folder}/s") as server:
            reach = P4Runtime(address=server.address, **target["p4runtime"])
            agent = Agent(plan, Pipeline(pipeline.p4info, b""), reach, clock=lambda: 0)
            async with asyncio.TaskGroup() as group:
                serving = group.create_task(agent.serve())
                await agent.ready.wait()
                for neighbor in plan.gateways:
                    learned = plan.neighbor_entries(neighbor, b"\2" * 6)
                    assert await agent.reconciler.change(agent.session, learned) == []
                writes = agent.reconciler.writes
                assert await agent.reconciler.audit(agent.session) == []
                assert (agent.reconciler.writes, agent.reconciler.surprises) == (writes, 0)
                assert (await counters.traffic(agent.session, plan))["labels"] == {}
                assert await agent.drops() == {}
                serving.cancel()
        return agent.reconciler.wanted

    return loops.run(main())


@pytest.mark.parametrize("name", sorted(catalogue.labs().keys() - BEYOND_THE_CHIP))
def test_every_labs_entries_suit_the_p4info(name, tmp_path_factory):
    for config in parse(catalogue.find(name).read_text())[0]["switches"].values():
        for interface in config["interfaces"].values():
            interface.pop("tcp_mss", None)  # The rest of black-hole fits.
        assert len(programmed(config, tmp_path_factory.mktemp("tna"))) > 25


@pytest.mark.parametrize("target", [TOFINO, TOFINO2])
def test_every_table_and_action_is_exercised(target, tmp_path_factory):
    labels = {400 + n: {"swap": [20] * n or 3, **EASTWARD} for n in range(5)}
    config = switch(labels=labels, rate_limit=10, entropy=False)
    config["interfaces"]["east"]["vlan"] = 7
    config["routes"].append({"prefix": REMOTE[4], "push": 77, **EASTWARD})
    for n, (local, remote) in enumerate(
        zip(config["loopbacks"], ("10.8.0.0/16", "2001:db8:8::/48"), strict=True)
    ):
        config["tunnels"][f"many{n}"] = {"type": "ipip", "local": local, "remote": remote}
    config["tunnels"]["six"] = {
        "type": "ipip",
        "local": config["loopbacks"][1],
        "remote": REMOTE[6],
    }
    config["tunnels"]["plain"] = config["tunnels"]["t"] | {"remote": "10.255.0.3"}
    ways = EASTWARD, {"tunnel": "t"}
    config["labels"][500] = {"paths": [{"swap": n, **way} for n in (3, 20) for way in ways]}
    config["routes"].append({"prefix": REMOTE[6], "paths": [EASTWARD, {"push": 78, **EASTWARD}]})
    if target is TOFINO2:
        config["ttl_mode"], config["interfaces"]["west"]["boundary"] = "pipe", True
    plan, pipeline = planned(config | target)
    entries = programmed(config, tmp_path_factory.mktemp("tna"), target) | service_entries(plan, 9)
    codec = Codec(pipeline)
    assert not any(codec.lack(*entry) for entry in entries.items())
    assert {key.table for key in entries} - {"tunnel_rate"} == codec.tables.keys()
    tables = codec.p4info.tables
    writable = {ref.id for table in tables for ref in table.action_refs if not ref.scope}
    assert {call.action for call in entries.values()} - {"limit", "configure"} == {
        a.name for t in codec.tables.values() for a in t.actions.values() if a.id in writable
    }


def large(labels=16_000, v4=16_000, v6=4_000, tunnels=2_000):
    config = switch("mpls-gre")
    for n in range(1, tunnels):
        config["tunnels"][f"t{n}"] = {
            **config["tunnels"]["t"],
            "remote": f"11.0.{n >> 8}.{n & 255}",
        }
    names = list(config["tunnels"])
    prefixes = [f"12.{n >> 8}.{n & 255}.0/24" for n in range(v4)] + [
        f"2001:db9:{n:x}::/48" for n in range(v6)
    ]
    # No two share a next hop.
    for n, prefix in enumerate(prefixes):
        config["routes"].append(
            {"prefix": prefix, "vrf": "red", "push": 100_000 + n, "tunnel": names[n % tunnels]}
        )
    config["labels"] = {
        1000 + n: {"swap": 1000 + n, "tunnel": names[n % tunnels]} for n in range(labels)
    }
    return config


def test_the_promised_sizes_fit(tmp_path_factory):
    assert (
        sum(key.table == "next_hop" for key in programmed(large(), tmp_path_factory.mktemp("tna")))
        > 36_000
    )


@pytest.mark.parametrize(
    "size, words",
    [
        ({"labels": 16_382}, "label needs 16,385"),
        ({"v4": 17_500}, "route_v4"),
        ({"v6": 4_700}, "route_v6"),
        ({"tunnels": 2_048}, "2,047 tunnels"),
    ],
)
def test_a_network_that_exceeds_a_table_is_refused(size, words):
    config = large(**{"labels": 1, "v4": 1, "v6": 1, "tunnels": 1} | size)
    with pytest.raises(P4mplsError, match=f"does not fit.*{words}"):
        planned(config | TOFINO)


@pytest.mark.parametrize(
    "cpu_port, port, summed, warning, words",
    [
        (320, 1, True, True, "udp_checksum: false at both ends (RFC 7510 section 3.1)"),
        (None, 1, False, True, "not set, so 320 is taken"),
        (0, 8, False, True, "Stratum refuses port 0"),
        (255, 1, False, False, "255 is no PCIe port"),
        (320, 68, False, False, "68 is no data port"),
        (320, 192, False, False, "192 is no data port"),
        (320, 320, False, False, "320 is the CPU port"),
        (192, 100, False, False, "100 is no data port"),
    ],
)
def test_check(cpu_port, port, summed, warning, words):
    config = switch(udp_checksum=summed) | {"p4runtime": {"target": "tofino", "cpu_port": cpu_port}}
    config["interfaces"]["site"]["port"] = port
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    (fault,) = (fault for fault in faults if "RFC 7510 6" not in fault.cause)
    assert fault.warning == warning and words in fault.cause


def test_run_needs_the_compilers_output_and_replay_does_not(tmp_path):
    config = switch("mpls-gre") | {
        "p4runtime": TOFINO["p4runtime"] | {"address": f"unix:{tmp_path}/s"}
    }
    path = write_network(tmp_path / "net.json", config)
    assert_refused(p4mpls("run", path), "pipeline", "make tofino")
    capture = write_capture(tmp_path / "in.pcap", [(1, arriving(SITE, outbound(size=1500)))])
    done = p4mpls(
        "replay", path, "--switch", "s", "--in", f"1={capture}", "--out", tmp_path / "out"
    )
    assert "1 dropped: too_big" in done.stdout, done.stderr


def test_stratums_pipeline_config(tmp_path):
    def fields(message):
        found = unknown_fields.UnknownFieldSet(empty_pb2.Empty.FromString(message))
        return [(field.field_number, field.data) for field in found]

    shutil.copy(PREBUILT / "tna/p4info.json", tmp_path)
    files = {
        "bfrt.json": b"b" * 127,
        "context.json": b"c" * 128,
        "tofino.bin": bytes(range(256)) * 9000,
    }
    for name, content in files.items():
        with pytest.raises(P4mplsError, match=name):
            read_pipeline(tmp_path, "tofino")
        (tmp_path / name).write_bytes(content)
    name, bfrt, (number, profile) = fields(read_pipeline(tmp_path, "tofino").device_config)
    assert (name, bfrt, number) == ((1, b"p4mpls"), (2, files["bfrt.json"]), 3)
    assert fields(profile) == [
        (1, b"pipe"),
        (2, files["context.json"]),
        (3, files["tofino.bin"]),
        (4, b"\0\1\2\3"),
    ]


def answer(
    reason,
    frame,
    *,
    port=SITE,
    vrf=RED,
    tunnel_in=0,
    tunnel_out=0,
    neighbor=0,
    room=0,
    pops=0,
    label=None,
    ttl=0,
    ecn=0,
):
    """What the controller sends for a frame behind the header that p4src/tna/parser.p4 mirrors."""
    value, tc, bottom = label or (0, 0, 1)
    header = struct.pack(
        "!BBHHHHHHB?",
        reason,
        Origin.WIRE,
        port,
        vrf,
        tunnel_in,
        tunnel_out,
        neighbor,
        room,
        pops,
        bool(label),
    )
    header += (value << 4).to_bytes(3) + struct.pack("!BBH", tc << 1 | bottom, ttl, ecn)
    header += struct.pack("!BH", 8, PLAN.next_hops.of(Hop("t", (THEIRS,))))
    slow = SlowPath(PLAN)
    punt = CODEC.punt(PacketIo(CODEC.p4info).packet_in(header + frame))
    return slow.handle(punt, 0).packets, slow.drops


def own(packet, vrf):
    return PacketOut(bytes(12) + leaving(SITE, packet)[12:], Origin.OWN, vrf=vrf)


@pytest.mark.parametrize("family", FAMILIES)
def test_m1_from_a_mirrored_routed_packet(family):
    arrived, mirrored = (outbound(family, size=1500, ttl=ttl) for ttl in (64, 63))
    sent = answer(Reason.TOO_BIG, leaving(CORE, mirrored) + b"FCS!", room=1468, ttl=64)
    assert sent == ([own(error(TOO_BIG, GATEWAY, arrived, 1468), RED)], {"too_big": 1})


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("pops", [0, 2])
def test_m1_from_a_mirrored_packet_that_left_a_tunnel(family, pops):
    arrived, mirrored = (
        inbound(family, size=1400, ttl=200, tos=0xBA),
        inbound(family, size=1400, ttl=8, tos=0xBB),
    )
    tail = {"port": CORE, "tunnel_in": PLAN.tunnels.of("t"), "pops": pops}
    sent, _ = answer(Reason.TOO_BIG, leaving(SITE, mirrored), room=1300, ttl=200, ecn=2, **tail)
    assert sent == [own(error(TOO_BIG, GATEWAY, arrived, 1300), RED)]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("left", ["a label", "no label", "bare IP"])
def test_m1_from_a_mirrored_packet_in_mid_path(family, left):
    arrived, rest = inbound(family, size=1500, ttl=77), [55] * (left == "a label")
    mirrored = (
        inbound(family, size=1500, ttl=8) if left == "bare IP" else labelled(rest, 9, arrived, tc=5)
    )
    where = {"port": WEST, "vrf": 0, "pops": 2, "label": (TRANSIT, 5, not rest)}
    sent, _ = answer(Reason.TOO_BIG, leaving(CORE, mirrored), room=1396, ttl=77, **where)
    expected = error(TOO_BIG, WEST_SIDE, arrived, 1396 - 4 * len(rest))
    assert sent == [own(labelled([TRANSIT, *rest], 255, expected, tc=5), 0)]


@pytest.mark.parametrize("label", [None, (TRANSIT, 5, 1)])
def test_m2_from_a_mirrored_packet(label):
    """The fragments go on from where ingress left the packet, with the TTL that it gave."""
    packet = inbound(size=1500, ttl=77 if label else 8, flags=0)
    mirrored = labelled([], 0, packet) if label else packet
    sent, _ = answer(
        Reason.TOO_BIG, leaving(CORE, mirrored), room=1000, ttl=77, pops=2, label=label
    )
    cut = [labelled([TRANSIT], 8, p, tc=5) if label else p for p in pieces(packet, 1000)]
    assert sent == [PacketOut(leaving(CORE, each), Origin.OWN, SITE, RED) for each in cut]


def test_l9_the_controller_takes_a_router_alert_off():
    frame = arriving(WEST, labelled([1, TRANSIT], [9, 200], inbound()))
    (sent,), _ = answer(Reason.ROUTER_ALERT, frame, port=WEST, pops=1)
    assert sent.frame == arriving(WEST, labelled([TRANSIT], 9, inbound()))


@pytest.mark.parametrize(
    "change, key",
    [
        (lambda c: c.update(ttl_mode="pipe"), "ttl_mode"),
        (lambda c: c.update(max_initially_labeled=600), "max_initially_labeled"),
        (lambda c: c.update(label_spaces={"up": {}}), "label_spaces"),
        (lambda c: c["interfaces"]["site"].update(boundary=True), "boundary"),
        (lambda c: c["interfaces"]["west"].update(ppp="client"), "ppp"),
        (lambda c: c["interfaces"]["site"].update(tcp_mss="auto"), "tcp_mss"),
        (lambda c: c["interfaces"]["site"].update(vlan=[1, 2]), "vlan"),
        (lambda c: c["tunnels"]["t"].update(type="gre"), "type"),
        (lambda c: c["tunnels"].update(u=c["tunnels"]["t"] | OTHER_PORT), "udp_port"),
        (lambda c: c["labels"][TRANSIT].update(secured=True), "secured"),
        (lambda c: c["tunnels"]["t"].update(key=0), "key"),
        (lambda c: c["tunnels"]["t"].update(checksum=True), "checksum"),
        (lambda c: c["tunnels"]["t"].update(sequence=True), "sequence"),
        (lambda c: c["tunnels"]["t"].update(ttl="inherit"), "ttl"),
        (lambda c: c["tunnels"]["t"].update(qos="uniform"), "qos"),
        (lambda c: c["tunnels"]["t"].update(upstream=True), "upstream"),
        (
            lambda c: c["tunnels"]["t"].update(
                remote="232.0.0.1", interface="core", upstream=False
            ),
            "remote",
        ),
        (lambda c: c["labels"][TRANSIT].update(payload="opaque"), "payload"),
        (lambda c: c["labels"].update({16: {"replicate": {"pop": True, **EASTWARD}}}), "replicate"),
    ],
)
def test_check_refuses_what_does_not_fit(change, key):
    config = switch("mpls-gre")
    change(config)
    assert validate({"version": 1, "switches": {"s": config}})[1] == []
    (fault,) = validate({"version": 1, "switches": {"s": config | TOFINO}})[1]
    assert (fault.path[-1], fault.warning) == (key, False) and "does not fit" in fault.cause
    faults = validate({"version": 1, "switches": {"s": config | TOFINO2}})[1]
    fits = key in ("ttl_mode", "boundary")
    assert [each.path[-1] for each in faults if not each.warning] == [key] * (not fits)
    assert ("tofino2" in fault.cause) == fits


@pytest.mark.parametrize(
    "port, words", [(9, None), (0, "Stratum refuses port 0"), (68, "68 is no data port")]
)
def test_a_service_port_ends_the_warning_of_checksums(port, words):
    config = switch(udp_checksum=True) | TOFINO
    (warning,) = validate({"version": 1, "switches": {"s": config}})[1]
    assert warning.warning and "service_port" in warning.cause
    config["service_port"] = {"port": port, "interface": "eth3"}
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    assert [words in each.cause and not each.warning for each in faults] == [True] * bool(words)


@pytest.mark.parametrize(
    "connection, warning, words",
    [
        ({"target": "tofino", "cpu_port": 320, "device_id": 0}, True, "Stratum refuses device 0"),
        ({"target": "tofino2", "cpu_port": 320}, False, "320 is no PCIe port"),
        ({"target": "tofino2"}, True, "Stratum refuses port 0"),
    ],
)
def test_check_knows_each_chips_connection(connection, warning, words):
    config = {"p4runtime": connection, "interfaces": {"a": {"port": 8}}}
    (fault,) = validate({"version": 1, "switches": {"s": config}})[1]
    assert fault.warning == warning and words in fault.cause


@pytest.mark.parametrize("outer", FAMILIES)
def test_t4_the_controller_makes_a_checksum(outer):
    def tunnelled(tail, summed):
        like = bytes(14) + b"\x45" + bytes(60)
        return leaving(
            CORE,
            to_remote("mpls-udp", outer, labelled([THEIRS], 63, b"\0" * 58 + tail), like, summed),
        )

    gateway = next(n for n in PLAN.gateways if n.interface == "core")
    all_ones = tunnelled(tunnelled(b"\0\0", True)[-66:-64], True)
    assert all_ones[-66:-64] == b"\xff\xff"
    for tail in (b"odd", all_ones[-2:]):
        made = tunnelled(tail, True)
        sent, _ = answer(
            Reason.MAKE_CHECKSUM,
            tunnelled(tail, False) + b"FCS!",
            neighbor=PLAN.neighbors.of(gateway),
        )
        assert sent == [PacketOut(made, Origin.DIRECT, CORE)]
        assert answer(Reason.MAKE_CHECKSUM, tunnelled(tail, False))[0] == [
            PacketOut(made, Origin.OWN, SITE)
        ]


@pytest.mark.parametrize("outer", FAMILIES)
def test_t4_the_controller_verifies_a_checksum(outer):
    frame = arriving(CORE, for_our_site("mpls-udp", outer, inbound())) + b"padding"
    assert answer(Reason.VERIFY_CHECKSUM, frame, port=CORE) == (
        [PacketOut(frame, Origin.VERIFIED, CORE)],
        {},
    )
    assert answer(Reason.VERIFY_CHECKSUM, frame[:-9] + b"xx") == ([], {"bad_udp_checksum": 1})
    assert answer(Reason.VERIFY_CHECKSUM, frame[:-9]) == ([], {"bad_ip_header": 1})


def test_a_packet_out_has_every_field():
    message = CODEC.packet_out(PacketOut(b"frame", Origin.VERIFIED, port=300, vrf=7))
    assert [each.metadata_id for each in message.metadata] == [1, 5, 3, 4]
    assert PacketIo(CODEC.p4info).frame(message) == struct.pack("!BBHH", 3, 0, 300, 7) + b"frame"


def test_padding_in_a_punt_may_hold_anything():
    def punt(junk):
        header = struct.pack("!BBH", Reason.TOO_BIG, Origin.WIRE, 300 | junk & 0xFE00)
        header += struct.pack("!HHHHHBB", RED, 0, 0, 0, 1400, 1, 1 | junk & 0xFE)
        header += (TRANSIT << 12 | junk & 0x0FF0 | 5 << 1 | 1).to_bytes(4)
        header += struct.pack("!BHBH", 77, 2 | junk & 0xFFFC, 8, 1)
        return CODEC.punt(PacketIo(CODEC.p4info).packet_in(header + leaving(CORE, inbound())))

    assert punt(0xFFFF) == punt(0) and punt(0).port == 300
    assert punt(0).frame == leaving(CORE, labelled([TRANSIT], 8, inbound(ttl=77, tos=2), tc=5))


def test_e9_check_gives_the_chips_limit_of_labels():
    config = switch("mpls-gre", labels={400: {"swap": [20] * 5, **EASTWARD}}) | TOFINO
    config["routes"][0]["push"], config["routes"][1]["push"] = [20] * 8, [20] * 4
    faults = validate({"version": 1, "switches": {"s": config}})[1]
    assert [(fault.path[2:], fault.cause.partition("] ")[2]) for fault in faults] == [
        (("routes", 0, "push"), "has 8 labels; the most on Tofino is 4"),
        (("labels", "400", "swap"), "has 5 labels; the most on Tofino is 4"),
    ]


def test_e4_check_warns_that_the_chip_adds_no_explicit_null():
    config = switch("mpls-gre", labels={400: {"pop": True, "tunnel": "t"}}) | TOFINO
    (fault,) = validate({"version": 1, "switches": {"s": config}})[1]
    assert fault.warning and "no explicit null" in fault.cause


def test_e7_the_controller_takes_hop_by_hop_options_off():
    plan, _ = planned(switch("mpls-gre", 6) | TOFINO)
    packet = for_our_site("mpls-gre", 6, inbound())
    punt = Punt(arriving(CORE, with_headers(packet, 8, 16)), Reason.FOR_SWITCH, port=CORE)
    (sent,) = SlowPath(plan).handle(punt, 0).packets
    assert sent == PacketOut(arriving(CORE, packet), Origin.UNWRAPPED, CORE)


def test_too_many_stages_do_not_pass_as_a_fit(tmp_path):
    stages = [{"stage_number": n, "logical_tables": {"ids": [0]}} for n in range(13)]
    (tmp_path / "resources.json").write_text(
        json.dumps({"resources": {"mau": {"mau_stages": stages}}})
    )
    with pytest.raises(tofino_script.Failure, match="needs 13 stages, and the chip has 12"):
        tofino_script.usage(tofino_script.CHIPS[0], tmp_path)


def test_a_parser_without_conditions_does_not_pass():
    assembly = "\nparser ingress:\n    start:\n%s      *:\ndeparser ingress:\n    match: [ a ]\n"
    tofino_script.require_parser_conditions(assembly % "      match: [ half ]\n")
    with pytest.raises(tofino_script.Failure, match="tests nothing"):
        tofino_script.require_parser_conditions(assembly % "")


def test_a_mirror_header_of_another_size_does_not_pass():
    p4info = json.loads(PIPELINE.p4info)
    assembly = "\ndeparser egress:\n  mirror:\n    1:\n      - H1(0..9)\n%s      - MW2\nstage 0"
    tofino_script.require_mirror_layout(assembly % ("      - B3\n" * 22), p4info)
    with pytest.raises(tofino_script.Failure, match="has 192 bits, and packet_in has 208"):
        tofino_script.require_mirror_layout(assembly % ("      - H3\n" * 10), p4info)


def test_check_refuses_an_mtu_that_no_port_has():
    config = {
        **TOFINO,
        "interfaces": {"a": {"port": 1, "mtu": 10223}, "b": {"port": 2, "mtu": 10222}},
    }
    (fault,) = validate({"version": 1, "switches": {"s": config}})[1]
    assert not fault.warning and "10223 is above 10222" in fault.cause
