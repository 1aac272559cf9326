"""The built-in server takes what clients other than our controller send.

A test that uses `either` runs on BMv2 too. One that uses `builtin` asks for what the P4Runtime
specification has and BMv2 lacks.
"""

import asyncio

import finsy
import grpc
import pytest
from finsy.proto import U128, p4r, rpc_code, rpc_status
from google.protobuf import text_format
from google.protobuf.wrappers_pb2 import BytesValue
from test_p4runtime_server import (
    CODEC,
    DELETE,
    INSERT,
    MODIFY,
    PIPELINE,
    Client,
    connect,
    entity,
    route,
    shared,  # noqa: F401
)

from p4mpls.p4runtime.tables import call, key
from p4mpls.system import loops
from p4mpls_switch.engine import Engine
from p4mpls_switch.errors import Refusal
from p4mpls_switch.p4runtime.pipeline import MANY_UPDATES, Pipeline
from support import TARGETS

SETTINGS = CODEC.tables["settings"].id
EVERYTHING = entity("table_entry {}")


@pytest.fixture(scope="module")
def primary(tmp_path_factory):
    for channel in connect("builtin", tmp_path_factory.mktemp("p4rt")):
        client = Client(channel, 5)
        assert client.status() == "OK"
        assert not config_of(client).HasField("config")
        yield client
        client.close()


@pytest.fixture
def builtin(primary):
    primary.set_pipeline()
    return primary


@pytest.fixture
def either(shared):  # noqa: F811
    shared.set_pipeline()
    return shared


def label(number, vrf=1, **more):
    made = p4r.Entity(table_entry=more)
    ends = call("end_lsp", vrf=vrf, opaque=0, secured=0)
    CODEC.fill(made.table_entry, key("label", label=number), ends)
    made.table_entry.match.sort(key=lambda field: field.field_id)
    made.table_entry.action.action.params.sort(key=lambda param: param.param_id)
    return made


def changed(original, *cleared, **more):
    copy = p4r.Entity(table_entry=more)
    copy.MergeFrom(original)
    for name in cleared:
        copy.table_entry.ClearField(name)
    return copy


def counted(client, wanted):
    return client.read(changed(wanted, "action", "metadata", counter_data={}))


def config_of(client):
    request = p4r.GetForwardingPipelineConfigRequest(device_id=1)
    return client.stub.GetForwardingPipelineConfig(request)


def code_of(function, *given):
    try:
        function(*given)
    except grpc.RpcError as error:
        return error.code().name
    return "OK"


def configure(client, action, p4info=CODEC.p4info, device_config=PIPELINE.device_config):
    config = {"p4info": p4info, "p4_device_config": device_config, "cookie": {"cookie": 8}}
    request = p4r.SetForwardingPipelineConfigRequest(
        action=action, config=config if p4info else None, **client.ids
    )
    return code_of(client.stub.SetForwardingPipelineConfig, request)


@pytest.mark.parametrize("target", TARGETS)
def test_finsy_writes_back_what_it_read_and_deletes_all(tmp_path_factory, target):
    folder = tmp_path_factory.mktemp("finsy")
    address = f"unix:{folder}/s"
    (folder / "p4info.txtpb").write_text(text_format.MessageToString(CODEC.p4info))
    options = finsy.SwitchOptions(p4info=folder / "p4info.txtpb", p4blob=PIPELINE.device_config)
    if target == "bmv2":
        options = finsy.SwitchOptions()  # It takes the pipeline that the switch has.
    replicated = [finsy.P4MulticastGroupEntry(), finsy.P4CloneSessionEntry()]

    async def main():
        async with asyncio.timeout(120), finsy.Switch("s", address, options) as switch:

            async def found():
                return [each async for each in switch.read([finsy.P4TableEntry(), *replicated])]

            await switch.insert([route(), label(100, metadata=b"mine")])
            await switch.insert([finsy.P4MulticastGroupEntry(3, replicas=[(1, 1)])])
            await switch.insert([finsy.P4CloneSessionEntry(4, replicas=[(255, 1)])])
            before = await found()
            assert len(before) == 4
            await switch.modify(before)
            assert await found() == before
            await switch.delete_all()
            assert await found() == []

    for channel in connect(target, folder):
        # finsy gives a call ten seconds, which may be too few for BMv2, or for a first compile.
        client = Client(channel, 1)
        assert client.status() == "OK"
        client.set_pipeline()
        client.close()
        loops.run(main())


