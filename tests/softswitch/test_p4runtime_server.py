"""The built-in server answers as BMv2's does. Each test runs on both."""

import queue

import grpc
import pytest
from finsy.proto import U128, p4r, p4r_grpc, rpc_code, rpc_status
from google.protobuf import text_format

from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.tables import call, key
from p4mpls.system.processes import switch_process
from rig import switch
from support import TARGETS, planned

_, PIPELINE = planned(switch())
CODEC = Codec(PIPELINE)
INSERT, MODIFY, DELETE = p4r.Update.INSERT, p4r.Update.MODIFY, p4r.Update.DELETE


class Client:
    def __init__(self, channel, election_id):
        self.stub = p4r_grpc.P4RuntimeStub(channel)
        self.ids = {"device_id": 1, "election_id": U128.encode(election_id)}
        self._outbox = queue.SimpleQueue()
        self._outbox.put(p4r.StreamMessageRequest(arbitration=self.ids))
        self.stream = self.stub.StreamChannel(iter(self._outbox.get, None), wait_for_ready=True)

    def status(self):
        return rpc_code.Code.Name(next(self.stream).arbitration.status.code)

    def close(self):
        self._outbox.put(None)
        list(self.stream)

    def set_pipeline(self, device_config=PIPELINE.device_config):
        config = {
            "p4info": CODEC.p4info,
            "p4_device_config": device_config,
            "cookie": {"cookie": 7},
        }
        request = p4r.SetForwardingPipelineConfigRequest(
            action="VERIFY_AND_COMMIT", config=config, **self.ids
        )
        self.stub.SetForwardingPipelineConfig(request)

    def write(self, *updates, **ids):
        """The code of each update, or else of the whole request."""
        request = p4r.WriteRequest(**self.ids | ids)
        for kind, entity in updates:
            request.updates.add(type=kind, entity=entity)
        try:
            self.stub.Write(request)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNKNOWN:
                return error.code().name
            status = rpc_status.Status.FromString(
                dict(error.trailing_metadata())["grpc-status-details-bin"]
            )
            errors = (p4r.Error.FromString(detail.value) for detail in status.details)
            return [rpc_code.Code.Name(each.canonical_code) for each in errors]
        return ["OK"] * len(updates)

    def read(self, entity):
        replies = self.stub.Read(p4r.ReadRequest(device_id=1, entities=[entity]))
        return [each for reply in replies for each in reply.entities]


def connect(target, folder):
    options = [("grpc.initial_reconnect_backoff_ms", 100), ("grpc.max_metadata_size", 1 << 22)]
    address = f"unix:{folder}/s"
    with (
        switch_process(target, address, {}, folder / "log"),
        grpc.insecure_channel(address, options) as made,
    ):
        yield made


@pytest.fixture
def fresh(target, tmp_path_factory):
    yield from connect(target, tmp_path_factory.mktemp("p4rt"))


@pytest.fixture(params=TARGETS, scope="module")
def shared(request, tmp_path_factory):
    for channel in connect(request.param, tmp_path_factory.mktemp("p4rt")):
        client = Client(channel, 5)
        client.target = request.param
        assert client.status() == "OK"
        client.set_pipeline()
        yield client
        client.close()


def route(prefix=(0x0A000000, 8), next_hop=1):
    entity = p4r.Entity()
    CODEC.fill(
        entity.table_entry,
        key("route_v4", vrf=1, prefix=prefix),
        call("forward", next_hop=next_hop),
    )
    entity.table_entry.match.sort(key=lambda field: field.field_id)
    return entity


def entity(text):
    return text_format.Parse(text, p4r.Entity())


@pytest.mark.parametrize("target", TARGETS)
def test_it_starts_empty_and_obeys_only_the_primary(fresh, target):
    first = Client(fresh, 5)
    assert first.status() == "OK"
    assert first.write((INSERT, route())) == "FAILED_PRECONDITION"
    first.set_pipeline()
    with pytest.raises(grpc.RpcError, match="INVALID_ARGUMENT"):
        Client(fresh, 5).status()
    lower = Client(fresh, 4)
    assert lower.status() == "ALREADY_EXISTS"
    assert lower.write((INSERT, route())) == "PERMISSION_DENIED"
    higher = Client(fresh, 6)
    assert (higher.status(), first.status()) == ("OK", "ALREADY_EXISTS")
    assert first.write((INSERT, route())) == "PERMISSION_DENIED"
    assert higher.write((INSERT, route())) == ["OK"]
    higher.set_pipeline()
    assert higher.read(entity("table_entry {}")) == []
    with pytest.raises(grpc.RpcError):
        higher.set_pipeline(b"not JSON")
    higher.close()
    # By P4Runtime 5.3 nobody leads until a bid is as high as the highest so far.
    assert first.status() == {"builtin": "NOT_FOUND", "bmv2": "OK"}[target]


def test_each_update_has_its_own_result(shared):
    default, changed, other = route((0, 0)), route(next_hop=300), route((0x0B000000, 8))
    updates = [
        (INSERT, route()),
        (INSERT, route()),
        (MODIFY, other),
        (DELETE, other),
        (INSERT, default),
    ]
    assert shared.write(*updates) == ["OK", "ALREADY_EXISTS", "NOT_FOUND", "NOT_FOUND", "OK"]
    assert shared.write((MODIFY, changed)) == ["OK"]
    assert (shared.read(route()), shared.read(default), shared.read(other)) == (
        [changed],
        [default],
        [],
    )
    assert shared.write((DELETE, route()), (DELETE, default)) == ["OK", "OK"]
    assert shared.read(route()) == []


