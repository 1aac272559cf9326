"""Reads the routes in one of GoBGP's events, which is one UPDATE from one peer."""

from collections.abc import Callable, Iterator, Sequence
from socket import AF_INET6, inet_aton, inet_pton
from typing import Any

from p4mpls.protocols.bgp.api import CLASSES, FAMILY_OF
from p4mpls.protocols.bgp.attributes import read_attributes, read_rd
from p4mpls.protocols.bgp.received import Labelled, Table, Update
from p4mpls.rib.slots import BITS

_PLAIN, _LABELLED, _VPN = (
    CLASSES[f"{kind}IPAddressPrefix"].FromString for kind in ("", "Labeled", "LabeledVPN")
)
_MAPPED = 0xFFFF << 32


def read_updates(
    paths: Sequence[Any], table_of: Callable[[str, str], Table | None]
) -> Iterator[Update]:
    """`table_of` takes a peer's address and a family. A route that cannot be read is left out.

    Routes that follow each other in one family have the same attributes, which are read once.
    """
    update, last, table = None, None, None
    for path in paths:
        codes = path.family
        if (run := (codes.afi, codes.safi, path.is_withdrawn, len(path.attributes))) != last:
            if update:
                yield update
            last, family, update = run, FAMILY_OF.get(run[:2]), None
            if table := table_of(path.peer, family) if family else None:
                attributes = None if run[2] else read_attributes(path.attributes, family == "ipv4")
                update = Update(table, attributes, [])
        if update and (route := _read_route(update.table, path.nlri.value)):
            update.routes.append(route)
    if update:
        yield update


def _read_route(table: Table, data: bytes) -> Labelled | None:
    version, has_labels, is_vpn = table.kind
    nlri = _VPN(data) if is_vpn else _LABELLED(data) if has_labels else _PLAIN(data)
    text, length = nlri.address, nlri.length
    try:
        if version == 6 and ":" in text:
            start = int.from_bytes(inet_pton(AF_INET6, text))
        else:  # GoBGP writes an IPv4-mapped prefix as IPv4.
            start = int.from_bytes(inet_aton(text)) | (_MAPPED if version == 6 else 0)
    except OSError:
        return None
    if (spare := BITS[version] - length) < 0:
        return None
    name = read_rd(nlri.rd) if is_vpn else "", start >> spare << spare, length
    return name, tuple(nlri.labels[:]) if has_labels else ()