def test_the_tutorials_wrap_the_device_config(either):
    data = b"\x1a" + BytesValue(value=PIPELINE.device_config).SerializeToString()[1:]
    reassign, extras = b"\x08\x01", b"\x12\x00"
    for wrapped in (reassign + data, reassign + extras + data, data):
        either.set_pipeline(wrapped)
        assert config_of(either).config.p4_device_config == wrapped
        # Only the program has this entry.
        assert either.read(entity(f"table_entry {{table_id: {SETTINGS} is_default_action: true}}"))


def test_a_wrapper_that_is_cut_short_is_refused(builtin):
    for broken in (b"\x08\x01\x1a\x05{}", b"\x1a\x02{]", b"\x08\x01\x18\x01"):
        assert configure(builtin, "VERIFY", device_config=broken) == "INVALID_ARGUMENT"


def test_an_entry_that_was_read_can_be_written_back(either):
    counts = {"packet_count": 2, "byte_count": 300}
    first = label(100, metadata=b"mine", controller_metadata=9, counter_data=counts)
    assert either.write((INSERT, first)) == ["OK"]
    assert counted(either, label(100)) == [first]
    second = label(100, 2, metadata=b"other", counter_data={"packet_count": 5, "byte_count": 6})
    assert either.write((MODIFY, second)) == ["OK"] and counted(either, label(100)) == [second]
    assert either.write((MODIFY, label(100, 3))) == ["OK"]
    kept = label(100, 3, counter_data=second.table_entry.counter_data)
    assert counted(either, label(100)) == [kept]
    assert either.write((MODIFY, first), (DELETE, first), (INSERT, label(100))) == ["OK"] * 3
    assert counted(either, label(100)) == [label(100, counter_data={})]


def test_many_insertions_keep_their_metadata_and_counts():
    config = p4r.ForwardingPipelineConfig(
        p4info=CODEC.p4info, p4_device_config=PIPELINE.device_config
    )
    (pipeline := Pipeline(config, engine := Engine())).commit()
    extras = [{"metadata": b"m"}, {"controller_metadata": 1}, {"counter_data": {"byte_count": 1}}]
    given = [label(1000 + n, **extras[n % 3]) for n in range(2 * MANY_UPDATES)]
    assert pipeline.write_all([p4r.Update(type=INSERT, entity=each) for each in given]) == {}
    found = list(pipeline.read(entity("table_entry {counter_data {}}")))
    assert found == [changed(each, counter_data={}) for each in given]
    with pytest.raises(Refusal, match="no direct counter"):
        pipeline.write(p4r.Update(type=INSERT, entity=changed(route(), counter_data={})))
    engine.close()


def test_a_modify_without_an_action_keeps_it(builtin):
    entry, counts = label(100, 7, metadata=b"mine"), {"packet_count": 4}
    bare = changed(entry, "action", "metadata")
    assert builtin.write((MODIFY, bare), (INSERT, entry), (MODIFY, bare)) == [
        *("NOT_FOUND", "OK", "OK")
    ]
    assert builtin.read(bare) == [entry]
    assert builtin.write((MODIFY, changed(bare, counter_data=counts))) == ["OK"]
    assert counted(builtin, bare) == [changed(entry, counter_data=counts)]


def test_the_default_entry_is_modified_and_reset(either):
    wanted = entity(f"table_entry {{table_id: {SETTINGS} is_default_action: true}}")
    [initial] = either.read(wanted)
    other = changed(initial, metadata=b"mine")
    other.table_entry.action.action.params[0].value = b"\1"
    assert either.write((MODIFY, other)) == ["OK"] and either.read(wanted) == [other]
    assert either.write((MODIFY, wanted)) == ["OK"] and either.read(wanted) == [initial]
    assert either.write((INSERT, other), (DELETE, other)) == ["INVALID_ARGUMENT"] * 2


