"""Turns tunnels' packets into ESP or DTLS, and back, for the controller and for a worker alike."""

import logging
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from p4mpls.errors import P4mplsError
from p4mpls.model.network import Tunnel
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import DTLS_PORT, ESP, MPLS_PORT, UDP, header_for, split_ip, udp_for
from p4mpls.protocols.protection import NO_KEY, UNKNOWN_SPI, Protection
from p4mpls.slowpath.ends import clear_protocols
from p4mpls.slowpath.fragmenter import Fragmenter
from p4mpls.slowpath.jobs import Job, way_on
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.timers import Timers

# A handshake's packets are no larger, so that they need no path MTU; and OpenSSL takes no less.
HANDSHAKE_BYTES = 1200
_LEAST_DATAGRAM = 256
_HANDSHAKE_TTL = 64
_NETWORK_CONTROL = 0xC0
_LARGEST_PACKET = 65535

# Makes a tunnel's end, as `Keyring.protect` does.
Protect = Callable[[Tunnel, Callable[[], int], bool], Protection]
# Secured tunnels by name, each with the id of its underlay.
Tunnels = dict[str, tuple[Tunnel, int]]
# What a tail knows a packet by: its VRF's id, its addresses and its protocol.
_Arriving = tuple[int, bytes, int]


class _Tail(NamedTuple):
    """What decrypting needs of a tunnel."""

    name: str
    decrypt: Callable[[bytes, float], list[tuple[int, bytes]]]
    protocols: tuple[int, ...]
    needs_checksum: bool


