"""What the rules for one switch share."""

from collections.abc import Iterator, Mapping

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.routing import Routing

Faults = Iterator[Fault]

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

    def named(self, at: KeyPath, kind: str, name: str | None) -> Faults:
        """A name that is given must refer to something."""
        collection = _KINDS[kind]
        known: Mapping[str, object] = getattr(self.switch, collection)
        if name and name not in known and not self.left_out & {(collection, name), (collection,)}:
            yield Fault(at, f"there is no {kind} named {name!r}")