def lpm(entry):
    return entry.match[1].lpm


def action(entry):
    return entry.action.action


NO_ROUTE = CODEC.tables["route_v4"].actions["no_route"].id
SPOILERS = {
    "unknown table": lambda e: setattr(e, "table_id", 0x02ABCDEF),
    "exact field missing": lambda e: e.match.pop(0),
    "unknown field": lambda e: e.match.add(field_id=9).exact.SetInParent(),
    "repeated field": lambda e: e.match.append(e.match[1]),
    "wrong kind of match": lambda e: setattr(e.match[1].exact, "value", b"\1"),
    "value too wide": lambda e: setattr(e.match[0].exact, "value", b"\1\0\0"),
    "host bits": lambda e: setattr(lpm(e), "prefix_len", 4),
    "prefix too long": lambda e: setattr(lpm(e), "prefix_len", 33),
    "prefix of 0": lambda e: lpm(e).CopyFrom(p4r.FieldMatch.LPM(value=b"\0")),
    "priority": lambda e: setattr(e, "priority", 1),
    "no action": lambda e: e.ClearField("action"),
    "another table's action": lambda e: setattr(action(e), "action_id", 0x01000001),
    "parameter missing": lambda e: action(e).params.pop(),
    "parameter too wide": lambda e: setattr(action(e).params[0], "value", b"\1\0\0\0"),
    "default-only action": lambda e: action(e).CopyFrom(p4r.Action(action_id=NO_ROUTE)),
}


@pytest.mark.parametrize("fault", SPOILERS)
def test_a_faulty_entry(shared, fault):
    spoilt = route()
    SPOILERS[fault](spoilt.table_entry)
    expected = "PERMISSION_DENIED" if fault == "default-only action" else "INVALID_ARGUMENT"
    assert shared.write((INSERT, spoilt)) == [expected]
    assert shared.read(route()) == []


def test_where_it_keeps_closer_to_the_specification_than_bmv2(shared):
    empty = route()
    empty.table_entry.match[0].exact.value = b""
    codes = shared.write((INSERT, empty), (DELETE, empty)), shared.write(device_id=2)
    assert (
        codes
        == {
            "builtin": (["INVALID_ARGUMENT"] * 2, "NOT_FOUND"),
            "bmv2": (["OK"] * 2, "PERMISSION_DENIED"),
        }[shared.target]
    )


def test_a_full_table(shared):
    entities = [p4r.Entity() for _ in range(PIPELINE.sizes["link_mtu"] + 1)]
    for n, each in enumerate(entities):
        CODEC.fill(each.table_entry, key("link_mtu", interface=n), call("set_mtu", mtu=1))
    codes = shared.write(*((INSERT, each) for each in entities))
    # P4Runtime 9.1 asks for the first of these codes.
    full = {"builtin": "RESOURCE_EXHAUSTED", "bmv2": "UNKNOWN"}[shared.target]
    assert set(codes[:-1]) == {"OK"} and codes[-1] == full


def test_counters_meters_and_clone_sessions(shared):
    counter = f"counter_id: {CODEC.counters['port_in']} index {{index: 3}}"
    meter = f"meter_id: {CODEC.meters['ingress_punts']} index {{index: 3}}"
    for text in (
        f"counter_entry {{{counter} data {{byte_count: 9 packet_count: 2}}}}",
        f"meter_entry {{{meter} config {{cir: 1000 cburst: 5 pir: 2000 pburst: 6}}}}",
    ):
        assert shared.write((INSERT, entity(text)), (MODIFY, entity(text))) == [
            "INVALID_ARGUMENT",
            "OK",
        ]
        assert shared.read(entity(text)) == [entity(text)]
    session = "clone_session_entry {session_id: 9 replicas {egress_port: 255 instance: 1}}"
    clone = entity(f"packet_replication_engine_entry {{{session}}}")
    assert shared.write((MODIFY, clone), (INSERT, clone), (INSERT, clone)) == [
        "NOT_FOUND",
        "OK",
        "ALREADY_EXISTS",
    ]
    assert shared.read(clone) == [clone]


def test_multicast_groups(shared):
    def group(number, *replicas):
        listed = " ".join(f"replicas {{egress_port: {p} instance: {i}}}" for p, i in replicas)
        text = f"multicast_group_entry {{multicast_group_id: {number} {listed}}}"
        return entity(f"packet_replication_engine_entry {{{text}}}")

    first, second = group(7, (1, 1)), group(7, (255, 2))
    assert shared.write(
        *((MODIFY, first), (DELETE, first), (INSERT, group(7, (1, 1), (1, 1)))),
        *((INSERT, first), (INSERT, first), (MODIFY, second)),
    ) == ["NOT_FOUND", "NOT_FOUND", "INVALID_ARGUMENT", "OK", "ALREADY_EXISTS", "OK"]
    assert shared.read(group(0)) == shared.read(first) == [second]
    assert shared.write((DELETE, first)) == ["OK"] and shared.read(group(0)) == []
