"""A BGP peer that sends whatever bytes a test likes, for updates that no real router would make."""

import socket
import struct
from ipaddress import ip_address, ip_network

FAMILIES = VPN4, VPN6, PLAIN4, PLAIN6, LABELLED4 = (1, 128), (2, 128), (1, 1), (2, 1), (1, 4)
OPEN, UPDATE, KEEPALIVE = 1, 2, 4


def attribute(code, value, flags=0x40):
    return struct.pack("!BBH", flags | 0x10, code, len(value)) + value


def target(asn=65000, number=100):
    return struct.pack("!BBHI", 0, 2, asn, number)


def usual(*extended, path=(), preference=100):
    """ORIGIN, AS_PATH, LOCAL_PREF and the extended communities, by default the target of red."""
    segment = struct.pack(f"!BB{len(path)}I", 2, len(path), *path) if path else b""
    start = attribute(1, b"\0") + attribute(2, segment) + attribute(5, preference.to_bytes(4))
    return start + attribute(16, b"".join(extended) or target(), 0xC0)


def tunnel_attribute(*tunnels):
    """Each has its type, and then the type and value of each sub-TLV."""
    tlvs = (
        (kind, b"".join(bytes([code, len(value)]) + value for code, value in parts))
        for kind, *parts in tunnels
    )
    return attribute(23, b"".join(struct.pack("!HH", k, len(v)) + v for k, v in tlvs), 0xC0)


def endpoint(address):
    return 6, struct.pack("!IH", 0, 1) + ip_address(address).packed


def nlri(prefix, labels=(), rd=b""):
    net = ip_network(prefix)
    stack = b"".join((n << 4 | (i == len(labels))).to_bytes(3) for i, n in enumerate(labels, 1))
    head = stack + rd
    return bytes([8 * len(head) + net.prefixlen]) + head + net[0].packed[: -(-net.prefixlen // 8)]


def vpn(prefix, *labels, rd=3):
    return nlri(prefix, labels or (300,), struct.pack("!HHI", 0, 65000, rd))


def reach(routes, next_hop="10.255.0.3", family=VPN4):
    hop = bytes(8) * (family[1] == 128) + ip_address(next_hop).packed
    return attribute(14, struct.pack("!HBB", *family, len(hop)) + hop + b"\0" + routes, 0x80)


def unreach(routes, family=VPN4):
    return attribute(15, struct.pack("!HB", *family) + routes, 0x80)


class ByHand:
    """One session. It reads nothing but the OPEN, and does not restart gracefully."""

    def __init__(self, own, address, port):
        self._socket = socket.create_connection((address, port), 60, (own, 0))
        families = (struct.pack("!BBHxB", 1, 4, *each) for each in FAMILIES)
        options = b"".join(families) + struct.pack("!BBI", 65, 4, 65000)
        options = bytes([2, len(options)]) + options
        identity = ip_address("10.255.0.3").packed
        self.send(OPEN, struct.pack("!BHH4sB", 4, 65000, 180, identity, len(options)) + options)
        if not self._socket.recv(19):
            raise ConnectionResetError
        self.send(KEEPALIVE)

    def send(self, kind, body=b""):
        self._socket.sendall(b"\xff" * 16 + struct.pack("!HB", 19 + len(body), kind) + body)

    def update(self, attributes, routes=b""):
        self.send(UPDATE, struct.pack("!HH", 0, len(attributes)) + attributes + routes)

    def close(self):
        self._socket.close()