@pytest.mark.parametrize(
    "more",
    [
        {"counter_data": {}},
        {"meter_config": {}},
        {"meter_counter_data": {}},
        {"idle_timeout_ns": 1},
        {"time_since_last_hit": {}},
    ],
    ids=lambda more: next(iter(more)),
)
def test_what_a_table_lacks_is_refused_but_a_deletion_ignores_it(builtin, more):
    odd = changed(route(), **more)
    codes = builtin.write((INSERT, odd), (INSERT, route()), (MODIFY, odd), (DELETE, odd))
    assert codes == ["INVALID_ARGUMENT", "OK", "INVALID_ARGUMENT", "OK"]


def test_a_read_is_filtered(builtin):
    entries = [label(100, metadata=b"a"), label(101, controller_metadata=5), route()]
    assert builtin.write(*((INSERT, each) for each in entries)) == ["OK"] * 3
    labels, ends = entries[0].table_entry.table_id, entries[0].table_entry.action.action.action_id
    another = next(a.id for a in CODEC.tables["label"].actions.values() if a.id != ends)

    def found(**filters):
        return builtin.read(p4r.Entity(table_entry={"table_id": labels, **filters}))

    assert found(action={"action": {"action_id": ends}}) == entries[:2]
    assert found(action={"action": {"action_id": another}}) == found(priority=1) == []
    assert found(metadata=b"a") == entries[:1] and found(controller_metadata=5) == entries[1:2]
    assert found(match=entries[1].table_entry.match, metadata=b"a") == []


def test_counters_without_data_are_left_alone(builtin):
    cell = f"counter_id: {CODEC.counters['port_in']} index {{index: 3}}"
    bare = changed(label(100), "action").table_entry
    counters = [
        (entity(f"counter_entry {{{cell} data {{packet_count: 2}}}}"), "counter_entry"),
        (
            p4r.Entity(direct_counter_entry={"table_entry": bare, "data": {"packet_count": 2}}),
            "direct_counter_entry",
        ),
    ]
    assert code_of(builtin.read, counters[1][0]) == "NOT_FOUND"
    assert builtin.write((INSERT, label(100, metadata=b"mine"))) == ["OK"]
    for full, kind in counters:
        getattr(empty := p4r.Entity.FromString(full.SerializeToString()), kind).ClearField("data")
        assert builtin.write((MODIFY, full), (MODIFY, empty)) == ["OK", "OK"]
        assert builtin.read(empty) == [full]


def test_a_default_entry_has_a_direct_counter(builtin):
    default = {"table_id": CODEC.tables["label"].id, "is_default_action": True}
    counter = p4r.Entity(direct_counter_entry={"table_entry": default, "data": {"byte_count": 2}})
    assert builtin.write((MODIFY, counter)) == ["OK"] and builtin.read(counter) == [counter]
    [entry] = builtin.read(p4r.Entity(table_entry=default))
    assert entry.table_entry.is_const
    codes = builtin.write((MODIFY, entry), (MODIFY, changed(entry, "is_const")))
    assert codes == ["INVALID_ARGUMENT", "PERMISSION_DENIED"]


@pytest.mark.parametrize(
    "kind",
    [
        *("action_profile_member", "action_profile_group", "direct_meter_entry"),
        *("digest_entry", "extern_entry", "value_set_entry"),
    ],
)
def test_a_read_of_all_that_the_program_has_none_of_is_empty(builtin, kind):
    assert builtin.read(entity(f"{kind} {{}}")) == []
    assert builtin.write((INSERT, entity(f"{kind} {{}}"))) == ["INVALID_ARGUMENT"]


COUNTER, METER = CODEC.counters["port_in"], CODEC.meters["ingress_punts"]
GROUP = "packet_replication_engine_entry {{multicast_group_entry {{multicast_group_id: {}}}}}"
CODES = {
    f"counter_entry {{counter_id: {COUNTER} index {{index: 1000000}}}}": "OUT_OF_RANGE",
    f"counter_entry {{counter_id: {COUNTER} index {{index: -1}}}}": "INVALID_ARGUMENT",
    f"meter_entry {{meter_id: {METER} index {{index: 1000000}}}}": "OUT_OF_RANGE",
    f"meter_entry {{meter_id: {METER} index {{index: -1}}}}": "INVALID_ARGUMENT",
    GROUP.format(1 << 16): "OUT_OF_RANGE",
    GROUP.format(9): "NOT_FOUND",
    "action_profile_member {action_profile_id: 1}": "INVALID_ARGUMENT",
    "register_entry {}": "UNIMPLEMENTED",
    "": "INVALID_ARGUMENT",
}


