"""Reads and validates a network file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from p4mpls.errors import P4mplsError
from p4mpls.model import source
from p4mpls.model.faults import Fault, FaultyNetwork, KeyPath
from p4mpls.model.network import Network, P4Runtime, Switch
from p4mpls.model.network_rules import faults_of_switch, network_faults
from p4mpls.model.quoting import quoted
from p4mpls.model.security import LIKE_A_KEY
from p4mpls.model.vpns import expand

_COLLECTIONS = ("interfaces", "tunnels", "routes", "labels", "label_spaces", "loopbacks")
# What is left of a key, where a long value was cut short in the middle of it.
_START_OF_A_KEY = re.compile(r"[0-9a-fA-F: ]{4,}(?=\.\.\.)")


@dataclass(frozen=True)
class NetworkFile:
    path: Path
    network: Network
    warnings: list[str]

    @cached_property
    def switches(self) -> dict[str, Switch]:
        """With the tunnels, labels and routes that `vpns` stands for."""
        return expand(self.network, {}).switches

    def switch(self, name: str) -> Switch:
        if name not in self.network.switches:
            names = ", ".join(self.network.switches)
            raise P4mplsError(f"{self.path} has no switch named {quoted(name)}; it has {names}")
        return self.switches[name]

    def in_software(self) -> "NetworkFile":
        """For labs and `replay`, where a software switch stands in for each Tofino.

        Those are reached in private, with no TLS.
        """
        switches = {
            name: switch.model_copy(update={"p4runtime": _in_software(switch.p4runtime)})
            for name, switch in self.network.switches.items()
        }
        return replace(self, network=self.network.model_copy(update={"switches": switches}))


def _in_software(reach: P4Runtime) -> P4Runtime:
    return P4Runtime() if reach.target == "tofino" else reach.model_copy(update={"tls": None})


def load(path: Path) -> NetworkFile:
    """Raises FaultyNetwork, with every fault, unless the file is valid."""
    try:
        with path.open("rb") as file:
            text = source.decode(file.read(source.MAX_BYTES + 1))
        data, faults = source.parse(text)
        if data is None:
            raise source.Unreadable("the file is empty", 1)
    except OSError as error:
        raise P4mplsError(f"cannot read {path}: {error.strerror}") from None
    except source.Unreadable as error:
        raise FaultyNetwork(str(path), [error.fault]) from None
    network, more = validate(data)
    faults += more
    if faults:
        lines = source.Lines(text)
        faults = [replace(fault, line=fault.line or lines.find(fault.path)) for fault in faults]
        faults.sort(key=lambda fault: fault.line or 0)
    if network is None or not all(fault.warning for fault in faults):
        raise FaultyNetwork(str(path), faults)
    return NetworkFile(path, network, [fault.describe(str(path)) for fault in faults])


def validate(data: Any) -> tuple[Network | None, list[Fault]]:
    """Return the network, if it has the right form, and all its faults and warnings."""
    network, faults = validate_form(data)
    return network, list(network_faults(network, expand(network, {}))) if network else faults


def validate_form(data: Any) -> tuple[Network | None, list[Fault]]:
    """Return the network if it has the right form, or else all the faults that can be found."""
    try:
        return Network.model_validate(data), []
    except ValidationError as error:
        faults = [explain(details) for details in error.errors()]
        return None, faults + list(_faults_in_the_rest(data, faults))


def explain(error: ErrorDetails) -> Fault:
    fault = _explain(error)
    if not {"esp", "dtls"} & {str(step).strip().lower() for step in fault.path}:
        return fault
    path = (LIKE_A_KEY.sub("...", step) if isinstance(step, str) else step for step in fault.path)
    return Fault(tuple(path), _START_OF_A_KEY.sub("", LIKE_A_KEY.sub("...", fault.cause)))


def _explain(error: ErrorDetails) -> Fault:
    path = tuple(step for step in error["loc"] if step != "[key]")
    if error["type"] == "value_error":
        return Fault(path, str(error["ctx"]["error"]))
    if error["type"] == "missing":
        return Fault(path, "this key is required")
    if error["type"] in ("model_type", "dict_type"):
        shown = LIKE_A_KEY.sub("...", repr(error["input"]))
        return Fault(path, f"{shown[:60]}{'...' * (len(shown) > 60)} is not a map of keys")
    return Fault(path, error["msg"])


def _faults_in_the_rest(data: Any, known: list[Fault]) -> Iterator[Fault]:
    """Leave out the objects that could not be read, and apply the rules to the others."""
    switches = _folded(data).get("switches")
    for name, switch in switches.items() if isinstance(switches, dict) else ():
        left_out = {
            (str(fault.path[2]).lower(), *fault.path[3:4])
            for fault in known
            if fault.path[:2] == ("switches", name) and len(fault.path) > 2
        }
        if any(len(path) == 1 and path[0] not in Switch.model_fields for path in left_out):
            left_out |= {(key,) for key in _COLLECTIONS if key not in _folded(switch)}
        rest = {
            key: _without(value, key, left_out)
            for key, value in _folded(switch).items()
            if key in _COLLECTIONS and (key,) not in left_out
        }
        faults = faults_of_switch(str(name), Switch.model_validate(rest), left_out)
        yield from (fault for fault in faults if not fault.warning)


def _folded(section: Any) -> dict[str, Any]:
    items = section.items() if isinstance(section, dict) else ()
    return {str(key).strip().lower(): value for key, value in reversed(list(items))}


def _without(value: Any, key: str, left_out: set[KeyPath]) -> Any:
    if key in ("routes", "loopbacks"):
        items = value if isinstance(value, list) else [] if value is None else [value]
        return [item for index, item in enumerate(items) if (key, index) not in left_out]
    return {name: item for name, item in (value or {}).items() if (key, name) not in left_out}
