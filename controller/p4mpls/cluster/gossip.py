"""What nodes tell each other about their switches. It goes on while the database is away."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from p4mpls.cluster.leases import Member
from p4mpls.cluster.membership import Membership
from p4mpls.cluster.peers import Message, Peers, Talk
from p4mpls.service.failures import Failure
from p4mpls.service.fleet import Fleet


class Gossip:
    """Asks each other node twice a second or so. It also finds out which of them are silent."""

    def __init__(
        self,
        membership: Membership,
        peers: Peers,
        fleet: Fleet,
        elections: Mapping[str, int],
        troubles: Mapping[str, tuple[float, str]],
    ) -> None:
        self._membership, self._peers, self._fleet = membership, peers, fleet
        self._elections, self._troubles = elections, troubles
        # By life, the last that each has said.
        self.reports: dict[str, Message] = {}
        peers.handlers["report"] = self._answer

    def report(self) -> Message:
        agents = self._fleet.agents.items()
        return {
            "switches": {n: (a.state, a.in_sync, self._elections.get(n, 0)) for n, a in agents},
            "troubles": {name: cause for name, (_, cause) in self._troubles.items()},
        }

    def owner(self, switch: str) -> Member | None:
        """By the leases; or, while those cannot be read, by who has the highest election id."""
        view = self._membership.view
        if self._membership.trouble and switch in self._fleet.agents:
            return self._membership.me
        if self._membership.trouble and (bids := self._bids(switch)):
            return view.members.get(max(bids)[1])
        return view.owner(switch)

    def overtaken(self) -> list[str]:
        """This node's switches that another has taken, as the switch or that node says."""
        return [
            name
            for name, agent in self._fleet.agents.items()
            if agent.state == "standby"
            or max(self._bids(name), default=(0,))[0] > self._elections[name]
        ]

    def why_unserved(self, switch: str) -> str:
        if (owner := self.owner(switch)) is None:
            return "no node serves it just now"
        is_own = owner.life == self._membership.me.life
        report = self.report() if is_own else self.reports.get(owner.life)
        if report is None:
            return f"its node {owner.name!r} does not answer"
        if cause := report["troubles"].get(switch):
            return f"its node {owner.name!r} cannot serve it: {cause}"
        return f"its node {owner.name!r} is loading it" + " or out of reach" * (not is_own)

    def states(self, owners: Mapping[str, str | None]) -> dict[str, Any]:
        """For the reply to a change. `owners` has the life that serves each switch."""
        reports = self.reports | {self._membership.me.life: self.report()}
        made = {}
        for name, life in owners.items():
            known = reports.get(life or "", {}).get("switches", {}).get(name, ("connecting", False))
            made[name] = {"state": known[0], "in_sync": known[1]}
        return made

    async def run(self) -> None:
        asking: dict[str, asyncio.Task[None]] = {}
        async with asyncio.TaskGroup() as group:
            while True:
                self._peers.sweep()
                others = {each.life: each for each in self._peers.others()}
                asking = {life: task for life, task in asking.items() if not task.done()}
                for life in others.keys() - asking.keys():
                    asking[life] = group.create_task(self._ask(others[life]))
                for life in self.reports.keys() - others.keys():
                    del self.reports[life]
                await asyncio.sleep(self._membership.beat)

    async def _ask(self, member: Member) -> None:
        with suppress(Failure):
            self.reports[member.life] = await self._peers.probe(member, "report")
            return
        self.reports.pop(member.life, None)

    async def _answer(self, message: Message, talk: Talk) -> Message:
        return self.report()

    def _bids(self, switch: str) -> list[tuple[int, str]]:
        reports = self.reports.items()
        return [(r["switches"][switch][2], life) for life, r in reports if switch in r["switches"]]
