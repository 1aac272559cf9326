"""What the rules for one switch share."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property

from p4mpls.model.faults import Fault, KeyPath
from p4mpls.model.network import Tunnel
from p4mpls.model.places import encoded
from p4mpls.rib.delta import Delta
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import LabelSlot, Slot, prefix_of
from p4mpls.rib.table import Source

Faults = Iterator[Fault]

_KINDS = {"interface": "interfaces", "tunnel": "tunnels", "label space": "label_spaces"}


class Checking:
    """One pass of the rules over what a `delta` has touched; without one, over the whole switch.

    Faults' paths are relative to the switch, and name a route by its VRF and prefix.

    `left_out` has the parts that were too faulty to read. Nothing is said of what may only
    follow from their absence. Nor is anything said of the routes and tunnels that BGP has made.
    """

    def __init__(self, routing: Rib, left_out: set[KeyPath], delta: Delta | None = None) -> None:
        self.switch = routing.switch
        self.routing = routing
        self.left_out = left_out
        self.delta = routing.everything() if delta is None else delta
        if any(paths.is_learned for paths in self.delta.path_lists):
            own = {
                paths: old for paths, old in self.delta.path_lists.items() if not paths.is_learned
            }
            self.delta = replace(self.delta, path_lists=own)
        lost = {path[0] for path in left_out}
        self.addresses_known = not lost & {"interfaces", "loopbacks", "vrfs"}
        self.routes_known = self.addresses_known and "routes" not in lost

    @cached_property
    def tunnels(self) -> dict[str, Tunnel]:
        """Those that have changed, or whose way or users have."""
        delta, resolutions = self.delta, self.routing.resolutions
        ways = (way for paths in delta.path_lists for way in resolutions[paths].ways())
        names = (*delta.tunnels, *delta.underlays, *sorted(delta.looked_at), *ways)
        known, made = self.switch.tunnels, self.routing.tunnel_sources[Source.BGP]
        return {n: known[n] for n in names if isinstance(n, str) and n in known and n not in made}

    def named(self, at: KeyPath, kind: str, name: str | None) -> Faults:
        """A name that is given must refer to something."""
        collection = _KINDS[kind]
        known: Mapping[str, object] = getattr(self.switch, collection)
        if name and name not in known and not self.left_out & {(collection, name), (collection,)}:
            yield Fault(at, f"there is no {kind} named {name!r}")


def route_path(slot: Slot) -> KeyPath:
    return "routes", f"{encoded(slot[0])}/{prefix_of(slot)}"


def label_path(slot: LabelSlot) -> KeyPath:
    space, label = slot
    return ("labels", str(label)) if space is None else ("label_spaces", space, str(label))
