"""A whole network in memory: built-in switches on cables, with a controller and its REST API."""

import asyncio
import json
import tempfile
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from functools import partial
from pathlib import Path

from p4mpls.check.load import load
from p4mpls.client.http import Client
from p4mpls.model.network import P4Runtime
from p4mpls.rest import server
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system.loops import entered_in_background
from p4mpls_switch.switch import running_switch


class Wired:
    """`carries` decides whether a frame crosses its cable. `frames` has all that were sent."""

    def __init__(self, cables):
        self._far = dict(cables) | {far: near for near, far in cables}
        self.switches, self.frames = {}, []
        self.carries = lambda switch, port, frame: True

    def deliver(self, switch, port, frame):
        self.frames.append(frame)
        if (far := self._far.get((switch, port))) and self.carries(switch, port, frame):
            asyncio.get_running_loop().call_soon(self.switches[far[0]].inject, far[1], frame)

    def call(self, *request):
        return Client(self.url, token="").call(*request)


@asynccontextmanager
async def _running(made, folder, store):
    file, given = load(folder / "net.json"), {}
    async with AsyncExitStack() as stack:
        for name in file.network.switches:
            given[name] = P4Runtime(address=f"unix:{folder}/{name}")
            switch = await stack.enter_async_context(running_switch(given[name].address))
            made.switches[name], switch.deliver = switch, partial(made.deliver, name)
        service = await stack.enter_async_context(running_service(file, store, given=given))
        made.url = server.url_of(listener := server.listen(("127.0.0.1", 0)))
        await stack.enter_async_context(server.serving(service, [listener]))
        for agent in service.fleet.agents.values():
            await asyncio.wait_for(agent.ready.wait(), 120)
        try:
            yield made
        finally:
            made.carries = lambda switch, port, frame: False


@contextmanager
def wired(switches, cables):
    """A cable is two ends, each a switch's name and a port."""
    with tempfile.TemporaryDirectory(dir="/tmp") as name, open_store(None) as store:
        Path(name, "net.json").write_text(json.dumps({"version": 1, "switches": switches}))
        with entered_in_background(_running(Wired(cables), Path(name), store)) as made:
            yield made
