"""A route's attributes: read from GoBGP's messages, and written into them."""

from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from p4mpls.protocols.bgp.api import CLASSES, packed, unpacked

DEFAULT_PREFERENCE = 100
ORIGINS = ("igp", "egp", "incomplete")
# RFC 1997.
NO_EXPORT, NO_ADVERTISE, NO_EXPORT_SUBCONFED = 0xFFFFFF01, 0xFFFFFF02, 0xFFFFFF03
# The tunnel types of RFC 9012 that the switch has. The first for each is the one it announces.
LSP = "lsp"
TUNNEL_TYPES = {2: "mpls-gre", 11: "mpls-gre", 13: "mpls-udp", 10: LSP}

AS_SET, AS_SEQUENCE = 1, 2
_ROUTE_TARGET = 2
_NEXT_HOP, _REACH = "NextHopAttribute", "MpReachNLRIAttribute"
_RD_KINDS = {
    "RouteDistinguisherTwoOctetASN": "TwoOctetAsSpecificExtended",
    "RouteDistinguisherIPAddress": "IPv4AddressSpecificExtended",
    "RouteDistinguisherFourOctetASN": "FourOctetAsSpecificExtended",
}

# Each segment has its kind, and then its AS numbers.
AsPath = tuple[tuple[int, ...], ...]


class Encapsulation(NamedTuple):
    """One tunnel type that a route offers, with what its tunnel attribute says of that."""

    code: int
    endpoint: str | None = None
    key: int | None = None
    port: int | None = None

    @property
    def text(self) -> str:
        return TUNNEL_TYPES.get(self.code, f"type {self.code}")


class Attributes(NamedTuple):
    """What the routes of one update have in common."""

    next_hop: str = ""
    origin: int = 0
    as_path: AsPath = ()
    preference: int | None = None
    med: int | None = None
    communities: tuple[int, ...] = ()
    targets: tuple[str, ...] = ()
    encapsulations: tuple[Encapsulation, ...] = ()
    originator: str | None = None

    @property
    def as_numbers(self) -> list[int]:
        return [number for segment in self.as_path for number in segment[1:]]

    @property
    def path_length(self) -> int:
        """RFC 4271 9.1.2.2: a set counts as one. A confederation's segments count as none."""
        return sum(len(s) - 1 if s[0] == AS_SEQUENCE else s[0] == AS_SET for s in self.as_path)


def restored(values: list[Any]) -> Attributes:
    """From what JSON made of them."""

    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    made = Attributes(*frozen(values))
    return made._replace(encapsulations=tuple(Encapsulation(*e) for e in made.encapsulations))


def read_attributes(attributes: Iterable[Any], is_classic: bool) -> Attributes:
    """`is_classic` says that the route is IPv4 unicast, for which NEXT_HOP counts."""
    next_hop, rest = "", []
    for each in attributes:
        if (kind := each.kind).endswith(_REACH):
            next_hop = "".join(CLASSES[_REACH].FromString(each.value).next_hops[:1])
        elif not kind.endswith(_NEXT_HOP):
            rest.append((kind, each.value))
        elif is_classic:
            next_hop = CLASSES[_NEXT_HOP].FromString(each.value).address
    return _read(next_hop, tuple(rest))


@lru_cache(maxsize=1024)
def _read(next_hop: str, attributes: tuple[tuple[str, bytes], ...]) -> Attributes:
    found: dict[str, Any] = {}
    tunnels: list[Encapsulation] = []
    for kind, value in attributes:
        name, content = unpacked(CLASSES["Packed"](kind=kind, value=value))
        if name == "OriginAttribute":
            found["origin"] = min(content.value, len(ORIGINS) - 1)
        elif name == "AsPathAttribute":
            found["as_path"] = tuple((each.kind, *each.numbers) for each in content.segments)
        elif name == "LocalPrefAttribute":
            found["preference"] = content.value
        elif name == "MultiExitDiscAttribute":
            found["med"] = content.value
        elif name == "CommunitiesAttribute":
            found["communities"] = tuple(content.values)
        elif name == "OriginatorIdAttribute":
            found["originator"] = content.value
        elif name == "TunnelEncapAttribute":
            tunnels[:0] = map(_read_tunnel, content.tunnels)
        elif name == "ExtendedCommunitiesAttribute":
            each = list(map(unpacked, content.communities))
            tunnels += (Encapsulation(it.kind) for title, it in each if title == "EncapExtended")
            found["targets"] = tuple(
                f"{it.owner}:{it.number}"
                for title, it in each
                if title in _RD_KINDS.values() and it.transitive and it.kind == _ROUTE_TARGET
            )
    return Attributes(next_hop, encapsulations=tuple(dict.fromkeys(tunnels)), **found)


def _read_tunnel(tunnel: Any) -> Encapsulation:
    made = Encapsulation(tunnel.kind)
    for name, part in map(unpacked, tunnel.parts):
        if name == "TunnelEncapSubTLVEgressEndpoint" and part.address not in ("", "<nil>"):
            made = made._replace(endpoint=part.address)
        elif name == "TunnelEncapSubTLVEncapsulation":
            made = made._replace(key=part.key)
        elif name == "TunnelEncapSubTLVUDPDestPort":
            made = made._replace(port=part.port)
    return made


@lru_cache(maxsize=4096)
def read_rd(data: bytes) -> str:
    name, content = unpacked(CLASSES["Packed"].FromString(data))
    return f"{content.owner}:{content.number}" if name in _RD_KINDS else "unknown"


def _halves(text: str) -> tuple[str, dict[str, Any]]:
    """Of a route distinguisher or a target: which of the three kinds it is, and its fields."""
    (owner, number), (short, address, long) = text.split(":"), _RD_KINDS
    if "." in owner:
        return address, {"owner": owner, "number": int(number)}
    return short if int(owner) < 65536 else long, {"owner": int(owner), "number": int(number)}


@lru_cache(maxsize=4096)
def written_rd(text: str) -> bytes:
    kind, fields = _halves(text)
    return bytes(packed(kind, **fields).SerializeToString())


def written(attributes: Attributes) -> Iterator[Any]:
    """GoBGP moves the next hop to where the route's family has it."""
    yield packed(_NEXT_HOP, address=attributes.next_hop)
    yield packed("OriginAttribute", value=attributes.origin)
    segments = [{"kind": each[0], "numbers": each[1:]} for each in attributes.as_path]
    yield packed("AsPathAttribute", segments=segments)
    if attributes.med is not None:
        yield packed("MultiExitDiscAttribute", value=attributes.med)
    if attributes.preference is not None:
        yield packed("LocalPrefAttribute", value=attributes.preference)
    if attributes.communities:
        yield packed("CommunitiesAttribute", values=attributes.communities)
    extended = [
        packed(_RD_KINDS[kind], transitive=True, kind=_ROUTE_TARGET, **fields)
        for kind, fields in map(_halves, attributes.targets)
    ]
    extended += (packed("EncapExtended", kind=each.code) for each in attributes.encapsulations)
    if extended:
        yield packed("ExtendedCommunitiesAttribute", communities=extended)
