"""The types of the network file. docs/network-file.md says what each key means."""

import re
from collections.abc import Iterator, Sized
from functools import cached_property
from typing import Annotated, Any, Literal, TypeVar

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from pydantic.json_schema import SkipJsonSchema

from p4mpls.model import spellings, values
from p4mpls.model.bfd import MaybeBfd
from p4mpls.model.bgp import BgpSessions, Distinguisher
from p4mpls.model.lab import Lab, split_end
from p4mpls.model.quoting import quoted
from p4mpls.model.section import Described, keyed_by, read_in_bulk
from p4mpls.model.security import Dtls, Esp, Framing, as_esp, written_out
from p4mpls.model.service_port import ServicePort
from p4mpls.model.targets import CHIPS, usual_cpu_port
from p4mpls.model.values import (
    DEFAULT_VRF,
    IMPLICIT_NULL,
    MAX_LABEL,
    ROUTER_ALERT,
    Address,
    Dscp,
    FileName,
    Flag,
    GreKey,
    Host,
    InterfaceAddress,
    LabelStack,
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
    number,
    read_description,
    read_host,
    read_host_or_group,
    read_integer,
    read_name,
    read_prefix,
    text_of,
)

MAX_PUSH = 8
MPLS_PORT, DTLS_PORT = 6635, 6636
MAX_MTU = 16000
MAX_PATHS = 64
MAX_BRANCHES = 256
# RFC 2516 7: PPPoE's header and PPP's protocol, and the most that is left for a packet.
PPPOE_BYTES, MAX_PPP_MTU = 8, 1492

S = TypeVar("S", bound=Sized)

TunnelType = Literal["mpls-ip", "mpls-gre", "mpls-udp", "ipip", "gre"]


def _check_stack(labels: tuple[int, ...]) -> tuple[int, ...]:
    if len(labels) > MAX_PUSH:
        raise ValueError(f"{quoted(list(labels))} has {len(labels)} labels; the most is {MAX_PUSH}")
    if labels[-1:] == (ROUTER_ALERT,):
        raise ValueError(f"{quoted(list(labels))} ends in label 1, which needs a label beneath it")
    return labels


def _check_push(labels: tuple[int, ...]) -> tuple[int, ...]:
    if len(labels) == 1 and labels[0] > IMPLICIT_NULL:
        return labels
    if IMPLICIT_NULL in labels:
        raise ValueError(f"{quoted(list(labels))} has label 3, which may appear only as swap: [3]")
    return _check_stack(labels)


def _check_swap(labels: tuple[int, ...]) -> tuple[int, ...]:
    return labels if labels == (IMPLICIT_NULL,) else _check_push(labels)


def read_incoming_label(value: Any) -> int | str:
    return read_integer(value, 16, MAX_LABEL)


def _read_remote(value: Any) -> Subnet:
    remote = read_prefix(value)
    if remote.is_multicast:
        if remote.num_addresses != 1:
            raise ValueError(f"{quoted(value)} is a range of groups; a tunnel sends to one")
    elif remote.num_addresses == 1 and not is_host(remote.network_address):
        raise ValueError(f"{quoted(value)} is not a unicast address")
    return remote


def _check_initial_size(size: int) -> int:
    if 0 < size < 68:
        raise ValueError(f"{size} is not 0, or from 68 to {MAX_MTU}")
    return size


def _read_vlan(value: Any) -> int | str | tuple[int | str, ...]:
    tags = value if isinstance(value, list | tuple) else [value]
    if not 0 < len(tags) <= 2:
        raise ValueError(f"the list has {len(tags)} tags; give one, or [OUTER, INNER]")
    ids = tuple(read_integer(tag, 1, 4094) for tag in tags)
    return ids if len(ids) == 2 else ids[0]


def _between_1_and(most: int) -> AfterValidator:
    def check(items: S) -> S:
        if not 0 < len(items) <= most:
            raise ValueError(f"the list has {len(items)} entries, and needs 1 to {most}")
        return items

    return AfterValidator(check)


def _check_endpoint(address: str) -> str:
    if not (address.startswith("unix:") and address.isprintable() and len(address) < 256):
        found = re.fullmatch(r"(?:\[[0-9a-fA-F:.]{1,45}\]|[\w.-]{1,254}):([0-9]{1,5})", address)
        if not found or not 0 < int(found[1]) < 65536:
            raise ValueError(f"{quoted(address)} is not HOST:PORT, with a port from 1 to 65535")
    return address


