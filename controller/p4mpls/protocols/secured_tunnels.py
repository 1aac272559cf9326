"""Turns a switch's tunnel packets into ESP or DTLS, and back."""

import logging
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.errors import P4mplsError
from p4mpls.model.network import Tunnel
from p4mpls.p4runtime.codes import Origin, Reason
from p4mpls.p4runtime.packet_io import PacketOut, Punt
from p4mpls.packet import frames, packets
from p4mpls.packet.packets import DTLS_PORT, ESP, MPLS_PORT, UDP, Datagram
from p4mpls.protocols.keyring import Keyring
from p4mpls.protocols.protection import NO_KEY, UNKNOWN_SPI, Protection
from p4mpls.slowpath import checksums
from p4mpls.slowpath.ends import clear_protocols
from p4mpls.slowpath.icmp import ERROR_TOS, own_packet
from p4mpls.slowpath.oversize import Oversize
from p4mpls.slowpath.punt import Drop, Effects
from p4mpls.slowpath.soft_state import SoftState
from p4mpls.slowpath.timers import Timers

# A handshake's packets are no larger, so that they need no path MTU; and OpenSSL takes no less.
HANDSHAKE_BYTES = 1200
_LEAST_DATAGRAM = 256
_HANDSHAKE_TTL = 64


