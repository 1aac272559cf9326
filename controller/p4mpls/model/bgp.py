"""The network file's `bgp`, and a VRF's keys for it. docs/bgp.md says what each means."""

import re
from ipaddress import IPv4Address
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from p4mpls.model import spellings
from p4mpls.model.bfd import MaybeBfd
from p4mpls.model.quoting import quoted
from p4mpls.model.section import Described, Section, keyed_by
from p4mpls.model.values import (
    DEFAULT_VRF,
    Address,
    FileName,
    Flag,
    Many,
    Name,
    Prefix,
    Text,
    Vrf,
    integer,
    read_address,
    read_host,
    read_integer,
    read_name,
    text_of,
)

BGP_PORT = 179
_AS_TRANS = 23456


class Family(NamedTuple):
    """An address family: its IP version, and whether its routes have labels and an RD."""

    version: int
    has_labels: bool = False
    is_vpn: bool = False


FAMILIES = {
    "ipv4": Family(4),
    "ipv6": Family(6),
    "ipv4-labeled": Family(4, True),
    "ipv6-labeled": Family(6, True),
    "vpnv4": Family(4, True, True),
    "vpnv6": Family(6, True, True),
}
_FAMILY_NAMES = {
    spellings.bare(form.format(version)): plain.format(version)
    for version in (4, 6)
    for plain, forms in {
        "ipv{}": ("ipv{}", "ipv{}-unicast"),
        "vpnv{}": ("vpnv{}", "vpn{}", "vpn-ipv{}", "ipv{}-vpn", "vpnv{}-unicast"),
        "ipv{}-labeled": (
            *("ipv{}-labeled", "ipv{}-labelled", "ipv{}-mpls", "ipv{}-lu"),
            *("ipv{}-labeled-unicast", "ipv{}-labelled-unicast"),
        ),
    }.items()
    for form in forms
}


def _read_family(value: Any) -> str:
    if family := _FAMILY_NAMES.get(spellings.bare(str(value).strip().lower())):
        return family
    raise ValueError(f"{quoted(value)} is not one of {', '.join(FAMILIES)}")


def read_as(value: Any) -> int:
    """A plain number, or two halves with a dot between them (RFC 5396)."""
    halves = re.fullmatch(r"([0-9]{1,5})\.([0-9]{1,5})", str(value).strip())
    if halves and isinstance(value, str) and max(map(int, halves.groups())) < 65536:
        value = int(halves[1]) << 16 | int(halves[2])
    if (number := int(read_integer(value, 1, 2**32 - 2))) == _AS_TRANS:
        raise ValueError(f"{number} is reserved, as the stand-in for an AS of four bytes")
    return number


def read_distinguisher(value: Any) -> str:
    """A route distinguisher or a route target, in its plain form (RFC 4364 4.2)."""
    text = str(value).strip()
    owner, _, number = re.sub("(?i)^(target|rt):", "", text).partition(":")
    try:
        if owner.count(".") == 3:
            return f"{IPv4Address(owner)}:{read_integer(number, 0, 65535)}"
        system = 0 if owner == "0" else read_as(owner)
        return f"{system}:{read_integer(number, 0, 2**32 - 1 if system < 65536 else 65535)}"
    except ValueError:
        raise ValueError(
            f"{quoted(text)} is neither AS:NUMBER nor IPV4:NUMBER; the number goes up to 65535,"
            " or to 4294967295 after an AS below 65536"
        ) from None


def _read_peer_address(value: Any) -> Address:
    """A peer may run on the controller's own machine."""
    if (address := read_address(value)).is_link_local and address.version == 6:
        raise ValueError(f"{quoted(value)} is link-local; a session needs a routable address")
    return address if address.is_loopback else read_host(value)


def _read_router_id(value: Any) -> Address:
    if (address := read_address(value)).version != 4 or not int(address):
        raise ValueError(f"{quoted(value)} is not an IPv4 address other than 0.0.0.0")
    return address


def _check_variable(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z_]\w{0,254}", name, re.ASCII):
        raise ValueError("this is not an environment variable's name")
    return name


def _no_password(value: Any) -> Any:
    """No error may quote the value, which may be the password itself."""
    keys = [str(key).strip().lower() for key in value] if isinstance(value, dict) else None
    if not isinstance(value, Password) and keys not in (["file"], ["env"]):
        raise ValueError("give {file: NAME} or {env: NAME}, and never the password itself")
    return value


AsNumber = Annotated[int, PlainValidator(read_as, Annotated[int, Field(ge=1, le=2**32 - 2)])]
Distinguisher = Annotated[str, text_of(read_distinguisher, "65000:100")]
_PeerAddress = Annotated[Address, text_of(_read_peer_address, "192.0.2.9")]
_TcpPort = Annotated[int, integer(1, 65535)]


class Password(Section):
    """Where to read a session's TCP-MD5 password."""

    file: FileName | None = None
    env: Annotated[Text, AfterValidator(_check_variable)] | None = None


class BgpPeer(Described):
    """A router that the switch has a BGP session with."""

    address: _PeerAddress
    asn: AsNumber = Field(alias="as")
    port: _TcpPort = BGP_PORT
    vrf: Vrf | None = None
    enabled: Flag = True
    families: Many[Annotated[str, text_of(_read_family, "vpnv4")]] = ()
    local: _PeerAddress | None = None
    passive: Flag = False
    multihop: Annotated[int, integer(1, 255)] = 1
    hold_time: Annotated[int, integer(3, 65535)] = 90
    password: Annotated[Password | None, BeforeValidator(_no_password, Password)] = None
    accept: Many[Prefix] | None = None
    announce: Many[Prefix] | None = None
    max_prefixes: Annotated[int, integer(1, 2**32 - 1)] | None = None
    as_override: Flag = False
    bfd: MaybeBfd = None

    @property
    def spoken(self) -> tuple[str, ...]:
        """`families`, or else the usual ones."""
        usual = ("vpnv4", "vpnv6") if self.vrf is None else ("ipv4", "ipv6")
        return tuple(each for each in FAMILIES if each in (self.families or usual))

    @property
    def table(self) -> str:
        """The VRF of the routes that are exchanged with it, other than VPN routes."""
        return self.vrf or DEFAULT_VRF


class Listen(Section):
    """Where on the controller's machine the speaker takes connections from its peers."""

    address: Annotated[Address, text_of(read_address, "192.0.2.1")]
    port: _TcpPort = BGP_PORT


def _as_listen(value: Any) -> Any:
    return {"address": value} if isinstance(value, str) else value


class BgpSessions(Described):
    """All of a switch's `bgp` but its `tunnel`."""

    asn: AsNumber = Field(alias="as")
    router_id: Annotated[Address, text_of(_read_router_id, "10.255.0.1")] | None = None
    listen: Annotated[Listen, BeforeValidator(_as_listen, Listen | str)] | None = None
    restart_time: Annotated[int, integer(1, 4095)] = 120
    remotes: Many[Prefix] = ()
    peers: Annotated[dict[Name, BgpPeer], keyed_by(read_name)] = {}
