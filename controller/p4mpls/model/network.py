"""The types of the network file. docs/network-file.md says what each key means."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, PlainValidator

from p4mpls.model.lab import Lab
from p4mpls.model.section import Section, built_only, keyed_by
from p4mpls.model.values import (
    DEFAULT_VRF,
    IMPLICIT_NULL,
    MAX_LABEL,
    ROUTER_ALERT,
    Address,
    Flag,
    Host,
    InterfaceAddress,
    Loopback,
    Mac,
    Many,
    Name,
    Prefix,
    Subnet,
    Text,
    Vrf,
    integer,
    is_host,
    keyword,
    read_host,
    read_integer,
    read_name,
    read_prefix,
)

MAX_PUSH = 4
MAX_MTU = 16000

TunnelType = Literal["mpls-ip", "mpls-gre", "mpls-udp", "ipip"]


def _check_stack(labels: tuple[int, ...]) -> tuple[int, ...]:
    if len(labels) > MAX_PUSH:
        raise ValueError(f"{list(labels)} has {len(labels)} labels; the most is {MAX_PUSH}")
    if labels[-1:] == (ROUTER_ALERT,):
        raise ValueError(f"{list(labels)} ends in label 1, which needs a label beneath it")
    return labels


def _check_push(labels: tuple[int, ...]) -> tuple[int, ...]:
    if IMPLICIT_NULL in labels:
        raise ValueError(f"{list(labels)} has label 3, which may appear only as swap: [3]")
    return _check_stack(labels)


def _check_swap(labels: tuple[int, ...]) -> tuple[int, ...]:
    return labels if labels == (IMPLICIT_NULL,) else _check_push(labels)


def _read_incoming_label(value: Any) -> int | str:
    return read_integer(value, 16, MAX_LABEL)


def _read_remote(value: Any) -> Subnet:
    remote = read_prefix(value)
    if remote.is_multicast:
        raise ValueError(f"{value!r} is a group, and multicast tunnels are not built yet")
    if remote.num_addresses == 1 and not is_host(remote.network_address):
        raise ValueError(f"{value!r} is not a unicast address")
    return remote


def _check_endpoint(address: str) -> str:
    if not address.startswith("unix:"):
        found = re.fullmatch(r"(?:\[[0-9a-fA-F:.]+\]|[\w.-]+):([0-9]{1,5})", address)
        if not found or not 0 < int(found[1]) < 65536:
            raise ValueError(f"{address!r} is not HOST:PORT, with a port from 1 to 65535")
    return address


Label = Annotated[int, integer(0, MAX_LABEL)]
IncomingLabel = Annotated[int, PlainValidator(_read_incoming_label)]
Port = Annotated[int, integer(0, 510)]
Mtu = Annotated[int, integer(68, MAX_MTU)]


class P4Runtime(Section):
    unbuilt_keys = ("tls",)

    address: Annotated[Text, AfterValidator(_check_endpoint)] | None = None
    device_id: Annotated[int, integer(0, 2**64 - 1)] = 1
    target: Annotated[str, keyword("builtin", "bmv2", "tofino")] = "builtin"
    pipeline: Text | None = None
    cpu_port: Port | None = None
    election_id: Annotated[int, integer(1, 2**128 - 1)] | None = None

    @property
    def punt_port(self) -> int:
        """`cpu_port`, or else the target's usual one."""
        usual = 320 if self.target == "tofino" else 255
        return usual if self.cpu_port is None else self.cpu_port


class Icmp(Section):
    rate: Annotated[int | Literal["unlimited"], integer(0, 1_000_000, "unlimited")] = 1000
    extensions: Flag = True
    transit: Annotated[str, keyword("lsp", "route")] = "lsp"


class Interface(Section):
    unbuilt_keys = ("vlan", "space")

    port: Port
    mac: Mac | None = None
    addresses: Many[InterfaceAddress] = ()
    vrf: Vrf = DEFAULT_VRF
    mtu: Mtu = 1500
    mpls: Flag = False
    boundary: Annotated[Flag, built_only(False)] = False
    neighbors: Annotated[dict[Host, Mac], keyed_by(read_host)] = {}


