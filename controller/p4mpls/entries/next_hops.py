"""Entries for next hops, and for groups of them. p4src/options/groups.p4 explains the buckets."""

import hashlib
from collections.abc import Iterator, Sequence, Set
from functools import lru_cache
from itertools import accumulate, groupby

from p4mpls.entries.names import RECURSIVE_BIT, Names, next_hop_pair
from p4mpls.entries.spelling import spell
from p4mpls.entries.tunnels import encap_of
from p4mpls.model.links import ANY_GROUP, Neighbor
from p4mpls.model.network import MAX_PUSH
from p4mpls.p4runtime.tables import Call, Entries, Key, call, key
from p4mpls.rib.hops import Group, Hop, Member, Recursion, RecursiveHop
from p4mpls.rib.rib import Rib

BUCKET_BITS = 10
_FIELD_BITS = 16
_CHIP_BUCKET_BITS = 8
# Next hops that differ only in their labels' values share an action, which saves much memory.
_SHARED_ACTIONS = 32768
_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.
_LABELS = tuple(f"label{count + 1}" for count in range(MAX_PUSH))
_PUSH_UNDER = tuple(f"push_under{count + 1}" for count in range(MAX_PUSH))
_PUSH = tuple(f"push{count + 1}" for count in range(MAX_PUSH))


def hop_entries(names: Names, hop: Hop) -> Entries:
    """A large network has a next hop for each label, so these are made with care for speed."""
    where, labels = (next_hop_pair(names.next_hops.of(hop)),), hop[1]
    entries = {_new(Key, ("next_hop", where)): _via(names, hop)}
    if labels:
        pushed = _PUSH[len(labels) - 1], tuple(zip(_LABELS, labels, strict=False))
        entries[_new(Key, ("next_hop_labels", where))] = _new(Call, pushed)
    return entries


def _via(names: Names, hop: Hop) -> Call:
    way, labels, mtu = hop
    if isinstance(way, str):
        encap = encap_of(names.routing.switch.tunnels[way])
        return _via_tunnel(names.tunnels.of(way), encap, len(labels), mtu)
    return _via_neighbor(names.neighbors.of(way), len(labels), mtu)


@lru_cache(maxsize=_SHARED_ACTIONS)
def _via_tunnel(tunnel: int, encap: int, labels: int, mtu: int) -> Call:
    sizes = ("label_bytes", 4 * labels), ("mtu", mtu)
    return _new(Call, ("via_tunnel", (("encap", encap), *sizes, ("tunnel", tunnel))))


@lru_cache(maxsize=_SHARED_ACTIONS)
def _via_neighbor(neighbor: int, labels: int, mtu: int) -> Call:
    return call("via_neighbor", neighbor=neighbor, label_bytes=4 * labels, mtu=mtu)


def hop_keys(names: Names, hop: Hop) -> list[Key]:
    where = (("next_hop", names.next_hops.of(hop)),)
    return [Key(table, where) for table in ("next_hop", "next_hop_labels")[: 1 + bool(hop.labels)]]


def recursive_entries(names: Names, hop: RecursiveHop) -> Entries:
    """p4src/options/recursion.p4 explains them."""
    where = (("next_hop", RECURSIVE_BIT | names.recursive_hops.of(hop)),)
    sizes = ("label_bytes", 4 * len(hop.labels)), ("mtu", hop.mtu)
    follow = Call("follow", (*sizes, ("recursion", names.recursions.of(hop.recursion))))
    entries = {Key("recursive", where): follow}
    if hop.labels:
        pushed = tuple(zip(_LABELS, hop.labels, strict=False))
        entries[Key("recursive_labels", where)] = Call(_PUSH_UNDER[len(pushed) - 1], pushed)
    return entries


def resolution_key(names: Names, recursion: Recursion) -> Key:
    return key("resolution", recursion=names.recursions.of(recursion))


def resolution_call(next_hop: int) -> Call:
    return call("resolve_to", next_hop=next_hop)


def factor_of(names: Names, group: Group) -> int:
    """An odd number that differs from group to group, and from switch to switch."""
    digest = hashlib.sha256(f"({names.routing.name!r}, {spell(group)})".encode()).digest()
    return int.from_bytes(digest[:4]) | 1


def salt_entries(names: Names) -> Entries:
    """Tofino cannot multiply, so it has one number for the whole switch in the factors' place."""
    salt = int.from_bytes(hashlib.sha256(names.routing.name.encode()).digest()[:4]) | 1
    return {key("flow_salt"): call("add_salt", salt=salt)} if "flow_salt" in names.sizes else {}


def tunnel_group_entries(names: Names, tunnel: str, group: Group) -> Entries:
    where, number = key("tunnel_group", tunnel=names.tunnels.of(tunnel)), names.group_id(group)
    if not names.has_chip_groups:
        return {where: call("spread_tunnel", group=number, factor=factor_of(names, group))}
    # A packet that goes to get its checksum loses its hash. So if any path needs a second pass,
    # the choice is left to that pass, and is not made twice.
    is_summed = names.routing.switch.tunnels[tunnel].sums_udp
    if is_summed and not all(_is_neighbor(member.hop) for member in group.members):
        return {}
    return {where: call("choose_among", group=number)}