class SecuredEnds:
    """One switch's ends of its secured tunnels. Call `follow` after their jobs have had packets.

    Without `probing`, only a packet starts a handshake.
    """

    def __init__(self, protect: Protect, fragmenter: Fragmenter, probing: bool) -> None:
        self._protect, self._fragmenter, self._probing = protect, fragmenter, probing
        self.tunnels: Tunnels = {}
        self.protections: dict[str, Protection] = {}
        self._tails: dict[_Arriving, list[_Tail]] = {}
        self._timers = Timers[str]()
        self._told: dict[str, str | None] = {}
        self._used: set[str] = set()
        self._failures: dict[str, str] = {}
        self.next_timer = self._timers.next_due

    def configure(self, tunnels: Tunnels) -> None:
        """Keys and sessions stay for as long as a tunnel's ends and its security do.

        Jobs that were made before must not be used again.
        """
        old = {_basis(self.tunnels[name][0]): each for name, each in self.protections.items()}
        for name in self.tunnels:
            self._timers.cancel(name)
        self.tunnels, self.protections, self._tails = tunnels, {}, {}
        self._told = {name: told for name, told in self._told.items() if name in tunnels}
        self._used.clear()
        for name, (tunnel, underlay) in tunnels.items():
            addresses = tunnel.remote.network_address.packed + tunnel.local.packed
            arriving = underlay, addresses, ESP if tunnel.esp else UDP
            protection = self.protections[name] = old.get(_basis(tunnel)) or self._protect(
                tunnel, partial(self._datagram_bytes, tunnel.underlay, addresses), self._probing
            )
            needs_checksum = tunnel.local.version == 6 and tunnel.sums_udp
            tail = _Tail(name, protection.decrypt, clear_protocols(tunnel), needs_checksum)
            self._tails.setdefault(arriving, []).append(tail)
            self._timers.set(name, 0)

    def job(self, punt: Punt) -> Job:
        return self._head_job(punt) if punt.reason == Reason.ENCRYPTION else self._tail_job(punt)

    def seal(self, tunnel: int, packet: bytes, now: float) -> list[PacketOut]:
        """Secure a tunnel's packet that the controller has built. It is never fragmented."""
        frame = frames.unaddressed(packets.ethertype_for(packet), packet)
        punt = Punt(frame, Reason.ENCRYPTION, tunnel_out=tunnel)
        return self._head_job(punt, may_cut=False).serve(punt, now)

    def run_timers(self, now: float) -> None:
        for name in list(self._timers.expired(now)):
            if (due := self.protections[name].due) is not None and due <= now:
                self.protections[name].tick(now)
            self._used.add(name)

    def follow(self, effects: Effects) -> list[str]:
        """Send what the ends have to say, and keep their timers. Return those that were busy."""
        names = sorted(self._used)
        self._used.clear()
        for name in names:
            protection, (tunnel, underlay) = self.protections[name], self.tunnels[name]
            if protection.outbox:
                effects.packets += (_handshake(tunnel, underlay, it) for it in protection.outbox)
                protection.outbox.clear()
            if protection.due is not None and (
                name not in self._timers or protection.due < self._timers.due(name)
            ):
                self._timers.set(name, protection.due)
            if trouble := self._failures.pop(name, protection.trouble):
                self._tell(name, trouble, effects)
            elif protection.lacks is None and tunnel.dtls:
                self._tell(name, None, effects)
        return names

    def _head_job(self, punt: Punt, may_cut: bool = True) -> Job:
        head = self._fragmenter.facts.head(punt.tunnel_out)
        if head is None or head.name not in self.tunnels:
            raise Drop(Reason.NOT_PROGRAMMED)
        name, (tunnel, _) = head.name, self.tunnels[head.name]
        own = tunnel.local.packed + tunnel.remote.network_address.packed
        encrypt, note, cut = (
            self.protections[name].encrypt,
            self._used.add,
            self._fragmenter.cut_outer,
        )
        is_esp, entropy, sums_udp = bool(tunnel.esp), tunnel.entropy, tunnel.sums_udp
        most = head.most if may_cut and tunnel.fragments == "outer" else _LARGEST_PACKET

        def work(packet: bytes, now: float) -> list[bytes]:
            if (parts := split_ip(packet)) is None:
                raise Drop(Reason.BAD_IP_HEADER)
            addresses, protocol, payload = parts
            if addresses != own:
                raise Drop(Reason.NOT_PROGRAMMED)
            note(name)
            try:
                data = encrypt(protocol, payload if is_esp else payload[8:], now)
            except P4mplsError as error:  # No nonce could be reserved.
                self._failures[name] = str(error)
                raise Drop(NO_KEY) from None
            if not is_esp:
                # An ordinary DTLS stack wants one source port, and answers to it.
                source = int.from_bytes(payload[:2]) if entropy else DTLS_PORT
                data = udp_for(own, (source, DTLS_PORT), data, sums_udp)
            packet = header_for(packet, ESP if is_esp else UDP, len(data)) + data
            return [packet] if len(packet) <= most else cut(packet, most, now)

        return Job(work, way_on(punt, self._fragmenter.facts))

    def _tail_job(self, punt: Punt) -> Job:
        vrf, find, note = punt.vrf, self._tails.get, self._used.add

        def work(packet: bytes, now: float) -> list[bytes]:
            """An association is looked for among those of the packet's source (RFC 4023 8.1)."""
            parts = split_ip(packet)
            if parts is None or (tails := find((vrf, parts[0], parts[1]))) is None:
                raise Drop(Reason.UNKNOWN_TUNNEL)
            addresses, outer, data = parts
            for tail in tails:
                name, decrypt, protocols, needs_checksum = tail
                note(name)
                try:
                    is_esp = outer == ESP
                    opened = decrypt(
                        data if is_esp else _udp_payload(addresses, data, needs_checksum), now
                    )
                    break
                except Drop as drop:
                    if drop.reason != UNKNOWN_SPI or tail is tails[-1]:
                        raise
            made = []
            for protocol, payload in opened:
                if protocol not in protocols:
                    raise Drop(Reason.UNKNOWN_TUNNEL)
                if not is_esp:
                    ports = data[0] << 8 | data[1], MPLS_PORT
                    # The checksum has been verified. In IPv4, the pipeline will not miss one.
                    is_summed = len(addresses) > 8 and data[6:8] != b"\0\0"
                    payload = udp_for(addresses, ports, payload, is_summed)
                made.append(header_for(packet, protocol, len(payload)) + payload)
            return made

        way = PacketOut(b"", Origin.UNWRAPPED, punt.port, vrf, secured=True, handed_back=True)
        return Job(work, way)

    def _tell(self, name: str, trouble: str | None, effects: Effects) -> None:
        if self._told.get(name, "") != trouble:
            self._told[name] = trouble
            level = logging.WARNING if trouble else logging.INFO
            effects.news.append((level, f"tunnel {name!r}: {trouble or 'its session is up'}"))

    def _datagram_bytes(self, underlay: str, addresses: bytes) -> int:
        """The tunnel is looked for anew, since its name may have changed."""
        mtus = (
            self._fragmenter.facts.path_mtu(name)
            for name, (tunnel, _) in self.tunnels.items()
            if tunnel.dtls and tunnel.underlay == underlay
            if tunnel.remote.network_address.packed + tunnel.local.packed == addresses
        )
        return max(min(next(mtus, 0) or 0, HANDSHAKE_BYTES) - 40 - 8, _LEAST_DATAGRAM)


def _basis(tunnel: Tunnel) -> object:
    return tunnel.type, tunnel.local, tunnel.remote, tunnel.underlay, tunnel.security


def _handshake(tunnel: Tunnel, underlay: int, datagram: bytes) -> PacketOut:
    ends = tunnel.local, tunnel.remote.network_address
    udp = udp_for(ends[0].packed + ends[1].packed, (DTLS_PORT, DTLS_PORT), datagram, True)
    ttl = _HANDSHAKE_TTL if tunnel.ttl == "inherit" else tunnel.ttl
    packet = packets.ip_packet(*ends, UDP, udp, ttl, _NETWORK_CONTROL)
    frame = frames.unaddressed(packets.ethertype_for(packet), packet)
    return PacketOut(frame, Origin.OWN, vrf=underlay)


def _udp_payload(addresses: bytes, udp: bytes, needs_checksum: bool) -> bytes:
    if len(udp) < 8 or udp[4] << 8 | udp[5] != len(udp):
        raise Drop(Reason.MALFORMED)
    if udp[6] or udp[7]:
        if not packets.is_udp_sum_right(addresses, udp):
            raise Drop(Reason.BAD_UDP_CHECKSUM)
    elif needs_checksum:
        raise Drop(Reason.ZERO_UDP_CHECKSUM)
    return udp[8:]
