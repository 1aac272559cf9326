"""Takes the link-layer header off a captured frame that is not Ethernet."""

import struct
from collections.abc import Callable
from typing import NamedTuple

from p4mpls.packet.packets import IPV4, IPV6, MPLS, UPSTREAM
from p4mpls.replay.capture import PPP, PPP_IN_HDLC
from p4mpls.replay.serial import expanded

FIRST_ETHERTYPE = 0x0600

_PPP_ETHERTYPES = {0x0021: IPV4, 0x0057: IPV6, 0x0281: MPLS, 0x0283: UPSTREAM}
_HDLC_ADDRESSES = (b"\x0f", b"\x8f")
_SLARP, _CDP = 0x8035, 0x2000
# AF_INET is the same on every system. AF_INET6 is not.
_FAMILIES = {2: IPV4} | dict.fromkeys((10, 23, 24, 28, 30), IPV6)
_BROADCAST, _MULTICAST, _OUTGOING = 1, 2, 4  # Linux's packet types.
_LINUX_LLC = 4


class Payload(NamedTuple):
    """What a frame carries, and what its header says about it."""

    # None if Ethernet cannot carry it. Below FIRST_ETHERTYPE, it is the length of an LLC frame.
    ethertype: int | None
    data: bytes
    ppp: bytes | None = None  # In a PPP frame: the protocol field and the packet.
    sender: bytes | None = None  # A MAC address.
    broadcast: bool = False
    multicast: bool = False
    outgoing: bool | None = None
    ifindex: int | None = None


# A frame that is too short for its own header. The switch drops it as malformed.
RUNT = Payload(IPV4, b"")


def _raw_ip(frame: bytes) -> Payload:
    return Payload(IPV6 if frame and frame[0] >> 4 == 6 else IPV4, frame)


def _loopback(frame: bytes) -> Payload:
    """The address family comes first, in the byte order of the machine that made the capture."""
    if len(frame) < 4:
        return RUNT
    family = min(int.from_bytes(frame[:4], "big"), int.from_bytes(frame[:4], "little"))
    return Payload(_FAMILIES.get(family), frame[4:])


def _cisco_hdlc(frame: bytes) -> Payload:
    if len(frame) < 4:
        return RUNT
    kind = int.from_bytes(frame[2:4])
    is_carried = kind >= FIRST_ETHERTYPE and kind not in (_SLARP, _CDP)
    return Payload(kind if is_carried else None, frame[4:])


def _ppp(frame: bytes) -> Payload:
    data = expanded(frame)
    if len(data) < 2:
        return RUNT._replace(ppp=data)
    return Payload(_PPP_ETHERTYPES.get(int.from_bytes(data[:2])), data[2:], ppp=data)


def _serial(frame: bytes) -> Payload:
    """Captures of a serial line that are marked as PPP may hold Cisco HDLC."""
    is_cisco = frame[:1] in _HDLC_ADDRESSES and frame[1:2] == b"\0"
    return _cisco_hdlc(frame) if is_cisco else _ppp(frame)


def _pppoe(frame: bytes) -> Payload:
    """PPPoE with no Ethernet header. A code other than 0 is discovery (RFC 2516 4)."""
    if len(frame) < 6:
        return RUNT
    return Payload(None, frame) if frame[1] else _ppp(frame[6 : 6 + int.from_bytes(frame[4:6])])


def _with_direction(read: Callable[[bytes], Payload]) -> Callable[[bytes], Payload]:
    return lambda frame: read(frame[1:])._replace(outgoing=any(frame[:1]))


def _linux_any_v1(frame: bytes) -> Payload:
    if len(frame) < 16:
        return RUNT
    packet_type, size, address, protocol = struct.unpack_from("!H2xH8sH", frame)
    return _linux_any(packet_type, address[:size], protocol, frame[16:], None)


def _linux_any_v2(frame: bytes) -> Payload:
    if len(frame) < 20:
        return RUNT
    protocol, ifindex, packet_type, size, address = struct.unpack_from("!H2xI2xBB8s", frame)
    return _linux_any(packet_type, address[:size], protocol, frame[20:], ifindex)


def _linux_any(
    packet_type: int, address: bytes, protocol: int, data: bytes, ifindex: int | None
) -> Payload:
    ethertype = protocol if protocol >= FIRST_ETHERTYPE else None
    if protocol == _LINUX_LLC and len(address) == 6 and len(data) <= 1500:
        ethertype = len(data)
    return Payload(
        ethertype,
        data,
        sender=address if len(address) == 6 and any(address) else None,
        broadcast=packet_type == _BROADCAST,
        multicast=packet_type == _MULTICAST,
        outgoing=packet_type == _OUTGOING,
        ifindex=ifindex,
    )


# By the link type's number in pcap and pcapng files.
READERS: dict[int, Callable[[bytes], Payload]] = {
    0: _loopback,
    PPP: _serial,
    12: _raw_ip,  # Old files have the system's own number for raw IP: 12, or on OpenBSD 14.
    14: _raw_ip,
    PPP_IN_HDLC: _serial,
    51: _pppoe,
    101: _raw_ip,
    104: _cisco_hdlc,
    108: _loopback,
    113: _linux_any_v1,
    204: _with_direction(_ppp),
    205: _with_direction(_cisco_hdlc),
    219: lambda frame: Payload(MPLS, frame),
    228: lambda frame: Payload(IPV4, frame),
    229: lambda frame: Payload(IPV6, frame),
    276: _linux_any_v2,
}
SUPPORTED = "Ethernet, PPP, Cisco HDLC, raw IP, raw MPLS, BSD loopback and Linux's any device"
