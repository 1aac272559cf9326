import asyncio

import pytest

from p4mpls.model.network import P4Runtime
from p4mpls.p4runtime.codec import codec_for
from p4mpls.p4runtime.session import Disconnected, connect
from p4mpls.system import loops
from rig import switch
from support import planned

CALLS = {
    "read": lambda session: session.read_counter("port_in", [1]),
    "write": lambda session: session.write([]),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_connection_that_ends_under_another_tasks_call(tmp_path_factory, name):
    """That task learns that the switch is gone. Only one that is cancelled itself is cancelled."""
    path = tmp_path_factory.mktemp("mute") / "s"

    async def main():
        writers = []
        server = await asyncio.start_unix_server(lambda _, writer: writers.append(writer), path)
        async with connect(P4Runtime(address=f"unix:{path}"), codec_for(planned(switch())[1])) as s:
            bystander, cancelled = (asyncio.create_task(CALLS[name](s)) for _ in range(2))
            await asyncio.sleep(0.05)
            cancelled.cancel()
        outcomes = await asyncio.gather(
            bystander, cancelled, CALLS[name](s), return_exceptions=True
        )
        server.close()
        for writer in writers:
            writer.close()
        return list(map(type, outcomes))

    assert loops.run(main()) == [Disconnected, asyncio.CancelledError, Disconnected]
