"""Reads and validates a network file."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from p4mpls.check.checking import Checking, route_path
from p4mpls.check.network_rules import change_faults
from p4mpls.check.switch_rules import rib_faults
from p4mpls.errors import P4mplsError
from p4mpls.model import source
from p4mpls.model.faults import Fault, FaultyNetwork, KeyPath
from p4mpls.model.network import Network, P4Runtime, Switch
from p4mpls.model.quoting import quoted
from p4mpls.model.security import LIKE_A_KEY
from p4mpls.model.targets import SIMULATIONS, chip_of, is_hardware
from p4mpls.rib.network import Change, Ribs, ribs_of, spelt_out
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Source

_COLLECTIONS = ("interfaces", "tunnels", "routes", "labels", "label_spaces", "loopbacks", "vrfs")
# What is left of a key, where a long value was cut short in the middle of it.
_START_OF_A_KEY = re.compile(r"[0-9a-fA-F: ]{4,}(?=\.\.\.)")


@dataclass(frozen=True)
class NetworkFile:
    """A valid network, with the file that its relative names start from."""

    path: Path
    network: Network
    warnings: list[str]

    @cached_property
    def ribs(self) -> Ribs:
        return ribs_of(self.network)

    def take_ribs(self) -> Ribs:
        """For a caller that will change them. Whoever asks next gets others."""
        ribs = self.ribs
        del vars(self)["ribs"]
        return ribs

    @cached_property
    def switches(self) -> dict[str, Switch]:
        """With the tunnels, labels and routes that `vpns` and `pseudowires` stand for."""
        network = self.network
        is_plain = not (network.vpns or network.pseudowires)
        return network.switches if is_plain else spelt_out(network, self.ribs)

    @property
    def expanded(self) -> Network:
        spelt: dict[str, Any] = {"switches": self.switches, "vpns": {}, "pseudowires": {}}
        return self.network.model_copy(update=spelt)

    def switch(self, name: str) -> Switch:
        if name not in self.network.switches:
            names = ", ".join(self.network.switches)
            raise P4mplsError(f"{self.path} has no switch named {quoted(name)}; it has {names}")
        return self.switches[name]

    def in_software(self, target: str = "builtin", only: str | None = None) -> "NetworkFile":
        """For labs and `replay`, where a software switch stands in for each one, or for `only`.

        Those are reached in private, with no TLS. A simulated Tofino has the chip's limits, so this
        raises FaultyNetwork if a switch is beyond them.
        """
        switches = {
            name: switch.model_copy(update={"p4runtime": _in_software(switch.p4runtime, target)})
            for name, switch in self.network.switches.items()
            if only in (None, name)
        }
        network = self.network.model_copy(update={"switches": self.network.switches | switches})
        made = replace(self, network=network)
        if target in SIMULATIONS:
            vars(made)["ribs"], faults = _checked(network)
            if faults := [fault for fault in faults if not fault.warning]:
                raise FaultyNetwork(f"{self.path} on {target}", faults)
        return made


def _in_software(connection: P4Runtime, target: str) -> P4Runtime:
    """A `pipeline` is kept only if it is one that the target can run."""
    if chip_of(target) == chip_of(connection.target) and not is_hardware(connection.target):
        return connection.model_copy(update={"tls": None})
    return P4Runtime(target=target if target in SIMULATIONS else "builtin")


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
    network, more = validate_form(data)
    del data
    ribs, more = _checked(network) if network else (None, more)
    faults += more
    if faults:
        lines = source.Lines(text)
        faults = [replace(fault, line=fault.line or lines.find(fault.path)) for fault in faults]
        faults.sort(key=lambda fault: fault.line or 0)
    if network is None or not all(fault.warning for fault in faults):
        raise FaultyNetwork(str(path), faults)
    loaded = NetworkFile(path, network, [fault.describe(str(path)) for fault in faults])
    vars(loaded)["ribs"] = ribs
    return loaded


def validate(data: Any) -> tuple[Network | None, list[Fault]]:
    """Return the network, if it has the right form, and all its faults and warnings."""
    network, faults = validate_form(data)
    return network, _checked(network)[1] if network else faults


def _checked(network: Network) -> tuple[Ribs, list[Fault]]:
    (change := Change(Ribs())).load(network)
    faults = list(change_faults(change))
    for name, switch in network.switches.items():
        faults = _by_position(faults, name, switch, change.after.switches[name], set())
    return change.after, faults


def switch_faults(name: str, switch: Switch, left_out: set[KeyPath]) -> list[Fault]:
    """Of one switch by itself, with paths that start at the top of the file."""
    rib = Rib(name, switch)
    found = rib_faults(Checking(rib, left_out))
    faults = [replace(fault, path=("switches", name, *fault.path)) for fault in found]
    return _by_position(faults, name, switch, rib, left_out)


def _by_position(
    faults: list[Fault], name: str, switch: Switch, rib: Rib, left_out: set[KeyPath]
) -> list[Fault]:
    """A file knows a route by its place in the list, where a prefix may also come twice."""
    at, slots = ("switches", name), rib.route_table.slots
    is_once = len(switch.routes) == sum(c[0].source is Source.CONFIGURED for c in slots.values())
    if is_once and not any(fault.path[:3] == (*at, "routes") for fault in faults):
        return faults
    places, repeats = dict[KeyPath, int](), []
    indexes = (index for index in count() if ("routes", index) not in left_out)
    for route, index in zip(switch.routes, indexes, strict=False):
        if places.setdefault((*at, *route_path(slot_of(route.vrf, route.prefix))), index) != index:
            cause = f"'{route.prefix}' already has a route in the VRF {route.vrf!r}"
            repeats.append(Fault((*at, "routes", index, "prefix"), cause))
    return repeats + [
        replace(fault, path=(*fault.path[:3], places[fault.path[:4]], *fault.path[4:]))
        if fault.path[:4] in places
        else fault
        for fault in faults
    ]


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
        faults = switch_faults(str(name), Switch.model_validate(rest), left_out)
        yield from (fault for fault in faults if not fault.warning)


def _folded(section: Any) -> dict[str, Any]:
    items = section.items() if isinstance(section, dict) else ()
    return {str(key).strip().lower(): value for key, value in reversed(list(items))}


def _without(value: Any, key: str, left_out: set[KeyPath]) -> Any:
    if key in ("routes", "loopbacks"):
        items = value if isinstance(value, list) else [] if value is None else [value]
        return [item for index, item in enumerate(items) if (key, index) not in left_out]
    return {name: item for name, item in (value or {}).items() if (key, name) not in left_out}
