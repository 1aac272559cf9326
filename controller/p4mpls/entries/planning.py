"""From a network file to what one of its switches needs."""

from collections.abc import Iterator, Mapping
from ipaddress import ip_network
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.entries.guards import Endpoint
from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.network import P4Runtime, Switch
from p4mpls.model.targets import is_hardware
from p4mpls.p4runtime.pipeline import Pipeline, pipeline_for
from p4mpls.system.pem import read_pem


def plan_switch(file: NetworkFile, name: str) -> tuple[Plan, Pipeline]:
    """Raises P4mplsError if the pipeline cannot be read, or the switch does not fit it."""
    switch = file.network.switches.get(name) or file.switch(name)
    try:
        pipeline = pipeline_for(switch.p4runtime, file.path)
        return Plan(file.ribs.switches[name], pipeline.sizes, file.ribs.endpoints), pipeline
    except P4mplsError as error:
        raise P4mplsError(f"{file.path}: switches.{name}: {error}") from None


def endpoints(switches: Mapping[str, Switch]) -> Iterator[Endpoint]:
    for switch in switches.values():
        for tunnel in switch.tunnels.values():
            yield from (ip_network(tunnel.local), tunnel.remote)
            if tunnel.other_port:
                yield tunnel.other_port


def usable_connection(name: str, connection: P4Runtime, network_file: Path) -> P4Runtime:
    """With its files' names made whole. Raises P4mplsError if it lacks what connecting needs."""
    if connection.address is None:
        raise P4mplsError(f"switch {name!r} needs p4runtime: {{address: HOST:PORT}}")
    if is_hardware(connection.target) and connection.pipeline is None:
        raise P4mplsError(
            f"switch {name!r} needs p4runtime: {{pipeline: FOLDER}},"
            " with a folder that `make tofino` wrote"
        )
    if connection.tls is None:
        return connection
    files = {key: str(network_file.parent / each) for key, each in connection.tls if each}
    for each in files.values():
        read_pem(each)
    return connection.model_copy(update={"tls": connection.tls.model_copy(update=files)})
