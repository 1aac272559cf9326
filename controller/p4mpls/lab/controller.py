"""A lab's controller, which the prompt can stop and start while the switches go on forwarding."""

import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from p4mpls.check.load import NetworkFile
from p4mpls.model.network import P4Runtime
from p4mpls.service.agent import Agent
from p4mpls.service.startup import running_service
from p4mpls.service.store import Store
from p4mpls.system.loops import entered_in_background


class LabController:
    """The service and its REST server. Only the store lasts from one start to the next.

    REST is served on `outside`, and at the same address inside the lab. `on_agents` is told of
    the agents at each start.
    """

    def __init__(
        self,
        file: NetworkFile,
        store: Store,
        given: Mapping[str, P4Runtime],
        outside: socket.socket | None,
        on_agents: Callable[[dict[str, Agent]], None],
    ) -> None:
        self._file, self._store, self._given = file, store, given
        self._outside, self._on_agents = outside, on_agents
        self._running: ExitStack | None = None
        self.agents: dict[str, Agent] = {}

    @property
    def is_running(self) -> bool:
        return self._running is not None

    def start(self) -> None:
        if self._running:
            return
        with ExitStack() as stack:
            started = running_service(self._file, self._store, "store", self._given)
            service = stack.enter_context(entered_in_background(started))
            if self._outside:
                from p4mpls.rest import server

                # The server closes its listeners.
                listeners = [self._outside.dup(), server.listen(self._outside.getsockname())]
                stack.enter_context(entered_in_background(server.serving(service, listeners)))
            self._running = stack.pop_all()
        self.agents = service.fleet.agents
        self._on_agents(self.agents)

    def stop(self) -> None:
        running, self._running = self._running, None
        if running:
            running.close()
