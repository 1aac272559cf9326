"""The options of LCP (RFC 1661 6), IPCP (RFC 1332 3.3) and IPV6CP (RFC 5072 4.1)."""

import hashlib

from p4mpls.model.links import Link
from p4mpls.protocols.ppp.automaton import Terms

MRU, MAGIC = 1, 5
LEAST_MRU = 68
_ADDRESS, _IDENTIFIER = 3, 1


def _after(value: bytes) -> bytes:
    """Another value of the same size that is not 0, and has no universal bit."""
    digest = hashlib.sha256(value).digest()
    return bytes([digest[0] & 0xFD | 0x10]) + digest[1 : len(value)]


class LinkTerms(Terms):
    """LCP's options: the MRU and the magic number.

    There is no authentication; and RFC 2516 7 rules out compressed fields and ACCM.

    The magic number follows from the MAC address, so that it outlasts the controller.
    """

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._mtu, self._magic = link.config.packet_mtu, _after(link.mac)[:4]

    @property
    def magic(self) -> bytes:
        return self.asked.get(MAGIC, bytes(4))

    def requested_options(self) -> dict[int, bytes]:
        return {MRU: self._mtu.to_bytes(2), MAGIC: self._magic}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        if kind == MRU and len(value) == 2:
            return max(int.from_bytes(value), LEAST_MRU).to_bytes(2)
        if kind == MAGIC and len(value) == 4:
            return _after(value) if value in (self.magic, bytes(4)) else value
        return None

    def reconsider(self, kind: int, value: bytes) -> None:
        if kind == MAGIC:
            self.asked[kind] = _after(value + self.magic)[:4]
        elif len(value) == 2 and LEAST_MRU <= int.from_bytes(value) <= self._mtu:
            self.asked[kind] = value
        else:
            del self.asked[kind]


class Ipv4Terms(Terms):
    """IPCP's option: each end's address.

    The switch's address is the file's. A peer that has none gets the other of a /30 or /31.
    """

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._own = next((own for own in link.addresses if own.version == 4), None)

    def requested_options(self) -> dict[int, bytes]:
        return {_ADDRESS: self._own.ip.packed} if self._own else {}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        if kind != _ADDRESS or len(value) != 4:
            return None
        if value not in (bytes(4), self._own and self._own.ip.packed):
            return value
        if self._own and self._own.network.prefixlen in (30, 31):
            return next(host.packed for host in self._own.network.hosts() if host != self._own.ip)
        return None


class Ipv6Terms(Terms):
    """IPV6CP's option: each end's interface identifier."""

    def __init__(self, link: Link) -> None:
        super().__init__()
        own = (
            own.ip.packed[8:] for own in link.addresses if own.version == 6 and own.is_link_local
        )
        self._identifier = next(own, _after(link.mac + bytes(2)))

    def requested_options(self) -> dict[int, bytes]:
        return {_IDENTIFIER: self._identifier}

    def judge(self, kind: int, value: bytes) -> bytes | None:
        if kind != _IDENTIFIER or len(value) != 8:
            return None
        return _after(self._identifier) if value in (bytes(8), self._identifier) else value
