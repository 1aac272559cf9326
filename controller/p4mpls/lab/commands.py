"""Mininet's commands. Each works or says why not, and leaves a status for scripts."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import setuptools  # noqa: F401  It provides distutils, for Mininet.
from mininet.cli import CLI
from mininet.log import output

from p4mpls.errors import P4mplsError
from p4mpls.lab.controller import LabController
from p4mpls.lab.isolation import inside
from p4mpls.lab.nodes import NO_OPENFLOW, LabNetwork, P4Switch
from p4mpls.lab.shells import ScriptShell, exit_status

UNKNOWN_COMMAND = 127
INTERRUPTED = 130
# The rest of such a line is for a shell, Python or another command, so a # in it is theirs.
_VERBATIM = ("sh", "py", "px", "time", "noecho", "x")


class _Keyboard:
    """Standard input with no buffer. Mininet polls it and reads one key, so a paste would stall."""

    def fileno(self) -> int:
        return sys.stdin.fileno()

    def read(self, size: int) -> str:
        return os.read(self.fileno(), 1024).decode(errors="replace")


class Commands(CLI):  # type: ignore[misc]
    """A lab's prompt.

    With `interactive`, a node's commands have the terminal, and Ctrl-C ends only a command.
    """

    identchars = CLI.identchars + "-"
    mn: LabNetwork

    def __init__(
        self, network: LabNetwork, interactive: bool, controller: LabController | None = None
    ) -> None:
        self.status, self._interactive, self._controller = 0, interactive, controller
        self._shells: dict[str, ScriptShell] = {}
        self._sourcing: set[Path] = set()
        super().__init__(network, stdin=_Keyboard())

    def run(self) -> None:
        """Mininet's own starts as soon as it is made, and lets nothing end it but exit."""

    def precmd(self, line: str) -> str:
        return line

    def onecmd(self, line: str) -> bool:
        """Run one line and set `status`. Return whether the lab is to end."""
        self.status = 0
        try:
            return bool(self._dispatch(line.strip()))
        except SystemExit:  # From py exit().
            return True
        except KeyboardInterrupt:
            if not self._interactive or self._sourcing:
                raise
            self._interrupt()
        except Exception as error:  # No command's failure may take the lab with it.
            is_ours = isinstance(error, P4mplsError)
            self._fail(str(error) if is_ours else f"{type(error).__name__}: {error}")
        finally:
            sys.stdout.flush()
        return False

    def _dispatch(self, line: str) -> Any:
        if not line or line.startswith("#"):
            return False
        first, rest = [*line.split(None, 1), ""][:2]
        if first in self.mn and rest:
            return self._on_node(self.mn[first], rest)
        if first not in _VERBATIM:
            line = line.partition("#")[0]
        return super().onecmd(line)

    def _fail(self, message: str, status: int = 1) -> None:
        print(message, file=sys.stderr)
        self.status = status

    def _interrupt(self) -> None:
        self._fail("\nInterrupt", INTERRUPTED)
        for node in self.mn.values():
            with suppress(KeyboardInterrupt, P4mplsError):
                if node.waiting:
                    node.sendInt()
                    node.waitOutput()

    def default(self, line: str) -> None:
        if line in self.mn:
            raise P4mplsError(f"give {line} a command, such as: {line} ip address")
        cause = "is no Mininet command, nor a node and a command. Try help, or nodes"
        self._fail(f"{line!r:.80} {cause}", UNKNOWN_COMMAND)

    def _on_node(self, node: Any, command: str) -> None:
        words = command.split(" ")
        command = " ".join((w in self.mn and self.mn[w].address()) or w for w in words)
        if self._interactive:
            node.sendCmd(command)
            self.waitForNode(node)
            return
        if node.name in self._shells and self._shells[node.name].has_ended:
            self._shells.pop(node.name).close()
        if node.name not in self._shells:
            self._shells[node.name] = ScriptShell(node.pid)
        self.status = self._shells[node.name].run(command)

    def do_sh(self, line: str) -> None:
        """Run a shell command beside the switches. Usage: sh COMMAND"""
        stdin = None if self._interactive else subprocess.DEVNULL
        self.status = exit_status(subprocess.run(["bash", "-c", line], stdin=stdin).returncode)

    def do_py(self, line: str) -> None:
        """Evaluate a Python expression, in which nodes have their names. Usage: py h1.IP()"""
        if (result := eval(line, self.getLocals())) is not None:
            output(f"{result if isinstance(result, str) else repr(result)}\n")

    def do_px(self, line: str) -> None:
        """Run a Python statement, in which nodes have their names. Usage: px print(h1.IP())"""
        exec(line, self.getLocals())

    def do_noecho(self, line: str) -> bool:
        """Run a node's command with the terminal's echo off. Usage: noecho NODE COMMAND"""
        if not line:
            raise P4mplsError("usage: noecho NODE COMMAND")
        try:
            self._stty("-echo")
            return self.onecmd(line)
        finally:
            self._stty("echo")

    def _stty(self, setting: str) -> None:
        if self._interactive:
            subprocess.run(["stty", setting])

    def postcmd(self, stop: bool, line: str) -> bool:
        self._stty("icanon")  # Mininet turns it off while a node's command runs.
        return stop

    def do_source(self, line: str) -> bool:
        """Run the commands of a file. Usage: source FILE"""
        if not line:
            raise P4mplsError("usage: source FILE")
        path, worst = Path(line).expanduser().resolve(), 0
        if path in self._sourcing:
            raise P4mplsError(f"{line} sources itself")
        try:
            lines = path.read_text("utf-8-sig", "replace").splitlines()
        except OSError as error:
            raise P4mplsError(f"cannot read {line}: {error.strerror}") from None
        self._sourcing.add(path)
        try:
            for each in lines:
                ends = self.onecmd(each)
                self.status = worst = max(worst, self.status)
                if ends:
                    return True
        finally:
            self._sourcing.remove(path)
        return False

    def do_pingall(self, line: str) -> None:
        """Ping between all hosts. Usage: pingall [SECONDS]"""
        self.status = int(self.mn.ping(None, _seconds(line)) > 0)

    def do_pingpair(self, line: str) -> None:
        """Ping between the first two hosts. Usage: pingpair [SECONDS]"""
        self.mn.require_pair()
        self.status = int(self.mn.ping(self.mn.hosts[:2], _seconds(line)) > 0)

    def do_pingallfull(self, line: str) -> None:
        """Ping between all hosts, and show the times. Usage: pingallfull [SECONDS]"""
        self._ping_in_full(None, line)

    def do_pingpairfull(self, line: str) -> None:
        """Ping between the first two hosts, and show the times. Usage: pingpairfull [SECONDS]"""
        self.mn.require_pair()
        self._ping_in_full(self.mn.hosts[:2], line)

    def _ping_in_full(self, hosts: list[Any] | None, line: str) -> None:
        results = self.mn.pingFull(hosts, _seconds(line))
        self.status = int(any(received < sent for _, _, (sent, received, *_) in results))

    def do_iperf(self, line: str) -> None:
        """Measure TCP for five seconds. Usage: iperf [CLIENT SERVER]"""
        names = _arguments(line, (0, 2), "iperf [CLIENT SERVER]")
        self.mn.iperf([self.mn.node(name) for name in names])

    def do_iperfudp(self, line: str) -> None:
        """Send UDP for five seconds. Usage: iperfudp [BANDWIDTH [CLIENT SERVER]]"""
        usage = "iperfudp [BANDWIDTH [CLIENT SERVER]], such as iperfudp 10M h1 h2"
        rate, *names = _arguments(line, (0, 1, 3), usage) or ["10M"]
        self.mn.iperf([self.mn.node(name) for name in names], "UDP", rate)

    def do_link(self, line: str) -> None:
        """Take the links between two nodes down, or up. Usage: link NODE NODE up|down"""
        self.mn.configLinkStatus(*_arguments(line, (3,), "link NODE NODE up|down"))

    def do_switch(self, line: str) -> None:
        """End a switch's process, or start and program it. Usage: switch NAME start|stop"""
        name, action = _arguments(line, (2,), "switch NAME start|stop")
        if not isinstance(switch := self.mn.node(name), P4Switch):
            raise P4mplsError(f"{name} is a Linux machine, not a switch. Take its links down")
        if action not in ("start", "stop"):
            raise P4mplsError("usage: switch NAME start|stop")
        switch.start() if action == "start" else switch.stop()

    def do_controller(self, line: str) -> None:
        """Stop or start the controller. Usage: controller start|stop|restart"""
        if line.strip() not in ("start", "stop", "restart") or self._controller is None:
            raise P4mplsError("usage: controller start|stop|restart")
        if line.strip() != "start":
            self._controller.stop()
        if line.strip() != "stop":
            self._controller.start()
            for switch in (each for each in self.mn.p4_switches if each.process):
                switch.start()

    def do_wait(self, line: str) -> None:
        """Wait until the controller has programmed every switch."""
        if self._controller and not self._controller.is_running:
            raise P4mplsError("the controller is stopped; controller start starts it")
        self.mn.waitConnected()

    def do_dpctl(self, line: str) -> None:
        """Not for P4 switches. Use sh p4mpls show."""
        raise P4mplsError(NO_OPENFLOW)

    def do_xterm(self, line: str) -> None:
        """Open a terminal on each node. Usage: xterm NODE..."""
        if not line:
            raise P4mplsError("usage: xterm NODE...")
        for node in [self.mn.node(name) for name in line.split()]:
            _open_window(node, ["xterm", "-title", f"Node: {node}", "-e", "bash"])

    def do_gterm(self, line: str) -> None:
        """Not in a lab. Use xterm."""
        raise P4mplsError("gnome-terminal would start its shell outside the lab. Use xterm")

    def do_x(self, line: str) -> None:
        """Start an X11 program on a node. Usage: x NODE PROGRAM [ARGUMENT...]"""
        if len(words := line.split()) < 2:
            raise P4mplsError("usage: x NODE PROGRAM [ARGUMENT...]")
        _open_window(self.mn.node(words[0]), words[1:])


