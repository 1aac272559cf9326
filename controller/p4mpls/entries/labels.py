"""Entries for incoming labels."""

from p4mpls.entries.names import Names, next_hop_pair
from p4mpls.model.network import LabelEntry
from p4mpls.p4runtime.codes import Special
from p4mpls.p4runtime.tables import Call, Entries, Key, call, key

_RESERVED = {0: Special.IPV4_NULL, 1: Special.ROUTER_ALERT, 2: Special.IPV6_NULL}
_ENTROPY_INDICATOR = 7
_PLACES = ("first", "second")
_FLAGS = [[(("opaque", a), ("secured", b)) for b in (False, True)] for a in (False, True)]


def reserved_label_entries(names: Names, space: str | None) -> Entries:
    """Where the pipeline steps over reserved labels by itself, only the first three are hit."""
    number = names.spaces.of(space)
    entries = {
        key("label", space=number, label=label): call("reserved", special=special)
        for label, special in _RESERVED.items()
    }
    if space is None:
        for place in _PLACES:
            for null in (0, 2):
                passing = call(f"pass_{place}", space=0, opaque=0, secured=0)
                entries[key(f"{place}_pop", label=null, bottom=0)] = passing
        entries[key("first_pop", label=_ENTROPY_INDICATOR, bottom=0)] = call("pass_entropy")
    return entries


def label_keys(names: Names, space: str | None, label: int) -> list[Key]:
    """The keys that a label's entries may have."""
    match = {"space": names.spaces.of(space), "label": label}
    return [key("label", **match), *(key(f"{each}_pop", **match, bottom=0) for each in _PLACES)]


def binding_entries(names: Names, space: str | None, label: int, entry: LabelEntry) -> Entries:
    """These let only the tunnels in its `from` bring a secured label."""
    known = names.routing.switch.tunnels
    senders = [(names.tunnels.of(name), 16) for name in entry.senders or () if name in known]
    actions = dict.fromkeys(senders, call("admit_tunnel")) | {(0, 0): call("refuse_tunnel")}
    tables = ["label", *(f"{place}_pop" for place in _PLACES if entry.ends_here)]
    return {
        key(f"{table}_from", space=names.spaces.of(space), label=label, tunnel=sender): action
        for table in tables
        for sender, action in actions.items()
    }


def label_entries(
    names: Names,
    space: str | None,
    label: int,
    entry: LabelEntry,
    next_hop: int,
    is_covered: bool = False,
) -> Entries:
    """`is_covered` says that the route beneath a recursive next hop pushes labels."""
    number, flags = names.spaces.of(space), _FLAGS[entry.payload == "opaque"][entry.secured]
    if not entry.ends_here:  # Most labels are of this kind, so it is made with care for speed.
        where = (("label", label), ("space", number)) if number else (("label", label),)
        verb = "switch_label" if entry.labels or is_covered else "pop_onward"
        action = verb, (next_hop_pair(next_hop), *flags)
        return {tuple.__new__(Key, ("label", where)): tuple.__new__(Call, action)}
    match, marks = {"space": number, "label": label}, dict(flags)
    if entry.space:
        verb, then = "pass", {"space": names.spaces.of(entry.space)}
    else:
        verb, then = "pop", {"vrf": names.vrfs.of(entry.vrf)}
    entries = {
        key(f"{place}_pop", **match, bottom=0): call(f"{verb}_{place}", **then, **marks)
        for place in _PLACES
    }
    if not entry.space:
        entries[key("label", **match)] = call("end_lsp", **then, **marks)
    return entries
