"""Takes punted frames apart, down to their labels, and puts them together again."""

from dataclasses import dataclass

from p4mpls.model.links import Link
from p4mpls.packet import packets
from p4mpls.packet.packets import Datagram

_TAG, _SERVICE_TAG = b"\x81\x00", b"\x88\xa8"
_SNAP = bytes.fromhex("aaaa03000000")
_LONGEST_LLC = 1500
PPPOE_DISCOVERY, PPPOE_SESSION = 0x8863, 0x8864
_PPPOE = bytes.fromhex("88641100")
# RFC 1332 2, RFC 5072 2 and RFC 5332 5, by ethertype.
PPP_PROTOCOLS = {packets.IPV4: 0x0021, packets.IPV6: 0x0057, packets.MPLS: 0x0281}
_ETHERTYPES = {protocol.to_bytes(2): kind for kind, protocol in PPP_PROTOCOLS.items()}
GRE_CHECKSUM, GRE_KEY, GRE_SEQUENCE = 0x80, 0x20, 0x10  # In the header's first byte.


def _after_tag(frame: bytes) -> int:
    if frame[16:18] == _TAG and frame[12:14] in (_TAG, _SERVICE_TAG):
        return 20
    return 16 if frame[12:14] == _TAG else 12


def ppp_session(frame: bytes) -> int | None:
    """The session of a PPPoE frame that carries IP or labels."""
    at = _after_tag(frame)
    if frame[at : at + 4] == _PPPOE and frame[at + 8 : at + 10] in _ETHERTYPES:
        return int.from_bytes(frame[at + 4 : at + 6])
    return None


def _link_bytes(frame: bytes) -> int:
    """The size of the Ethernet header, with tags and LLC/SNAP or PPPoE if it has them."""
    at = _after_tag(frame)
    is_snap = int.from_bytes(frame[at : at + 2]) <= _LONGEST_LLC and frame[at + 2 : at + 8] == _SNAP
    return at + (10 if is_snap or ppp_session(frame) is not None else 2)


def plain_link_bytes(frame: bytes) -> int | None:
    """The size of the link's header, if that would suit any other packet of the same IP version."""
    at = _after_tag(frame)
    return at + 2 if int.from_bytes(frame[at : at + 2]) in (packets.IPV4, packets.IPV6) else None


def tags(frame: bytes) -> list[int]:
    """The frame's VLAN ids, outermost first."""
    return [int.from_bytes(frame[at : at + 2]) & 0xFFF for at in range(14, _after_tag(frame), 4)]


def vlan(frame: bytes) -> int:
    """The frame's tags as one number, like an interface's `vlan_key`."""
    return sum(tag << 12 * depth for depth, tag in enumerate(tags(frame)))


def tag_bytes(link: Link) -> bytes:
    """What stands between the addresses and the ethertype in a frame that the interface sends."""
    pairs = zip((_TAG, _SERVICE_TAG), reversed(link.config.tags), strict=False)
    return b"".join(reversed([kind + tag.to_bytes(2) for kind, tag in pairs]))


def ethertype(frame: bytes) -> int:
    end = _link_bytes(frame)
    code = frame[end - 2 : end]
    return int.from_bytes(code) if ppp_session(frame) is None else _ETHERTYPES[code]


def payload(frame: bytes) -> bytes:
    return frame[_link_bytes(frame) :]


def with_payload(frame: bytes, data: bytes, kind: int | None = None) -> bytes:
    """An Ethernet II or PPPoE frame with this one's addresses, tags and session."""
    start, kind = frame[: _after_tag(frame)], kind or ethertype(frame)
    if (session := ppp_session(frame)) is not None:
        data, kind = pppoe(0, session, PPP_PROTOCOLS[kind].to_bytes(2) + data), PPPOE_SESSION
    return start + kind.to_bytes(2) + data


def pppoe(code: int, session: int, data: bytes) -> bytes:
    """RFC 2516 4."""
    return bytes([0x11, code]) + session.to_bytes(2) + len(data).to_bytes(2) + data


def on_link(link: Link, to: bytes, kind: int, data: bytes) -> bytes:
    return to + link.mac + tag_bytes(link) + kind.to_bytes(2) + data


def unaddressed(kind: int, data: bytes) -> bytes:
    return bytes(12) + kind.to_bytes(2) + data


def shim_bytes(outer: Datagram) -> int:
    """The size of a tunnel packet's UDP or GRE header."""
    if outer.protocol == packets.GRE:
        flags = outer.payload[0] if outer.payload else 0
        return 4 + 4 * (flags & (GRE_CHECKSUM | GRE_KEY | GRE_SEQUENCE)).bit_count()
    return 8 if outer.protocol == packets.UDP else 0


def carries_labels(outer: Datagram) -> bool:
    if outer.protocol == packets.GRE:
        return int.from_bytes(outer.payload[2:4]) not in (packets.IPV4, packets.IPV6)
    return outer.protocol in (packets.UDP, packets.MPLS_IN_IP)


def split_labels(data: bytes) -> tuple[bytes, bytes]:
    """The stack and what is under it; or nothing, if the stack has no bottom."""
    for end in range(4, len(data) + 1, 4):
        if data[end - 2] & 1:
            return data[:end], data[end:]
    return b"", b""


def label_values(stack: bytes) -> tuple[int, ...]:
    return tuple(int.from_bytes(stack[at : at + 3]) >> 4 for at in range(0, len(stack), 4))


@dataclass(frozen=True, slots=True)
class Arrival:
    """A frame's label stack, which may be empty, and what is beneath."""

    labels: bytes = b""
    beneath: bytes = b""
    datagram: Datagram | None = None  # If what is beneath is IP.
    outer: Datagram | None = None  # If it all came in a tunnel that ends here.


def read_frame(frame: bytes, tunnelled: bool, opaque: bool = False) -> Arrival:
    data, outer = payload(frame), None
    labelled = ethertype(frame) in (packets.MPLS, packets.UPSTREAM)
    if tunnelled:
        if (outer := packets.read_ip(data)) is None:
            return Arrival()
        labelled, data = carries_labels(outer), outer.payload[shim_bytes(outer) :]
    labels, data = split_labels(data) if labelled else (b"", data)
    return Arrival(labels, data, None if opaque else packets.read_ip(data), outer)


def rewrap(frame: bytes, outer: Datagram | None, data: bytes) -> bytes:
    """The frame that would have come, had it carried `data` as its labels and packet."""
    if outer is None:
        return with_payload(frame, data)
    shim = bytearray(outer.payload[: shim_bytes(outer)])
    if outer.protocol == packets.UDP:
        shim[4:6] = (8 + len(data)).to_bytes(2)
        if any(shim[6:8]):
            shim[6:8] = packets.udp_checksum(outer, bytes(shim) + data)
    elif outer.protocol == packets.GRE and shim and shim[0] & GRE_CHECKSUM:
        shim[4:6] = packets.checksum(bytes(shim[:4] + shim[6:]) + data).to_bytes(2)
    return with_payload(frame, packets.with_payload(outer.header, bytes(shim) + data))