def _arguments(line: str, counts: tuple[int, ...], usage: str) -> list[str]:
    if len(words := line.split()) not in counts:
        raise P4mplsError(f"usage: {usage}")
    return words


def _seconds(text: str) -> str | None:
    if text and not (re.fullmatch(r"[0-9]{1,4}(\.[0-9]+)?", text) and float(text)):
        raise P4mplsError(f"{text!r:.80} is not a number of seconds to wait for each reply")
    return text or None


def _open_window(node: Any, command: list[str]) -> None:
    """Start an X11 program, and report it if it fails at once."""
    instead = f"Type commands here instead, such as: {node} ip address"
    if not (display := os.environ.get("DISPLAY")):
        raise P4mplsError(f"{command[0]} needs an X display, and DISPLAY is not set. {instead}")
    if not display.startswith((":", "unix:", "/")):
        cause = f"the display {display} is on the machine's network, which a lab cannot reach"
        raise P4mplsError(f"{cause}. {instead}")
    if not shutil.which(command[0]):
        raise P4mplsError(f"{command[0]} is not installed. {instead}")
    with tempfile.TemporaryFile("w+", errors="replace") as said:
        with inside(node.pid):
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=said, stderr=said, start_new_session=True
            )
        with suppress(subprocess.TimeoutExpired):
            if process.wait(0.5):
                said.seek(0)
                raise P4mplsError(f"{command[0]} failed on {node}: {said.read().strip()}")
