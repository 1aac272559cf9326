"""A switch class for a user's own Mininet script."""

import shutil
import socket
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import setuptools  # noqa: F401  It provides distutils, for Mininet.
from mininet.node import Switch

from p4mpls.api.common import Target, require_choice
from p4mpls.errors import P4mplsError
from p4mpls.lab.isolation import inside, run_tool, set_kernel
from p4mpls.model.targets import usual_cpu_port
from p4mpls.system.processes import SwitchProcess, require_target, switch_process

START_SECONDS = 60


class MininetSwitch(Switch):  # type: ignore[misc]
    """A Mininet switch that is the built-in switch or BMv2. It starts empty: `serve` programs it.

    Mininet's port numbers are the switch's. It serves P4Runtime at `address`, which is HOST:PORT or
    unix:PATH, and by default a socket in a private folder.
    """

    def __init__(
        self,
        name: str,
        *,
        target: Target = "builtin",
        address: str | None = None,
        device_id: int = 1,
        cpu_port: int | None = None,
        **params: Any,
    ) -> None:
        require_choice("target", target, Target)
        require_target(target)
        if target == "bmv2" and not shutil.which("ethtool"):
            raise P4mplsError("the target bmv2 needs ethtool: apt-get install ethtool")
        # Mininet derives OpenFlow's id from the name, and would refuse one without digits.
        super().__init__(name, **{"dpid": f"{device_id:x}", **params})
        self._folder = tempfile.TemporaryDirectory(prefix="p4mpls-")
        self.target, self.device_id = target, device_id
        self.cpu_port = usual_cpu_port(target) if cpu_port is None else cpu_port
        self.address = address or f"unix:{self._folder.name}/p4runtime"
        self.log = Path(self._folder.name, "switch.log")
        self._process: SwitchProcess | None = None
        self._running = ExitStack()

    def data_ports(self) -> dict[int, str]:
        """The name of the Linux interface on each port."""
        return {port: intf.name for port, intf in self.intfs.items() if intf.name != "lo"}

    def start(self, controllers: object = None) -> None:
        """Start the switch's process, unless it is running, and wait until it listens."""
        if self._process and self._process.process.poll() is None:
            return
        self.stop(deleteIntfs=False)
        ports = self.data_ports()
        for port in ports:
            self._prepare(self.intfs[port])
        launch = switch_process(
            self.target,
            self.address,
            ports,
            self.log,
            device_id=self.device_id,
            cpu_port=self.cpu_port,
            name=self.name,
        )
        with inside(self.pid):
            self._process = self._running.enter_context(launch)
        deadline = time.monotonic() + START_SECONDS
        while not self.connected():
            self.require_running()
            if time.monotonic() > deadline:
                raise P4mplsError(f"switch {self.name!r} does not listen at {self.address}")
            time.sleep(0.02)

    def stop(self, deleteIntfs: bool = True) -> None:
        """End the switch's process. With `deleteIntfs=False`, it can be started again."""
        self._running.close()
        self._process = None
        super().stop(deleteIntfs)

    def terminate(self) -> None:
        self.stop(deleteIntfs=False)
        self._folder.cleanup()
        super().terminate()

    def connected(self) -> bool:
        """Whether it listens for a controller, which is what Mininet's `waitConnected` awaits."""
        if self._process is None or self._process.process.poll() is not None:
            return False
        with suppress(OSError), inside(self.pid):
            if self.address.startswith("unix:"):
                with socket.socket(socket.AF_UNIX) as probe:
                    probe.connect(self.address.removeprefix("unix:"))
            else:
                host, _, port = self.address.rpartition(":")
                socket.create_connection((host.strip("[]"), int(port)), 1).close()
            return True
        return False

    def require_running(self) -> None:
        """Raise P4mplsError, with the end of the switch's log, unless its process is running."""
        if self._process is None:
            raise P4mplsError(f"switch {self.name!r} is not started; call net.start() first")
        self._process.require_alive()

    def _prepare(self, intf: Any) -> None:
        """Keep Linux from speaking on a port, and from giving BMv2 what it cannot finish."""
        with inside(self.pid):
            if Path("/proc/sys/net/ipv6").exists():
                set_kernel({f"net/ipv6/conf/{intf.name}/disable_ipv6": 1})
            run_tool("ip", "link", "set", "dev", intf.name, "arp", "off", "up")
        if self.target == "bmv2" and intf.link:
            for end in (intf.link.intf1, intf.link.intf2):
                with inside(end.node.pid):
                    run_tool("ethtool", "-K", end.name, "tx", "off", "tso", "off", "gso", "off")
