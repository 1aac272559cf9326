"""The switch that is measured, at any size, and the frames that go through it."""

import json
import struct
from dataclasses import dataclass
from ipaddress import IPv4Address
from pathlib import Path
from typing import Any

from p4mpls.model.dump import as_yaml
from p4mpls.packet.packets import checksum

SITE, CORE = 1, 2
FRAME_BYTES = 128
KINDS = ("mpls-udp", "mpls-gre", "mpls-ip", "ipip")
HOST, GATEWAY = IPv4Address("10.1.0.1"), IPv4Address("10.1.0.254")
LOCAL, ROUTER = IPv4Address("192.0.2.1"), IPv4Address("192.0.2.2")

_FIRST_REMOTE, _FIRST_PREFIX = IPv4Address("198.18.0.1"), IPv4Address("11.0.0.0")
_VPN_LABEL, _FIRST_IN, _FIRST_OUT, _FIRST_PUSH = 100, 1000, 200_000, 400_000
_PROTOCOLS = {"mpls-udp": 17, "mpls-gre": 47, "mpls-ip": 137, "ipip": 4}


def mac(port: int, is_peer: bool = False) -> bytes:
    return bytes([2, 0, 0, 0, port, 1 + is_peer])


def ip(src: IPv4Address, dst: IPv4Address, protocol: int, payload: bytes, ttl: int = 64) -> bytes:
    head = struct.pack("!BBHHHBB", 0x45, 0, 20 + len(payload), 0, 0x4000, ttl, protocol)
    ends = src.packed + dst.packed
    return head + checksum(head + ends).to_bytes(2) + ends + payload


def udp(src: IPv4Address, dst: IPv4Address, ports: tuple[int, int], data: bytes, ttl: int) -> bytes:
    start = struct.pack("!HHH", *ports, size := 8 + len(data))
    summed = checksum(src.packed + dst.packed + struct.pack("!HH", 17, size) + start + data)
    return ip(src, dst, 17, start + (summed or 0xFFFF).to_bytes(2) + data, ttl)


def arriving(port: int, packet: bytes) -> bytes:
    return mac(port) + mac(port, True) + b"\x08\0" + packet


def leaving(port: int, packet: bytes) -> bytes:
    return mac(port, True) + mac(port) + b"\x08\0" + packet


def _label(value: int, ttl: int) -> bytes:
    return (value << 12 | 0x100 | ttl).to_bytes(4)


@dataclass(frozen=True)
class Shape:
    """Tunnels take the `kinds` in turn. Routes take the tunnels in turn, with a label for each
    tunnel. Each transit label has an outgoing one of its own, and leads into a tunnel too.

    `head`, `tail` and `transit` give a flow's frame as it arrives; or with `seen`, as it should
    leave. Only the entropy is taken from `seen`.
    """

    routes: int = 1
    labels: int = 0
    tunnels: int = 1
    kinds: tuple[str, ...] = KINDS[:1]

    def switch(self) -> dict[str, Any]:
        links = {"site": (SITE, GATEWAY, HOST, "red"), "core": (CORE, LOCAL, ROUTER, "default")}
        interfaces = {
            name: {"port": port, "mac": mac(port).hex(":"), "vrf": vrf, "addresses": [f"{own}/24"]}
            | {"neighbors": {str(peer): mac(port, True).hex(":")}}
            for name, (port, own, peer, vrf) in links.items()
        }
        more: dict[str, Any] = {"mpls-udp": {"udp_checksum": True}, "ipip": {"vrf": "red"}}
        tunnels = {
            f"t{n}": {"type": self._kind(n), "local": str(LOCAL), "remote": str(_FIRST_REMOTE + n)}
            | more.get(self._kind(n), {})
            for n in range(self.tunnels)
        }
        routes: list[dict[str, Any]] = [{"prefix": "0.0.0.0/0", "via": str(ROUTER)}]
        for n in range(self.routes):
            way = n % self.tunnels
            routes.append(
                {"prefix": f"{_FIRST_PREFIX + 256 * n}/24", "vrf": "red", "tunnel": f"t{way}"}
                | ({} if self._kind(way) == "ipip" else {"push": [_FIRST_PUSH + way]})
            )
        labels: dict[str, Any] = {str(_VPN_LABEL): {"pop": True, "vrf": "red"}} | {
            str(_FIRST_IN + n): {"swap": [_FIRST_OUT + n], "tunnel": f"t{self._labelled(n)}"}
            for n in range(self.labels)
        }
        return {"interfaces": interfaces, "tunnels": tunnels, "routes": routes, "labels": labels}

    def head(self, flow: int, seen: bytes = b"") -> bytes:
        route = flow % self.routes
        far, way = _FIRST_PREFIX + 256 * route + 1, route % self.tunnels
        packet = udp(HOST, far, (flow & 0xFFFF, 9), bytes(FRAME_BYTES - 42), 63 if seen else 64)
        if not seen:
            return arriving(SITE, packet)
        return self._wrap(way, _label(_FIRST_PUSH + way, 63), packet, seen)

    def tail(self, flow: int, seen: bytes = b"") -> bytes:
        way = flow % self.tunnels
        size = FRAME_BYTES - 28 - len(self._wrap(way, bytes(4), b""))
        packet = udp(_FIRST_PREFIX + 1, HOST, (flow & 0xFFFF, 9), bytes(size), 63 if seen else 64)
        return leaving(SITE, packet) if seen else self._wrap(way, _label(_VPN_LABEL, 64), packet)

    def transit(self, flow: int, seen: bytes = b"") -> bytes:
        label, way = flow % self.labels, self._labelled(flow * 7919)
        size = FRAME_BYTES - 28 - len(self._wrap(way, bytes(4), b""))
        packet = udp(_FIRST_PREFIX + 1, HOST, (flow & 0xFFFF, 9), bytes(size), 64)
        if not seen:
            return self._wrap(way, _label(_FIRST_IN + label, 64), packet)
        return self._wrap(self._labelled(label), _label(_FIRST_OUT + label, 63), packet, seen)

    def _kind(self, tunnel: int) -> str:
        return self.kinds[tunnel % len(self.kinds)]

    def _labelled(self, number: int) -> int:
        return (way := number % self.tunnels) - (self._kind(way) == "ipip")

    def _wrap(self, way: int, label: bytes, packet: bytes, seen: bytes = b"") -> bytes:
        kind, remote = self._kind(way), _FIRST_REMOTE + way
        src, dst = (LOCAL, remote) if seen else (remote, LOCAL)
        data = b"\0\0\x88\x47" * (kind == "mpls-gre") + label * (kind != "ipip") + packet
        if kind == "mpls-udp":
            outer = udp(src, dst, (int.from_bytes(seen[34:36]) | 0xC000, 6635), data, 64)
        else:
            outer = ip(src, dst, _PROTOCOLS[kind], data)
        return leaving(CORE, outer) if seen else arriving(CORE, outer)


SMALL = Shape(4, 4, 4, KINDS)
LARGE = Shape(100_000, 100_000, 10_000, KINDS)


def write(path: Path, **switches: dict[str, Any]) -> Path:
    data = {"version": 1, "switches": switches}
    path.write_text(json.dumps(data) if path.suffix == ".json" else as_yaml(data))
    return path
