"""Runs BGP for each switch that has it: from its speakers into its RIB and tables, and back.

Learning changes the running RIB and plan in place, under the lock that changes of the configuration
take. So a change always starts from all that has been learned, and its copies have that too.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Protocol

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.model.bgp import BgpPeer
from p4mpls.p4runtime.tables import Key
from p4mpls.protocols.bgp.exporting import Exporter
from p4mpls.protocols.bgp.importing import Importer
from p4mpls.protocols.bgp.received import Received
from p4mpls.protocols.bgp.requests import Session, identity_of, session_of
from p4mpls.protocols.bgp.speaker import Speaker
from p4mpls.rib.delta import Delta
from p4mpls.rib.network import Ribs
from p4mpls.rib.rib import Rib
from p4mpls.rib.slots import Slot
from p4mpls.service.admission import Admission
from p4mpls.service.agent import Agent
from p4mpls.service.bgp_memory import RouteMemory
from p4mpls.service.bgp_status import BgpStatus
from p4mpls.service.failures import NotStored
from p4mpls.service.fleet import Fleet
from p4mpls.service.host_interfaces import host_interface
from p4mpls.service.proposal import update_plans
from p4mpls.service.store import IdChanges, Store

log = logging.getLogger(__name__)

# So many routes are written to the switch together. A change of the configuration waits for them.
MOST_IN_A_BATCH = 2000
# While routes pour in, a batch waits this long for more, since each has a cost of its own.
GATHER_SECONDS = 0.1
# How often links and deadlines are looked at, and how often the journal is written.
TICK_SECONDS, SAVE_SECONDS = 0.25, 1.0
_ANNOUNCEMENTS_A_STEP = 200
_REFUSED = "the switch refused it"


class Host(Protocol):
    """What learning needs of the service."""

    store: Store
    fleet: Fleet
    ribs: Ribs
    lock: asyncio.Lock

    async def push(self, work: Mapping[Agent, Iterable[Key]]) -> dict[str, str]: ...

    async def start_afresh(self) -> None: ...


class Learners(dict[str, "Learner"]):
    """The learner of each switch that has `bgp`."""

    def __init__(self, host: Host) -> None:
        super().__init__()
        self._host = host
        self._restored: dict[str, tuple[RouteMemory, Received]] = {}

    def fill(self, plan: Plan) -> None:
        """Give a plan that is made afresh all that has been learned, before a switch sees it."""
        rib = plan.routing
        if rib.switch.bgp is None:
            return
        received = self[rib.name].received if rib.name in self else self._restore(rib)[1]
        importer = Importer(received.snapshot(), "group" in plan.sizes, is_trial=True)
        admission = Admission(importer)
        importer.follow(rib, None)
        while importer.has_work:
            admission.begin(plan)
            admission.step(plan, lambda delta: {rib.name: plan.update(delta, (), ())})
            plan.tidy()

    async def follow(self, deltas: Mapping[str, Delta | None]) -> None:
        """Call it under the lock, after each change. None stands for a RIB that is new."""
        ribs = self._host.ribs.switches
        for name in [name for name in self if name not in ribs or not ribs[name].switch.bgp]:
            await self[name].leave()
            del self[name]
        for name, delta in deltas.items():
            if name in self:
                self[name].note(delta)
            elif name in ribs and ribs[name].switch.bgp:
                self[name] = Learner(self._host, name, *self._restore(ribs[name]))
        self._restored = {}

    async def close(self) -> None:
        """The peers keep this controller's routes, and the switches theirs."""
        await asyncio.gather(*(learner.close() for learner in self.values()))

    def _restore(self, rib: Rib) -> tuple[RouteMemory, Received]:
        if rib.name not in self._restored:
            memory = RouteMemory(self._host.store, rib.name)
            self._restored[rib.name] = memory, memory.restore(rib.switch)
        return self._restored[rib.name]


