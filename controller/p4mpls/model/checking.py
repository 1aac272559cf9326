"""What the rules for one switch share."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import TypeVar

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.routing import Routing

Faults = Iterator[Fault]
T = TypeVar("T")

_KINDS = {"interface": "interfaces", "tunnel": "tunnels", "label space": "label_spaces"}


class Checking:
    """Paths are relative to the switch.

    `left_out` has the parts that were too faulty to read. Nothing is said of what may only
    follow from their absence.
    """

    def __init__(self, routing: Routing, left_out: set[KeyPath]) -> None:
        self.switch = routing.switch
        self.routing = routing
        self.left_out = left_out
        lost = {path[0] for path in left_out}
        self.addresses_known = not lost & {"interfaces", "loopbacks"}
        self.routes_known = self.addresses_known and "routes" not in lost
        self.used_tunnels: set[str] = set()
        self._valid: set[Hashable] = set()

    def once(
        self, kind: Hashable, rule: Callable[["Checking", KeyPath, T], Faults], at: KeyPath, item: T
    ) -> Faults:
        """Apply a rule, unless another item of this kind has passed it. None is no kind."""
        if kind in self._valid:
            return iter(())
        if not (faults := list(rule(self, at, item))) and kind is not None:
            self._valid.add(kind)
        return iter(faults)

    def named(self, at: KeyPath, kind: str, name: str | None) -> Faults:
        """A name that is given must refer to something."""
        collection = _KINDS[kind]
        known: Mapping[str, object] = getattr(self.switch, collection)
        if name and name not in known and not self.left_out & {(collection, name), (collection,)}:
            yield Fault(at, f"there is no {kind} named {name!r}")
