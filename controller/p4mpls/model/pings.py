"""What a ping or a traceroute asks for. docs/ping.md says what each key means."""

from typing import Annotated

from pydantic import BeforeValidator

from p4mpls.model import spellings
from p4mpls.model.bgp import Distinguisher
from p4mpls.model.network import MAX_MTU
from p4mpls.model.section import Section
from p4mpls.model.values import (
    DEFAULT_VRF,
    Flag,
    Host,
    LabelStack,
    Name,
    Prefix,
    Vrf,
    integer,
    keyword,
    number,
)

MOST_PINGS = 100


class Destination(Section):
    """Where probes go: to an address by the routes of a VRF, along an LSP, or through a tunnel."""

    to: Prefix | None = None
    vrf: Vrf = DEFAULT_VRF
    lsp: Flag = False
    labels: LabelStack = ()
    tunnel: Name | None = None
    via: Host | None = None
    interface: Name | None = None
    fec: Annotated[str, keyword("generic", "ldp", "bgp", "vpn", "nil")] | None = None
    rd: Distinguisher | None = None
    source: Host | None = None
    dscp: Annotated[int, integer(0, 63), BeforeValidator(spellings.dscp)] = 0
    timeout: Annotated[float, number(0.01, 30)] = 2
    flow: Annotated[int, integer(0, 65535)] = 0

    @property
    def is_mpls(self) -> bool:
        """Whether the probes are MPLS echo requests, and not ICMP."""
        return bool(self.lsp or self.labels or self.tunnel)


class Ping(Destination):
    """A series of pings; or with `mtu`, a search for the largest that arrives."""

    count: Annotated[int, integer(1, MOST_PINGS)] = 5
    interval: Annotated[float, number(0.002, 5)] = 0.2
    size: Annotated[int, integer(32, MAX_MTU)] = 100
    ttl: Annotated[int, integer(1, 255)] = 255
    df: Flag = False
    mtu: Flag = False


class Traceroute(Destination):
    """Probes with a TTL that rises."""

    max_hops: Annotated[int, integer(1, 64)] = 30
    queries: Annotated[int, integer(1, 10)] = 3
