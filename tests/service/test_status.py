"""What the status says of tunnels, of gNMI, of lost frames, and of the controller's own tasks."""

import asyncio
import os
import socket
import subprocess
from contextlib import asynccontextmanager

import grpc
import pytest
from finsy.proto import gnmi, gnmi_grpc

from p4mpls.client import show
from p4mpls.client.http import Client
from p4mpls.model.links import Neighbor
from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime import ports
from p4mpls.rest import metrics, server
from p4mpls.service import breaker, fleet, health, status
from p4mpls.service.agent import Agent
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.slowpath.icmp import Error
from p4mpls.slowpath.punt import Effects
from p4mpls.system import loops, tasks
from p4mpls.system.processes import switch_process
from rig import CORE, CORE_ROUTER, EAST, EASTWARD, LOCAL, REMOTE, switch
from running import Controller, at, needs_own_network, write_switches
from support import needs_bmv2, needs_namespaces, network_file, planned, wait_for

KEY = {"spi": 256, "env": "UNSET_1"}


def agent_of(config):
    agent = Agent(*planned(config), P4Runtime())
    agent.state = "ready"
    return agent


def said(agent, name="t"):
    return health.of_tunnel(agent, name)["health"]


def test_a_tunnel_is_down_until_its_gateway_is_resolved():
    config = switch()
    config["interfaces"]["core"]["neighbors"] = {}
    agent, cause = agent_of(config), f"gateway {CORE_ROUTER[4]} on core is unresolved"
    expected = {"usable": False, "troubles": [cause], "health": f"down: {cause}"}
    assert health.of_tunnel(agent, "t") == expected
    (gateway,) = agent.plan.routing.exits("t")
    assert isinstance(gateway, Neighbor)
    agent.slow_path.neighbors.learn(gateway, b"\2" * 6, 0, Effects())
    assert health.of_tunnel(agent, "t") == {"usable": True, "troubles": [], "health": "ok"}


def test_every_other_cause_is_named():
    agent = agent_of(switch())
    slow_path, paths = agent.slow_path, agent.slow_path.paths
    paths.set_ports({CORE: False})
    assert said(agent) == f"down: port {CORE} (core) is down"
    paths.set_ports({EAST: True})
    assert said(agent) == f"down: port {CORE} (core) is not on the switch"
    paths.set_ports({CORE: True, EAST: False})
    assert said(agent) == "ok"
    slow_path.tunnels.note("t", "congested", 0)
    assert said(agent) == "degraded: congested"
    paths.set_shut("t", True)
    slow_path.tunnels.out_of_reach("t", Error.HOST_UNREACHABLE, 0, Effects())
    assert said(agent) == "down: shut by its breaker, far end unreachable, congested"
    agent.state = "connecting"
    assert said(agent) == "unknown: switch not connected"

    config = switch()
    del config["routes"][2]
    assert said(agent_of(config)) == f"down: no route to {REMOTE[4]}"
    config = switch()
    config["interfaces"]["core"] |= {"ppp": "client", "neighbors": {}}
    assert said(agent_of(config)) == "down: PPP on core is not open"
    assert said(
        agent_of(switch("mpls-ip", esp={"send": KEY, "receive": KEY | {"env": "UNSET_2"}}))
    ).startswith("down: ")


def test_a_tunnel_has_the_troubles_of_its_paths_and_its_carrier():
    config = switch()
    config["tunnels"]["outer"] = {"type": "ipip", "local": LOCAL[4], "remote": "10.255.0.9"}
    config["tunnels"]["in"] = {"type": "mpls-ip", "local": LOCAL[4], "remote": "10.254.0.0/24"}
    config["routes"] += [
        {"prefix": REMOTE[4], "tunnel": "outer"},
        {"prefix": "10.255.0.9", "paths": [{"via": CORE_ROUTER[4]}, EASTWARD]},
    ]
    agent = agent_of(config)
    agent.slow_path.paths.set_ports({CORE: True, EAST: False})
    assert said(agent) == f"degraded: in tunnel outer: port {EAST} (east) is down"
    agent.slow_path.paths.set_ports({CORE: False, EAST: False})
    assert said(agent).startswith("down: ") and said(agent, "in") == "receives only"


