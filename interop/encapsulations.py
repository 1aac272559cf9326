"""The ways to join the switch and Linux, each as both are configured for it."""

import os
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

from testbed import (
    GUEST,
    GUEST_DIRECT,
    GUEST_FAR,
    GUEST_LABEL,
    HOST,
    LINK_MTU,
    PORTS,
    SWITCH_DIRECT,
    SWITCH_LOOPBACK,
    VERSIONS,
    VRF,
    plain_switch,
)

SWITCH_LABEL = 1000100
TUNNEL = "linux"
DEVICE = "tunnel0"
_KEY_BYTES = {"aes-gcm": 36, "aes-cbc": 48}
_GRE_KEY = 0x89ABCDEF
_IP_HEADER = {4: 20, 6: 40}
_LABEL, _UDP_HEADER, _GRE_WORD = 4, 8, 4


@dataclass(frozen=True)
class Encapsulation:
    name: str
    # The IP version of the outer header, or without a tunnel, of the next hop.
    outer: int
    # Bytes that the switch adds to a packet.
    overhead: int
    # The tunnel's keys in the network file, without its ends.
    tunnel: dict[str, Any] = field(default_factory=dict)
    # For `ip link add`: Linux's type of device, and its options.
    device: str = ""
    # If Linux carries IPv6 with another type.
    device_for_ipv6: str = ""
    # Options of Linux's route into it.
    route: str = ""
    # Lines for `ip -batch` that Linux needs besides, and those that undo them.
    setup: tuple[str, ...] = ()
    undo: tuple[str, ...] = ()
    # It differs from another only in a header field, so it gets only the basic checks.
    variant: bool = False

    @property
    def labelled(self) -> bool:
        return self.tunnel.get("type") not in ("ipip", "gre")

    def switch(self, inner: int) -> dict[str, Any]:
        switch = plain_switch()
        route: dict[str, Any] = {"prefix": GUEST[inner] + ("/32" if inner == 4 else "/128")}
        if self.tunnel:
            ends = {"local": SWITCH_LOOPBACK[self.outer], "remote": GUEST_FAR[self.outer]}
            switch["tunnels"] = {TUNNEL: self.tunnel | ends}
            route["tunnel"] = TUNNEL
        else:
            switch["interfaces"]["direct"]["mpls"] = True
            route |= {"via": GUEST_DIRECT[self.outer], "interface": "direct"}
        if self.labelled:
            switch["labels"] = {SWITCH_LABEL: {"pop": True, "vrf": VRF}}
            route["push"] = [GUEST_LABEL]
        switch["routes"].append(route | {"vrf": VRF})
        return switch

    def counters(self) -> list[str]:
        """Those of the switch that every packet to or from the guest moves."""
        way = f"tunnel {TUNNEL}" if self.tunnel else f"port {PORTS['direct']}"
        return [f"{way} sent", f"{way} received", *[f"label {SWITCH_LABEL}"] * self.labelled]

    def linux(self, inner: int, device_options: str = "", route_options: str = "") -> list[str]:
        """Lines for the guest's `ip -batch`."""
        lines = list(self.setup)
        if self.tunnel:
            ends = f"local {GUEST_FAR[self.outer]} remote {SWITCH_LOOPBACK[self.outer]}"
            device = self.device_for_ipv6 if inner == 6 and self.device_for_ipv6 else self.device
            lines.append(f"link add name {DEVICE} up type {device} {ends} {device_options}")
            way = f"dev {DEVICE}"
        elif (inner, self.outer) == (6, 4):  # An IPv6 route takes an IPv4 next hop only so.
            way = f"via ::ffff:{SWITCH_DIRECT[4]} dev eth1 onlink"
        else:
            way = f"via {'inet' if self.outer == 4 else 'inet6'} {SWITCH_DIRECT[self.outer]}"
        push = f"encap mpls {SWITCH_LABEL}" if self.labelled else ""
        options = f"src {GUEST[inner]} {self.route} {route_options}"
        return [*lines, f"route add {HOST[inner]} {push} {way} {options}"]

    def linux_undo(self, inner: int) -> list[str]:
        return [f"link del {DEVICE}" if self.tunnel else f"route del {HOST[inner]}", *self.undo]


def _gre(outer: int, *fields: str, variant: bool = False) -> Encapsulation:
    ours = {"key": _GRE_KEY, "checksum": True, "sequence": True}
    theirs = {"key": f"key {_GRE_KEY}", "checksum": "csum", "sequence": "seq"}
    return Encapsulation(
        "+".join(["mpls-gre", *fields]),
        outer,
        _IP_HEADER[outer] + _GRE_WORD * (1 + len(fields)) + _LABEL,
        {"type": "mpls-gre"} | {name: ours[name] for name in fields},
        " ".join(["gre" if outer == 4 else "ip6gre", *(theirs[name] for name in fields)]),
        variant=variant,
    )


