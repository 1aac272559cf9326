"""Table entries as plain, hashable values."""

from typing import NamedTuple

# An exact value, or a value and its prefix length.
Match = int | tuple[int, int]


class Key(NamedTuple):
    table: str
    match: tuple[tuple[str, Match], ...]

    def __str__(self) -> str:
        return f"{self.table}({', '.join(f'{name}={value}' for name, value in self.match)})"


class Call(NamedTuple):
    action: str
    arguments: tuple[tuple[str, int], ...]


Entries = dict[Key, Call]


def key(table: str, /, **match: Match) -> Key:
    return Key(table, tuple(sorted(match.items())))


def call(action: str, /, **arguments: int) -> Call:
    return Call(action, tuple(sorted(arguments.items())))


# Entries refer only to tables of an earlier rank, and never to their own.
RANKS = (
    ("neighbor_mac", "link_mtu", "tunnel_mtu", "tunnel", "next_hop_labels"),
    ("neighbor_port",),
    ("tunnel_path",),
    ("next_hop",),
    ("route_v4", "route_v6"),
    ("label", "first_pop", "second_pop"),
    ("tail_v4", "tail_v6", "prefix_tail_v4", "prefix_tail_v6", "station"),
    ("interface",),
)
