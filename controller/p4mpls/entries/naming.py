"""Shows table entries with names and addresses in place of numbers."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from p4mpls.entries.names import GROUP_BIT, RECURSIVE_BIT, Names
from p4mpls.p4runtime.codes import Encap, Reason, Special
from p4mpls.p4runtime.tables import Call, Match
from p4mpls.rib.hops import NO_MTU, Hop, Recursion

_ADDRESSES = ("prefix", "local", "remote", "address")
_MACS = ("mac", "src", "dst", "peer")
# The kind of object that each field names.
_KINDS = {name: name for name in ("vrf", "space", "interface", "tunnel")}
_KINDS |= {"source": "interface", "underlay": "vrf"}


def fields(names: Names, owner: str, items: Iterable[tuple[str, Match]]) -> dict[str, Any]:
    """`owner` is the table or the action that they belong to."""
    given = dict(items)
    is_v4 = owner.endswith("v4") or bool(given.get("ipv4"))
    made = {name: _value(names, name, value, is_v4) for name, value in given.items()}
    if owner == "resolve_to":
        made["next_hop"] = _resolved(names, made["next_hop"])
    return made


def action(names: Names, call: Call | None) -> dict[str, Any] | None:
    return call and {"name": call.action, "arguments": fields(names, *call)}


def _value(names: Names, name: str, value: Match, is_v4: bool) -> Any:
    if isinstance(value, tuple) and name == "tags":
        return [value[0] >> 12, value[0] & 0xFFF][: value[1] // 12]
    if isinstance(value, tuple):
        length = value[1] - 96 * (name == "address" and is_v4)
        return f"{_value(names, name, value[0], is_v4)}/{length}"
    if name in _ADDRESSES:
        return str(IPv4Address(value) if is_v4 else IPv6Address(value))
    if name in _MACS:
        return value.to_bytes(6).hex(":")
    if name == "neighbor" and (neighbor := names.neighbors.key(value)):
        return str(neighbor)
    if name in _KINDS:
        return names.kinds[_KINDS[name]].key(value) or value
    if name == "recursion" and (recursion := names.recursions.key(value)):
        return _recursion(recursion)
    if name == "next_hop" and (hop := names.recursive_hops.key(value ^ RECURSIVE_BIT)):
        return f"({_recursion(hop.recursion)}{_pushes(hop.labels)})"
    if kind := {"encap": Encap, "reason": Reason, "special": Special}.get(name):
        return kind(value).name.lower()
    if name == "vlan" and value >> 12:
        return [value & 0xFFF, value >> 12]
    return None if name in ("mtu", "mss") and value == NO_MTU else int(value)


def _recursion(recursion: Recursion) -> str:
    return f"{recursion.address} in {recursion.vrf}"


def _resolved(names: Names, number: int) -> int | str:
    """With its id, by which the tables that follow know it."""
    if number & GROUP_BIT and (group := names.groups.key(number ^ GROUP_BIT)):
        paths = (_hop(member.hop) + ", backup" * member.backup for member in group.members)
        return f"{number} ({' | '.join(paths)})"
    return f"{number} ({_hop(hop)})" if (hop := names.next_hops.key(number)) else number


def _hop(hop: Hop) -> str:
    return f"{'tunnel ' * isinstance(hop.way, str)}{hop.way}{_pushes(hop.labels)}"


def _pushes(labels: tuple[int, ...]) -> str:
    return f", push {' '.join(map(str, labels))}" if labels else ""
