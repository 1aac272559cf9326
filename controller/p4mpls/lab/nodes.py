"""Mininet's network and nodes, as a lab needs them. The prompt and `py` both go through these."""

import json
import os
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any

import setuptools  # noqa: F401  It provides distutils, for Mininet.
from mininet.link import Intf
from mininet.log import output
from mininet.net import Mininet
from mininet.node import Node

from p4mpls.errors import P4mplsError
from p4mpls.lab import iperf, links
from p4mpls.lab.isolation import inside, run_tool
from p4mpls.service.agent import Agent
from p4mpls.service.controller import wait_until_ready
from p4mpls.system.processes import SwitchProcess

PING_SECONDS = 3
_SETTLE_SECONDS = 3
NO_OPENFLOW = (
    "dpctl is for OpenFlow switches, and these speak P4Runtime. "
    "Try sh p4mpls show routes, or labels, tunnels, ports or neighbors"
)
# A node lasts as long as its shell, so neither `exit` nor Ctrl-D may end that.
_KEEP_SHELL = (
    'IGNOREEOF=1000000; exit() { [ $BASHPID = $$ ] || builtin exit "$@"; '
    "echo 'A node cannot exit. To end the lab, type exit alone.'; }"
)


class LabInterface(Intf):  # type: ignore[misc]
    """One end of a lab's link."""

    def updateIP(self) -> str | None:
        """Its first IPv4 address, or else its first global IPv6 one."""
        with inside(self.node.pid):
            shown = json.loads(run_tool("ip", "-json", "address", "show", "dev", self.name))
        found = [it for it in shown[0]["addr_info"] if it["scope"] == "global"]
        # Linux lists IPv4 addresses first and oldest first, and IPv6 addresses newest first.
        first = found and found[0 if found[0]["family"] == "inet" else -1]
        self.ip: str | None = first["local"] if first else None
        return self.ip

    def status(self) -> str:
        with inside(self.node.pid):
            return "OK" if links.has_carrier(self.name) else "DOWN"


class LabNode(Node):  # type: ignore[misc]
    """A shell in a network namespace."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self.keeper = links.LinkKeeper()
        self.cmd(_KEEP_SHELL)
        # With no copy of the terminal's other end here, reading fails once the shell has ended.
        with open(os.devnull) as nothing:
            os.dup2(nothing.fileno(), self.slave)

    def read(self, size: int = 1024) -> str:
        try:
            return str(super().read(size))
        except OSError:
            self.waiting = False
            raise P4mplsError(f"the shell of {self} has ended; start the lab again") from None

    def address(self) -> str | None:
        """What the node's name stands for in a command."""
        return next(filter(None, (each.updateIP() for each in self.intfList())), None)


class Host(LabNode):
    """A Linux machine that does not forward."""


class Router(LabNode):
    """A Linux machine that forwards."""


class P4Switch(LabNode):
    """A switch's process. Its ports and its shell are in the lab's own namespace."""

    launch: Callable[[], AbstractContextManager[SwitchProcess]]

    def __init__(self, name: str) -> None:
        super().__init__(name, inNamespace=False)
        self.agents: Mapping[str, Agent] = {}
        self.process: SwitchProcess | None = None
        self._running = ExitStack()

    def start(self, controllers: object = None) -> None:
        """Start it, unless it is running, and wait until the controller has programmed it."""
        if self.process is None or self.process.process.poll() is not None:
            self.stop()
            self.process = self._running.enter_context(self.launch())
        if self.name in self.agents:
            wait_until_ready({self.name: self.agents[self.name]}, self.require_alive)
            # Neighbours that asked for it meanwhile are about to give up, and drop what they hold.
            for link in (each.link for each in self.intfList()):
                for end in (link.intf1, link.intf2):
                    with inside(end.node.pid):
                        run_tool("ip", "neighbor", "flush", "dev", end.name, "nud", "incomplete")

    def stop(self, deleteIntfs: bool = False) -> None:
        """End its process, as a power cut would. Its links stay."""
        self.kill()
        _wait_briefly(lambda: not self.connected())

    def kill(self) -> None:
        self._running.close()
        self.process = None

    def require_alive(self) -> None:
        if self.process is None:
            raise P4mplsError(f"{self} is stopped; switch {self} start starts it")
        self.process.require_alive()

    def connected(self) -> bool:
        return self.name in self.agents and self.agents[self.name].ready.is_set()

    def dpctl(self, *arguments: str) -> str:
        raise P4mplsError(NO_OPENFLOW)


