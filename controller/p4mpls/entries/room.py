"""How much of a pipeline learned routes may fill, and which of them give way to others."""

from collections.abc import Mapping

from p4mpls.entries.plan import Plan
from p4mpls.p4runtime.tables import NOT_TABLES
from p4mpls.rib import bgp_source
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot
from p4mpls.rib.table import Source

ROUTE_TABLES = {4: "route_v4", 6: "route_v6"}
# Of each table that learned neighbours need, this share stays free for more of them.
_KEPT_SHARE = 64
_FOR_HOSTS = (*ROUTE_TABLES.values(), "next_hop", "neighbor")


def usage(plan: Plan) -> dict[str, int]:
    """By table, and by kind of id. Where the two have one name, it is the ids that count."""
    entries = {table: count for table, count in plan.used.items() if table not in NOT_TABLES}
    return entries | {kind: ids.needed for kind, ids in plan.kinds.items()}


def spare(plan: Plan, what: str, used: Mapping[str, int]) -> int:
    """How many more of something learned routes may take. It is negative if they have too many."""
    ids = plan.kinds.get(what)
    size = ids.room if ids else plan.sizes.get(what, 0)
    kept = size // _KEPT_SHARE + len(plan.neighbors.keys()) * (what != "neighbor")
    return size - used.get(what, 0) - kept * (what in _FOR_HOSTS)


def room_for_routes(plan: Plan) -> dict[str, int]:
    used = usage(plan)
    return {what: spare(plan, what, used) for what in (*ROUTE_TABLES.values(), "tunnel")}


def shortage(plan: Plan, before: Mapping[str, int]) -> str | None:
    """What a step of learning has taken too much of."""
    for kind, ids in plan.kinds.items():
        if ids.beyond:
            return kind
    used = usage(plan)
    grown = (what for what, count in used.items() if count > before.get(what, 0))
    return next((what for what in grown if spare(plan, what, used) < 0), None)


def excess(plan: Plan) -> dict[str, int]:
    """For a plan that does not fit: how many learned things of each kind should go."""
    used = usage(plan)
    sizes = {**plan.sizes, **{kind: ids.room for kind, ids in plan.kinds.items()}}
    return {w: -spare(plan, w, used) for w, count in used.items() if count > sizes.get(w, 0)}


def victims(rib: Rib, lacking: Mapping[str, int]) -> list[Slot]:
    """The learned routes whose going is likeliest to make that room: the newest that use it."""
    learned, found = bgp_source.learned_slots(rib), dict[Slot, None]()
    for what, count in lacking.items():
        some = learned
        if what in ROUTE_TABLES.values():
            some = [slot for slot in learned if ROUTE_TABLES[slot[1]] == what]
        elif what.startswith(("tunnel", "tail")):
            used = (rib.path_lists_into(name) for name in reversed(rib.tunnel_sources[Source.BGP]))
            lists = [each for each in used if each][:count]
            some = [
                s for each in lists for paths in each if paths.is_learned for s in rib.users[paths]
            ]
            count = len(some)
        elif what in ("group", "member"):
            some = [slot for slot in learned if rib.route_table.slots[slot][-1].entry.paths]
        found |= dict.fromkeys(some[:count])
    return list(found)