async def until(condition):
    async with asyncio.timeout(60):
        while not (found := condition()):
            await asyncio.sleep(0.01)
    return found


class Unsteady(gnmi_grpc.gNMIServicer):
    """A gNMI server with one port, which is down. `fault` says what goes wrong."""

    fault = None

    def notification(self, leaf, **value):
        steps = [gnmi.PathElem(name="interface", key={"name": "1/0"}), gnmi.PathElem(name=leaf)]
        update = gnmi.Update(path=gnmi.Path(elem=steps), val=gnmi.TypedValue(**value))
        return gnmi.Notification(update=[update])

    async def Get(self, request, context):
        if self.fault == "get":
            await context.abort(grpc.StatusCode.PERMISSION_DENIED, "not for you")
        return gnmi.GetResponse(notification=[self.notification("ifindex", uint_val=CORE)])

    async def Subscribe(self, requests, context):
        if not self.fault:
            yield gnmi.SubscribeResponse(update=self.notification("oper-status", string_val="DOWN"))
            yield gnmi.SubscribeResponse(sync_response=True)
            await until(lambda: self.fault)
        if self.fault == "subscribe":
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "no ON_CHANGE")


@asynccontextmanager
async def service_of(config):
    with open_store(None) as store:
        async with running_service(network_file(config), store) as service:
            yield service


def test_gnmi_errors_are_in_the_status_until_it_works_again(monkeypatch, caplog):
    stand_in = Unsteady()
    stand_in.fault = "get"
    monkeypatch.setattr("p4mpls_switch.switch.PortStates", lambda *_: stand_in)
    monkeypatch.setattr(ports, "FIRST_RETRY_SECONDS", 0.01)
    monkeypatch.setattr(ports, "LAST_RETRY_SECONDS", 0.05)
    faults = {
        "get": "gNMI Get failed: PERMISSION_DENIED: not for you",
        "subscribe": "gNMI Subscribe failed: UNIMPLEMENTED: no ON_CHANGE",
        "end": "the switch ended the gNMI subscription",
    }

    async def main():
        async with service_of(switch()) as service:
            agent = service.agent("s")

            def now():
                row = status.summary(agent)
                return row["gnmi"], row["trouble"], agent.slow_path.paths.ports, row["in_sync"]

            for stand_in.fault, words in faults.items():
                failing = "failing", f"paths do not follow ports: {words}", {}, True
                await until(lambda failing=failing: now() == failing)
                await until(lambda words=words: words in caplog.text)
                stand_in.fault = None
                await until(lambda: now() == ("following", None, {CORE: False}, True))

    loops.run(main())


def test_a_switch_without_gnmi_is_no_trouble(monkeypatch):
    monkeypatch.setattr("p4mpls_switch.switch.PortStates", lambda *_: gnmi_grpc.gNMIServicer())

    async def main():
        async with service_of(switch()) as service:
            await until(lambda: status.summary(service.agent("s"))["gnmi"] == "absent")
            return (await status.of_network(service, None))["switches"][0]

    found = loops.run(main())
    assert (found["trouble"], found["losses"], found["ports"][0]["lost"]) == (None, [], None)


