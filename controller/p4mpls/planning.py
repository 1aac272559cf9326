"""From a network file to what one of its switches needs."""

from collections.abc import Iterator
from ipaddress import ip_network

from p4mpls.entries.plan import Plan
from p4mpls.errors import P4mplsError
from p4mpls.model.load import NetworkFile
from p4mpls.model.routing import Routing
from p4mpls.model.values import Subnet
from p4mpls.pipeline import Pipeline, pipeline_for


def plan_switch(file: NetworkFile, name: str) -> tuple[Plan, Pipeline]:
    """Raises P4mplsError if the pipeline cannot be read, or the switch does not fit it."""
    switch = file.switch(name)
    try:
        pipeline = pipeline_for(switch.p4runtime, file.path)
        return Plan(Routing(name, switch), pipeline.sizes, _endpoints(file)), pipeline
    except P4mplsError as error:
        raise P4mplsError(f"{file.path}: switches.{name}: {error}") from None


def _endpoints(file: NetworkFile) -> Iterator[Subnet]:
    for switch in file.network.switches.values():
        for tunnel in switch.tunnels.values():
            yield from (ip_network(tunnel.local), tunnel.remote)