def _is_neighbor(hop: Hop) -> bool:
    return isinstance(hop.way, Neighbor) and not hop.labels


def copies_entries(count: int) -> Entries:
    return {key("copies", group=count): call("replicate", count=count)}


# A tunnel warning takes two copies: the packet, and its punt.
WARNING_COPIES = copies_entries(2)


def group_entries(names: Names, group: Group) -> Entries:
    """All but the members."""
    if names.has_chip_groups:
        return {}
    where = key("group", next_hop=names.group_id(group))
    if not group.replicates:
        return {where: call("spread", factor=factor_of(names, group))}
    count, source = len(group.members), names.interfaces.of(group.source) if group.source else 0
    return {where: call("replicate", copies=count, source=source), **copies_entries(count)}


def member_entries(
    names: Names, group: Group, dead: Set[Neighbor | str], under_tunnel: bool = False
) -> Entries:
    """`dead` has the neighbours that are out of reach, and the tunnels that are shut."""
    members, entries = group.members, Entries()
    if group.replicates:
        runs = _prefixes(range(len(members)))
    elif names.has_chip_groups:
        owners = bucket_owners(names.routing, members, dead, _CHIP_BUCKET_BITS)
        runs = _prefixes(owners, _CHIP_BUCKET_BITS)
    else:
        runs = _prefixes(bucket_owners(names.routing, members, dead))
    for buckets, owner in runs:
        hop, match = members[owner].hop, {"group": names.group_id(group)}
        entries[key("member", **match, buckets=buckets)] = _take(names, members[owner])
        if under_tunnel and isinstance(hop.way, Neighbor) and not hop.labels:
            shortcut = call("take_neighbor", neighbor=names.neighbors.of(hop.way))
            entries[key("tunnel_member", **match, buckets=buckets)] = shortcut
    return entries


def _take(names: Names, member: Member) -> Call:
    hop, number = member.hop, names.next_hops.of(member.hop)
    if names.has_chip_groups:
        via, arguments = _via(names, hop)
        action = via.replace("via", "swap_to" if member.swaps else "path_to")
        return call(action, next_hop=number, **dict(arguments))
    to_group = isinstance(hop.way, Neighbor) and hop.way.address == ANY_GROUP
    return call(
        "take", next_hop=number, swaps=member.swaps, to_group=to_group, upstream=member.upstream
    )


def bucket_owners(
    rib: Rib, members: Sequence[Member], dead: Set[Neighbor | str], bits: int = BUCKET_BITS
) -> list[int]:
    """The member that owns each bucket. Backup paths own none while any other path works.

    If no path works, all that are enabled stay in use, so that their neighbours are asked for.
    """
    ways = [member.hop.way for member in members]
    enabled = list(map(rib.is_enabled, ways))
    alive = [
        up and w not in dead and bool(rib.exits(w) - dead)
        for w, up in zip(ways, enabled, strict=True)
    ]
    usable = alive if any(alive) else enabled
    wants_backup = not any(up and not m.backup for m, up in zip(members, usable, strict=True))
    pool = [index for index, member in enumerate(members) if member.backup == wants_backup]
    pool = pool or list(range(len(members)))
    shares = share_buckets([members[i].weight for i in pool], [usable[i] for i in pool], bits)
    return [pool[owner] for owner in shares]


def share_buckets(
    weights: Sequence[int], alive: Sequence[bool], bits: int = BUCKET_BITS
) -> list[int]:
    """The path that owns each bucket. Only those of a dead path move, unless all are dead."""
    spare = (1 << bits) - len(weights)
    shares = _shares(1 << bits, weights)
    if not all(shares):
        shares = [1 + share for share in _shares(spare, weights)]
    owners = [path for path, share in enumerate(shares) for _ in range(share)]
    if any(alive):
        orphans = [bucket for bucket, path in enumerate(owners) if not alive[path]]
        shares = _shares(len(orphans), [w * up for w, up in zip(weights, alive, strict=True)])
        heirs = (path for path, share in enumerate(shares) for _ in range(share))
        for bucket, path in zip(orphans, heirs, strict=True):
            owners[bucket] = path
    return owners


def _shares(count: int, weights: Sequence[int]) -> list[int]:
    total = sum(weights)
    ends = [count * reached // total for reached in accumulate(weights)]
    return [end - start for start, end in zip([0, *ends], ends, strict=False)]


def _prefixes(
    owners: Sequence[int], width: int = _FIELD_BITS
) -> Iterator[tuple[tuple[int, int], int]]:
    """Cover each run of one owner's buckets with as few prefixes as can be, but never a /0."""
    start = 0
    for owner, run in groupby(owners):
        end = start + len(list(run))
        while start < end:
            size = min(start & -start or 1 << width - 1, 1 << (end - start).bit_length() - 1)
            yield (start, width + 1 - size.bit_length()), owner
            start += size