@needs_bmv2
def test_bmv2_says_that_it_has_no_gnmi(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bm")
    address = f"unix:{folder}/s"
    file = write_switches(folder / "n.json", s=at(address, switch(), target="bmv2"))
    with switch_process("bmv2", address, {}, folder / "s.log"), Controller(file) as api:
        wait_for(lambda: api.status()["gnmi"] == "absent", "the answer")
        assert api.status()["trouble"] is None


def test_the_breakers_and_an_agent_start_again_and_their_failure_is_seen(monkeypatch, caplog):
    monkeypatch.setattr(tasks, "FIRST_RESTART_SECONDS", 0.01)
    monkeypatch.setattr(fleet, "RESTART_SECONDS", 0.01)
    samples, runs, run = [], [], Agent.run

    async def sample(self):
        samples.append(self)
        if len(samples) < 3:
            raise KeyError("gone")

    async def run_but_not_at_first(self):
        runs.append(self)
        if len(runs) == 1:
            raise asyncio.CancelledError  # As a call does whose channel is closed under it.
        await run(self)

    monkeypatch.setattr(breaker.Breakers, "_sample", sample)
    monkeypatch.setattr(Agent, "run", run_but_not_at_first)

    async def main():
        with server.listen(("127.0.0.1", 0)) as listener:
            async with service_of(switch()) as service, server.serving(service, [listener]):
                await until(lambda: len(samples) > 2 and service.agent("s").in_sync)
        return await status.of_network(service, None)

    found = loops.run(main())
    assert {row["task"]: (row["count"], row["error"]) for row in found["failed_tasks"]} == {
        "the circuit breakers": (2, "KeyError: 'gone'"),
        "the agent of s": (1, "CancelledError"),
    }
    assert b'task_failures_total{task="the circuit breakers"} 2' in metrics.exposition(found)
    assert "the circuit breakers failed, and starts again" in caplog.text


def test_a_task_that_nothing_awaits_is_reported_unless_it_was_stopped():
    async def fail(error):
        raise error

    async def main():
        supervisor = tasks.Supervisor()
        started = [
            supervisor.start("fails", fail(OSError("disk"))),
            supervisor.start("loses its call", fail(asyncio.CancelledError())),
            supervisor.start("finishes", asyncio.sleep(0)),
            supervisor.keep_running("is stopped", asyncio.Event().wait),
        ]
        await asyncio.sleep(0)
        started[-1].cancel()
        await asyncio.wait(started)
        return set(supervisor.failures)

    assert loops.run(main()) == {"fails", "loses its call"}


@pytest.fixture
def cable():
    ends = "st-near", "st-far"
    subprocess.run(["ip", "link", "add", ends[0], "type", "veth", "peer", ends[1]], check=True)
    try:
        for end in ends:
            subprocess.run(["ip", "link", "set", end, "addrgenmode", "none", "up"], check=True)
        yield ends
    finally:
        subprocess.run(["ip", "link", "del", ends[0]], check=True)


@needs_own_network
@needs_namespaces
@pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to make a veth")
def test_e11_lost_frames_are_shown_by_port_and_cause(tmp_path_factory, cable):
    folder = tmp_path_factory.mktemp("lost")
    address = f"unix:{folder}/s"
    file = write_switches(folder / "n.json", s=at(address, switch()))
    with switch_process("builtin", address, {CORE: cable[0]}, folder / "s.log"):
        wait_for((folder / "s").exists, "the switch")
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as wire:
            wire.bind((cable[1], 0))
            for _ in range(3):
                wire.send(b"\2" * 60)
        wait_for(lambda: "no-pipeline" in (folder / "s.log").read_text(), "the frames")
        with Controller(file) as api:
            found = api.in_sync()
            assert {"port": CORE, "cause": "no-pipeline", "packets": 3} in found["losses"]
            assert {row["port"]: row["lost"] for row in found["ports"]}[CORE] == 3
            line = f'p4mpls_port_losses_total{{cause="no-pipeline",port="{CORE}",switch="s"}} 3.0'
            assert line in api.get("/metrics")
            text = show.table("losses", show.rows(Client(api.url), "losses", None))
            assert ["s", str(CORE), "no-pipeline", "3"] in map(str.split, text.splitlines())

            assert api.status()["tunnels"][0]["health"] == "ok"
            subprocess.run(["ip", "link", "set", cable[1], "down"], check=True)
            down = f"down: port {CORE} (core) is down"
            wait_for(lambda: api.status()["tunnels"][0]["health"] == down, "the port")
            assert down in show.table("tunnels", show.rows(Client(api.url), "tunnels", None))
