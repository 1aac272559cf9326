"""Floods a running switch with each kind of punt, and watches its controller's memory.

Meanwhile a labelled packet and an ARP request are sent by another port, ten times a second. It
fails if memory grows in the second half of a flood, or if either kind of probe goes unanswered.
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parent.parent / "ptf_tests/suite"))

from esp_rig import IN, association, sealed
from fragment_rig import pieces
from icmp_rig import NO_ROUTE, echo
from inside import from_the_core
from mss import ODD, out
from neighbors import question
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import add_veth_pairs, isolated, run_tool
from p4mpls.packet.packets import with_payload
from p4mpls.system.processes import switch_process
from ppp_rig import PADR, SERVICE, discovery
from rig import (
    CORE,
    EAST,
    FAR,
    GATEWAY,
    HOST,
    LOCAL,
    NOWHERE,
    OURS,
    SITE,
    SWAPPED,
    TRANSIT,
    WEST,
    WEST_SIDE,
    arriving,
    datagram,
    for_our_site,
    inbound,
    labelled,
    leaving,
    outbound,
    own_mac,
    peer_mac,
    switch,
    tunnel,
)
from running import Controller
from support import wait_for, write_network
from traffic import raw_socket, waiting

RATE = 5000  # More than any punt meter lets through.
FILLING_SECONDS = 60
MOST_GROWTH = 1.02
LEAST_ANSWERED = 0.98
ADDRESS = "127.0.0.1:9559"


def same(port, *packets):
    frames = [arriving(port, packet) for packet in packets]
    return lambda n: (port, frames[n % len(frames)])


def counting(port, packet, at):
    """Two bytes of the frame count up, and an IPv4 header is summed again."""
    frame = arriving(port, packet)

    def make(n):
        made = frame[:at] + (2 + n % 60000).to_bytes(2) + frame[at + 2 :]
        return port, made if frame[13] else made[:14] + with_payload(made[14:34], made[34:])

    return make


ERROR, INTO_TUNNEL = same(CORE, from_the_core(NO_ROUTE, "mpls-gre", 4)), same(SITE, outbound())
FROM_SECURED_END = tunnel("mpls-ip", NOWHERE[4], LOCAL[4], labelled([OURS], 9, inbound()))
FLOODS = {
    "neighbor_discovery": counting(SITE, question(peer_mac(SITE), HOST[4], GATEWAY[4]), 30),
    "for_switch": same(SITE, echo(HOST[4], GATEWAY[4])),
    "neighbor_unresolved": counting(SITE, datagram(FAR[4], HOST[4], 1400), 32),
    "ttl_expired": same(SITE, outbound(ttl=1)),
    "no_route": same(SITE, datagram(HOST[4], NOWHERE[4])),
    "too_big": same(SITE, datagram(HOST[4], "10.3.0.1", 1500)),
    "router_alert": same(EAST, labelled([1, OURS], 9, inbound())),
    "fragmentation": same(SITE, datagram(HOST[4], "10.3.0.1", 1500, flags=0)),
    "outer_fragmentation": same(SITE, outbound(size=1500)),
    "reassembly": counting(
        CORE, pieces(for_our_site("mpls-gre", 4, inbound(size=3000), flags=0), 1500)[0], 18
    ),
    "error_for_switch": ERROR,
    "tunnel_warning": lambda n: (INTO_TUNNEL if n % 1000 else ERROR)(n),
    "encryption": same(SITE, datagram(HOST[4], "10.4.0.1", 1400)),
    "decryption": same(CORE, sealed(association("aes-gcm", IN, bytes(20)), FROM_SECURED_END)),
    "mss_clamp": same(SITE, out(4, place=ODD)),
    "ppp_control": same(EAST, discovery(PADR, 0, (SERVICE, b""), vlan=12)),
}
# These come again with a service port, where no meter holds them back.
BY_WORKER = "fragmentation", "outer_fragmentation", "reassembly", "encryption", "decryption"
FLOODS |= {f"worker_{kind}": FLOODS[kind] for kind in BY_WORKER}
SERVICE_PORT = 9


def network(has_worker):
    config = switch("mpls-gre", fragment="outer", reassemble=True)
    if has_worker:
        config["service_port"] = {"port": SERVICE_PORT, "interface": f"t{SERVICE_PORT}"}
    config["interfaces"]["site"]["addresses"] = [f"{GATEWAY[4]}/16", f"{GATEWAY[6]}/64"]
    config["interfaces"]["site"]["tcp_mss"] = "auto"
    config["routes"].append({"prefix": "10.3.0.0/24", "vrf": "red", "push": 20, "via": HOST[4]})
    os.environ |= {"KEY_OUT": "11" * 20, "KEY_IN": "00" * 20}
    keys = {"send": {"spi": 256, "env": "KEY_OUT"}, "receive": {"spi": IN, "env": "KEY_IN"}}
    config["tunnels"]["esp"] = {
        "type": "mpls-ip",
        "local": LOCAL[4],
        "remote": NOWHERE[4],
        "esp": keys,
    }
    config["routes"].append({"prefix": "10.4.0.0/24", "vrf": "red", "push": 20, "tunnel": "esp"})
    config["interfaces"]["ppp"] = {"port": EAST, "vlan": 12, "mac": own_mac(EAST), "ppp": "server"}
    return config | {"p4runtime": {"address": ADDRESS}}


def megabytes(process):
    """With its worker, if it has one."""
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    pids = [process.pid, *(pid for each in lists for pid in each.read_text().split())]
    return sum(int(Path(f"/proc/{n}/statm").read_text().split()[1]) for n in pids) * 4096 / 1e6


def flood(make, seconds, controller):
    """The memory at the start, the middle and the end; and the share of each probe answered."""
    senders = {port: raw_socket(f"t{port}", 0) for port in (SITE, CORE, WEST, EAST)}
    labels, arp = raw_socket(f"t{EAST}", 0x8847), raw_socket(f"t{WEST}", 0x0806)
    probes = [
        labelled([TRANSIT], 9, inbound()),
        question(peer_mac(WEST), "172.16.3.2", WEST_SIDE[4]),
    ]
    probes, expected = (
        [arriving(WEST, each) for each in probes],
        leaving(EAST, labelled([SWAPPED], 8, inbound())),
    )

    def probe():
        for each in probes:
            senders[WEST].send(each)

    wait_for(lambda: probe() or list(waiting(arp)), "the controller")
    time.sleep(0.2)
    list(waiting(labels)), list(waiting(arp))
    memory, forwarded, answered, start = [], 0, 0, time.monotonic()
    for step in range(100 * seconds):
        if step % (50 * seconds) == 0:
            memory.append(megabytes(controller))
        for port, frame in map(make, range(step * RATE // 100, (step + 1) * RATE // 100)):
            senders[port].send(frame)
        if step % 10 == 0:
            probe()
        forwarded += list(waiting(labels)).count(expected)
        answered += len(list(waiting(arp)))
        time.sleep(max(0, start + (step + 1) / 100 - time.monotonic()))
    memory.append(megabytes(controller))
    time.sleep(1)
    forwarded += list(waiting(labels)).count(expected)
    answered += len(list(waiting(arp)))
    return memory, forwarded / (10 * seconds), answered / (10 * seconds)


def main(folder, seconds, kinds):
    ports = {port: f"s{port}" for port in (SITE, CORE, WEST, EAST, SERVICE_PORT)}
    add_veth_pairs({name: f"t{port}" for port, name in ports.items()})
    for end in "st":
        run_tool("ip", "link", "set", f"{end}{SERVICE_PORT}", "mtu", "9000")
    failed = False
    print(f"{'Flood':26}MB: start  middle     end   ratio  forwarded     ARP")
    for kind in kinds:
        has_worker = kind.startswith("worker_")
        file = write_network(folder / "net.json", network(has_worker))
        # An audit takes memory for a while, so each half of the flood gets several.
        with (
            switch_process("builtin", ADDRESS, ports, folder / "s.log"),
            Controller(file, name=kind, audit_seconds=seconds / 8) as controller,
        ):
            if kind == "neighbor_discovery":  # Memory grows until the hosts reach their bound.
                flood(FLOODS[kind], FILLING_SECONDS, controller.process)
            memory, *shares = flood(FLOODS[kind], seconds, controller.process)
            ratio = memory[2] / memory[1]
            bad = ratio > MOST_GROWTH or min(shares) < LEAST_ANSWERED
            if has_worker:
                bad |= controller.status()["service_port"]["received"] < RATE * seconds / 2
            numbers = "".join(f"{each:8.1f}" for each in memory)
            print(
                f"{kind:27}{numbers}{ratio:8.3f}{shares[0]:11.1%}{shares[1]:8.1%}{'  FAIL' * bad}",
                flush=True,
            )
            failed |= bad
    return int(failed)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=int, default=60)
    parser.add_argument("--only", choices=FLOODS, action="append")
    options = parser.parse_args()
    if options.seconds < 1:
        parser.error("--seconds must be at least 1")
    try:
        with tempfile.TemporaryDirectory() as made:
            given = Path(made), options.seconds, options.only or FLOODS
            sys.exit(isolated(lambda _: main(*given), "make floods"))
    except P4mplsError as error:
        sys.exit(str(error))
