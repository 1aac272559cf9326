"""Runs a controller, with its REST API, in a background thread of the caller's process."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal, Protocol, runtime_checkable

from p4mpls.api.client import Client
from p4mpls.api.common import FileName, Target, require_choice, switch_errors
from p4mpls.api.network import Network
from p4mpls.check.load import NetworkFile
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime

log = logging.getLogger(__name__)

Side = Literal["file", "store"]


@runtime_checkable
class _Node(Protocol):
    """What is needed here of a MininetSwitch, which cannot be imported without Mininet."""

    name: str
    target: Target
    address: str
    device_id: int
    cpu_port: int

    def data_ports(self) -> dict[int, str]: ...

    def require_running(self) -> None: ...


@contextmanager
def serve(
    network: Network,
    switches: Iterable[object] = (),
    *,
    listen: tuple[str, int] = ("127.0.0.1", 0),
    state: FileName | None = None,
    prefer: Side | None = None,
    wait: bool = True,
) -> Iterator[Client]:
    """Run the controller for the length of a `with` block, and give a client of it.

    Each MininetSwitch among `switches` stands for the network's switch of its name. The others are
    reached as `p4mpls run` reaches them. The store is in memory, or in the folder `state`. With
    `wait`, the block starts once every switch is programmed.
    """
    from p4mpls.rest import server
    from p4mpls.service.controller import wait_until_ready
    from p4mpls.service.startup import running_service
    from p4mpls.service.store import open_store
    from p4mpls.system.loops import entered_in_background

    if prefer is not None:
        require_choice("prefer", prefer, Side)
    nodes = [each for each in switches if isinstance(each, _Node)]
    file, targets = network._file, {node.name: node.target for node in nodes}
    for name in file.network.switches if nodes else ():
        file = file.in_software(targets.get(name, "builtin"), name)
    given = {node.name: _connection(file, node) for node in nodes}

    def require_running() -> None:
        for node in nodes:
            node.require_running()

    with ExitStack() as stack:
        with switch_errors():
            require_running()
            store = stack.enter_context(open_store(None if state is None else Path(state)))
            listener = stack.enter_context(server.listen(listen))
            starting = entered_in_background(running_service(file, store, prefer, given))
            service = stack.enter_context(starting)
            stack.enter_context(entered_in_background(server.serving(service, [listener])))
            if wait:
                wait_until_ready(service.fleet.agents, require_running)
        yield Client(server.url_of(listener))


def _connection(file: NetworkFile, node: _Node) -> P4Runtime:
    """How the controller reaches a Mininet switch, once that is found to match the network's."""
    switch = file.switch(node.name)
    written = switch.p4runtime
    if node.cpu_port != written.punt_port:
        raise P4mplsError(
            f"{node.name} has cpu_port={node.cpu_port} in Mininet, "
            f"and {written.punt_port} in {file.path}"
        )
    for name, interface in switch.interfaces.items():
        if interface.port not in node.data_ports():
            log.warning("%s: %s is on port %d, which has no link", node.name, name, interface.port)
    own = {"address": node.address, "target": node.target, "device_id": node.device_id}
    return written.model_copy(update=own)
