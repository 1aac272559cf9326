"""Table entries as plain, hashable values."""

from typing import NamedTuple

# An exact value, or a value and its prefix length.
Match = int | tuple[int, int]


class Key(NamedTuple):
    """The table of an entry, and what it matches."""

    table: str
    match: tuple[tuple[str, Match], ...]

    def __str__(self) -> str:
        return f"{self.table}({', '.join(f'{name}={value}' for name, value in self.match)})"


class Call(NamedTuple):
    """The action of an entry, and its arguments."""

    action: str
    arguments: tuple[tuple[str, int], ...]


Entries = dict[Key, Call]

# A target's tables may lack these match fields. Where they are 0, a key leaves them out.
OPTIONAL_FIELDS = frozenset(("space", "gre", "underlay"))

_new = tuple.__new__  # A NamedTuple's own constructor takes twice as long.
# Arguments that the entries of many tunnels have alike are kept in memory only once.
_FLAGS = "dscp inherit_dscp entropy udp_checksum may_fragment secured zero_checksum space"
_COMMON = {
    pair: pair
    for name in (*_FLAGS.split(), "inherit_ttl", "uniform_qos", "ttl", "vrf")
    for pair in ((name, 0), (name, 1), (name, 64))
}


def key(table: str, /, **match: Match) -> Key:
    for name in OPTIONAL_FIELDS:
        if match.get(name) == 0:
            del match[name]
    return _new(Key, (table, tuple(sorted(match.items()))))


def call(action: str, /, **arguments: int) -> Call:
    pairs = sorted(arguments.items())
    return _new(Call, (action, tuple(map(_COMMON.get, pairs, pairs))))


# Only the Tofino programs have these.
CHIP_TABLES = (
    *("flow_salt", "from_worker", "punt_way", "mirror_way"),
    *(f"{way}_endpoint_v{n}" for way in ("from", "labelled_from", "to") for n in (4, 6)),
)
# Entries refer only to tables of an earlier rank, and never to their own.
RANKS = (
    ("neighbor_mac", "link_mtu", "tunnel_mtu", "tunnel", "next_hop_labels", "outer_tag"),
    ("recursive_labels", "tunnel_underlay", "underlay_vrf"),
    ("service_port", "first_pop_from", "second_pop_from", "label_from"),
    ("copies", "tunnel_rate", "settings", "tunnel_port", "mss_in", "mss_out"),
    ("from_endpoint", "to_endpoint", "from_own_address", "from_tunnel_end", "bgp_peer"),
    ("bfd_peer",),
    ("neighbor_port", "head_options", "tunnel_warning", "ppp_in", "ppp_out"),
    ("tunnel_member", *CHIP_TABLES),
    ("tunnel_path", "tunnel_group"),
    ("next_hop",),
    ("member",),
    ("group",),
    ("resolution",),
    ("recursive",),
    ("pseudowire_out", "circuit_out"),
    ("pseudowire", "circuit"),
    ("route_v4", "route_v6"),
    ("label", "first_pop", "second_pop"),
    ("tail_v4", "tail_v6", "prefix_tail_v4", "prefix_tail_v6", "station"),
    ("interface", "secured_tail"),
)
# Multicast groups and a meter's cells, which are kept in step in the same way.
NOT_TABLES = frozenset(("copies", "tunnel_rate"))
# The tables of p4src/options/, which a target may lack.
OPTIONAL_TABLES = frozenset(
    (
        *("settings", "group", "member", "tunnel_group", "tunnel_member", "tunnel_warning"),
        *("from_endpoint", "to_endpoint", "from_own_address", "from_tunnel_end"),
        *("ppp_in", "ppp_out", "secured_tail"),
        *("circuit", "pseudowire", "pseudowire_out", "circuit_out"),
        *CHIP_TABLES,
        *("recursive", "recursive_labels", "resolution", "tunnel_underlay", "underlay_vrf"),
        *("outer_tag", "tunnel_port", "mss_in", "mss_out", "bgp_peer", "bfd_peer"),
        *("service_port", "first_pop_from", "second_pop_from", "label_from"),
    )
)