Label = values.Label
IncomingLabel = Annotated[int, PlainValidator(read_incoming_label)]
Port = Annotated[int, integer(0, 510)]
Mtu = Annotated[int, integer(68, MAX_MTU)]
_VlanId = Annotated[int, Field(ge=1, le=4094)]
Vlan = Annotated[
    int | tuple[int, int],
    PlainValidator(_read_vlan, _VlanId | Annotated[list[_VlanId], Field(max_length=2)]),
]
Weight = Annotated[int, integer(1, 65535)]
MaybeEsp = Annotated[Esp | None, BeforeValidator(as_esp, Esp | Literal["auto"])]


class Tls(Described):
    """The PEM files that secure a P4Runtime connection."""

    ca: FileName
    cert: FileName | None = None
    key: FileName | None = None


class P4Runtime(Described):
    """How to reach a switch, and which pipeline it takes."""

    address: Annotated[Text, AfterValidator(_check_endpoint)] | None = None
    device_id: Annotated[int, integer(0, 2**64 - 1)] = 1
    target: Annotated[str, keyword("builtin", "bmv2", *CHIPS)] = "builtin"
    pipeline: FileName | None = None
    cpu_port: Port | None = None
    election_id: Annotated[int, integer(1, 2**128 - 1)] | None = None
    tls: Tls | None = None

    @property
    def punt_port(self) -> int:
        """`cpu_port`, or else the target's usual one."""
        return usual_cpu_port(self.target) if self.cpu_port is None else self.cpu_port


class Icmp(Described):
    """How a switch sends ICMP errors."""

    rate: Annotated[int | Literal["unlimited"], integer(0, 1_000_000, "unlimited")] = 1000
    extensions: Flag = True
    transit: Annotated[str, keyword("lsp", "route")] = "lsp"


class Ppp(Described):
    """The settings of an interface that is a PPPoE link."""

    role: Annotated[str, keyword("client", "server")]
    service: Name | None = None
    keepalive: Annotated[int, integer(0, 3600)] = 1


def _as_ppp(value: Any) -> Any:
    return {"role": value} if isinstance(value, str) else value


class Interface(Described):
    """A port, or a VLAN on one. It is routed, unless it has a pseudowire."""

    port: Port
    enabled: Flag = True
    vlan: Vlan | None = None
    mac: Mac | None = None
    addresses: Many[InterfaceAddress] = ()
    unnumbered: Flag = False
    vrf: Vrf = DEFAULT_VRF
    mtu: Mtu = 1500
    mpls: Flag = False
    space: Name | None = None
    boundary: Flag = False
    tcp_mss: Annotated[int | Literal["auto"], integer(64, 65495, "auto")] | None = None
    neighbors: Annotated[dict[Host, Mac], keyed_by(read_host)] = {}
    ppp: Annotated[Ppp, BeforeValidator(_as_ppp, Ppp | Literal["client", "server"])] | None = None
    pseudowire: "Pseudowire | None" = None

    @property
    def tags(self) -> tuple[int, ...]:
        """Its VLAN ids, outermost first."""
        return (self.vlan,) if isinstance(self.vlan, int) else self.vlan or ()

    @property
    def vlan_key(self) -> int:
        """Its tags as one number: 0 for none, and the inner id 12 bits above the outer."""
        return sum(tag << 12 * depth for depth, tag in enumerate(self.tags))

    @property
    def packet_mtu(self) -> int:
        return min(self.mtu - PPPOE_BYTES, MAX_PPP_MTU) if self.ppp else self.mtu


class Breaker(Described):
    """A circuit breaker, which shuts a tunnel that loses too much (RFC 7510 5)."""

    loss: Annotated[float, number(1, 99)] = 50
    seconds: Annotated[int, integer(2, 86400)] = 30
    packets: Annotated[int, integer(1, 10**9)] = 100
    hold: Annotated[int, integer(1, 10**7)] | None = None


