"""Readers for single values. Each takes what a person would type, or says what is wrong with it."""

import re
from collections.abc import Callable
from functools import lru_cache
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
    ip_address,
    ip_interface,
)
from socket import inet_aton, inet_ntoa
from sys import intern
from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator

from p4mpls.model import spellings
from p4mpls.model.quoting import quoted

Address = IPv4Address | IPv6Address
Subnet = IPv4Network | IPv6Network
OwnAddress = IPv4Interface | IPv6Interface

DEFAULT_VRF = "default"
MAX_LABEL = 1048575
IMPLICIT_NULL = 3
ROUTER_ALERT = 1

T = TypeVar("T")

_NETMASKS = [IPv4Network((0, length)).netmask for length in range(33)]
_INTEGER = re.compile(r"[+-]?(0x[0-9a-f]{1,40}|[0-9]{1,40})(\.0+)?")
_DIGITS = re.compile(r"[0-9]{1,18}")
_OCTET = "(?:25[0-5]|2[0-4][0-9]|1[0-9][0-9]|[1-9]?[0-9])"
_PLAIN_PREFIX = re.compile(rf"((?:{_OCTET}\.){{3}}{_OCTET})(?:/(3[0-2]|[12]?[0-9]))?")
_NUMBER = re.compile(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_MAC = re.compile(
    r"[0-9a-f]{1,2}([:-][0-9a-f]{1,2}){5}|[0-9a-f]{4}([.-][0-9a-f]{4}){2}|[0-9a-f]{6}-?[0-9a-f]{6}"
)
_NAME = re.compile(r"\w[\w.@+:/-]{0,63}")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_FLAGS |= {"enable": True, "enabled": True, "disable": False, "disabled": False}


def _text(value: Any) -> str:
    if value is None:
        raise ValueError("has no value")
    if isinstance(value, dict | list):
        kind = "a map" if isinstance(value, dict) else "a list"
        raise ValueError(f"must be a single value, not {kind}")
    return str(value).strip()


def read_integer(value: Any, low: int, high: int, words: tuple[str, ...] = ()) -> int | str:
    if type(value) is int and low <= value <= high:
        return value
    if type(value) is str and _DIGITS.fullmatch(value) and low <= (plain := int(value)) <= high:
        return plain
    text = _text(value).lower()
    if text in words:
        return text
    if _INTEGER.fullmatch(text):
        number = int(text.partition(".")[0], 16 if "x" in text else 10)
        if low <= number <= high:
            return number
    others = "".join(f", or {word}" for word in words)
    raise ValueError(f"{quoted(_text(value))} is not a whole number from {low} to {high}{others}")


def integer(low: int, high: int, *words: str) -> PlainValidator:
    form: Any = Annotated[int, Field(ge=low, le=high)]
    form = form | Literal[words] if words else form
    return PlainValidator(lambda value: read_integer(value, low, high, words), form)


def read_label(value: Any) -> int | str:
    if type(value) is int and 0 <= value <= MAX_LABEL:
        return value
    if type(value) is str and len(value) < 7 and value.isascii() and value.isdigit():
        return int(value)
    return read_integer(spellings.label(value), 0, MAX_LABEL)


def read_dscp(value: Any) -> int | str:
    try:
        return read_integer(spellings.dscp(value), 0, 63, ("inherit",))
    except ValueError as error:
        raise ValueError(f"{error}, or a name such as EF, AF41 or CS6") from None


def read_key(value: Any) -> int | str:
    return read_integer(spellings.dotted_number(value), 0, 2**32 - 1)


def number(low: float, high: float, plain: Callable[[Any], Any] = _text) -> PlainValidator:
    """`plain` takes other spellings than a bare number."""

    def read(value: Any) -> float:
        text = _text(plain(value))
        if _NUMBER.fullmatch(text) and low <= float(text) <= high:
            return float(text)
        raise ValueError(f"{quoted(_text(value))} is not a number from {low} to {high}")

    form: Any = Annotated[float, Field(ge=low, le=high)]
    return PlainValidator(read, form if plain is _text else form | _matching("^[0-9]"))


def _matching(pattern: str) -> Any:
    """For the schema: text in another spelling than the plain one."""
    return Annotated[str, Field(pattern=pattern)]


def keyword(*choices: str) -> PlainValidator:
    known = {choice: choice for choice in choices} | spellings.KEYWORDS
    others = {spellings.bare(word): plain for word, plain in known.items() if plain in choices}

    def read(value: Any) -> str:
        if (text := _text(value).lower()) in choices:
            return text
        if plain := others.get(spellings.bare(text)):
            return plain
        raise ValueError(f"{quoted(_text(value))} is not one of {', '.join(choices)}")

    return PlainValidator(read, Literal[choices])


def read_flag(value: Any) -> bool:
    if (text := _text(value).lower()) in _FLAGS:
        return _FLAGS[text]
    raise ValueError(f"{quoted(_text(value))} is neither true nor false")


def read_name(value: Any) -> str:
    return _name(value if type(value) is str else _text(value))


@lru_cache(maxsize=65536)
def _name(written: str) -> str:
    if _NAME.fullmatch(text := written.strip()):
        return intern(text)
    raise ValueError(
        f"{quoted(text)} is not a name: use up to 64 letters, digits and . _ - + @ : /"
    )


def read_vrf(value: Any) -> str:
    name = _name(value if type(value) is str else _text(value))
    return DEFAULT_VRF if name.lower() == DEFAULT_VRF else name


def read_mac(value: Any) -> bytes:
    text = _text(value)
    if not (isinstance(value, str) and _MAC.fullmatch(text.lower())):
        raise ValueError(f"{quoted(text)} is not a MAC address such as 02:00:00:00:00:01")
    mac = bytes.fromhex("".join(part.zfill(2) for part in re.split("[:.-]", text)))
    if mac[0] & 1 or not any(mac):
        raise ValueError(f"{quoted(text)} is not a unicast MAC address")
    return mac


def _read_ip(parse: Callable[[str], T], value: Any, what: str) -> T:
    text = _text(value)
    try:
        if "%" not in text:
            return parse(text)
    except ValueError:
        pass
    raise ValueError(f"{quoted(text)} is not {what}")


def _read_masked(value: Any, what: str, is_prefix: bool = False) -> OwnAddress:
    """An address with its length or its netmask, if it has one."""
    text = spellings.with_length(_text(value))
    if is_prefix:
        text = spellings.whole_prefix(text)
    try:
        return _read_ip(ip_interface, text, what)
    except ValueError:
        raise ValueError(f"{quoted(_text(value))} is not {what}") from None


def is_host(address: Address) -> bool:
    """Whether the address can name one machine on a network."""
    if isinstance(address, IPv4Address):
        first = address.packed[0]
        return first not in (0, 127) and first < 224
    return not address.is_multicast and int(address) >> 112 != 0


def read_host(value: Any) -> Address:
    address = read_address(value)
    if not is_host(address):
        raise ValueError(f"{quoted(_text(value))} is not a unicast address")
    return address


def read_address(value: Any) -> Address:
    if type(value) is str and (plain := _PLAIN_PREFIX.fullmatch(value)) and not plain[2]:
        return IPv4Address(inet_aton(value))
    return _read_ip(ip_address, value, "an IPv4 or IPv6 address")


def read_host_or_group(value: Any) -> Address:
    address = read_address(value)
    return address if address.is_multicast else read_host(value)


def read_group(value: Any) -> Address:
    address = read_address(value)
    if not address.is_multicast:
        raise ValueError(f"{quoted(_text(value))} is not a multicast address")
    return address


def is_link_scoped(prefix: Subnet) -> bool:
    """Whether all of a multicast prefix stays on one link (RFC 5771 4, RFC 4291 2.7)."""
    start = prefix.network_address.packed
    if prefix.version == 4:
        return prefix.prefixlen >= 24 and start[:3] == b"\xe0\0\0"
    return prefix.prefixlen >= 16 and start[1] & 15 <= 2


def read_loopback(value: Any) -> Address:
    own = _read_masked(value, "an IPv4 or IPv6 address")
    if own.network.prefixlen != own.max_prefixlen or own.is_link_local:
        raise ValueError(f"{quoted(_text(value))} is not a single routable address")
    return read_host(own.ip)


def read_own_address(value: Any) -> OwnAddress:
    own = _read_masked(value, "an address with a prefix length, such as 192.0.2.1/24")
    if "/" not in spellings.with_length(_text(value)):
        raise ValueError(f"{quoted(_text(value))} needs a prefix length, such as /24 or /64")
    read_host(own.ip)
    if own.ip == broadcast_of(own.network):
        raise ValueError(f"{quoted(_text(value))} is its subnet's broadcast address")
    return own


def broadcast_of(subnet: Subnet) -> Address | None:
    return subnet.broadcast_address if subnet.version == 4 and subnet.prefixlen < 31 else None


class _Prefix(IPv4Network):
    """An IPv4 prefix that keeps its hash, which a large network asks for again and again."""

    def __init__(self, address: Any, strict: bool = True) -> None:
        super().__init__(address, strict)
        self._hash = super().__hash__()

    @classmethod
    def of(cls, start: int, length: int) -> "_Prefix":
        """From parts that are known to be right, without the checks."""
        made, mask = object.__new__(cls), _NETMASKS[length]
        made.network_address, made.netmask = IPv4Address(start), mask
        made._prefixlen = length  # type: ignore[attr-defined]
        made._hash = IPv4Network.__hash__(made)
        return made

    def __str__(self) -> str:
        return f"{inet_ntoa(self.network_address.packed)}/{self.prefixlen}"

    def __hash__(self) -> int:
        return self._hash


def known_prefix(version: int, start: int, length: int) -> Subnet:
    """From parts that are known to be right."""
    if version == 6:
        return IPv6Network((start, length))
    return _Prefix.of(start, length) if length < 31 else _Prefix((start, length))


def read_prefix(value: Any) -> Subnet:
    if type(value) is str and (plain := _PLAIN_PREFIX.fullmatch(value)):
        start, length = int.from_bytes(inet_aton(plain[1])), int(plain[2] or 32)
        if not start << length & 0xFFFFFFFF:
            if length < 31:  # `ipaddress` gives the longer ones another `hosts`.
                return _Prefix.of(start, length)
            return _Prefix((start, length))
    own = _read_masked(value, "a prefix such as 203.0.113.0/24", is_prefix=True)
    if own.ip != own.network.network_address:
        raise ValueError(f"{quoted(_text(value))} has host bits set; the prefix is {own.network}")
    return own.network


def read_path(value: Any) -> str:
    if not (text := _text(value)) or not text.isprintable():
        raise ValueError(f"{quoted(text)} is not a file's name")
    if len(text) >= 4096 or max(map(len, text.split("/"))) > 255:
        raise ValueError(f"{quoted(text)} is too long for a file's name")
    return text


def read_description(value: Any) -> str:
    text = "" if value is None else _text(value)
    try:
        text.encode()
    except UnicodeEncodeError:
        raise ValueError(
            f"{quoted(text)} has half of a surrogate pair, which is no character"
        ) from None
    return text


def text_of(read: Callable[[Any], Any], example: str) -> PlainValidator:
    return PlainValidator(read, Annotated[str, Field(examples=[example])])


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [] if value is None else [value]


Flag = Annotated[bool, PlainValidator(read_flag, bool)]
Text = Annotated[str, PlainValidator(_text, str)]
Description = Annotated[str, PlainValidator(read_description, str)]
FileName = Annotated[str, PlainValidator(read_path, str)]
Name = Annotated[str, PlainValidator(read_name, str)]
Vrf = Annotated[str, PlainValidator(read_vrf, str)]
Mac = Annotated[bytes, text_of(read_mac, "02:00:00:00:00:01")]
Host = Annotated[Address, text_of(read_host, "192.0.2.2")]
Group = Annotated[Address, text_of(read_group, "232.1.1.1")]
Loopback = Annotated[Address, text_of(read_loopback, "10.255.0.1")]
InterfaceAddress = Annotated[OwnAddress, text_of(read_own_address, "192.0.2.1/24")]
Prefix = Annotated[Subnet, text_of(read_prefix, "203.0.113.0/24")]
Many = Annotated[tuple[T, ...], BeforeValidator(_as_list)]

_LABEL_FORM: Any = Annotated[int, Field(ge=0, le=MAX_LABEL)] | _matching("^[A-Za-z]|/")
_DSCP_FORM: Any = Annotated[int, Field(ge=0, le=63)] | _matching("^[A-Za-z]")
_KEY_FORM: Any = Annotated[int, Field(ge=0, le=2**32 - 1)] | _matching(r"^([0-9]+\.){3}[0-9]+$")
Label = Annotated[int, PlainValidator(read_label, _LABEL_FORM)]
LabelStack = Annotated[tuple[Label, ...], BeforeValidator(spellings.stack)]
Dscp = Annotated[int | Literal["inherit"], PlainValidator(read_dscp, _DSCP_FORM)]
GreKey = Annotated[int, PlainValidator(read_key, _KEY_FORM)]
