"""Entries for pseudowires. p4src/options/pseudowires.p4 explains them."""

from p4mpls.entries import labels
from p4mpls.entries.names import Names
from p4mpls.p4runtime.tables import Entries, Key, call, key
from p4mpls.rib.circuits import Circuit

_TAG_BITS = 12


def _circuit_key(circuit: Circuit) -> Key:
    outer, inner = (*circuit.tags, 0, 0)[:2]
    tags = outer << _TAG_BITS | inner, _TAG_BITS * len(circuit.tags)
    return key("circuit", port=circuit.port, tags=tags)


def counter_keys(label: int) -> dict[str, Key]:
    """The entries that count the frames which go into a pseudowire, and come out of it."""
    return {"received": key("circuit_out", label=label), "sent": key("pseudowire_out", label=label)}


def entries(names: Names, circuit: Circuit, next_hop: int) -> Entries:
    """With no `next_hop` the pseudowire is down: its label is unknown, and its frames are dropped.

    The counters stay meanwhile.
    """
    config, label, counters = (
        circuit.config,
        circuit.config.label,
        counter_keys(circuit.config.label),
    )
    leaving = call("send_tagged", vlan=circuit.tags[-1]) if circuit.tags else call("send_as_it_is")
    made = {counters["sent"]: call("count_frame"), counters["received"]: leaving}
    if not circuit.enabled:
        return made
    if not next_hop:
        return made | {_circuit_key(circuit): call("pseudowire_down")}
    form = {"control_word": config.control_word, "flow_label": config.flow_label}
    way = {"next_hop": next_hop, "label": label, "own_tags": len(circuit.tags)}
    out = {"port": circuit.port, "interface": names.interfaces.of(circuit.name)}
    made |= {
        _circuit_key(circuit): call("enter_pseudowire", **way, **form),
        key("pseudowire", label=label): call("leave_pseudowire", **out, **form),
        key("label", label=label): call(
            "switch_label", next_hop=0, opaque=1, secured=circuit.secured
        ),
    }
    if circuit.senders is not None:
        made |= labels.binding_entries(names, None, label, circuit)
    return made
