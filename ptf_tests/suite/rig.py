"""The switch under test, and the packets that its neighbours send.

A site in the VRF red is on port 1, an IP core on port 2, and label switches on ports 3 and 4.
scapy builds every packet, those that are expected too, and so works out lengths and checksums.
"""

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import GRE, Ether
from scapy.packet import Raw

SITE, CORE, WEST, EAST = 1, 2, 3, 4
FAMILIES = (4, 6)
ETHERTYPE = {4: 0x0800, 6: 0x86DD}
LABELS, UPSTREAM = 0x8847, 0x8848
HEADER = {4: 20, 6: 40}
SHIM = {"mpls-ip": 0, "mpls-gre": 4, "mpls-udp": 8, "ipip": 0}
MPLS_KINDS = ("mpls-ip", "mpls-gre", "mpls-udp")
KINDS = (*MPLS_KINDS, "ipip")

HOST = {4: "10.1.0.1", 6: "2001:db8:1::1"}
GATEWAY = {4: "10.1.0.254", 6: "2001:db8:1::fe"}
FAR = {4: "10.2.0.1", 6: "2001:db8:2::1"}
FAR_NET = {4: "10.2.0.0/24", 6: "2001:db8:2::/64"}
NOWHERE = {4: "10.9.0.1", 6: "2001:db8:9::1"}
CORE_SIDE = {4: "172.16.2.1", 6: "2001:db8:c2::1"}
CORE_ROUTER = {4: "172.16.2.2", 6: "2001:db8:c2::2"}
WEST_SIDE = {4: "172.16.3.1", 6: "2001:db8:c3::1"}
EAST_ROUTER = "172.16.4.2"
LOCAL = {4: "10.255.0.1", 6: "2001:db8:ff::1"}
REMOTE = {4: "10.255.0.2", 6: "2001:db8:ff::2"}

OURS, THEIRS, TRANSIT, SWAPPED = 100, 200, 300, 301
EASTWARD = {"via": EAST_ROUTER, "interface": "east"}


def own_mac(port):
    return f"02:00:00:00:{port:02x}:01"


def peer_mac(port):
    return f"02:00:00:00:{port:02x}:02"


def _interface(port, addresses, neighbors, **more):
    return {
        "port": port,
        "mac": own_mac(port),
        "addresses": [f"{a}/{64 if ':' in a else 24}" for a in addresses],
        "neighbors": dict.fromkeys(neighbors, peer_mac(port)),
        **more,
    }


def switch(kind="mpls-udp", outer=4, labels=None, **tunnel):
    """The far site is behind the tunnel `t`. OURS leads to our site, and TRANSIT goes east."""
    push, vrf = ({}, {"vrf": "red"}) if kind == "ipip" else ({"push": [THEIRS]}, {})
    ends = {"local": LOCAL[outer], "remote": REMOTE[outer]}
    return {
        "loopbacks": list(LOCAL.values()),
        "interfaces": {
            "site": _interface(SITE, GATEWAY.values(), HOST.values(), vrf="red"),
            "core": _interface(CORE, CORE_SIDE.values(), CORE_ROUTER.values()),
            "west": _interface(WEST, WEST_SIDE.values(), [], mpls=True),
            "east": _interface(EAST, ["172.16.4.1"], [EAST_ROUTER], mpls=True),
        },
        "tunnels": {"t": {"type": kind, **ends, **vrf, **tunnel}},
        "routes": [
            *({"prefix": net, "vrf": "red", "tunnel": "t", **push} for net in FAR_NET.values()),
            {"prefix": "0.0.0.0/0", "via": CORE_ROUTER[4]},
            {"prefix": "::/0", "via": CORE_ROUTER[6]},
        ],
        "labels": {
            OURS: {"pop": True, "vrf": "red"},
            TRANSIT: {"swap": [SWAPPED], **EASTWARD},
            **(labels or {}),
        },
    }


def over_lsp(config, labels, **more):
    """Reach the far site by these labels on the east link, and not by the tunnel."""
    config["routes"][:2] = [
        {"prefix": net, "vrf": "red", "push": labels, **EASTWARD, **more}
        for net in FAR_NET.values()
    ]
    return config


def ip(src, dst, ttl=64, tos=0, proto=None, **v4):
    if ":" in src:
        return IPv6(src=src, dst=dst, hlim=ttl, tc=tos, **({} if proto is None else {"nh": proto}))
    fields = {"flags": "DF", "id": 0, **v4, **({} if proto is None else {"proto": proto})}
    return IP(src=src, dst=dst, ttl=ttl, tos=tos, **fields)


