"""Which node serves which switch, as the database has it, and how that is to change."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple
from urllib.parse import unquote

from p4mpls.model.places import encoded
from p4mpls.service.database import Database
from p4mpls.service.postgresql import IS_SWITCH

# So many switches pass between two living nodes at a time, since each has no controller meanwhile.
MOST_MOVED = 16

_VIEW = f"""
    SELECT (SELECT json_agg(json_build_array(name, life, address, url, key) ORDER BY name)
            FROM nodes),
           (SELECT json_agg(json_build_array(substr(path, 10), life, election) ORDER BY rowid)
            FROM objects LEFT JOIN leases ON switch = substr(path, 10) WHERE {IS_SWITCH}),
           (SELECT coalesce(max(number), 0) FROM revisions)"""
# The clock also outbids the ids of a single controller, and those from before a restore.
_GRANT = """
    INSERT INTO leases
    SELECT switch, extract(epoch FROM now()) * 1000000000, life
    FROM unnest(?::text[], ?::text[]) AS wanted (switch, life) JOIN nodes USING (life)
    ORDER BY switch
    ON CONFLICT (switch) DO UPDATE
    SET life = excluded.life, election = greatest(leases.election + 1, excluded.election)
    WHERE leases.life IS NULL"""


class Member(NamedTuple):
    """A node. It has a new `life` each time that it joins, and `key` is its certificate."""

    name: str
    life: str
    address: str
    url: str
    key: str


class Lease(NamedTuple):
    """The life of the node that is to serve a switch, if any is; and its P4Runtime election id."""

    life: str | None
    election: int


class View(NamedTuple):
    """The cluster at one moment: its nodes by their lives, and every switch's lease."""

    members: Mapping[str, Member]
    leases: dict[str, Lease]
    revision: int

    def held_by(self, life: str | None) -> dict[str, int]:
        """Switches, with their election ids."""
        return {name: each.election for name, each in self.leases.items() if each.life == life}

    def owner(self, switch: str) -> Member | None:
        return self.members.get(self.leases[switch].life or "") if switch in self.leases else None

    def loads(self) -> Counter[str]:
        counts = Counter(each.life for each in self.leases.values())
        return Counter({life: counts[life] for life in self.members})

    def moves(self, life: str) -> tuple[list[str], list[str]]:
        """The switches that one node should take next, and those that it should give up.

        Every node works out the same shares. Those that have the most keep the odd ones.
        """
        if life not in self.members:
            return [], []
        loads, free = self.loads(), list(self.held_by(None))
        rank = [each for each, _ in loads.most_common()].index(life)
        even, odd = divmod(len(self.leases), len(loads))
        if (lacking := even + (rank < odd) - loads[life]) < 0:
            return [], [] if free else list(self.held_by(life))[max(lacking, -MOST_MOVED) :]
        # Each starts at another place, so that two seldom ask for the same.
        start = len(free) * list(self.members).index(life) // len(loads)
        return (free[start:] + free[:start])[: min(lacking, max(MOST_MOVED, even // 4))], []

    def homes_for(self, switches: Iterable[str]) -> dict[str, str]:
        """Gives each of these to the life that then has the fewest."""
        loads, homes = self.loads(), {}
        for name in switches:
            homes[name] = life = min(loads, key=loads.__getitem__)
            loads[life] += 1
        return homes


def view_of(database: Database) -> View:
    members, leases, revision = database.rows(_VIEW)[0]
    return View(
        {row[1]: Member(*row) for row in members or ()},
        {unquote(step): Lease(life, election or 0) for step, life, election in leases or ()},
        revision,
    )


def grant(database: Database, homes: Mapping[str, str]) -> dict[str, int]:
    """Lease switches that no node has. Return the election ids of those that were granted."""
    if not homes:
        return {}
    steps = list(map(encoded, homes))
    rows = database.rows(f"{_GRANT} RETURNING switch, election", steps, list(homes.values()))
    return {unquote(step): election for step, election in rows}


def release(database: Database, life: str, switches: Collection[str]) -> None:
    query = "UPDATE leases SET life = NULL WHERE life = ? AND switch = ANY(?)"
    database.run(query, life, list(map(encoded, switches)))


def forget_the_gone(database: Database) -> None:
    """Free the leases of switches that were deleted, or never came to be."""
    database.run(
        "DELETE FROM leases"
        " WHERE NOT EXISTS (SELECT FROM objects WHERE path = 'switches/' || switch)"
    )


def outbid(database: Database, life: str, switch: str, to_beat: int) -> int | None:
    """A higher election id, but only for the node that still holds the lease."""
    query = """
        UPDATE leases SET election = greatest(election, ?) + 1 WHERE switch = ? AND life = ?
        RETURNING election"""
    rows = database.rows(query, to_beat, encoded(switch), life)
    return int(rows[0][0]) if rows else None