class Tunnel(Section):
    unbuilt_keys = ("key", "interface", "space", "rate_limit")

    type: Annotated[TunnelType, keyword("mpls-ip", "mpls-gre", "mpls-udp", "ipip")]
    local: Host
    remote: Annotated[Subnet, PlainValidator(_read_remote)]
    mtu: Mtu | None = None
    fragment: Annotated[str, keyword("never", "inner", "outer")] | None = None
    reassemble: Annotated[Flag, built_only(False)] = False
    ttl: Annotated[int, integer(1, 255, "inherit"), built_only(*range(256))] = 64
    dscp: Annotated[int | Literal["inherit"], integer(0, 63, "inherit")] = "inherit"
    qos: Annotated[str, keyword("pipe", "uniform"), built_only("pipe")] = "pipe"
    entropy: Flag = True
    udp_checksum: Flag | None = None
    checksum: Annotated[Flag, built_only(False)] = False
    sequence: Annotated[Flag, built_only(False)] = False
    vrf: Vrf = DEFAULT_VRF
    upstream: Annotated[Flag, built_only(False)] = False

    @property
    def destination(self) -> Address | None:
        """Where the tunnel sends; nowhere, if `remote` is a prefix."""
        single = self.remote.prefixlen == self.remote.max_prefixlen
        return self.remote.network_address if single else None

    @property
    def fragments(self) -> str:
        return self.fragment or ("inner" if self.type == "ipip" else "never")

    @property
    def sums_udp(self) -> bool:
        default = self.local.version == 6
        wanted = default if self.udp_checksum is None else self.udp_checksum
        return wanted and self.type == "mpls-udp"

    @property
    def overhead(self) -> int:
        """The bytes of tunnel header in each packet."""
        shim = {"mpls-udp": 8, "mpls-gre": 4}.get(self.type, 0)
        return shim + (20 if self.local.version == 4 else 40)


class NextHop(Section):
    """The keys that routes and labels share."""

    via: Host | None = None
    interface: Name | None = None
    tunnel: Name | None = None
    mtu: Mtu | None = None
    vrf: Vrf = DEFAULT_VRF

    @property
    def labels(self) -> tuple[int, ...]:
        """The labels to put on, top first, once any incoming one is off."""
        raise NotImplementedError


class Route(NextHop):
    unbuilt_keys = ("paths", "replicate", "from")

    prefix: Prefix
    push: Annotated[Many[Label], AfterValidator(_check_push)] = ()

    @property
    def labels(self) -> tuple[int, ...]:
        return self.push


class LabelEntry(NextHop):
    unbuilt_keys = ("paths", "replicate", "space", "payload")

    swap: Annotated[Many[Label], AfterValidator(_check_swap)] = ()
    pop: Flag = False

    @property
    def labels(self) -> tuple[int, ...]:
        return () if self.swap == (IMPLICIT_NULL,) else self.swap

    @property
    def ends_here(self) -> bool:
        return self.via is None and self.tunnel is None


class Switch(Section):
    unbuilt_keys = ("label_spaces",)

    p4runtime: P4Runtime = P4Runtime()
    loopbacks: Many[Loopback] = ()
    interfaces: Annotated[dict[Name, Interface], keyed_by(read_name)] = {}
    tunnels: Annotated[dict[Name, Tunnel], keyed_by(read_name)] = {}
    routes: Many[Route] = ()
    labels: Annotated[dict[IncomingLabel, LabelEntry], keyed_by(_read_incoming_label)] = {}
    ttl_mode: Annotated[str, keyword("uniform", "pipe"), built_only("uniform")] = "uniform"
    max_initially_labeled: Annotated[int, integer(0, MAX_MTU), built_only(0)] = 0
    icmp: Icmp = Icmp()


class Network(Section):
    unbuilt_keys = ("vpns",)

    version: Annotated[int, integer(1, 1)]
    switches: Annotated[dict[Name, Switch], keyed_by(read_name)]
    lab: Lab | None = None
