"""Loads and checks a network, from a file, from text or from a dict."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

from p4mpls.api import replaying, tracing
from p4mpls.api.common import FileName, Target, plain
from p4mpls.check.load import NetworkFile, validate
from p4mpls.entries.planning import plan_switch
from p4mpls.errors import P4mplsError
from p4mpls.model import source as syntax
from p4mpls.model.dump import as_yaml, dump
from p4mpls.model.faults import Fault, FaultyNetwork


class Network:
    """A valid network, as `load` and `loads` return it. It never changes."""

    def __init__(self, file: NetworkFile, warnings: list[Fault]) -> None:
        self._file = file
        self.warnings = warnings

    def __repr__(self) -> str:
        return f"<Network {self._file.path}: {', '.join(self.switches)}>"

    @property
    def switches(self) -> list[str]:
        """The names of its switches."""
        return list(self._file.network.switches)

    def to_dict(self, *, expand: bool = False) -> dict[str, Any]:
        """A copy as plain data, without defaults. `expand` spells out the VPNs."""
        network = self._file.expanded if expand else self._file.network
        data: dict[str, Any] = dump(network)
        return data

    def to_yaml(self, *, expand: bool = False) -> str:
        """The text of a network file. `expand` spells out the VPNs."""
        return as_yaml(self.to_dict(expand=expand))

    def trace(self, switch: str, interface: str, **packet: Unpack[tracing.Packet]) -> tracing.Trace:
        """Follow a packet that arrives on this interface, as `p4mpls trace` does."""
        return tracing.trace(self._file, tracing.probe(switch, interface, packet))

    def replay(
        self,
        switch: str,
        inputs: replaying.Inputs,
        *,
        target: Target = "builtin",
        any_mac: bool = False,
        direction: replaying.Direction | None = None,
        out: FileName | None = None,
    ) -> replaying.Replay:
        """Run frames through one switch and its controller, as `p4mpls replay` does.

        `inputs` has a capture file or some frames for each port number or interface name.
        With `out`, that folder also gets the captures and the report.
        """
        return replaying.replay(self._file, switch, inputs, target, any_mac, direction, out)


def load(source: FileName | Mapping[str, Any]) -> Network:
    """Read a network file, or a dict of the same form, and check it as `p4mpls check` does.

    Raises FaultyNetwork, with every fault, unless it is valid.
    """
    if isinstance(source, Mapping):
        return _checked(Path("<dict>"), plain(source), [])
    if isinstance(source, str) and "\n" in source:
        raise P4mplsError("load takes a file's name or a dict; for the text of a file, use loads")
    path = Path(source)
    try:
        with path.open("rb") as file:
            raw = file.read(syntax.MAX_BYTES + 1)
    except OSError as error:
        raise P4mplsError(f"cannot read {path}: {error.strerror}") from None
    return loads(raw, name=path)


def loads(text: str | bytes, *, name: FileName = "<text>") -> Network:
    """Read and check the text of a network file, in YAML or JSON.

    Messages call it `name`, and the files that it names are relative to that.
    """
    raw = text.encode(errors="surrogatepass") if isinstance(text, str) else text
    try:
        text = syntax.decode(raw)
        data, faults = syntax.parse(text)
    except syntax.Unreadable as error:
        raise FaultyNetwork(str(name), [error.fault]) from None
    if data is None:
        raise FaultyNetwork(str(name), [Fault((), "the file is empty", line=1)])
    return _checked(Path(name), data, faults, text)


def _checked(path: Path, data: Any, faults: list[Fault], text: str | None = None) -> Network:
    network, more = validate(data)
    faults = [*faults, *more]
    file = None if network is None else NetworkFile(path, network, [])
    if file and all(fault.warning for fault in faults):
        faults += _misfits(file)
    if faults and text is not None:
        lines = syntax.Lines(text)
        faults = [replace(each, line=each.line or lines.find(each.path)) for each in faults]
        faults.sort(key=lambda each: each.line or 0)
    if file is None or not all(fault.warning for fault in faults):
        raise FaultyNetwork(str(path), faults)
    return Network(file, faults)


def _misfits(file: NetworkFile) -> Iterator[Fault]:
    """A fault for each switch whose pipeline cannot be read, or is too small for it."""
    for name in file.network.switches:
        try:
            plan_switch(file, name)
        except P4mplsError as error:
            cause = str(error).removeprefix(f"{file.path}: switches.{name}: ")
            yield Fault(("switches", name), cause)
