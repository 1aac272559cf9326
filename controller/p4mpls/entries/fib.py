"""The FIB and the LFIB: one entry for each prefix and each incoming label that is installed."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from p4mpls.entries import labels, pseudowires
from p4mpls.entries.names import Numbering
from p4mpls.entries.sharing import Sharing
from p4mpls.model.links import PEER, Link
from p4mpls.model.network import LabelEntry
from p4mpls.p4runtime.codes import Reason
from p4mpls.p4runtime.tables import Call, Key, call
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.hops import NO_MTU, Hop, RecursiveHop
from p4mpls.rib.path_lists import Entry, PathList, Resolution
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import LabelSlot, Slot

DELIVER, CONNECTED = call("deliver"), call("connected")
_DROPS = {
    "blackhole": call("discard", reason=Reason.BLACKHOLE),
    "unreachable": call("discard", reason=Reason.UNREACHABLE),
    "prohibit": call("discard", reason=Reason.PROHIBITED),
}


class Claim(NamedTuple):
    """A FIB entry that no route stands for. Unless it `overrides`, a route takes its place."""

    overrides: bool
    action: Call | Hop


class Fib(Sharing):
    """The part of a plan that keeps the entries of routes and incoming labels.

    `_withdraw_` and `_install_` each go together, with the same slot.
    """

    def __init__(self, routing: Rib, sizes: Mapping[str, int], earlier: Numbering) -> None:
        super().__init__(routing, sizes, earlier)
        self._claims: dict[Slot, dict[Hashable, Claim]] = {}
        # Routes to one next hop share their action, which is much of an entry's memory.
        self._forwards: dict[int, Call] = {}
        # Of each label that has `from`: those tunnels, and the keys of the entries that say so.
        self._bindings: dict[LabelSlot, tuple[tuple[str, ...], tuple[Key, ...]]] = {}
        # Of each pseudowire: its next hop's id, or 0. All its keys are in `_bindings`.
        self._circuits: dict[LabelSlot, int] = {}

    def is_indirect(self, paths: PathList, resolution: Resolution) -> bool:
        """Whether its entries follow the route beneath by themselves, and need no rewriting."""
        is_usable = not (resolution.problem or resolution.drop)
        # A pop is a swap where the route beneath pushes labels, so its entry depends on that route.
        is_usable = is_usable and (paths.is_route or bool(paths.sample.labels))
        return bool(paths.sample.recursive) and is_usable and "resolution" in self.sizes

    def _withdraw_route(self, slot: Slot) -> None:
        if slot[0] in self.vrfs and (old := self.ledger.remove(self.route_key(slot))):
            self._leave_next_hop_of(old)

    def _install_route(self, slot: Slot) -> None:
        best, claims = self.routing.best(slot), self._claims.get(slot)
        action: Call | Hop
        if claims and ((claim := max(claims.values(), key=_precedence)).overrides or not best):
            action = claim.action
        elif best is None:
            return
        elif isinstance(best, Link):
            action = Hop(best.neighbor(PEER)) if best.config.ppp else CONNECTED
        elif (resolution := self.routing.resolutions[best.paths]).paths:
            action = self._forward(self._use_next_hop(best.entry, best.paths, resolution))
        elif resolution.lookup:
            action = call("look_in", vrf=self.vrfs.of(resolution.lookup))
        else:
            action = _DROPS[resolution.drop] if resolution.drop else CONNECTED
        action = self._forward(self._use(action)) if isinstance(action, Hop) else action
        self.ledger.add(self.route_key(slot), action)

    def _bound_to(self, tunnels: Mapping[str, object]) -> list[LabelSlot]:
        bindings = self._bindings.items() if tunnels else ()
        return [slot for slot, (names, _) in bindings if any(name in tunnels for name in names)]

    def _withdraw_label(self, slot: LabelSlot) -> None:
        if slot in self._bindings:
            self.ledger.remove_all(self._bindings.pop(slot)[1])
        if number := self._circuits.pop(slot, 0):
            self._leave_next_hop_of(self._forward(number))
        for key in labels.label_keys(self, *slot) if slot[0] in self.spaces else ():
            if old := self.ledger.remove(key):
                self._leave_next_hop_of(old)

    def _install_label(self, slot: LabelSlot) -> None:
        for _, entry, paths in self.routing.label_table.slots.get(slot, ()):
            resolution = self.routing.resolutions[paths]
            if type(entry) is Circuit:
                self._install_circuit(slot, entry, paths, resolution)
                return
            if not (resolution.problem or resolution.drop) and isinstance(entry, LabelEntry):
                number = self._use_next_hop(entry, paths, resolution) if resolution.paths else 0
                is_covered = bool(entry.recursive) and all(
                    m.hop.labels for m in resolution.paths[0]
                )
                self.ledger.add_all(labels.label_entries(self, *slot, entry, number, is_covered))
                if entry.senders is not None:
                    self.ledger.add_all(bound := labels.binding_entries(self, *slot, entry))
                    self._bindings[slot] = entry.senders, tuple(bound)
                return

    def _install_circuit(
        self, slot: LabelSlot, circuit: Circuit, paths: PathList, resolution: Resolution
    ) -> None:
        is_up = circuit.enabled and not (resolution.problem or resolution.drop)
        self._circuits[slot] = self._use_next_hop(circuit, paths, resolution) if is_up else 0
        self.ledger.add_all(made := pseudowires.entries(self, circuit, self._circuits[slot]))
        self._bindings[slot] = circuit.senders or (), tuple(made)

    def _use_next_hop(self, entry: Entry, paths: PathList, resolution: Resolution) -> int:
        if entry.recursive and self.is_indirect(paths, resolution):
            hop = RecursiveHop(paths.recursion(entry), entry.labels, entry.mtu or NO_MTU)
            return self._use(hop, resolution.paths[0])
        return self._use(resolution.next_hop(entry))

    def _leave_next_hop_of(self, action: Call) -> None:
        if action.arguments and action.arguments[0][0] == "next_hop":
            number = action.arguments[0][1]
            hop = self.next_hop(number)
            assert hop is not None
            self._leave(hop)
            self._forwards.pop(number, None)

    def _forward(self, number: int) -> Call:
        if (action := self._forwards.get(number)) is None:
            action = self._forwards[number] = call("forward", next_hop=number)
        return action

    def _unshare(self) -> None:
        super()._unshare()
        self._claims = {slot: claims.copy() for slot, claims in self._claims.items()}
        self._forwards, self._bindings = self._forwards.copy(), self._bindings.copy()
        self._circuits = self._circuits.copy()


def _precedence(claim: Claim) -> tuple[bool, bool, str]:
    return claim.overrides, claim.action == DELIVER, repr(claim.action)