def _bare_gre(outer: int, *fields: str, variant: bool = False) -> Encapsulation:
    labelled = _gre(outer, *fields, variant=variant)
    return replace(
        labelled,
        name=labelled.name.removeprefix("mpls-"),
        overhead=labelled.overhead - _LABEL,
        tunnel=labelled.tunnel | {"type": "gre", "vrf": VRF},
    )


def _udp(outer: int, device: str, *, checksum: bool) -> Encapsulation:
    listener = "port 6635" + " -6" * (outer == 6)
    return Encapsulation(
        "mpls-udp" + "+checksum" * checksum,
        outer,
        _IP_HEADER[outer] + _UDP_HEADER + _LABEL,
        {"type": "mpls-udp", "udp_checksum": checksum},
        f"{device} encap fou encap-sport auto encap-dport 6635 {'no' * (not checksum)}encap-csum",
        setup=(f"fou add {listener} ipproto 137",),
        undo=(f"fou del {listener}",),
    )


def _esp(clear: Encapsulation, cipher: str, overhead: int) -> Encapsulation:
    """`overhead` is ESP's, for a packet that fills the link. It depends on the padding."""
    protocol = 47 if clear.tunnel["type"] in ("mpls-gre", "gre") else 137
    ours, theirs = SWITCH_LOOPBACK[clear.outer], GUEST_FAR[clear.outer]
    keys, setup = {}, []
    for title, spi, way, src, dst in (
        ("send", 0x1001, "in", ours, theirs),
        ("receive", 0x2002, "out", theirs, ours),
    ):
        variable, ends = f"ESP_{cipher[-3:].upper()}_{spi}", f"src {src} dst {dst} proto"
        key = os.environ.setdefault(variable, secrets.token_hex(_KEY_BYTES[cipher]))
        keys[title] = {"spi": spi, "env": variable}
        algorithms = f"aead rfc4106(gcm(aes)) 0x{key} 128"
        if cipher == "aes-cbc":
            algorithms = f"enc cbc(aes) 0x{key[:-64]} auth-trunc hmac(sha256) 0x{key[-64:]} 128"
        setup.append(f"xfrm state add {ends} esp spi {spi} mode transport {algorithms}")
        setup.append(f"xfrm policy add {ends} {protocol} dir {way} tmpl proto esp mode transport")
    return replace(
        clear,
        name=f"{clear.name}+{cipher}",
        overhead=clear.overhead + overhead,
        tunnel=clear.tunnel | {"esp": {"cipher": cipher, **keys}},
        device=clear.device + " encaplimit none" * (clear.outer == 6),
        # Linux's tunnel knows nothing of the ESP around it.
        route=f"mtu {LINK_MTU - clear.overhead - overhead}",
        setup=tuple(setup),
        undo=("xfrm state flush", "xfrm policy flush"),
        variant=True,
    )


def _over(outer: int) -> Iterator[Encapsulation]:
    for_mpls = "ipip mode mplsip" if outer == 4 else "ip6tnl mode any"
    for_ip = ("ipip", "sit") if outer == 4 else ("ip6tnl mode ipip6", "ip6tnl mode ip6ip6")
    yield Encapsulation("mpls", outer, _LABEL)
    in_ip = Encapsulation(
        "mpls-ip", outer, _IP_HEADER[outer] + _LABEL, {"type": "mpls-ip"}, for_mpls
    )
    for clear in (in_ip, _gre(outer)):
        yield clear
        yield _esp(clear, "aes-gcm", 34)
        yield _esp(clear, "aes-cbc", 42 if outer == 4 else 54)
    yield _gre(outer, "key", variant=True)
    yield _gre(outer, "checksum", variant=True)
    yield _gre(outer, "key", "checksum")
    yield _gre(outer, "key", "checksum", "sequence", variant=True)
    yield _udp(outer, for_mpls, checksum=False)
    yield _udp(outer, for_mpls, checksum=True)
    yield Encapsulation("ipip", outer, _IP_HEADER[outer], {"type": "ipip", "vrf": VRF}, *for_ip)
    yield _bare_gre(outer)
    yield _bare_gre(outer, "key", "checksum", "sequence", variant=True)
    yield _esp(_bare_gre(outer), "aes-gcm", 34)


ENCAPSULATIONS = [each for outer in VERSIONS for each in _over(outer)]
