"""Joins the groups that the switch listens to, by IGMP and MLD, so that bridges deliver them."""

import random
from collections.abc import Hashable, Iterator, Set
from ipaddress import ip_address
from itertools import islice

from p4mpls.entries.plan import Plan
from p4mpls.model.links import Link
from p4mpls.model.values import Address
from p4mpls.p4runtime.codes import Origin
from p4mpls.p4runtime.packet_io import PacketOut
from p4mpls.packet.packets import Datagram
from p4mpls.slowpath import addresses, group_messages
from p4mpls.slowpath.group_messages import Kind, Query, Record, Version
from p4mpls.slowpath.paths import Paths
from p4mpls.slowpath.punt import Effects
from p4mpls.slowpath.timers import Timers

# RFC 3376 8: how often a change is reported, the most time between those reports, and how long an
# older querier is taken to be there.
ROBUSTNESS = 2
REPEAT_SECONDS = 1.0
OLDER_QUERIER_SECONDS = 260.0
# An answer waits for a random time, which the query may make shorter than this.
LONGEST_DELAY_SECONDS = 1.0
# Queries for more sources than this are answered for the whole group.
MAX_ASKED_SOURCES = 256
MOST_LINKS_A_TICK = 24

# Each group with the sources that are wanted. An empty set stands for any source.
Groups = dict[Address, frozenset[Address]]
_ANY: frozenset[Address] = frozenset()
# Every node is in these, and never says so.
_UNREPORTED = (ip_address("224.0.0.1"), addresses.ALL_NODES)
# A port, a VLAN and an IP version.
_Place = tuple[int, Hashable, int]


class _Member:
    """The switch as a member of one link's groups, in one IP version."""

    def __init__(self, link: Link, family: int) -> None:
        self.link, self.family = link, family
        self.groups: Groups = {}
        # For each change: how many reports are still to be sent, and what was wanted before it.
        self.changes: dict[Address, tuple[int, set[frozenset[Address]]]] = {}
        self.asked: Groups = {}
        self._older_until: dict[Version, float] = {}

    def want(self, groups: Groups) -> bool:
        """Return whether that is a change."""
        before, self.groups = self.groups, groups
        for group in before | groups:
            if before.get(group) != groups.get(group):
                self._changed(group, before.get(group))
        return before != groups

    def join_again(self) -> None:
        for group in self.groups:
            self._changed(group, None)

    def _changed(self, group: Address, before: frozenset[Address] | None) -> None:
        _, earlier = self.changes.get(group, (0, set()))
        self.changes[group] = ROBUSTNESS, earlier if before is None else earlier | {before}

    def hear(self, query: Query, now: float) -> None:
        """RFC 3376 5.2: one answer serves all the queries that came while it waited."""
        if query.version is not Version.V3:
            self._older_until[query.version] = now + OLDER_QUERIER_SECONDS
        for group in self.groups if query.group is None else self.groups.keys() & {query.group}:
            sources = self.asked.get(group, query.sources)
            sources = sources | query.sources if sources and query.sources else _ANY
            self.asked[group] = sources if len(sources) <= MAX_ASKED_SOURCES else _ANY

    def answer(self, now: float) -> list[bytes]:
        asked, self.asked, records = self.asked, {}, []
        for group, sources in asked.items():
            if (wanted := self.groups.get(group)) is None:
                continue
            if not (wanted or sources):
                records.append(Record(Kind.IS_EXCLUDE, group))
            elif both := (wanted & sources if wanted and sources else wanted | sources):
                records.append(Record(Kind.IS_INCLUDE, group, both))
        return self._frames(records, now)

    def report_changes(self, now: float) -> list[bytes]:
        changes = self.changes.items()
        records = [each for group, (_, old) in changes for each in self._change_of(group, old)]
        self.changes = {group: (left - 1, old) for group, (left, old) in changes if left > 1}
        return self._frames(records, now)

    def _change_of(self, group: Address, before: set[frozenset[Address]]) -> Iterator[Record]:
        """RFC 3376 5.1."""
        wanted = self.groups.get(group)
        if wanted == _ANY:
            yield Record(Kind.TO_EXCLUDE, group)
        elif _ANY in before:
            yield Record(Kind.TO_INCLUDE, group, wanted or frozenset())
        else:
            if wanted:
                yield Record(Kind.ALLOW, group, wanted)
            if gone := _ANY.union(*before).difference(wanted or ()):
                yield Record(Kind.BLOCK, group, gone)

    def _frames(self, records: list[Record], now: float) -> list[bytes]:
        """In the version of the oldest querier on the link (RFC 3376 7.2.1, RFC 3810 8.2.1)."""
        heard = (version for version, until in self._older_until.items() if now < until)
        if (version := min(heard, default=Version.V3)) is Version.V3:
            return list(group_messages.reports(self.link, self.family, records))
        made = []
        for group in dict.fromkeys(record.group for record in records):
            if group in self.groups:
                made.append(group_messages.old_report(self.link, version, group))
            elif version is Version.V2:
                made.append(group_messages.old_leave(self.link, group))
        return made


