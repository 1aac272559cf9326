"""Builds a lab in Mininet, and starts its switches and their controller."""

import logging
import shutil
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import permutations
from pathlib import Path
from typing import Any

from p4mpls.check.load import NetworkFile
from p4mpls.entries.planning import plan_switch
from p4mpls.errors import P4mplsError
from p4mpls.lab import bird
from p4mpls.lab.cables import lay_cables
from p4mpls.lab.controller import LabController
from p4mpls.lab.isolation import inside, run_tool, set_kernel
from p4mpls.model.lab import Lab, LinuxRoute, Machine, split_end
from p4mpls.model.targets import is_builtin
from p4mpls.model.values import Address
from p4mpls.service.agent import Agent, Cabled
from p4mpls.service.controller import wait_until_ready
from p4mpls.service.store import open_store
from p4mpls.system.processes import require_target, switch_process

FIRST_P4RUNTIME_PORT = 9559

_PACKAGES = {"mnexec": "mininet", "ifconfig": "net-tools", "ip": "iproute2"}
# A new namespace may inherit these from the machine, so all are set.
_EVERY_MACHINE = {
    "net/ipv6/conf/default/disable_ipv6": 0,
    "net/ipv6/conf/default/accept_dad": 0,
    "net/ipv6/conf/all/accept_dad": 0,
    "net/ipv4/conf/default/rp_filter": 0,
    "net/ipv4/conf/all/rp_filter": 0,
    "net/ipv4/icmp_ratelimit": 0,
    "net/ipv6/icmp/ratelimit": 0,
}
_ROUTER = {
    "net/ipv4/ip_forward": 1,
    "net/ipv6/conf/all/forwarding": 1,
    # Choose among equal-cost paths by ports too, as core routers do.
    "net/ipv4/fib_multipath_hash_policy": 1,
    "net/ipv6/fib_multipath_hash_policy": 1,
}


@dataclass(frozen=True)
class RunningLab:
    """A lab that has started: its Mininet network, and each switch's agent."""

    mininet: Any
    agents: dict[str, Agent]
    controller: LabController | None = None


def say(text: str) -> None:
    print(f"*** {text}", file=sys.stderr, flush=True)


@contextmanager
def running_lab(
    file: NetworkFile, target: str, folder: Path, outside: socket.socket | None = None
) -> Iterator[RunningLab]:
    """Call this inside `isolated`, which also takes the lab down.

    REST is served on `outside`, a listener of the caller's network, and at the same address inside.
    """
    file = file.in_software(target)
    lab, switches = require_lab(file), file.network.switches
    require_target(target)
    # A veth passes on unfinished checksums and oversize segments, which BMv2 cannot finish.
    offloads = is_builtin(target)
    packages = _PACKAGES if offloads else _PACKAGES | {"ethtool": "ethtool"}
    if missing := [package for tool, package in packages.items() if not shutil.which(tool)]:
        raise P4mplsError(f"a lab needs these packages: apt-get install {' '.join(missing)}")
    addresses = {name: f"127.0.0.1:{FIRST_P4RUNTIME_PORT + i}" for i, name in enumerate(switches)}
    for name in switches:
        plan_switch(file, name)
    given = {
        name: switch.p4runtime.model_copy(update={"address": addresses[name], "target": target})
        for name, switch in switches.items()
    }
    if birds := {name: each.bird for name, each in lab.machines.items() if each.bird}:
        bird.prepare(folder)
    logging.basicConfig(format="%(message)s")

    say(f"Making {len(lab.machines) + len(switches)} nodes and {len(lab.links)} links")
    mininet, ports = _build(file, lab, offloads)
    for name, spare in lay_cables(file, ports).items():
        given[name] = Cabled.model_construct(**dict(given[name]), spare=spare)
    with ExitStack() as stack:
        say(f"Starting and programming {', '.join(switches)} ({target})")
        for number, (name, switch) in enumerate(switches.items()):
            mininet[name].launch = partial(
                switch_process,
                target,
                addresses[name],
                ports[name],
                folder / f"switch-{number}.log",
                device_id=switch.p4runtime.device_id,
                cpu_port=switch.p4runtime.punt_port,
                extra=_merging(file, lab, name) if target == "builtin" else (),
                name=name,
            )
            stack.callback(mininet[name].kill)
            mininet[name].start()
        for name, machine in lab.machines.items():
            with inside(mininet[name].pid):
                _configure(name, machine)
                mininet[name].keeper.save(*machine.interfaces)
                for group in machine.groups:
                    stack.enter_context(_joined(group, next(iter(machine.interfaces))))
            for interface in mininet[name].intfList():
                interface.updateIP()

        def require_alive() -> None:
            for each in mininet.p4_switches:
                each.require_alive()

        def tell_switches(agents: dict[str, Agent]) -> None:
            for each in mininet.p4_switches:
                each.agents = agents

        store = stack.enter_context(open_store(None))
        controller = LabController(file, store, given, outside, tell_switches)
        stack.callback(controller.stop)
        controller.start()
        wait_until_ready(controller.agents, require_alive)
        for name, configuration in birds.items():
            bird.start(name, mininet[name].pid, configuration, folder)
        if outside:
            from p4mpls.rest import server

            say(f"REST and the web page are at {server.url_of(outside)}")
        yield RunningLab(mininet, controller.agents, controller)