class LabNetwork(Mininet):  # type: ignore[misc]
    """Mininet's network, with its commands fitted to P4 switches."""

    def __init__(self) -> None:
        Mininet.inited = True  # Or it would raise limits of the whole machine.
        super().__init__(controller=None, build=False, intf=LabInterface)

    @property
    def p4_switches(self) -> list[P4Switch]:
        return [node for node in self.switches if isinstance(node, P4Switch)]

    def node(self, name: str) -> Any:
        if name not in self:
            raise P4mplsError(f"there is no node {name!r:.80}; there are {' '.join(sorted(self))}")
        return self[name]

    def configLinkStatus(self, src: str, dst: str, status: str) -> None:
        """Take the links between two nodes down, or bring them up as they were."""
        if status not in ("up", "down"):
            raise P4mplsError(f"a link goes up or down, not {status!r:.80}")
        ends = [end for pair in self.node(src).connectionsTo(self.node(dst)) for end in pair]
        if not ends:
            raise P4mplsError(f"there is no link between {src} and {dst}")
        changed = []
        for end in ends:
            with inside(end.node.pid):
                if links.is_up(end.name) != (status == "up"):
                    changed.append(end)
                    end.node.keeper.save(end.name)
        for end in changed:
            with inside(end.node.pid):
                run_tool("ip", "link", "set", "dev", end.name, status)
        if status == "up":
            _wait_briefly(lambda: all(end.status() == "OK" for end in ends))
            for end in changed:
                with inside(end.node.pid):
                    end.node.keeper.restore(end.name)

    def ping(self, hosts: Sequence[Any] | None = None, timeout: Any = None) -> Any:
        return super().ping(self._addressed(hosts), timeout or PING_SECONDS)

    def pingFull(self, hosts: Sequence[Any] | None = None, timeout: Any = None) -> Any:
        return super().pingFull(self._addressed(hosts), timeout or PING_SECONDS)

    def _addressed(self, hosts: Sequence[Any] | None) -> Sequence[Any] | None:
        """Mininet pings the addresses that it last saw, and a user may have changed them."""
        for host in hosts or self.hosts:
            if host.intfs and not host.defaultIntf().updateIP():
                raise P4mplsError(f"{host} has no address on {host.defaultIntf()} to ping")
        return hosts

    def require_pair(self) -> None:
        if len(self.hosts) < 2:
            raise P4mplsError("this needs two hosts, and the lab has fewer")

    def iperf(
        self,
        hosts: Sequence[Any] | None = None,
        l4Type: str = "TCP",
        udpBw: str = "10M",
        fmt: str | None = None,
        seconds: float = 5,
        port: int | None = None,
    ) -> list[str]:
        """The server's and the client's rates. It takes a free port, whatever `port` is."""
        if not hosts:
            self.require_pair()
        if l4Type not in ("TCP", "UDP"):
            raise P4mplsError(f"iperf tests TCP or UDP, not {l4Type!r:.80}")
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        rate = udpBw if l4Type == "UDP" else None
        result = ([rate] if rate else []) + iperf.measure(client, server, rate, seconds, fmt)
        output(f"*** Results: {result}\n")
        return result

    def waitConnected(self, timeout: float | None = None, delay: float = 0.5) -> bool:
        """Return once every switch is programmed. One that is stopped is an error."""
        for switch in self.p4_switches:
            switch.require_alive()
            wait_until_ready({switch.name: switch.agents[switch.name]}, switch.require_alive)
        return True


def _wait_briefly(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _SETTLE_SECONDS
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