class SecuredTunnels:
    """Encrypts and decrypts for each secured tunnel.

    Without `probing`, only a packet starts a handshake.
    """

    def __init__(
        self,
        keyring: Keyring,
        state: SoftState,
        oversize: Oversize,
        drops: Counter[str],
        probing: bool,
    ) -> None:
        self._keyring, self._state, self._oversize = keyring, state, oversize
        self._drops, self._probing = drops, probing
        self._tunnels: dict[str, Tunnel] = {}
        self._timers = Timers[str]()
        self._told: dict[str, str | None] = {}
        self.protections: dict[str, Protection] = {}
        # How many more packets the pipeline has handed over than it has been handed back.
        self.kept = 0
        self.next_timer = self._timers.next_due

    def adopt(
        self, plan: Plan, effects: Effects | None = None, delta: PlanDelta | None = None
    ) -> None:
        """Keys and sessions stay for as long as a tunnel's ends and its security do."""
        known = plan.routing.switch.tunnels
        self._plan, names = plan, {*self._tunnels, *delta.rib.tunnels} if delta else known
        tunnels = {n: t for n in sorted(names) if (t := known.get(n)) and t.security and t.enabled}
        if delta and tunnels == self._tunnels:
            return
        old = {_basis(self._tunnels[name]): each for name, each in self.protections.items()}
        for name in self._tunnels:
            self._timers.cancel(name)
        self._plan, self._tunnels, self.protections = plan, tunnels, {}
        self._told = {name: told for name, told in self._told.items() if name in tunnels}
        self._tails: dict[object, list[str]] = {}
        for name, tunnel in tunnels.items():
            ends = (ESP if tunnel.esp else UDP, tunnel.local, tunnel.destination, tunnel.underlay)
            self._tails.setdefault(ends, []).append(name)
            self.protections[name] = old.get(_basis(tunnel)) or self._keyring.protect(
                tunnel, partial(self._datagram_bytes, ends), self._probing
            )
            self._timers.set(name, 0)

    def handle(self, punt: Punt, now: float) -> Effects:
        effects, packet = Effects(), packets.read_ip(frames.payload(punt.frame))
        work = self._encrypt if punt.reason == Reason.ENCRYPTION else self._decrypt
        try:
            if packet is None:
                raise Drop(Reason.BAD_IP_HEADER)
            made = work(punt, packet, now, effects)
        except Drop as drop:
            self._drops[drop.reason] += 1
            made = []
        self.kept += 1 - sum(each.handed_back for each in made)
        effects.packets += made
        return effects

    def shed(self) -> None:
        self._drops["secured_queue_full"] += 1
        self.kept += 1

    def tick(self, now: float, effects: Effects) -> None:
        for name in list(self._timers.expired(now)):
            if (due := self.protections[name].due) is not None and due <= now:
                self.protections[name].tick(now)
            self._follow(name, effects)

    def status(self, name: str) -> dict[str, Any]:
        if (protection := self.protections.get(name)) is None:
            return {}
        esp = self._tunnels[name].esp
        kind = {"protocol": "esp", "cipher": esp.cipher} if esp else {"protocol": "dtls"}
        health = {"ready": protection.lacks is None, "trouble": protection.trouble}
        return {"security": kind | health | protection.facts()}

    def _encrypt(
        self, punt: Punt, packet: Datagram, now: float, effects: Effects
    ) -> list[PacketOut]:
        name = self._plan.tunnels.key(punt.tunnel_out) or ""
        tunnel = self._tunnels.get(name)
        if tunnel is None or (packet.src, packet.dst) != (tunnel.local, tunnel.destination):
            raise Drop(Reason.NOT_PROGRAMMED)
        payload = packet.payload[8:] if tunnel.dtls else packet.payload
        try:
            data = self.protections[name].encrypt(packet.protocol, payload, now)
        except P4mplsError as error:  # No nonce could be reserved.
            self._tell(name, str(error), effects)
            raise Drop(NO_KEY) from None
        finally:
            self._follow(name, effects)
        if tunnel.esp:
            whole = packets.with_protocol(packet, ESP, data)
        else:
            # An ordinary DTLS stack wants one source port, and answers to it.
            source = int.from_bytes(packet.payload[:2]) if tunnel.entropy else DTLS_PORT
            whole = packets.with_udp(packet, (source, DTLS_PORT), data, tunnel.sums_udp)
        if tunnel.fragments == "outer":
            made = self._oversize.in_fragments(punt, packets.read_ip(whole), now)
        else:
            made = [checksums.send_finished(punt, self._plan, whole)]
        return [replace(made[0], handed_back=True), *made[1:]]

    def _decrypt(
        self, punt: Punt, packet: Datagram, now: float, effects: Effects
    ) -> list[PacketOut]:
        """An association is looked for among those of the packet's source (RFC 4023 8.1)."""
        vrf = self._plan.vrfs.key(punt.vrf)
        names = self._tails.get((packet.protocol, packet.dst, packet.src, vrf), [])
        if packet.fragment or not names:
            raise Drop(Reason.UNKNOWN_TUNNEL)
        for name in names:
            tunnel = self._tunnels[name]
            try:
                data = _udp_payload(tunnel, packet) if tunnel.dtls else packet.payload
                opened = self.protections[name].decrypt(data, now)
                break
            except Drop as drop:
                if drop.reason != UNKNOWN_SPI or name == names[-1]:
                    raise
            finally:
                self._follow(name, effects)
        made = []
        for protocol, payload in opened:
            if protocol not in clear_protocols(tunnel):
                raise Drop(Reason.UNKNOWN_TUNNEL)
            if tunnel.esp:
                clear = packets.with_protocol(packet, protocol, payload)
            else:
                ports = int.from_bytes(packet.payload[:2]), MPLS_PORT
                clear = packets.with_udp(packet, ports, payload, any(packet.payload[6:8]))
            frame = frames.with_payload(punt.frame, clear)
            made.append(
                PacketOut(
                    frame, Origin.UNWRAPPED, punt.port, punt.vrf, secured=True, handed_back=True
                )
            )
        return made

    def _follow(self, name: str, effects: Effects) -> None:
        """Send what a protection has to say, and keep its timer."""
        protection, tunnel = self.protections[name], self._tunnels[name]
        for datagram in protection.outbox:
            ttl = _HANDSHAKE_TTL if tunnel.ttl == "inherit" else tunnel.ttl
            bare = packets.ip_packet(tunnel.local, tunnel.remote[0], UDP, b"", ttl, ERROR_TOS)
            if header := packets.read_ip(bare):
                packet = packets.with_udp(header, (DTLS_PORT, DTLS_PORT), datagram, True)
                effects.packets.append(own_packet(packet, self._plan.vrfs.of(tunnel.underlay)))
        protection.outbox.clear()
        if protection.due is not None and (
            name not in self._timers or protection.due < self._timers.due(name)
        ):
            self._timers.set(name, protection.due)
        if protection.trouble:
            self._tell(name, protection.trouble, effects)
        elif protection.lacks is None and tunnel.dtls:
            self._tell(name, None, effects)

    def _tell(self, name: str, trouble: str | None, effects: Effects) -> None:
        if self._told.get(name, "") != trouble:
            self._told[name] = trouble
            level = logging.WARNING if trouble else logging.INFO
            effects.news.append((level, f"tunnel {name!r}: {trouble or 'its session is up'}"))

    def _datagram_bytes(self, ends: object) -> int:
        names = self._tails.get(ends, ())
        mtus = (self._plan.routing.path_mtu(name, self._state.path_mtus) for name in names)
        return max(min(next(mtus, 0), HANDSHAKE_BYTES) - 40 - 8, _LEAST_DATAGRAM)


def _basis(tunnel: Tunnel) -> object:
    return tunnel.type, tunnel.local, tunnel.remote, tunnel.underlay, tunnel.security


def _udp_payload(tunnel: Tunnel, packet: Datagram) -> bytes:
    udp = packet.payload
    if len(udp) < 8 or int.from_bytes(udp[4:6]) != len(udp):
        raise Drop(Reason.MALFORMED)
    if any(udp[6:8]):
        if not packet.payload_sum_ok:
            raise Drop(Reason.BAD_UDP_CHECKSUM)
    elif packet.version == 6 and tunnel.sums_udp:
        raise Drop(Reason.ZERO_UDP_CHECKSUM)
    return udp[8:]