class Tunnel(Described):
    """A tunnel that encapsulates from `local` to `remote`, and decapsulates the other way."""

    type: Annotated[TunnelType, keyword("mpls-ip", "mpls-gre", "mpls-udp", "ipip", "gre")]
    local: Annotated[Address, text_of(read_host_or_group, "10.255.0.1")]
    remote: Annotated[Subnet, text_of(_read_remote, "10.255.0.2")]
    enabled: Flag = True
    underlay: Vrf = DEFAULT_VRF
    mtu: Mtu | None = None
    fragment: Annotated[str, keyword("never", "inner", "outer")] | None = None
    reassemble: Flag = False
    probe_mtu: Flag = False
    ttl: Annotated[int | Literal["inherit"], integer(1, 255, "inherit")] = 64
    dscp: Dscp = "inherit"
    qos: Annotated[str, keyword("pipe", "uniform")] = "pipe"
    entropy: Flag = True
    udp_checksum: Flag | None = None
    udp_port: Annotated[int, integer(1, 65535)] = MPLS_PORT
    key: GreKey | None = None
    checksum: Flag = False
    sequence: Flag = False
    vrf: Vrf = DEFAULT_VRF
    interface: Name | None = None
    upstream: Flag | None = None
    space: Name | None = None
    rate_limit: Annotated[float, number(0.001, 10_000_000, spellings.megabits)] | None = None
    breaker: Breaker | None = None
    bfd: MaybeBfd = None
    esp: MaybeEsp = None
    dtls: Annotated[Dtls | None, BeforeValidator(written_out, Dtls)] = None

    @cached_property
    def destination(self) -> Address | None:
        """Where the tunnel sends; nowhere, if `remote` is a prefix or `local` a group."""
        single = self.remote.prefixlen == self.remote.max_prefixlen
        return self.remote.network_address if single and not self.local.is_multicast else None

    @property
    def receives(self) -> bool:
        return not self.remote.is_multicast

    @property
    def has_group(self) -> bool:
        return self.local.is_multicast or self.remote.is_multicast

    @property
    def is_upstream(self) -> bool:
        """RFC 7510 4: to a group, labels are upstream-assigned unless it is known otherwise."""
        default = self.type == "mpls-udp" and self.has_group
        return default if self.upstream is None else self.upstream

    @property
    def carries_ip(self) -> bool:
        """Whether it takes IP packets with no labels."""
        return self.type in ("ipip", "gre")

    @property
    def is_gre(self) -> bool:
        return self.type in ("mpls-gre", "gre")

    @property
    def other_port(self) -> int:
        """Its UDP destination port, or 0 if that is the usual one."""
        return 0 if self.udp_port == MPLS_PORT else self.udp_port

    @property
    def carrier(self) -> tuple[str, int]:
        """The type and UDP port by which a tail knows its packets. Both GRE types look alike."""
        return "mpls-gre" if self.is_gre else self.type, self.udp_port

    @property
    def fragments(self) -> str:
        """`fragment` or its default. In `gre`, labelled packets have the default `never`."""
        return self.fragment or ("inner" if self.carries_ip else "never")

    @property
    def sums_udp(self) -> bool:
        default = self.local.version == 6
        wanted = default if self.udp_checksum is None else self.udp_checksum
        return wanted and self.type == "mpls-udp"

    @property
    def security(self) -> Esp | Dtls | None:
        return self.esp or self.dtls

    @property
    def framing(self) -> Framing:
        """All that the tunnel puts around a labelled packet; for ipip, around the inner one."""
        ip = 20 if self.local.version == 4 else 40
        gre = 4 * (1 + self.checksum + (self.key is not None) + self.sequence)
        shim = {"mpls-udp": 8, "mpls-gre": gre, "gre": gre}.get(self.type, 0)
        around, trailer, block = self.security.framing if self.security else Framing()
        if self.esp:  # GRE's header is encrypted too.
            return Framing(ip + around, trailer + shim, block)
        return Framing(ip + shim + around, trailer, block)


class Recursive(Described):
    """A next hop that is wherever the best route to an address leads."""

    address: Host
    vrf: Vrf | None = None


def _as_recursive(value: Any) -> Any:
    if value is True or (type(value) is str and value.strip().lower() in ("true", "yes", "on")):
        raise ValueError("it is no flag; give the address here, and no via")
    return {"address": value} if isinstance(value, str) else value


