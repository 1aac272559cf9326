"""The built-in switch between hosts that leave their offloads on. See in_namespace.py."""

import fcntl
import os
import signal
import socket
import struct
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from scapy.layers.l2 import Dot1Q
from scapy.layers.sctp import SCTP, SCTPChunkData

from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, inside, run_tool, set_kernel
from p4mpls.service.controller import agents_for, in_background
from p4mpls.system.processes import switch_process
from rig import CORE, FAR, SITE, WEST, arriving, outbound, own_mac, peer_mac, switch
from support import network_file, wait_for
from unfinished import (
    NEEDS_SUM,
    OFFLOAD,
    PLAIN,
    UDP_FRAGMENTS,
    data_chunks,
    link,
    on_the_wire,
    sctp_frame,
    tcp,
    udp,
    unfinished,
    v4,
    v6,
)

ADDRESS = "127.0.0.1:9559"
_SOL_PACKET, _VNET_HDR, _UDP_SEGMENT = 263, 15, 103
_ALL_PROTOCOLS = 3
_SET_INTERFACE, _TAP_WITH_OFFLOADS = 0x400454CA, 0x5002
HAS_TAPS = os.access("/dev/net/tun", os.R_OK | os.W_OK)
NOTHING_TO_DO = bytes(OFFLOAD.size)


@contextmanager
def programmed(folder, config, ports, *options):
    agents = agents_for(network_file(config), {"s": ADDRESS})
    with (
        switch_process("builtin", ADDRESS, ports, folder / "s.log", extra=options) as process,
        in_background(agents, process.require_alive),
    ):
        yield process.process


def sender(name):
    """What it sends begins with an OFFLOAD."""
    made = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    made.setsockopt(_SOL_PACKET, _VNET_HDR, 1)
    made.bind((name, 0))
    return made


def tap(name):
    """As a virtual machine's. Unlike a veth, it passes on whatever offload it is given."""
    handle = open("/dev/net/tun", "r+b", buffering=0)  # noqa: SIM115
    fcntl.ioctl(handle, _SET_INTERFACE, struct.pack("16sH22x", name.encode(), _TAP_WITH_OFFLOADS))
    run_tool("ip", "link", "set", name, "up")
    return handle


def listener(name, protocol=0x0800):
    made = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    made.bind((name, protocol))
    made.settimeout(20)
    return made


def _with_a_vlan():
    config, more = switch(), {"vlan": 10, "addresses": ["10.1.10.254/24"], "neighbors": {}}
    config["interfaces"]["tagged"] = config["interfaces"]["site"] | more
    return config


def _forwarded(send, core, offload, frame):
    """Another frame follows it, to show that it has all come out, and in its turn."""
    last, frames = arriving(SITE, outbound(size=77)), []
    send(offload + frame)
    send(NOTHING_TO_DO + last)
    while not (frame := core.recv(2000)).endswith(last[-57:]):
        if frame[23] == 17:
            frames.append(frame)
    return frames


