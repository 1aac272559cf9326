"""The packet to trace."""

import struct
from typing import Annotated

from pydantic import BeforeValidator

from p4mpls.entries.links import group_mac
from p4mpls.errors import P4mplsError
from p4mpls.model import spellings
from p4mpls.model.links import Link
from p4mpls.model.network import MAX_MTU
from p4mpls.model.section import Section
from p4mpls.model.values import (
    Address,
    Flag,
    LabelStack,
    Name,
    integer,
    keyword,
    read_address,
    text_of,
)
from p4mpls.packet import frames, packets

AnyAddress = Annotated[Address, text_of(read_address, "198.51.100.1")]

_SENDER_MAC = bytes.fromhex("020000000000")
_TCP = 6
_MOST_LABELS = 16


class Probe(Section):
    """A packet to trace, and the interface that it arrives on."""

    switch: Name
    interface: Name
    src: AnyAddress
    dst: AnyAddress
    size: Annotated[int, integer(28, MAX_MTU)] = 100
    ttl: Annotated[int, integer(0, 255)] = 64
    dscp: Annotated[int, integer(0, 63), BeforeValidator(spellings.dscp)] = 0
    df: Flag = True
    protocol: Annotated[str, keyword("udp", "tcp", "icmp")] = "udp"
    src_port: Annotated[int, integer(0, 65535)] = 49152
    dst_port: Annotated[int, integer(0, 65535)] = 33434
    labels: LabelStack = ()

    def frame(self, link: Link) -> bytes:
        if len(self.labels) > _MOST_LABELS:
            raise P4mplsError(
                f"labels: there are {len(self.labels)}, and the most is {_MOST_LABELS}"
            )
        packet, last = self._packet(), len(self.labels) - 1
        stack = (n << 12 | (at == last) << 8 | self.ttl for at, n in enumerate(self.labels))
        data = b"".join(entry.to_bytes(4) for entry in stack) + packet
        kind = packets.MPLS if self.labels else packets.ethertype_for(packet)
        to = group_mac(self.dst) if self.dst.is_multicast and not self.labels else link.mac
        return to + _SENDER_MAC + frames.on_link(link, to, kind, data)[12:]

    def _packet(self) -> bytes:
        version, ends = self.src.version, self.src.packed + self.dst.packed
        if self.dst.version != version:
            raise P4mplsError(
                f"dst: '{self.dst}' is IPv{self.dst.version}, and src is IPv{version}"
            )
        header, least = (20 if version == 4 else 40), (20 if self.protocol == "tcp" else 8)
        if (length := self.size - header) < least:
            raise P4mplsError(
                f"size: {self.size} is less than the headers, which take {header + least}"
            )
        ports = struct.pack("!HH", self.src_port, self.dst_port)
        if self.protocol == "icmp":
            number, start, at = (1, b"\x08", 2) if version == 4 else (58, b"\x80", 2)
        elif self.protocol == "udp":
            number, start, at = packets.UDP, ports + length.to_bytes(2), 6
        else:
            number, start, at = _TCP, ports + bytes(8) + b"\x50\x02", 16
        body = start.ljust(length, b"\0")
        pseudo = packets.pseudo_header(self.src, self.dst, number, length) * (number != 1)
        body = body[:at] + (packets.checksum(pseudo + body) or 0xFFFF).to_bytes(2) + body[at + 2 :]
        if version == 4:
            head = struct.pack(
                "!BBHHHBBH", 0x45, self.dscp << 2, 0, 1, self.df << 14, self.ttl, number, 0
            )
        else:
            head = struct.pack("!IHBB", 6 << 28 | self.dscp << 22, 0, number, self.ttl)
        return packets.with_payload(head + ends, body)
