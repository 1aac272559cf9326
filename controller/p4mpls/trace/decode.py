"""Describes a frame layer by layer, for people."""

import struct
from collections.abc import Container, Iterator

from p4mpls.packet import frames, packets
from p4mpls.packet.packets import Datagram

_IP_IN_IP = (4, 41)
_SERVICE_TAG = b"\x88\xa8"
_ICMP_NAMES = {
    (4, 0): "echo reply",
    (4, 3): "destination unreachable",
    (4, 8): "echo request",
    (4, 11): "time exceeded",
    (6, 1): "destination unreachable",
    (6, 2): "packet too big",
    (6, 3): "time exceeded",
    (6, 128): "echo request",
    (6, 129): "echo reply",
}

Layer = tuple[str, str]


def layers(frame: bytes, ports: Container[int] = (packets.MPLS_PORT,)) -> list[Layer]:
    """Each header's name, and what it says. `ports` are those of MPLS in UDP."""
    link = ("Ethernet", f"{frame[6:12].hex(':')} > {frame[:6].hex(':')}")
    tag = [("802.1Q", f"VLAN {vlan}") for vlan in frames.tags(frame) if vlan]
    if tag and frame[12:14] == _SERVICE_TAG:
        tag[0] = ("802.1ad", tag[0][1])
    if (session := frames.ppp_session(frame)) is not None:
        tag.append(("PPPoE", f"session {session}"))
    is_labelled = frames.ethertype(frame) in (packets.MPLS, packets.UPSTREAM)
    return [link, *tag, *(_labels if is_labelled else _ip)(frames.payload(frame), ports)]


def _label(entry: int) -> str:
    bottom = ", bottom of stack" * (entry >> 8 & 1)
    return f"label {entry >> 12}, class {entry >> 9 & 7}, TTL {entry & 255}{bottom}"


def _labels(data: bytes, ports: Container[int]) -> Iterator[Layer]:
    for at in range(0, len(data) - 3, 4):
        entry = int.from_bytes(data[at : at + 4])
        yield "MPLS", _label(entry)
        if entry & 0x100:
            yield from list(_ip(data[at + 4 :], ports)) or _customer(data[at + 4 :], ports)
            return


def _customer(data: bytes, ports: Container[int]) -> list[Layer]:
    """A pseudowire's frame. Nothing marks one, but those of a trace all hold IP or labels."""
    for word in (bytes(4), b""):
        frame = data.removeprefix(word)
        if data.startswith(word) and frames.ethertype(frame) in frames.PPP_PROTOCOLS:
            return [("PW", "control word")] * bool(word) + layers(frame, ports)
    return []


def _ip(data: bytes, ports: Container[int]) -> Iterator[Layer]:
    if (packet := packets.read_ip(data)) is None:
        return
    facts = f"protocol {packet.protocol}, TTL {packet.ttl}, {len(packet.data)} bytes"
    facts += ", a fragment" * packet.fragment
    yield f"IPv{packet.version}", f"{packet.src} > {packet.dst}, {facts}"
    if packet.fragment:
        return
    body = packet.payload
    if packet.protocol == packets.UDP and len(body) >= 8:
        source, destination, _, checksum = struct.unpack_from("!HHHH", body)
        verdict = "none" if not checksum else "correct" if packet.payload_sum_ok else "WRONG"
        yield "UDP", f"port {source} > {destination}, checksum {verdict}"
        if destination in ports:
            yield from _labels(body[8:], ports)
        elif destination == packets.DTLS_PORT:
            yield "DTLS", f"{len(body) - 8} bytes, encrypted"
    elif packet.protocol == packets.ESP:
        yield "ESP", f"{len(body)} bytes, encrypted"
    elif packet.protocol == packets.GRE and len(body) >= 4:
        yield "GRE", _gre(body)
        read = _labels if frames.carries_labels(packet) else _ip
        yield from read(body[frames.shim_bytes(packet) :], ports)
    elif packet.protocol == packets.MPLS_IN_IP:
        yield from _labels(body, ports)
    elif packet.protocol in _IP_IN_IP:
        yield from _ip(body, ports)
    elif packet.is_icmp and len(body) >= 8:
        yield "ICMP", _icmp(packet)


def _gre(body: bytes) -> str:
    facts, at = [f"protocol 0x{body[2:4].hex()}"], 4
    fields = (
        (frames.GRE_CHECKSUM, "checksum"),
        (frames.GRE_KEY, "key"),
        (frames.GRE_SEQUENCE, "sequence"),
    )
    for flag, name in fields:
        if body[0] & flag:
            facts.append(
                name if name == "checksum" else f"{name} {int.from_bytes(body[at : at + 4])}"
            )
            at += 4
    return ", ".join(facts)


def _icmp(packet: Datagram) -> str:
    body = packet.payload
    name = _ICMP_NAMES.get((packet.version, body[0]), f"type {body[0]}")
    if (packet.version, body[0], body[1]) in ((4, 3, 4), (6, 2, 0)):
        return f"packet too big, MTU {int.from_bytes(body[6:8])}"
    if name == "destination unreachable":
        return f"{name}, code {body[1]}"
    quoted = body[5] * 4 if packet.version == 4 else body[4] * 8
    if name == "time exceeded" and quoted:
        stack = body[8 + quoted + 8 :]
        return f"{name}, with the stack: {_label(int.from_bytes(stack[:4]))}"
    return name
