"""For a Tofino P4Info, the built-in server has Stratum's faults.

tests/p4runtime/test_stratum.py has the controller meet them.
"""

import grpc
import pytest
from finsy.proto import p4r
from test_p4runtime_server import INSERT, MODIFY, Client, connect, entity

from p4mpls.p4runtime import externs
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.p4runtime.tables import call, key
from p4mpls.system.shipped import PREBUILT
from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime.packet_io import PacketIo

CODEC = Codec(Pipeline((PREBUILT / "tna/p4info.json").read_text(), b""))
EVERYTHING = entity("table_entry {}")


@pytest.fixture(scope="module")
def primary(tmp_path_factory):
    for channel in connect("builtin", tmp_path_factory.mktemp("p4rt")):
        client = Client(channel, 5)
        assert client.status() == "OK"
        yield client
        client.close()


@pytest.fixture
def stratum(primary):
    set_pipeline(primary, "VERIFY_AND_COMMIT", 1)
    return primary


def set_pipeline(client, action, cookie=None):
    config = cookie and {"p4info": CODEC.p4info, "cookie": {"cookie": cookie}}
    request = p4r.SetForwardingPipelineConfigRequest(action=action, config=config, **client.ids)
    client.stub.SetForwardingPipelineConfig(request)


def route(prefix, length, vrf=1):
    made = p4r.Entity()
    where = key("route_v4", vrf=vrf, prefix=(prefix, length))
    CODEC.fill(made.table_entry, where, call("forward", next_hop=1))
    return made


def keys(client):
    return [dict(CODEC.key(each.table_entry).match) for each in client.read(EVERYTHING)]


def test_a_default_route_reads_back_as_a_host_route(stratum):
    assert stratum.write((INSERT, route(0, 0))) == ["OK"]
    assert keys(stratum) == [{"vrf": 1, "prefix": (0, 32)}]


def test_a_value_that_is_too_wide_loses_its_first_bytes(stratum):
    assert stratum.write((INSERT, route(1 << 31, 1, vrf=0x70002))) == ["OK"]
    assert keys(stratum) == [{"vrf": 2, "prefix": (1 << 31, 1)}]


def test_writes_that_stratum_refuses(stratum):
    no_action = route(0, 8)
    assert stratum.write((INSERT, no_action)) == ["OK"]
    no_action.table_entry.ClearField("action")
    assert stratum.write((MODIFY, no_action)) == ["UNIMPLEMENTED"]
    for text in [
        "clone_session_entry {session_id: 1 replicas {egress_port: 0}}",
        "clone_session_entry {session_id: 1 replicas {egress_port: 4 instance: 1}}",
        "clone_session_entry {session_id: 1 replicas {egress_port: 4} replicas {egress_port: 5}}",
        "clone_session_entry {session_id: 1016 replicas {egress_port: 4}}",
        "multicast_group_entry {multicast_group_id: 1 replicas {port: '4'}}",
    ]:
        wrapped = entity(f"packet_replication_engine_entry {{{text}}}")
        assert stratum.write((INSERT, wrapped)) == ["INVALID_ARGUMENT"]
    assert stratum.write((INSERT, externs.clone_session(1015, 320))) == ["OK"]


@pytest.mark.parametrize(
    "wanted",
    [
        entity("counter_entry {}"),
        entity("meter_entry {}"),
        entity("direct_counter_entry {}"),
        entity("table_entry {priority: 1}"),
        route(0, 8),
    ],
)
def test_reads_that_stratum_refuses(stratum, wanted):
    with pytest.raises(grpc.RpcError) as caught:
        stratum.read(wanted)
    assert caught.value.code() == grpc.StatusCode.UNKNOWN


@pytest.mark.parametrize(
    "meter, written, read",
    [
        ("ingress_punts", (9, 9), (0, 9)),
        ("ingress_punts", (18, 18), (9, 18)),
        ("ingress_punts", (13, 1), (0, 1)),
        ("ingress_punts", (1000, 1001), (999, 1000)),
        ("tunnel_rate", (1_250_000, 125_000), (1_247_375, 125_000)),
        ("tunnel_rate", (124, 10_000), (0, 0)),
        ("tunnel_rate", (1 << 38, 10_000), (0, 0)),
    ],
)
def test_a_meter_reads_back_rounded(stratum, meter, written, read):
    assert stratum.write((MODIFY, externs.punt_meter(CODEC.meters[meter], 1, written))) == ["OK"]
    (cell,) = stratum.read(externs.punt_meter(CODEC.meters[meter], 1, None))
    assert externs.summary(cell)[1] == read * 2


def test_no_entry_outlives_a_commit(stratum):
    get = p4r.GetForwardingPipelineConfigRequest(device_id=1, response_type="COOKIE_ONLY")
    stratum.write((INSERT, route(0, 8)))
    with pytest.raises(grpc.RpcError, match="UNIMPLEMENTED"):
        set_pipeline(stratum, "RECONCILE_AND_COMMIT", 2)
    set_pipeline(stratum, "VERIFY_AND_SAVE", 2)
    assert stratum.stub.GetForwardingPipelineConfig(get).config.cookie.cookie == 2
    assert len(keys(stratum)) == 1
    for _ in range(2):
        assert stratum.write((INSERT, route(0, 9))) == ["OK"]
        set_pipeline(stratum, "COMMIT")
        assert keys(stratum) == []


def test_a_punt_is_cut_and_a_packet_out_is_not():
    packets = PacketIo(CODEC.p4info)
    header = 100 - len(packets.packet_in(bytes(100)).payload)
    assert len(packets.packet_in(bytes(9000)).payload) == 2048 - header
    out = CODEC.packet_out(PacketOut(b"x" * 9000, Origin.OWN))
    assert packets.frame(out).endswith(b"x" * 9000)
    del out.metadata[-1]
    with pytest.raises(Refusal, match="Stratum needs a value"):
        packets.frame(out)
