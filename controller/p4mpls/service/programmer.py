"""Keeps one switch's tables and punt meters equal to its plan and to what has been learned."""

import asyncio
import logging
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress

from p4mpls.entries.plan import Plan, PlanDelta
from p4mpls.errors import P4mplsError
from p4mpls.p4runtime.reconciler import Reconciler
from p4mpls.p4runtime.session import Disconnected, Session
from p4mpls.p4runtime.tables import Entries, Key
from p4mpls.protocols.slow_path import SlowPath
from p4mpls.slowpath.punt import Effects
from p4mpls.system.tuning import large_copy

log = logging.getLogger(__name__)

AUDIT_SECONDS = 60.0
# With more entries, audits are that much rarer, so that their share of the time stays small.
ENTRIES_AN_AUDIT = 50_000


class Programmer:
    """Writes one switch's changes and learned entries, and audits it.

    Without `metered`, it sets no limit on punts or on tunnels.
    """

    def __init__(self, plan: Plan, slow_path: SlowPath, grace: float, metered: bool) -> None:
        self.plan, self.reconciler = plan, Reconciler({}, grace)
        # Called when what was learned of tunnels has changed; and with the switch's entries.
        self.on_tunnel_state: Callable[[], None] = lambda: None
        self.on_read: Callable[[Entries], None] = lambda found: None
        # Set once this connection's first audit has read the switch.
        self.is_read = asyncio.Event()
        # Set while the switch may differ from the reconciler's copy, or lack a change.
        self.in_doubt = asyncio.Event()
        self._name, self._slow_path, self._metered = plan.routing.name, slow_path, metered
        self._busy = 0
        self._rates_set: object = None
        self._evicted: list[Key] = []

    @property
    def is_behind(self) -> bool:
        return bool(self._busy or self.in_doubt.is_set() or self.reconciler.refused)

    def adopt(self, plan: Plan, delta: PlanDelta | None = None) -> Collection[Key]:
        """Want this plan's entries, with what has been learned. Return the keys to `push`.

        Without the `delta` that leads to it, all of its entries are compared.
        """
        is_same, self.plan = plan is self.plan and delta is not None, plan
        learned, old = self._slow_path.adopt(plan, delta), self.reconciler.wanted
        self._evicted += learned.evicted
        if delta and delta.rib.evicted:  # The switch has no room until these have gone.
            gone = (key for key in delta.entries if key not in plan.entries)
            self._evicted += (key for key in gone if key.table.startswith(("route_", "tail_")))
        wanted = self.reconciler.wanted = old if is_same else large_copy(plan.entries)
        for key in delta.entries if delta and is_same else ():
            if call := plan.entries.get(key):
                wanted[key] = call
            else:
                wanted.pop(key, None)
        keys = self.reconciler.want(learned.put, learned.remove)
        for key in [] if self._metered else [key for key in wanted if key.table == "tunnel_rate"]:
            del wanted[key]
        if delta is not None:
            return delta.entries | dict.fromkeys(keys)
        if not old:
            return wanted.keys()
        return {key for key, call in wanted.items() if old.get(key) != call} | (old.keys() - wanted)

    def want(self, effects: Effects) -> set[Key]:
        """Take in what the slow path has learned. Return the keys to write."""
        for level, text in effects.news:
            log.log(level, "%s: %s", self._name, text)
        if not (effects.put or effects.remove):
            return set()
        keys = self.reconciler.want(effects.put, effects.remove)
        if any(key.table in ("tunnel_mtu", "tunnel_path") for key in keys):
            self.on_tunnel_state()
        return keys

    async def write_learned(self, session: Session, keys: Iterable[Key]) -> None:
        await self.is_read.wait()
        self._report(await self.reconciler.write_now(session, keys))

    async def push(self, session: Session, keys: Iterable[Key]) -> list[str] | None:
        """Write a change. Return what was refused; or None if it has to wait."""
        self._busy += 1
        try:
            await self._set_up_punts(session)
            evicted, self._evicted = self._evicted, []
            if evicted:
                await self.reconciler.clear(session, evicted)
            refusals = await self.reconciler.write(session, keys, whole=True)
            if not refusals and self.reconciler.refused:  # There may be room for them now.
                await self.reconciler.write(session, list(self.reconciler.refused))
            return refusals
        except Disconnected:
            self.in_doubt.set()
            return None
        except P4mplsError as error:
            return [str(error)]
        finally:
            self._busy -= 1

    async def audit(self, session: Session, is_routine: bool = False) -> list[str]:
        """Read the switch and repair it. Return what it refused."""

        def on_read(found: Entries) -> None:
            self.in_doubt.clear()
            self.on_read(found)
            self.is_read.set()

        self._rates_set, self._evicted = None, []
        self._busy += not is_routine
        try:
            await self._set_up_punts(session)
            self._report(refusals := await self.reconciler.audit(session, on_read))
        finally:
            self._busy -= not is_routine
        return refusals

    async def run_audits(self, session: Session) -> None:
        while True:
            seconds = AUDIT_SECONDS * max(1, len(self.reconciler.wanted) / ENTRIES_AN_AUDIT)
            with suppress(TimeoutError):
                await asyncio.wait_for(self.in_doubt.wait(), seconds)
            await self.audit(session, is_routine := not self.in_doubt.is_set())
            if is_routine and (repaired := self.reconciler.surprises):
                log.warning("%s: repaired %d entries", self._name, repaired)

    async def _set_up_punts(self, session: Session) -> None:
        rates, port = wanted = self._slow_path.punt_setup()
        if wanted != self._rates_set:
            await session.set_up_punts(rates if self._metered else dict.fromkeys(rates), port)
            self._rates_set = wanted

    def _report(self, refusals: list[str]) -> None:
        if refusals:
            log.error("%s: %d entries refused, first %s", self._name, len(refusals), refusals[0])