class Learner(BgpStatus):
    """BGP for one switch. It has a speaker for each VRF with peers, and one for all other peers."""

    def __init__(self, host: Host, name: str, memory: RouteMemory, received: Received) -> None:
        self._host, self._name, self._memory = host, name, memory
        self.received, self.speakers = received, {}
        self.importer, self._exporter = Importer(received), Exporter()
        self._admission = Admission(self.importer)
        self._running: dict[str | None, asyncio.Task[None]] = {}
        self._wake, self._saving = asyncio.Event(), asyncio.Lock()
        # Whether the peers and the policy may have changed; and the agent that they were set for.
        self._is_outdated, self._agent = True, host.fleet.agents[name]
        self._cut: dict[str, str] = {}
        self._last_batch = 0
        self.note(None)
        keep = host.fleet.supervisor.keep_running
        self._tasks = [
            keep(f"BGP on {name}", self._work),
            keep(f"BGP's timers on {name}", self._tick),
        ]

    @property
    def rib(self) -> Rib:
        return self._host.ribs.switches[self._name]

    @property
    def is_idle(self) -> bool:
        """Whether all that has been heard is in the switch, and all that follows is announced."""
        is_busy = self._is_outdated or self.importer.has_work or self._exporter.due
        return not (is_busy or self._host.lock.locked())

    def note(self, delta: Delta | None) -> None:
        """The configuration has changed."""
        plan = self._host.fleet.agents[self._name].plan
        self.importer.has_groups = "group" in plan.sizes
        self.importer.follow(self.rib, delta)
        self._exporter.follow(self.rib, delta)
        self.importer.hopeful.update(self.importer.waiting)
        self._admission.make_way(plan)
        self._is_outdated |= delta is None or bool(delta.settings or delta.interfaces)
        self._wake.set()

    async def close(self) -> None:
        await _end([*self._tasks, *self._running.values()])
        await self._save()

    async def leave(self) -> None:
        """The switch has no `bgp` any more."""
        await _end(self._tasks)
        await asyncio.gather(*(speaker.take_leave() for speaker in self.speakers.values()))
        self.received.tables.clear()
        await self.close()

    async def _work(self) -> None:
        while True:
            self._wake.clear()
            if is_outdated := self._is_outdated:
                self._is_outdated = False
                for _ in self.received.configure(self.rib.switch):
                    await asyncio.sleep(0)
            for table in list(self.received.tables.values()):
                if table.deadline is not None and table.deadline <= time.monotonic():
                    for _ in self.received.sweep(table):
                        await asyncio.sleep(0)
            while self.importer.has_work:
                await self._install()
                if not is_outdated:
                    break
            await self._announce(is_outdated)
            if not (self.importer.has_work or self._exporter.due):
                self._last_batch *= self._wake.is_set()
                await self._wake.wait()

    async def _install(self) -> None:
        importer = self.importer
        if (
            self._last_batch > 1
            and len(importer.due) + len(self.received.changed) < MOST_IN_A_BATCH
        ):
            await asyncio.sleep(GATHER_SECONDS)
        async with self._host.lock:
            try:
                await self._write_batch()
            except Exception:
                await self._host.start_afresh()
                raise

    async def _write_batch(self) -> None:
        host, importer = self._host, self.importer
        agents, work = host.fleet.agents, dict[Agent, dict[Key, object]]()
        plans, plan = {name: each.plan for name, each in agents.items()}, agents[self._name].plan

        def follow(delta: Delta) -> dict[str, PlanDelta]:
            return update_plans(plans, host.ribs, {self._name: delta})

        self._admission.begin(plan)
        slots: list[Slot] = []
        while importer.has_work and len(slots) < MOST_IN_A_BATCH:
            some, deltas = self._admission.step(plan, follow)
            if not some:
                break
            slots += some
            self._exporter.note(some)
            self._exporter.follow(self.rib, deltas[self._name].rib, is_learned=True)
            for name, delta in deltas.items():
                keys = agents[name].adopt(plans[name], delta)
                work.setdefault(agents[name], {}).update(dict.fromkeys(keys))
            await asyncio.sleep(0)
        self._last_batch = len(slots)
        await self._store_ids(plan)
        if refusals := await host.push({agent: keys for agent, keys in work.items() if keys}):
            self._take_out_refused(plan, slots, refusals)
        for each in {plan, *(agent.plan for agent in work)}:
            each.settle()
        self._admission.end(plan)

    async def _store_ids(self, plan: Plan) -> None:
        """A later controller must give these routes' next hops the ids that the switch has."""
        ids: IdChanges = {}
        for kind, each in plan.kinds.items():
            ids |= {(self._name, kind, text): number for text, number in each.unsaved().items()}
        if ids:
            with suppress(NotStored):  # `_save` reports it.
                await asyncio.to_thread(self._host.store.set_ids, ids)

    def _take_out_refused(self, plan: Plan, slots: list[Slot], refusals: dict[str, str]) -> None:
        """A chip's table may be full before its size is reached."""
        agents = self._host.fleet.agents
        for name, cause in refusals.items():
            log.warning("%s: the switch refused a learned entry: %s", name, cause)
            agents[name].catch_up_later()
        refused, installed = agents[self._name].reconciler.refused, self.importer.installed
        going = [slot for slot in slots if slot in installed and plan.route_key(slot) in refused]
        self.importer.barred |= dict.fromkeys(going, _REFUSED)
        self.importer.due |= dict.fromkeys(going)

    async def _announce(self, is_outdated: bool) -> None:
        """Between changes, since a RIB that has one under way may yet take it back."""
        while self._exporter.due or is_outdated:
            async with self._host.lock:
                if self._is_outdated:  # The speakers are not yet those that these routes are for.
                    return
                if is_outdated:
                    await self._start_speakers()
                found = self._exporter.changes(
                    self.rib, self.importer.installed, _ANNOUNCEMENTS_A_STEP
                )
                for (vrf, family, nlri), route in found:
                    if speaker := self.speakers.get(vrf):
                        speaker.announce(family, nlri, route)
                if is_outdated and not self._exporter.due:
                    self._configure_speakers()
                    return
            await asyncio.sleep(0)

    async def _start_speakers(self) -> None:
        agent, fleet = self._host.fleet.agents[self._name], self._host.fleet
        wanted = {peer.vrf for peer in self._peers().values()}
        for vrf in self.speakers.keys() - wanted:
            await self.speakers.pop(vrf).take_leave()
            await _end([self._running.pop(vrf)])
        if agent is not self._agent:  # A VRF's speaker is reached through the agent.
            await _end([self._running.pop(vrf) for vrf in self._running.keys() - {None}])
            self._agent = agent
        for vrf in wanted - self._running.keys():
            title = f"{self._name}: BGP" + (f" in the VRF {vrf!r}" if vrf else "")
            if vrf not in self.speakers:
                home = partial(self._home, vrf)
                self.speakers[vrf] = Speaker(
                    title, home, fleet.file.parent, self.received, self._wake.set
                )
            self._running[vrf] = fleet.supervisor.keep_running(title, self.speakers[vrf].run)

    def _configure_speakers(self) -> None:
        rib, sessions = self.rib, dict[str | None, dict[str, Session]]()
        self._cut = self._peers_cut_off()
        self._agent.slow_path.bfd.on_peer_lost = self._look_again
        for name, peer in self._peers().items():
            made = session_of(rib, peer, self._cut.get(name))
            sessions.setdefault(peer.vrf, {})[name] = made
        for vrf, speaker in self.speakers.items():
            speaker.configure(identity_of(rib, vrf), sessions[vrf])
        for (name, _), table in self.received.tables.items():
            if name in self._cut:
                table.make_stale(0, is_own_restart=False)
                table.deadline = 0
                self._wake.set()

    def _look_again(self) -> None:
        self._is_outdated = True
        self._wake.set()

    def _peers(self) -> dict[str, BgpPeer]:
        bgp = self.rib.switch.bgp
        return {name: peer for name, peer in bgp.peers.items() if peer.enabled} if bgp else {}

    def _peers_cut_off(self) -> dict[str, str]:
        """Each with the cause. Their routes need not wait for the hold timer."""
        slow_path, attached = self._agent.slow_path, self.rib.attached
        ports = slow_path.paths.ports
        cut = dict.fromkeys(slow_path.bfd.lost_peers(self._agent.clock()), "BFD has failed")
        if all(ports.values()) and len(attached.links) == len(attached.configured):
            return cut
        for name, peer in self._peers().items():
            links = attached.in_vrf.get(peer.vrf or "", ())
            near = [link.config for link in links if link.facing(peer.address)]
            if near and not any(each.enabled and ports.get(each.port, True) for each in near):
                cut[name] = "its link is down"
        return cut

    @asynccontextmanager
    async def _home(self, vrf: str | None) -> AsyncIterator[Callable[[], None]]:
        if vrf is None:
            yield lambda: None
            return
        async with host_interface(self._agent, vrf) as interface:
            yield interface.enter

    async def _tick(self) -> None:
        saved = time.monotonic()
        while True:
            await asyncio.sleep(TICK_SECONDS)
            now, tables = time.monotonic(), self.received.tables.values()
            if self._name in self._host.ribs.switches and self._peers_cut_off() != self._cut:
                self._is_outdated = True
            if self._is_outdated or any(
                t.deadline is not None and t.deadline <= now for t in tables
            ):
                self._wake.set()
            if now - saved >= SAVE_SECONDS and (self.received.journal or self._memory.is_due):
                await asyncio.shield(self._save())
                saved = time.monotonic()

    async def _save(self) -> None:
        async with self._saving:
            journal, self.received.journal = self.received.journal, []
            try:
                await asyncio.to_thread(self._memory.save, self.received, journal)
            except NotStored as error:
                log.error("%s: learned routes will not outlast a restart: %s", self._name, error)


async def _end(tasks: list[asyncio.Task[None]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