def frames_leave_as_if_linux_had_finished_them(folder):
    add_veth_pairs({"site": "to-site", "core": "to-core"})
    cases = [(name, *each) for name in PLAIN for each in ((700, 0), (900, 400), (60000, 1200))]
    cases.append(("tcp with flags", 3000, 20))
    with (
        programmed(folder, _with_a_vlan(), {SITE: "to-site", CORE: "to-core"}),
        sender("site") as site,
        listener("core") as core,
    ):
        forwarded = partial(_forwarded, site.send, core)
        head, chunk = link() / v4(), SCTPChunkData(data=b"some words")
        sctp = OFFLOAD.pack(NEEDS_SUM, 0, 0, 0, len(head), 8), bytes(head / SCTP(chksum=0) / chunk)
        assert forwarded(*sctp) == forwarded(NOTHING_TO_DO, bytes(head / SCTP() / chunk)) != []
        ours = [forwarded(*unfinished(PLAIN[name], size, step)) for name, size, step in cases]
        run_tool("ethtool", "-K", "site", "tx", "off", "tso", "off", "gso", "off")
        run_tool("ethtool", "-K", "site", "tx-udp-segmentation", "off")
        for (name, size, step), frames in zip(cases, ours, strict=True):
            assert len(frames) == -(-size // (step or size)), (name, size, len(frames))
            assert frames == forwarded(*unfinished(PLAIN[name], size, step)), (name, size)


def merged_frames_are_undone_by_linux(folder):
    """The same segments go to a plain port, to one that merges, and to that with TSO off."""
    add_veth_pairs({"site": "to-site", "far": "to-far"})
    far = {"port": WEST, "mac": own_mac(WEST), "addresses": ["10.2.0.9/24", "2001:db8:2::9/64"]}
    far["neighbors"] = dict.fromkeys(FAR.values(), peer_mac(WEST))
    near = {"port": SITE, "mac": own_mac(SITE), "addresses": ["10.1.0.9/24", "2001:db8:1::9/64"]}
    config, ports = {"interfaces": {"site": near, "far": far}}, {SITE: "to-site", WEST: "to-far"}
    frames = on_the_wire(link() / v4() / tcp("FPA"), 4500, 1000)
    frames += on_the_wire(link() / v6(fl=7) / tcp("PAE"), 4500, 1000)
    frames += on_the_wire(PLAIN["tcp with options"], 5000, 1000)
    frames[-3] = frames[-3][:-1] + bytes([frames[-3][-1] ^ 1])
    last = arriving(SITE, outbound(size=77))

    def arrivals(process):
        with sender("site") as site, listener("far", _ALL_PROTOCOLS) as tap:
            process.send_signal(signal.SIGSTOP)  # So that they are one burst.
            os.waitid(os.P_PID, process.pid, os.WSTOPPED)
            for frame in (*frames, last):
                site.send(NOTHING_TO_DO + frame)
            process.send_signal(signal.SIGCONT)
            seen = []
            while not (frame := tap.recv(9000)).endswith(last[-57:]):
                seen += [frame] * (not frame[0] & 1)
            return seen

    with programmed(folder, config, ports) as process:
        plain = arrivals(process)
    assert [len(frame) for frame in plain] == [len(frame) for frame in frames]
    with programmed(folder, config, ports, "--merge", str(WEST)) as process:
        large = arrivals(process)
        assert [len(frame) // 100 for frame in large] == [45, 45, 20, 10, 20]
        assert large[3] == plain[-3]
        run_tool("ethtool", "-K", "to-far", "tx", "off", "tso", "off")
        assert arrivals(process) == plain


def sctp_gets_a_ring_of_its_own(folder):
    """Only a kernel with SCTP makes its large frames. UDP fragmentation is as hard to describe."""
    add_veth_pairs({"core": "to-core"})
    with (
        tap("to-site") as site,
        programmed(folder, _with_a_vlan(), {SITE: "to-site", CORE: "to-core"}),
        listener("core") as core,
    ):
        plain, chunks = arriving(SITE, outbound()), data_chunks(*[1300] * 30)
        (expected,) = _forwarded(site.write, core, NOTHING_TO_DO, plain)
        frame = bytes(link() / v4(flags=0) / udp() / bytes(3000))
        site.write(OFFLOAD.pack(NEEDS_SUM, UDP_FRAGMENTS, 42, 1000, 34, 6) + frame)
        wait_for(lambda: "1 in all (bad-offload)" in (folder / "s.log").read_text(), "the loss")
        sockets, index = Path("/proc/net/packet"), socket.if_nametoindex("to-site")
        wait_for(lambda: sockets.read_text().count(f" 0003   {index} ") == 2, "two rings")
        assert _forwarded(site.write, core, NOTHING_TO_DO, plain) == [expected]

        def ends(offload, frame, count):
            site.write(offload + frame)
            return [core.recv(2000)[-1328:] for _ in range(count)]

        for head in (link() / v4(), link() / v6(), link() / Dot1Q(vlan=10) / v4()):
            offload = OFFLOAD.pack(NEEDS_SUM, 0, 0, 0, len(head), 8)
            packets = [sctp_frame(head, [chunk]) for chunk in chunks]
            tails = [packet[-1328:] for packet in packets]
            assert ends(offload, sctp_frame(head, chunks, chksum=0), 30) == tails
            assert ends(offload, sctp_frame(head, chunks[:1], chksum=0), 1) == tails[:1]
            assert ends(NOTHING_TO_DO, packets[1], 1) == tails[1:2]
        assert _forwarded(site.write, core, NOTHING_TO_DO, plain) == [expected]


@contextmanager
def _host(number, port):
    """A namespace at 10.N.0.1 and 2001:db8:N::1, on a fresh veth. Yields its process's id."""
    command = ["unshare", "--net", "sh", "-c", "echo; exec cat"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        made = f"link add to-{number} up type veth peer name eth0 netns {process.pid}"
        run_tool("ip", *made.split())
        with inside(process.pid):
            set_kernel({"net/ipv6/conf/eth0/disable_ipv6": 0, "net/ipv4/tcp_ecn": 1})
            lines = [
                f"link set eth0 address {peer_mac(port)} up",
                f"address add 10.{number}.0.1/24 dev eth0",
                f"address add 2001:db8:{number}::1/64 dev eth0 nodad",
                f"route add default via 10.{number}.0.254",
                f"route add default via 2001:db8:{number}::fe",
            ]
            run_tool("ip", "-batch", "-", lines=lines)
        yield process.pid


def _add_vxlans(pid, number):
    """The far host is at 192.168.VNI.N. Returns whether the kernel has VXLAN."""
    far, lines = 3 - number, []
    for vni, more in enumerate(("noudpcsum", "udpcsum", ""), 1):
        remote = f"10.{far}.0.1" if more else f"2001:db8:{far}::1"
        lines += [
            f"link add v{vni} up type vxlan id {vni} remote {remote} {more} "
            f"dev eth0 dstport {7000 + vni}",
            f"address add 192.168.{vni}.{number}/24 dev v{vni}",
        ]
    with inside(pid):
        try:
            run_tool("ip", "-batch", "-", lines=lines)
        except P4mplsError as error:
            assert "Unknown device type" in str(error), error
            return False
    return True


def _sockets(stack, near, far, address, kind):
    family = socket.AF_INET6 if ":" in address else socket.AF_INET
    for pid in (near, far):
        with inside(pid):
            made = stack.enter_context(socket.socket(family, kind))
        made.settimeout(20)
        yield made


@contextmanager
def _seeing_large_frames():
    """Or the switch had nothing to cut up, and the test would prove nothing."""
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
        tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        tap.bind(("to-1", 3))
        tap.settimeout(1)
        yield
        while len(tap.recv(2000)) < 2000:
            pass


def _stream(near, far, address):
    data = os.urandom(1 << 20)
    with ExitStack() as stack, _seeing_large_frames(), ThreadPoolExecutor() as pool:
        client, server = _sockets(stack, near, far, address, socket.SOCK_STREAM)
        server.bind((address, 0))
        server.listen()
        client.connect(server.getsockname())
        accepted = stack.enter_context(server.accept()[0])
        accepted.settimeout(20)
        pool.submit(lambda: (client.sendall(data), client.shutdown(socket.SHUT_WR)))
        assert b"".join(iter(lambda: accepted.recv(1 << 20), b"")) == data, address


def _datagrams(near, far, address):
    parts = [*(os.urandom(1000) for _ in range(20)), b"the end"]
    with ExitStack() as stack, _seeing_large_frames():
        client, server = _sockets(stack, near, far, address, socket.SOCK_DGRAM)
        server.bind((address, 0))
        cut = socket.IPPROTO_UDP, _UDP_SEGMENT, struct.pack("H", 1000)
        client.sendmsg([b"".join(parts)], [cut], 0, server.getsockname())
        assert [server.recv(2000) for _ in parts] == parts, address


def hosts_talk(folder, *options):
    interfaces = {
        f"site{n}": {
            "port": port,
            "mac": own_mac(port),
            "addresses": [f"10.{n}.0.254/24", f"2001:db8:{n}::fe/64"],
            "neighbors": dict.fromkeys((f"10.{n}.0.1", f"2001:db8:{n}::1"), peer_mac(port)),
        }
        for n, port in ((1, SITE), (2, WEST))
    }
    with (
        _host(1, SITE) as near,
        _host(2, WEST) as far,
        programmed(folder, {"interfaces": interfaces}, {SITE: "to-1", WEST: "to-2"}, *options),
    ):
        addresses = ["10.2.0.1", "2001:db8:2::1"]
        if _add_vxlans(near, 1) and _add_vxlans(far, 2):
            addresses += [f"192.168.{vni}.2" for vni in (1, 2, 3)]
        for address in addresses:
            _stream(near, far, address)
            _datagrams(near, far, address)
        # Now the host cuts its frames up, and the switch's interface merges them on receipt.
        with inside(near):
            run_tool("ethtool", "-K", "eth0", "tx", "off", "tso", "off")
        run_tool("ethtool", "-K", "to-1", "gro", "on")
        for address in addresses[:2]:
            _stream(near, far, address)
        for line, values in _pairs(Path(f"/proc/{far}/net/snmp")):
            assert dict(zip(line, values, strict=True)).get("InCsumErrors", "0") == "0", line
        assert "bad-offload" not in (folder / "s.log").read_text()


def _pairs(path):
    rows = [line.split() for line in path.read_text().splitlines()]
    return zip(rows[::2], rows[1::2], strict=True)