def require_lab(file: NetworkFile) -> Lab:
    if file.network.lab is None:
        raise P4mplsError(f"{file.path} has no lab key, which says what hosts and links to make")
    return file.network.lab


def _merging(file: NetworkFile, lab: Lab, switch: str) -> tuple[str, ...]:
    """Has the built-in switch send TCP as large frames, on the links that lead to hosts."""
    interfaces, words = file.network.switches[switch].interfaces, list[str]()
    for link in lab.links:
        for (name, device), (peer, _) in permutations(map(split_end, link)):
            if name == switch and peer in lab.hosts:
                words += "--merge", str(interfaces[device].port)
    return tuple(words)


def _build(file: NetworkFile, lab: Lab, offloads: bool) -> tuple[Any, dict[str, dict[int, str]]]:
    """Return the Mininet, and each switch's Linux interfaces by port."""
    from p4mpls.lab.nodes import Host, LabNetwork, P4Switch, Router

    mininet, switches = LabNetwork(), file.network.switches
    for name in (*lab.machines, *switches):
        kind = P4Switch if name in switches else Host if name in lab.hosts else Router
        node = mininet.nameToNode[name] = kind(name)
        # `pingall` goes between hosts only.
        (mininet.hosts if name in lab.hosts else mininet.switches).append(node)
        if name in lab.machines:
            with inside(node.pid):
                role = _ROUTER if name in lab.routers else {"net/ipv4/ip_forward": 0}
                set_kernel(_EVERY_MACHINE | role)

    ports: dict[str, dict[int, str]] = {name: {} for name in switches}
    for link in lab.links:
        nodes, devices, mtus, numbers = [], [], [], {}
        for side, (name, device) in enumerate(map(split_end, link), 1):
            if name in switches:
                # A node's name is fit for Linux by the lab's rules. An interface's need not be.
                interface = switches[name].interfaces[device]
                device = ports[name][interface.port] = f"{name}-{interface.port}"
                mtus.append(interface.mtu)
                numbers[f"port{side}"] = interface.port
            nodes.append(mininet[name])
            devices.append(device)
        mtus = [lab.mtus[end] for end in link if end in lab.mtus] or mtus
        mininet.addLink(*nodes, intfName1=devices[0], intfName2=devices[1], **numbers)
        for node, device in zip(nodes, devices, strict=True):
            with inside(node.pid):
                run_tool("ip", "link", "set", device, "mtu", str(max(mtus, default=1500)), "up")
                if not offloads:
                    run_tool("ethtool", "-K", device, "tx", "off", "tso", "off", "gso", "off")
    return mininet, ports


def _configure(name: str, machine: Machine) -> None:
    lines = ["link set lo up"]
    for device, addresses in machine.interfaces.items():
        lines += [
            f"address add {own} dev {device}{' nodad' * (own.version == 6)}" for own in addresses
        ]
    lines += [_route(route, machine) for route in machine.routes]
    try:
        run_tool("ip", "-batch", "-", lines=lines)
        # Neighbour discovery is not routed, so it still works.
        for family, protocol in (("-4", "1"), ("-6", "58")) * machine.drops_icmp:
            run_tool("ip", family, "rule", "add", "ipproto", protocol, "blackhole")
    except P4mplsError as error:
        raise P4mplsError(f"cannot set up {name}: {error}") from None


def _joined(group: Address, device: str) -> socket.socket:
    """The machine is a member, and answers the group's pings, while the socket is open."""
    set_kernel({"net/ipv4/icmp_echo_ignore_broadcasts": 0})
    index = struct.pack("i", socket.if_nametoindex(device))
    if group.version == 4:
        member = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        request = group.packed + bytes(4) + index
        member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    else:
        member = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
        member.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group.packed + index)
    return member


def _route(route: LinuxRoute, machine: Machine) -> str:
    words = [f"route add {route.prefix}", *([f"src {route.source}"] if route.source else [])]
    for via in route.via:
        devices = (k for k, v in machine.interfaces.items() if any(via in o.network for o in v))
        words.append(f"{'nexthop ' * (len(route.via) > 1)}via {via} dev {next(devices)}")
    return " ".join(words)
