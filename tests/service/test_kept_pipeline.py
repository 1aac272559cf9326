"""What makes a controller replace the released pipeline, and a switch that will not let it."""

import asyncio
import json
from contextlib import asynccontextmanager

import grpc
import pytest

from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime import released
from p4mpls.p4runtime.codec import Codec
from p4mpls.p4runtime.pipeline import Pipeline
from p4mpls.service.agent import Agent
from p4mpls.system import loops
from p4mpls_switch.p4runtime.service import Service
from p4mpls_switch.switch import running_switch
from release import needs_release, released_file
from rig import EASTWARD, LOCAL, REMOTE, switch
from support import planned

_FAR = {"prefix": "10.66.0.0/16"}
_ENDS = {"local": LOCAL[4], "remote": "10.255.0.9"}
NEW = {
    "routes that drop": {"routes": [_FAR | {"drop": "blackhole"}]},
    "look_in": {"routes": [_FAR | {"lookup": "red"}]},
    "table re": {"routes": [_FAR | {"recursive": REMOTE[4]}]},
    "push5": {"routes": [_FAR | {"push": [16, 17, 18, 19, 20], **EASTWARD}]},
    "explicit null": {"labels": {77: {"pop": True, "tunnel": "t"}}},
    "wider key gre": {"tunnels": {"u": {"type": "gre", **_ENDS}}},
    "set_udp_head": {"tunnels": {"u": {"type": "mpls-udp", "udp_port": 7000, **_ENDS}}},
    "wider key vlan": {"interfaces": {"q": {"port": 9, "vlan": [5, 6]}}},
    "mss_in": {"interfaces": {"q": {"port": 9, "tcp_mss": 1200}}},
}


def with_more(**parts):
    config = switch()
    for name, more in parts.items():
        config[name] = config[name] + more if name == "routes" else config[name] | more
    return config


@needs_release
@pytest.mark.parametrize("words", NEW)
def test_each_later_feature_is_missed_in_the_released_pipeline(words):
    codec = Codec(Pipeline(released_file("p4src/prebuilt/v1model/p4info.json"), b""))

    def lacks(config):
        entries = planned(config)[0].entries.items()
        return {released.lack(call) or codec.lack(key, call) for key, call in entries} - {None}

    assert not lacks(switch())
    assert any(words in lack for lack in lacks(with_more(**NEW[words])))


def test_a_switch_that_takes_no_other_pipeline_refuses_what_needs_one(monkeypatch):
    """Its pipeline has no program, and is today's without the MSS clamp."""
    plan, ours = planned(switch())
    info = json.loads(ours.p4info)
    info["tables"] = [t for t in info["tables"] if "mss" not in t["preamble"]["name"]]
    old, set_pipeline = Pipeline(json.dumps(info), b""), Service.SetForwardingPipelineConfig
    clamped = planned(with_more(**NEW["mss_in"]))[0]
    monkeypatch.setattr(released, "COOKIE", old.cookie)

    async def only_the_old(self, request, context):
        if request.action == request.VERIFY_AND_SAVE:
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "cannot save")
        if request.config.cookie.cookie != old.cookie:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, "no compiler")
        return await set_pipeline(self, request, context)

    monkeypatch.setattr(Service, "SetForwardingPipelineConfig", only_the_old)

    @asynccontextmanager
    async def serving(*given):
        task = asyncio.create_task((agent := Agent(*given)).run())
        try:
            await asyncio.wait_for(agent.ready.wait(), 60)
            yield agent
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def main():
        async with running_switch("127.0.0.1:0") as running:
            reach = P4Runtime(address=running.address)
            async with serving(plan, old, reach):
                pass
            async with serving(plan, ours, reach) as agent:
                assert agent.in_sync and "earlier release" in agent.trouble
                before = await agent.session.read()
                (cause,) = await agent.push(agent.adopt(clamped))
                assert "table mss_" in cause and "no compiler" in cause and "restart" in cause
                assert await agent.session.read() == before
            async with serving(clamped, ours, reach) as agent:
                refused = agent.reconciler.refused
                assert not agent.in_sync and {key.table for key in refused} == {"mss_in", "mss_out"}
                assert all("no compiler" in cause for cause in refused.values())
                assert (
                    await agent.session.read()
                ).keys() == clamped.entries.keys() - refused.keys()

    loops.run(main())