class NextHop(Described):
    """The keys that routes, labels, paths and branches share."""

    via: Host | None = None
    interface: Name | None = None
    onlink: Flag = False
    tunnel: Name | None = None
    recursive: Annotated[Recursive, BeforeValidator(_as_recursive, Recursive | str)] | None = None
    mtu: Mtu | None = None
    bfd: MaybeBfd = None

    @classmethod
    def _in_plain_form(cls, data: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
        return spellings.zone(data, causes)

    @property
    def labels(self) -> tuple[int, ...]:
        """The labels to put on, top first, once any incoming one is off."""
        raise NotImplementedError


class Pushing(NextHop):
    """A route's next hop, with the labels that it pushes."""

    push: Annotated[LabelStack, AfterValidator(_check_push)] = ()

    @property
    def labels(self) -> tuple[int, ...]:
        return self.push


class Swapping(NextHop):
    """An incoming label's next hop, with its swap or pop."""

    swap: Annotated[LabelStack, AfterValidator(_check_swap)] = ()
    pop: Flag = False

    @property
    def labels(self) -> tuple[int, ...]:
        return () if self.swap == (IMPLICIT_NULL,) else self.swap


class RoutePath(Pushing):
    """One path of a route's ECMP group."""

    weight: Weight = 1
    backup: Flag = False


class RouteBranch(Pushing):
    """One branch of a multicast route."""

    upstream: Flag = False


class LabelPath(Swapping):
    """One path of an incoming label's ECMP group."""

    weight: Weight = 1
    backup: Flag = False


class LabelBranch(Swapping):
    """One branch of a multicast label."""

    upstream: Flag = False


class Route(Pushing):
    """What becomes of IP packets for one prefix in one VRF."""

    prefix: Prefix
    vrf: Vrf = DEFAULT_VRF
    paths: Annotated[Many[RoutePath], _between_1_and(MAX_PATHS)] = ()
    replicate: Annotated[Many[RouteBranch], _between_1_and(MAX_BRANCHES)] = ()
    source: Name | None = Field(default=None, alias="from")
    drop: Annotated[str, keyword("blackhole", "unreachable", "prohibit")] | None = None
    lookup: Vrf | None = None

    @classmethod
    def _in_plain_form(cls, data: dict[str, Any], causes: dict[Any, str]) -> dict[str, Any]:
        data = spellings.default_route(data, causes)
        return spellings.zone(data, causes) if "via" in data else data

    @property
    def hops(self) -> tuple[Pushing, ...]:
        return self.paths or self.replicate or (() if self.drop or self.lookup else (self,))


class LabelEntry(Swapping):
    """What becomes of packets with one incoming label."""

    vrf: Vrf = DEFAULT_VRF
    space: Name | None = None
    payload: Annotated[str, keyword("ip", "opaque")] = "ip"
    secured: Flag = False
    # The tunnels that may bring a secured label. None is any that is secured.
    senders: Annotated[Many[Name] | None, BeforeValidator(written_out)] = Field(None, alias="from")
    paths: Annotated[Many[LabelPath], _between_1_and(MAX_PATHS)] = ()
    replicate: Annotated[Many[LabelBranch], _between_1_and(MAX_BRANCHES)] = ()

    @property
    def hops(self) -> tuple[Swapping, ...]:
        return self.paths or self.replicate or (() if self.ends_here else (self,))

    @property
    def ends_here(self) -> bool:
        has_hop = self.tunnel or self.via or self.interface or self.recursive
        return not (has_hop or self.paths or self.replicate)


class Pseudowire(Pushing):
    """Where an interface's frames are sent, and the label under which the far end's come."""

    label: IncomingLabel
    paths: Annotated[Many[RoutePath], _between_1_and(MAX_PATHS)] = ()
    control_word: Flag = True
    flow_label: Flag = False
    secured: Flag = False
    senders: Annotated[Many[Name] | None, BeforeValidator(written_out)] = Field(None, alias="from")


Interface.model_rebuild()
read_in_bulk(Route, LabelEntry)

LabelTable = Annotated[dict[IncomingLabel, LabelEntry], keyed_by(read_incoming_label)]


class LabelSpace(dict[int, LabelEntry]):
    """The labels of a label space that has a description."""

    def __init__(self, description: str, labels: dict[int, LabelEntry] | None = None) -> None:
        super().__init__(labels or {})
        self.description = description


def description_of(space: dict[int, LabelEntry]) -> str:
    return space.description if isinstance(space, LabelSpace) else ""


def _read_space(data: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Beside its labels, a space may have the key `description`."""
    for key in data if isinstance(data, dict) else ():
        if str(key).strip().lower() == "description":
            labels = handler({label: entry for label, entry in data.items() if label != key})
            return LabelSpace(read_description(data[key]), labels)
    return handler(data)


_Space = Annotated[LabelTable, WrapValidator(_read_space)]


class VrfSettings(Described):
    """What a VRF has beside its interfaces and routes."""

    loopbacks: Many[Loopback] = ()
    rd: Distinguisher | None = None
    imports: Many[Distinguisher] = Field(default=(), alias="import")
    exports: Many[Distinguisher] = Field(default=(), alias="export")
    label: IncomingLabel | None = None


def _no_remote(value: Any) -> None:
    raise ValueError("each route's next hop is the remote; list those that may be in remotes")


class BgpTunnel(Tunnel):
    """The pattern for the tunnels that BGP makes. It has no `remote`."""

    type: Annotated[TunnelType, keyword("mpls-ip", "mpls-gre", "mpls-udp")]
    local: Host
    remote: SkipJsonSchema[Annotated[Any, PlainValidator(_no_remote)]] = None

    @property
    def has_group(self) -> bool:
        return False


class Bgp(BgpSessions):
    """A switch's BGP speaker, its peers, and the tunnels that their routes get."""

    tunnel: BgpTunnel | None = None


class Switch(Described):
    """All that one switch is configured with."""

    p4runtime: P4Runtime = P4Runtime()
    loopbacks: Many[Loopback] = ()
    vrfs: Annotated[dict[Vrf, VrfSettings], keyed_by(values.read_vrf)] = {}
    interfaces: Annotated[dict[Name, Interface], keyed_by(read_name)] = {}
    tunnels: Annotated[dict[Name, Tunnel], keyed_by(read_name)] = {}
    routes: Many[Route] = ()
    labels: LabelTable = {}
    label_spaces: Annotated[dict[Name, _Space], keyed_by(read_name)] = {}
    ttl_mode: Annotated[str, keyword("uniform", "pipe")] = "uniform"
    max_initially_labeled: Annotated[
        int, integer(0, MAX_MTU), AfterValidator(_check_initial_size)
    ] = 0
    icmp: Icmp = Icmp()
    bgp: Bgp | None = None
    secured_rate: Annotated[int, integer(1, 1_000_000)] | None = None
    service_port: ServicePort | None = None

    def all_labels(self) -> Iterator[tuple[str | None, int, LabelEntry]]:
        """Every label entry, with its space, which is None for the switch's own."""
        yield from ((None, label, entry) for label, entry in self.labels.items())
        for space, table in self.label_spaces.items():
            yield from ((space, label, entry) for label, entry in table.items())


class Site(Described):
    """One switch of a VPN, and the address at which its tunnels end."""

    switch: Name
    local: Host | None = None


def _as_site(value: Any) -> Any:
    return {"switch": value} if isinstance(value, str | int) else value


class Joining(Described):
    """What a VPN or a pseudowire asks of the tunnels that are made for it."""

    type: TunnelType
    esp: MaybeEsp = None
    mtu: Mtu | None = None
    fragment: Annotated[str, keyword("never", "inner", "outer")] | None = None
    reassemble: Flag | None = None
    probe_mtu: Flag | None = None
    ttl: Annotated[int | Literal["inherit"], integer(1, 255, "inherit")] | None = None
    dscp: Dscp | None = None
    qos: Annotated[str, keyword("pipe", "uniform")] | None = None
    entropy: Flag | None = None
    udp_checksum: Flag | None = None
    udp_port: Annotated[int, integer(1, 65535)] | None = None
    key: GreKey | None = None
    checksum: Flag | None = None
    sequence: Flag | None = None

    @property
    def tunnel_keys(self) -> dict[str, Any]:
        """The keys that it gives for its tunnels, beyond `type` and `esp`."""
        keys = Joining.model_fields.keys() - {"description", "type", "esp"}
        return {key: value for key, value in self if key in keys and value is not None}


class Vpn(Joining):
    """A full mesh that joins the VRF of one name on several switches."""

    type: Annotated[TunnelType, keyword("mpls-ip", "mpls-gre", "mpls-udp", "ipip")]
    sites: Many[Annotated[Site, BeforeValidator(_as_site, Site | str)]]


class CircuitEnd(Described):
    """One end of a pseudowire: an interface, and the address at which its tunnel ends."""

    switch: Name
    interface: Name
    local: Host | None = None


def _as_end(value: Any) -> Any:
    if isinstance(value, dict | CircuitEnd):
        return value
    if not isinstance(value, str) or not all(parts := split_end(value)):
        raise ValueError(f"{quoted(value)} is not SWITCH.INTERFACE, or {{switch, interface}}")
    return dict(zip(("switch", "interface"), parts, strict=True))


class Wire(Joining):
    """A pseudowire between two interfaces of two switches, with its tunnels and labels implied."""

    type: Annotated[TunnelType, keyword("mpls-ip", "mpls-gre", "mpls-udp")]
    ends: Many[Annotated[CircuitEnd, BeforeValidator(_as_end, CircuitEnd | str)]]
    control_word: Flag = True
    flow_label: Flag = False


class Network(Described):
    """A whole network file: its switches, its VPNs and pseudowires, and any lab."""

    version: Annotated[int, integer(1, 1)]
    switches: Annotated[dict[Name, Switch], keyed_by(read_name)]
    vpns: Annotated[dict[Name, Vpn], keyed_by(read_name)] = {}
    pseudowires: Annotated[dict[Name, Wire], keyed_by(read_name)] = {}
    lab: Lab | None = None
