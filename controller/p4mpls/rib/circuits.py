"""Pseudowires, as a RIB holds them.

A pseudowire is the entry of its incoming label. That entry's next hops are those of the other
direction, so they are resolved, shared and failed over as any label's are.
"""

from collections.abc import Iterator, Mapping
from typing import Any

from p4mpls.model.links import Link
from p4mpls.model.network import Interface, LabelEntry, LabelPath, NextHop, Pseudowire


class Circuit(LabelEntry):
    """A pseudowire's label, with all that its entries need of its attachment circuit."""

    name: str
    port: int
    tags: tuple[int, ...]
    enabled: bool
    config: Pseudowire


def circuit_of(name: str, interface: Interface, config: Pseudowire) -> Circuit:
    def way(hop: NextHop) -> dict[str, Any]:
        return {key: getattr(hop, key) for key in NextHop.model_fields} | {"swap": hop.labels}

    paths = tuple(
        LabelPath.model_construct(**way(path), weight=path.weight, backup=path.backup)
        for path in config.paths
    )
    where: dict[str, Any] = {"name": name, "port": interface.port, "tags": interface.tags}
    where |= {"payload": "opaque", "secured": config.secured, "senders": config.senders}
    return Circuit.model_construct(
        **way(config), **where, paths=paths, enabled=interface.enabled, config=config
    )


def changes(
    old: Mapping[str, Link], new: Mapping[str, Link]
) -> Iterator[tuple[int, Circuit | None]]:
    """The labels whose pseudowires differ between two sets of interfaces."""
    before, after = _by_label(old), _by_label(new)
    for label in before | after:
        if (link := after.get(label)) is not before.get(label):
            config = link.config.pseudowire if link else None
            yield label, circuit_of(link.name, link.config, config) if link and config else None


def _by_label(links: Mapping[str, Link]) -> dict[int, Link]:
    return {wire.label: link for link in links.values() if (wire := link.config.pseudowire)}