def datagram(src, dst, size=100, sport=1000, **header):
    """A UDP packet of `size` bytes in all."""
    head = ip(src, dst, **header) / UDP(sport=sport, dport=9)
    return head / Raw(bytes(i % 251 for i in range(size - len(head))))


def outbound(family=4, **options):
    return datagram(HOST[family], FAR[family], **options)


def inbound(family=4, **options):
    return datagram(FAR[family], HOST[family], **options)


def stack(labels, ttl, tc=0):
    """`ttl` and `tc` are one value for all the labels, or a list with one for each."""
    ttls, classes = ([v] * len(labels) if isinstance(v, int) else v for v in (ttl, tc))
    entries = enumerate(zip(labels, ttls, classes, strict=True), 1)
    return b"".join(
        bytes(MPLS(label=label, cos=cos, s=n == len(labels), ttl=t))
        for n, (label, t, cos) in entries
    )


def labelled(labels, ttl, payload, tc=0):
    return Raw(stack(labels, ttl, tc) + bytes(payload))


def tunnel(kind, src, dst, payload, sport=6635, checksum=None, flow=0, **header):
    data = Raw(bytes(payload))
    if kind == "mpls-udp":
        packet = ip(src, dst, **header) / UDP(sport=sport, dport=6635, chksum=checksum) / data
    elif kind == "mpls-gre":
        packet = ip(src, dst, proto=47, **header) / GRE(proto=0x8847) / data
    else:
        inner = {4: 4, 6: 41}.get(data.load[0] >> 4)
        packet = ip(src, dst, proto=137 if kind == "mpls-ip" else inner, **header) / data
    if flow:
        packet.fl = flow
    return packet


def from_remote(kind, outer, payload, **options):
    return tunnel(kind, REMOTE[outer], LOCAL[outer], payload, **options)


def for_our_site(kind, outer, packet, **options):
    """As the remote end sends it, with a label of TTL 64 unless the tunnel is ipip."""
    payload = packet if kind == "ipip" else labelled([OURS], 64, packet)
    return from_remote(kind, outer, payload, **options)


def carried(kind, packet, tc=0):
    """A routed packet as the head puts it into the tunnel `t`."""
    ttl = packet.ttl if packet.version == 4 else packet.hlim
    return packet if kind == "ipip" else labelled([THEIRS], ttl, packet, tc)


def framed(dst, port, ethertype, payload, vlan=None, sender=own_mac):
    """A whole frame, from the switch; or to it, with `peer_mac` as the sender."""
    tag = b"" if vlan is None else b"\x81\x00" + vlan.to_bytes(2)
    return (
        bytes(Ether(dst=dst, src=sender(port)))[:12] + tag + ethertype.to_bytes(2) + bytes(payload)
    )


def entropy(frame):
    """The UDP source port and the flow label of a tunnel packet; 0 for one that it lacks."""
    if frame[14] >> 4 == 4:
        return int.from_bytes(frame[34:36]) * (frame[23] == 17), 0
    return int.from_bytes(frame[54:56]) * (frame[20] == 17), int.from_bytes(frame[15:18]) & 0xFFFFF


def to_remote(kind, outer, payload, like, summed=None, **header):
    """What the switch should send. Only the entropy is taken from `like`, which it did send."""
    sport, flow = entropy(like)
    checksum = None if (outer == 6 if summed is None else summed) else 0
    return tunnel(kind, LOCAL[outer], REMOTE[outer], payload, sport, checksum, flow, **header)


def _ethertype(packet):
    return {IP: 0x0800, IPv6: 0x86DD, Raw: 0x8847}[type(packet)]


def arriving(port, packet):
    """An IP packet, or a Raw one that starts with labels, in a frame; or else a whole frame."""
    if isinstance(packet, bytes | Ether):
        return bytes(packet)
    head = Ether(dst=own_mac(port), src=peer_mac(port), type=_ethertype(packet))
    return bytes(head) + bytes(packet)


def leaving(port, packet):
    if isinstance(packet, bytes | Ether):
        return bytes(packet)
    head = Ether(dst=peer_mac(port), src=own_mac(port), type=_ethertype(packet))
    return bytes(head) + bytes(packet)
