"""The network that every case runs on.

host --site-- switch --core-- router --far-- guest
                 +------------direct-----------+
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import initramfs
import qemu
from p4mpls.check.load import NetworkFile, validate
from p4mpls.lab.isolation import add_veth_pairs, run_tool
from p4mpls.model.network import P4Runtime
from p4mpls.service import counters
from p4mpls.service.agent import Agent
from p4mpls.service.controller import agents_for, in_background, wait_until_ready
from p4mpls.service.core import Service
from p4mpls.service.startup import running_service
from p4mpls.service.store import open_store
from p4mpls.system.loops import entered_in_background, run_in_background
from p4mpls.system.processes import SwitchProcess, switch_process
from probes import serve_file
from shell import Failure, Shell, namespace

VERSIONS = (4, 6)
LINK_MTU = 1500
VRF = "customer"
_P4RUNTIME = "127.0.0.1:9559"
PORTS = {"site": 1, "core": 2, "direct": 3}
_PREFIX_LENGTH = {4: 24, 6: 64}
EVERYWHERE = {4: "0.0.0.0/0", 6: "::/0"}

# One address of each IP version.
Addresses = dict[int, str]


def _addresses(subnet: int, machine: int) -> Addresses:
    return {4: f"10.0.{subnet}.{machine}", 6: f"2001:db8:{subnet}::{machine}"}


HOST, SWITCH_SITE = _addresses(1, 1), _addresses(1, 2)
SWITCH_CORE, ROUTER_CORE = _addresses(2, 1), _addresses(2, 2)
ROUTER_FAR, GUEST_FAR = _addresses(3, 1), _addresses(3, 2)
SWITCH_DIRECT, GUEST_DIRECT = _addresses(4, 1), _addresses(4, 2)
# The switch's end of every tunnel. The guest's is GUEST_FAR.
SWITCH_LOOPBACK = _addresses(5, 1)
# What the host talks to. The router has no route to it, nor to the host.
GUEST = _addresses(6, 1)
GUEST_LABEL = 1000200

_EVERY_MACHINE = (
    "net.ipv4.conf.all.rp_filter=0",
    "net.ipv4.conf.default.rp_filter=0",
    "net.ipv4.icmp_ratelimit=0",
    "net.ipv4.icmp_ratemask=0",
    "net.ipv4.tcp_mtu_probing=0",  # Or TCP could get through without any ICMP.
    # A stalled sender gives up within its own case, and does not disturb the next.
    "net.ipv4.tcp_retries2=5",
    "net.ipv4.tcp_orphan_retries=5",
    "net.ipv6.conf.all.accept_dad=0",
    "net.ipv6.conf.default.accept_dad=0",
    "net.ipv6.conf.default.disable_ipv6=0",
    "net.ipv6.conf.default.router_solicitations=0",
    "net.ipv6.icmp.ratelimit=0",
)


def _on_link(addresses: Addresses) -> list[str]:
    return [f"{address}/{_PREFIX_LENGTH[version]}" for version, address in addresses.items()]


def plain_switch() -> dict[str, Any]:
    """The switch as a network file has it, before a case adds the way to the guest."""
    return {
        "loopbacks": list(SWITCH_LOOPBACK.values()),
        "interfaces": {
            "site": {"port": PORTS["site"], "addresses": _on_link(SWITCH_SITE), "vrf": VRF},
            "core": {"port": PORTS["core"], "addresses": _on_link(SWITCH_CORE)},
            "direct": {"port": PORTS["direct"], "addresses": _on_link(SWITCH_DIRECT)},
        },
        "routes": [{"prefix": EVERYWHERE[v], "via": ROUTER_CORE[v]} for v in VERSIONS],
    }


@dataclass(frozen=True)
class Testbed:
    host: Shell
    router: Shell
    guest: Shell
    switch: SwitchProcess

    @contextmanager
    def programmed(self, switch: dict[str, Any]) -> Iterator[Agent]:
        """Run a new controller, which knows no neighbour and no path MTU."""
        agents = agents_for(_file(switch), {"switch": _P4RUNTIME})
        with in_background(agents, self.switch.require_alive):
            yield agents["switch"]

    @contextmanager
    def served(self, switch: dict[str, Any]) -> Iterator[Service]:
        """The same, with the whole service, which BGP needs."""
        given = {"switch": P4Runtime(address=_P4RUNTIME)}
        with (
            open_store(None) as store,
            entered_in_background(running_service(_file(switch), store, None, given)) as service,
        ):
            wait_until_ready(service.fleet.agents, self.switch.require_alive)
            yield service


def _file(switch: dict[str, Any]) -> NetworkFile:
    network, faults = validate({"version": 1, "switches": {"switch": switch}})
    if causes := [f"{fault.path[-1]}: {fault.cause}" for fault in faults if not fault.warning]:
        raise Failure(f"the network is refused: {'; '.join(causes)}")
    assert network is not None
    return NetworkFile(Path("interop"), network, [])


def switch_counters(agent: Agent) -> Counter[str]:
    """By names such as `tunnel linux sent` and `label 100`."""
    traffic = run_in_background(counters.traffic(agent.session, agent.plan))
    found = Counter({f"label {label}": count for label, count in traffic["labels"].items()})
    for kind in ("port", "tunnel"):
        for name, row in traffic[f"{kind}s"].items():
            found.update({f"{kind} {name} {column}": count for column, count in row.items()})
    return found


@contextmanager
def running_testbed(target: str, kernel: Path, busybox: Path, scratch: Path) -> Iterator[Testbed]:
    """Call this inside `isolated`."""
    with ExitStack() as stack:
        archive = initramfs.build(kernel, busybox, scratch)
        guest = stack.enter_context(qemu.guest(kernel, archive, ("far", "direct")))
        host = stack.enter_context(namespace("host", busybox))
        router = stack.enter_context(namespace("router", busybox))
        for machine in (host, router, guest):
            machine.run(f"busybox sysctl -w {' '.join(_EVERY_MACHINE)}", "ip link set lo up")
        router.run("busybox sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")

        add_veth_pairs({"site": "host0", "core": "router0"})
        for device in ("site", "host0", "core", "router0"):
            # With offloads, a veth passes on unfinished checksums and oversize segments.
            run_tool("ethtool", "-K", device, "tx", "off", "tso", "off", "gso", "off")
        for device, machine in {"host0": host, "router0": router, "far": router}.items():
            run_tool("ip", "link", "set", device, "netns", str(machine.pid))
        run_tool("ip", "link", "set", "direct", "up")

        _attach(host, "host0", HOST, GUEST, SWITCH_SITE)
        _attach(router, "router0", ROUTER_CORE, SWITCH_LOOPBACK, SWITCH_CORE)
        _attach(router, "far", ROUTER_FAR)
        _attach(guest, "eth0", GUEST_FAR, SWITCH_LOOPBACK, ROUTER_FAR)
        _attach(guest, "eth1", GUEST_DIRECT)
        guest.run(*(f"ip address add {address} dev lo" for address in GUEST.values()))
        guest.run(
            f"busybox sysctl -w net.mpls.platform_labels={GUEST_LABEL + 1}",
            f"ip -f mpls route add {GUEST_LABEL} dev lo",
        )

        serve_file(host, scratch / "served")
        serve_file(guest, Path("/tmp/served"))

        ports = {port: device for device, port in PORTS.items()}
        process = switch_process(target, _P4RUNTIME, ports, scratch / "switch.log")
        yield Testbed(host, router, guest, stack.enter_context(process))


def _attach(
    machine: Shell,
    device: str,
    own: Addresses,
    distant: Addresses | None = None,
    gateway: Addresses | None = None,
) -> None:
    machine.run(f"ip link set {device} up")
    machine.run(*(f"ip address add {address} dev {device}" for address in _on_link(own)))
    if distant and gateway:
        machine.run(*(f"ip route add {distant[v]} via {gateway[v]}" for v in VERSIONS))
