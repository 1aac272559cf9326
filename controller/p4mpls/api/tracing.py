"""Traces a packet through a network that is not running, and holds the result of any trace."""

from collections import Counter
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import Any, Literal, Required, TypedDict

from pydantic import ValidationError

from p4mpls.api.common import plain, switch_errors
from p4mpls.check.load import NetworkFile, explain
from p4mpls.errors import P4mplsError
from p4mpls.trace.text import describe


class Packet(TypedDict, total=False):
    """The keyword arguments of `trace`, which are the options of `p4mpls trace`."""

    src: Required[str | IPv4Address | IPv6Address]
    dst: Required[str | IPv4Address | IPv6Address]
    size: int
    ttl: int
    dscp: int | str
    df: bool
    protocol: Literal["udp", "tcp", "icmp"]
    src_port: int
    dst_port: int
    labels: list[int]


@dataclass(frozen=True)
class Trace:
    """What became of a packet, and of the ICMP errors that it caused. `str` gives it in words."""

    hops: list[dict[str, Any]]
    # False if the trace gave up, as in a loop.
    complete: bool

    def __repr__(self) -> str:
        return f"<Trace path={self.path} exits={self.exits} drops={self.drops}>"

    def __str__(self) -> str:
        return describe({"hops": self.hops, "complete": self.complete})

    @property
    def path(self) -> list[str]:
        """The switch of each hop."""
        return [hop["switch"] for hop in self.hops]

    @property
    def exits(self) -> list[tuple[str, str]]:
        """The switch and interface of each frame that leaves for no other switch."""
        return [
            (hop["switch"], sent["interface"])
            for hop in self.hops
            for sent in hop["sent"]
            if not sent["reaches"] and not sent["port_is_down"]
        ]

    @property
    def drops(self) -> dict[str, int]:
        """How many packets were dropped for each reason."""
        return dict(sum((Counter(hop["drops"]) for hop in self.hops), Counter[str]()))


def probe(switch: str, interface: str, packet: Packet) -> Any:
    """The packet as `POST /v1/trace` takes it."""
    return plain({"switch": switch, "interface": interface, **packet})


def trace(file: NetworkFile, given: Any) -> Trace:
    from p4mpls.trace import journey
    from p4mpls.trace.probe import Probe

    try:
        packet = Probe.model_validate(given)
    except ValidationError as error:
        causes = [f"{fault.key}: {fault.cause}" for fault in map(explain, error.errors())]
        raise P4mplsError("\n".join(causes)) from None
    with switch_errors():
        found = journey.trace(packet, file.ribs.switches, file.network.lab, {})
    return Trace(found["hops"], found["complete"])
