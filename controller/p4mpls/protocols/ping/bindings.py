"""What the RIB says of a label or a FEC: where it leads, and whether it ends here (RFC 8029 4.4).

Configured labels name no FEC. So a prefix counts as bound to each label that ends in its VRF.
"""

from collections.abc import Sequence
from typing import NamedTuple

from p4mpls.model.links import PEER, Link, Neighbor
from p4mpls.model.network import LabelEntry
from p4mpls.model.values import DEFAULT_VRF, IMPLICIT_NULL, Subnet
from p4mpls.protocols.ping.messages import (
    NO_RD,
    UNKNOWN_NEIGHBOR,
    Code,
    Fec,
    Mapping,
    Place,
    rd_bytes,
)
from p4mpls.rib.circuits import Circuit
from p4mpls.rib.hops import Hop, Member
from p4mpls.rib.resolver import MAX_LOOKUPS
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import slot_of
from p4mpls.rib.table import Candidate, Source
from p4mpls.slowpath.paths import Paths

_STATIC, _BGP = 1, 2


class Binding(NamedTuple):
    """An incoming label that is installed, its paths, and the protocol that it came from."""

    entry: LabelEntry
    members: list[Member]
    protocol: int


def binding(rib: Rib, space: str | None, label: int) -> Binding | None:
    """A pseudowire's label has none: the paths in its entry are those of the other direction."""
    for source, entry, paths in rib.label_table.slots.get((space, label), ()):
        if isinstance(entry, Circuit):
            return None
        found = rib.resolutions[paths]
        if isinstance(entry, LabelEntry) and not (found.problem or found.drop):
            return Binding(entry, found.members(entry), _BGP if source is Source.BGP else _STATIC)
    return None


def in_use(rib: Rib, paths: Paths, members: Sequence[Member]) -> list[Hop]:
    """The paths that carry traffic now."""
    enabled = [each for each in members if rib.is_enabled(each.hop.way)]
    working = [each for each in enabled if each.hop.way not in paths.dead] or enabled
    return [each.hop for each in [each for each in working if not each.backup] or working]


def labels_out(rib: Rib, hop: Hop, beneath: Sequence[int], version: int) -> tuple[int, ...]:
    """The stack that leaves, once a label has been replaced by the hop's."""
    labels = (*hop.labels, *beneath)
    if not labels and isinstance(hop.way, str) and rib.switch.tunnels[hop.way].type != "ipip":
        return (0 if version == 4 else 2,)  # RFC 8663 3.2.
    return labels


def mapping(rib: Rib, hop: Hop, mtu: int, is_pop: bool = False, protocol: int = 0) -> Mapping:
    """For a hop with the whole stack. The router downstream of a tunnel is its far end."""
    way = hop.way
    address = way.address if isinstance(way, Neighbor) else rib.switch.tunnels[way].remote[0]
    if address == PEER or address.is_multicast:
        place = Place(UNKNOWN_NEIGHBOR[address.version])
    else:
        place = Place(address, address)
    return Mapping(place, (IMPLICIT_NULL,) * is_pop + hop.labels, mtu, protocol=protocol)


def site_vrf(rib: Rib, hops: Sequence[Hop]) -> str | None:
    """The VRF of the customer to whom these paths hand the packet with no label, if they do."""
    vrfs = {
        DEFAULT_VRF if labels or isinstance(way, str) else rib.links[way.interface].config.vrf
        for way, labels, _ in hops
    }
    return next(iter(vrfs)) if len(vrfs) == 1 and DEFAULT_VRF not in vrfs else None


def judge(rib: Rib, fec: Fec, vrf: str, came_by: Link | None) -> Code:
    """The return code for a request whose labels have ended in `vrf`."""
    if fec.kind == "nil":
        return Code.EGRESS
    if (prefix := fec.prefix) is None:
        return Code.NO_MAPPING
    meant = list(rib.attached.vrfs | {vrf})
    if fec.rd != NO_RD:
        rds = {name: rd_bytes(each.rd) for name, each in rib.switch.vrfs.items() if each.rd}
        named = [name for name, rd in rds.items() if rd == fec.rd]
        meant = named or [name for name in meant if name not in rds]
    if vrf in meant and _is_egress(rib, vrf, prefix, came_by):
        return Code.EGRESS
    is_elsewhere = any(_is_egress(rib, each, prefix, came_by) for each in meant)
    return Code.WRONG_LABEL if is_elsewhere else Code.NO_MAPPING


def _is_egress(rib: Rib, vrf: str, prefix: Subnet, came_by: Link | None) -> bool:
    """Whether the prefix is the switch's own, or is connected, or lies in one of its sites."""
    for _ in range(MAX_LOOKUPS + 1):
        if prefix.num_addresses == 1 and rib.owns(vrf, prefix[0]):
            return True
        covering = rib.lengths.covering(slot_of(vrf, prefix))
        slot = next((each for each in covering if rib.best(each)), None)
        if slot is None or not isinstance(best := rib.best(slot), Candidate):
            return slot is not None
        found = rib.resolutions[best.paths]
        if not found.lookup:
            if vrf == DEFAULT_VRF and slot[3] == 0 < prefix.prefixlen:
                return False  # With a default route, any switch would pass for any other.
            hops = (member.hop for member in found.members(best.entry))
            return bool(found.interface) or any(_enters_site(rib, h, came_by) for h in hops)
        vrf = found.lookup
    return False


def _enters_site(rib: Rib, hop: Hop, came_by: Link | None) -> bool:
    if hop.labels or isinstance(hop.way, str) or not (link := rib.links.get(hop.way.interface)):
        return False
    return link is not came_by and (link.config.vrf != DEFAULT_VRF or not link.config.mpls)
