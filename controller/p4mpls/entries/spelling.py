"""The text that an id is a hash of, and by which a displaced id is stored.

A switch that is running has these ids, so this text must never change. It is spelt out here, and
follows no class's name or fields. A field that is added is spelt only where it is set.
"""

from collections.abc import Hashable
from functools import lru_cache

from p4mpls.model.links import Neighbor
from p4mpls.rib.hops import Group, Hop, Member, Recursion, RecursiveHop


def spell(key: Hashable) -> str:
    """The keys that are names, and None, are spelt as Python's literals."""
    if type(key) is Hop:
        way = _neighbor(key.way) if isinstance(key.way, Neighbor) else repr(key.way)
        return f"Hop(way={way}, labels={key.labels!r}, mtu={key.mtu})"
    if type(key) is Neighbor:
        return _neighbor(key)
    if type(key) is Group:
        members = ", ".join(map(_member, key.members)) + "," * (len(key.members) == 1)
        return f"Group(members=({members}), replicates={key.replicates}, source={key.source!r})"
    if type(key) is Recursion:
        avoiding = "" if key.avoiding is None else f" past /{key.avoiding[3]}"
        return f"recursive {key.address} in {key.vrf!r}{avoiding}"
    if type(key) is RecursiveHop:
        return f"{spell(key.recursion)} labels {key.labels!r} mtu {key.mtu}"
    return repr(key)


@lru_cache(maxsize=4096)
def _neighbor(neighbor: Neighbor) -> str:
    interface, address = neighbor
    return f"Neighbor(interface={interface!r}, address=IPv{address.version}Address('{address}'))"


def _member(member: Member) -> str:
    marks = f"swaps={member.swaps}, upstream={member.upstream}" + ", backup" * member.backup
    return f"Member(hop={spell(member.hop)}, weight={member.weight}, {marks})"