class Membership:
    """Reports the switch's groups on each link when they change, and when a querier asks.

    Without `probing` it only answers queries, and does that at once.
    """

    def __init__(self, plan: Plan, paths: Paths, probing: bool) -> None:
        self._paths, self._probing = paths, probing
        self._members: dict[_Place, _Member] = {}
        self._reports, self._answers = Timers[_Place](), Timers[_Place]()
        self.adopt(plan)

    def adopt(self, plan: Plan) -> None:
        wanted: dict[_Place, Groups] = {}
        for link, family, groups in _groups_by_link(plan):
            wanted[place := _place(link, family)] = groups
            self._members.setdefault(place, _Member(link, family)).link = link
        self._configured = set(wanted)
        for place, member in list(self._members.items()):
            if member.want(wanted.get(place, {})) and self._probing:
                self._reports.set(place, 0)
            if not self._probing or addresses.is_disabled(plan.routing, member.link):
                member.changes.clear()
            self._retire(place)

    def ports_came_up(self, ports: Set[int]) -> None:
        for place, member in self._members.items():
            if self._probing and member.link.config.port in ports:
                member.join_again()
                self._reports.set(place, 0)

    def hear(self, link: Link, packet: Datagram, now: float) -> Effects:
        """Take an IGMP or MLD message. Other members' reports hold none back (RFC 4541 2.1.1)."""
        query, place = group_messages.read_query(packet), _place(link, packet.version)
        if query is None or (member := self._members.get(place)) is None:
            return Effects()
        member.hear(query, now)
        if not self._probing:
            return Effects(self._sent(member, member.answer(now)))
        due = now + random.uniform(0, min(query.seconds / 2, LONGEST_DELAY_SECONDS))
        if member.asked and (place not in self._answers or due < self._answers.due(place)):
            self._answers.set(place, due)
        return Effects()

    def next_timer(self) -> float | None:
        dues = self._reports.next_due(), self._answers.next_due()
        return min((due for due in dues if due is not None), default=None)

    def tick(self, now: float, effects: Effects) -> None:
        for place in self._answers.expired(now):
            member = self._members[place]
            effects.packets += self._sent(member, member.answer(now))
        for place in islice(self._reports.expired(now), MOST_LINKS_A_TICK):
            member = self._members[place]
            effects.packets += self._sent(member, member.report_changes(now))
            if member.changes:
                self._reports.set(place, now + REPEAT_SECONDS * random.uniform(0.5, 0.9))
            self._retire(place)

    def _retire(self, place: _Place) -> None:
        """Forget a link that is gone, once its groups have been left."""
        if not (place in self._configured or self._members[place].changes):
            del self._members[place]
            self._reports.cancel(place)
            self._answers.cancel(place)

    def _sent(self, member: _Member, made: list[bytes]) -> list[PacketOut]:
        port = member.link.config.port
        is_up = self._paths.ports.get(port, True)
        return [PacketOut(frame, Origin.DIRECT, port) for frame in made if is_up]


def _place(link: Link, family: int) -> _Place:
    return link.config.port, link.config.vlan, family


def _groups_by_link(plan: Plan) -> Iterator[tuple[Link, int, Groups]]:
    """A tunnel's group is joined wherever the tunnel's packets would be taken."""
    for each in plan.routing.links.values():
        if each.config.ppp:
            continue
        link = addresses.with_borrowed_ipv4(plan.routing, each)
        for family in sorted({own.version for own in link.addresses}):
            groups: Groups = {}
            if not link.config.boundary:
                of_tunnels = _tunnel_groups(plan, link.config.vrf)
                groups = {group: of for group, of in of_tunnels.items() if group.version == family}
            if family == 6:
                own = addresses.unicast_on(plan.routing, each) + addresses.anycast_on(plan, link)
                groups[addresses.ALL_ROUTERS] = _ANY
                groups |= {addresses.solicited_node(a): _ANY for a in own if a.version == 6}
            yield link, family, groups


def _tunnel_groups(plan: Plan, vrf: str) -> Groups:
    """A source-specific group is joined for its tunnels' remote ends, if each is one address."""
    groups: Groups = {}
    for tunnel in plan.routing.receivers.values():
        if not tunnel.enabled or tunnel.underlay != vrf:
            continue
        if (group := tunnel.local).is_multicast and group not in _UNREPORTED:
            is_specific = _is_source_specific(group) and tunnel.remote.num_addresses == 1
            if is_specific and groups.get(group) != _ANY:
                groups[group] = groups.get(group, _ANY) | {tunnel.remote[0]}
            else:
                groups[group] = _ANY
    return groups


def _is_source_specific(group: Address) -> bool:
    """232/8 and ff3x::/32, where routers ignore a join for any source (RFC 4607, 4604)."""
    start = group.packed
    return start[0] == 232 if group.version == 4 else start[1] >> 4 == 3 and not any(start[2:4])