def test_status_codes_of_reads_and_writes(builtin):
    assert {text: builtin.write((MODIFY, entity(text)))[0] for text in CODES} == CODES
    assert {text: code_of(builtin.read, entity(text)) for text in CODES} == CODES
    assert builtin.write(role="other") == "NOT_FOUND"


def test_each_read_of_a_batch_has_its_own_result(builtin):
    assert builtin.write((INSERT, route())) == ["OK"]
    request, found = p4r.ReadRequest(device_id=1, entities=[p4r.Entity(), EVERYTHING]), []
    with pytest.raises(grpc.RpcError) as caught:
        for reply in builtin.stub.Read(request):
            found += reply.entities
    trailers = dict(caught.value.trailing_metadata())
    details = rpc_status.Status.FromString(trailers["grpc-status-details-bin"]).details
    codes = [p4r.Error.FromString(each.value).canonical_code for each in details]
    assert caught.value.code() == grpc.StatusCode.UNKNOWN
    assert (found, codes) == ([route()], [rpc_code.INVALID_ARGUMENT, rpc_code.OK])


def test_a_stream_error_names_its_kind_and_a_stream_keeps_its_device(builtin):
    messages = [
        {"arbitration": {"device_id": 1, "election_id": U128.encode(1)}},
        {"packet": {}},
        {"digest_ack": {"digest_id": 1}},
        {"other": {}},
        {"arbitration": {"device_id": 2}},
    ]
    stream = builtin.stub.StreamChannel(p4r.StreamMessageRequest(**each) for each in messages)
    errors = [next(stream).error for _ in messages[:-1]][1:]
    assert [(rpc_code.Code.Name(e.canonical_code), e.WhichOneof("details")) for e in errors] == [
        ("PERMISSION_DENIED", "packet_out"),
        ("INVALID_ARGUMENT", "digest_list_ack"),
        ("UNIMPLEMENTED", "other"),
    ]
    assert code_of(next, stream) == "FAILED_PRECONDITION"


def test_a_saved_config_takes_writes_and_keeps_them_when_committed(builtin):
    assert configure(builtin, "COMMIT", None) == "NOT_FOUND"
    assert builtin.write((INSERT, route())) == ["OK"]
    assert configure(builtin, "VERIFY_AND_SAVE") == "OK" and builtin.read(EVERYTHING) == []
    assert builtin.write((INSERT, label(100)), (INSERT, label(100))) == ["OK", "ALREADY_EXISTS"]
    assert configure(builtin, "COMMIT") == "INVALID_ARGUMENT"
    assert configure(builtin, "COMMIT", None) == "OK"
    assert builtin.read(EVERYTHING) == [label(100)] and config_of(builtin).config.cookie.cookie == 8
    assert configure(builtin, "COMMIT", None) == "NOT_FOUND"


def test_reconciling_keeps_the_state_or_changes_nothing(builtin):
    [default] = builtin.read(
        entity(f"table_entry {{table_id: {SETTINGS} is_default_action: true}}")
    )
    default.table_entry.action.action.params[0].value = b"\1"
    rates = "config {cir: 1 cburst: 2 pir: 3 pburst: 4}"
    updates = [
        (INSERT, label(100, metadata=b"mine", counter_data={"packet_count": 3})),
        (INSERT, entity(GROUP.format(9))),
        (MODIFY, default),
        (MODIFY, entity(f"meter_entry {{meter_id: {METER} index {{index: 3}} {rates}}}")),
    ]
    assert builtin.write(*updates) == ["OK"] * 4
    (smaller := type(CODEC.p4info)()).CopyFrom(CODEC.p4info)
    del smaller.tables[:]
    for p4info, program, code, cookie in (
        (smaller, b"", "INVALID_ARGUMENT", 7),
        (CODEC.p4info, PIPELINE.device_config, "OK", 8),
    ):
        assert configure(builtin, "RECONCILE_AND_COMMIT", p4info, program) == code
        assert config_of(builtin).config.cookie.cookie == cookie
        assert [builtin.read(each) for _, each in updates] == [[each] for _, each in updates]
