"""The demo without root: frames go through pe1 of the two-site lab by `replay`."""

import struct
from ipaddress import ip_address
from pathlib import Path

from p4mpls.check.load import NetworkFile
from p4mpls.demo.report import TUNNELS, Report, host
from p4mpls.model.links import Link, make_link
from p4mpls.model.network import Interface
from p4mpls.packet import packets
from p4mpls.packet.frames import payload
from p4mpls.replay.capture import PCAP_HEADER, pcap_record, read_capture
from p4mpls.replay.command import replay
from p4mpls.slowpath import discovery
from p4mpls.trace.decode import layers

FLOWS = 200
_LAYERS = {
    "mpls-udp": ["IPv4", "UDP", "MPLS"],
    "mpls-gre": ["IPv4", "GRE", "MPLS"],
    "mpls-ip": ["IPv6", "MPLS"],
    "ipip": ["IPv6"],
}


def _ping(kind: str, version: int, size: int = 84, ttl: int = 64) -> bytes:
    source, destination = (ip_address(host(site, kind, version)) for site in (1, 2))
    message = bytes([8 if version == 4 else 128]).ljust(size - (20 if version == 4 else 40), b"\0")
    return packets.icmp_packet(source, destination, message, ttl)


def _flow(kind: str, port: int) -> bytes:
    ends = b"".join(ip_address(host(site, kind, 6)).packed for site in (1, 2))
    udp = struct.pack("!HHHH", port, 5000, 8, 0)
    checksum = packets.checksum(ends + struct.pack("!HH", packets.UDP, 8) + udp) or 0xFFFF
    return struct.pack("!IHBB", 6 << 28, 8, packets.UDP, 64) + ends + udp[:6] + checksum.to_bytes(2)


class _Switch:
    """One switch of the lab. Its neighbours introduce themselves before each run."""

    def __init__(self, file: NetworkFile, name: str, target: str, folder: Path) -> None:
        self._file, self._name, self._target, self._folder = file, name, target, folder
        self._links = file.ribs.switches[name].links

    def run(self, interface: str, packets_in: list[bytes]) -> dict[str, list[bytes]]:
        """What leaves by each interface, apart from the answers to those introductions."""
        greetings = {name: self._greetings(link) for name, link in self._links.items()}
        arguments: list[str] = []
        for name, link in self._links.items():
            records = [pcap_record(0, frame) for frame in greetings[name]]
            for packet in packets_in if name == interface else ():
                kind = packets.ethertype_for(packet)
                frame = link.mac + greetings[name][0][6:12] + kind.to_bytes(2) + packet
                records.append(pcap_record(10**9, frame))
            path = self._folder / f"in-{len(arguments)}.pcap"
            path.write_bytes(PCAP_HEADER + b"".join(records))
            arguments.append(f"{link.config.port}={path}")
        out = self._folder / "out"
        replay(self._file, self._name, arguments, out, self._target)
        return {
            name: [f.data for f in read_capture(out / f"port-{link.config.port}.pcap") if f.time]
            for name, link in self._links.items()
        }

    def _greetings(self, link: Link) -> list[bytes]:
        assert self._file.network.lab is not None
        return [
            discovery.question(make_link(name, device, Interface(port=0)), theirs.ip, ours)
            for name, machine in self._file.network.lab.machines.items()
            for device, addresses in machine.interfaces.items()
            for theirs in addresses
            if (ours := link.facing(theirs.ip))
        ]


def replayed_demo(file: NetworkFile, target: str, folder: Path) -> int:
    report = Report()
    pe1, pe2 = (_Switch(file, name, target, folder) for name in ("pe1", "pe2"))

    report.heading("1. A ping from h1 as pe1 sends it into the core, and as pe2 delivers it")
    cases = [(kind, version) for kind in TUNNELS for version in (4, 6)]
    in_core = pe1.run("site", [_ping(*case) for case in cases])["core"]
    delivered = pe2.run("core", [payload(frame) for frame in in_core])["site"]
    report.check(len(in_core) == len(delivered) == len(cases), f"{len(delivered)} pings crossed")
    for (kind, version), middle, end in zip(cases, in_core, delivered, strict=False):
        held = report.show_frame(middle) == ["Ethernet", *_LAYERS[kind], f"IPv{version}", "ICMP"]
        held = held and payload(end) == _ping(kind, version, ttl=62)
        report.check(held, f"IPv{version} in {kind} arrives whole, two hops older")

    report.heading(f"2. {FLOWS} flows, as a core router can tell them apart")
    for kind, enough in (("mpls-udp", range(FLOWS * 9 // 10, FLOWS + 1)), ("mpls-gre", [1])):
        sent = pe1.run("site", [_flow(kind, 20000 + i) for i in range(FLOWS)])["core"]
        seen = len({tuple(layers(frame)[1:3]) for frame in sent})
        report.check(
            len(sent) == FLOWS and seen in enough, f"{kind}: different outer headers: {seen}"
        )

    report.heading("3. A traceroute probe with TTL 2, and what comes back to h1")
    frames = [_ping("mpls-udp", 4, ttl=2)]
    for switch, way_in, way_out in ((pe1, "site", "core"), (pe2, "core", "core")):
        frames = [payload(frame) for frame in switch.run(way_in, frames)[way_out]]
    _expect_error(
        report, pe1.run("core", frames)["site"], "time exceeded, with the stack: label 200"
    )

    report.heading("4. 1500 bytes that may not be fragmented, and what comes back to h1")
    errors = pe1.run("site", [_ping("mpls-udp", 4, size=1500)])["site"]
    _expect_error(report, errors, "packet too big, MTU 1468")
    return report.finish()


def _expect_error(report: Report, frames: list[bytes], text: str) -> None:
    for frame in frames:
        report.show_frame(frame)
    report.check(len(frames) == 1 and text in layers(frames[0])[-1][1], text)
